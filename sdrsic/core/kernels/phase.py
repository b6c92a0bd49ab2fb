"""Following the oscillators' phase noise from sample to sample.

With prediction v and residual e, the part of e across v measures the phase error, and a causal
filter on its past predicts the next. Noise and a far end lie as much along v as across it, so the
same filter on the part along v shows how much of that prediction is theirs.

`plan.phase_rows` holds both measures, then the square of that second output, each with its past.
"""

from typing import Any

from sdrsic.core.kernels.layout import BLOCK, PHASE_BATCH, PHASE_TAPS, ROW, SUB_BLOCK, WIDE, WIDTH
from sdrsic.core.kernels.pointers import Pointer
from sdrsic.core.kernels.rows import copy, get, inlined, load, load_wide, narrow, put, wide
from sdrsic.system.lanes import conj, greater, imag, joined, power, real, store, total

_WILD = 36  # A prediction of six standard deviations is a far end's doing.
_RECENT = 8  # A far end that starts is noticed within so many samples.


@inlined
def measure(plan: Any, work: Pointer, size: float) -> None:
    floor = plan.phase_fade * size
    for i in range(0, BLOCK, WIDTH):
        v = get(work, plan.v + i)
        seen = get(work, plan.error + i) * conj(v) * (1 / (power(v) + floor))
        put(work, plan.phase_rows + i, joined(imag(seen), real(seen)))


@inlined
def correct(plan: Any, state: Any, work: Pointer, out: Pointer, first: int) -> float:
    """Take the predicted phase error out of the residual. Returns the energy left."""
    predicted, doubts = plan.scratch, plan.phase_rows + 2 * ROW
    for i in range(0, BLOCK, WIDE):
        across = along = wide(0.0)
        for lag in range(1, PHASE_TAPS + 1):
            tap = work[plan.phase_filter + lag - 1]
            across += load_wide(work, plan.phase_rows + i - lag) * tap
            along += load_wide(work, plan.phase_rows + ROW + i - lag) * tap
        store(work, predicted + i, across)
        store(work, doubts + i, along * along)

    usual, allowed, lasting = plan.phase_power, 4 * plan.phase_noise, state.phase_excess
    unscale, left, doubted = 1 / plan.rx_scale, narrow(0.0), narrow(0.0)
    for i in range(0, BLOCK, WIDTH):
        phase, recent = load(work, predicted + i), load(work, doubts + i)
        doubted += recent
        for lag in range(1, _RECENT):
            recent += load(work, doubts + i - lag)
        # A Wiener gain against whatever more there is than when the filter was made.
        excess = greater(recent * (1 / _RECENT) - allowed, lasting)
        excess = greater(phase * phase - _WILD * usual, excess)
        phase = phase * usual / (2 * excess + usual)
        e, v = get(work, plan.error + i), get(work, plan.v + i)
        e += conj(joined(imag(v), real(v))) * phase  # Less j v phase.
        put(work, plan.error + i, e)
        left += power(e)
        if not work[plan.gains + 4 * (i // SUB_BLOCK) + 2]:
            store(out, first + i, e * unscale)
    beyond = total(doubted) / BLOCK - 2 * plan.phase_noise
    state.phase_excess = max(beyond, min(state.phase_excess / 2, 4 * plan.phase_power))
    return total(left)


@inlined
def set_aside(plan: Any, state: Any, work: Pointer) -> None:
    """Keep the block's residual and prediction, for Python to learn the filter from."""
    at = plan.phase_samples + 4 * BLOCK * (state.phase_blocks % PHASE_BATCH)
    for number, row in enumerate((plan.error, plan.error + ROW, plan.v, plan.v + ROW)):
        copy(work, at + number * BLOCK, row, BLOCK)
    state.phase_blocks += 1
    state.phase_wait = plan.phase_stride


@inlined
def remember(plan: Any, work: Pointer) -> None:
    """The end of this block becomes the past of the next."""
    for row in range(plan.phase_rows, plan.phase_rows + 3 * ROW, ROW):
        copy(work, row - PHASE_TAPS, row + BLOCK - PHASE_TAPS, PHASE_TAPS)
