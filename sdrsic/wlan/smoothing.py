"""Estimators that choose their own smoothing, by which makes the observations likeliest."""

import math
from functools import cache

import numpy as np

from sdrsic.system.inner import inner
from sdrsic.system.jit import kernel
from sdrsic.system.lanes import FEW, load_few, power, store
from sdrsic.wlan import phy

_SPREADS = (0.1, 0.4, 1.0, 2.0, 4.0, 8.0, 1000.0)  # RMS delay spreads tried, in samples.
_ONSETS = np.r_[-16:-4:2.0, -4:-1:0.5, -1:1:0.25]  # First paths tried, from the strongest.
_ADVANCE = np.exp(2j * np.pi / phy.FFT_SAMPLES * np.outer(phy.CARRIERS, _ONSETS))
# Variances tried for a gain's step per symbol, padded to fill the lanes.
_WANDERS = np.r_[0, np.logspace(-6, -1, 6), 1].astype(np.float32)


@cache
def _delay_profiles() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Covariance across subcarriers of each exponential profile, with its eigensystem."""
    apart = (phy.CARRIERS[:, None] - phy.CARRIERS) / phy.FFT_SAMPLES
    covariances = 1 / (1 + 2j * np.pi * np.multiply.outer(_SPREADS, apart))
    values, vectors = np.linalg.eigh(covariances)
    analysis = vectors.conj().transpose(0, 2, 1).reshape(-1, len(apart)).astype(np.complex64)
    return covariances, np.maximum(values, 0), analysis


def smooth_channel(measured: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, float]:
    """The MMSE estimate of a channel `measured` with errors of `variance` on each subcarrier.

    Also gives the number of free parameters that the estimate amounts to.
    """
    covariances, values, analysis = _delay_profiles()
    level, noise = np.mean(np.abs(measured) ** 2), np.mean(variance)
    parts = analysis @ (measured[:, None] * _ADVANCE).astype(np.complex64)
    energies = (np.abs(parts) ** 2).reshape(*values.shape, -1)
    expected = level * values + noise
    cost = np.log(expected).sum(axis=1)[:, None] + ((1 / expected)[:, None] @ energies)[:, 0]
    spread, onset = np.unravel_index(cost.argmin(), cost.shape)

    advance = _ADVANCE[:, onset]
    error = np.linalg.solve(level * covariances[spread] + np.diag(variance), measured * advance)
    parameters = float(np.sum(1 - noise / expected[spread]))
    return measured - variance * error * advance.conj(), parameters


@kernel
def smooth_gain(gains: np.ndarray, variances: np.ndarray) -> None:
    """Follow a complex gain near the unit circle, in place. Phase and size wander apart."""
    turns = np.empty(len(gains), np.complex128)
    for n in range(len(gains)):
        turns[n] = gains[n]
    _smooth_walk(turns, variances, 2.0)
    for n in range(len(gains)):
        size = math.sqrt((turns[n] * turns[n].conjugate()).real)
        turns[n] = turns[n] * (1 / size) if size > 0 else 1 + 0j
        gains[n] = (gains[n] * turns[n].conjugate()).real
    _smooth_walk(gains, variances, 1.0)
    for n in range(len(gains)):
        gains[n] = turns[n] * max(gains[n].real, 0.05)


@inner
def _smooth_walk(values: np.ndarray, variances: np.ndarray, axes: float) -> None:
    """Kalman-smooth a random walk on one or two axes, in place, at the likeliest of `_WANDERS`.

    Each axis has half of `variances`. The wanders are tried side by side, which hides the latency.
    """
    rows = len(values)
    states, doubts = np.empty((rows, FEW), np.complex64), np.empty((rows + 1, FEW), np.float32)
    wanders = load_few(_WANDERS, 0)
    misses = wanders * 0
    state, doubt = misses + values[0], misses + variances[0] / 2
    for n in range(rows):
        if n:
            surprise, trust = values[n] - state, 1 / (doubt + wanders + variances[n] / 2)
            weight = (doubt + wanders) * trust
            state, doubt = state + surprise * weight, weight * (variances[n] / 2)
            misses += power(surprise) * trust
        store(states, n * FEW, state)
        store(doubts, n * FEW, doubt)
    store(doubts, rows * FEW, misses)

    best, least = 0, np.inf
    for k in range(FEW - 1):
        cost, product = doubts[rows, k] + 0.0, 1.0
        for n in range(1, rows):
            product *= doubts[n - 1, k] + _WANDERS[k] + variances[n] / 2
            if n == rows - 1 or not 1e-200 < product < 1e200:  # Few logarithms are needed.
                cost, product = cost + axes * math.log(product), 1.0
        if cost < least:
            best, least = k, cost
    value = values[-1] = states[-1, best] + 0j
    for n in range(rows - 2, -1, -1):
        weight = doubts[n, best] / (doubts[n, best] + _WANDERS[best])
        change = value - states[n, best]
        value = values[n] = states[n, best] + complex(weight * change.real, weight * change.imag)


def smooth_ratios(ratios: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Noise levels relative to their mean, drawn towards 1 as far as chance explains them.

    Each is the mean of `counts` squared errors.
    """
    spread = np.mean((ratios - 1) ** 2 - 1.3 / counts)
    if spread <= 0:
        return np.ones(len(ratios))
    # An inverse-gamma prior with that variance, worth at least a few observations.
    prior = 2 + 1 / spread
    typical = np.median(ratios / (1 - 1 / (3 * np.maximum(counts, 1))))
    return (counts * ratios + prior * typical) / (counts + prior)
