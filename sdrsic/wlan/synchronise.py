"""What a preamble says: timing, carrier offset, DC, and where the FFT's window belongs."""

import cmath
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdrsic.system.inner import inner
from sdrsic.system.jit import kernel
from sdrsic.system.lanes import (
    FEW,
    HALF,
    WHOLE,
    absolute,
    conj,
    fft,
    imag,
    load,
    load_few,
    load_half,
    power,
    real,
    store,
    total,
)
from sdrsic.wlan import phy
from sdrsic.wlan.detect import PERIOD_SAMPLES

Reader = Callable[[int, int], np.ndarray]  # (start, count) -> samples

_SEARCH = 80  # Samples either side of the rough start.
_LAGS = 2 * _SEARCH + 1
_FIELD = phy.PREAMBLE_SAMPLES // 2  # The short training, and the long one.
_LONG_PERIOD = np.fft.ifft(np.fft.ifftshift(phy.in_lanes(phy.LONG_TRAINING)))
_LONG = np.tile(_LONG_PERIOD, 3)[-_FIELD:].astype(np.complex64)
_LONG /= np.linalg.norm(_LONG)
# Share of the long training's energy that its paths must explain. At -3 dB they explain 0.33.
_MIN_MATCH = 0.17
_WEAKEST_PATH = 4e-3  # The empty centre subcarrier fakes paths up to this share of the power.
_TAPERED_TRAINING = np.zeros(phy.FFT_SAMPLES, np.float32)
_TAPERED_TRAINING[phy.CARRIERS] = phy.LONG_TRAINING.real * np.hamming(53)[phy.CARRIERS + 26]
_DC_WINDOW = (np.hanning(_FIELD) / np.hanning(_FIELD).sum()).astype(np.float32)

# A symbol is read as 128 samples, centred on its 80. Each of its 64 values is there twice.
EARLY_SAMPLES = 24
_POSITIONS = np.arange(2 * phy.FFT_SAMPLES) - EARLY_SAMPLES
_DELAYS = np.arange(-phy.GUARD_SAMPLES, 25)
_OUTSIDE = np.maximum(_DELAYS[:, None] - _POSITIONS, _POSITIONS - _DELAYS[:, None] - 79)
# Power that a path brings in from neighbouring symbols: all of it beyond the symbol's edges, and
# inside them what windows and filters smear.
_SPILL = np.where(_OUTSIDE > 0, 2.0, 0.5 / (1.0 + np.abs(_OUTSIDE)) ** 3).astype(np.float32)


class Lock(NamedTuple):
    """What the preamble says about a frame. Offsets are in cycles a sample."""

    start: int
    carrier_offset: float
    mirrored: bool
    scale: float
    dc: complex
    window: np.ndarray


def lock_on(read: Reader, rough_start: int, rough_offset: float) -> Lock | None:
    """Find the long training near `rough_start`; `None` if it is not there."""
    raw = read(rough_start - _SEARCH, phy.PREAMBLE_SAMPLES + 2 * _SEARCH)
    window = np.empty(len(_POSITIONS), np.float32)
    matches = np.empty((3, 3 * WHOLE), np.float32)
    lag, offset, mirrored, scale, dc = _lock(raw, rough_offset, matches, window)
    if lag < 0:
        return None
    return Lock(rough_start - _SEARCH + lag, offset, mirrored, scale, dc, window)


@kernel
def _lock(
    raw: np.ndarray, rough_offset: float, matches: np.ndarray, window: np.ndarray
) -> tuple[int, float, bool, float, complex]:
    samples = np.empty(len(raw) + HALF, np.complex64)
    paths = matches[2]
    dc, scale = _level(raw, rough_offset, samples)
    strongest, mirrored = _find_paths(samples, matches, paths)
    offset = 0.0
    if strongest >= 0:
        offset, noise_share = _repetition(samples[strongest:])
        _fold_window(samples[strongest:], mirrored, paths, noise_share, window)
    return strongest, (rough_offset + offset) * (-1 if mirrored else 1), mirrored, scale, dc


@inner
def _level(raw: np.ndarray, offset: float, samples: np.ndarray) -> tuple[complex, float]:
    """Fill `samples` with `raw` less DC and `offset`, at about unit size. Gives DC and scale."""
    sums = load_half(raw, 0) * 0
    for n in range(0, _FIELD, HALF):
        sums += load_half(raw, _SEARCH + n) * load_half(_DC_WINDOW, n)
    dc, sizes = total(sums) + 0j, real(sums) * 0
    for n in range(0, len(raw), HALF):
        part = load_half(raw, n) - dc
        sizes += absolute(real(part)) + absolute(imag(part))
    scale = total(sizes) / len(raw) + 1e-30
    turn, step = 1 + 0j, cmath.exp(-2j * math.pi * offset)
    for n in range(HALF):
        samples[n] = turn
        turn *= step
    turns = load_half(samples, 0) * (1 / scale)
    for n in range(0, len(raw), HALF):
        store(samples, n, (load_half(raw, n) - dc) * turns)
        turns *= turn
    store(samples, len(raw), turns * 0)
    return dc, scale


@inner
def _find_paths(samples: np.ndarray, matches: np.ndarray, paths: np.ndarray) -> tuple[int, bool]:
    """The lag of the strongest path, or -1, and whether I and Q are swapped.

    Fills `paths` with the share of the energy at each of `_DELAYS` from there.
    """
    for lag in range(0, _LAGS, HALF):
        along = across = load_half(samples, 0) * 0
        for n in range(_FIELD):
            near = load_half(samples, _FIELD + lag + n)
            along += near * _LONG[n].real
            across += near * _LONG[n].imag
        # With I and Q swapped the spectrum is mirrored, and so is the training.
        store(matches, lag, power(along - across * 1j))
        store(matches, matches.shape[1] + lag, power(along + across * 1j))
    side, strongest, most = 0, 0, -1.0
    for row in range(2):
        for lag in range(_LAGS):
            if matches[row, lag] > most:
                side, strongest, most = row, lag, matches[row, lag]
    energy = 1e-30
    for n in range(0, _FIELD, HALF):
        energy += total(power(load_half(samples, _FIELD + strongest + n)))

    explained, match = 0.0, matches[side]
    for index in range(len(_DELAYS)):
        lag = strongest + _DELAYS[index]
        paths[index] = 0
        if 0 <= lag < _LAGS:
            paths[index] = match[lag] / energy
            # A path is five times the median lag or more. A tone matches a little at all of them.
            if paths[index] > 4 / _FIELD:
                weaker = 0
                for other in range(_LAGS):
                    weaker += 5 * match[other] < match[lag]
                explained += paths[index] * (weaker > _LAGS // 2)
    return strongest if explained > _MIN_MATCH else -1, side == 1


@inner
def _repetition(preamble: np.ndarray) -> tuple[float, float]:
    """The carrier offset that is left, and the share of the power that is noise."""
    turned = weights = 1e-30
    for multiple in range(1, _FIELD // PERIOD_SAMPLES):
        begin, end, lag = PERIOD_SAMPLES, _FIELD, multiple * PERIOD_SAMPLES
        if begin + lag == end:  # Last comes the long training.
            begin, end, lag = 168, 2 * _FIELD, phy.FFT_SAMPLES
        products, energies = load_few(preamble, 0) * 0, power(load_few(preamble, 0)) * 0
        for n in range(begin, end - lag, FEW):
            early, late = load_few(preamble, n), load_few(preamble, n + lag)
            products += conj(early) * late
            energies += power(early) + power(late)
        product, energy = total(products), total(energies) / 2 + 1e-30
        size = math.sqrt((product * product.conjugate()).real)
        turned += size * lag * math.atan2(product.imag, product.real)
        weights += size * lag * lag
    return turned / (2 * math.pi * weights), max(1 - size / energy, 1e-6)


@inner
def _fold_window(
    preamble: np.ndarray, mirrored: bool, paths: np.ndarray, noise_share: float, window: np.ndarray
) -> None:
    """Weigh the two copies of each value by how clean they are.

    Where noise dominates, the part of the guard that echoes leave intact is averaged in, for up
    to 0.5 dB. Where echoes dominate, this places an ordinary FFT window clear of them.
    """
    # Of the sharp correlation, keep only what a blurred but clean delay profile shows too.
    # The training is cut a guard early, so that the profile starts at the first of `_DELAYS`.
    training = load(preamble, 176) + load(preamble, 240)
    tapered = fft(conj(training) if mirrored else training) * load(_TAPERED_TRAINING, 0)
    store(window, 0, power(fft(conj(tapered))))
    highest = 1e-30
    for index in range(len(_DELAYS)):
        highest = max(highest, window[index])
    early = late = load(_SPILL, 0) * 0 + noise_share
    for index in range(len(_DELAYS)):
        path = min(paths[index], 2 * window[index] * paths[phy.GUARD_SAMPLES] / highest)
        if path > max(4 * noise_share / _FIELD, _WEAKEST_PATH):
            early += load(_SPILL, 2 * index * WHOLE) * path
            late += load(_SPILL, (2 * index + 1) * WHOLE) * path
    share = late * late / (early * early + late * late)
    store(window, 0, share)
    store(window, WHOLE, 1 - share)
