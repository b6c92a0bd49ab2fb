"""The detector: is TX in RX at this delay, from which sample, and at what carrier offset?

TX's time on the air is cut into segments, each with a gain of its own, so that a new phase or level
costs little. Each is cut into K cells, with c = sum y conj(x) and e = sum |x|^2. An F-test compares
what the cells agree on, A = |sum c|^2 / sum e, with their scatter, S = sum(|c|^2 / e) - A:

    -ln p = (K - 1) ln(1 + A / S)

It is a matched subspace detector (Scharf and Friedlander, IEEE Trans. SP 42(8), 1994) on the cells'
gains, so coloured noise does not fool it. The cells, and pooling the segments, are our own.

The offset is the peak of the periodogram of y conj(x) (Rife and Boorstyn, IEEE Trans. IT 20(5),
1974), or the phase step between cells (Kay, IEEE Trans. ASSP 37(12), 1989; we take the median).
The onset is where the CUSUM of |y|^2 - |y - g x|^2 is least (Page, Biometrika 41, 1954).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sdrsic.core.acquire.waveform import has_carrier, on_air, spectral_lines, sweep_rate
from sdrsic.core.tuning import TUNING
from sdrsic.dsp import arrays
from sdrsic.dsp.arrays import TINY, centred, derotated, median, phasor, power

_T, _OFFSET, _ONSET = TUNING.acquisition.match, TUNING.acquisition.offset, TUNING.acquisition.onset
_MOST_SHARE, _LEAST_SPREAD, _ROUNDING = 1 - 1e-5, 1e-9, 1e-4  # What single precision can tell.


@dataclass(frozen=True)
class Alignment:
    """From `detected_from` on, rx[n] follows tx[n - delay_samples] or its conjugate, times
    exp(2j pi carrier_offset_cycles n). That path explains `coherence` of a typical stretch."""

    delay_samples: int
    conjugated: bool
    coherence: float
    carrier_offset_cycles: float = 0.0
    detected_from: int = 0
    reference: int = 0  # Which TX, of several.
    by_distortion: bool = False  # RX holds nothing linear: all this is of tx |tx|^2.


def _high_passed(values: np.ndarray) -> np.ndarray:
    """`values` less their local mean. A steady carrier cannot be told from RX's own DC."""
    half, width = _T.keying_samples, 2 * _T.keying_samples + 1
    padded = np.pad(values, (half + 1, half), "reflect", reflect_type="odd")
    total = np.cumsum(padded, dtype=complex)
    return centred(values - (total[width:] - total[:-width]) / width)


class Match:
    """How `rx` follows `tx`, sample for sample, at a carrier offset of `cycles`.

    Only the samples `at` count: by default, those in which TX is on the air.
    """

    def __init__(
        self, tx: np.ndarray, rx: np.ndarray, cycles: float = 0.0, at: np.ndarray | None = None
    ) -> None:
        self.cycles, self._x, self._y = cycles, centred(tx), derotated(rx, cycles)
        if cycles:  # Taking out RX's DC also took the part of TX that lands on it.
            self._x = derotated(self._x * phasor(cycles, len(tx)), cycles)
        self._whole = self._x, self._y, tx[0] * (carrier := has_carrier(tx))
        if carrier:
            self._x, self._y = _high_passed(self._x), _high_passed(self._y)
        level = power(self._x[: len(tx) // 8 * 8]).reshape(-1, 8) @ np.ones(8)
        self.on_air = np.flatnonzero(np.repeat(on_air(level), 8)) if at is None else at
        x, y = self._x[self.on_air], self._y[self.on_air]
        segments = min(max(len(x) // _T.segment_samples, 1), _T.segments)
        self._edges = np.arange(segments * _T.cells + 1) * len(x) // (segments * _T.cells)
        self._cross, self._sent, self._received = (
            np.add.reduceat(v, self._edges[:-1]).reshape(segments, _T.cells) + np.array([TINY])
            for v in (y * x.conj(), power(x), power(y))
        )
        cross, sent, received = (v.sum(axis=1) for v in (self._cross, self._sent, self._received))
        # The log-likelihood a sample, with a gain for each segment, and for each cell.
        self._shares = (power(self._cross) / (self._sent * self._received)).ravel()
        shares = power(cross) / (sent * received), self._shares
        self._nats = [-float(np.log(1 - share.clip(0, _MOST_SHARE)).mean()) for share in shares]
        # Each cell's correlation, in phase with the rest of its segment.
        others = np.exp(-1j * np.angle(cross[:, None] - self._cross))
        self._in_phase = (self._cross * others).real / np.sqrt(self._sent * self._received)

    def nats_over(self, other: Self, margin: float = _T.shape_margin, cells: bool = False) -> float:
        """The log-likelihood ratio, with gains for `cells` too; 0 within chance and `margin`."""
        own, its = (np.mean(m._nats[cells:]) * len(m.on_air) for m in (self, other))
        chance = margin * min(own, its) + _T.threshold_nats / 2
        return float(own - its) if abs(own - its) > chance else 0

    def coherence(self) -> float:
        """The share of a typical cell that TX explains."""
        return float(np.clip(self._typical(self._in_phase, 0.5), 0, 1) ** 2)

    def is_patchy(self, quantile: float) -> bool:
        """Whether some cells fit very well, as preambles do, but that share lacks their gain."""
        gains = self._in_phase * np.sqrt(self._received / self._sent)
        best = self._in_phase > _T.preamble_correlation
        if not best.any() or self._typical(self._in_phase, quantile) > _T.fair_correlation:
            return False
        return self._typical(gains, quantile) < _T.kept_gain * median(gains[best])

    def _typical(self, values: np.ndarray, quantile: float) -> float:
        """A quantile over the cells, in which those that someone else drowns have less say."""
        loudness, order = self._received.ravel() / np.diff(self._edges), values.argsort(axis=None)
        usual = median(loudness[np.argsort(self._in_phase.ravel())[-len(order) // 4 :]])
        say = np.cumsum(np.minimum(_T.drowned_ratio * usual / loudness[order], 1))
        return float(values.flat[order[np.searchsorted(say, quantile * say[-1])]])

    def statistic(self) -> float:
        """-ln of the chance that unrelated signals agree so well, by the Chernoff bound."""
        in_cells = power(self._cross) / self._sent
        agreed = power(self._cross.sum(axis=1)) / self._sent.sum(axis=1)
        spread = np.maximum(in_cells.sum(axis=1) - agreed, _LEAST_SPREAD * in_cells.sum(axis=1))
        # Cells are independent if TX has as many spectral lines, or if what is left of RX differs
        # less between cells than within them.
        lines = spectral_lines(self._x)
        rough = median((self._received - in_cells).sum(axis=1) / spread) / 2
        independence = min(max(lines / in_cells.size, rough, _T.least_independence), 1)
        mean = max((_T.cells - 1) * independence * np.log1p(agreed / spread).mean(), 1)
        return float(len(spread) * (mean - 1 - np.log(mean)))

    def peak_to_sidelobes(self) -> float:
        """The squared correlation, over its mean at all other delays."""
        cross = np.fft.fft(self._y) * np.fft.fft(self._x).conj().astype(complex)
        return float(power(cross.sum()) / (power(cross).sum() + TINY))

    def is_plain(self) -> bool:
        """Whether TX explains nearly all, and evenly, so that no other delay can do better."""
        left = self._received - power(self._cross) / self._sent
        most = _T.plain_medians * median(left) + _ROUNDING * self._received.mean()
        return self._nats[0] > _T.plain_nats and left.max() < most

    def refined_cycles(self) -> float:
        """The carrier offset, or 0.0 unless one is plainly needed.

        The periodogram is the finer measure, but a jump in phase moves its peak. The median phase
        step is proof against that, but within one sweep a delay looks just the same.
        """
        cross, count = self._cross.ravel(), len(self._x)
        times = np.add.reduceat(self.on_air, self._edges[:-1]) / np.diff(self._edges)
        extra, sigma = 0.0, np.inf
        lags = [lag for lag, cells in _OFFSET.lags if len(cross) >= cells]
        for lag in lags:
            apart = 2 * np.pi * (times[lag:] - times[:-lag])
            steps = np.angle(cross[lag:] * cross[:-lag].conj() * np.exp(-1j * extra * apart))
            middle = median(steps / apart)
            error = 2 * median(np.abs(steps / apart - middle)) / np.sqrt(len(steps))
            if error < sigma and (lag == 1 or median(np.abs(steps)) < _OFFSET.safe_rad):
                extra, sigma = extra + middle, error
        rate = sweep_rate(self._x)
        sigma = max(sigma, _OFFSET.sweep_error_samples * rate)
        small = abs(self.cycles + extra) < _OFFSET.zero_sigmas * sigma
        if small and sigma * count < _OFFSET.peak_error_turns:
            return 0.0
        one_sweep = 0 < rate * count < _OFFSET.few_sweeps
        imprecise = max(sigma, abs(extra)) * count > _OFFSET.fine_turns
        if imprecise and len(lags) == len(_OFFSET.lags) and not one_sweep:
            peak = arrays.peak_frequency(products := self._y * self._x.conj())
            at_peak, at_extra = (abs(np.vdot(phasor(f, count), products)) for f in (peak, extra))
            steady = at_peak > _OFFSET.steady_amplitude * np.abs(cross).sum()
            agreed = abs(peak - extra) < _OFFSET.differing_sigmas * sigma
            if steady and (agreed or at_extra < _OFFSET.off_peak_amplitude * at_peak):
                extra, sigma = peak, min(sigma, _OFFSET.peak_error_turns / count)
        cycles = float(self.cycles + extra + 0.5) % 1 - 0.5
        least = max(_OFFSET.real_sigmas * sigma, _OFFSET.least_cycles)
        return cycles if abs(cycles) > least else 0.0

    def onset(self) -> int:
        """The samples at the start in which TX is on the air but plainly not in RX."""
        # The gain comes from the end of the first segment that fits half as well as the best do.
        in_phase = self._in_phase.mean(axis=1)
        best = np.sort(in_phase)[-1 - len(in_phase) // 8]
        segment, half = int((in_phase >= _ONSET.fitting_correlation * best).argmax()), _T.cells // 2
        gain = self._cross[segment, half:].sum() / self._sent[segment, half:].sum()
        at = self.on_air[: self._edges[(segment + 1) * _T.cells] - 1]
        echo, y = gain * self._x[at], self._y[at]
        without, with_echo = power(y), power(y - echo)
        count = int(np.cumsum(without - with_echo).argmin()) + 1
        echo, y = echo[:count], y[:count]
        missing = power(echo).sum() - abs(np.vdot(echo, y))
        noise = power(echo) @ np.minimum(without, with_echo)[:count]
        # The bar is high, since noise may be oversampled several times.
        least = max(_ONSET.missing_share * power(echo).sum(), np.sqrt(_T.threshold_nats * noise))
        plain = count > TUNING.acquisition.waveform.rise_samples and missing > least
        # Packets before this one may be there too, only with another phase.
        cells = int(np.searchsorted(self._edges, count, "right")) - 1
        if plain and not (cells and self._shares[:cells].mean() > _ONSET.fitting_share):
            return int(self.on_air[count + on_air(power(self._x[self.on_air[count:]])).argmax()])
        # Before any keying, a carrier shows only in whether RX's DC is what it will be.
        (x, y, level), dc = self._whole, _ONSET.dc_samples
        step = np.mean(y[:dc] - gain * x[:dc]) - np.mean(y[at] - gain * x[at])
        was_off = at[0] > dc and abs(step) > _ONSET.dc_step_carriers * abs(gain * level) > 0
        return int(at[0]) + _T.keying_samples if was_off else 0


def best_offset(tx: np.ndarray, rx: np.ndarray) -> Match:
    """The match at no carrier offset, unless one fits plainly better."""
    best = Match(tx, rx)
    if not best.is_plain():
        # A carrier rotates with the rest of TX, but the zero of unsigned counts does not.
        for sent in (centred(tx), tx)[: 1 + has_carrier(tx)]:
            other = Match(tx, rx, arrays.peak_frequency(centred(rx) * sent.conj()))
            best = other if other.nats_over(best) > 0 else best
    return best
