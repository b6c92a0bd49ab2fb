"""The loop from TX to RX as an engineer would measure it: an amplifier, and then filters.

    rx = h * (x g(|x|)) + image * conj(x) + dc

A canceller's weights only have to predict, and mean little where TX has no power. So this is a fit
of its own, the same for every algorithm, on the frequencies that TX fills and no others.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev

from sdrsic.core.samples import mean_power
from sdrsic.report.regression import regression_on, solve
from sdrsic.report.spectrum import Band, decibels
from sdrsic.report.stages import Ending

SMALL_SIGNAL_DB = -15.0  # Against mean TX power. Gain and phase are stated against theirs here.

_LEAST_SAMPLES = 200
_TAPER_BETA = 7.0  # Sidelobes 52 dB down, so that they do not pass for echoes.
_RESPONSE_POINTS = 512
# Powers of |x| are spaced by the first number; the second is how many there are.
_CURVES = ((2, 1), (2, 2), (2, 3), (2, 4), (1, 6), (1, 9))


class UnmeasurableError(Exception):
    """This recording cannot show it. The message says why, to the report's reader."""


@dataclass(frozen=True, eq=False)
class Response:
    """A filter, known at `frequency` (cycles a sample), for an input of unit power."""

    frequency: np.ndarray
    gain: np.ndarray

    def impulse(self, delay_samples: np.ndarray) -> np.ndarray:
        """Through a taper over the band. A lone path peaks at its own gain."""
        taper = np.kaiser(len(self.frequency), _TAPER_BETA)
        turns = np.exp(2j * np.pi * np.outer(delay_samples, self.frequency))
        return turns @ (taper * self.gain) / taper.sum()


@dataclass(frozen=True, eq=False)
class GainCurve:
    """A complex gain against |x|: a Chebyshev series in 2 (|x| / peak)^spacing - 1."""

    peak: float
    spacing: int
    series: np.ndarray

    def __call__(self, amplitude: np.ndarray) -> np.ndarray:
        return _shapes(amplitude / self.peak, self.spacing, len(self.series) - 1) @ self.series


@dataclass(frozen=True, eq=False)
class Amplifier:
    """`curve` holds for TX amplitudes (RMS 1) from `SMALL_SIGNAL_DB` to `top`, and is 1 at first.

    `gains` are single samples of RX, equalised, over those of TX, whose sizes are `amplitudes`.
    """

    curve: GainCurve
    top: float
    amplitudes: np.ndarray
    gains: np.ndarray

    def sweep(self) -> tuple[np.ndarray, np.ndarray]:
        """Input levels in dB, and the complex gain at each."""
        amplitude = np.geomspace(10 ** (SMALL_SIGNAL_DB / 20), self.top, 120)
        return decibels(amplitude**2), self.curve(amplitude)


@dataclass(frozen=True, eq=False)
class Loop:
    """`responses` has "linear", and "image" and "nonlinear" where they stand out of the noise.

    `amplifier` is the reason, in words, where there is none to show.
    """

    lags: range
    responses: dict[str, Response]
    amplifier: Amplifier | str

    @classmethod
    def of(cls, ending: Ending) -> Self:
        x = ending.tx
        if len(x) < _LEAST_SAMPLES:
            raise UnmeasurableError("The recording is too short to measure this.")
        if np.var(x) < 1e-6:
            raise UnmeasurableError("TX is silent at the end of the recording.")
        band = Band.of(x)
        if not band.filled:
            raise UnmeasurableError(
                "TX is a few tones or narrow bands, which cannot tell one path from another, or "
                "distortion from filtering. Send a signal that fills one band, such as OFDM."
            )
        fit = _InBand(ending, band)
        if mean_power(fit.error) > 10 * mean_power(fit.y - fit.error):
            raise UnmeasurableError("Too little of RX follows TX at the end of the recording.")
        amplifier: Amplifier | str
        try:
            amplifier, distortion = _amplifier(fit)
        except UnmeasurableError as reason:
            amplifier, distortion = str(reason), None
        return cls(ending.lags, fit.responses(distortion), amplifier)


class _InBand:
    """Filters on x and conj(x), fitted to RX over the DFT bins that those two occupy."""

    def __init__(self, ending: Ending, band: Band) -> None:
        self.ending, self.band = ending, band
        frequency = np.fft.fftfreq(len(ending.rx))
        self._kept = band.holds(frequency) | band.mirrored().holds(frequency)
        self._kept[0] = False  # DC.
        self.frequency = frequency[self._kept]
        x = ending.padded_tx
        self.inputs = {"linear": x}
        if abs(np.mean(ending.tx**2)) < 0.9 * mean_power(ending.tx):  # A real TX is its own image.
            self.inputs["image"] = x.conj()
        self.rows = np.vstack([self.bins(ending.lagged(each)) for each in self.inputs.values()])
        self.y = self.bins(ending.steady_rx())
        self.regress = regression_on(self.rows)
        self.weights = self.regress(self.y)
        self.error = self.y - self.weights @ self.rows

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

    def responses(self, distortion: np.ndarray | None) -> dict[str, Response]:
        names, rows = list(self.inputs), self.rows
        if distortion is not None:
            names.append("nonlinear")
            rows = np.vstack([rows, self.bins(self.ending.lagged(distortion))])
        weights = solve(rows, self.y)
        # Each weight takes up about one bin's worth of noise, whether or not there is a path.
        chance = len(self.ending.lags) * mean_power(self.y - weights @ rows) / len(self.y)
        found = {}
        for name, taps, own in zip(
            names, np.split(weights, len(names)), np.split(rows, len(names)), strict=True
        ):
            if name == "linear" or mean_power(taps @ own) > max(4 * chance, 1e-10):
                band = self.band.mirrored() if name == "image" else self.band
                frequency = np.linspace(band.low, band.high, _RESPONSE_POINTS)
                found[name] = Response(frequency, self.gain(taps, frequency))
        return found


def _amplifier(fit: _InBand) -> tuple[Amplifier, np.ndarray]:
    """The amplifier, and the part of its output that is not TX: padded as TX, at unit power."""
    x = fit.ending.tx
    amplitudes, small = np.abs(x), 10 ** (SMALL_SIGNAL_DB / 20)
    top = float(np.sort(amplitudes)[-5])  # Beyond, there are too few samples to trust a curve.
    if np.mean((amplitudes > small / 2) & (amplitudes < 3 * small)) < 0.005 or top < 4 * small:
        raise UnmeasurableError("The envelope of TX varies too little to trace a curve.")

    # A real amplifier acts between the samples too, and its products do not alias; in a
    # simulation they may. The recording decides.
    trials = [_fit_curve(fit, factor, *shape) for factor in (1, 2) for shape in _CURVES]
    best = min(trials, key=lambda trial: _cost(trial.error, len(trial.curve.series) - 1))
    if _cost(best.error, len(best.curve.series) - 1) > _cost(fit.error, 0) or (
        mean_power(fit.error) < 1e-10
    ):
        raise UnmeasurableError("No distortion stands out of the noise: the loop looks linear.")

    reference = best.curve(np.array([small]))[0]
    curve = GainCurve(best.curve.peak, best.curve.spacing, best.curve.series / reference)
    channel = reference * best.channel
    stray = fit.samples(
        best.error * channel.conj() / (np.abs(channel) ** 2 + 0.01 * mean_power(channel))
    )
    # The filter was applied round a circle, which spoils a few samples at each end.
    seen = np.flatnonzero(amplitudes >= small)
    seen = seen[(seen >= fit.ending.lags.stop) & (seen < len(x) + fit.ending.lags.start)]
    gains = curve(amplitudes[seen]) + stray[seen] / x[seen]

    padded = fit.ending.padded_tx
    drive = _interpolated(padded, best.factor)
    output = _decimated(drive * curve(np.abs(drive)), best.factor)
    distortion = output - padded * np.vdot(x, fit.ending.aligned(output)) / np.vdot(x, x)
    distortion /= mean_power(fit.ending.aligned(distortion)) ** 0.5
    return Amplifier(curve, top, amplitudes[seen], gains), distortion


@dataclass(frozen=True, eq=False)
class _Trial:
    factor: int
    curve: GainCurve
    channel: np.ndarray
    error: np.ndarray


def _fit_curve(fit: _InBand, factor: int, spacing: int, degree: int) -> _Trial:
    """Gauss-Newton, with the amplifier at `factor` times the sample rate."""
    drive = _interpolated(fit.ending.padded_tx, factor)
    peak = float(np.abs(drive).max())
    shapes = _decimated(drive * _shapes(np.abs(drive) / peak, spacing, degree).T, factor)
    spectra = fit.bins(np.array([fit.ending.aligned(shape) for shape in shapes]))
    # Without their linear parts, the shapes leave the filter nearly as the linear fit found it.
    linear, spectra = spectra[0], spectra[1:]
    shares = spectra @ linear.conj() / np.vdot(linear, linear)
    spectra = spectra - np.outer(shares, linear)
    weights = fit.weights
    for _ in range(2):
        columns = spectra * fit.channel(weights)
        explained = fit.regress(columns)
        unexplained = columns - explained @ fit.rows
        series = solve(unexplained, fit.error)
        weights = fit.weights - series @ explained
    curve = GainCurve(peak, spacing, np.array([1 - series @ shares, *series]))
    return _Trial(factor, curve, fit.channel(weights), fit.error - series @ unexplained)


def _cost(error: np.ndarray, weights: int) -> float:
    """A weight must beat chance clearly, and also remove a share of the error worth having."""
    return float(np.log(mean_power(error) + 1e-30) + weights * max(10 / len(error), 0.004))


def _shapes(r: np.ndarray, spacing: int, degree: int) -> np.ndarray:
    return chebyshev.chebvander(2 * np.minimum(r, 1) ** spacing - 1, degree)


def _interpolated(values: np.ndarray, factor: int) -> np.ndarray:
    spectrum = np.zeros(factor * len(values), complex)
    spectrum[_signed_bins(len(values))] = np.fft.fft(values)
    return factor * np.fft.ifft(spectrum)


def _decimated(values: np.ndarray, factor: int) -> np.ndarray:
    if factor == 1:
        return values
    return np.fft.ifft(np.fft.fft(values)[..., _signed_bins(values.shape[-1] // factor)]) / factor


def _signed_bins(count: int) -> np.ndarray:
    return np.fft.ifftshift(np.arange(count) - count // 2)
