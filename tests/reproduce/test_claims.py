"""The paper's theory against the core's textbook canceller, on the paper's own model."""

import numpy as np
import pytest

from sdrsic.assess.spectrum import decibels
from sdrsic.model import Twin
from sdrsic.model.theory import OperatingPoint, alms, anlms
from sdrsic.reproduce import convergence, steady_state, weight_error
from sdrsic.reproduce.simulate import simulate, textbook

SETTINGS = weight_error.SETTINGS
WEIGHTS = Twin(SETTINGS, np.random.default_rng(0)).weights
POINT = OperatingPoint.of(SETTINGS, WEIGHTS)


@pytest.mark.parametrize("preset", ["type1", "type2"])
@pytest.mark.parametrize("power_dbm", range(-5, 26, 5))
def test_simulation_is_within_half_a_decibel_of_theory(preset, power_dbm):
    rows = steady_state.measure(
        preset, power_dbm, steps=(0.05, 0.1), trials=12, seed=0, scored_samples=20_000
    )
    assert len(rows) == 4
    for row in rows:
        assert row["diverged_trials"] == 0
        assert row["simulated_sinr_db"] == pytest.approx(row["theory_sinr_db"], abs=0.5), row
        # The small-step formula for ANLMS is no theory at 0.1 mu_max1, which is 0.42 mu_max2.
        if (row["algorithm"], row["step"]) != ("anlms", 0.1):
            assert row["simulated_sinr_db"] == pytest.approx(row["closed_form_sinr_db"], abs=0.5)
        assert row["simulated_attenuation_db"] == pytest.approx(
            row["theory_attenuation_db"], abs=0.5
        )


@pytest.fixture(scope="module")
def mean_errors():
    return weight_error.weight_paths(range(40), seed=0).mean(axis=0) - WEIGHTS.h


@pytest.mark.parametrize("step", [0, 1])
def test_the_alms_bias_is_within_two_percent_and_anlms_has_none(mean_errors, step):
    bias = alms.bias(POINT, WEIGHTS)[:5]
    linear = mean_errors[0, step, 30:].mean(axis=0)
    nonlinear = mean_errors[1, step, 60:].mean(axis=0)
    assert np.linalg.norm(linear - bias) < 0.02 * np.linalg.norm(bias)
    assert np.linalg.norm(nonlinear) < 0.02 * np.linalg.norm(bias)


@pytest.mark.parametrize(("index", "theory"), [(0, alms), (1, anlms)])
def test_the_mean_weights_follow_the_theory(mean_errors, index, theory):
    mu = 0.05 * alms.step_bound(POINT)
    predicted = theory.mean_weight_error(POINT, WEIGHTS, mu, range(0, 8001, 100))[:, :5]
    assert abs(mean_errors[index, 0] - predicted).max() < 0.03 * abs(WEIGHTS.h).max()


def test_the_alms_learning_curve_follows_the_theory():
    mu = 0.05 * alms.step_bound(POINT)
    errors = [
        textbook("alms", POINT, mu).process(*simulate(SETTINGS, 1200, 0, trial)[1:])
        for trial in range(100)
    ]
    simulated = np.mean(np.abs(errors) ** 2, axis=0).reshape(-1, 100).mean(axis=1)
    predicted = alms.learning_curve(POINT, WEIGHTS, mu, range(1200)).reshape(-1, 100).mean(axis=1)
    np.testing.assert_allclose(decibels(simulated), decibels(predicted), atol=1)


def test_the_terms_that_the_paper_drops_explain_its_error_at_larger_steps():
    mu = 0.3 * alms.step_bound(POINT)
    residual = textbook("alms", POINT, mu).process(*simulate(SETTINGS, 1_000_000, 0, 0)[1:])
    measured = np.var(residual[2000:])
    assert decibels(measured / alms.mse(POINT, mu)) == pytest.approx(0, abs=0.25)
    assert decibels(measured / alms.mse_high_power(POINT, mu)) < -0.5


@pytest.mark.parametrize("case", convergence.CASES[2::2], ids=lambda case: case.label)
def test_the_anlms_learning_curve_follows_the_theory_at_small_steps(case):
    simulated = convergence.learn(case, range(1 + 600_000 // case.samples), seed=0).mean(axis=0)
    miss_db = decibels(simulated / convergence.predict(case)[1])
    assert abs(miss_db.reshape(-1, 10).mean(axis=1)).max() < 1.5
    assert abs(miss_db[-20:].mean()) < 0.2
