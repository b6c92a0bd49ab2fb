"""One look at a stretch of RX, over a range of delays."""

from dataclasses import dataclass

import numpy as np

from sdrsic.core.acquire.candidates import Correlator, filtered, levelled, notches, turns
from sdrsic.core.acquire.match import (
    LEAST_COHERENCE,
    SURPRISE,
    Alignment,
    Match,
    best_offset,
    power,
    strongest_line,
    turned_back,
    turning,
)
from sdrsic.core.samples import Source, require_finite

# Longer than a WLAN preamble at four samples a symbol, which any neighbour sends too.
_TELLING_SAMPLES = 2048
_LEAST_OVERLAP = 16


@dataclass(frozen=True)
class _Heard:
    alignment: Alignment
    match: Match

    def beats(self, other: "_Heard | None") -> bool:
        """By fitting better, or as well with less: no offset, no conjugate, the least offset."""
        if other is None:
            return True
        if self.match.depth < 0.98 * other.match.depth:
            return self.match.merit > 3 * other.match.merit
        ratio = self.match.merit / other.match.merit
        return ratio > 1.02 or (ratio > 0.98 and self._cost() < other._cost())

    def _cost(self) -> tuple[bool, bool, float]:
        cycles = abs(self.alignment.carrier_offset_cycles)
        return cycles > 0, self.alignment.conjugated, round(cycles, 4)


def look(
    tx: Source,
    rx: Source,
    span: range,
    delays: range,
    *,
    near: int = 0,
    conjugated: bool | None = None,
    on_tune: bool = False,
) -> Alignment | None:
    """TX in `rx[span]` at one of `delays`, or None if it is not heard. Ties go to `near`.

    `on_tune` rules out a carrier offset, which a sweep could otherwise trade against its delay.
    """
    span = range(max(span.start, 0), min(span.stop, len(rx)))
    least = max(min(_TELLING_SAMPLES, len(span) // 2, len(tx) // 2), _LEAST_OVERLAP)
    delays = range(
        max(delays.start, span.start + least - len(tx)), min(delays.stop, span.stop - least + 1)
    )
    if min(len(span), len(tx)) < least or not delays:
        return None
    window = _Window(tx, rx, span, delays, least, min(max(near, delays[0]), delays[-1]))
    return window.search((False, True) if conjugated is None else (conjugated,), on_tune)


def scaled(name: str, source: Source, start: int, stop: int) -> np.ndarray:
    """Those samples with a peak near one, so that single precision serves at any scale."""
    values = np.array(source[start:stop], complex)
    require_finite(name, values, start)
    parts = values.view(float)
    parts /= max(parts.max(initial=0), -parts.min(initial=0)) or 1
    return values


class _Window:
    def __init__(
        self, tx: Source, rx: Source, span: range, delays: range, least: int, near: int
    ) -> None:
        self._span, self._delays, self._least, self._near = span, delays, least, near
        first, stop = span.start - delays[-1], span.stop - delays[0]
        self._known = known = range(max(-first, 0), min(stop, len(tx)) - first)
        self._tx = np.zeros(stop - first, complex)
        self._tx[known.start : known.stop] = scaled("TX", tx, max(first, 0), min(stop, len(tx)))
        self._rx = scaled("RX", rx, span.start, span.stop)
        self._tried: set[tuple[int, bool]] = set()
        self._best: _Heard | None = None

    def search(self, flips: tuple[bool, ...], on_tune: bool) -> Alignment | None:
        sent, y = self._tx[self._known.start : self._known.stop], self._rx
        if (sent == sent[0]).all():
            return self._carrier(flips[0]) if sent[0] else None
        if (y == y[0]).all():
            return None
        plain = Correlator(self._tx, self._known, len(y))
        for flip in flips:
            self._judge(self._peak(plain, y, flip), flip)
            if self._best and self._best.match.is_plain():
                return self._best.alignment
        level = levelled(y)
        if len(self._delays) > 1 and not on_tune:
            lag = plain.memory_samples()
            products = np.zeros(len(self._tx), np.complex64)
            products[self._known.start : self._known.stop] = turns(sent - sent.mean(), lag)
            blind = Correlator(products, self._known, len(y))
            for flip in flips:
                self._judge(self._peak(blind, turns(level, lag), flip), flip)
                self._judge(self._near, flip)
        for flip in flips if self._best is None else ():
            gains = notches(level, plain.spectrum()[:: -1 if flip else 1])
            if gains is not None:
                self._judge(self._peak(plain, filtered(level, gains**2), flip), flip, gains)
            elif power(level).sum() < 0.5 * len(y) * y.var():
                self._judge(self._peak(plain, level, flip), flip)
        if not on_tune and self._best and (found := self._best.alignment).carrier_offset_cycles:
            # Only without the offset does the strongest path show.
            steady = turned_back(y, found.carrier_offset_cycles)
            delay, first = self._peak(plain, steady, found.conjugated), self._best
            self._best = None
            self._judge(delay, found.conjugated)
            if self._best is None or first.beats(self._best):
                self._best = first
        return self._best.alignment if self._best else None

    def _peak(self, correlator: Correlator, rx: np.ndarray, flip: bool) -> int:
        last = self._delays[-1]
        return last - correlator.best_shift(rx, flip, last - self._near)

    def _judge(self, delay: int, flip: bool, gains: np.ndarray | None = None) -> None:
        """Keep this delay if TX is heard at it, and better than at any so far."""
        if gains is None and (delay, flip) in self._tried:
            return
        self._tried.add((delay, flip))
        shift = self._delays[-1] - delay
        start, stop = max(self._known.start - shift, 0), self._known.stop - shift
        y = self._rx[start:stop]
        x = self._tx[shift + start :][: len(y)]
        if (x == x[0]).all():
            return
        x = x.conj() if flip else x
        level = power(x)
        idle = int((level > 1e-3 * level.mean()).argmax())
        idle *= idle > 8
        if gains is not None:
            x, y = filtered(x, gains), filtered(y, gains)
        match = best_offset(x, y)
        if match.surprise() < SURPRISE:
            return
        if late := match.onset():
            if len(x) - late < self._least:
                return
            match = Match(x[late:], y[late:], match.cycles)
        # A match that is short, or cut off by the end of the span, could be a preamble.
        length = len(x) - max(late, idle)
        if length < self._least and late + match.on_air[-1] >= len(x) - 16:
            return
        cycles = match.refined_cycles()
        if cycles != match.cycles:
            match = Match(x[late:], y[late:], cycles)
        if match.coherence(0.5 if 2 * length > len(self._rx) else 0.2) < LEAST_COHERENCE:
            return
        heard_from = self._span.start + start + max(late, idle)
        heard = _Heard(Alignment(delay, flip, match.coherence(), cycles, heard_from), match)
        if match.surprise() >= SURPRISE and heard.beats(self._best):
            self._best = heard

    def _carrier(self, flip: bool) -> Alignment | None:
        """A bare carrier fits at any delay. It is RX's DC, unless a tone is most of the rest."""
        start = max(self._known.start - self._delays[-1] + self._near, 0)
        y = self._rx[start:]
        rest = y - y.mean()
        cycles = strongest_line(rest)
        line = abs(np.vdot(turning(cycles, len(y)), rest) / len(y)) ** 2
        if line <= 0.5 * rest.var() or abs(cycles) * len(y) < 2 or line < 0.01 * abs(y.mean()) ** 2:
            cycles, line = 0.0, abs(y.mean()) ** 2
        share = float(line / (power(y).mean() + 1e-30))
        if share < max(LEAST_COHERENCE, SURPRISE / len(y)):
            return None
        return Alignment(self._near, flip, min(share, 1), cycles, self._span.start + start)
