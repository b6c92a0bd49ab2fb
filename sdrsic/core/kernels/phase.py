"""Tracking the oscillators' phase noise by linear prediction, from sample to sample.

    m = e conj(v) / (|v|^2 + floor),    phi[n] = sum_k c[k] Im m[n - k],    e <- e - j v phi

v is the prediction, e the residual, and c comes from `filters/phase_noise.py`. Noise and a far end
lie as much in phase with v as in quadrature, so the same filter on Re m shows how much of phi is
theirs, and a Wiener gain shrinks phi by that. This use of the in-phase part is our own.
`plan.phase_rows` holds Im m, Re m, then the square of that second output, each with its past.
"""

from typing import Any

from sdrsic.core.kernels.layout import BLOCK, PHASE_BATCH, PHASE_TAPS, ROW
from sdrsic.core.kernels.rows import get, put
from sdrsic.core.tuning import TUNING
from sdrsic.system.inner import inner
from sdrsic.system.lanes import conj, greater, imag, joined, power, real, store, total
from sdrsic.system.native import WIDE, WIDTH
from sdrsic.system.pointers import Pointer, fence
from sdrsic.system.vectors import copy, load, load_wide, narrow, wide

_T = TUNING.filtering.phase_tracking


@inner
def measure(plan: Any, work: Pointer) -> None:
    # By the block's first gain: its last depends on samples that may not have come.
    floor = plan.phase_fade * (work[plan.gains] ** 2 + work[plan.gains + 1] ** 2)
    for i in range(0, BLOCK, WIDTH):
        v = get(work, plan.v + i)
        m = get(work, plan.error + i) * conj(v) * (1 / (power(v) + floor))
        put(work, plan.phase_rows + i, joined(imag(m), real(m)))


@inner
def correct(plan: Any, state: Any, work: Pointer) -> float:
    """Take the predicted phase error out of the residual. Returns the energy left."""
    predicted, leakage = plan.scratch, plan.phase_rows + 2 * ROW
    for i in range(0, BLOCK, WIDE):
        quadrature = in_phase = wide(0.0)
        for lag in range(1, plan.phase_taps + 1):
            tap = work[plan.phase_filter + lag - 1]
            quadrature += load_wide(work, plan.phase_rows + i - lag) * tap
            in_phase += load_wide(work, plan.phase_rows + ROW + i - lag) * tap
        store(work, predicted + i, quadrature)
        store(work, leakage + i, in_phase * in_phase)
    fence()

    usual, lasting = plan.phase_power, state.phase_excess
    allowed = _T.recent_noise_ratio * plan.phase_noise
    left = leaked = narrow(0.0)
    for i in range(0, BLOCK, WIDTH):
        phase, recent = load(work, predicted + i), load(work, leakage + i)
        leaked += recent
        for lag in range(1, _T.recent_samples):
            recent += load(work, leakage + i - lag)
        # A Wiener gain against whatever more there is than when the filter was made.
        excess = greater(recent * (1 / _T.recent_samples) - allowed, lasting)
        excess = greater(phase * phase - _T.outlier_ratio * usual, excess)
        phase = phase * usual / (_T.excess_ratio * excess + usual)
        e, v = get(work, plan.error + i), get(work, plan.v + i)
        e += conj(joined(imag(v), real(v))) * phase  # Less j v phase.
        put(work, plan.error + i, e)
        left += power(e)
    beyond = total(leaked) / BLOCK - _T.block_noise_ratio * plan.phase_noise
    state.phase_excess = max(beyond, min(lasting * _T.excess_memory, _T.most_excess_ratio * usual))
    return total(left)


@inner
def collect(plan: Any, state: Any, work: Pointer) -> None:
    """Keep the block's residual and prediction, for Python to design the filter from."""
    at = plan.phase_samples + 4 * BLOCK * (state.phase_blocks % PHASE_BATCH)
    for number, row in enumerate((plan.error, plan.error + ROW, plan.v, plan.v + ROW)):
        copy(work, at + number * BLOCK, row, BLOCK)
    state.phase_blocks += 1
    state.phase_wait = plan.phase_stride


@inner
def remember(plan: Any, work: Pointer) -> None:
    """The end of this block becomes the past of the next."""
    for row in range(plan.phase_rows, plan.phase_rows + 3 * ROW, ROW):
        copy(work, row - PHASE_TAPS, row + BLOCK - PHASE_TAPS, PHASE_TAPS)
