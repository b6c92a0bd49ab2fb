"""Estimators that choose their own smoothing, by which makes the observations likeliest."""

import math
from functools import cache

import numpy as np

from sdrsic.system.jit import inner, kernel
from sdrsic.wlan import phy

_SPREADS = (0.1, 0.4, 1.0, 2.0, 4.0, 8.0, 1000.0)  # RMS delay spreads tried, in samples.
_ONSETS = np.r_[-16:-4:2.0, -4:-1:0.5, -1:1:0.25]  # First paths tried, from the strongest.
_ADVANCE = np.exp(2j * np.pi / phy.FFT_SAMPLES * np.outer(phy.CARRIERS, _ONSETS))
_WANDERS = np.r_[0, np.logspace(-6, -1, 6)]  # Variances tried for a gain's step per symbol.
_LOG_EVERY = 12  # So many variances can be multiplied without overflow, which saves logarithms.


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
    power, noise = np.mean(np.abs(measured) ** 2), np.mean(variance)
    parts = analysis @ (measured[:, None] * _ADVANCE).astype(np.complex64)
    energies = (np.abs(parts) ** 2).reshape(*values.shape, -1)
    expected = power * values + noise
    cost = np.log(expected).sum(axis=1)[:, None] + ((1 / expected)[:, None] @ energies)[:, 0]
    spread, onset = np.unravel_index(cost.argmin(), cost.shape)

    advance = _ADVANCE[:, onset]
    error = np.linalg.solve(power * covariances[spread] + np.diag(variance), measured * advance)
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
        size = math.sqrt(turns[n].real ** 2 + turns[n].imag ** 2)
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
    rows, tries = len(values), len(_WANDERS)
    states, doubts = np.empty((rows, tries), np.complex128), np.empty((rows, tries), np.float64)
    costs, products = np.empty(tries, np.float64), np.empty(tries, np.float64)
    for k in range(tries):
        states[0, k], doubts[0, k], costs[k], products[k] = values[0], variances[0] / 2, 0.0, 1.0
    for n in range(1, rows):
        value, variance = values[n], variances[n] / 2
        for k in range(tries):
            total = doubts[n - 1, k] + _WANDERS[k] + variance
            trust, surprise = 1 / total, value - states[n - 1, k]
            weight = 1 - variance * trust
            doubts[n, k] = weight * variance
            states[n, k] = states[n - 1, k] + complex(
                weight * surprise.real, weight * surprise.imag
            )
            costs[k] += (surprise.real**2 + surprise.imag**2) * trust
            products[k] *= total
        if n % _LOG_EVERY == 0 or n == rows - 1:
            for k in range(tries):
                costs[k] += axes * math.log(products[k])
                products[k] = 1.0
    best = 0
    for k in range(tries):
        best = k if costs[k] < costs[best] else best
    values[-1] = states[-1, best]
    for n in range(rows - 2, -1, -1):
        weight = doubts[n, best] / (doubts[n, best] + _WANDERS[best])
        values[n] = states[n, best] + weight * (values[n + 1] - states[n, best])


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
