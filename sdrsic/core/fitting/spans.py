"""The fixed bases: where their taps go, and how many there are."""

from functools import cache

import numpy as np

from sdrsic.core.basis import BasisFunction, Tap, cubic_of, power_of, taps_of, times
from sdrsic.core.fitting.gram import LaggedGram
from sdrsic.core.fitting.lead_in import LeadIn, span_around_peak
from sdrsic.core.fitting.selection import Selection
from sdrsic.core.model import DC, paper_taps
from sdrsic.core.settings import POLYNOMIAL_ORDER
from sdrsic.core.tuning import TUNING
from sdrsic.dsp.least_squares import fit, squared_error

_WIDEST_LAG = 32
_T = TUNING.fitting.selection


def choose_spans(lead_in: LeadIn, basis: str, taps: int | None, imd_taps: int | None) -> Selection:
    """For each reference, the runs of linear and of IMD taps that do best on held-out samples."""
    references = sorted(lead_in.references, key=lambda each: each.row)
    cubics, image = [*map(cubic_of, references)], basis != "linear"
    counts = (taps, imd_taps if basis == "anlms" else 0) * len(references)
    widest = min(_WIDEST_LAG * 2 // max(len(references), 2), lead_in.samples // 64)

    def room(index: int, count: int | None) -> range:
        own = lead_in.of(references[index // 2])
        if count is None:
            return own.lags(-widest, widest)
        first = max(-count - 2, -_WIDEST_LAG, own.earliest_lag)
        return range(first, max(first + count, count + 3) if count else first)

    def taps_on(spans: tuple[range, ...]) -> list[Tap]:
        runs = zip(spans[::2], spans[1::2], cubics, strict=True)
        return [
            DC,
            *(tap for lags, imd, cubic in runs for tap in paper_taps(lags, imd, image, cubic)),
        ]

    rooms = tuple(room(*each) for each in enumerate(counts))
    every = taps_on(rooms)
    column = {tap: index for index, tap in enumerate(every)}
    training, held_out = (
        LaggedGram(lead_in.evaluate, every, mask).matrix(lead_in.y)
        for mask in (lead_in.training, lead_in.held_out)
    )

    @cache
    def cost(spans: tuple[range, ...]) -> float:
        used = np.array([column[tap] for tap in taps_on(spans)])
        error = squared_error(held_out, used, fit(training, used))
        return float(np.log(error)) + _T.least_lms_gain_share * len(used)

    spans, before = tuple(map(_centred, counts, rooms)), None
    while spans != before:
        before = spans
        for k, count in enumerate(counts):
            moves = _moves(spans[k], rooms[k], count)
            spans = min(((*spans[:k], move, *spans[k + 1 :]) for move in moves), key=cost)
    chosen = np.array([column[tap] for tap in taps_on(spans)])
    return Selection(tuple(every), training + held_out).only(chosen)


def polynomial(lead_in: LeadIn, order: int | None, taps: int | None) -> Selection:
    """Every x^q conj(x)^(p-q) for odd p up to `order`, on the lags that suit a linear fit.

    That is the parallel Hammerstein model with I/Q imbalance, the field's usual baseline.
    """
    linear, chosen = choose_spans(lead_in, "linear", taps, 0).taps[1:], [DC]
    for x in dict.fromkeys(tap.signal for tap in linear):
        lags, power, square = [t.lag for t in linear if t.signal is x], power_of(x), times(x, x)
        terms: list[BasisFunction] = [x]  # Of one p: those with q above p - q, the least q first.
        for p in range(1, (order or POLYNOMIAL_ORDER) + 1, 2):
            chosen += [t for f in terms for flip in (False, True) for t in taps_of(f, lags, flip)]
            raised = [
                times(f, power, f"{x.name}^{2 * k + 1}|{x.name}|^{p + 1 - 2 * k}")
                for k, f in enumerate(terms)
            ]
            terms = [*raised, times(terms[-1], square, f"{x.name}^{p + 2}")]
    return Selection.of(lead_in, chosen)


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
