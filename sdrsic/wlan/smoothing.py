"""Estimators that choose their own smoothing, by which makes the observations likeliest."""

from functools import cache

import numpy as np

from sdrsic.system.jit import kernel
from sdrsic.wlan import phy

_SPREADS = (0.1, 0.4, 1.0, 2.0, 4.0, 8.0, 1000.0)  # RMS delay spreads tried, in samples.
_ONSETS = np.r_[-16:-4:2.0, -4:-1:0.5, -1:1:0.25]  # First paths tried, from the strongest.
_ADVANCE = np.exp(2j * np.pi / phy.FFT_SAMPLES * np.outer(phy.CARRIERS, _ONSETS))
_WANDERS = np.r_[0, np.logspace(-6, -1, 6)]  # Variances tried for a gain's step per symbol.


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


def smooth_gain(measured: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Follow a complex gain near the unit circle. Phase and size wander at rates of their own."""
    plane = _smooth_walk(measured.view(np.float64).reshape(-1, 2), variance / 2, _WANDERS)
    turn = np.exp(1j * np.arctan2(plane[:, 1], plane[:, 0]))
    along = np.ascontiguousarray((measured * turn.conj()).real)[:, None]
    return turn * np.maximum(_smooth_walk(along, variance / 2, _WANDERS)[:, 0], 0.05)


@kernel
def _smooth_walk(measured: np.ndarray, variance: np.ndarray, wanders: np.ndarray) -> np.ndarray:
    """Kalman-smooth each column as a random walk, at the likeliest of `wanders`."""
    rows, columns = measured.shape
    state, doubt = measured.copy(), variance.copy()
    best, least_cost = 0.0, np.inf
    for attempt in range(len(wanders) + 1):
        wander = wanders[attempt] if attempt < len(wanders) else best
        cost = 0.0
        for n in range(1, rows):
            total = doubt[n - 1] + wander + variance[n]
            weight = 1 - variance[n] / total
            doubt[n] = weight * variance[n]
            cost += columns * np.log(total)
            for column in range(columns):
                surprise = measured[n, column] - state[n - 1, column]
                state[n, column] = state[n - 1, column] + weight * surprise
                cost += surprise * surprise / total
        if attempt < len(wanders) and cost < least_cost:
            best, least_cost = wander, cost
    for n in range(rows - 2, -1, -1):
        weight = doubt[n] / (doubt[n] + best)
        for column in range(columns):
            state[n, column] += weight * (state[n + 1, column] - state[n, column])
    return state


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
