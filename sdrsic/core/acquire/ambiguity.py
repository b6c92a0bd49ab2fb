"""One search of a span of RX for the peak of the cross-ambiguity function,

    A(d, f) = sum y[n] conj(x[n - d]) exp(-2j pi f n)

(Stein, IEEE Trans. ASSP 29(3), 1981). We do not compute it on a grid. Candidate delays come from
f = 0, and from correlating lag products, y[n] conj(y[n - L]) with those of x, which an offset only
rotates. Each candidate then gets its best f, and the detector's test.
"""

import logging
from typing import NamedTuple

import numpy as np

from sdrsic.core.acquire.correlation import Correlator, limited, notches
from sdrsic.core.acquire.match import Alignment, Match, best_offset
from sdrsic.core.acquire.waveform import has_carrier, sweep_rate
from sdrsic.core.tuning import TUNING
from sdrsic.dsp import arrays
from sdrsic.dsp.arrays import band_levels, centred, derotated, filtered, power, scaled
from sdrsic.dsp.samples import Source

_ALL = TUNING.acquisition
_T, _MATCH = _ALL.ambiguity, _ALL.match
_log = logging.getLogger("sdrsic")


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
    """TX in `rx[span]` at one of `delays`, or None if it is not detected. Ties go to `near`.

    `on_tune` rules out a carrier offset, which a sweep could otherwise trade against its delay.
    A `likely` delay is tested even if no peak points to it.
    """
    span = range(max(span.start, 0), min(span.stop, len(rx)))
    least = max(min(_T.telling_samples, len(span) // 2, len(tx) // 2), _T.least_overlap_samples)
    delays = range(
        max(delays.start, span.start + least - len(tx)), min(delays.stop, span.stop - least + 1)
    )
    if min(len(span), len(tx)) < least or not delays:
        return None
    near = min(max(near, delays[0]), delays[-1])
    return _Search(tx, rx, span, delays, least, near, conjugated).run(on_tune, likely)


class _Detection(NamedTuple):
    alignment: Alignment
    match: Match
    overlap: range
    settles_it: bool


class _Search:
    """The samples of one search, and the best of the delays that it has tested so far."""

    def __init__(
        self, tx: Source, rx: Source, span: range, delays: range, least: int, near: int,
        conjugated: bool | None,
    ) -> None:  # fmt: skip
        self._conjugations = (False, True) if conjugated is None else (conjugated,)
        self._span, self._delays, self._least, self._near = span, delays, least, near
        first, stop = span.start - delays[-1], span.stop - delays[0]
        self._known = known = range(max(-first, 0), min(stop, len(tx)) - first)
        self._tx = np.zeros(stop - first, complex)
        self._sent = self._tx[known.start : known.stop]
        self._sent[:] = scaled("TX", tx, range(max(first, 0), min(stop, len(tx))))
        self._rx = scaled("RX", rx, span)
        self._tried: set[tuple[int, bool, bool]] = set()
        self._best: _Detection | None = None

    def run(self, on_tune: bool, likely: int | None) -> Alignment | None:
        if (self._sent == self._sent[0]).all():
            return self._bare_carrier(self._conjugations[0]) if self._sent[0] else None
        if (self._rx == self._rx[0]).all():
            return None
        plain = Correlator(self._tx, self._known, len(self._rx))
        for conj in self._conjugations:
            self._try(plain, self._rx, conj)
            if self._best and self._best.settles_it:
                return self._best.alignment
            if likely is not None and likely in self._delays:
                self._test(likely, conj)
        level = limited(self._rx)
        self._try_under_others(plain, level)
        if not on_tune:
            self._try_at_any_offset(plain, level)
        return self._best.alignment if self._best else None

    def _try_at_any_offset(self, plain: Correlator, level: np.ndarray) -> None:
        sent, count = self._sent, len(self._rx)
        # A sweep forgets itself at once, but only over a long lag does its wrap stand out.
        longest = int(min(count, len(sent)) * _ALL.correlation.longest_lag_share)
        lag = longest if sweep_rate(sent[:count]) else plain.correlation_samples()
        for x, y in ((centred(sent), level), (sent, self._rx))[: 1 + has_carrier(sent)]:
            products = np.zeros(len(self._tx), np.complex64)
            products[self._known.start : self._known.stop] = arrays.lag_products(x, lag)
            blind = Correlator(products, self._known, count)
            for conj in self._conjugations:
                self._try(blind, arrays.lag_products(y, lag), conj)
        if self._best is None or self._best.match.cycles:
            for conj in self._conjugations:  # A tone has no peak, and needs none.
                self._test(self._near, conj)
        if self._best and (cycles := self._best.match.cycles):
            # Only without the offset does the strongest path show.
            self._try(plain, derotated(self._rx, cycles), self._best.alignment.conjugated)

    def _try_under_others(self, plain: Correlator, level: np.ndarray) -> None:
        """With someone else's loud bands and bursts turned down."""
        received, sent = band_levels(level), band_levels(self._sent[: 4 * len(level)])
        for conj in self._conjugations:
            gains = notches(received, sent[::-1] if conj else sent)
            strong = self._best and self._best.alignment.coherence > _MATCH.strong_coherence
            if gains is not None and not strong:
                self._try(plain, filtered(level, gains**2), conj, gains)
            elif level.var() < _ALL.correlation.others_share * self._rx.var():
                self._try(plain, level, conj)

    def _try(
        self, correlator: Correlator, rx: np.ndarray, conj: bool, gains: np.ndarray | None = None
    ) -> None:
        last = self._delays[-1]
        for shift in correlator.peaks(rx, conj, last - self._near):
            if (key := (shift, conj, gains is None)) not in self._tried:
                self._tried.add(key)
                self._test(last - shift, conj, gains)

    def _overlap(self, delay: int) -> range:
        shift = self._delays[-1] - delay
        return range(len(self._rx))[max(self._known.start - shift, 0) : self._known.stop - shift]

    def _pair(self, delay: int, conj: bool, overlap: range) -> tuple[np.ndarray, np.ndarray]:
        x = self._tx[self._delays[-1] - delay :][overlap.start : overlap.stop]
        return x.conj() if conj else x, self._rx[overlap.start : overlap.stop]

    def _test(self, delay: int, conj: bool, gains: np.ndarray | None = None) -> None:
        """Keep this delay if TX is detected at it, and better than at any so far."""
        x, y = self._pair(delay, conj, self._overlap(delay))
        if (x == x[0]).all():
            return
        levels = power(x), power(centred(x))
        idle = max(int((each > _ALL.onset.idle_ratio * each.mean()).argmax()) for each in levels)
        if gains is not None:
            x, y = filtered(x, gains), filtered(y, gains)
        match = best_offset(x, y)
        detected = (nats := match.statistic()) >= _MATCH.threshold_nats
        new = self._detection(delay, conj, idle, match, x, y) if detected else None
        kept = new is not None and (self._best is None or self._beats(new, self._best))
        self._best, verdict = (new, "kept") if kept else (self._best, "dropped")
        _log.debug("delay %d in RX %s: statistic %.0f nats, %s", delay, self._span, nats, verdict)

    def _detection(
        self, delay: int, conj: bool, idle: int, match: Match, x: np.ndarray, y: np.ndarray
    ) -> _Detection | None:
        """The match from its onset on and at its exact offset, if enough of it is left."""
        overlap, late = self._overlap(delay), match.onset()
        start, x, y = max(late, idle * (idle > _ALL.waveform.rise_samples)), x[late:], y[late:]
        if len(x) < self._least:
            return None
        if late and (match := Match(x, y, match.cycles)).statistic() < _MATCH.threshold_nats:
            return None
        if (cycles := match.refined_cycles()) != match.cycles:
            match = Match(x, y, cycles)
        # A match that is short, or cut off by the end of the span, could be a preamble.
        length = len(overlap) - start
        cut_off = length < self._least and match.on_air[-1] >= len(x) - _T.least_overlap_samples
        long = length > 2 * _T.telling_samples
        patchy = match.is_patchy(_T.long_lacking_share if long else _T.short_lacking_share)
        coherence, least = match.coherence(), _MATCH.least_coherence
        if cut_off or patchy or (coherence < least and coherence < least * _in_band(x, y, cycles)):
            return None
        found = Alignment(delay, conj, coherence, cycles, self._span.start + overlap.start + start)
        return _Detection(found, match, overlap, not (cycles or late) and match.is_plain())

    def _beats(self, new: _Detection, old: _Detection) -> bool:
        """By fitting better where both apply, or as well with less: offset, conjugate, delay."""
        a, b, one, two = new.alignment, old.alignment, new.overlap, old.overlap
        both = range(max(one.start, two.start), min(one.stop, two.stop))
        offsets = a.carrier_offset_cycles, b.carrier_offset_cycles
        parting = abs(offsets[0] - offsets[1]) * len(both)
        alike = parting < _T.alike_turns and all(offsets) == any(offsets)
        far = alike and abs(a.delay_samples - b.delay_samples) > _T.peak_samples
        strong = min(a.coherence, b.coherence) > _MATCH.strong_coherence

        def shared(found: Alignment, cycles: float) -> Match:
            x, y = self._pair(found.delay_samples, found.conjugated, both)
            # A far delay of tones, or an offset of fast sweeps, can mimic the channel's own shape.
            if far or (strong and not alike and sweep_rate(x) * len(x) > _ALL.offset.few_sweeps):
                x = arrays.equalised(x, derotated(y, cycles))
            return Match(x, y, cycles)

        if len(both) < self._least:
            nats = new.match.nats_over(old.match)
        else:
            rivals = shared(a, offsets[1] if alike else offsets[0]), shared(b, offsets[1])
            rival = far or a.conjugated != b.conjugated or not (alike or strong)
            margin = _T.rival_margin if rival else _T.neighbour_margin
            # Across a segment, an offset would gain from every jump in phase.
            nats = rivals[0].nats_over(rivals[1], margin, cells=strong and not alike)
            longer = (one.stop - a.detected_from) - (two.stop - b.detected_from)
            if strong and not (nats or alike) and abs(longer) > _T.peak_samples:
                nats = longer
        return nats > 0 if nats else self._cost(a, alike) < self._cost(b, alike)

    def _cost(self, found: Alignment, one_offset: bool) -> tuple[bool, bool, bool, float, int]:
        cycles, away = abs(found.carrier_offset_cycles), abs(found.delay_samples - self._near)
        # Of the offsets that a sweep fits, the likeliest is detected as it starts.
        late = found.detected_from > max(found.delay_samples, self._span.start)
        late = late and cycles > 0 and not one_offset
        return cycles > 0, found.conjugated, late, round(cycles, _T.offset_digits), away

    def _bare_carrier(self, conj: bool) -> Alignment | None:
        """It fits at any delay. It is RX's DC, unless a tone is most of the rest and not faint."""
        start = self._overlap(self._near).start
        y = self._rx[start:]
        cycles, dc = arrays.peak_frequency(centred(y)), abs(y.mean()) ** 2
        line = abs(np.vdot(arrays.phasor(cycles, len(y)), centred(y)) / len(y)) ** 2
        faint = line <= max(_T.tone_share * y.var(), _T.spur_ratio * dc)
        if faint or abs(cycles) * len(y) < _T.least_tone_turns:
            cycles, line = 0.0, dc
        share = min(float(line / (power(y).mean() + arrays.TINY)), 1)
        clear = share > max(_MATCH.least_coherence, _MATCH.threshold_nats / len(y))
        return Alignment(self._near, conj, share, cycles, self._span[start]) if clear else None


def _in_band(tx: np.ndarray, rx: np.ndarray, cycles: float) -> float:
    """The share of RX that lies in TX's band. Noise elsewhere does not count against a match."""
    sent, received = band_levels(tx), band_levels(derotated(rx, cycles))
    sent /= sent.sum()
    return float(received[sent > _T.band_edge_ratio * (sent @ sent)].sum() / received.sum())
