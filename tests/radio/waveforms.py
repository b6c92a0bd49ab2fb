"""The kinds of waveform that users send."""

import numpy as np


def noise(samples, level_dbfs=-12, seed=1):
    parts = np.random.default_rng(seed).standard_normal(2 * samples) / np.sqrt(2)
    return (parts.view(complex) * 10 ** (level_dbfs / 20)).astype(np.complex64)


def _turning(cycles):
    return (0.3 * np.exp(2j * np.pi * cycles)).astype(np.complex64)


def _sweep(samples):
    n = np.arange(samples)
    return _turning(0.2 * n * (n / samples - 1))


def _qpsk(symbols, seed=2):
    points = 1j ** np.random.default_rng(seed).integers(4, size=symbols)
    return (0.2 * np.convolve(np.repeat(points, 4), np.hanning(7) / 3, "same")).astype("c8")


_N = np.arange(20_000)
KINDS = {
    "qpsk": _qpsk(7500)[:-1],  # An odd length, which a Pluto's buffer cannot have.
    "tone": _turning(_N[:1000] * 0.037),
    "two tones": (_turning(_N[:1000] * 0.037) + _turning(_N[:1000] * -0.11)) / 2,
    "fast sweep": _sweep(4096),
    "slow sweep": _sweep(60_000),
    "keyed carrier": _turning(_N * 0.05) * (_N % 10_000 < 7000),
    "bursts": np.concatenate([np.zeros(21_000, "c8"), _qpsk(750)]),
}


def joint_above_noise_db(tx, rx, noise, reach=3):
    """For each RX, what plain least squares on every row of TX leaves, over the noise."""
    terms, rx = [np.ones(tx.shape[-1])], np.atleast_2d(rx)
    for x in np.atleast_2d(tx).astype(complex):
        lags = sum(abs(np.correlate(y[400:3400] - y.mean(), x[400:3000], "valid")) for y in rx)
        shifts = np.argmax(lags) + np.arange(-reach, reach + 1)
        terms += [np.roll(b, k) for b in (x, x.conj(), x * abs(x) ** 2) for k in shifts]
    basis, target = np.array(terms).T[400:-reach], rx.T[400:-reach]
    weights = np.linalg.solve(basis.conj().T @ basis, basis.conj().T @ target)
    left = np.mean(abs(target - basis @ weights) ** 2, axis=0)
    return 10 * np.log10(left / np.var(noise, axis=-1))
