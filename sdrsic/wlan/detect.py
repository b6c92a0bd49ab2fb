"""Where frames may start: stretches that repeat every 16 samples, as the short training does."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sdrsic.wlan.baseband import peak

PERIOD_SAMPLES = 16
_PERIODS = 10
# Share of a stretch's energy that repeats. Noise gives 0.1; a preamble at -5 dB gives 0.32.
_THRESHOLD = 0.25
_OFFSETS = np.fft.fftfreq(64)  # Carrier offsets tried, in cycles per period: 20 kHz apart.
_TURNS = np.exp(-2j * np.pi * np.outer(np.arange(1, _PERIODS), _OFFSETS))
_TURNS_REAL = np.stack([_TURNS.real, -_TURNS.imag], 1).reshape(-1, len(_OFFSETS)).astype(np.float32)

WHITENING_TAPS = 255
_TOLERATED = 5.0  # Times the median density in the channel.


def find_candidates(samples: np.ndarray) -> list[tuple[int, float]]:
    """(start, carrier offset in cycles a sample) of each likely preamble; starts are rough.

    This is the likelihood-ratio test for a periodic signal of unknown shape and offset, so
    multipath and scale do not matter to it.
    """
    periods = samples[: len(samples) // PERIOD_SAMPLES * PERIOD_SAMPLES].reshape(-1, PERIOD_SAMPLES)
    periods = periods - periods.mean(axis=1, keepdims=True)  # DC repeats too.
    periods = (periods / peak(periods)).astype(np.complex64)

    def window_sums(lag: int) -> np.ndarray:
        products = np.vecdot(periods[: len(periods) - lag], periods[lag:])
        count = len(periods) - _PERIODS + 1
        return sum((products[n : n + count] for n in range(1, _PERIODS - lag)), products[:count])

    energy = window_sums(0).real + np.float32(1e-20)
    lagged = np.stack([window_sums(lag) for lag in range(1, _PERIODS)], axis=1)
    aligned = lagged.view(np.float32) @ _TURNS_REAL
    share = (1 + 2 * aligned.max(axis=1) / energy) / _PERIODS
    nearby = sliding_window_view(np.pad(share, 6), 13)
    above = np.flatnonzero(share > _THRESHOLD)
    peaks = above[nearby[above].argmax(axis=1) == 6]
    offsets = _OFFSETS[aligned[peaks].argmax(axis=1)] / PERIOD_SAMPLES
    return list(zip((peaks * PERIOD_SAMPLES).tolist(), offsets.tolist(), strict=True))


def merged(
    trusted: list[tuple[int, float]], others: list[tuple[int, float]]
) -> list[tuple[int, float]]:
    """Two lists of candidates in order of time, less the `others` that repeat a `trusted` one."""
    covered = {start + PERIOD_SAMPLES * step for start, _ in trusted for step in range(-4, 5)}
    return sorted(trusted + [candidate for candidate in others if candidate[0] not in covered])


def whitening_filter(samples: np.ndarray) -> np.ndarray | None:
    """Taps that press spurs and out-of-band power down to the channel's level; `None` if flat.

    A tone repeats at any period, so it would hide every preamble that is not stronger.
    """
    size = WHITENING_TAPS + 1
    if len(samples) < 8 * size:
        return None
    rows = samples[: len(samples) // size * size].reshape(-1, size)
    rows = rows[:: len(rows) // 128 + 1]
    rows = rows - rows.mean(axis=1, keepdims=True)
    spectra = np.abs(np.fft.fft(rows / peak(rows) * np.blackman(size))) ** 2
    # Each row counts alike, so that one loud burst does not shape the filter for the whole block.
    density = np.mean(spectra / (spectra.mean(axis=1, keepdims=True) + 1e-30), axis=0)
    level = np.median(density[np.abs(np.fft.fftfreq(size)) < 26.5 / 64])
    if not 0 < _TOLERATED * level < density.max():
        return None
    # Notches are widened by a bin, since the taps' window blurs them by as much.
    density = np.maximum(density, np.maximum(np.roll(density, 1), np.roll(density, -1)))
    gain = np.where(density > _TOLERATED * level, level / np.maximum(density, level), 1)
    return np.fft.fftshift(np.fft.ifft(gain))[1:] * np.hanning(size + 1)[1:-1]


def filtered(samples: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """The convolution wherever `taps` lie wholly within `samples`."""
    size, overlap = 2048, len(taps) - 1
    count = len(samples) - overlap
    rows = sliding_window_view(np.pad(samples, (0, size)), size)[: count : size - overlap]
    return np.fft.ifft(np.fft.fft(rows) * np.fft.fft(taps, size))[:, overlap:].ravel()[:count]
