"""The stage "rule": the whitened block update, which ALMS, ANLMS and `auto` all run on.

A block's gradient g is whitened, z = T g / samples, and then weights += step T^H z. With a step of
one, that is a Newton step. The linear taps and the rest are two groups, each with its own step.
"""

from typing import Any

from sdrsic.core.kernels.layout import BLOCK, ROW, SUB_BLOCK, WIDTH
from sdrsic.core.kernels.pointers import Pointer
from sdrsic.core.kernels.rows import (
    combine,
    correlate,
    energy,
    get,
    inlined,
    load,
    multiply,
    narrow,
    number,
    put,
    root,
)
from sdrsic.system.lanes import conj, store, total

_TREND_STEP = 1 / 16
_TINY_STEP = 1 / 256  # One block cannot mislead so small a step.
_NOISY = 3e-4  # Of the interference's power.
_LARGEST_STEP, _MOST_PASSES = 0.7, 4
# Once a long, calm stream needs no larger step than this, most blocks skip the gradient.
_SETTLED_STEP, _SETTLED_BLOCKS = 1 / 16, 512
# Until the weights' error is this small, as beside a loud far end, it waits longer.
_PRECISE = 1e-6
# A channel whose gradients have kept a trend so often of late is moving, and not merely new.
_MOVING, _MOTION_MEMORY = 4.0, 1 - 1 / 256
_FIRST_PACE, _PACE_STEP, _PACE_MEMORY = 0.05, 0.15, 1 - 1 / 512
_SLOPE_MEMORY = 1 - 1 / 2048
_TIMING_STEP = 1 / 32


@inlined
def leave_to_trackers(plan: Any, work: Pointer) -> None:
    """Take out of the error what lies along DC, the prediction and its image.

    The trackers follow those. If the weights did too, each would undo the other's moves, and in a
    long run they would walk far apart.
    """
    for row in (plan.error, plan.v):
        mean = narrow(0j)
        for i in range(0, BLOCK, WIDTH):
            mean += get(work, row + i)
        dc = total(mean) * (1 / BLOCK)
        for i in range(0, BLOCK, WIDTH):
            put(work, row + i, get(work, row + i) - dc)
    per_energy = 1 / (BLOCK * _power(work, plan.v))
    for mirrored in range(2):
        match = narrow(0j)
        for i in range(0, BLOCK, WIDTH):
            v = get(work, plan.v + i)
            match += get(work, plan.error + i) * (v if mirrored else conj(v))
        share = total(match) * per_energy
        for i in range(0, BLOCK, WIDTH):
            v = get(work, plan.v + i)
            along = (conj(v) if mirrored else v) * share
            put(work, plan.error + i, get(work, plan.error + i) - along)


@inlined
def turn_error_back(plan: Any, work: Pointer) -> None:
    """The error as the weights see it: before the gain, and before the carrier offset."""
    for offset in range(0, BLOCK, SUB_BLOCK):
        gain = number(work, plan.gains + 4 * (offset // SUB_BLOCK))
        if gain == 1 and not plan.turns:
            continue
        inverse = gain.conjugate() * (1 / (gain.real**2 + gain.imag**2))
        for i in range(offset, offset + SUB_BLOCK, WIDTH):
            e = get(work, plan.error + i) * inverse
            put(work, plan.error + i, e * conj(get(work, plan.turns + i)) if plan.turns else e)


@inlined
def follow_timing(plan: Any, state: Any, work: Pointer) -> None:
    """A second-order loop on the part of the error that lies along the prediction's derivative."""
    match = slope = narrow(0.0)
    unturned = plan.unturned
    for part in range(0, 2 * ROW, ROW):
        for i in range(1, BLOCK - WIDTH, WIDTH):
            rise = load(work, unturned + part + i + 1) - load(work, unturned + part + i - 1)
            match += load(work, plan.error + part + i) * rise
            slope += rise * rise
    noise = energy(work, plan.error, BLOCK) + energy(work, plan.error + ROW, BLOCK)
    # A loud far end, or a gap in TX, makes the step smaller.
    late = _TIMING_STEP * 2 * total(match) / (total(slope) + 16 * noise + 1e-3 * BLOCK)
    state.timing += late
    state.clock_rate += late * (_TIMING_STEP / 8 / BLOCK)


@inlined
def learn(plan: Any, state: Any, work: Pointer, index: Pointer, level: float) -> None:
    """Learn from the error, which has been turned back and has the power `level`.

    While the weights are far off, one block has more to teach than one step can take.
    """
    for _ in range(1 if plan.fixed_step else _MOST_PASSES):
        share = _update(plan, state, work, index, level)
        if not share:
            return
        for i in range(0, BLOCK, WIDTH):
            effect = get(work, plan.scratch + i) * share
            put(work, plan.error + i, get(work, plan.error + i) - effect)
        before, level = level, _power(work, plan.error)
        if level > before / 3:
            return


@inlined
def _power(work: Pointer, row: int) -> float:
    return (energy(work, row, BLOCK) + energy(work, row + ROW, BLOCK)) / BLOCK + 1e-30


@inlined
def _update(plan: Any, state: Any, work: Pointer, index: Pointer, level: float) -> float:
    """One step. Its effect on the block is the row `scratch`, times the share that is returned.

    That is zero if the step was too small to need a look at its effect.
    """
    z, columns, split, size = plan.white, 2 * plan.column_count, plan.linear_size, plan.white_size
    correlate(work, index, plan.gradient, plan.error, plan.columns, plan.column_count)
    multiply(work, z, size, plan.whitening, plan.gradient, columns)
    size_linear, size_rest = energy(work, z, split), energy(work, z + split, size - split)
    # No fit can explain more than the whole residual. Where z claims to, this block is unlike the
    # lead-in, and must not fill the trend for long.
    scale = root(min(1.0, level / (size_linear + size_rest + 1e-30)))

    step_linear = step_rest = plan.fixed_step
    if not plan.fixed_step:
        noise = (plan.steady_noise or level) / BLOCK
        state.agreement = state.most_agreement = 0.0
        step_linear, state.uncertainty_linear, state.scatter_linear = _kalman_step(
            plan, state, work, 0, split, plan.linear_taps, scale, size_linear, noise,
            state.uncertainty_linear, state.scatter_linear,
        )  # fmt: skip
        step_rest, state.uncertainty_rest, state.scatter_rest = _kalman_step(
            plan, state, work, split, size, plan.other_taps, scale, size_rest, noise,
            state.uncertainty_rest, state.scatter_rest,
        )  # fmt: skip
        if state.fitted_blocks > 0:
            return 0.0
        if plan.follows_motion:
            _set_pace(state)
        settled = max(step_linear, step_rest) < _SETTLED_STEP and not state.pace
        precise = state.uncertainty_linear + state.uncertainty_rest < _PRECISE
        if plan.rests and settled and state.calm_blocks > _SETTLED_BLOCKS * (1 if precise else 16):
            state.resting_blocks = plan.rests
    for i in range(0, size, WIDTH):
        share = scale * (step_linear if i < split else step_rest)
        store(work, z + i, load(work, z + i) * share)
    multiply(work, plan.direction, columns, plan.colouring, z, size)

    promised = scale * (step_linear * size_linear + step_rest * size_rest)
    largest = max(step_linear, step_rest)
    converging = not plan.fixed_step and largest > max(plan.least_step, _TINY_STEP)
    if promised < plan.harmless_step * level and not converging:
        for i in range(0, columns, WIDTH):
            _move(plan, work, i, load(work, plan.direction + i))
        return 0.0
    # The step is cut to what this very block can bear, however unlike the lead-in it is.
    combine(work, index, plan.scratch, 0, BLOCK, plan.columns, plan.direction, plan.filter_columns)
    share = min(
        1.0, (1.0 if converging else plan.step_bound) * promised / _power(work, plan.scratch)
    )
    # The slope's share of each move is that of an alpha-beta filter at this pace.
    carried = state.pace**2 / (2 - state.pace) / (largest + 1e-30)
    kept = _SLOPE_MEMORY if state.pace else 0.0
    for i in range(0, columns, WIDTH):
        move = load(work, plan.direction + i) * share
        _move(plan, work, i, move)
        store(work, plan.slope + i, move * carried + load(work, plan.slope + i) * kept)
    return share


@inlined
def _set_pace(state: Any) -> None:
    """The least step on a moving channel. It is right when a gradient says nothing of the next."""
    state.motion *= _MOTION_MEMORY
    if state.pace:
        agreement = state.agreement / (state.most_agreement + 1e-30)
        state.pace = min(state.pace * (_PACE_MEMORY + _PACE_STEP * agreement), _LARGEST_STEP)
        state.pace *= state.pace > _FIRST_PACE / 4
    elif state.motion > _MOVING:
        state.pace, state.motion = _FIRST_PACE, 0.0


@inlined
def coast(plan: Any, work: Pointer) -> None:
    """Move the weights on along their slopes, as a reflector that moves would have them."""
    for i in range(0, 2 * plan.column_count, WIDTH):
        _move(plan, work, i, load(work, plan.slope + i))


@inlined
def _move(plan: Any, work: Pointer, at: int, move: Any) -> None:
    """The change is summed apart from the fitted weights, beside which it would round away."""
    change = load(work, plan.change + at) + move
    store(work, plan.change + at, change)
    store(work, plan.weights + at, load(work, plan.fitted + at) + change)


@inlined
def _kalman_step(
    plan: Any, state: Any, work: Pointer, first: int, stop: int, count: int,
    scale: float, size: float, noise: float, uncertainty: float, scatter: float,
) -> tuple[float, float, float]:  # fmt: skip
    """The step for one group of weights, and its new uncertainty and scatter.

    `uncertainty` is the group's expected share of the residual. On a steady channel it shrinks as
    1/n, as in least squares. Noise and a far end scatter z, but a channel that has moved gives it a
    trend beyond that `scatter`, which raises the uncertainty again.
    """
    if count == 0:
        return 0.0, uncertainty, scatter
    size *= scale * scale
    agreement, trend_size = narrow(0.0), energy(work, plan.trend + first, stop - first)
    for i in range(first, stop, WIDTH):
        newest, trend = load(work, plan.white + i) * scale, load(work, plan.trend + i)
        agreement += newest * trend
        store(work, plan.trend + i, trend + (newest - trend) * _TREND_STEP)
    state.agreement += total(agreement)
    state.most_agreement += root(size) * root(trend_size)
    scatter = (1 - _TREND_STEP) ** 2 * scatter + _TREND_STEP**2 * size
    # The more noise, the less likely is a move that shows in it, and the more proof it takes. A far
    # end in TX's band scatters few of the weights, and so scatters them unevenly.
    margin = (3 + root(root(noise * BLOCK / _NOISY) / (2 * plan.occupancy))) / root(count)
    moved = energy(work, plan.trend + first, stop - first) - (1 + margin) * scatter
    if moved > uncertainty and plan.follows_trend:
        uncertainty = max(uncertainty, min(2 * moved, size))
        state.fitted_blocks = 0
        state.motion += 1
    if state.fitted_blocks > 0:  # These samples are in the weights already.
        return 0.0, uncertainty, scatter
    gain = min(uncertainty / (uncertainty + count * noise), _LARGEST_STEP)
    taken = max(gain, plan.least_step, state.pace)
    for i in range(plan.trend + first, plan.trend + stop, WIDTH):
        store(work, i, load(work, i) * (1 - taken))
    return taken, uncertainty * (1 - gain), scatter * (1 - taken) ** 2
