"""On a channel that keeps moving, each weight gets a slope: a constant-velocity Kalman filter.

All weights share one covariance [[P, C], [C, V]] of value and slope. With R the gradient's noise:

    w += s,  P += 2 C + V,  C += V,  V += q;    w += z P / (P + R),  s += z C / (P + R)

In steady noise that is an alpha-beta filter, with q / R about beta^2 and beta = alpha^2 / (2 -
alpha): Benedict and Bordner, IRE Trans. Automatic Control 7(4), 1962. Under a far end R rises, and
it coasts. We choose q through the alpha that it gives in a quiet block, by a rule of our own.
"""

from typing import Any

from sdrsic.core.tuning import TUNING
from sdrsic.system.inner import inner

_T, _LARGEST = TUNING.filtering.motion, TUNING.filtering.steps.largest


@inner
def adapt_alpha(state: Any, noise: float, load: float) -> None:
    """Alpha is right when one gradient says nothing of the next. It is zero on a still channel.

    `load` is the weights over a block's independent samples. With more alpha than 0.7 / (1 +
    load^2), a bound found by trial, the loop rings, and that would pass for motion.
    """
    state.quiet_noise = state.quiet_noise or noise
    rise = min(noise / state.quiet_noise, _T.noise_rise_ratio)
    state.quiet_noise *= 1 + (rise - 1) * _T.noise_step
    # A block under a far end, or in a gap of TX, says little of whether the channel moves.
    weight = min(state.excitation, 1.0) * min(_T.noise_rise_ratio * state.quiet_noise / noise, 1.0)
    state.moves *= 1 - weight * _T.moves_step
    if state.alpha:
        correlation = state.correlation / (state.most_correlation + 1e-30)
        alpha = state.alpha * (1 + weight * (_T.alpha_step * correlation - _T.alpha_decay))
        state.alpha = min(alpha, _LARGEST / (1 + load * load)) * (alpha > _T.least_alpha)
    elif state.moves > _T.moves:  # It starts as if it had long been running.
        alpha, beta, quiet = _T.first_alpha, _beta(_T.first_alpha), state.quiet_noise
        state.alpha, state.moves, state.slope_variance = alpha, 0.0, alpha * beta * quiet
        state.value_variance, state.covariance = alpha * quiet, beta * quiet


@inner
def correct(state: Any, noise: float) -> None:
    """Set this block's gains, `alpha_now` and `beta_now`, and take it into the covariance."""
    state.alpha_now = state.beta_now = 0.0
    if not state.alpha:
        return
    excitation = state.excitation
    innovation = excitation * state.value_variance + noise
    alpha, beta = state.value_variance / innovation, state.covariance / innovation
    state.slope_variance -= excitation * beta * state.covariance
    state.value_variance *= 1 - excitation * alpha
    state.covariance *= 1 - excitation * alpha
    share = min(_LARGEST / alpha, 1.0)
    state.alpha_now, state.beta_now = alpha * share, beta * share


@inner
def predict(state: Any) -> float:
    """Move the covariance on by a block. Returns the share of the slopes that is kept."""
    kept = 1 - _T.leak_share * state.alpha
    state.value_variance += 2 * state.covariance + state.slope_variance
    state.covariance = kept * (state.covariance + state.slope_variance)
    process = _beta(state.alpha) ** 2 / (1 - state.alpha) * state.quiet_noise
    state.slope_variance = kept * kept * state.slope_variance + process
    return kept


@inner
def _beta(alpha: float) -> float:
    return alpha**2 / (2 - alpha)
