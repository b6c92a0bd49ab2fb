"""Spectra, and the band that a signal fills. Frequencies are in cycles a sample."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_KAISER_BETA = 12.0  # Sidelobes at -90 dB, so that RX does not leak over the noise beside it.
_IN_BAND = 0.03  # Of the density at which the power lies.
_FILLED = 0.7


def bins_for(samples: int) -> int:
    """As fine as still leaves enough segments to average."""
    return int(min(2 ** np.clip(np.floor(np.log2(samples / 10)), 5, 9), samples))


def frequencies(bins: int) -> np.ndarray:
    return np.fft.fftshift(np.fft.fftfreq(bins))


def density(values: np.ndarray, bins: int) -> np.ndarray:
    """Welch's estimate at `frequencies(bins)`. Its mean is the power of `values`."""
    window = np.kaiser(min(bins, len(values)), _KAISER_BETA)
    segments = sliding_window_view(values, len(window))[:: max(len(window) // 4, 1)]
    power = np.abs(np.fft.fft(segments * window, bins)) ** 2
    return np.fft.fftshift(power.mean(axis=0)) / (window @ window)


def decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, 1e-30))


@dataclass(frozen=True)
class Band:
    """From `low` to `high`. It is `filled` unless the signal is a few tones or far-apart bands."""

    low: float
    high: float
    filled: bool

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        bins = bins_for(len(values))
        levels = density(values - values.mean(), bins)
        # A weighted median, which neither a strong pilot nor a wide empty band can move far.
        ordered = np.sort(levels)
        typical = ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)]
        strong = np.flatnonzero(levels >= _IN_BAND * typical)
        first, last = strong[0], strong[-1]
        # The window smears each edge outwards by about a bin.
        edges = frequencies(bins)[[first, last]] + np.array([1, -1]) / bins
        filled = len(strong) >= max(_FILLED * (last - first + 1), 10)
        return cls(float(edges[0]), float(edges[1]), bool(filled))

    def mirrored(self) -> "Band":
        return Band(-self.high, -self.low, self.filled)

    def holds(self, frequency: np.ndarray) -> np.ndarray:
        return (frequency >= self.low) & (frequency <= self.high)


def likeness(a: np.ndarray, b: np.ndarray) -> float:
    """The share of their power that two signals put at the same frequencies."""
    levels = [density(values.astype(complex), 32) for values in (a, b)]
    return float(np.minimum(*(level / (level.sum() or 1.0) for level in levels)).sum())
