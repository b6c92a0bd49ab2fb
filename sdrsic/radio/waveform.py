"""What a hardware radio sends: WLAN frames or the user's waveform, exactly as its DAC gets them."""

import copy
import functools
import math
from typing import Any

import numpy as np

from sdrsic import wlan
from sdrsic.errors import InputError
from sdrsic.radio.base import RadioSettings
from sdrsic.radio.checks import window_powers
from sdrsic.radio.continuity import blind_spots
from sdrsic.radio.send import MOST_SAMPLES, check_rate, looped, own_waveform
from sdrsic.units import to_db
from sdrsic.wlan.mac import OWN_ADDRESS
from sdrsic.wlan.phy import CHANNEL_WIDTH_HZ

LAG_SAMPLES = 256  # How far RX lags TX in what a driver hands over, so that all taps are causal.
LEVEL_DBFS = -12.0  # Mean power. The frames peak 12 dB above it.

_DAC_STEPS = 2048  # Every supported radio keeps at least 12 bits.
_TAPER_SAMPLES = 16
_TEST_WINDOW = 2048
_ON_AIR = 0.1  # Of the loudest window's power.
_FAINT_DBFS = -40.0  # Within 34 dB of the rounding.


def oversampling_for(sample_rate_hz: float) -> int:
    """Samples per WLAN sample.

    Multiples of 20 MS/s give standard frames. Any other rate gives the same frames played slower,
    at least twice oversampled, so that they never outgrow a 20 MHz channel.
    """
    ratio = sample_rate_hz / CHANNEL_WIDTH_HZ
    if math.isclose(ratio, round(ratio), rel_tol=1e-5):
        return round(ratio)
    return max(2, math.ceil(ratio))


def to_dac(samples: np.ndarray) -> np.ndarray:
    """Round to 12 bits, with I and Q short of full scale (1.0)."""
    steps = np.ascontiguousarray(samples, np.complex64).view(np.float32) * np.float32(_DAC_STEPS)
    np.clip(np.rint(steps, out=steps), 1 - _DAC_STEPS, _DAC_STEPS - 1, out=steps)
    steps *= np.float32(1 / _DAC_STEPS)
    return steps.view(np.complex64)


def make_waveform(
    samples: int, rng: np.random.Generator, sample_rate_hz: float, address: str = OWN_ADDRESS
) -> np.ndarray:
    """Random frames for the DAC."""
    frames = wlan.traffic(
        samples, rng, oversampling=oversampling_for(sample_rate_hz), address=address
    )
    return to_dac(_faded(frames) * np.float32(10 ** (LEVEL_DBFS / 20)))


def _faded(samples: np.ndarray) -> np.ndarray:
    """Fade both ends in place, so that a burst or a loop does not splatter."""
    edge = min(_TAPER_SAMPLES, samples.shape[-1] // 2)
    ramp = np.sin(np.linspace(0, np.pi / 2, edge, endpoint=False)) ** 2
    samples[..., :edge] *= ramp
    samples[..., samples.shape[-1] - edge :] *= ramp[::-1]
    return samples


def _on_air(samples: np.ndarray) -> np.ndarray:
    """For each test window, whether it holds a signal."""
    powers = window_powers(samples, _TEST_WINDOW)
    return powers >= _ON_AIR * powers.max()


class Waveform:
    """All that a radio sends, test bursts too: `own` if the user gave one, else random frames.

    Each has a row for each transmitter.
    """

    def __init__(self, settings: RadioSettings, most_samples: int = MOST_SAMPLES) -> None:
        check_rate(settings, settings.sample_rate_hz)
        given = own_waveform(settings, most_samples)
        self.own = to_dac(np.atleast_2d(given.samples)) if given else None
        self._rows, self._address = len(settings.antenna_channels), settings.address or OWN_ADDRESS
        self.warnings = given.warnings if given else []
        self.meta: dict[str, Any] = {"sent": given.meta} if given else {}
        if given and (level_dbfs := to_db(given.on_air_power)) < _FAINT_DBFS:
            faint = f"the waveform to send is at {level_dbfs:.0f} dBFS, so a 12-bit DAC rounds"
            if self.own is None or not self.own.any():
                raise InputError(f"{faint} it to zeros. Scale it up to a peak just under 1.")
            self.warnings.append(f"{faint} it coarsely. Scale it up to a peak just under 1.")

        if self.own is not None and (self.own == self.own[:, :1]).all():
            raise InputError(
                "the waveform to send is constant, which a receiver cannot tell from its own DC. "
                "Move the tone off the centre frequency."
            )

    def frames(self, samples: int, rng: np.random.Generator, rate_hz: float) -> np.ndarray:
        rows = [make_waveform(samples, rng, rate_hz, self._address) for _ in range(self._rows)]
        return np.stack(rows)

    def burst(
        self, lead: int, samples: int, rng: np.random.Generator, rate_hz: float
    ) -> np.ndarray:
        """`lead` samples to be thrown away, and then `samples` from the waveform's start."""
        if self.own is None:
            return self.frames(lead + samples, rng, rate_hz)
        return to_dac(_faded(looped(self.own, -lead, lead + samples)))

    def loop(self, frames_samples: int, rng: np.random.Generator, rate_hz: float) -> np.ndarray:
        """One period of an endless transmission: all of the user's, or so many of frames."""
        return self.frames(frames_samples, rng, rate_hz) if self.own is None else self.own

    @functools.cached_property
    def loudest(self) -> "Waveform":
        """The same from its loudest stretch on: what test bursts send, to choose gains by."""
        rolled = copy.copy(self)
        if self.own is not None:
            start = int(np.argmax(window_powers(self.own, _TEST_WINDOW))) * _TEST_WINDOW
            rolled.own = np.roll(self.own, 2 * _TEST_WINDOW - start, axis=1)
        return rolled

    @functools.cached_property
    def longest_pause_samples(self) -> int:
        """For how long RX may hold nothing of ours."""
        longest = 0
        for on_air in map(_on_air, self._own_rows):
            bursts = np.flatnonzero(on_air)
            longest = max(longest, int(np.diff(bursts, append=bursts[0] + len(on_air)).max()) - 1)
        return longest * _TEST_WINDOW

    def covering(self, samples: int) -> int:
        """`samples`, or more if it takes more from the waveform's start to reach a signal."""
        firsts = (int(np.argmax(_on_air(row))) for row in self._own_rows)
        return max([samples, *((first + 4) * _TEST_WINDOW for first in firsts)])

    @functools.cached_property
    def blind_spots(self) -> list[str]:
        return list(dict.fromkeys(text for row in self._own_rows for text in blind_spots(row)))

    @property
    def _own_rows(self) -> list[np.ndarray]:
        return [] if self.own is None else [row for row in self.own if row.any()]
