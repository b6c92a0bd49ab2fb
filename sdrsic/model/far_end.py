"""The other station of a full-duplex link, as our antenna hears it."""

import math
from typing import Any

import numpy as np

from sdrsic.model.settings import TwinSettings
from sdrsic.system.jit import kernel
from sdrsic.wlan import mac, phy
from sdrsic.wlan.resample import Resampler
from sdrsic.wlan.waveform import Traffic

FREQUENCY_HZ = 2.412e9  # WLAN channel 1
_PATH_POWERS = (0.87, 0.1, 0.03)  # A direct path and two echoes, 50 ns apart.
_MAX_OFFSET_PPM = 20.0  # What the standard allows a station's oscillator at 5 GHz.
_CHUNK_SAMPLES = 16384


class FarEnd:
    """Back-to-back data frames of unit mean power, with their own channel, timing and oscillator.

    The stream opens in the middle of a frame. One oscillator error, drawn within 20 ppm unless it
    is set, moves both the carrier and the sample clock. The channel is 20 MHz wide; below 20 MS/s
    it is clocked down to fill the sample rate.

    In step, it takes its width and timing from TX instead, as under a full-duplex MAC: each frame
    arrives `wanted_lag_samples` after the leak of one of ours.
    """

    def __init__(self, settings: TwinSettings, rng: np.random.Generator) -> None:
        s = settings
        offset = draw_offset(s, rng)
        oversampling, clock_offset = max(s.rate_hz / phy.CHANNEL_WIDTH_HZ, 1.0), offset
        if s.wanted_lag_samples is not None:
            oversampling, clock_offset = s.oversampling, 1e-6 * s.clock_offset_ppm
        made_at = math.ceil(oversampling)
        period = phy.rate_of(s.wanted_rate_mbps).frame_samples(s.wanted_octets) * made_at

        self._paths = draw_paths(rng)
        self._spacing = made_at
        self._resampler = Resampler(made_at / oversampling * (1 + clock_offset))
        self._cycles_per_sample = offset * FREQUENCY_HZ / s.rate_hz
        self._turns = np.exp(
            2j * np.pi * self._cycles_per_sample * np.arange(_CHUNK_SAMPLES)
        ).astype(np.complex64)
        self._origin = period * (1 + rng.uniform())  # Where in the sent stream our sample 0 lies.
        if s.wanted_lag_samples is not None:
            self._origin = -s.delay_samples - s.wanted_lag_samples
        self._traffic = Traffic(
            np.random.default_rng(rng.integers(2**63)),
            oversampling=made_at,
            rate_mbps=s.wanted_rate_mbps,
            octets=s.wanted_octets,
            address=mac.FAR_END_ADDRESS,
        )
        self._sent_from = min(math.floor(self._origin) - period, 0)  # Silence before its start.
        self._sent = np.zeros(-self._sent_from, np.complex64)
        self._ready = np.zeros(0, np.complex64)
        self._made = 0
        self._truth: dict[str, Any] = {
            "address": mac.FAR_END_ADDRESS,
            "rate_mbps": s.wanted_rate_mbps,
            "octets": s.wanted_octets,
            "oversampling": oversampling,
            "carrier_offset_hz": offset * FREQUENCY_HZ,
            "period_samples": period / self._resampler.step,
        }
        self._first_start = (made_at - 1 - self._origin) / self._resampler.step

    def take(self, samples: int) -> np.ndarray:
        """The next `samples` samples, as complex64. Any chunking gives the same stream."""
        chunks = -((len(self._ready) - samples) // _CHUNK_SAMPLES)
        ready = np.concatenate([self._ready, *(self._next_chunk() for _ in range(chunks))])
        self._ready = ready[samples:].copy()
        return ready[:samples]

    def truth(self, since_sample: int = 0) -> dict[str, Any]:
        """What was sent, for a recording that begins at `since_sample` of this stream.

        Frame k starts at `first_sample + k * period_samples` and lasts one period.
        """
        first, period = self._first_start - since_sample, self._truth["period_samples"]
        return {**self._truth, "first_sample": max(first, first % period)}

    def _next_chunk(self) -> np.ndarray:
        resampler, echo = self._resampler, (len(self._paths) - 1) * self._spacing
        first = self._origin + self._made * resampler.step
        begin = math.floor(first) - resampler.reach - echo
        end = int(first + _CHUNK_SAMPLES * resampler.step) + resampler.reach + 2
        if (missing := end - self._sent_from - len(self._sent)) > 0:
            fresh = self._traffic.take(missing + 3 * _CHUNK_SAMPLES)  # Batches are cheaper.
            self._sent = np.concatenate([self._sent, fresh])
        self._sent, self._sent_from = self._sent[begin - self._sent_from :], begin

        faded = np.empty(end - begin - echo, np.complex64)
        _fade(self._sent, self._paths, self._spacing, faded)
        chunk = resampler.read(faded, first - begin - echo, _CHUNK_SAMPLES)
        phase = np.complex64(np.exp(2j * np.pi * self._cycles_per_sample * self._made))
        self._made += _CHUNK_SAMPLES
        chunk *= self._turns
        chunk *= phase
        return chunk


@kernel
def _fade(sent: np.ndarray, paths: np.ndarray, spacing: int, faded: np.ndarray) -> None:
    direct, near, far = paths[0], paths[1], paths[2]
    now, before = sent[2 * spacing :], sent[spacing:]
    for n in range(len(faded)):
        faded[n] = direct * now[n] + near * before[n] + far * sent[n]


def draw_offset(settings: TwinSettings, rng: np.random.Generator) -> float:
    """The far end's oscillator error, as a fraction."""
    drawn = 1e-6 * rng.uniform(-_MAX_OFFSET_PPM, _MAX_OFFSET_PPM)
    return drawn if settings.wanted_offset_hz is None else settings.wanted_offset_hz / FREQUENCY_HZ


def draw_paths(rng: np.random.Generator) -> np.ndarray:
    """Gains of random phase, scaled to unit power over the used subcarriers."""
    paths = np.sqrt(_PATH_POWERS) * np.exp(2j * np.pi * rng.uniform(size=len(_PATH_POWERS)))
    response = np.fft.fft(paths, phy.FFT_SAMPLES)[phy.CARRIERS]
    return (paths / np.sqrt(np.mean(np.abs(response) ** 2))).astype(np.complex64)
