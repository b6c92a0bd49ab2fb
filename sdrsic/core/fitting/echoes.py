"""Echoes far from the main path: a few single ones as taps, or a dense tail as one long FIR.

    y = main + h * e,    where e is the main path's own prediction

So they carry its distortion at no further cost. The two are fitted in turn, which is our own
method.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import compress

import numpy as np

from sdrsic.core.basis import (
    FARTHEST_LAG,
    BasisFunction,
    Filter,
    Tap,
    cubic_of,
    rows_of,
    taps_of,
)
from sdrsic.core.fitting.coarse import CoarseFit
from sdrsic.core.fitting.drift import Drift
from sdrsic.core.fitting.lead_in import MARGIN, LeadIn
from sdrsic.core.fitting.selection import Selection, select
from sdrsic.core.fitting.tail import FarLags
from sdrsic.core.model import DC
from sdrsic.core.tuning import TUNING
from sdrsic.dsp.least_squares import fit
from sdrsic.dsp.samples import mean_power

Chosen = tuple[Selection, LeadIn, Drift]

_PAD = FARTHEST_LAG - MARGIN
_DIRECT = 8  # The lags either way that count as the main path.
_AROUND = range(-10, 15)  # Of an echo's peak: room for a fraction of a sample, and for its shape.
_T = TUNING.fitting.echoes


def has_echoes(coarse: CoarseFit) -> bool:
    wide = _widened(coarse, coarse.driftless)
    error = np.pad(coarse.left / coarse.drift.gain, _PAD)
    found = (FarLags(wide, each).echoes(error, _T.far_lag_samples) for each in wide.references)
    return any(dense or lag is not None for lag, dense in found)


def with_echoes(
    coarse: CoarseFit, lead_in: LeadIn, choose: Callable[[LeadIn], Chosen], most: int, known: bool
) -> Chosen:
    """What `choose` makes of `lead_in`, with any far echoes, which may be `known` already.

    They hide the weaker terms, so it is asked with them taken out.
    """
    if known:
        driftless = coarse.drift.taken_from(lead_in)
        first = [DC, *lead_in.known_taps]
        for x in lead_in.references:
            first += taps_of(x, range(-5, 7)) + taps_of(x, range(-2, 4), conjugate=True)
            first += taps_of(cubic_of(x), range(-2, 4))
        chosen = Selection.of(driftless, [*filter(lead_in.allows, first)]), lead_in, coarse.drift
    else:
        chosen = choose(lead_in)
    left = np.inf
    for round_ in range(_T.rounds + 1):
        selection, used, drift = chosen
        if not round_:  # What a tail holds near DC has passed for drift.
            drift = replace(drift, dc=np.full_like(drift.dc, drift.dc[used.mask].mean()))
        wide = _widened(coarse, used.with_rx(drift.removed_from(lead_in.y)))
        error = wide.y - wide.evaluate.combine(selection.taps, selection.weights)
        # The first guess is made without the held-out samples, and must then predict them.
        seen, taps = wide if round_ else replace(wide, mask=wide.training), list[Tap]()
        beyond = _T.near_lag_samples if known or round_ else _T.far_lag_samples
        for source in _main_paths(selection, used):
            single, dense = _single_echoes(seen, source, error, beyond)
            taps += FarLags(seen, source).tail(error) if dense else single
        far = wide.evaluate.combine(taps, _weights(seen, taps, error))
        with_, without = (mean_power(each[wide.held_out]) for each in (error - far, error))
        if with_ > _T.confirmed_share * without:
            return choose(lead_in) if known or round_ else chosen
        before, left = left, mean_power((error - far)[wide.mask])
        if left > _T.progress_share * before or round_ == _T.rounds:
            break
        chosen = choose(
            replace(lead_in, y=lead_in.y - far[_PAD:-_PAD] * drift.gain, widest=_T.near_lag_samples)
        )
    likely = {tap for tap in taps if abs(tap.lag) <= 1}
    required = selection.taps[: max(most - len(likely), 1)]
    return select(wide, required, likely, taps, most), wide, drift


def _widened(coarse: CoarseFit, lead_in: LeadIn) -> LeadIn:
    """With room for the farthest lags."""
    start, stop = coarse.first - _PAD, coarse.first + len(lead_in.y) + _PAD
    y, mask = np.pad(lead_in.y, _PAD), np.pad(lead_in.mask, _PAD)
    evaluate = coarse.front_end.evaluator(coarse.tx, start, stop)
    return replace(lead_in, evaluate=evaluate, y=y, mask=mask)


def _main_paths(selection: Selection, lead_in: LeadIn) -> Iterator[BasisFunction]:
    """The prediction of each reference's direct path."""
    # In a stream, it must leave some of the look-ahead to the filter behind it.
    paths = []
    for own in map(lead_in.of, lead_in.references):
        spare, x = min(own.earliest_lag // 3, max(own.earliest_lag, -2)), own.primary
        early = replace(lead_in, least_lag=spare + x.lag_samples)
        short = (t.signal.lag_span[1] - x.lag_samples < MARGIN for t in selection.taps)
        near = [abs(t.lag) <= _DIRECT and early.allows(t) for t in selection.taps] & np.array(
            [*short]
        )
        paths.append([rows_of(tap.signal) == {x.row} for tap in selection.taps] & near)
    direct = np.append(0, np.flatnonzero(np.any(paths, axis=0)))
    weights = np.zeros(len(selection.taps), complex)
    weights[direct] = fit(selection.gram, direct, 1e-6)
    for x, path in zip(lead_in.references, paths, strict=True):
        if path.any():
            taps = tuple(compress(selection.taps, path))
            yield Filter(x.name.replace("x", "e"), taps, weights[path])


def _single_echoes(
    wide: LeadIn, source: BasisFunction, error: np.ndarray, beyond: int
) -> tuple[list[Tap], bool]:
    """Candidate taps round each echo in `error`; and whether there are too many for that."""
    far, left, taps = FarLags(wide, source), error, list[Tap]()
    for _ in range(_T.most_single + 1):
        lag, dense = far.echoes(left, beyond)
        if lag is None:
            return taps, dense
        echo = Filter(f"{source.name}[n{-lag:+d}]", (Tap(source, lag),), np.ones(1, complex))
        taps += filter(wide.allows, taps_of(echo, _AROUND))
        both = [*taps, *filter(wide.allows, taps_of(source, _AROUND))]  # The main path moves too.
        left = error - wide.evaluate.combine(both, _weights(wide, both, error))
    return taps, True


def _weights(wide: LeadIn, taps: list[Tap], target: np.ndarray) -> np.ndarray:
    gram = Selection.of(wide.with_rx(target), [DC, *taps]).gram
    return fit(gram, np.arange(len(taps) + 1), 1e-6)[1:]
