"""Random simulated radios, each with several of the manual's impairments at once.

All but the noise and the far end is a function of TX, so a perfect canceller ends at the noise.
Abrupt events fall in the second quarter, and the last half is scored. It shares no code with the
twin or the canceller.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage, signal

import sdrsic
from sdrsic.units import from_db, to_db

NOISE_DB = -50
_BLOCK, _ADC = 4096, "clipping ADC"


@dataclass
class Radio:
    """`leak` passes one impairment after another."""

    rng: np.random.Generator
    samples: int
    names: list[str] = field(default_factory=list)
    tx: np.ndarray = field(init=False)
    leak: np.ndarray = field(init=False)
    far_end: np.ndarray = field(init=False)
    rx: np.ndarray = field(init=False)

    def gaussian(self, width_cycles: float = 1) -> np.ndarray:
        white = self.rng.normal(size=2 * self.samples).view(complex)
        if width_cycles < 1:
            white = signal.oaconvolve(white, signal.firwin(201, width_cycles), "same")
        return white / white.std()

    def gain(self, level_db: float) -> complex:
        return complex(from_db(level_db / 2) * np.exp(1j * self.rng.uniform(0, 2 * np.pi)))

    def on_and_off(self, mean_samples: int) -> np.ndarray:
        edges = np.cumsum(self.rng.integers(mean_samples // 3, 5 * mean_samples // 3, 1000))
        return ndimage.gaussian_filter1d(1.0 - np.searchsorted(edges, self.time) % 2, 6)

    def after_an_event(self) -> np.ndarray:
        return self.time > self.samples * self.rng.uniform(0.25, 0.45)

    def read_at(self, time_samples: np.ndarray) -> np.ndarray:
        """The leak between its samples, and zero outside them."""
        fine = signal.resample_poly(self.leak, 2, 1, window=("kaiser", 10))
        return np.asarray(ndimage.map_coordinates(fine, [2 * time_samples], order=5))

    def multipath(self) -> np.ndarray:
        taps = [self.gain(-5 * lag - 6 * (lag > 0)) for lag in range(6)]
        return np.asarray(signal.lfilter(taps, 1, self.leak))

    @property
    def time(self) -> np.ndarray:
        return np.arange(self.samples)


def _qpsk(r: Radio) -> np.ndarray:
    factor = int(r.rng.choice([4, 8, 16]))
    symbols = 1j ** r.rng.integers(4, size=r.samples // factor + 1)
    return np.asarray(signal.resample_poly(symbols, factor, 1)[: r.samples])


def _gfsk(r: Radio) -> np.ndarray:
    bits = r.rng.choice([-1.0, 1.0], r.samples)[r.time // 8]
    return np.exp(1j * np.cumsum(ndimage.gaussian_filter1d(bits, 3)) * np.pi / 16)


def _power_control(r: Radio) -> np.ndarray:
    levels = 10 ** (r.rng.uniform(-10, 0, r.samples)[r.time // 25_000] / 20)
    return np.asarray(r.gaussian(0.4) * ndimage.gaussian_filter1d(levels, 6))


def _tail(r: Radio) -> np.ndarray:
    taps = r.gaussian()[:300] * np.exp(-np.arange(300) / 60)
    return np.asarray(r.leak + signal.lfilter(0.04 * taps / np.linalg.norm(taps), 1, r.leak))


Stage = Callable[[Radio], np.ndarray]
WAVEFORMS: dict[str, Stage] = {
    "OFDM": lambda r: r.gaussian(r.rng.uniform(0.2, 0.45)),
    "packets": lambda r: r.gaussian(0.4) * r.on_and_off(6000),
    "power control": _power_control,
    "QPSK": _qpsk,
    "GFSK": _gfsk,
}
# In the order in which the signal meets them.
IMPAIRMENTS: dict[str, Stage] = {
    "saturation": lambda r: r.leak / np.sqrt(1 + np.abs(r.leak / r.rng.uniform(2.5, 4)) ** 2),
    "changed path": lambda r: np.where(r.after_an_event(), r.multipath(), r.leak),
    "far echo": lambda r: r.leak + r.gain(-30) * r.read_at(r.time - r.rng.uniform(150, 3000)),
    "echo tail": _tail,
    "moving reflector": lambda r: (
        r.leak + r.gain(-30) * np.roll(r.leak, 9) * np.exp(1j * r.rng.normal(0, 6e-6) * r.time)
    ),
    "clock offset": lambda r: r.read_at(r.time * (1 - r.rng.uniform(0, 40e-6))),
    "carrier offset": lambda r: r.leak * np.exp(1j * r.rng.normal(0, 5e-3) * r.time),
    "gain step": lambda r: r.leak * np.where(r.after_an_event(), r.gain(-2), 1),
    "lost samples": lambda r: r.read_at(r.time + r.after_an_event() * r.rng.integers(1, 3000)),
    "LNA": lambda r: r.leak * (1 - 0.003 * np.abs(r.leak) ** 2),
    "RX image": lambda r: r.leak + r.gain(-33) * r.leak.conj(),
}
FAR_ENDS: dict[str, Stage] = {
    "steady far end": lambda r: r.gain(NOISE_DB + 15) * r.gaussian(0.4),
    "far end's packets": lambda r: r.gain(NOISE_DB + 25) * r.gaussian(0.4) * r.on_and_off(10_000),
}


def drawn(seed: int, samples: int = 400_000) -> Radio:
    """Every radio has I/Q imbalance, a cubic amplifier, multipath and DC; and two to five more."""
    r = Radio(np.random.default_rng(seed), samples)
    waveform = str(r.rng.choice([*WAVEFORMS]))
    chosen = r.rng.choice([*IMPAIRMENTS, _ADC, *FAR_ENDS], r.rng.integers(2, 6), replace=False)
    r.names = [waveform, *(name for name in [*IMPAIRMENTS, _ADC, *FAR_ENDS] if name in chosen)]
    r.tx = WAVEFORMS[waveform](r)
    u = r.tx + r.gain(-33) * r.tx.conj() + r.gain(-40)
    r.leak = u * (1 + r.gain(-40) * np.abs(u) ** 2)
    if "saturation" in chosen:  # The only one that comes before the path.
        r.leak = IMPAIRMENTS["saturation"](r)
    r.leak = np.pad(r.multipath(), (r.rng.integers(10, 300), 0))[:samples]
    for name in r.names:
        if name in IMPAIRMENTS and name != "saturation":
            r.leak = IMPAIRMENTS[name](r)
    r.far_end = sum((FAR_ENDS[name](r) for name in r.names if name in FAR_ENDS), np.zeros(samples))
    r.rx = r.leak + r.far_end + r.gain(NOISE_DB) * r.gaussian() + r.gain(-30)
    if _ADC in chosen:
        level = np.quantile(np.abs(r.rx.real), 0.998)
        whole, r.rx = r.rx, r.rx.view(float).clip(-level, level).view(complex)
        # A rail takes the far end's I or Q too, which no canceller can bring back.
        r.far_end = (r.far_end + 0j).view(float) * (whole.view(float) == r.rx.view(float))
        r.far_end = r.far_end.view(complex)
    return r


def above_noise_db(radio: Radio, stream: bool) -> float:
    """The residual less the far end. A stream's TX is a block ahead, as a radio's is."""
    if stream:
        canceller, cuts = sdrsic.Canceller(), np.arange(_BLOCK, radio.samples, _BLOCK)
        blocks = map(canceller.process, np.split(radio.tx, cuts + _BLOCK), np.split(radio.rx, cuts))
        residual = np.concatenate([*blocks, canceller.flush()])
    else:
        residual = sdrsic.cancel(sdrsic.Capture(radio.tx, radio.rx)).residual
    left = (residual - radio.far_end)[radio.samples // 2 : -_BLOCK]
    return float(to_db(np.mean(np.abs(left) ** 2)) - NOISE_DB)


def run(count: int = 100) -> None:
    print(f"{count} simulated radios; dB above the noise, as a file and as a stream")
    figures_db, times_s = np.empty((count, 2)), np.empty(count)
    for seed in range(count):
        radio, start_s = drawn(seed), time.process_time()
        figures_db[seed, 0] = above_noise_db(radio, stream=False)
        times_s[seed] = time.process_time() - start_s
        figures_db[seed, 1] = above_noise_db(radio, stream=True)
        if figures_db[seed].max() > 3:
            print(f"  seed {seed}: {figures_db[seed].round(1)} {', '.join(radio.names)}")
    for name, column in zip(("file", "stream"), figures_db.T, strict=True):
        counts = (f"{np.sum(column <= most)} within {most} dB" for most in (1.5, 3, 10))
        print(f"{name}: {', '.join(counts)}")
    print(f"the slowest file takes {times_s.max() / np.median(times_s):.1f} times the median")
