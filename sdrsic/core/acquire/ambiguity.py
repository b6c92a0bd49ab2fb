"""One search of a span of RX for the peak of the cross-ambiguity function,

    A(d, f) = sum y[n] conj(x[n - d]) exp(-2j pi f n)

(Stein, IEEE Trans. ASSP 29(3), 1981). We do not compute it on a grid. Candidate delays come from
f = 0, and from correlating lag products, y[n] conj(y[n - L]) with those of x, which an offset only
rotates. Each candidate then gets its best f, and the detector's test.

If nothing linear is there, x gives way to its distortion: the part of x |x|^2 that is orthogonal to
it, given RX's spectrum.
"""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdrsic.core.acquire import correlation, waveform
from sdrsic.core.acquire.correlation import Correlator, drift_samples, limited, notches
from sdrsic.core.acquire.match import Alignment, Match, best_offset
from sdrsic.core.acquire.waveform import has_carrier, is_tonal, sweep_rate
from sdrsic.core.tuning import TUNING
from sdrsic.dsp import arrays
from sdrsic.dsp.arrays import band_levels, centred, derotated, filtered, power, scaled
from sdrsic.dsp.samples import Source, excerpt

_ALL = TUNING.acquisition
_T, _MATCH = _ALL.ambiguity, _ALL.match
_log = logging.getLogger("sdrsic")


def search(
    tx: Source, rx: Source, span: range, delays: range, *, near: int = 0,
    conjugated: bool | None = None, on_tune: bool = False, likely: int | None = None,
    causal: bool = False,
) -> Alignment | None:  # fmt: skip
    """TX in `rx[span]` at one of `delays`, or None if it is not detected. Ties go to `near`.

    `on_tune` rules out a carrier offset, which a sweep could otherwise trade against its delay.
    A `likely` delay is tested even if no peak points to it. `causal` rules out negative delays,
    where a relay's wanted signal lies.
    """
    span = range(max(span.start, 0), min(span.stop, len(rx)))
    least = max(min(_T.telling_samples, len(span) // 2, len(tx) // 2), _T.least_overlap_samples)
    earliest = max(delays.start, span.start + least - len(tx))
    stop = min(delays.stop, span.stop - least + 1)
    delays = range(max(earliest, 0) if causal else earliest, stop)
    if min(len(span), len(tx)) < least or not delays:
        return None
    near = min(max(near, delays[0]), delays[-1])
    nearby = range(max(delays.start, near - _T.near_samples), min(stop, near + _T.near_samples))
    found = _Search(tx, rx, span, nearby, least, near, conjugated).obvious()
    return found or _Search(tx, rx, span, delays, least, near, conjugated).run(on_tune, likely)


def _idle_samples(tx: np.ndarray) -> int:
    """How long it waits before it goes on the air, unless that is just a filter's rise."""
    levels = power(tx), power(centred(tx))
    idle = max(int((each > _ALL.onset.idle_ratio * each.mean()).argmax()) for each in levels)
    return idle * (idle > _ALL.waveform.rise_samples)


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
        self._strongest = (0.0, 0, False, 0.0)  # Statistic, delay, conjugation, offset.

    def obvious(self) -> Alignment | None:
        """The usual case, in a fraction of the time: one sharp peak explains nearly all of RX."""
        conj = self._conjugations[0]
        shift = correlation.only_peak(self._tx.conj() if conj else self._tx, self._rx)
        if shift is None:
            return None
        overlap = self._overlap(delay := self._delays[-1] - shift)
        x, y = self._pair(delay, conj, overlap)
        plain = (match := Match(x, y)).is_plain() and len(match.on_air) > _T.telling_samples
        if not plain or _idle_samples(x) or match.onset() or match.refined_cycles():
            return None
        _log.debug("delay %d in RX %s: explains nearly all, kept", delay, self._span)
        return Alignment(delay, conj, match.coherence(), 0.0, self._span[overlap.start])

    def run(self, on_tune: bool, likely: int | None) -> Alignment | None:
        if (self._sent == self._sent[0]).all():
            return self._bare_carrier(self._conjugations[0]) if self._sent[0] else None
        if (self._rx == self._rx[0]).all():
            return None
        share = self._remove_other_tones()
        found = self._best_of_all(on_tune, likely)
        late = found and found.detected_from > max(found.delay_samples, self._span.start)
        if not found or late or found.coherence < _T.drifting_coherence:
            found = self._drifting(on_tune) or found or self._by_distortion(on_tune)
        return found and replace(found, coherence=share * found.coherence)

    def _remove_other_tones(self) -> float:
        """A stronger tone is not ours at an offset if ours is there too. Returns the share left."""
        x, _ = self._pair(self._near, self._conjugations[0], self._overlap(self._near))
        tones = waveform.spectral_lines(x) < _ALL.waveform.most_lines and waveform.is_few_tones(x)
        if not tones or (left := correlation.without_other_tones(x, self._rx)) is None:
            return 1.0
        share, self._rx = min(float(left.var() / self._rx.var()), 1.0), left
        self._conjugations = self._conjugations[:1]
        return share

    def _drifting(self, on_tune: bool) -> Alignment | None:
        """With TX stretched, if two sample clocks have smeared the strongest peak."""
        nats, delay, conj, cycles = self._strongest
        count, first = len(self._rx), self._delays[-1] - delay
        most = round(_ALL.delay.clock_offset_ppm / 1e6 * count)
        if nats < _MATCH.threshold_nats or not most or count > _ALL.delay.long_samples:
            return None
        x = centred(excerpt(self._tx, first - 2 * most, first + count + 2 * most))
        rate = drift_samples(x.conj() if conj else x, derotated(self._rx, cycles), most) / count
        if not rate or is_tonal(x):
            return None
        at = np.arange(self._known.start, self._known.stop)
        self._sent[:] = self._tx.take(at - np.round(rate * (at - first)).astype(int), mode="clip")
        if not (found := self._best_of_all(on_tune)):
            return None
        drift = round(rate * (found.detected_from - self._span.start + delay - found.delay_samples))
        delay = min(max(found.delay_samples + drift, self._delays[0]), self._delays[-1])
        return replace(found, delay_samples=delay)

    def _by_distortion(self, on_tune: bool) -> Alignment | None:
        received, x = band_levels(self._rx), centred(self._sent)
        if arrays.effective_count(received) > _T.white_share * len(received):
            return None
        cubic = x * power(x)
        distortion = cubic - x * (np.vdot(x, cubic) / np.vdot(x, x))
        if distortion.var() < _T.band_edge_ratio * cubic.var():  # A constant envelope has none.
            return None
        # An offset is worth its search only where no station of our own kind would be.
        apart = _in_band(x[: 4 * len(self._rx)], self._rx, 0) < _ALL.correlation.others_share
        self._conjugations, levels = self._conjugations[:1], band_levels(distortion)
        received = received[::-1] if self._conjugations[0] else received
        gains = np.sqrt(received / (levels + _T.band_edge_ratio * levels.mean()))
        self._sent[:] = filtered(distortion, gains / gains.max())
        found = self._best_of_all(on_tune or not apart)
        if not (found and self._best and found.coherence > _T.distortion_coherence):
            return None
        # Given RX's spectrum, it may be so narrow as to match by chance. Tones never stand out.
        clear = self._best.match.peak_to_sidelobes() > _MATCH.threshold_nats
        if not clear and found.coherence > _MATCH.strong_coherence:
            clear = not found.carrier_offset_cycles and is_tonal(x[: len(self._rx)])
        return replace(found, by_distortion=True) if clear else None

    def _best_of_all(self, on_tune: bool, likely: int | None = None) -> Alignment | None:
        self._best, self._tried = None, set()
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
        idle = _idle_samples(x)
        if gains is not None:
            x, y = filtered(x, gains), filtered(y, gains)
        match = best_offset(x, y)
        detected = (nats := match.statistic()) >= _MATCH.threshold_nats
        self._strongest = max(self._strongest, (nats, delay, conj, match.cycles))
        new = self._detection(delay, conj, idle, match, x, y) if detected else None
        kept = new is not None and (self._best is None or self._beats(new, self._best))
        self._best, verdict = (new, "kept") if kept else (self._best, "dropped")
        _log.debug("delay %d in RX %s: statistic %.0f nats, %s", delay, self._span, nats, verdict)

    def _detection(
        self, delay: int, conj: bool, idle: int, match: Match, x: np.ndarray, y: np.ndarray
    ) -> _Detection | None:
        """The match from its onset on and at its exact offset, if enough of it is left."""
        overlap, late = self._overlap(delay), match.onset()
        start, x, y = max(late, idle), x[late:], y[late:]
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

        def shared(found: Alignment, cycles: float, at: np.ndarray | None = None) -> Match:
            x, y = self._pair(found.delay_samples, found.conjugated, both)
            # A far delay of tones, or an offset of fast sweeps, can mimic the channel's own shape.
            if far or (strong and not alike and sweep_rate(x) * len(x) > _ALL.offset.few_sweeps):
                x = arrays.equalised(x, derotated(y, cycles))
            return Match(x, y, cycles, at)

        if len(both) < self._least:
            nats = new.match.nats_over(old.match)
        else:
            rivals = shared(a, offsets[1] if alike else offsets[0]), shared(b, offsets[1])
            if far:  # Where TX ramps up, the earlier delay would win by being on the air longer.
                at = np.union1d(*(each.on_air for each in rivals))
                rivals = shared(a, offsets[1], at), shared(b, offsets[1], at)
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
        rank = 0 if one_offset else round(cycles, _T.offset_digits)
        return cycles > 0, found.conjugated, late and cycles > 0 and not one_offset, rank, away

    def _bare_carrier(self, conj: bool) -> Alignment | None:
        """It fits at any delay. It is RX's DC, unless that is faint and a tone most of the rest."""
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
