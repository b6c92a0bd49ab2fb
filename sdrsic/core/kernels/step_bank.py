"""How fast each tracker moves: eight step sizes run side by side, and the best of late is used.

Every vector here has one lane for each tracker, in the order of `layout.TRACKER_STEPS`.
"""

import math
from typing import Any

from sdrsic.core.kernels.layout import (
    CANDIDATES,
    LOSSES,
    OFFSET_IN_USE,
    STEP_IN_USE,
    TRACKERS,
    USUAL_CANDIDATE,
)
from sdrsic.core.kernels.pointers import Pointer
from sdrsic.core.kernels.rows import clipped, eight, inlined, root
from sdrsic.system.lanes import lesser, load, load_few, repeated, store, where_less

_LOSS_MEMORY = 1 - 1 / 256
_MOST_LOSS = 20.0  # In one step, so that a jump is soon forgotten.
_CAUTION = 1.0  # The evidence, in nats, needed for each step away from the usual candidate.
_NOISY = 0.01  # Of the interference's power.


@inlined
def moves(plan: Any, work: Pointer, match: Any, energy: Any, rate: Any) -> Any:
    """How far the trackers move, for an error that has this `match` with a regressor's `energy`."""
    offset = load_few(work, plan.paces + OFFSET_IN_USE)
    store(work, plan.paces + OFFSET_IN_USE, eight(0.0))
    gain = load_few(work, plan.paces + STEP_IN_USE) * rate
    return offset + gain * (match - offset * energy)


@inlined
def compete(
    plan: Any, work: Pointer, match: Any, energy: Any, rate: Any, weight: Any, moved: Any
) -> None:
    """Step every candidate. Its loss is the error that it would have left, less the one left."""
    offsets, losses = load(work, plan.paces), load(work, plan.paces + LOSSES)
    matches = repeated(match, offsets)
    innovations = matches - offsets * repeated(energy, offsets)
    saved = (innovations + matches) * offsets * repeated(weight, offsets)
    store(
        work, plan.paces + LOSSES, losses * _LOSS_MEMORY - clipped(saved, -_MOST_LOSS, _MOST_LOSS)
    )
    gains = load(work, plan.tracker_steps) * repeated(rate, offsets)
    store(work, plan.paces, offsets - repeated(moved, offsets) + gains * innovations)


@inlined
def choose(plan: Any, work: Pointer, noise: float) -> None:
    # Drift is in proportion to the interference, so the more noise, the less of it is to be seen.
    usual = USUAL_CANDIDATE + (noise > _NOISY) + (noise > 10 * _NOISY)
    caution = _CAUTION * (1 + root(noise / _NOISY) / (2 * plan.occupancy))
    least, size, offset = eight(math.inf), eight(0.0), eight(0.0)
    for candidate in range(CANDIDATES):
        at = candidate * TRACKERS
        loss = load_few(work, plan.paces + LOSSES + at) + caution * abs(candidate - usual)
        size = where_less(loss, least, load_few(work, plan.tracker_steps + at), size)
        offset = where_less(loss, least, load_few(work, plan.paces + at), offset)
        least = lesser(loss, least)
    store(work, plan.paces + STEP_IN_USE, size)
    store(work, plan.paces + OFFSET_IN_USE, offset)
