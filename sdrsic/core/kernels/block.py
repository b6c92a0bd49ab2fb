"""The block kernel: takes each block of samples through every stage.

A block is filtered with fixed weights, so it vectorises over time.
"""

import math
from typing import Any

import numba
from numba import types

from sdrsic.core.kernels import layout, phase
from sdrsic.core.kernels.basis import run_program
from sdrsic.core.kernels.feed import SAMPLE_BYTES, begin, fetch, samples_of
from sdrsic.core.kernels.layout import BLOCK, CALL, LOGGED_BLOCKS, PLAN, ROW, STATE, VOLATILE_FLOATS
from sdrsic.core.kernels.pointers import Pointer, floats_at, integers_at, samples_at
from sdrsic.core.kernels.rows import copy, inlined
from sdrsic.core.kernels.trackers import DEAD, track
from sdrsic.core.kernels.update import (
    coast,
    follow_timing,
    learn,
    leave_to_trackers,
    turn_error_back,
)

_ON_AIR = 0.25  # Phase noise is measured only where TX has this share of its usual power.
_SLIP_SAMPLES = 0.6  # Past this, the whole-sample delay takes over a sample of the timing.

SIGNATURE = types.int64(*(types.CPointer(numba.from_dtype(kind)) for kind in (PLAN, STATE, CALL)))


def entry(plans: Pointer, states: Pointer, calls: Pointer) -> int:
    """Returns the samples done in whole blocks, plus the reason to stop: less than a block.

    An incomplete last block gets the residual that it will have once whole, and changes nothing.
    """
    plan, call = numba.carray(plans, 1)[0], numba.carray(calls, 1)[0]
    begin(call.tx, plan.tx_behind + BLOCK + plan.tx_ahead)
    begin(call.rx, BLOCK)
    reply = _run(plan, numba.carray(states, 1)[0], call)
    fetch(call.tx, call.tx.count)
    fetch(call.rx, call.rx.count)
    return reply


@inlined
def _run(plan: Any, state: Any, call: Any) -> int:
    work, index, samples = floats_at(plan.work), integers_at(plan.index), call.samples
    tx = samples_at(call.tx.first + SAMPLE_BYTES * plan.tx_behind)
    out = samples_at(samples_of(call.out))
    for first in range(0, samples, BLOCK):
        whole = first + BLOCK <= samples
        if not whole:
            copy(work, plan.saved, 0, VOLATILE_FLOATS)
        run_program(plan, state, work, index, tx, first)
        if plan.priming:
            _advance(plan, state)
            continue
        status = _cancel(plan, state, work, index, call, out, first, whole)
        if not whole:
            copy(work, 0, plan.saved, VOLATILE_FLOATS)
        if not whole or status == layout.NOT_FINITE:
            return first + status
        if status != layout.DONE:
            return first + BLOCK + status
    return samples


@inlined
def _cancel(
    plan: Any, state: Any, work: Pointer, index: Pointer,
    call: Any, out: Pointer, first: int, whole: bool,
) -> int:  # fmt: skip
    residual, received, predicted = track(plan, state, work, index, call, out, first)
    if not residual < math.inf:
        return layout.NOT_FINITE
    size = state.gain.real**2 + state.gain.imag**2
    status = _watch(plan, state, work, residual / BLOCK) if whole else layout.DONE
    calm = residual / BLOCK <= plan.alarm_level and not (
        state.bypassed and received < DEAD * predicted
    )

    if plan.learns and plan.phase_batch and whole:
        state.phase_wait -= 1
        steady = calm and not state.bypassed and state.since_jump > 2 * BLOCK // layout.SUB_BLOCK
        if state.phase_wait <= 0 and steady and predicted > _ON_AIR * BLOCK * size:
            phase.set_aside(plan, state, work)
    if plan.learns and plan.tracks_phase:
        phase.measure(plan, work, size)
        residual = phase.correct(plan, state, work, out, first)
        if whole:
            phase.remember(plan, work)
    if not whole:
        return layout.DONE

    if plan.learns and calm:
        _adapt(plan, state, work, index, residual / BLOCK / size + 1e-30)
    if plan.learns and state.pace:
        coast(plan, work)
    _advance(plan, state)
    if status == layout.DONE and abs(state.timing) > _SLIP_SAMPLES:
        return layout.SLIPPED
    if status == layout.DONE and 0 < plan.phase_batch <= state.phase_blocks:
        return layout.PHASE_MEASURED
    return status


@inlined
def _adapt(plan: Any, state: Any, work: Pointer, index: Pointer, level: float) -> None:
    state.fitted_blocks -= 1
    state.calm_blocks += 1
    resting = state.resting_blocks > 0
    state.resting_blocks -= resting
    if plan.follows_motion and not (resting or state.pace):  # Slopes need the whole error.
        leave_to_trackers(plan, work)
    if plan.resamples or not resting:
        turn_error_back(plan, work)
    if plan.resamples:
        follow_timing(plan, state, work)
    if not resting:
        learn(plan, state, work, index, level)


@inlined
def _advance(plan: Any, state: Any) -> None:
    state.block += 1
    state.gain *= plan.block_turn
    state.tuning *= plan.tuning_turn
    state.timing += state.clock_rate * BLOCK


@inlined
def _watch(plan: Any, state: Any, work: Pointer, level: float) -> int:
    """Log the residual's level. A glitch is passed over; three loud blocks raise the alarm."""
    work[plan.levels + state.block % LOGGED_BLOCKS] = level
    if level > plan.alarm_level >= state.last_level:
        state.onset_offset = 0
        for i in range(BLOCK - 1, -1, -1):
            if work[plan.error + i] ** 2 + work[plan.error + ROW + i] ** 2 > 3 * plan.alarm_level:
                state.onset_offset = i
    lasting = min(level, state.last_level, state.earlier_level)
    state.last_level, state.earlier_level = level, state.last_level
    if lasting <= plan.alarm_level:
        return layout.DONE
    state.calm_blocks = state.resting_blocks = state.fitted_blocks = 0
    return layout.ALARM
