"""One look at a stretch of RX, over a range of delays."""

from dataclasses import dataclass

import numpy as np

from sdrsic.core.acquire import arrays
from sdrsic.core.acquire.arrays import band_levels, centred, filtered, power, scaled, turned_back
from sdrsic.core.acquire.candidates import LAG_PARTS, Correlator, levelled, notches, turns
from sdrsic.core.acquire.match import (
    FEW_SWEEPS,
    LEAST_COHERENCE,
    STRONG_COHERENCE,
    SURPRISE,
    Alignment,
    Match,
    best_offset,
)
from sdrsic.core.acquire.waveform import RISE_SAMPLES, has_carrier, sweep_rate
from sdrsic.core.samples import Source

# Longer than a WLAN preamble at four samples a symbol, which any neighbour sends too.
_TELLING_SAMPLES = 2048
LEAST_OVERLAP = 16  # Two samples for each cell of one piece.
# Delays further apart than this are rivals, not two points on one peak.
_PEAK_SAMPLES = 32
_IDLE_LEVEL = 1e-3  # Of TX's mean power: below any modulation's dips that last.
# The share of cells that may lack TX. In a short match, a preamble alone could be half of them.
_LACKING_IF_LONG, _LACKING_IF_SHORT = 0.5, 0.2
# Offsets that part by fewer turns than this, over the samples in common, are one offset.
_ALIKE_TURNS = 0.25
# The lead that another path needs, since it may fit the channel's shape by luck, and a neighbour.
_RIVAL_MARGIN, _NEIGHBOUR_MARGIN = 0.02, 0.001
_OFFSET_DIGITS = 4  # Offsets that differ only beyond these leave the choice to the delay.
# A tone is TX's carrier if it is most of what varies, no mere spur beside DC, and clear of DC.
_TONE_SHARE, _SPUR_LEVEL, _LEAST_TURNS = 0.5, 0.01, 2
_BAND_EDGE = 0.01  # TX's band ends 20 dB below its usual level.


def search(
    tx: Source,
    rx: Source,
    span: range,
    delays: range,
    *,
    near: int = 0,
    conjugated: bool | None = None,
    on_tune: bool = False,
    likely: int | None = None,
) -> Alignment | None:
    """TX in `rx[span]` at one of `delays`, or None if it is not heard. Ties go to `near`.

    `on_tune` rules out a carrier offset, which a sweep could otherwise trade against its delay.
    A `likely` delay is judged even if no peak points to it.
    """
    span = range(max(span.start, 0), min(span.stop, len(rx)))
    least = max(min(_TELLING_SAMPLES, len(span) // 2, len(tx) // 2), LEAST_OVERLAP)
    delays = range(
        max(delays.start, span.start + least - len(tx)), min(delays.stop, span.stop - least + 1)
    )
    if min(len(span), len(tx)) < least or not delays:
        return None
    window = _Window(tx, rx, span, delays, least, min(max(near, delays[0]), delays[-1]))
    flips = (False, True) if conjugated is None else (conjugated,)
    return window.search(
        flips, on_tune, likely if likely is not None and likely in delays else None
    )


@dataclass(frozen=True)
class _Heard:
    alignment: Alignment
    match: Match
    overlap: range
    settles_it: bool


class _Window:
    """The samples of one look, and the best of the delays that it has judged so far."""

    def __init__(
        self, tx: Source, rx: Source, span: range, delays: range, least: int, near: int
    ) -> None:
        self._span, self._delays, self._least, self._near = span, delays, least, near
        first, stop = span.start - delays[-1], span.stop - delays[0]
        self._known = known = range(max(-first, 0), min(stop, len(tx)) - first)
        self._tx = np.zeros(stop - first, complex)
        self._sent = self._tx[known.start : known.stop]
        self._sent[:] = scaled("TX", tx, max(first, 0), min(stop, len(tx)))
        self._rx = scaled("RX", rx, span.start, span.stop)
        self._tried: set[tuple[int, bool, bool]] = set()
        self._best: _Heard | None = None

    def search(
        self, flips: tuple[bool, ...], on_tune: bool, likely: int | None
    ) -> Alignment | None:
        if (self._sent == self._sent[0]).all():
            return self._bare_carrier(flips[0]) if self._sent[0] else None
        if (self._rx == self._rx[0]).all():
            return None
        plain = Correlator(self._tx, self._known, len(self._rx))
        for flip in flips:
            self._try(plain, self._rx, flip)
            if self._best and self._best.settles_it:
                return self._best.alignment
            if likely is not None:
                self._judge(likely, flip)
        level = levelled(self._rx)
        self._try_under_others(plain, level, flips)
        if not on_tune:
            self._try_at_any_offset(plain, level, flips)
        return self._best.alignment if self._best else None

    def _try_at_any_offset(
        self, plain: Correlator, level: np.ndarray, flips: tuple[bool, ...]
    ) -> None:
        sent, count = self._sent, len(self._rx)
        # A sweep forgets itself at once, but only over a long lag does its wrap stand out.
        longest = min(count, len(sent)) // LAG_PARTS
        lag = longest if sweep_rate(sent[:count]) else plain.memory_samples()
        for x, y in ((centred(sent), level), (sent, self._rx))[: 1 + has_carrier(sent)]:
            products = np.zeros(len(self._tx), np.complex64)
            products[self._known.start : self._known.stop] = turns(x, lag)
            blind = Correlator(products, self._known, count)
            for flip in flips:
                self._try(blind, turns(y, lag), flip)
        if self._best is None or self._best.match.cycles:
            for flip in flips:  # A tone at an offset has no peak, and needs none.
                self._judge(self._near, flip)
        if self._best and (cycles := self._best.match.cycles):
            # Only without the offset does the strongest path show.
            self._try(plain, turned_back(self._rx, cycles), self._best.alignment.conjugated)

    def _try_under_others(
        self, plain: Correlator, level: np.ndarray, flips: tuple[bool, ...]
    ) -> None:
        """With someone else's loud bands and bursts turned down."""
        heard, sent = band_levels(level), band_levels(self._sent[: 4 * len(level)])
        for flip in flips:
            gains = notches(heard, sent[::-1] if flip else sent)
            strong = self._best and self._best.alignment.coherence > STRONG_COHERENCE
            if gains is not None and not strong:
                self._try(plain, filtered(level, gains**2), flip, gains)
            elif level.var() < 0.5 * self._rx.var():  # Bursts were most of RX.
                self._try(plain, level, flip)

    def _try(
        self, correlator: Correlator, rx: np.ndarray, flip: bool, gains: np.ndarray | None = None
    ) -> None:
        last = self._delays[-1]
        for shift in correlator.peaks(rx, flip, last - self._near):
            if (key := (shift, flip, gains is None)) not in self._tried:
                self._tried.add(key)
                self._judge(last - shift, flip, gains)

    def _overlap(self, delay: int) -> range:
        shift = self._delays[-1] - delay
        return range(len(self._rx))[max(self._known.start - shift, 0) : self._known.stop - shift]

    def _pair(self, delay: int, flip: bool, overlap: range) -> tuple[np.ndarray, np.ndarray]:
        x = self._tx[self._delays[-1] - delay :][overlap.start : overlap.stop]
        return x.conj() if flip else x, self._rx[overlap.start : overlap.stop]

    def _judge(self, delay: int, flip: bool, gains: np.ndarray | None = None) -> None:
        """Keep this delay if TX is heard at it, and better than at any so far."""
        overlap = self._overlap(delay)
        x, y = self._pair(delay, flip, overlap)
        if (x == x[0]).all():
            return
        levels = power(x), power(centred(x))
        idle = max(int((level > _IDLE_LEVEL * level.mean()).argmax()) for level in levels)
        if gains is not None:
            x, y = filtered(x, gains), filtered(y, gains)
        match = best_offset(x, y)
        if match.surprise() < SURPRISE:
            return
        late = match.onset()
        start, x, y = max(late, idle if idle > RISE_SAMPLES else 0), x[late:], y[late:]
        if len(x) < self._least:
            return
        if late and (match := Match(x, y, match.cycles)).surprise() < SURPRISE:
            return
        if (cycles := match.refined_cycles()) != match.cycles:
            match = Match(x, y, cycles)
        # A match that is short, or cut off by the end of the span, could be a preamble.
        length = len(overlap) - start
        cut_off = length < self._least and match.on_air[-1] >= len(x) - LEAST_OVERLAP
        lacking = _LACKING_IF_LONG if length > 2 * _TELLING_SAMPLES else _LACKING_IF_SHORT
        if cut_off or match.is_patchy(lacking):
            return
        coherence = match.coherence()
        if coherence < LEAST_COHERENCE and coherence < LEAST_COHERENCE * _in_band(x, y, cycles):
            return
        found = Alignment(delay, flip, coherence, cycles, self._span.start + overlap.start + start)
        new = _Heard(found, match, overlap, not (cycles or late) and match.is_plain())
        if self._best is None or self._beats(new, self._best):
            self._best = new

    def _beats(self, new: _Heard, old: _Heard) -> bool:
        """By fitting better where both apply, or as well with less: offset, conjugate, delay."""
        a, b, one, two = new.alignment, old.alignment, new.overlap, old.overlap
        both = range(max(one.start, two.start), min(one.stop, two.stop))
        offsets = a.carrier_offset_cycles, b.carrier_offset_cycles
        parting = abs(offsets[0] - offsets[1]) * len(both)
        alike = parting < _ALIKE_TURNS and all(offsets) == any(offsets)
        far = alike and abs(a.delay_samples - b.delay_samples) > _PEAK_SAMPLES
        strong = min(a.coherence, b.coherence) > STRONG_COHERENCE

        def shared(found: Alignment, cycles: float) -> Match:
            x, y = self._pair(found.delay_samples, found.conjugated, both)
            # A far delay of tones, or an offset of fast sweeps, can mimic the channel's own shape.
            mimics = far or (strong and not alike and sweep_rate(x) * len(x) > FEW_SWEEPS)
            return Match(arrays.equalised(x, turned_back(y, cycles)) if mimics else x, y, cycles)

        if len(both) < self._least:
            lead = new.match.lead_over(old.match)
        else:
            rivals = shared(a, offsets[1] if alike else offsets[0]), shared(b, offsets[1])
            rival = far or a.conjugated != b.conjugated or not (alike or strong)
            margin = _RIVAL_MARGIN if rival else _NEIGHBOUR_MARGIN
            # Across a piece, an offset would gain from every jump in phase.
            lead = rivals[0].lead_over(rivals[1], margin, by_cells=strong and not alike)
            longer = (one.stop - a.detected_from) - (two.stop - b.detected_from)
            if strong and not (lead or alike) and abs(longer) > _PEAK_SAMPLES:
                lead = longer
        return lead > 0 if lead else self._cost(a, alike) < self._cost(b, alike)

    def _cost(self, found: Alignment, one_offset: bool) -> tuple[bool, bool, bool, float, int]:
        cycles, away = abs(found.carrier_offset_cycles), abs(found.delay_samples - self._near)
        # Of the offsets that a sweep fits, the likeliest is heard from the moment it starts.
        late = found.detected_from > max(found.delay_samples, self._span.start)
        late = late and cycles > 0 and not one_offset
        return cycles > 0, found.conjugated, late, round(cycles, _OFFSET_DIGITS), away

    def _bare_carrier(self, flip: bool) -> Alignment | None:
        """It fits at any delay. It is RX's DC, unless a tone is most of the rest and not faint."""
        start = self._overlap(self._near).start
        y = self._rx[start:]
        cycles, dc = arrays.strongest_line(centred(y)), abs(y.mean()) ** 2
        line = abs(np.vdot(arrays.turning(cycles, len(y)), centred(y)) / len(y)) ** 2
        if (
            line <= max(_TONE_SHARE * y.var(), _SPUR_LEVEL * dc)
            or abs(cycles) * len(y) < _LEAST_TURNS
        ):
            cycles, line = 0.0, dc
        share = min(float(line / (power(y).mean() + arrays.TINY)), 1)
        heard = share > max(LEAST_COHERENCE, SURPRISE / len(y))
        return Alignment(self._near, flip, share, cycles, self._span[start]) if heard else None


def _in_band(tx: np.ndarray, rx: np.ndarray, cycles: float) -> float:
    """The share of RX that lies in TX's band. Noise elsewhere does not count against a match."""
    sent, heard = band_levels(tx), band_levels(turned_back(rx, cycles))
    sent /= sent.sum()
    return float(heard[sent > _BAND_EDGE * (sent @ sent)].sum() / heard.sum())
