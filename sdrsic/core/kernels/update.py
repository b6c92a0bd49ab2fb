"""Block LMS-Newton: the weights' update in ALMS, ANLMS and `auto`.

    z = T X^H e / N,    w <- w + mu T^H z

X holds a block's N regressors and e its error. T whitens them, so T^H T is the inverse of the
lead-in's covariance. It is the pre-whitened LMS of Li et al. (arXiv:1710.04381), a block at a time.
The linear taps and the rest are two groups, each with its mu from `step_size.py`. The line search
and the repeated passes are our own.
"""

import math
from typing import Any

from sdrsic.core.kernels import motion
from sdrsic.core.kernels.layout import BLOCK, SUB_BLOCK
from sdrsic.core.kernels.mask import apply_mask
from sdrsic.core.kernels.rows import block_energy, combine, correlate, get, put
from sdrsic.core.kernels.step_size import kalman_step
from sdrsic.core.tuning import TUNING
from sdrsic.system.inner import inner
from sdrsic.system.lanes import conj, store, total
from sdrsic.system.native import WIDTH
from sdrsic.system.pointers import Pointer
from sdrsic.system.vectors import energy, load, multiply, narrow, number, root

_T = TUNING.filtering.steps


@inner
def project_out_tracked(plan: Any, state: Any, work: Pointer) -> None:
    """Take out of the error its projections on DC, the prediction and its image.

    The trackers follow those. If the weights did too, each would undo the other's moves, and in a
    long run they would walk far apart.
    """
    apply_mask(plan, state, work, plan.v, 1.0)
    for row in (plan.error, plan.v):
        mean = narrow(0j)
        for i in range(0, BLOCK, WIDTH):
            mean += get(work, row + i)
        dc = total(mean) * (1 / (BLOCK * state.adapted_share))
        for i in range(0, BLOCK, WIDTH):
            put(work, row + i, get(work, row + i) - dc)
        apply_mask(plan, state, work, row, 1.0)
    per_energy = 1 / (BLOCK * _power(work, plan.v))
    for mirrored in range(2):
        match = narrow(0j)
        for i in range(0, BLOCK, WIDTH):
            v = get(work, plan.v + i)
            match += get(work, plan.error + i) * (v if mirrored else conj(v))
        share = total(match) * per_energy
        for i in range(0, BLOCK, WIDTH):
            v = get(work, plan.v + i)
            part = (conj(v) if mirrored else v) * share
            put(work, plan.error + i, get(work, plan.error + i) - part)


@inner
def derotate_error(plan: Any, work: Pointer) -> None:
    """The error as the weights see it: before the gain, and before the carrier offset."""
    for offset in range(0, BLOCK, SUB_BLOCK):
        gain = number(work, plan.gains + 4 * (offset // SUB_BLOCK))
        if gain == 1 and not plan.cfo_phasors:
            continue
        inverse = gain.conjugate() * (1 / (gain.real**2 + gain.imag**2))
        for i in range(offset, offset + SUB_BLOCK, WIDTH):
            e = get(work, plan.error + i) * inverse
            e = e * conj(get(work, plan.cfo_phasors + i)) if plan.cfo_phasors else e
            put(work, plan.error + i, e)


@inner
def learn(plan: Any, state: Any, work: Pointer, index: Pointer, level: float) -> None:
    """Learn from the error, which has been derotated and has the power `level`.

    While the weights are far off, one block has more to teach than one step can take.
    """
    for _ in range(1 if plan.fixed_step else _T.most_passes):
        share = _update(plan, state, work, index, level)
        if not share:
            return
        for i in range(0, BLOCK, WIDTH):
            effect = get(work, plan.scratch + i) * share
            put(work, plan.error + i, get(work, plan.error + i) - effect)
        before, level = level, _power(work, plan.error)
        if level > before / _T.pass_ratio:
            return


@inner
def _power(work: Pointer, row: int) -> float:
    return block_energy(work, row) / BLOCK + 1e-30


@inner
def _update(plan: Any, state: Any, work: Pointer, index: Pointer, level: float) -> float:
    """One step. Its effect on the block is the row `scratch`, times the share that is returned.

    That is zero if the step was too small to need a line search.
    """
    z, columns, split, size = plan.white, 2 * plan.column_count, plan.linear_size, plan.white_size
    correlate(work, index, plan.gradient, plan.error, plan.columns, plan.column_count)
    multiply(work, z, size, plan.whitening, plan.gradient, columns)
    size_linear, size_rest = energy(work, z, split), energy(work, z + split, size - split)
    if not size_linear + size_rest < math.inf:
        return 0.0
    # No fit can explain more than the whole residual. Where z claims to, this block is unlike the
    # lead-in, and must not fill the mean gradient for long.
    scale = root(min(1.0, level / (size_linear + size_rest + 1e-30)))

    step_linear = step_rest = plan.fixed_step * state.adapted_share
    if not plan.fixed_step:
        noise, taps = (plan.steady_noise or level) / BLOCK, plan.linear_taps + plan.other_taps
        motion.correct(state, noise * taps)
        state.correlation = state.most_correlation = 0.0
        step_linear, state.weight_error_linear, state.variance_linear = kalman_step(
            plan, state, work, 0, split, plan.linear_taps, scale, size_linear, noise,
            state.weight_error_linear, state.variance_linear,
        )  # fmt: skip
        step_rest, state.weight_error_rest, state.variance_rest = kalman_step(
            plan, state, work, split, size, plan.other_taps, scale, size_rest, noise,
            state.weight_error_rest, state.variance_rest,
        )  # fmt: skip
        if state.fitted_blocks > 0:
            return 0.0
        if plan.follows_motion:
            motion.adapt_alpha(state, noise * taps, taps / (BLOCK * plan.occupancy))
        settled = max(step_linear, step_rest) < _T.settled and not state.alpha
        precise = state.weight_error_linear + state.weight_error_rest < _T.precise_power
        if settled and state.calm_blocks > (_T.settled_blocks if precise else _T.imprecise_blocks):
            state.skipping_blocks = plan.skipped_blocks
    state.step_linear, state.step_rest = step_linear, step_rest
    for i in range(0, size, WIDTH):
        share = scale * (step_linear if i < split else step_rest)
        store(work, z + i, load(work, z + i) * share)
    multiply(work, plan.direction, columns, plan.colouring, z, size)

    promised = scale * (step_linear * size_linear + step_rest * size_rest)
    largest = max(step_linear, step_rest)
    converging = not plan.fixed_step and largest > max(plan.least_step, _T.negligible)
    if promised < plan.harmless_share * level and not converging:
        for i in range(0, columns, WIDTH):
            _move(plan, work, i, load(work, plan.direction + i))
        return 0.0
    # A line search cuts the step to what this block can bear, however unlike the lead-in it is.
    combine(work, index, plan.scratch, 0, BLOCK, plan.columns, plan.direction, plan.filter_columns)
    apply_mask(plan, state, work, plan.scratch, 1 / state.adapted_share)
    bound = 1.0 if converging else plan.step_bound
    share = min(1.0, bound * promised / (_power(work, plan.scratch) * state.adapted_share))
    carried = state.beta_now / (largest + 1e-30)
    kept = 1.0 if state.alpha else 0.0
    for i in range(0, columns, WIDTH):
        move = load(work, plan.direction + i) * share
        _move(plan, work, i, move)
        store(work, plan.slope + i, move * carried + load(work, plan.slope + i) * kept)
    return share


@inner
def predict(plan: Any, state: Any, work: Pointer) -> None:
    """Move the weights on along their slopes, as a reflector that moves would have them."""
    kept = motion.predict(state)
    if plan.dc_first:  # Against the DC tracker, a carrier offset would make its slope unstable.
        work[plan.slope] = work[plan.slope + 1] = 0
    for i in range(0, 2 * plan.column_count, WIDTH):
        slope = load(work, plan.slope + i)
        _move(plan, work, i, slope)
        store(work, plan.slope + i, slope * kept)


@inner
def _move(plan: Any, work: Pointer, at: int, move: Any) -> None:
    """The change is summed apart from the fitted weights, beside which it would round away."""
    change = load(work, plan.change + at) + move
    store(work, plan.change + at, change)
    store(work, plan.weights + at, load(work, plan.fitted + at) + change)
