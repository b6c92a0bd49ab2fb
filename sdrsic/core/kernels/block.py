"""The whitened block update, which ALMS, ANLMS and `auto` all run on.

Each tile is filtered with fixed weights, so it vectorises over time. Its gradient g is whitened
once, z = T g / samples, and then weights += step T^H z. With a step of one, that is a Newton step.
"""

import math
from typing import Any

import numba
import numpy as np
from numba import types

from sdrsic.core.kernels.layout import ALARM, DONE, NOT_FINITE, ORIGIN, PLAN, ROW, STATE, TILE
from sdrsic.core.kernels.rows import Pointer, combine, correlate, root, run_program, step, unpack
from sdrsic.core.kernels.simd import floats, store
from sdrsic.core.kernels.trackers import subtract, track

_TREND_STEP = 1 / 16
_LARGEST_STEP = 0.7
# Once a long, calm stream needs no larger step than this, most tiles skip the gradient.
_SETTLED_STEP, _SETTLED_TILES = 1 / 8, 512

_FLOATS = types.CPointer(types.float32)
SIGNATURE = types.int64(
    types.CPointer(numba.from_dtype(PLAN)),
    types.CPointer(numba.from_dtype(STATE)),
    types.CPointer(types.int64),
    types.CPointer(types.float64),
    *[_FLOATS] * 7,
    types.int64,
)


def entry(
    plans: Pointer,
    states: Pointer,
    index: Pointer,
    weights: Pointer,
    work: Pointer,
    lanes: Pointer,
    gradient: Pointer,
    trend: Pointer,
    tx: Pointer,
    rx: Pointer,
    out: Pointer,
    tiles: int,
) -> int:
    """Run up to `tiles` tiles and return how many; `status` says why it stopped."""
    plan, state = numba.carray(plans, 1)[0], numba.carray(states, 1)[0]
    state.status = DONE
    _spread_weights(plan, index, weights, work)
    span = TILE + plan.before + plan.after
    for tile in range(tiles):
        first = tile * TILE
        unpack(work, ORIGIN - plan.before, tx, first, span, plan.tx_scale, plan.tx_imag_scale)
        run_program(work, index, plan.operations, plan.operation_count)
        combine(work, index, plan.y, TILE, plan.columns, plan.column_weights, plan.column_count)
        if plan.tracks:
            energy = track(plan, state, work, lanes, rx, out, first)
        else:
            energy = subtract(plan, state, work, rx, out, first)
        if not energy < math.inf:
            state.status = NOT_FINITE
            return tile
        calm = _watch(plan, state, work, energy / TILE)
        if state.status == ALARM:
            return tile + 1
        if not (state.learning and calm):
            continue
        state.fitted_tiles -= 1
        state.calm_tiles += 1
        if state.resting_tiles > 0:
            state.resting_tiles -= 1
            continue
        correlate(work, index, plan.error, plan.columns, plan.column_count, gradient)
        state.learnt_energy += energy
        state.learnt_tiles += 1
        if state.learnt_tiles == plan.tiles_per_update:
            _update(plan, state, index, weights, work, gradient, trend)
    return tiles


@step
def _watch(plan: Any, state: Any, work: Pointer, level: float) -> bool:
    """Whether the residual is calm. A glitch is passed over; three loud tiles raise the alarm."""
    lasting = min(level, state.last_level, state.earlier_level)
    calm = level <= state.alarm_level
    if not calm and state.last_level <= state.alarm_level:
        state.onset_offset = 0
        for i in range(TILE - 1, -1, -1):
            if work[plan.error + i] ** 2 + work[plan.error + ROW + i] ** 2 > 3 * state.alarm_level:
                state.onset_offset = i
    state.last_level, state.earlier_level = level, state.last_level
    state.level_sum += min(level, state.alarm_level)
    state.level_peak = max(state.level_peak, lasting)
    if lasting > state.alarm_level:
        state.status = ALARM
        state.calm_tiles = state.resting_tiles = 0
    return calm


@step
def _spread_weights(plan: Any, index: Pointer, weights: Pointer, work: Pointer) -> None:
    """A tap's weight w goes on its real column, and j w (-j w if conjugate) on its imaginary."""
    base, slots, signs = plan.column_weights, plan.slots, plan.signs
    for k in range(0, 2 * plan.column_count, 8):
        store(work, base + k, floats(0.0))
    for tap in range(plan.taps):
        at, sign = base + 4 * index[slots + tap], np.float32(index[signs + tap])
        re, im = np.float32(weights[2 * tap]), np.float32(weights[2 * tap + 1])
        a, b, c, d = work[at], work[at + 1], work[at + 2], work[at + 3]
        work[at], work[at + 1] = a + re, b + im
        work[at + 2], work[at + 3] = c - sign * im, d + sign * re


@step
def _multiply(plan: Any, index: Pointer, work: Pointer, matrix: int, out: int) -> None:
    """out = matrix times the complex vector that `_put` laid out."""
    combine(work, index, out, plan.padded_taps, matrix, plan.spread, 2 * plan.taps)


@step
def _put(work: Pointer, at: int, re: float, im: float) -> None:
    work[at], work[at + 1], work[at + 2], work[at + 3] = re, im, -im, re


@step
def _update(
    plan: Any,
    state: Any,
    index: Pointer,
    weights: Pointer,
    work: Pointer,
    gradient: Pointer,
    trend: Pointer,
) -> None:
    samples = state.learnt_tiles * TILE
    scale = 1 / ((state.gain.real**2 + state.gain.imag**2) * samples)
    back = np.complex64(state.gain.conjugate() * scale)
    z, linear, taps, spread = plan.white, plan.linear_taps, plan.taps, plan.spread
    slots, signs = plan.slots, plan.signs
    for tap in range(taps):
        at, sign = 4 * index[slots + tap], np.float32(index[signs + tap])
        re, im = gradient[at] + sign * gradient[at + 3], gradient[at + 1] - sign * gradient[at + 2]
        _put(
            work, spread + 4 * tap, re * back.real - im * back.imag, re * back.imag + im * back.real
        )
    for k in range(0, 2 * plan.column_count, 8):
        store(gradient, k, floats(0.0))
    _multiply(plan, index, work, plan.whitening, z)

    level = state.learnt_energy * scale + 1e-30
    state.learnt_energy, state.learnt_tiles = 0.0, 0
    size_linear, size_rest = _energy(work, z, 0, linear), _energy(work, z, linear, taps)
    # No fit can explain more than the whole residual. Where z claims to, this block is unlike the
    # lead-in (a peak, a transient), and the step is normalised as in NLMS.
    limit = min(1.0, level / (size_linear + size_rest + 1e-30))
    step_linear = step_rest = plan.fixed_step
    if not plan.fixed_step:
        noise = level / samples
        step_linear, state.uncertainty_linear, state.scatter_linear = _kalman_step(
            state, work, z, trend, 0, linear, noise, state.uncertainty_linear, state.scatter_linear
        )
        step_rest, state.uncertainty_rest, state.scatter_rest = _kalman_step(
            state, work, z, trend, linear, taps, noise, state.uncertainty_rest, state.scatter_rest
        )
        if state.fitted_tiles > 0:
            return
        if max(step_linear, step_rest) < _SETTLED_STEP and state.calm_tiles > _SETTLED_TILES:
            state.resting_tiles = 7 * plan.tiles_per_update
    for tap in range(taps):
        size = np.float32(limit * (step_linear if tap < linear else step_rest))
        _put(work, spread + 4 * tap, size * work[z + tap], size * work[z + ROW + tap])
    _multiply(plan, index, work, plan.colouring, z)
    for tap in range(taps):
        weights[2 * tap] += work[z + tap]
        weights[2 * tap + 1] += work[z + ROW + tap]
    _spread_weights(plan, index, weights, work)


@step
def _energy(work: Pointer, z: int, first: int, stop: int) -> float:
    total = 0.0
    for tap in range(first, stop):
        total += work[z + tap] ** 2 + work[z + ROW + tap] ** 2
    return total


@step
def _kalman_step(
    state: Any,
    work: Pointer,
    z: int,
    trend: Pointer,
    first: int,
    stop: int,
    noise: float,
    uncertainty: float,
    scatter: float,
) -> tuple[float, float, float]:
    """The step for one group of weights, and its new uncertainty and scatter.

    `uncertainty` is the group's expected share of the residual. On a steady channel it shrinks as
    1/n, as in least squares. Noise and a far end scatter z, but a channel that has moved gives it a
    `trend` beyond that `scatter`, which raises the uncertainty again.
    """
    count = stop - first
    if count == 0:
        return 0.0, uncertainty, scatter
    size, trend_size = _energy(work, z, first, stop), 0.0
    for tap in range(first, stop):
        trend[2 * tap] += _TREND_STEP * (work[z + tap] - trend[2 * tap])
        trend[2 * tap + 1] += _TREND_STEP * (work[z + ROW + tap] - trend[2 * tap + 1])
        trend_size += trend[2 * tap] ** 2 + trend[2 * tap + 1] ** 2
    scatter = (1 - _TREND_STEP) ** 2 * scatter + _TREND_STEP**2 * size
    moved = trend_size - (1 + 3 / root(count)) * scatter
    if moved > uncertainty:
        uncertainty = max(uncertainty, min(2 * moved, size))
        state.fitted_tiles = 0
    if state.fitted_tiles > 0:  # These samples are in the weights already.
        return 0.0, uncertainty, scatter
    gain = min(uncertainty / (uncertainty + count * noise), _LARGEST_STEP)
    for k in range(2 * first, 2 * stop):
        trend[k] *= 1 - gain
    return gain, uncertainty * (1 - gain), scatter * (1 - gain) ** 2
