"""What a hardware radio sends: WLAN frames, scaled and rounded exactly as its DAC gets them."""

import math

import numpy as np

from sdrsic import wlan

LAG_SAMPLES = 256  # How far RX lags TX in what a driver hands over, so that all taps are causal.
LEVEL_DBFS = -12.0  # Mean power. The frames peak 12 dB above it.

_WLAN_RATE_HZ = 20e6
_DAC_STEPS = 2048  # Every supported radio keeps at least 12 bits.
_TAPER_SAMPLES = 16


def oversampling_for(sample_rate_hz: float) -> int:
    """Samples per WLAN sample.

    Multiples of 20 MS/s give standard frames. Any other rate gives the same frames played slower,
    at least twice oversampled, so that they never outgrow a 20 MHz channel.
    """
    ratio = sample_rate_hz / _WLAN_RATE_HZ
    if math.isclose(ratio, round(ratio), rel_tol=1e-5):
        return round(ratio)
    return max(2, math.ceil(ratio))


def to_dac(unit_power: np.ndarray) -> np.ndarray:
    """Scale to `LEVEL_DBFS` and round to 12 bits, with I and Q short of full scale (1.0)."""
    parts = np.ascontiguousarray(unit_power, np.complex64).view(np.float32)
    steps = np.rint(parts * np.float32(_DAC_STEPS * 10 ** (LEVEL_DBFS / 20)))
    np.clip(steps, 1 - _DAC_STEPS, _DAC_STEPS - 1, out=steps)
    return (steps / np.float32(_DAC_STEPS)).view(np.complex64)


def make_waveform(samples: int, rng: np.random.Generator, sample_rate_hz: float) -> np.ndarray:
    """Random frames for the DAC. Both ends fade, so a burst or a loop of it does not splatter."""
    frames = wlan.traffic(samples, rng, oversampling=oversampling_for(sample_rate_hz))
    edge = min(_TAPER_SAMPLES, samples // 2)
    ramp = np.sin(np.linspace(0, np.pi / 2, edge, endpoint=False)) ** 2
    frames[:edge] *= ramp
    frames[samples - edge :] *= ramp[::-1]
    return to_dac(frames)
