"""Small synthetic transceivers for the core's tests, independent of the package's own twin."""

from dataclasses import dataclass

import numpy as np

import sdrsic

NOISE_DB = -55


def db(ratio):
    return 10 * np.log10(ratio)


def power(values):
    return float(np.mean(np.abs(values) ** 2))


def white(rng, samples):
    return rng.standard_normal((samples, 2)) @ [1, 1j] / np.sqrt(2)


def band_limited(rng, samples, occupancy=0.45):
    spectrum = np.fft.fft(white(rng, samples))
    x = np.fft.ifft(spectrum * (np.abs(np.fft.fftfreq(samples)) < occupancy / 2))
    return x / np.sqrt(power(x))


def lag(values, samples):
    """`values` later by a whole number of samples, at the same length."""
    padded = np.pad(values, abs(samples))
    return padded[abs(samples) - samples :][: len(values)]


def channel(rng, taps=5):
    h = white(rng, taps) * 0.45 ** np.abs(np.arange(taps) - 1)
    h[1] = np.exp(2j * np.pi * rng.random())
    return h / np.linalg.norm(h)


def cubic(u):
    return u * (1 - (0.012 + 0.005j) * np.abs(u) ** 2)


def rapp(back_off_db):
    def amplifier(u):
        r = np.abs(u) / 10 ** (back_off_db / 20)
        return u / (1 + r**4) ** 0.25 * np.exp(0.3j * r**2 / (1 + r**2))

    return amplifier


def leak(x, h, amplifier=cubic):
    """I/Q imbalance, amplifier, channel, and the receiver's own imbalance. The main tap is at 1."""
    y = np.convolve(amplifier(x + (0.02 - 0.015j) * x.conj()), h)[: len(x)]
    return y + (0.01 + 0.012j) * y.conj()


@dataclass
class Scene:
    rng: np.random.Generator
    tx: np.ndarray
    h: np.ndarray

    @classmethod
    def seeded(cls, seed, samples=40_000, occupancy=0.45):
        rng = np.random.default_rng(seed)
        return cls(rng, band_limited(rng, samples, occupancy), channel(rng))

    def noise(self, samples):
        return white(self.rng, samples) * 10 ** (NOISE_DB / 20)

    def capture(self, leaked=None, tx=None, wanted=None):
        leaked = leak(self.tx, self.h) if leaked is None else leaked
        rx = leaked + self.noise(len(leaked)) + (0 if wanted is None else wanted)
        tx = self.tx if tx is None else tx
        return sdrsic.Capture(tx, rx, noise=self.noise(8192), wanted=wanted)


def score_db(rx, residual):
    """The published score, written out plainly."""
    last = slice(len(rx) - len(rx) // 10, len(rx) - 32)
    return db(np.var(rx[last]) / power(residual[last]))


def in_chunks(canceller, tx, rx, sizes):
    """Stream both through `canceller`, cycling through block `sizes`."""
    blocks, start = [], 0
    while start < len(rx):
        stop = start + sizes[len(blocks) % len(sizes)]
        blocks.append(canceller.process(tx[start:stop], rx[start:stop]))
        start = stop
    return np.concatenate([*blocks, canceller.flush()])


def turning(cycles, samples):
    return np.exp(2j * np.pi * cycles * samples)


def loudest_db(rx, residual, window=4096):
    """The most that any `window` samples of the residual exceed RX."""
    sums = (np.cumsum(np.abs(v.astype(complex)) ** 2) for v in (residual, rx))
    ours, theirs = (total[window:] - total[:-window] for total in sums)
    return db((ours / theirs).max())
