"""Textbook mode against the paper's equations, written as a plain loop."""

import numpy as np
import pytest

import sdrsic
from tests.scenes import Scene, in_chunks, lag, white

IMD_GAIN = 10 ** (0.6 * 1.5)


def regressors(x, taps, imd_taps):
    imd = IMD_GAIN * np.abs(x) ** 2 * x
    half = [lag(x, m) for m in range(taps)] + [lag(imd, n) for n in range(imd_taps)]
    return np.array(half + [column.conj() for column in half]).T


def reference(rows, d, mu):
    w, errors = np.zeros(rows.shape[1], complex), []
    for row, sample in zip(rows, d, strict=True):
        errors.append(sample - row @ w)
        w = w + mu * errors[-1] * row.conj()
    return np.array(errors), w


def problem(taps, imd_taps, samples=1500):
    rng = np.random.default_rng(taps)
    x = white(rng, samples) * np.sqrt(0.05)
    rows = regressors(x, taps, imd_taps)
    return x, rows, rows @ white(rng, rows.shape[1]) + 1e-3 * white(rng, samples)


def textbook(taps, imd_taps, **settings):
    algorithm = "anlms" if imd_taps else "alms"
    return sdrsic.Canceller(
        algorithm, textbook=True, taps=taps, imd_taps=imd_taps, imd_gain=IMD_GAIN, **settings
    )


@pytest.mark.parametrize(("taps", "imd_taps"), [(5, 0), (5, 4), (2, 3)])
@pytest.mark.parametrize("sizes", [[1500], [1, 2, 37, 500]])
def test_it_is_the_recursion_sample_for_sample(taps, imd_taps, sizes):
    x, rows, d = problem(taps, imd_taps)
    errors, weights = reference(rows, d, 0.2)
    canceller = textbook(taps, imd_taps, mu=0.2)
    np.testing.assert_allclose(in_chunks(canceller, x, d, sizes), errors, atol=1e-12)
    np.testing.assert_allclose(canceller.weights, weights, atol=1e-12)


def test_pre_whitening_is_the_recursion_on_phi_x():
    x, rows, d = problem(5, 4)
    values, vectors = np.linalg.eigh(rows.T @ rows.conj() / len(rows))
    phi = np.diag(values**-0.5) @ vectors.conj().T
    errors, weights = reference(rows @ phi.T, d, 0.005)
    canceller = textbook(5, 4, mu=0.005, whitening=phi)
    np.testing.assert_allclose(in_chunks(canceller, x, d, [700, 3]), errors, atol=1e-10)
    np.testing.assert_allclose(canceller.weights, phi.T @ weights, atol=1e-10)
    # Estimated from the same samples, Phi may differ by a rotation, which LMS cannot see.
    estimated = textbook(5, 4, mu=0.005, whitening=True, delay_samples=0).fit(x, d)
    np.testing.assert_allclose(estimated.process(x, d), errors, atol=1e-8)


def test_step_is_a_fraction_of_the_papers_bound():
    x, rows, d = problem(5, 0, 20_000)
    errors, _ = reference(rows[:300], d[:300], 0.1 / (6 * 0.05))
    canceller = textbook(5, 0, step=0.1, delay_samples=0).fit(x, d)
    np.testing.assert_allclose(canceller.process(x[:300], d[:300]), errors, atol=0.02)


@pytest.mark.parametrize("whitening", [None, True])
def test_divergence_is_an_error_that_names_the_step(whitening):
    capture = Scene.seeded(0, 8000).capture()
    with pytest.raises(sdrsic.DivergenceError, match="step is too large"):
        sdrsic.cancel(capture, "anlms", textbook=True, step=3, whitening=whitening)


def test_rls_with_no_forgetting_ends_at_the_least_squares_fit():
    capture = Scene.seeded(1, 4000, occupancy=1.01).capture()
    settings = {"basis": "anlms", "taps": 5, "imd_taps": 4, "forgetting": 1.0}
    result = sdrsic.cancel(capture, "rls", **settings)
    model = result.canceller.model
    first = result.canceller.warmup_samples
    rows = model.regressors(capture.tx, first, 4000).T
    target = capture.rx[first:] / model.rx_rms - model.dc
    np.testing.assert_allclose(model.weights, np.linalg.lstsq(rows, target)[0], atol=1e-6)
