"""Splitting 802.11a/g frames into what any station would send, and our own data: x = c + d.

It needs neither the sample rate nor a decoder. A symbol's cyclic prefix repeats one FFT length T
later, so the autocorrelation peaks at T, and sum |x[n] - x[n + T]|^2 over a prefix's length falls
to zero where a symbol starts (van de Beek, Sandell and Borjesson, IEEE Trans. Signal Process.
45(7), 1997). d is each data symbol less its four pilots, and zero everywhere else.
"""

import numpy as np

from sdrsic.core.tuning import TUNING
from sdrsic.dsp.least_squares import runs_of
from sdrsic.dsp.samples import fft_size

_T = TUNING.fitting.instruments
_PILOTS = np.array([-21, -7, 7, 21])  # Subcarriers.
_FFT_SAMPLES = range(56, 1100)  # From 64 at the frames' own rate, up to 17 times oversampled.


def data_part(x: np.ndarray) -> np.ndarray | None:
    """d, or None if `x` holds no such frames."""
    spectrum = np.fft.fft(x, size := fft_size(len(x) + _FFT_SAMPLES.stop))
    likeness = np.abs(np.fft.ifft(spectrum.real**2 + spectrum.imag**2)[: _FFT_SAMPLES.stop + 1])
    peak = _FFT_SAMPLES[int(likeness[_FFT_SAMPLES.start : -1].argmax())]
    before, top, after = likeness[peak - 1 : peak + 2]
    if not (top > _T.least_prefix_share * likeness[0] and top > max(before, after)):
        return None
    period = peak + 0.5 * (after - before) / (2 * top - after - before)
    later = np.fft.ifft(spectrum * np.exp(2j * np.pi * period * np.fft.fftfreq(size)))[: len(x)]
    starts, stops = _data_symbols(x, later, period)
    if len(starts) < _T.least_symbols:
        return None
    # The pilots are measured over one period from the middle of the prefix.
    offsets, window = np.arange((stops - starts).max()), round(period / 8) + np.arange(peak)
    pilots = np.exp(2j * np.pi / period * np.outer(_PILOTS, offsets))
    amplitudes = x[starts[:, None] + window] @ pilots[:, window].conj().T / peak
    at, data = starts[:, None] + offsets, np.zeros(len(x), complex)
    inside = at < stops[:, None]
    data[at[inside]] = x[at[inside]] - (amplitudes @ pilots)[inside]
    return data


def _data_symbols(x: np.ndarray, later: np.ndarray, period: float) -> np.ndarray:
    """Their starts and stops. A frame's first is SIGNAL, and its last mostly padding."""
    prefix = round(period / 4)

    def sums(values: np.ndarray) -> np.ndarray:
        total = np.cumsum(np.append(0, values))
        return total[prefix:] - total[:-prefix]

    energy = sums(np.abs(x) ** 2 + np.abs(later) ** 2)
    mismatch = (sums(np.abs(x - later) ** 2) + 1e-4 * energy.max()) / (energy + 1e-300)
    runs = runs_of(sums(np.pad(mismatch < _T.most_prefix_mismatch, (prefix - 1, 0))) > 0)
    starts = runs[np.diff(runs)[:, 0] < 3 * prefix, 0]  # A training field repeats for longer.
    near = np.minimum(starts[:, None] + np.arange(prefix), len(mismatch) - 1)
    starts = starts + mismatch[near].argmin(axis=1)
    follows = np.abs(np.diff(starts) - 1.25 * period) < prefix / 2
    inner = follows[:-1] & follows[1:]
    return np.array([starts[1:-1][inner], starts[2:][inner]])
