"""Filters from TX to RX, fitted on the frequencies that TX fills and no others."""

from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from sdrsic.assess.regression import regression_on, weights_for
from sdrsic.assess.spectrum import Band
from sdrsic.dsp.samples import mean_power
from sdrsic.report.breakdown import Breakdown

_TAPER_BETA = 7.0  # Sidelobes 52 dB down, so that they do not pass for echoes.
_RESPONSE_POINTS = 512


class UnmeasurableError(Exception):
    """This recording cannot show it. The message says why, to the report's reader."""


@dataclass(frozen=True, eq=False)
class PathResponse:
    """A filter, known at `frequency` (cycles a sample), for an input of unit power."""

    frequency: np.ndarray
    gain: np.ndarray

    def impulse(self, delay_samples: np.ndarray) -> np.ndarray:
        """Through a taper over the band. A lone path peaks at its own gain."""
        taper = np.kaiser(len(self.frequency), _TAPER_BETA)
        turns = np.exp(2j * np.pi * np.outer(delay_samples, self.frequency))
        return turns @ (taper * self.gain) / taper.sum()


class InBand:
    """Filters on x and conj(x), fitted to RX over the DFT bins that those two occupy."""

    def __init__(self, ending: Breakdown, band: Band) -> None:
        self.ending, self.band = ending, band
        frequency = np.fft.fftfreq(len(ending.rx))
        self._kept = band.holds(frequency) | band.mirrored().holds(frequency)
        self._kept[0] = False  # DC.
        self.frequency = frequency[self._kept]
        x = ending.padded_tx
        self.inputs = {"linear": x}
        if abs(np.mean(ending.tx**2)) < 0.9 * mean_power(ending.tx):  # A real TX is its own image.
            self.inputs["image"] = x.conj()
        rows = np.vstack(
            [self.bins(ending.lagged(each, ending.lags)) for each in self.inputs.values()]
        )
        self.y = self.bins(ending.steady_rx())
        self._fit(rows)

    def allowing_for(self, rows: np.ndarray) -> Self:
        """The fit with further regressors, given at the kept bins."""
        wider = copy(self)
        wider._fit(np.vstack([self.rows, rows]))
        return wider

    def _fit(self, rows: np.ndarray) -> None:
        self.rows, self.regress = rows, regression_on(rows)
        self.weights = self.regress(self.y)
        self.error = self.y - self.weights @ rows

    def bins(self, values: np.ndarray) -> np.ndarray:
        return np.fft.fft(values, norm="ortho")[..., self._kept]

    def samples(self, bins: np.ndarray) -> np.ndarray:
        spectrum = np.zeros(len(self._kept), complex)
        spectrum[self._kept] = bins
        return np.fft.ifft(spectrum, norm="ortho")

    def gain(self, weights: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        """Of the first filter in `weights`."""
        lags, turn = self.ending.lags, np.exp(-2j * np.pi * frequency)
        return np.polyval(weights[: len(lags)][::-1], turn) * turn**lags.start

    def channel(self, weights: np.ndarray) -> np.ndarray:
        """The linear filter at the kept bins; zero where only the image lies."""
        return self.gain(weights, self.frequency) * self.band.holds(self.frequency)

    def responses(self, distortion: np.ndarray | None) -> dict[str, PathResponse]:
        names, rows = list(self.inputs), self.rows
        if distortion is not None:
            names.append("nonlinear")
            rows = np.vstack([rows, self.bins(self.ending.lagged(distortion, self.ending.lags))])
        weights = weights_for(rows, self.y)
        # Each weight takes up about one bin's worth of noise, whether or not there is a path.
        chance = len(self.ending.lags) * mean_power(self.y - weights @ rows) / len(self.y)
        found = {}
        for name, taps, own in zip(
            names, np.split(weights, len(names)), np.split(rows, len(names)), strict=True
        ):
            if name == "linear" or mean_power(taps @ own) > max(4 * chance, 1e-10):
                band = self.band.mirrored() if name == "image" else self.band
                frequency = np.linspace(band.low, band.high, _RESPONSE_POINTS)
                found[name] = PathResponse(frequency, self.gain(taps, frequency))
        return found
