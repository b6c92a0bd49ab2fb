"""The quick receiver's model of a frame, fitted in kernels. `equaliser.py` is its thorough twin.

Row s, subcarrier k is gains[s] * channel[k] * exp(1j k clock (s - 1/2)) * sent[s, k] plus white
noise. Rows are of 64 lanes, and `sent` is zero where it is unknown or empty.
"""

import cmath
import math
from typing import Any

import numpy as np

from sdrsic.system import lanes
from sdrsic.system.inner import inner
from sdrsic.system.lanes import WHOLE, conj, load, power, store, total
from sdrsic.wlan import phy
from sdrsic.wlan.equaliser import CLOCK_RANGE, CLOCK_SIGMA, LEAST_NOISE
from sdrsic.wlan.smoothing import smooth_gain
from sdrsic.wlan.viterbi import SUREST

CLOCK_UNIT = 2 * math.pi * phy.SYMBOL_SAMPLES / phy.FFT_SAMPLES  # `clock` for an offset of 1.
_CLOCK_PRIOR = 1 / (2 * (CLOCK_SIGMA * CLOCK_UNIT) ** 2)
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


@inner
def train(spectra: np.ndarray) -> tuple[Any, float]:
    """The channel and the noise, from the long training."""
    one, two, used = load(spectra, 0), load(spectra, WHOLE), load(_USED, 0)
    measured = (one + two) * load(_TRAINING, 0) * 0.5
    noise = total(power(one - two) * used * 0.5 + power(measured) * LEAST_NOISE) / 52 + 1e-20
    padded, near = np.empty(WHOLE + 2 * _NEIGHBOURS, np.complex64), measured * 0
    store(padded, 0, near)
    store(padded, 2 * _NEIGHBOURS, near)
    store(padded, _NEIGHBOURS, measured)
    for shift in range(2 * _NEIGHBOURS + 1):
        near += load(padded, shift)
    # What sets a subcarrier apart from its neighbours is dropped as far as noise explains it.
    detail = (measured - near / load(_AVERAGED, 0)) * used
    expected = noise / 2 * total((1 - 1 / load(_AVERAGED, 0)) * used)
    return measured - detail * min(expected / (total(power(detail)) + 1e-30), 1.0), noise


@inner
def measure(
    spectra: np.ndarray,
    sent: np.ndarray,
    channel: Any,
    clock: float,
    noise: float,
    gains: np.ndarray,
    variances: np.ndarray,
) -> float:
    """Fill in each row's own gain, with its variance. Gives `clock` after a step of Newton's."""
    step, response = _ramp(clock), channel * _ramp(-clock / 2)
    k = load(_K, 0)
    pulls = stiffnesses = k * 0
    for row in range(len(spectra)):
        expected = response * load(sent, row * WHOLE)
        matches, weights = load(spectra, row * WHOLE) * conj(expected), power(expected)
        weakness = 1 / (total(weights) + 1e-20)
        gain = total(matches) * weakness
        gains[row], variances[row] = gain, noise * weakness
        # The part of the ramp that no gain can mimic.
        arm = (k - total(weights * k) * weakness) * (row - 0.5)
        pulls += lanes.imag(matches * gain.conjugate()) * arm
        stiffnesses += weights * arm * arm * (gain * gain.conjugate()).real
        response *= step
    prior = noise * _CLOCK_PRIOR
    clock += (total(pulls) - prior * clock) / (total(stiffnesses) + prior)
    return min(max(clock, -CLOCK_RANGE * CLOCK_UNIT), CLOCK_RANGE * CLOCK_UNIT)


@inner
def smooth(gains: np.ndarray, variances: np.ndarray) -> float:
    """Smooth `gains` in place, and give the rate at which they turn, in radians a row."""
    phase = weights = times = squares = phases = products = 0.0
    for row in range(len(gains)):
        change = gains[row] * gains[row - (row > 0)].conjugate()
        phase += math.atan2(change.imag, change.real)
        weight = 2 / variances[row]
        weights += weight
        times += weight * row
        squares += weight * row * row
        phases += weight * phase
        products += weight * row * phase
    spread = squares - times * times / weights + 1 / (_DRIFT_RAD * _DRIFT_RAD)
    slope_rad = (products - times * phases / weights) / spread

    turn, step = 1 + 0j, cmath.exp(1j * slope_rad)
    for row in range(len(gains)):
        gains[row] *= turn.conjugate()
        turn *= step
    smooth_gain(gains, variances)
    turn = 1 + 0j
    for row in range(len(gains)):
        gains[row] *= turn
        turn *= step
    return slope_rad


@inner
def demap(
    spectra: np.ndarray,
    channel: Any,
    clock: float,
    gains: np.ndarray,
    unit: float,
    soft: np.ndarray,
) -> None:
    """Fill each row of `soft` with every bit's distance from its nearest boundary.

    A row holds 64 lanes for each bit of I, then of Q. `unit` is half the points' spacing.
    """
    step, response = _ramp(clock), channel * _ramp(-clock / 2)
    scale = _SOFT_LEVEL * 52 / (unit * total(power(response)) + 1e-20)
    bits = soft.shape[1] // (2 * WHOLE)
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


@inner
def refit_channel(spectra: np.ndarray, sent: np.ndarray, clock: float, gains: np.ndarray) -> Any:
    step, ramp = _ramp(clock), _ramp(-clock / 2)
    matches, weights = ramp * 0, load(_K, 0) * 0 + 1e-20
    for row in range(len(spectra)):
        expected = ramp * load(sent, row * WHOLE) * gains[row]
        matches += load(spectra, row * WHOLE) * conj(expected)
        weights += power(expected)
        ramp *= step
    return matches / weights


@inner
def equalise(
    spectra: np.ndarray,
    sent: np.ndarray,
    channel: Any,
    clock: float,
    gains: np.ndarray,
    points: np.ndarray,
) -> float:
    """Fill `points` with the data subcarriers of the last rows; give their mean squared error."""
    step, response = _ramp(clock), channel * _ramp(-clock / 2)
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
