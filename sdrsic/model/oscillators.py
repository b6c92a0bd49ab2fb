"""Oscillators and sample clocks. Each keeps its own state, so any chunking gives the same."""

import math
from functools import cache

import numpy as np

from sdrsic.model.filters import SINC_HALF_WIDTH, normal, windowed_sinc
from sdrsic.system.jit import kernel
from sdrsic.system.lanes import WHOLE, complex_total, load

_SMALL_RAD = 0.1  # Under which a short series gives sine and cosine to -200 dB.
_CLOCK_PHASES = 256  # Interpolating between so many filters leaves errors under -95 dB.


class Carrier:
    """A clean oscillator of `cycles` a sample."""

    def __init__(self, cycles: float) -> None:
        self._cycles = cycles
        self._sample = 0
        self._turns = np.ones(0, complex)

    def take(self, samples: int) -> np.ndarray:
        if samples > len(self._turns):
            self._turns = np.exp(2j * np.pi * self._cycles * np.arange(samples))
        first = np.exp(2j * np.pi * (self._cycles * self._sample % 1))
        self._sample += samples
        return first * self._turns[:samples]


class NoisyCarrier:
    """A phase that keeps the share `memory` of itself each sample, and takes a Gaussian step."""

    def __init__(self, step_rad: float, memory: float, rng: np.random.Generator) -> None:
        self._step_rad, self._memory, self._rng = step_rad, memory, rng
        self._phase_rad = 0.0

    @classmethod
    def free_running(
        cls, linewidth_hz: float, rate_hz: float, rng: np.random.Generator
    ) -> "NoisyCarrier":
        """Wiener noise: a Lorentzian line of full width `linewidth_hz` at half power."""
        return cls(math.sqrt(2 * math.pi * linewidth_hz / rate_hz), 1.0, rng)

    @classmethod
    def locked(
        cls, rms_deg: float, corner_hz: float, rate_hz: float, rng: np.random.Generator
    ) -> "NoisyCarrier":
        """A synthesizer's: flat to its loop's corner, then falling by 20 dB a decade."""
        rms_rad, memory = math.radians(rms_deg), math.exp(-2 * math.pi * corner_hz / rate_hz)
        noise = cls(rms_rad * math.sqrt(1 - memory**2), memory, rng)
        noise._phase_rad = rms_rad * rng.standard_normal()  # It locked long ago.
        return noise

    def take(self, samples: int) -> np.ndarray:
        steps = normal(samples, self._step_rad, self._rng)
        carrier = np.empty(samples, complex)
        self._phase_rad = _wander(self._phase_rad, self._memory, steps, carrier)
        return carrier


@kernel
def _wander(phase_rad: float, memory: float, steps: np.ndarray, carrier: np.ndarray) -> float:
    for n in range(len(steps)):
        phase_rad = memory * phase_rad + steps[n]
        if abs(phase_rad) < _SMALL_RAD:
            square = phase_rad * phase_rad
            cosine = 1 - square * (1 / 2 - square * (1 / 24 - square * (1 / 720)))
            carrier[n] = complex(cosine, phase_rad * (1 - square * (1 / 6 - square * (1 / 120))))
        else:
            carrier[n] = complex(math.cos(phase_rad), math.sin(phase_rad))
    return phase_rad


class SampleClock:
    """Sample n of the output is the input at time n (1 + offset), once the input settles it."""

    def __init__(self, offset_ppm: float) -> None:
        self._offset = 1e-6 * offset_ppm
        self._taps = _clock_filters()
        self._held = np.zeros(SINC_HALF_WIDTH - 1, np.complex64)
        self._dropped = self._made = 0

    def __call__(self, block: np.ndarray) -> np.ndarray:
        held = np.concatenate([self._held, block], dtype=np.complex64)
        out = np.empty(math.ceil(len(held) / (1 + self._offset)), complex)
        count, used = _interpolate(
            held.view(np.float32), self._dropped, self._made, self._offset, self._taps, out
        )
        self._held = held[used:]
        self._dropped += used
        self._made += count
        return out[:count]


@cache
def _clock_filters() -> np.ndarray:
    fractions = np.arange(_CLOCK_PHASES + 1) / _CLOCK_PHASES
    taps = [windowed_sinc(fraction, SINC_HALF_WIDTH) for fraction in fractions]
    return np.array(taps, np.float32).repeat(2, axis=1)  # For I and for Q: all 64 lanes.


@kernel
def _interpolate(
    parts: np.ndarray, dropped: int, made: int, offset: float, taps: np.ndarray, out: np.ndarray
) -> tuple[int, int]:
    """Gives how many samples it made, and how many of the input no later one needs."""
    count = 0
    while True:
        slip = (made + count) * offset  # Kept apart from the sample's number, for precision.
        start = made + count + math.floor(slip) - dropped
        if 2 * start + WHOLE > len(parts):
            return count, start
        place = (slip - math.floor(slip)) * _CLOCK_PHASES
        row = min(int(place), _CLOCK_PHASES - 1)
        low, high = load(taps, row * WHOLE), load(taps, (row + 1) * WHOLE)
        out[count] = complex_total((low + (high - low) * (place - row)) * load(parts, 2 * start))
        count += 1
