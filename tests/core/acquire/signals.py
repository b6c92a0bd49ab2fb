"""Waveforms of unit power, and what a bench does to them."""

import numpy as np

from sdrsic.wlan import traffic
from tests.scenes import band_limited, lag, power, white


def turning(cycles, samples):
    return np.exp(2j * np.pi * cycles * np.arange(samples))


def held(values, hold, samples):
    return values[np.arange(samples) // hold]


def sweep(rng, samples, period):
    t = np.arange(period)
    low, width = rng.uniform(-0.3, 0), rng.uniform(0.2, 0.45)
    return np.resize(np.exp(2j * np.pi * (low * t + width / 2 * t * t / period)), samples)


def shift_keyed(steps, hold, samples):
    return np.exp(2j * np.pi * np.cumsum(held(steps, hold, samples)))


def keyed_carrier(rng, samples):
    at = np.arange(samples)
    dips = (at % 6000 < 1500) & (at % 40 < 20) & held(rng.random(samples) < 0.6, 40, samples)
    return np.where(dips, 0.1, 1.0) + 0j


def pulses(rng, samples):
    starts = np.cumsum(rng.integers(900, 2500, samples // 900)) - 900
    on = np.zeros(samples, bool)
    on[(starts[starts < samples - 48, None] + np.arange(48)).ravel()] = True
    return band_limited(rng, samples) * on


WAVEFORMS = {
    "noise": band_limited,
    "white": white,
    "narrow": lambda rng, n: band_limited(rng, n, 0.02),
    "wlan": lambda rng, n: traffic(n, rng, oversampling=2).astype(complex),
    "packets": lambda rng, n: band_limited(rng, n) * (np.arange(n) % 5000 < 1800),
    "pulses": pulses,
    "fsk": lambda rng, n: shift_keyed(rng.choice([-1, 1], n) / 32, 8, n),
    "hopping": lambda rng, n: shift_keyed(rng.uniform(-0.3, 0.3, n), 1500, n),
    "fast sweep": lambda rng, n: sweep(rng, n, 3000),
    "slow sweep": lambda rng, n: sweep(rng, n, 45_000),
    "keyed carrier": keyed_carrier,
    "on-off": lambda rng, n: held(rng.random(n) < 0.5, 200, n) + 0j,
}


def heard(rng, tx, delay, snr_db=30, cycles=0.0, gain=1.0):
    """`tx` through a short channel whose strongest path is at `delay`. The SNR is on the air."""
    path = np.convolve(tx, [0.1j, 1, 0.15 - 0.1j], "same") * np.exp(2j * np.pi * rng.random())
    leak = lag(path, delay) * turning(cycles, len(tx)) * gain
    return leak + white(rng, len(tx)) * np.sqrt(power(tx[tx != 0]) * 10 ** (-snr_db / 10))
