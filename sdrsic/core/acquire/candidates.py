"""Proposing delays, by correlation. `match` judges them."""

import numpy as np

from sdrsic.core.acquire.match import power

_LEVEL_SAMPLES = 128
_BINS = 256


def fft_size(least: int) -> int:
    size = max(1 << (least - 1).bit_length(), 8)
    return next(size * eighths // 8 for eighths in (5, 6, 8) if size * eighths // 8 >= least)


class Correlator:
    """Slides `count` samples of RX along `tx`, which is all zeros outside `known`.

    Shift k puts the first of them beside tx[k].
    """

    def __init__(self, tx: np.ndarray, known: range, count: int) -> None:
        self._known, self._count, self._shifts = known, count, len(tx) - count + 1
        self._size = min(fft_size(len(tx)), fft_size(max(4 * count, 1 << 15)))
        self._hop = self._size - count + 1
        padded = np.zeros(-(-self._shifts // self._hop) * self._hop + count - 1, np.complex64)
        inside = tx[known.start : known.stop]
        padded[known.start : known.stop] = inside - inside.mean()
        self._tx = padded
        blocks = np.lib.stride_tricks.sliding_window_view(padded, self._size)[:: self._hop]
        self._spectra = np.fft.fft(blocks, norm="ortho")
        total = _running(power(padded[: len(tx)]))
        energy = (total[count:] - total[:-count]).astype(np.float32)
        # The floor keeps rounding errors in a silent stretch from looking like a match.
        self._energy = np.maximum(energy, 1e-4 * energy.max() + 1e-20)

    def best_shift(self, rx: np.ndarray, conjugated: bool, near: int) -> int:
        """The shift that explains most of `rx`. Ties go to the nearest to `near`.

        With a repetitive TX the largest peak may only have the longest overlap, so a smaller one
        wins if it leaves under half as much of its own overlap unexplained.
        """
        rx = (rx - rx.mean()).astype(np.complex64)
        spectrum = np.fft.fft(rx.conj() if conjugated else rx, self._size, norm="ortho").conj()
        cross = np.fft.ifft(self._spectra * spectrum, norm="ortho")[:, : self._hop]
        explained = power(cross).ravel()[: self._shifts] / self._energy
        shifts = np.flatnonzero(explained >= 0.25 * explained.max())
        explained = explained[shifts].astype(float) * self._size
        first, last = (
            np.clip(edge - shifts, 0, self._count) for edge in (self._known.start, self._known.stop)
        )
        total = _running(power(rx))
        share = np.minimum(explained / (total[last] - total[first] + 1e-20), 1)
        clean = 1 - share <= 2 * (1 - share.max()) + 1e-3
        top = int((explained * clean).argmax())
        best, count = share[top], max(last[top] - first[top], 1)
        tied = np.flatnonzero(share >= best * (1 - 1e-4) - 4 * (1 - best) * np.sqrt(best / count))
        # Neighbouring shifts are one peak. Take the nearest peak, and on it the nearest top.
        peaks = np.cumsum(np.diff(shifts[tied], prepend=0) > 8)
        tied = tied[peaks == peaks[np.abs(shifts[tied] - near).argmin()]]
        slack = 1e-5 + min(8 * (1 - best) / (count * best + 1e-20), 0.05)
        tops = shifts[tied[explained[tied] >= (1 - slack) * explained[tied].max()]]
        return int(tops[np.abs(tops - near).argmin()])

    def spectrum(self) -> np.ndarray:
        """TX's power in coarse bins."""
        fine = power(self._spectra).sum(axis=0)
        return np.bincount(_bin_of(len(fine)), fine, _BINS)

    def memory_samples(self) -> int:
        """The least lag at which TX no longer resembles itself."""
        likeness = np.abs(np.fft.ifft(power(self._spectra).sum(axis=0))[: self._count // 32 + 2])
        return int(np.append(likeness[1:] < 0.5 * likeness[0], True).argmax()) + 1


def turns(values: np.ndarray, lag: int) -> np.ndarray:
    """Each sample times the conjugate of an earlier one, which a carrier offset only rotates."""
    products = np.zeros(len(values), np.complex64)
    products[lag:] = values[lag:] * values[:-lag].conj()
    products[:lag] = products[lag:].mean()
    return products


def levelled(rx: np.ndarray) -> np.ndarray:
    """`rx` with its loud stretches turned down, so that someone else's burst counts for little."""
    rx = rx - rx.mean()
    starts = np.arange(0, len(rx), _LEVEL_SAMPLES)
    level = np.add.reduceat(power(rx), starts)
    most = 2 * max(np.quantile(level, 0.25), 1e-4 * level.mean()) + 1e-30
    return rx * np.repeat(np.sqrt(most / np.maximum(level, most)), _LEVEL_SAMPLES)[: len(rx)]


def notches(rx: np.ndarray, tx_spectrum: np.ndarray) -> np.ndarray | None:
    """Gains that turn down the bands where someone else is loud, if they hold most of `rx`."""
    fine = power(np.fft.fft((rx - rx.mean()) * np.hanning(len(rx)), fft_size(len(rx))))
    level = np.bincount(_bin_of(len(fine)), fine, _BINS) + 1e-30
    order = np.argsort(level)
    usual = level[order[np.searchsorted(np.cumsum(tx_spectrum[order]), tx_spectrum.sum() / 2)]]
    gains = np.minimum(2 * usual / level, 1)
    return np.sqrt(gains) if gains @ level < 0.5 * level.sum() else None


def filtered(values: np.ndarray, gains: np.ndarray) -> np.ndarray:
    size = fft_size(len(values) + _BINS)
    spectrum = np.fft.fft(values - values.mean(), size)
    return np.fft.ifft(spectrum * gains[_bin_of(size)])[: len(values)]


def _bin_of(size: int) -> np.ndarray:
    return np.arange(size) * _BINS // size


def _running(values: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(values, dtype=float)])
