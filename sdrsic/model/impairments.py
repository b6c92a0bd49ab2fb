"""The parts of a transceiver. Each keeps its own state, so any chunking gives the same output."""

import math
from collections.abc import Callable

import numpy as np

from sdrsic.model.budget import pa_drive
from sdrsic.model.filters import IqFilters, gaussian
from sdrsic.model.settings import TwinSettings
from sdrsic.system.inner import inner
from sdrsic.system.jit import kernel
from sdrsic.system.seeds import spawn
from sdrsic.units import from_db

FarEndSource = Callable[[int], np.ndarray | None]  # Its next samples, if there is a far end.

_TAPS_A_PASS = 4
_DITHER_BITS = 3
_DRIFT_RAYS = 16
_DRIFT_KNOT_SAMPLES = 64


class DelayLine:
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
        self._taps = np.pad(np.asarray(taps, complex), (0, -len(taps) % _TAPS_A_PASS))
        self._history = DelayLine(len(self._taps) - 1)

    def __call__(self, block: np.ndarray, shares: np.ndarray | None = None) -> np.ndarray:
        """Filter `block`. `shares[lag, n]` is what each tap gains at sample n, against itself."""
        joined, out = self._history.extend(block), np.zeros(len(block), complex)
        _add_filtered(joined, self._taps, out)
        if shares is not None:
            _add_varying(joined, self._taps, shares, out)
        return out


@kernel
def _add_filtered(joined: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    for lag in range(0, len(taps), _TAPS_A_PASS):
        a, b, c, d = taps[lag + 3], taps[lag + 2], taps[lag + 1], taps[lag]
        x = joined[len(taps) - _TAPS_A_PASS - lag :]
        for n in range(len(out)):
            out[n] += a * x[n] + b * x[n + 1] + c * x[n + 2] + d * x[n + 3]


@kernel
def _add_varying(joined: np.ndarray, taps: np.ndarray, shares: np.ndarray, out: np.ndarray) -> None:
    for lag in range(len(shares)):
        tap, x = taps[lag], joined[len(taps) - 1 - lag :]
        for n in range(len(out)):
            out[n] += tap * shares[lag, n] * x[n]


class Mixer:
    """Frequency-dependent I/Q imbalance, over two taps, and a constant that leaks in after it."""

    def __init__(self, filters: IqFilters, gain: float = 1.0, leak: complex = 0j) -> None:
        self._from_i = gain * (filters.direct + filters.image)
        self._from_q = 1j * gain * (filters.direct - filters.image)
        self._leak, self._last = complex(leak), 0j

    def __call__(self, block: np.ndarray) -> np.ndarray:
        out = np.empty(len(block), complex)
        if len(block):
            _mix(block, self._last, self._from_i, self._from_q, self._leak, out)
            self._last = complex(block[-1])
        return out


@kernel
def _mix(
    x: np.ndarray, last: complex, i: np.ndarray, q: np.ndarray, leak: complex, out: np.ndarray
) -> None:
    taps = i[0], q[0], i[1], q[1]
    out[0] = leak + _mixed(x[0], last, taps)
    for n in range(len(x) - 1):
        out[n + 1] = leak + _mixed(x[n + 1], x[n], taps)


@inner
def _mixed(now: complex, last: complex, taps: tuple[complex, ...]) -> complex:
    a, b, c, d = taps
    real = a.real * now.real + b.real * now.imag + c.real * last.real + d.real * last.imag
    imag = a.imag * now.real + b.imag * now.imag + c.imag * last.real + d.imag * last.imag
    return complex(real, imag)


def amplify(u: np.ndarray, settings: TwinSettings) -> np.ndarray:
    """The PA, with unit small-signal gain, for `u` of unit mean power at the set TX power.

    The cubic is u (1 - |u|^2 / IIP3), held at its peak where it would fold back. Rapp's curve is
    u / (1 + (|u|^2 / saturation)^p)^(1 / 2p).
    """
    if settings.pa_saturation_dbm is not None:
        p, power = settings.pa_smoothness, u.real**2 + u.imag**2
        power *= from_db(settings.tx_power_dbm - settings.pa_saturation_dbm)
        return u * (1 + power**p) ** (-0.5 / p)
    out = np.empty(np.shape(u), complex)
    _cubic(np.ascontiguousarray(u, complex).ravel(), pa_drive(settings), out.reshape(-1))
    return out


@kernel
def _cubic(u: np.ndarray, drive: float, out: np.ndarray) -> None:
    beyond = 0
    for n in range(len(u)):
        power = drive * (u[n].real * u[n].real + u[n].imag * u[n].imag)
        out[n] = complex((1 - power) * u[n].real, (1 - power) * u[n].imag)
        beyond += power > 1 / 3
    for n in range(len(u) if beyond else 0):  # Apart, since a root would slow every sample.
        power = drive * (u[n].real * u[n].real + u[n].imag * u[n].imag)
        if power > 1 / 3:
            out[n] = u[n] * (2 / 3 / math.sqrt(3 * power))


class Drift:
    """Each tap's slowly fading share of itself, of mean power `level`, by Clarke's model."""

    def __init__(self, taps: int, level: float, cycles: float, rng: np.random.Generator) -> None:
        shape = (taps, _DRIFT_RAYS)
        self._cycles = cycles * np.cos(2 * np.pi * rng.random(shape))  # A sample.
        self._rays = math.sqrt(level / _DRIFT_RAYS) * np.exp(2j * np.pi * rng.random(shape))

    def between(self, start: int, stop: int) -> np.ndarray:
        """Shape (taps, stop - start), interpolated between knots at fixed sample numbers."""
        before = start % _DRIFT_KNOT_SAMPLES
        rays = self._rays * np.exp(2j * np.pi * self._cycles * (start - before))
        spans = -((start - before - stop) // _DRIFT_KNOT_SAMPLES)
        shares = np.empty((len(rays), spans * _DRIFT_KNOT_SAMPLES), complex)
        _sum_rays(rays, np.exp(2j * np.pi * self._cycles * _DRIFT_KNOT_SAMPLES), shares)
        return np.ascontiguousarray(shares[:, before : before + stop - start])


def drift_of(settings: TwinSettings, taps: int, rng: np.random.Generator) -> Drift | None:
    if settings.drift_dbc is None:
        return None
    return Drift(taps, from_db(settings.drift_dbc), settings.drift_hz / settings.rate_hz, rng)


@kernel
def _sum_rays(rays: np.ndarray, turns: np.ndarray, shares: np.ndarray) -> None:
    for tap in range(len(rays)):
        earlier = 0j
        for knot in range(0, shares.shape[1] + 1, _DRIFT_KNOT_SAMPLES):
            value = 0j
            for ray in range(_DRIFT_RAYS):
                value += rays[tap, ray]
                rays[tap, ray] *= turns[tap, ray]
            if knot:
                span = shares[tap, knot - _DRIFT_KNOT_SAMPLES :]
                slope = (value - earlier) * (1 / _DRIFT_KNOT_SAMPLES)
                for n in range(_DRIFT_KNOT_SAMPLES):
                    span[n] = earlier + complex(n * slope.real, n * slope.imag)
            earlier = value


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
        self._noise_rng, self._dither_rng = spawn(rng, 2)

    def __call__(self, block: np.ndarray) -> np.ndarray:
        rx = gaussian(len(block), self._thermal, self._noise_rng)
        if self._dithered:
            bits = self._dither_rng.integers(2**64, size=len(block), dtype=np.uint64)
        else:
            bits = np.zeros(len(block), np.uint64)
        _convert(block.view(np.float64), bits.view(np.uint32), self._steps, rx.view(np.float64))
        return rx


@kernel
def _convert(signal: np.ndarray, bits: np.ndarray, steps: float, rails: np.ndarray) -> None:
    """`rails` holds the noise, and then the output. The highest of `bits` are the dither."""
    for n in range(len(rails)):
        dither = np.int32(bits[n] >> 32 - _DITHER_BITS) / (1 << _DITHER_BITS)
        level = np.rint((signal[n] + rails[n]) * steps + dither) - dither
        level = -steps if level < -steps else steps - 1 if level > steps - 1 else level
        rails[n] = level * (1 / steps)
