"""The user's own waveform: checked, brought within full scale, and looped."""

import math
from dataclasses import dataclass

import numpy as np

from sdrsic.errors import InputError
from sdrsic.radio.base import RadioSettings
from sdrsic.recording.signal import length_of, span_of
from sdrsic.units import to_db

MOST_SAMPLES = 1 << 26  # It is held in memory several times over, at 0.5 GB each.

_SCALED_PEAK = 0.9  # A DAC's interpolation filter overshoots between samples.
_SAME_RATE = 1e-5  # About as close as two radios' crystals agree.
_ENVELOPE_SAMPLES = 256


@dataclass(frozen=True, eq=False)
class OwnWaveform:
    """`samples` is complex64 within full scale: what the user gave, times `scale`.

    It is 1-D for one transmitter, and (channels, samples) for more.
    """

    samples: np.ndarray
    scale: float

    @property
    def warnings(self) -> list[str]:
        if self.scale == 1:
            return []
        return [
            f"the waveform to send would clip, as it peaks at {_SCALED_PEAK / self.scale:.4g} and "
            f"full scale is 1. It was scaled by {to_db(self.scale**2):.1f} dB."
        ]

    @property
    def meta(self) -> dict[str, float]:
        return {"samples": self.samples.shape[-1], "scale": self.scale}

    @property
    def on_air_power(self) -> float:
        """Mean power, with each stretch weighted by its own, so that pauses do not count."""
        length = self.samples.shape[-1]
        starts = np.arange(0, length, _ENVELOPE_SAMPLES)
        energies = np.add.reduceat(np.abs(self.samples) ** 2, starts, axis=-1).astype(float)
        powers = energies / np.diff(starts, append=length)
        return float(np.average(powers, weights=energies))


def own_waveform(settings: RadioSettings, most_samples: int = MOST_SAMPLES) -> OwnWaveform | None:
    """What `settings.send` holds, if anything, for a radio that can loop `most_samples`."""
    if settings.send is None:
        return None
    try:
        length = length_of(settings.send)
    except (TypeError, IndexError):
        length = None
    if length is None or isinstance(settings.send, str | bytes):
        raise InputError("send takes an array of samples; read a file with sdrsic.load first.")
    if length > most_samples:
        raise InputError(
            f"the waveform to send is too long: it has {length:,} samples, and this radio loops at "
            f"most {most_samples:,}. Cut it shorter."
        )
    given = span_of(settings.send, 0, length)
    rows = len(settings.antenna_channels)
    if given.shape != ((rows, length) if rows > 1 else (length,)) or given.dtype.kind not in "iufc":
        kind = "a 1-D array of numbers" if rows == 1 else f"{rows} rows of numbers, one for each TX"
        raise InputError(
            f"the waveform to send must be {kind}, not {given.dtype} of shape {given.shape}."
            + " For a row on each TX, give --channels." * (rows == 1 and given.ndim == 2)
        )
    if len(bad := np.nonzero(~np.isfinite(given))[-1]):
        raise InputError(f"sample {bad[0]} of the waveform to send is not finite; remove it.")
    if not given.any():
        raise InputError("the waveform to send is empty or all zeros; give one with a signal.")
    peak = max(abs(float(f(part))) for part in (given.real, given.imag) for f in (np.min, np.max))
    scale = _SCALED_PEAK / peak if peak > 1 else 1.0
    return OwnWaveform((given * scale).astype(np.complex64), scale)


def check_rate(settings: RadioSettings, radio_rate_hz: float | None) -> None:
    """Refuse to play a waveform at another rate than it was made for."""
    made_hz = settings.send_rate_hz
    if made_hz and radio_rate_hz and not math.isclose(made_hz, radio_rate_hz, rel_tol=_SAME_RATE):
        raise InputError(
            f"the waveform to send has a sample rate of {made_hz / 1e6:.9g} MS/s, but the radio's "
            f"is {radio_rate_hz / 1e6:.9g}. Resample it, or run the radio at the waveform's rate."
        )


def looped(period: np.ndarray, start: int, samples: int) -> np.ndarray:
    """A copy of `samples` from `start` on, of `period` repeated without end both ways."""
    start %= period.shape[-1]
    head = period[..., start : start + samples]
    repeats, rest = divmod(samples - head.shape[-1], period.shape[-1])
    return np.concatenate([head, np.tile(period, repeats), period[..., :rest]], axis=-1)
