"""Echoes far from the main path: a few single ones as taps, or a dense tail as one long filter.

Both act on the main path's own model, so they carry its distortion at no further cost.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sdrsic.core.fitting.drift import Drift
from sdrsic.core.fitting.gram import fit
from sdrsic.core.fitting.lead_in import MARGIN, LeadIn
from sdrsic.core.fitting.sketch import Sketch
from sdrsic.core.fitting.stepwise import Selection, select
from sdrsic.core.fitting.tail import FarLags
from sdrsic.core.model import DC
from sdrsic.core.signals import FARTHEST_LAG, TX, Evaluator, Filter, Signal, Tap, taps_of

Chosen = tuple[Selection, LeadIn, Drift]

_PAD = FARTHEST_LAG - MARGIN
_DIRECT = 8  # The lags either way that count as the main path.
_AROUND = range(-10, 15)  # Of an echo's peak: room for a fraction of a sample, and for its shape.
_MOST_SINGLE = 4
_ROUNDS = 3


def has_echoes(sketch: Sketch) -> bool:
    wide = _widened(sketch, sketch.steady)
    lag, dense = FarLags(wide, TX).echoes(np.pad(sketch.left / sketch.drift.gain, _PAD))
    return dense or lag is not None


def with_echoes(
    sketch: Sketch, lead_in: LeadIn, choose: Callable[[LeadIn], Chosen], most: int, known: bool
) -> Chosen:
    """What `choose` makes of `lead_in`, with any far echoes. The sketch may have `known` of them.

    They hide the weaker terms, so it is asked again with them taken out.
    """
    selection, used, drift = chosen = choose(lead_in)
    for round_ in range(_ROUNDS):
        # Before the first echo arrives RX is so clean that the rest may have been left out.
        counted = lead_in if known and not round_ else used
        wide = _widened(sketch, counted.with_rx(drift.removed_from(lead_in.y)))
        source = _main_path(selection)
        error = wide.y - wide.evaluate.combine(selection.taps, selection.weights)
        taps, dense = _single_echoes(wide, source, error)
        if dense:
            # At first the near taps stand in for the start of the tail, which now takes that over.
            error = error if round_ else wide.y - wide.evaluate(source)
            taps = FarLags(wide, source).tail(error)
        if not taps:
            return chosen
        if round_ == _ROUNDS - 1 or (round_ and not dense):
            break
        far = wide.evaluate.combine(taps, _weights(wide, taps, error))[_PAD:-_PAD]
        selection, used, drift = choose(lead_in.with_rx(lead_in.y - far * drift.gain))
    likely = {tap for tap in taps if abs(tap.lag) <= 1}
    required = selection.taps[: max(most - len(likely), 1)]
    return select(wide, required, likely, taps, most), wide, drift


def _widened(sketch: Sketch, lead_in: LeadIn) -> LeadIn:
    """With room for the farthest lags."""
    x = sketch.frame.sent(sketch.tx, sketch.first - _PAD, sketch.first + len(lead_in.y) + _PAD)
    y, mask = np.pad(lead_in.y, _PAD), np.pad(lead_in.mask, _PAD)
    return replace(lead_in, evaluate=Evaluator(x), y=y, mask=mask)


def _main_path(selection: Selection) -> Signal:
    direct = np.flatnonzero([abs(tap.lag) <= _DIRECT for tap in selection.taps])
    weights = fit(selection.gram, direct, 1e-6)
    return Filter("e", tuple(selection.taps[index] for index in direct[1:]), weights[1:])


def _single_echoes(wide: LeadIn, source: Signal, error: np.ndarray) -> tuple[list[Tap], bool]:
    """Candidate taps round each echo in `error`; and whether there are too many for that."""
    far, left, taps = FarLags(wide, source), error, list[Tap]()
    for _ in range(_MOST_SINGLE + 1):
        lag, dense = far.echoes(left)
        if lag is None:
            return taps, dense
        echo = Filter(f"e[n{-lag:+d}]", (Tap(source, lag),), np.ones(1, complex))
        taps += filter(wide.allows, taps_of(echo, _AROUND))
        left = error - wide.evaluate.combine(taps, _weights(wide, taps, error))
    return taps, True


def _weights(wide: LeadIn, taps: list[Tap], target: np.ndarray) -> np.ndarray:
    gram = Selection.of(wide.with_rx(target), [DC, *taps]).gram
    return fit(gram, np.arange(len(taps) + 1), 1e-6)[1:]
