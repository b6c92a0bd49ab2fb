"""Oscillators and sample clocks. Each keeps its own state, so any chunking gives the same."""

import math

import numpy as np

from sdrsic.model.filters import SINC_HALF_WIDTH, windowed_sinc
from sdrsic.system.jit import kernel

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


class PhaseNoise:
    """A phase that keeps the share `memory` of itself each sample, and takes a Gaussian step."""

    def __init__(self, step_rad: float, memory: float, rng: np.random.Generator) -> None:
        self._step_rad, self._memory, self._rng = step_rad, memory, rng
        self._phase_rad = 0.0

    @classmethod
    def free_running(
        cls, linewidth_hz: float, rate_hz: float, rng: np.random.Generator
    ) -> "PhaseNoise":
        """Wiener noise: a Lorentzian line of full width `linewidth_hz` at half power."""
        return cls(math.sqrt(2 * math.pi * linewidth_hz / rate_hz), 1.0, rng)

    @classmethod
    def locked(
        cls, rms_deg: float, corner_hz: float, rate_hz: float, rng: np.random.Generator
    ) -> "PhaseNoise":
        """A synthesizer's: flat to its loop's corner, then falling by 20 dB a decade."""
        rms_rad, memory = math.radians(rms_deg), math.exp(-2 * math.pi * corner_hz / rate_hz)
        noise = cls(rms_rad * math.sqrt(1 - memory**2), memory, rng)
        noise._phase_rad = rms_rad * rng.standard_normal()  # It locked long ago.
        return noise

    def take(self, samples: int) -> np.ndarray:
        steps = self._step_rad * self._rng.standard_normal(samples)
        carrier = np.empty(samples, complex)
        self._phase_rad = _wander(self._phase_rad, self._memory, steps, carrier)
        return carrier


@kernel
def _wander(phase_rad: float, memory: float, steps: np.ndarray, carrier: np.ndarray) -> float:
    for n in range(len(steps)):
        phase_rad = memory * phase_rad + steps[n]
        carrier[n] = complex(math.cos(phase_rad), math.sin(phase_rad))
    return phase_rad


class SampleClock:
    """Sample n of the output is the input at time n (1 + offset), once the input settles it."""

    def __init__(self, offset_ppm: float) -> None:
        self._offset = 1e-6 * offset_ppm
        fractions = np.arange(_CLOCK_PHASES + 1) / _CLOCK_PHASES
        self._taps = np.array([windowed_sinc(part, SINC_HALF_WIDTH) for part in fractions])
        self._held = np.zeros(SINC_HALF_WIDTH - 1, complex)
        self._dropped = self._made = 0

    def __call__(self, block: np.ndarray) -> np.ndarray:
        held = np.concatenate([self._held, block])
        samples = np.arange(self._made, self._made + len(held) * 1.01).astype(np.int64)
        slips = samples * self._offset  # Kept apart from the sample's number, for precision.
        whole = np.floor(slips)
        starts = samples + whole.astype(np.int64) - self._dropped
        count = int(np.searchsorted(starts, len(held) - self._taps.shape[1], "right"))
        out = np.empty(count, complex)
        _interpolate(held.real.copy(), held.imag.copy(), starts, slips - whole, self._taps, out)
        self._held = held[starts[count] :]
        self._dropped += int(starts[count])
        self._made += count
        return out


@kernel
def _interpolate(
    real: np.ndarray,
    imag: np.ndarray,
    starts: np.ndarray,
    fractions: np.ndarray,
    taps: np.ndarray,
    out: np.ndarray,
) -> None:
    for n in range(len(out)):
        place = fractions[n] * _CLOCK_PHASES
        row = min(int(place), _CLOCK_PHASES - 1)
        low, high, share = taps[row], taps[row + 1], place - row
        near_real, near_imag = real[starts[n] :], imag[starts[n] :]
        total_real = total_imag = 0.0
        for k in range(2 * SINC_HALF_WIDTH):
            tap = low[k] + share * (high[k] - low[k])
            total_real += tap * near_real[k]
            total_imag += tap * near_imag[k]
        out[n] = complex(total_real, total_imag)
