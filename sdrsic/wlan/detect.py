"""Where frames may start: stretches that repeat every 16 samples, as the short training does."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sdrsic.system.inner import inner
from sdrsic.system.jit import kernel
from sdrsic.system.lanes import (
    HALF,
    WHOLE,
    conj,
    exceeds,
    imag,
    joined,
    load,
    load_half,
    power,
    real,
    sqrt,
    store,
)

PERIOD_SAMPLES = 16
_PERIODS = 10
# Share of a stretch's energy that repeats. Noise gives 0.1; a preamble at -5 dB gives 0.32.
_THRESHOLD = 0.25
_OFFSETS = np.fft.fftfreq(64)  # Carrier offsets tried, in cycles per period: 20 kHz apart.
_TURNS = np.exp(-2j * np.pi * np.outer(np.arange(_PERIODS), _OFFSETS)).astype(np.complex64)
_CYCLES = (_OFFSETS / PERIOD_SAMPLES).tolist()
_NEAR_PERIODS = 6  # A candidate is the best within so many on either side.

WHITENING_TAPS = 255
_TAPER = np.blackman(WHITENING_TAPS + 1).astype(np.float32)
_TOLERATED = 5.0  # Times the median density in the channel.


def find_candidates(samples: np.ndarray) -> list[tuple[int, float]]:
    """(start, carrier offset in cycles a sample) of each likely preamble; starts are rough.

    This is the likelihood-ratio test for a periodic signal of unknown shape and offset, so
    multipath does not matter to it. `samples` are complex64, with a peak of about 1 at most.
    """
    periods = len(samples) // PERIOD_SAMPLES
    width = periods + 2 * HALF  # Whole vectors are read past the end.
    # Each kind of array that a kernel makes for itself adds to its compile time.
    planes = np.zeros((2, PERIOD_SAMPLES, width), np.float32)
    products = np.zeros((2, _PERIODS, width), np.float32)
    found = np.empty((periods, 2), np.int64)
    count = _search(samples, planes, products, found)
    return [(start, _CYCLES[offset]) for start, offset in found[:count].tolist()]


@kernel
def _search(
    samples: np.ndarray, planes: np.ndarray, products: np.ndarray, found: np.ndarray
) -> int:
    _transpose(samples, planes)
    _correlate(planes, len(found), products)
    return _find_peaks(products, len(found) - _PERIODS + 1, planes[0], found)


@inner
def _transpose(samples: np.ndarray, planes: np.ndarray) -> None:
    """Each period becomes a column, less its mean, since DC repeats too."""
    for period in range(len(samples) // PERIOD_SAMPLES):
        mean = np.complex64(0)
        for n in range(PERIOD_SAMPLES):
            mean += samples[period * PERIOD_SAMPLES + n]
        mean *= np.float32(1 / PERIOD_SAMPLES)
        for n in range(PERIOD_SAMPLES):
            value = samples[period * PERIOD_SAMPLES + n] - mean
            planes[0, n, period], planes[1, n, period] = value.real, value.imag


@inner
def _load_row(planes: np.ndarray, row: int, column: int) -> Any:
    _, rows, width = planes.shape
    index = row * width + column
    return joined(load_half(planes, index), load_half(planes, index + rows * width))


@inner
def _correlate(planes: np.ndarray, periods: int, products: np.ndarray) -> None:
    """`products[:, lag, n]` is the inner product of period n with period n + lag."""
    width = planes.shape[2]
    for column in range(0, periods, HALF):
        for lag in range(_PERIODS):
            product = _load_row(products, lag, column)
            for n in range(PERIOD_SAMPLES):
                product += conj(_load_row(planes, n, column)) * _load_row(planes, n, column + lag)
            store(products, lag * width + column, real(product))
            store(products, (_PERIODS + lag) * width + column, imag(product))


@inner
def _find_peaks(products: np.ndarray, count: int, scratch: np.ndarray, found: np.ndarray) -> int:
    """Fill rows of `found` with a candidate's start and its index in `_OFFSETS`; give how many."""
    shares, offsets, aligned = scratch[0], scratch[1], scratch[2]
    sums = np.empty(_PERIODS * HALF, np.complex64)
    for period in range(len(shares)):
        shares[period] = 0
    for column in range(0, count, HALF):
        ceiling = load_half(products, 0) * 0
        for lag in range(_PERIODS):
            window = _load_row(products, lag, column)
            for n in range(1, _PERIODS - lag):
                window += _load_row(products, lag, column + n)
            store(sums, lag * HALF, window)
            if lag:
                ceiling += sqrt(power(window))
        # No offset aligns the lags better than perfectly, which spares most periods the search.
        energy = real(load_half(sums, 0))
        hopeful = exceeds(ceiling, energy * ((_THRESHOLD * _PERIODS - 1) / 2))
        for lane in range(min(HALF, count - column)):
            if hopeful >> lane & 1:
                turned = load(_TURNS, 0) * 0
                for lag in range(1, _PERIODS):
                    turned += load(_TURNS, lag * WHOLE) * sums[lag * HALF + lane]
                store(aligned, 0, real(turned))
                best, most = 0, aligned[0]
                for offset in range(WHOLE):
                    if aligned[offset] > most:
                        best, most = offset, aligned[offset]
                shares[column + lane] = (1 + 2 * most / (sums[lane].real + 1e-20)) / _PERIODS
                offsets[column + lane] = best
    peaks = 0
    for period in range(count):
        if shares[period] > _THRESHOLD:
            highest = True
            for apart in range(1, _NEAR_PERIODS + 1):
                highest &= shares[period - apart] < shares[period] >= shares[period + apart]
            found[peaks, 0], found[peaks, 1] = period * PERIOD_SAMPLES, offsets[period]
            peaks += highest
    return peaks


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
    spectra = np.abs(np.fft.fft(rows * _TAPER)) ** 2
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
    spectra = np.fft.fft(rows) * np.fft.fft(taps, size).astype(np.complex64)
    return np.fft.ifft(spectra)[:, overlap:].astype(np.complex64).ravel()[:count]
