"""The step size of a group of M whitened weights: a Kalman filter with one variance for them all.

    mu = P / (P + M sigma^2),    P <- (1 - mu) P

P is the weight-error power, and sigma^2 the residual's power over a block's length. Enzner and
Vary, Signal Processing 86(6), 2006, keep one P for each frequency bin. On a steady channel mu falls
as 1/n, as in least squares. In place of process noise we have a test of our own: noise and a far
end only scatter the gradient, so a mean gradient beyond its variance raises P again.
"""

from typing import Any

from sdrsic.core.kernels.layout import BLOCK
from sdrsic.core.tuning import TUNING
from sdrsic.system.inner import inner
from sdrsic.system.lanes import store, total
from sdrsic.system.native import WIDTH
from sdrsic.system.pointers import Pointer
from sdrsic.system.vectors import energy, load, narrow, root

_T = TUNING.filtering.steps


@inner
def kalman_step(
    plan: Any, state: Any, work: Pointer, first: int, stop: int, count: int,
    scale: float, size: float, noise: float, weight_error: float, variance: float,
) -> tuple[float, float, float]:  # fmt: skip
    """mu, and the new P and variance, for a gradient of energy `size` that is to be scaled."""
    if count == 0:
        return 0.0, weight_error, variance
    size *= scale * scale
    means, step = plan.mean_gradient, _T.mean_gradient_step
    correlation, mean_size = narrow(0.0), energy(work, means + first, stop - first)
    for i in range(first, stop, WIDTH):
        newest, mean = load(work, plan.white + i) * scale, load(work, means + i)
        correlation += newest * mean
        store(work, means + i, mean + (newest - mean) * step)
    state.correlation += total(correlation)
    state.most_correlation += root(size) * root(mean_size)
    variance = (1 - step) ** 2 * variance + step**2 * size
    # A far end in TX's band scatters few of the weights, and so scatters them unevenly.
    sigmas = _T.margin_sigmas + root(root(noise * BLOCK / _T.noisy_power) / (2 * plan.occupancy))
    moved = energy(work, means + first, stop - first) - (1 + sigmas / root(count)) * variance
    if moved > weight_error and plan.detects_moves:
        weight_error = max(weight_error, min(_T.moved_ratio * moved, size))
        state.fitted_blocks = 0
        state.moves += 1
    if state.fitted_blocks > 0:  # These samples are in the weights already.
        return 0.0, weight_error, variance
    gain = min(weight_error / (weight_error + count * noise), _T.largest)
    taken = max(gain, max(plan.least_step, state.alpha_now) * state.adapted_share)
    for i in range(means + first, means + stop, WIDTH):
        store(work, i, load(work, i) * (1 - taken))
    return taken, weight_error * (1 - gain), variance * (1 - taken) ** 2
