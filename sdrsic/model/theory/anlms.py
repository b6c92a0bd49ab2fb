"""Theory of the augmented nonlinear LMS, whose regressor is [x, x_imd, x*, x_imd*].

With `whitened`, the regressor is first multiplied by `whitening`, and mu acts on the result.
`Canceller(textbook=True, whitening=...)` takes the same matrix.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sdrsic.model.paper import PaperWeights
from sdrsic.model.theory.moments import Moments
from sdrsic.model.theory.point import OperatingPoint, check_step


def covariance(point: OperatingPoint) -> np.ndarray:
    """R, of order 2M + 2N: s and 6 k^3 s^3 on the diagonal, 2 k^1.5 s^2 between x and its IMD."""
    return Moments(point).second()


def eigenvalues(point: OperatingPoint) -> tuple[float, float, float]:
    """Those of R: s (2M - 2N times), then the largest and the least (2N times each).

    They are s (1 + 6e +- sqrt(1 + 4e + 36e^2)) / 2, with e = k^3 s^2.
    """
    s = point.input_power
    e = (point.imd_gain * s) ** 2
    largest = s * (1 + 6 * e + math.sqrt(1 + 4 * e + 36 * e**2)) / 2
    return s, largest, 2 * e * s**2 / largest  # From their product, which loses no digits.


def condition_number(point: OperatingPoint) -> float:
    """The largest of `eigenvalues` over the least."""
    _, largest, least = eigenvalues(point)
    return largest / least


def best_input_power(imd_gain: float) -> float:
    """The s at which e = 1/6, where the condition number is least: 5 + 2 sqrt(6)."""
    return 1 / (math.sqrt(6) * imd_gain)


def whitening(point: OperatingPoint) -> np.ndarray:
    """Phi = Lambda^-1/2 U^H, for R = U Lambda U^H. It makes the covariance the identity."""
    values, vectors = np.linalg.eigh(covariance(point))
    return vectors.T / np.sqrt(values)[:, None]


def fourth_moments(point: OperatingPoint) -> np.ndarray:
    """T = E[(u u^H) kron (u* u^T)], exactly. Its order is (2M + 2N)^2."""
    moments = Moments(point)
    return moments.fourth(*np.divmod(np.arange(moments.size**2), moments.size))


def mean_step_bound(point: OperatingPoint, *, whitened: bool = False) -> float:
    """2 / lambda_max(R): below it the mean of the weights converges."""
    return 2.0 if whitened else 2 / eigenvalues(point)[1]


def step_bound(point: OperatingPoint, *, whitened: bool = False) -> float:
    """mu_max2 = 1 / lambda_max(S^-1 T): below it the mean square converges too.

    The paper's other condition, on Gamma, keeps eigenvalues of the recursion above -1. It never
    binds: the recursion maps covariances to covariances, so its largest eigenvalue is positive.
    """
    return _recursion(point, whitened).step_bound()


def mean_weight_error(
    point: OperatingPoint, weights: PaperWeights, mu: float, iterations: ArrayLike
) -> np.ndarray:
    """E[w(n)] - w_o = -(I - mu R)^n w_o, with one row for each n in `iterations`."""
    values, vectors = np.linalg.eigh(covariance(point))
    left = (1 - mu * values) ** np.asarray(iterations)[:, None]
    return -(left * (weights.anlms @ vectors)) @ vectors.T


def mse(point: OperatingPoint, mu: float, *, whitened: bool = False) -> float:
    """The steady state: noise (1 + mu vec(R)^T (S - mu T)^-1 vec(R))."""
    recursion = _recursion(point, whitened)
    return point.noise_power * float(1 + recursion.readout @ recursion.steady(mu))


def mse_small_step(point: OperatingPoint, mu: float) -> float:
    """The steady state without T: noise (1 + mu (M s + 6 N k^3 s^3))."""
    s = point.input_power
    half_trace = point.taps * s + 6 * point.imd_taps * point.imd_gain**2 * s**3
    return point.noise_power * (1 + mu * half_trace)


def learning_curve(
    point: OperatingPoint,
    weights: PaperWeights,
    mu: float,
    iterations: ArrayLike,
    *,
    whitened: bool = False,
) -> np.ndarray:
    """The MSE from w(0) = 0, by vec K(n + 1) = (I - mu S + mu^2 T) vec K(n) + mu^2 noise vec R."""
    r = _recursion(point, whitened)
    last = point.noise_power * r.steady(mu)
    start = r.root @ weights.anlms
    first = (start[r.rows] * start[r.columns].conj()).real
    rates, modes = np.linalg.eigh(mu * r.second - mu**2 * r.fourth)
    shares = (r.readout @ modes) * ((first - last) @ modes)
    left = (1 - rates) ** np.asarray(iterations)[:, None]
    return point.noise_power + r.readout @ last + left @ shares


class _Recursion(NamedTuple):
    """S, T and vec(R), on those entries of the weight-error covariance K where R is not zero.

    Turning the phase of x at one lag leaves its statistics alone, so no other entry of K reaches
    these, or the MSE. For M = 5 and N = 4 that leaves 34 of 324, and approximates nothing.
    """

    rows: np.ndarray
    columns: np.ndarray
    second: np.ndarray
    fourth: np.ndarray
    readout: np.ndarray
    root: np.ndarray  # Takes weights into the coordinates of the recursion.

    def step_bound(self) -> float:
        return float(1 / np.linalg.eigvals(np.linalg.solve(self.second, self.fourth)).real.max())

    def steady(self, mu: float) -> np.ndarray:
        """K at the steady state, for unit noise."""
        check_step(mu, self.step_bound())
        return mu * np.linalg.solve(self.second - mu * self.fourth, self.readout)


def _recursion(point: OperatingPoint, whitened: bool) -> _Recursion:
    moments = Moments(point)
    r = moments.second()
    rows, columns = np.nonzero(r)
    fourth = moments.fourth(rows, columns)
    root = identity = np.eye(len(r))

    def kron(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return left[np.ix_(rows, rows)] * right[np.ix_(columns, columns)]

    if whitened:
        # Cholesky's factor keeps R's pattern, and differs from Phi by a rotation that LMS ignores.
        root = np.linalg.cholesky(r).T
        phi = np.linalg.inv(root.T)
        fourth = kron(phi, phi) @ fourth @ kron(phi, phi).T
        r = identity
    second = kron(r, identity) + kron(identity, r)
    return _Recursion(rows, columns, second, fourth, r[rows, columns], root)
