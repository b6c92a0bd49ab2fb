"""The parts of a transceiver. Each keeps its own state, so any chunking gives the same output."""

import math
from collections.abc import Callable

import numpy as np

from sdrsic.model.budget import pa_drive
from sdrsic.model.filters import IqFilters, gaussian
from sdrsic.model.settings import TwinSettings
from sdrsic.units import from_db

FarEndSource = Callable[[int], np.ndarray | None]  # Its next samples, if there is a far end.

_MOST_SHIFTED_TAPS = 12
_DITHER_LEVELS = 8
_DRIFT_RAYS = 16
_DRIFT_KNOT_SAMPLES = 64


class History:
    """The last `samples` of a stream, zero before it starts."""

    def __init__(self, samples: int) -> None:
        self._past = np.zeros(samples, complex)

    def extend(self, block: np.ndarray) -> np.ndarray:
        """The remembered samples followed by `block`."""
        joined = np.concatenate([self._past, block])
        self._past = joined[len(block) :]
        return joined

    def delay(self, block: np.ndarray) -> np.ndarray:
        return self.extend(block)[: len(block)]


class Fir:
    def __init__(self, taps: np.ndarray) -> None:
        self._taps = taps
        self._history = History(len(taps) - 1)

    def __call__(self, block: np.ndarray, taps: np.ndarray | None = None) -> np.ndarray:
        """Filter `block`. Taps of shape (lags, samples) vary in time and replace the fixed ones."""
        taps = self._taps if taps is None else taps
        joined = self._history.extend(block)
        last = len(taps) - 1
        if taps.ndim == 1 and last > _MOST_SHIFTED_TAPS and len(block):
            return np.convolve(joined, taps, "valid")
        # For a few taps, shifted sums are several times faster than np.convolve.
        out = joined[last:] * taps[0]
        for lag in range(1, len(taps)):
            out += joined[last - lag : len(joined) - lag] * taps[lag]
        return out


class Mixer:
    """Frequency-dependent I/Q imbalance."""

    def __init__(self, filters: IqFilters, gain: float = 1.0) -> None:
        self._direct = Fir(gain * filters.direct)
        self._image = Fir(gain * filters.image)

    def __call__(self, block: np.ndarray) -> np.ndarray:
        out = self._direct(block)
        out += self._image(block.conj())
        return out


def amplify(u: np.ndarray, settings: TwinSettings) -> np.ndarray:
    """The PA, with unit small-signal gain, for `u` of unit mean power at the set TX power.

    The cubic is u (1 - |u|^2 / IIP3), held at its peak where it would fold back. Rapp's curve is
    u / (1 + (|u|^2 / saturation)^p)^(1 / 2p).
    """
    power = u.real**2 + u.imag**2
    if settings.pa_saturation_dbm is not None:
        p = settings.pa_smoothness
        power *= from_db(settings.tx_power_dbm - settings.pa_saturation_dbm)
        return u * (1 + power**p) ** (-0.5 / p)
    power *= pa_drive(settings)
    gain = 1 - power
    beyond = power > 1 / 3
    gain[beyond] = 2 / 3 / np.sqrt(3 * power[beyond])
    return u * gain


class Drift:
    """Each tap's slowly fading share of itself, of mean power `level`, by Clarke's model."""

    def __init__(self, taps: int, level: float, cycles: float, rng: np.random.Generator) -> None:
        shape = (taps, _DRIFT_RAYS, 1)
        self._cycles = cycles * np.cos(2 * np.pi * rng.random(shape))  # A sample.
        self._rays = math.sqrt(level / _DRIFT_RAYS) * np.exp(2j * np.pi * rng.random(shape))

    def between(self, start: int, stop: int) -> np.ndarray:
        """Shape (taps, stop - start), interpolated between knots at fixed sample numbers."""
        step = _DRIFT_KNOT_SAMPLES
        knots = np.arange(start - start % step, stop + step, step)
        values = (self._rays * np.exp(2j * np.pi * self._cycles * knots)).sum(axis=1)
        return np.array([np.interp(np.arange(start, stop), knots, row) for row in values])


class Converter:
    """Thermal noise, then an ADC with rails at +-1.

    `adc_bits` span peaks `papr_db` above the mean, as in the link budget. OFDM exceeds such peaks
    so often that clipping would swamp all other noise, hence the over-range bits. Subtractive
    dither keeps the error at step^2 / 12 even for a silent input, so that a recording with TX off
    shows the floor that a canceller faces.
    """

    def __init__(self, settings: TwinSettings, thermal: float, rng: np.random.Generator) -> None:
        self._steps = 2.0 ** (settings.adc_bits + settings.adc_overrange_bits - 1)
        self._thermal = thermal
        self._dithered = settings.adc_dither
        self._noise_rng, self._dither_rng = rng.spawn(2)

    def __call__(self, block: np.ndarray) -> np.ndarray:
        rails = (block + gaussian(len(block), self._thermal, self._noise_rng)).view(np.float64)
        rails *= self._steps
        dither: np.ndarray | float = 0.0
        if self._dithered:
            uniform = self._dither_rng.random(len(rails), np.float32)
            dither = np.floor(uniform * _DITHER_LEVELS) / _DITHER_LEVELS
        rails += dither
        np.rint(rails, out=rails)
        rails -= dither
        np.clip(rails, -self._steps, self._steps - 1, out=rails)
        rails /= self._steps
        return rails.view(np.complex128)
