import dataclasses
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdrsic.errors import InputError
from sdrsic.model.paper import PaperWeights
from sdrsic.model.theory import OperatingPoint, alms, anlms

POINT = OperatingPoint(input_power=0.05, imd_gain=10**0.9, noise_power=2.0)
SMALL = dataclasses.replace(POINT, taps=2, imd_taps=1)
POINTS = st.builds(OperatingPoint, input_power=st.floats(0.01, 1), imd_gain=st.floats(1, 10))


def quadrature(point):
    """Regressors for M = 2, N = 1 and their weights: Gauss-Hermite, exact to the 13th power."""
    nodes, weights = np.polynomial.hermite.hermgauss(7)
    index = np.array(list(product(range(7), repeat=4)))
    now, before = (nodes[index].view(complex) * np.sqrt(point.input_power)).T
    half = np.array([now, before, point.imd_gain * abs(now) ** 2 * now])
    return np.vstack([half, half.conj()]).T, weights[index].prod(axis=1) / np.pi**2


def papers_matrices(point, phi):
    u, weights = quadrature(point)
    u = u @ phi.T
    outer = np.einsum("ni,nj->nij", u, u.conj())
    r = np.einsum("n,nij->ij", weights, outer)
    t = np.einsum("n,nij,nkl->ikjl", weights, outer, outer.conj(), optimize=True).reshape(36, 36)
    return r, np.kron(np.eye(6), r) + np.kron(r, np.eye(6)), t


def test_the_moments_match_quadrature():
    r, _, t = papers_matrices(SMALL, np.eye(6))
    np.testing.assert_allclose(anlms.covariance(SMALL), r, atol=1e-12)
    np.testing.assert_allclose(anlms.fourth_moments(SMALL), t, atol=1e-12)


@pytest.mark.parametrize("whitened", [False, True])
def test_bound_mse_and_curve_match_the_papers_full_recursion(whitened):
    phi = anlms.whitening(SMALL) if whitened else np.eye(6)
    r, s, t = papers_matrices(SMALL, phi)
    gamma = np.linalg.eigvals(np.block([[s / 2, -t / 2], [np.eye(36), np.zeros((36, 36))]]))
    rates = [*np.linalg.eigvals(np.linalg.solve(s, t)).real, *gamma[abs(gamma.imag) < 1e-9].real]
    assert anlms.step_bound(SMALL, whitened=whitened) == pytest.approx(1 / max(rates))

    mu = 0.4 / max(rates)
    steady = 2 * (1 + mu * r.ravel() @ np.linalg.solve(s - mu * t, r.ravel()))
    assert anlms.mse(SMALL, mu, whitened=whitened) == pytest.approx(steady.real)

    true = 30 * np.random.default_rng(0).normal(size=12).view(complex)
    weights = PaperWeights(*np.split(true, [2, 3, 5]), SMALL.imd_gain)
    start = np.linalg.solve(phi.T, true)
    k, curve = np.outer(start, start.conj()).ravel(), []
    for _ in range(200):
        curve.append(2 + (r.ravel() @ k).real)
        k = k - mu * s @ k + mu**2 * t @ k + 2 * mu**2 * r.ravel()
    predicted = anlms.learning_curve(SMALL, weights, mu, range(200), whitened=whitened)
    np.testing.assert_allclose(predicted, curve, rtol=1e-8)


@given(POINTS)
def test_the_corrected_eigenvalues_are_those_of_the_covariance(point):
    expected = np.sort(np.repeat(anlms.eigenvalues(point), [2, 8, 8]))
    np.testing.assert_allclose(np.linalg.eigvalsh(anlms.covariance(point)), expected, rtol=1e-9)
    assert anlms.condition_number(point) >= 5 + 2 * np.sqrt(6) - 1e-9
    assert anlms.step_bound(point) < anlms.mean_step_bound(point)


@given(POINTS)
def test_whitening_whitens(point):
    phi = anlms.whitening(point)
    np.testing.assert_allclose(phi @ anlms.covariance(point) @ phi.T, np.eye(18), atol=1e-9)


def test_the_best_input_power_gives_the_least_condition_number():
    best = dataclasses.replace(POINT, input_power=anlms.best_input_power(POINT.imd_gain))
    assert 10 * np.log10(best.input_power) == pytest.approx(-12.9, abs=0.05)
    assert anlms.condition_number(best) == pytest.approx(5 + 2 * np.sqrt(6))


def test_without_imd_taps_the_general_theory_gives_the_alms_closed_forms():
    linear = dataclasses.replace(POINT, imd_taps=0)
    assert anlms.step_bound(linear) == pytest.approx(alms.step_bound(linear))
    assert anlms.mse(linear, 1.5) == pytest.approx(alms.mse_low_power(linear, 1.5))


def test_the_high_power_mse_is_the_papers_expression():
    point, mu, s = dataclasses.replace(POINT, imd_power=60.0), 0.7, 0.05
    imd = 60 / 6  # k^3 s^3 (|h_imd|^2 + |g_imd|^2)
    printed = 2 - 2 * imd + (mu * 5 * 2 * s + 4 * imd) / (1 - mu * s - mu * 5 * s)
    assert alms.mse_high_power(point, mu) == pytest.approx(printed)


def test_the_small_step_mse_is_the_limit_of_the_exact_one():
    excess = [formula(POINT, 1e-4) - 2 for formula in (anlms.mse, anlms.mse_small_step)]
    assert excess[0] == pytest.approx(excess[1], rel=1e-3)


@pytest.mark.parametrize("theory", [alms, anlms])
def test_there_is_no_steady_state_beyond_the_bound(theory):
    with pytest.raises(InputError, match="converges from 0 to"):
        theory.mse(POINT, 1.001 * theory.step_bound(POINT))
