"""AM/AM and AM/PM: the one gain curve that, ahead of the linear filter, best explains RX.

Distortion and TX pass through the same filter, so their ratio in band fixes the curve.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from sdrsic.assess.regression import weights_for
from sdrsic.assess.spectrum import decibels
from sdrsic.dsp.samples import mean_power
from sdrsic.report.in_band import InBand, UnmeasurableError

SMALL_SIGNAL_DB = -15.0  # Against mean TX power. Gain and phase are stated against theirs here.

# Powers of |x| are spaced by the first number; the second is how many there are.
_CURVES = ((2, 1), (2, 2), (2, 3), (2, 4), (1, 6), (1, 9))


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


def measure_amplifier(fit: InBand) -> tuple[Amplifier, np.ndarray]:
    """The amplifier, and the part of its output that is not TX: padded as TX, at unit power."""
    x = fit.ending.tx
    amplitudes, small = np.abs(x), 10 ** (SMALL_SIGNAL_DB / 20)
    top = float(np.sort(amplitudes)[-10])  # Beyond, there are too few samples to trust a curve.
    if np.mean((amplitudes > small / 2) & (amplitudes < 3 * small)) < 0.005 or top < 4 * small:
        raise UnmeasurableError("The envelope of TX varies too little to trace a curve.")

    if "image" in fit.inputs and len(fit.y) > 1000:
        fit = fit.allowing_for(_image_products(fit))

    # A real amplifier acts between the samples too, and its products do not alias; in a
    # simulation they may. The recording decides.
    trials = [_fit_curve(fit, factor, *shape) for factor in (1, 2) for shape in _CURVES]
    best = min(trials, key=lambda trial: _cost(trial.error, len(trial.curve.series) - 1))
    if _cost(best.error, len(best.curve.series) - 1) > _cost(fit.error, 0) or (
        mean_power(fit.error) < 1e-10
    ):
        rest_db = -decibels(np.array(mean_power(fit.error) / mean_power(fit.y)))
        raise UnmeasurableError(
            "No distortion stands out of the noise and other signals, which lie "
            f"{rest_db:.0f} dB below RX in band."
        )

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


def _image_products(fit: InBand) -> np.ndarray:
    """What distortion and the two I/Q errors make of each other. Left in, it bends the peaks."""
    x, channel = fit.ending.tx, fit.channel(fit.weights)
    rows = []
    for lag in (-1, 0, 1):
        late = fit.ending.aligned(fit.ending.padded_tx, lag)
        for envelope in (1, np.abs(x) ** 2):
            bent = envelope * np.abs(x) ** 2
            received = fit.samples(channel * fit.bins(x * bent))
            rows += [
                channel * fit.bins(bent * late.conj()),
                channel * fit.bins(envelope * x**2 * late),
                fit.bins(np.roll(received, lag).conj()),
            ]
    return np.array(rows)


@dataclass(frozen=True, eq=False)
class _Trial:
    factor: int
    curve: GainCurve
    channel: np.ndarray
    error: np.ndarray


def _fit_curve(fit: InBand, factor: int, spacing: int, degree: int) -> _Trial:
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
        series = weights_for(unexplained, fit.error)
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
