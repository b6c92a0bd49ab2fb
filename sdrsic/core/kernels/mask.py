"""The adapt mask, which keeps samples of RX out of everything that is learnt.

`state.adapted_share` is the share of the block's samples that may be learnt from. Only where that
is under one does anything read the block's ones and zeros, at `plan.mask`.
"""

from typing import Any

from sdrsic.core.kernels.layout import BLOCK
from sdrsic.core.kernels.rows import get, put
from sdrsic.system.inner import inner
from sdrsic.system.lanes import store
from sdrsic.system.native import WIDTH
from sdrsic.system.pointers import Pointer
from sdrsic.system.vectors import energy, load


@inner
def take_mask(plan: Any, state: Any, work: Pointer, mask: Pointer, first: int) -> None:
    for i in range(0, BLOCK, WIDTH):
        store(work, plan.mask + i, load(mask, first + i))
    state.adapted_share = energy(work, plan.mask, BLOCK) / BLOCK


@inner
def apply_mask(plan: Any, state: Any, work: Pointer, row: int, factor: float) -> None:
    """Zero a row's masked samples, if there are any, and multiply the others by `factor`."""
    if state.adapted_share < 1:
        for i in range(0, BLOCK, WIDTH):
            put(work, row + i, get(work, row + i) * (load(work, plan.mask + i) * factor))
