"""Proposing delays, by correlation. `match` judges them."""

import numpy as np

from sdrsic.core.acquire.arrays import TINY, centred, power
from sdrsic.core.samples import fft_size

# Blocks of this length, and of four times RX, waste little on their overlap.
_BLOCK_SAMPLES = 1 << 15
# Energies and shares this close differ by single precision's rounding alone.
_ROUNDING = 1e-4
_LEAST_ENERGY = 1e-20  # Keeps silence from dividing by zero.
# A shift that explains less than this, against the best, could win no tie.
_CONTENDER = 0.25
# Shares tie within so many standard deviations of what noise does to them.
_TIE_SIGMAS = 4
# Tied shifts this close are one peak, as an oversampled or filtered TX makes it.
_ONE_PEAK_SAMPLES = 8
# A peak's top is flat to within rounding and so many times the noise, but never more than the most.
_TOP_ROUNDING, _TOP_NOISES, _TOP_MOST = 1e-5, 8, 0.01
# Under this share, the runners-up are noise and not worth judging.
_FAINT_SHARE = 0.05
# Another lap of a repetitive TX fits this well, even if the channel has moved meanwhile.
_NEARLY = 0.8
# TX is compared with itself over at most this part of RX, so that nearly all of it overlaps.
LAG_PARTS = 32
# Long enough for a steady level, and shorter than anyone's burst.
_LEVEL_SAMPLES = 128
# A stretch or a band is someone else's above so many times the usual level. Bands scatter more.
_LOUD_STRETCH, _LOUD_BAND = 2, 4
_SILENCE = 1e-4  # Of the mean level. Digital silence must not set the usual one.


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
        shifts = np.flatnonzero(explained >= _CONTENDER * explained.max())
        explained = explained[shifts].astype(float) * self._size
        first, last = (
            np.clip(edge - shifts, 0, self._count) for edge in (self._known.start, self._known.stop)
        )
        total = _running(power(rx))
        share = np.minimum(explained / (total[last] - total[first] + _LEAST_ENERGY), 1)

        def nearest_like(top: int, part: float = 1 - _ROUNDING) -> int:
            best, count = share[top], max(last[top] - first[top], 1)
            chance = (1 - best) * np.sqrt(best / count)
            tied = np.flatnonzero(share >= best * part - _TIE_SIGMAS * chance)
            # Neighbouring shifts are one peak. Take the nearest peak, and on it the nearest top.
            peaks = np.cumsum(np.diff(shifts[tied], prepend=0) > _ONE_PEAK_SAMPLES)
            tied = tied[peaks == peaks[np.abs(shifts[tied] - near).argmin()]]
            noise = _TOP_NOISES * (1 - best) / (count * best + _LEAST_ENERGY)
            slack = _TOP_ROUNDING + min(noise, _TOP_MOST)
            tops = shifts[tied[explained[tied] >= (1 - slack) * explained[tied].max()]]
            return int(tops[np.abs(tops - near).argmin()])

        most = int(explained.argmax())
        if share[most] < _FAINT_SHARE:
            return [nearest_like(most)]
        return [nearest_like(most), nearest_like(most, _NEARLY), nearest_like(int(share.argmax()))]

    def memory_samples(self) -> int:
        """The least lag at which TX is less than half like itself."""
        likeness = np.abs(
            np.fft.ifft(power(self._spectra).sum(axis=0))[: self._count // LAG_PARTS + 2]
        )
        return int(np.append(likeness[1:] < 0.5 * likeness[0], True).argmax()) + 1


def turns(values: np.ndarray, lag: int) -> np.ndarray:
    """Each sample times the conjugate of an earlier one, which a carrier offset only rotates."""
    products = np.zeros(len(values), np.complex64)
    products[lag:] = values[lag:] * values[:-lag].conj()
    products[:lag] = products[lag:].mean()
    return products


def levelled(rx: np.ndarray) -> np.ndarray:
    """`rx` with its loud stretches turned down, so that someone else's burst counts for little."""
    rx = centred(rx)
    starts = np.arange(0, len(rx), _LEVEL_SAMPLES)
    level = np.add.reduceat(power(rx), starts)
    most = _LOUD_STRETCH * max(np.sort(level)[len(level) // 4], _SILENCE * level.mean()) + TINY
    return rx * np.repeat(np.sqrt(most / np.maximum(level, most)), _LEVEL_SAMPLES)[: len(rx)]


def notches(rx_levels: np.ndarray, tx_levels: np.ndarray) -> np.ndarray | None:
    """Gains that turn down the bands where someone else is loud, if they hold most of RX."""
    order = np.argsort(rx_levels)
    usual = rx_levels[order[np.searchsorted(np.cumsum(tx_levels[order]), tx_levels.sum() / 2)]]
    gains = np.minimum(_LOUD_BAND * usual / rx_levels, 1)
    return np.sqrt(gains) if gains @ rx_levels < 0.5 * rx_levels.sum() else None


def _running(values: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(values, dtype=float)])
