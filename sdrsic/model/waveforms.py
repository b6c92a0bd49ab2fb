"""What the twin transmits. Each waveform has unit mean power, and any chunking gives the same."""

import math
from typing import Any, Protocol

import numpy as np

from sdrsic.dsp.samples import squeezed
from sdrsic.model.filters import gaussian
from sdrsic.model.impairments import Fir
from sdrsic.model.settings import TwinSettings
from sdrsic.system.seeds import spawn
from sdrsic.units import from_db

_SUBCARRIERS = 64
_PREFIX = 16
_USED = np.r_[-25:0, 1:26]  # The paper leaves 14 subcarriers empty, where 802.11 leaves 12.
_QAM16 = np.array([-3, -1, 1, 3]) / math.sqrt(10)
_SYMBOLS_A_BATCH = 16


class _Waveform(Protocol):
    def take(self, samples: int, /) -> np.ndarray: ...


class WhiteGaussian:
    """The input that the paper's theory assumes."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def take(self, samples: int) -> np.ndarray:
        return gaussian(samples, 1.0, self._rng)


class ColouredGaussian:
    """Gaussian noise with this spectrum, given from minus to plus half the sample rate."""

    def __init__(self, rng: np.random.Generator, spectrum_db: tuple[float, ...]) -> None:
        amplitudes = np.fft.ifftshift(10 ** (np.array(spectrum_db) / 20))
        taps = np.fft.fftshift(np.fft.ifft(amplitudes))
        self._rng = rng
        self._filter = Fir(taps / np.linalg.norm(taps))
        self.take(len(taps))  # Fill the filter, so that the power is steady from the start.

    def take(self, samples: int) -> np.ndarray:
        return self._filter(gaussian(samples, 1.0, self._rng))


class PaperOfdm:
    """The paper's waveform: 16-QAM on 50 of 64 subcarriers, a prefix of 16, and no preamble."""

    def __init__(self, rng: np.random.Generator, oversampling: int = 4) -> None:
        self._rng = rng
        self._oversampling = oversampling
        self._ready = np.zeros(0, complex)

    def take(self, samples: int) -> np.ndarray:
        pieces, held = [self._ready], len(self._ready)
        while held < samples:
            pieces.append(self._batch())
            held += len(pieces[-1])
        joined = np.concatenate(pieces)
        self._ready = joined[samples:]
        return joined[:samples]

    def _batch(self) -> np.ndarray:
        levels = self._rng.choice(_QAM16, (_SYMBOLS_A_BATCH, 2 * len(_USED)))
        grid = np.zeros((_SYMBOLS_A_BATCH, _SUBCARRIERS * self._oversampling), complex)
        grid[:, _USED] = levels.view(complex) / math.sqrt(len(_USED))
        symbols = np.fft.ifft(grid, norm="forward")
        return np.hstack([symbols[:, -_PREFIX * self._oversampling :], symbols]).ravel()


class Transmitter:
    """The waveform that `settings` names, at its input power and within the DAC's full scale.

    Each channel sends its own, as a row. `address` is the sender's in WLAN frames.
    """

    def __init__(
        self, settings: TwinSettings, rng: np.random.Generator, address: str | None = None
    ) -> None:
        self._amplitude = math.sqrt(from_db(settings.input_power_db))
        self._clips = settings.model != "paper"  # The paper's equations have no DAC.
        rngs = [rng] if settings.channels == 1 else spawn(rng, settings.channels)
        self._waveforms = [_waveform(settings, each, address) for each in rngs]

    def take(self, samples: int) -> np.ndarray:
        tx = squeezed([waveform.take(samples) for waveform in self._waveforms])
        tx *= self._amplitude
        tx = tx.astype(np.complex64, copy=False)
        if self._clips:
            rails = tx.view(np.float32)
            np.clip(rails, -1, 1, out=rails)
        return tx


def _waveform(settings: TwinSettings, rng: np.random.Generator, address: str | None) -> _Waveform:
    if settings.waveform == "white":
        return WhiteGaussian(rng)
    if settings.waveform == "paper":
        return PaperOfdm(rng, settings.oversampling)
    if settings.waveform == "fitted" and settings.response is not None:
        return ColouredGaussian(rng, settings.response.tx_spectrum_db)
    from sdrsic.wlan import Traffic

    frames: dict[str, Any] = {"address": address} if address else {}
    if settings.wanted_lag_samples is not None:  # Equal frames keep the two stations in step.
        frames |= {"rate_mbps": settings.wanted_rate_mbps, "octets": settings.wanted_octets}
    return Traffic(rng, oversampling=settings.oversampling, **frames)
