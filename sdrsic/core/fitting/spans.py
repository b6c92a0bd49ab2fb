"""Where the taps of the paper's bases go, and how many there are."""

from functools import cache

import numpy as np

from sdrsic.core.fitting.gram import LaggedGram
from sdrsic.core.fitting.lead_in import LeadIn, span_around_peak
from sdrsic.core.fitting.selection import Selection
from sdrsic.core.model import DC, paper_taps
from sdrsic.core.tuning import TUNING
from sdrsic.dsp.least_squares import fit, squared_error

_WIDEST_LAG = 32
_T = TUNING.fitting.selection


def choose_spans(lead_in: LeadIn, basis: str, taps: int | None, imd_taps: int | None) -> Selection:
    """Runs of linear and of IMD taps that do best on held-out samples for their length."""
    if basis != "anlms":
        imd_taps = 0
    widest = min(_WIDEST_LAG, lead_in.samples // 64)

    def room(count: int | None) -> range:
        if count is None:
            return lead_in.lags(-widest, widest)
        first = max(-count - 2, -_WIDEST_LAG, lead_in.least_lag)
        return range(first, max(first + count, count + 3) if count else first)

    rooms = room(taps), room(imd_taps)
    image = basis != "linear"
    every = (DC, *paper_taps(*rooms, image))
    column = {tap: index for index, tap in enumerate(every)}
    training, held_out = (
        LaggedGram(lead_in.evaluate, every, mask).matrix(lead_in.y)
        for mask in (lead_in.training, lead_in.held_out)
    )

    def columns(lags: range, imd_lags: range) -> np.ndarray:
        return np.array([0, *(column[tap] for tap in paper_taps(lags, imd_lags, image))])

    @cache
    def cost(lags: range, imd_lags: range) -> float:
        used = columns(lags, imd_lags)
        error = squared_error(held_out, used, fit(training, used))
        return float(np.log(error)) + _T.least_lms_gain_share * len(used)

    lags, imd_lags = _centred(taps, rooms[0]), _centred(imd_taps, rooms[1])
    while True:
        before = lags, imd_lags
        lags = min(_moves(lags, rooms[0], taps), key=lambda span: cost(span, imd_lags))
        imd_lags = min(_moves(imd_lags, rooms[1], imd_taps), key=lambda span: cost(lags, span))
        if (lags, imd_lags) == before:
            break
    return Selection(every, training + held_out).only(columns(lags, imd_lags))


def _centred(count: int | None, room: range) -> range:
    count = min(5, len(room)) if count is None else count
    return span_around_peak(count, room.start)


def _moves(span: range, room: range, fixed: int | None) -> list[range]:
    """`span` itself, then its neighbours. Long strides step over gaps between echoes."""
    strides = [sign * size for size in (1, 2, 4, 8, 16, 24) for sign in (1, -1)]
    if fixed is None:
        moves = [range(span.start + by, span.stop) for by in strides]
        moves += [range(span.start, span.stop + by) for by in strides]
    else:
        moves = [range(span.start + by, span.stop + by) for by in strides]
    return [span, *(m for m in moves if len(m) and m.start >= room.start and m.stop <= room.stop)]
