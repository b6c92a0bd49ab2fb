"""The quick receiver's model of a frame, fitted in kernels. `equaliser.py` is its thorough twin.

Row s, subcarrier k is gains[s] * channel[k] * exp(1j k clock (s - 1/2)) * sent[s, k] plus white
noise. Rows are of 64 lanes, and `sent` is zero where it is unknown or empty.
"""

import cmath
import math
from typing import Any

import numpy as np

from sdrsic.system.jit import inner, kernel
from sdrsic.wlan import lanes, phy
from sdrsic.wlan.equaliser import CLOCK_RANGE, CLOCK_SIGMA, LEAST_NOISE
from sdrsic.wlan.lanes import WHOLE, conj, load, power, store, total
from sdrsic.wlan.smoothing import smooth_gain
from sdrsic.wlan.viterbi import SUREST

CLOCK_UNIT = 2 * math.pi * phy.SYMBOL_SAMPLES / phy.FFT_SAMPLES  # `clock` for an offset of 1.
_K = phy.LANE_CARRIERS.astype(np.float32)
_TRAINING = phy.in_lanes(phy.LONG_TRAINING.real)
_USED = _TRAINING**2
_NEIGHBOURS = 2  # On either side of a subcarrier, over which the channel is averaged.
_AVERAGED = np.maximum(np.convolve(_USED, np.ones(2 * _NEIGHBOURS + 1, np.float32), "same"), 1)
_SOFT_LEVEL = 40.0  # A clean bit at the least distance: room for strong subcarriers, and detail.
_DRIFT_RAD = 0.05  # A symbol: the few kilohertz by which a carrier may drift from its preamble.


@inner
def _ramp(clock: float) -> Any:
    """exp(1j k clock), by its series: the angles are under 0.07."""
    angle = load(_K, 0) * clock
    square = angle * angle
    return lanes.joined(1 - square * (0.5 - square * (1 / 24)), angle * (1 - square * (1 / 6)))


@kernel
def train(spectra: np.ndarray, channel: np.ndarray) -> float:
    """Fill `channel` from the long training, and give the noise."""
    one, two, used = load(spectra, 0), load(spectra, WHOLE), load(_USED, 0)
    measured = (one + two) * load(_TRAINING, 0) * 0.5
    noise = total(power(one - two) * used * 0.5 + power(measured) * LEAST_NOISE) / 52 + 1e-20
    padded = np.zeros(WHOLE + 2 * _NEIGHBOURS, np.complex64)
    store(padded, _NEIGHBOURS, measured)
    near = measured * 0
    for shift in range(2 * _NEIGHBOURS + 1):
        near += load(padded, shift)
    # What sets a subcarrier apart from its neighbours is dropped as far as noise explains it.
    detail = (measured - near / load(_AVERAGED, 0)) * used
    expected = noise / 2 * total((1 - 1 / load(_AVERAGED, 0)) * used)
    store(channel, 0, measured - detail * min(expected / (total(power(detail)) + 1e-30), 1.0))
    return noise


@kernel
def measure(
    spectra: np.ndarray,
    sent: np.ndarray,
    channel: np.ndarray,
    clock: float,
    noise: float,
    gains: np.ndarray,
    variances: np.ndarray,
) -> float:
    """Fill in each row's own gain, with its variance. Gives `clock` after a step of Newton's."""
    step, response = _ramp(clock), load(channel, 0) * _ramp(-clock / 2)
    stiffness = noise / (2 * (CLOCK_SIGMA * CLOCK_UNIT) ** 2)
    pull, k = -stiffness * clock, load(_K, 0)
    for row in range(len(spectra)):
        expected = response * load(sent, row * WHOLE)
        matches, weights = load(spectra, row * WHOLE) * conj(expected), power(expected)
        strength = total(weights) + 1e-20
        gain = total(matches) * (1 / strength)
        gains[row], variances[row] = gain, noise / strength
        arm = k - total(weights * k) / strength  # The part of a ramp that no gain can mimic.
        unit = gain.conjugate() * (1 / math.sqrt(gain.real**2 + gain.imag**2 + 1e-20))
        pull += (row - 0.5) * total(lanes.imag(matches * unit) * arm)
        stiffness += (row - 0.5) ** 2 * total(weights * arm * arm)
        response *= step
    most = CLOCK_RANGE * CLOCK_UNIT
    return min(max(clock + pull / stiffness, -most), most)


def smooth(gains: np.ndarray, variances: np.ndarray) -> float:
    """Smooth `gains` in place, and give the rate at which they turn, in radians a row."""
    slope_rad = _phase_slope(gains, variances)
    _turn(gains, -slope_rad)
    smooth_gain(gains, variances)
    _turn(gains, slope_rad)
    return slope_rad


@kernel
def _phase_slope(gains: np.ndarray, variances: np.ndarray) -> float:
    phase = weights = times = squares = phases = products = 0.0
    for row in range(len(gains)):
        change = gains[row] * gains[max(row - 1, 0)].conjugate()
        phase += math.atan2(change.imag, change.real)
        weight = 2 / variances[row]
        weights += weight
        times += weight * row
        squares += weight * row * row
        phases += weight * phase
        products += weight * row * phase
    spread = squares - times * times / weights + 1 / _DRIFT_RAD**2
    return (products - times * phases / weights) / spread


@kernel
def _turn(gains: np.ndarray, slope_rad: float) -> None:
    turn, step = 1 + 0j, cmath.exp(1j * slope_rad)
    for row in range(len(gains)):
        gains[row] *= turn
        turn *= step


@kernel
def demap(
    spectra: np.ndarray,
    channel: np.ndarray,
    clock: float,
    gains: np.ndarray,
    unit: float,
    soft: np.ndarray,
) -> None:
    """Fill `soft[row, axis, bit]` with each bit's distance from its nearest boundary.

    `unit` is half the distance between two points of the constellation.
    """
    step, response = _ramp(clock), load(channel, 0) * _ramp(-clock / 2)
    scale = _SOFT_LEVEL * 52 / (unit * total(power(response)) + 1e-20)
    bits = soft.shape[2]
    for row in range(len(spectra)):
        faded = response * gains[row]
        matched = load(spectra, row * WHOLE) * conj(faded) * scale
        for axis in range(2):
            distance = lanes.imag(matched) if axis else lanes.real(matched)
            boundary = power(faded) * (scale * unit * (1 << bits - 1))
            for bit in range(bits):
                limited = lanes.lesser(lanes.greater(distance, -SUREST), SUREST)
                store(soft, ((2 * row + axis) * bits + bit) * WHOLE, lanes.truncated(limited))
                distance = boundary - lanes.absolute(distance)
                boundary *= 0.5
        response *= step


@kernel
def refit_channel(
    spectra: np.ndarray, sent: np.ndarray, clock: float, gains: np.ndarray, channel: np.ndarray
) -> None:
    step, ramp = _ramp(clock), _ramp(-clock / 2)
    matches, weights = ramp * 0, load(_K, 0) * 0 + 1e-20
    for row in range(len(spectra)):
        expected = ramp * load(sent, row * WHOLE) * gains[row]
        matches += load(spectra, row * WHOLE) * conj(expected)
        weights += power(expected)
        ramp *= step
    store(channel, 0, matches / weights)


@kernel
def equalise(
    spectra: np.ndarray,
    sent: np.ndarray,
    channel: np.ndarray,
    clock: float,
    gains: np.ndarray,
    points: np.ndarray,
) -> float:
    """Fill `points` with the data subcarriers of the last rows; give their mean squared error."""
    step, response = _ramp(clock), load(channel, 0) * _ramp(-clock / 2)
    floor = LEAST_NOISE * total(power(response)) / 52 + 1e-20
    head, errors = len(spectra) - len(points), load(_K, 0) * 0
    cells = np.empty(WHOLE, np.complex64)
    for row in range(len(spectra)):
        if row >= head:
            faded = response * gains[row]
            cell = load(spectra, row * WHOLE) * conj(faded) * (1 / (power(faded) + floor))
            errors += power(cell - load(sent, row * WHOLE))
            store(cells, 0, cell)
            for column in range(48):
                points[row - head, column] = cells[phy.DATA_LANES[column]]
        response *= step
    return total(errors) / (52 * len(points))
