"""The trackers' step-size bank: eight steps run side by side, and the best of late is used.

Each candidate is an NLMS filter of one weight, and its loss is the discounted error that it would
have left, over the noise. See Arenas-Garcia et al., "Combinations of adaptive filters", IEEE Signal
Processing Magazine 33(1), 2016. They mix their filters; we select one, with a prior of our own.
Every vector here has one lane for each tracker, in the order of `layout.TRACKER_STEPS`.
"""

import math
from typing import Any

from sdrsic.core.kernels import layout
from sdrsic.core.kernels.layout import CANDIDATES, LOSSES, OFFSET_IN_USE, STEP_IN_USE, TRACKERS
from sdrsic.core.tuning import TUNING
from sdrsic.system.inner import inner
from sdrsic.system.lanes import (
    absolute,
    greater,
    lesser,
    load,
    load_few,
    repeated,
    store,
    where_less,
)
from sdrsic.system.pointers import Pointer, fence
from sdrsic.system.vectors import clipped, eight, root

_T = TUNING.filtering.trackers


@inner
def moves(plan: Any, work: Pointer, match: Any, energy: Any, rate: Any) -> Any:
    """How far the trackers move, for an error that has this `match` with a regressor's `energy`."""
    offset = load_few(work, plan.bank + OFFSET_IN_USE)
    store(work, plan.bank + OFFSET_IN_USE, eight(0.0))
    gain = load_few(work, plan.bank + STEP_IN_USE) * rate
    return offset + gain * (match - offset * energy)


@inner
def update(
    plan: Any, work: Pointer, match: Any, energy: Any, rate: Any, weight: Any, moved: Any
) -> None:
    """Step every candidate. Its loss is the error that it would have left, less the one left."""
    offsets, losses = load(work, plan.bank), load(work, plan.bank + LOSSES)
    matches = repeated(match, offsets)
    innovations = matches - offsets * repeated(energy, offsets)
    saved = (innovations + matches) * offsets * repeated(weight, offsets)
    saved = clipped(saved, -_T.most_loss_nats, _T.most_loss_nats)
    store(work, plan.bank + LOSSES, losses * _T.loss_memory - saved)
    gains = load(work, plan.tracker_steps) * repeated(rate, offsets)
    store(work, plan.bank, offsets - repeated(moved, offsets) + gains * innovations)
    fence()


@inner
def choose(plan: Any, work: Pointer, noise: float) -> None:
    """Recent losses are too noisy to tell slow steps apart, so lasting ones set their prior."""
    recent, lasting = plan.bank + LOSSES, plan.bank + layout.LASTING_LOSSES
    share = _T.choice_sub_blocks * (1 - _T.loss_memory)  # Of the recent losses, which is new.
    store(work, lasting, load(work, lasting) * _T.lasting_memory + load(work, recent) * share)
    fence()
    # Drift is in proportion to the interference, so the more noise, the less of it is to be seen.
    usual = _T.usual_candidate + (noise > _T.noisy_power) + (noise > _T.very_noisy_power)
    caution = _T.caution_nats * (1 + root(noise / _T.noisy_power) / (2 * plan.occupancy))
    prior = greater(_best(work, lasting, eight(usual), caution * _T.lasting_caution_share), usual)
    best, step, offset = _best(work, recent, prior, caution), eight(0.0), eight(0.0)
    for candidate in range(CANDIDATES):
        at = candidate * TRACKERS
        step = where_less(best, candidate, step, load_few(work, plan.tracker_steps + at))
        offset = where_less(best, candidate, offset, load_few(work, plan.bank + at))
    store(work, plan.bank + STEP_IN_USE, step)
    store(work, plan.bank + OFFSET_IN_USE, offset)


@inner
def _best(work: Pointer, losses: int, prior: Any, caution: float) -> Any:
    """The number of each tracker's best candidate, at a cost for each place from the `prior`."""
    least, best = eight(math.inf), eight(0.0)
    for candidate in range(CANDIDATES):
        loss = load_few(work, losses + candidate * TRACKERS) + absolute(prior - candidate) * caution
        best, least = where_less(loss, least, candidate, best), lesser(loss, least)
    return best
