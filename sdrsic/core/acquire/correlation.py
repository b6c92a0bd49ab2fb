"""Candidate delays, by normalised cross-correlation. `match` tests them.

    share(k) = |sum y[n] conj(x[n + k])|^2 / (sum |x[n + k]|^2 sum |y[n]|^2)

The sums come from overlap-save FFTs and running totals (Lewis, "Fast normalized cross-correlation",
1995). Weighting the bands first makes it a generalised cross-correlation (Knapp and Carter, IEEE
Trans. ASSP 24(4), 1976). The weights, and the rules for ties, are our own.
"""

import numpy as np

from sdrsic.core.acquire.waveform import on_air
from sdrsic.core.tuning import TUNING
from sdrsic.dsp.arrays import TINY, centred, peak_frequency, phasor, power
from sdrsic.dsp.samples import fft_size

_T = TUNING.acquisition.correlation
_BLOCK_SAMPLES = 1 << 15  # Blocks of this length, and of four times RX, waste little on overlap.
_ROUNDING, _TOP_ROUNDING, _LEAST_ENERGY = 1e-4, 1e-5, 1e-20  # Of sums in single precision.


class Correlator:
    """Slides `count` samples of RX along `tx`, which is all zeros outside `known`.

    Shift k puts the first of them beside tx[k].
    """

    def __init__(self, tx: np.ndarray, known: range, count: int) -> None:
        self._known, self._count, self._shifts = known, count, len(tx) - count + 1
        self._size = min(fft_size(len(tx)), fft_size(max(4 * count, _BLOCK_SAMPLES)))
        self._hop = self._size - count + 1
        padded = np.zeros(-(-self._shifts // self._hop) * self._hop + count - 1, np.complex64)
        padded[known.start : known.stop] = centred(tx[known.start : known.stop])
        blocks = np.lib.stride_tricks.sliding_window_view(padded, self._size)[:: self._hop]
        self._spectra = np.fft.fft(blocks, norm="ortho")
        total = _running(power(padded[: len(tx)]))
        energy = (total[count:] - total[:-count]).astype(np.float32)
        # The floor keeps rounding errors in a silent stretch from looking like a match.
        self._energy = np.maximum(energy, _ROUNDING * energy.max() + _LEAST_ENERGY)

    def peaks(self, rx: np.ndarray, conjugated: bool, near: int) -> list[int]:
        """The shifts that explain most of `rx`, nearly as much, and their own overlap best.

        They differ where TX repeats itself. Ties go to the nearest to `near`.
        """
        rx = centred(rx)
        spectrum = np.fft.fft(rx.conj() if conjugated else rx, self._size, norm="ortho").conj()
        cross = np.fft.ifft(self._spectra * spectrum, norm="ortho")[:, : self._hop]
        explained = power(cross).ravel()[: self._shifts] / self._energy
        shifts = np.flatnonzero(explained >= _T.contender_ratio * explained.max())
        explained = explained[shifts].astype(float) * self._size
        first, last = (
            np.clip(edge - shifts, 0, self._count) for edge in (self._known.start, self._known.stop)
        )
        total = _running(power(rx))
        share = np.minimum(explained / (total[last] - total[first] + _LEAST_ENERGY), 1)

        def nearest(top: int, part: float = 1 - _ROUNDING) -> int:
            best, count = share[top], max(last[top] - first[top], 1)
            chance = (1 - best) * np.sqrt(best / count)
            tied = np.flatnonzero(share >= best * part - _T.tie_sigmas * chance)
            # Neighbouring shifts are one peak. Take the nearest peak, and on it the nearest top.
            peaks = np.cumsum(np.diff(shifts[tied], prepend=0) > _T.one_peak_samples)
            tied = tied[peaks == peaks[np.abs(shifts[tied] - near).argmin()]]
            noise = _T.top_noises * (1 - best) / (count * best + _LEAST_ENERGY)
            slack = _TOP_ROUNDING + min(noise, _T.top_share)
            tops = shifts[tied[explained[tied] >= (1 - slack) * explained[tied].max()]]
            return int(tops[np.abs(tops - near).argmin()])

        most = int(explained.argmax())
        if share[most] < _T.faint_share:
            return [nearest(most)]
        return [nearest(most), nearest(most, _T.other_lap_ratio), nearest(int(share.argmax()))]

    def correlation_samples(self) -> int:
        """The least lag at which TX's autocorrelation has halved."""
        lags = int(self._count * _T.longest_lag_share) + 2
        auto = np.abs(np.fft.ifft(power(self._spectra).sum(axis=0))[:lags])
        return int(np.append(auto[1:] < auto[0] / 2, True).argmax()) + 1


def only_peak(tx: np.ndarray, rx: np.ndarray) -> int | None:
    """The shift along `tx` at which the loudest part of `rx` fits, if that peak has no rival."""
    count, shifts = min(_T.probe_samples, len(rx)), len(tx) - len(rx) + 1
    blocks = rx[: len(rx) // count * count].reshape(-1, count)
    at, size = int(power(blocks[:, ::8]).sum(axis=1).argmax()), fft_size(count + shifts)
    pair = tx[at * count :][: count + shifts - 1], blocks[at]
    x, y = (np.fft.fft(centred(each), size, norm="ortho") for each in pair)
    levels = power(np.fft.ifft(x * y.conj(), norm="ortho")[:shifts])
    top = np.flatnonzero(levels >= levels.max() / 2)
    sharp = 0 < top[0] <= top[-1] < min(top[0] + _T.one_peak_samples, shifts - 1)
    return int(levels.argmax()) if sharp else None


def limited(rx: np.ndarray) -> np.ndarray:
    """`rx` with its loud stretches turned down, so that someone else's burst counts for little."""
    rx, size = centred(rx), _T.level_samples
    level = np.add.reduceat(power(rx), np.arange(0, len(rx), size))
    most = (
        _T.burst_ratio * max(np.sort(level)[len(level) // 4], _T.silence_ratio * level.mean())
        + TINY
    )
    return rx * np.repeat(np.sqrt(most / np.maximum(level, most)), size)[: len(rx)]


def notches(rx_levels: np.ndarray, tx_levels: np.ndarray) -> np.ndarray | None:
    """Gains that turn down the bands where someone else is loud, if they hold most of RX."""
    order = np.argsort(rx_levels)
    usual = rx_levels[order[np.searchsorted(np.cumsum(tx_levels[order]), tx_levels.sum() / 2)]]
    gains = np.minimum(_T.loud_band_ratio * usual / rx_levels, 1)
    return np.sqrt(gains) if gains @ rx_levels < _T.others_share * rx_levels.sum() else None


def without_other_tones(tx: np.ndarray, rx: np.ndarray) -> np.ndarray | None:
    """`rx` less the tones that rival TX's own, if those are there too. Each is fitted in turn."""
    left, others, weakest = centred(rx), np.zeros_like(rx), _T.own_tone_ratio * rx.var()
    spectrum = power(np.fft.fft(centred(tx) * np.hanning(len(tx))))
    missing = (lines := np.flatnonzero(on_air(spectrum))) >= 0
    for _ in range(_T.most_tones):
        cycles = peak_frequency(left)
        # The phase step between the halves makes it exact enough to subtract.
        early, late = np.resize(left * phasor(-cycles, len(rx)), (2, len(rx) // 2)).sum(axis=1)
        tone = phasor(cycles + float(np.angle(late * early.conj())) / (np.pi * len(rx)), len(rx))
        gain = np.vdot(tone, left) / len(rx)
        if abs(gain) ** 2 < weakest:
            break
        ours = np.abs((lines / len(tx) - cycles + 0.5) % 1 - 0.5) < _T.own_tone_cycles
        left, missing = left - gain * tone, missing & ~ours
        others += gain * tone * (not ours.any())
        weakest = max(weakest, _T.rival_tone_ratio * abs(gain) ** 2 * (not missing.any()))
    there = spectrum[lines[missing]].sum() < _T.missing_tone_share * spectrum.sum()
    return rx - others if there and others.any() else None


def drift_samples(tx: np.ndarray, rx: np.ndarray, most: int) -> int:
    """By how much the delay grows over `rx`, up to `most`. `tx` has twice that to spare each way.

    The segments' correlations are added, in power, along each straight line through the delays.
    """
    count, steps = _T.drift_segments, np.arange(-most, most + 1)
    y = rx[: len(rx) // count * count].reshape(count, -1).conj()
    x = np.lib.stride_tricks.sliding_window_view(tx, y.size)[: 4 * most + 1]
    levels = power(np.einsum("dsn,sn->ds", x.reshape(-1, *y.shape), y))
    lines = np.round(steps[:, None] * (np.arange(count) + 0.5) / count).astype(int)
    totals = levels[2 * most + steps[:, None, None] - lines, range(count)].sum(axis=2).max(axis=0)
    return int(steps[totals.argmax()]) if totals.max() > _T.drift_gain_ratio * totals[most] else 0


def _running(values: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(values, dtype=float)])
