"""Theory of the augmented (widely linear) LMS, whose regressor is [x, x*]."""

import numpy as np
from numpy.typing import ArrayLike

from sdrsic.model.paper import PaperWeights
from sdrsic.model.theory.point import OperatingPoint, check_step


def mean_step_bound(point: OperatingPoint) -> float:
    """2 / s: below it the mean of the weights converges."""
    return 2 / point.input_power


def step_bound(point: OperatingPoint) -> float:
    """mu_max1 = 1 / ((M + 1) s): below it the mean square converges too."""
    return 1 / ((point.taps + 1) * point.input_power)


def bias(point: OperatingPoint, weights: PaperWeights) -> np.ndarray:
    """The steady-state mean of w - [h, g]: 2 k^1.5 s [h_imd, 0, g_imd, 0]."""
    gap = np.zeros(len(weights.h) - len(weights.h_imd))
    imd = np.concatenate([weights.h_imd, gap, weights.g_imd, gap])
    return 2 * point.imd_gain * point.input_power * imd


def mean_weight_error(
    point: OperatingPoint, weights: PaperWeights, mu: float, iterations: ArrayLike
) -> np.ndarray:
    """E[w(n)] - [h, g] from w(0) = 0, with one row for each n in `iterations`."""
    left = (1 - mu * point.input_power) ** np.asarray(iterations)[:, None]
    offset = bias(point, weights)
    return offset - left * (weights.alms + offset)


def mse_low_power(point: OperatingPoint, mu: float) -> float:
    """The paper's steady state without IMD: noise (1 - mu s) / (1 - mu (M + 1) s)."""
    check_step(mu, step_bound(point))
    return point.noise_power * (1 - mu * point.input_power) / (1 - mu / step_bound(point))


def mse_high_power(point: OperatingPoint, mu: float) -> float:
    """The paper's steady state with IMD. With f = mu (M + 1) s, it adds IMD/3 (1 + f) / (1 - f)."""
    fraction = mu / step_bound(point)
    return mse_low_power(point, mu) + point.imd_power / 3 * (1 + fraction) / (1 - fraction)


def mse(point: OperatingPoint, mu: float) -> float:
    """The steady state with the mu^2 terms that the paper drops: IMD/3 (1 + 2 mu s) / (1 - f).

    What ALMS cannot fit is x (|x|^2 - 2s). It is large where x is, so it drives each weight on
    its own lag four times as hard as independent noise would.
    """
    growth = (1 + 2 * mu * point.input_power) / (1 - mu / step_bound(point))
    return mse_low_power(point, mu) + point.imd_power / 3 * growth


def learning_curve(
    point: OperatingPoint, weights: PaperWeights, mu: float, iterations: ArrayLike
) -> np.ndarray:
    """The MSE from w(0) = 0. It nears `mse` by 1 - 2 mu s + (2M + 2) mu^2 s^2 a sample."""
    s = point.input_power
    ratio = 1 - 2 * mu * s + (2 * point.taps + 2) * (mu * s) ** 2
    fitted = s * np.linalg.norm(weights.alms + bias(point, weights)) ** 2
    first, last = fitted + point.noise_power + point.imd_power / 3, mse(point, mu)
    return last + (first - last) * ratio ** np.asarray(iterations)
