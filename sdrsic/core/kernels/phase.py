"""Following the oscillators' phase noise from sample to sample.

With prediction v and residual e, the part of e across v measures the phase error, and a causal
filter on its past predicts the next. Noise and a far end lie as much along v as across it, so the
same filter on the part along v shows how much of that prediction is theirs.

`plan.phase_rows` holds both measures, then the square of that second output, each with its past.
"""

from typing import Any

from sdrsic.core.kernels.layout import PHASE_BATCH, PHASE_TAPS, ROW, STEP, TILE, WIDTH
from sdrsic.core.kernels.rows import (
    Pointer,
    copy,
    get,
    load_four,
    put,
    step,
    store_four,
    times_conjugate,
)  # fmt: skip
from sdrsic.core.kernels.simd import floats, fma, fnma, greater, load, total
from sdrsic.core.kernels.trackers import emit

_WILD = 36  # A prediction of six standard deviations is a far end's doing.
_RECENT = 8  # A far end that starts is noticed within so many samples.


@step
def measure(plan: Any, work: Pointer, size: float) -> None:
    floor = floats(plan.phase_fade * size)
    for i in range(0, TILE, WIDTH):
        (e_re, e_im), (v_re, v_im) = get(work, plan.error + i), get(work, plan.v + i)
        along, across = times_conjugate(e_re, e_im, v_re, v_im)
        weight = floats(1.0) / fma(v_re, v_re, fma(v_im, v_im, floor))
        put(work, plan.phase_rows + i, (across * weight, along * weight))


@step
def correct(plan: Any, state: Any, work: Pointer, out: Pointer, first: int) -> float:
    """Take the predicted phase error out of the residual. Returns the energy left."""
    predicted, doubts = plan.scratch, plan.phase_rows + 2 * ROW
    for i in range(0, TILE, 4 * WIDTH):
        p0 = p1 = p2 = p3 = d0 = d1 = d2 = d3 = floats(0.0)
        for lag in range(1, PHASE_TAPS + 1):
            tap = floats(work[plan.phase_filter + lag - 1])
            a, b, c, d = load_four(work, plan.phase_rows + i - lag)
            p0, p1, p2, p3 = fma(a, tap, p0), fma(b, tap, p1), fma(c, tap, p2), fma(d, tap, p3)
            a, b, c, d = load_four(work, plan.phase_rows + ROW + i - lag)
            d0, d1, d2, d3 = fma(a, tap, d0), fma(b, tap, d1), fma(c, tap, d2), fma(d, tap, d3)
        store_four(work, predicted + i, p0, p1, p2, p3)
        store_four(work, doubts + i, d0 * d0, d1 * d1, d2 * d2, d3 * d3)

    usual, zero, unscale = floats(plan.phase_power), floats(0.0), floats(1 / plan.rx_scale)
    allowed, lasting = floats(4 * plan.phase_noise), floats(state.phase_excess)
    left = doubted = zero
    for i in range(0, TILE, WIDTH):
        phase, recent = load(work, predicted + i), zero
        for lag in range(_RECENT):
            recent = recent + load(work, doubts + i - lag)
        doubted = doubted + load(work, doubts + i)
        # A Wiener gain against whatever more there is than when the filter was made.
        excess = greater(fma(recent, floats(1 / _RECENT), zero - allowed), lasting)
        excess = greater(fnma(floats(_WILD), usual, phase * phase), excess)
        phase = phase * usual / fma(floats(2.0), excess, usual)
        (e_re, e_im), (v_re, v_im) = get(work, plan.error + i), get(work, plan.v + i)
        e_re, e_im = fma(phase, v_im, e_re), fnma(phase, v_re, e_im)
        put(work, plan.error + i, (e_re, e_im))
        left = fma(e_re, e_re, fma(e_im, e_im, left))
        if not work[plan.gains + 4 * (i // STEP) + 2]:
            emit(out, first + i, e_re, e_im, unscale)
    beyond = total(doubted) / TILE - 2 * plan.phase_noise
    state.phase_excess = max(beyond, min(state.phase_excess / 2, 4 * plan.phase_power))
    return total(left)


@step
def set_aside(plan: Any, state: Any, work: Pointer) -> None:
    """Keep the tile's residual and prediction, for Python to learn the filter from."""
    at = plan.phase_samples + 4 * TILE * (state.phase_tiles % PHASE_BATCH)
    for number, row in enumerate((plan.error, plan.error + ROW, plan.v, plan.v + ROW)):
        copy(work, at + number * TILE, row, TILE)
    state.phase_tiles += 1
    state.phase_wait = plan.phase_stride


@step
def remember(plan: Any, work: Pointer) -> None:
    """The end of this tile becomes the past of the next."""
    for row in range(plan.phase_rows, plan.phase_rows + 3 * ROW, ROW):
        copy(work, row - PHASE_TAPS, row + TILE - PHASE_TAPS, PHASE_TAPS)
