"""Phase noise, measured from RX and the final model alone, whatever the canceller did about it.

Phase noise lies across the interference, while noise and a far end lie equally across and along
it. So the power across, less the power along, is its own; and so it is for their spectra.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from sdrsic.assess.evidence import Ending
from sdrsic.assess.leftover import Suspects, under_slow_gain
from sdrsic.assess.regression import fitted, weights_for
from sdrsic.dsp.samples import mean_power
from sdrsic.units import to_db

_LEAST_SAMPLES = 1024
_SLOW_CYCLES = 6  # A slow gain takes nothing from this many cycles over the span, or more.
_PEAK_LEVEL = 2.5  # Above this, against its mean power, an amplifier's AM/PM would pass for it.
_SMALL_ANGLES = 0.05  # In rad^2. A larger turn no longer lies across the interference.
_WORTH_TELLING = 0.1  # Of the power of the error.
_STRETCHES = 16
_BAND_RATIO = 1.6
_LEAST_BINS = 48  # In one band: fewer scatter by several dB.


@dataclass(frozen=True, eq=False)
class PhaseNoise:
    """Between TX and RX, at the end of the recording.

    `level_dbc` is its power against the interference, and `left_dbc` what the residual still holds
    of it: None if that is too little to measure. `tracked` is whether it was being followed.
    `density` is one sideband's, a cycle a sample, at `offsets` in cycles a sample; it is NaN where
    it does not stand out of the noise.
    """

    level_dbc: float
    left_dbc: float | None
    tracked: bool
    offsets: np.ndarray = field(repr=False)
    density: np.ndarray = field(repr=False)

    @property
    def rms_deg(self) -> float:
        return math.degrees(10 ** (self.level_dbc / 20))

    @property
    def has_spectrum(self) -> bool:
        return bool(np.isfinite(self.density).sum() > 1)

    def describe(self) -> str:
        left = "none that can be measured" if self.left_dbc is None else f"{self.left_dbc:.1f} dBc"
        if self.left_dbc is not None and self.left_dbc > self.level_dbc - 0.5:
            left = "all of it"
        return (
            f"{self.level_dbc:.1f} dBc ({self.rms_deg:.2g} degrees RMS)"
            f"{', tracked' * self.tracked}; the residual holds {left}"
        )


def measure_phase_noise(ending: Ending, tracked: bool) -> PhaseNoise | None:
    """None where there is too little to stand out."""
    if len(ending) < _LEAST_SAMPLES:
        return None
    interference, error = about_slow_gain(ending)
    least = _WORTH_TELLING * mean_power(ending.error) / (mean_power(interference) + 1e-300)
    if not least < phase_variance(interference, error) < _SMALL_ANGLES:
        return None
    # Distortion that the model lacks may lie across the interference too.
    error, residual = Suspects(ending).without_distortion(np.array([error, ending.error]))
    if (variance := phase_variance(interference, error)) <= least:
        return None
    left = phase_variance(interference, residual)
    offsets, density = _spectrum(*_angles(interference, error))
    return PhaseNoise(to_db(variance), to_db(left) if left else None, tracked, offsets, density)


def about_slow_gain(ending: Ending) -> tuple[np.ndarray, np.ndarray]:
    """The final model's prediction with a slow gain fitted, and what that leaves of RX."""
    heard, output = ending.rx - ending.wanted, ending.output * ending.turn()
    rows = under_slow_gain(output)
    if np.var(output) < 1e-3:  # A bare carrier is its own DC and its own image.
        interference = fitted(rows, heard)
        return interference, heard - interference
    ones = np.ones(len(output))
    interference = weights_for(np.vstack([rows, ones]), heard)[:-1] @ rows
    error = heard - interference
    return interference, error - fitted(np.array([interference.conj(), ones]), error)


def phase_variance(interference: np.ndarray, error: np.ndarray) -> float:
    """Of the phase noise that `error` holds, in rad^2; zero unless it stands out all along."""
    angles, weights = _angles(interference, error)
    starts = np.arange(_STRETCHES) * len(error) // _STRETCHES
    excess = np.add.reduceat(angles.imag**2 - angles.real**2, starts)
    heard = np.add.reduceat(weights**2, starts)
    on_air = heard > 0.25 * heard.mean()
    if on_air.sum() < 4:
        return 0.0
    each = np.sort(excess[on_air] / heard[on_air])
    variance = float(excess[on_air].sum() / heard[on_air].sum())
    beyond_chance = variance > 4 * each.std(ddof=1) / len(each) ** 0.5
    # An oscillator never rests, unlike a tag that keys the carrier or a step in phase.
    return variance if beyond_chance and each[len(each) // 4] > 0.15 * variance else 0.0


def _angles(interference: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`error` over `interference`, times weights that fade where that would be a poor guide."""
    level = np.abs(interference) ** 2
    usual = (level @ level) / (level.sum() + 1e-300)  # Unlike the mean, it ignores gaps in TX.
    usual = np.mean(level[level >= 0.01 * usual])
    scale = (level < _PEAK_LEVEL * usual) / (level + 0.2 * usual + 1e-300)
    return error * interference.conj() * scale, level * scale


def _spectrum(angles: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = len(angles)
    window = np.hanning(count)
    across, along, weighted, plain = (
        np.abs(np.fft.rfft(values * window, 2 * count)) ** 2
        for values in (angles.imag, angles.real, weights, 1)
    )
    # The weights multiply the autocorrelation by their own, and so smear the spectrum. Undo that.
    own, flat = np.fft.irfft(weighted), np.fft.irfft(plain)
    smear = np.maximum(own / np.maximum(flat, 1e-6 * flat[0]), 0.1 * own[0] / flat[0])
    density = np.fft.rfft(np.fft.irfft(across - along) / smear).real / flat[0]
    spread = np.hypot(across, along) / own[0]

    edges = [2 * _SLOW_CYCLES]
    while edges[-1] < count / _BAND_RATIO:
        edges.append(max(int(edges[-1] * _BAND_RATIO), edges[-1] + _LEAST_BINS))
    edges[-1] = count
    levels, noise = (
        np.add.reduceat(v[:count], edges[:-1]) / np.diff(edges) for v in (density, spread)
    )
    # Through this window and padding, about every fourth bin is a new one. A narrow band has too
    # few to be sure by their number, but may lie almost wholly across.
    least = noise * np.minimum(3 / np.sqrt(np.diff(edges) / 4), 0.7)
    offsets = np.sqrt(np.multiply(edges[:-1], edges[1:])) / (2 * count)
    return offsets, np.where(levels > least, levels, np.nan)
