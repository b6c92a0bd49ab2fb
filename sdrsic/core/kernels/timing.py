"""Timing recovery between two sample clocks: a second-order loop on a data-aided detector.

The timing error is Re(y'^H e) / y'^H y', for the prediction's derivative y' and the error e. See
Mengali and D'Andrea, "Synchronization techniques for digital receivers", 1997. Adding the error's
energy to the denominator is our own.
"""

from typing import Any

from sdrsic.core.kernels.layout import BLOCK, ROW
from sdrsic.core.kernels.rows import block_energy, combine
from sdrsic.core.tuning import TUNING
from sdrsic.system.inner import inner
from sdrsic.system.lanes import total
from sdrsic.system.native import WIDTH
from sdrsic.system.pointers import Pointer
from sdrsic.system.vectors import load, narrow

_T = TUNING.filtering.timing


@inner
def follow_timing(plan: Any, state: Any, work: Pointer, index: Pointer) -> None:
    noise = _T.noise_ratio * block_energy(work, plan.error)
    late = _T.step * _lateness(plan, work, plan.error, noise)
    state.timing += late
    state.clock_rate += late * (_T.step * _T.rate_step / BLOCK)
    if state.alpha:  # Slopes hide a wrong rate from the loop, and the weights would slide for ever.
        combine(work, index, plan.scratch, 0, BLOCK, plan.columns, plan.slope, plan.filter_columns)
        state.clock_rate += _lateness(plan, work, plan.scratch, 0.0) * (_T.handover_step / BLOCK)


@inner
def _lateness(plan: Any, work: Pointer, row: int, noise: float) -> float:
    """The shift of the prediction, in samples, that best explains a row."""
    match = slope = narrow(0.0)
    for part in range(0, 2 * ROW, ROW):
        for i in range(part + 1, part + BLOCK - WIDTH, WIDTH):
            rise = load(work, plan.filtered + i + 1) - load(work, plan.filtered + i - 1)
            match += load(work, row + i) * rise
            slope += rise * rise
    return 2 * total(match) / (total(slope) + noise + _T.least_slope_power * BLOCK)
