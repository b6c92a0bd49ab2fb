"""The receiver's fast path: one kernel a frame. It answers only with a frame whose FCS is valid."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sdrsic.system.jit import inner, kernel
from sdrsic.system.lanes import WHOLE, load, store
from sdrsic.wlan import mac, phy
from sdrsic.wlan.coding import map_into, write_pilots
from sdrsic.wlan.demodulate import HEAD_ROWS, Demodulated
from sdrsic.wlan.fields import signal_numbers, unscramble
from sdrsic.wlan.spectra import PIECE_SAMPLES, STARTS, transform
from sdrsic.wlan.synchronise import EARLY_SAMPLES, Lock, Reader
from sdrsic.wlan.tracking import CLOCK_UNIT, demap, equalise, measure, refit_channel, smooth, train
from sdrsic.wlan.viterbi import best_path

_FIRST_ROWS = 100  # Over which no clock within the standard's limits turns a pilot by 0.7 rad.
_SETTLED_RAD = (
    0.012  # A step of the clock that turns neighbouring subcarriers less ends its search.
)
_MOST_SLIP_SAMPLES = 2.0  # Beyond this the windows must move with the clock, which is not quick.
_HEAD_SAMPLES = int(STARTS[HEAD_ROWS - 1]) + PIECE_SAMPLES


def _by_number(table: Callable[[phy.Rate], Any], width: int, dtype: type) -> np.ndarray:
    """What the kernel needs of each rate, in the row of its number."""
    rows: np.ndarray = np.zeros((16, width), dtype)
    for rate in phy.RATES.values():
        values = np.atleast_1d(table(rate))
        rows[rate.number, : len(values)] = values
    return rows


def _places(rate: phy.Rate) -> np.ndarray:
    """Where each output of the coder lies in a row of `demap`. Punctured ones read empty lane 0."""
    places = np.zeros(2 * rate.data_bits, np.uint16)
    places[rate.bit_sources] = (phy.DATA_LANES[:, None] + WHOLE * np.arange(rate.carrier_bits)).flat
    return places


_SIZES = _by_number(lambda rate: (rate.data_bits, rate.carrier_bits), 2, np.intp)
_UNITS = _by_number(lambda rate: np.abs(rate.levels).min(), 1, np.float64)
_PLACES = _by_number(_places, 432, np.uint16)
_SOURCES = _by_number(lambda rate: rate.bit_sources, 288, np.uint16)
_POINTS = _by_number(lambda rate: rate.points, 64, np.complex64)
_SIGNAL = phy.SIGNAL_RATE.number
_TRAINING = phy.in_lanes(phy.LONG_TRAINING)


def demodulate_quickly(
    read: Reader, lock: Lock, available_samples: int, held_samples: int
) -> Demodulated | None:
    """The frame, or `None` if it needs more than a plain channel fit and the best path.

    Of the `available_samples` from its start on, `held_samples` cost nothing to read.
    """
    count, passes = max(held_samples, _HEAD_SAMPLES), 1
    turn_rad = -2 * math.pi * lock.carrier_offset
    while passes <= 2:
        samples = read(lock.start - EARLY_SAMPLES, count)
        needed, number, seed, offset, error_power, octets, points = _receive(
            samples, lock.dc, 1 / lock.scale, lock.mirrored, turn_rad, lock.window, passes
        )
        if not 0 < needed <= available_samples + PIECE_SAMPLES - 3 * phy.GUARD_SAMPLES:
            break
        if needed > count:
            count = needed
        elif mac.fcs_ok(psdu := octets.tobytes()):
            offset += lock.carrier_offset
            return Demodulated(
                phy.NUMBERED[number], psdu, seed, offset, error_power, points.ravel()
            )
        else:
            passes += 1
    return None


@kernel
def _receive(
    samples: np.ndarray,
    dc: complex,
    gain: float,
    mirrored: bool,
    turn_rad: float,
    window: np.ndarray,
    passes: int,
) -> tuple[int, int, int, float, float, np.ndarray, np.ndarray]:
    """SIGNAL, then DATA. Gives first the samples that the frame needs, or 0 to give up.

    The rest holds only if `samples` had as many: the rate's number, the scrambler's seed, the
    carrier offset that was left, the mean squared error, the PSDU and the points.
    """
    number, octets, tail_end, symbols, signal = _SIGNAL, 0, 24, 1, load(_TRAINING, 0)
    for head in (HEAD_ROWS - 1, HEAD_ROWS):
        rows = head + symbols
        needed = STARTS[rows - 1] + PIECE_SAMPLES
        psdu, points = np.empty(octets, np.uint8), np.empty((symbols, 48), np.complex64)
        if needed > len(samples):
            break
        spectra, sent = np.empty((rows, WHOLE), np.complex64), np.empty((rows, WHOLE), np.complex64)
        transform(samples, dc, gain, mirrored, turn_rad, window, STARTS[:rows], spectra)
        store(sent, 0, load(_TRAINING, 0))
        store(sent, WHOLE, load(_TRAINING, 0))
        write_pilots(sent[2:])
        if head == HEAD_ROWS:
            store(sent, 2 * WHOLE, signal)
        bits = np.empty(symbols * _SIZES[number, 0], np.uint8)
        clock, slope_rad, error = _fit(spectra, sent, number, tail_end, passes, bits, points)
        if head == HEAD_ROWS:
            if abs(clock) / CLOCK_UNIT * needed > _MOST_SLIP_SAMPLES:
                needed = 0
            offset = slope_rad / (2 * math.pi * phy.SYMBOL_SAMPLES)
            return needed, number, unscramble(bits, psdu), offset, error, psdu, points

        signal = load(sent, 2 * WHOLE)
        number, octets = signal_numbers(bits)
        if octets == 0:
            needed = 0
            break
        tail_end = phy.SERVICE_BITS + 8 * octets + phy.TAIL_BITS
        symbols = -(-tail_end // _SIZES[number, 0])
    return needed, 0, 0, 0.0, 0.0, psdu, points


@inner
def _fit(
    spectra: np.ndarray,
    sent: np.ndarray,
    number: int,
    tail_end: int,
    passes: int,
    bits: np.ndarray,
    points: np.ndarray,
) -> tuple[float, float, float]:
    """Fit to the training and the pilots. Then, each pass, decode and fit to all that was sent.

    Gives the clock, the turn of the gain a row, and the mean squared error.
    """
    rows, head = len(spectra), len(spectra) - len(points)
    data_bits, carrier_bits = _SIZES[number, 0], _SIZES[number, 1]
    gains, variances = np.empty(rows, np.complex128), np.empty(rows, np.float64)
    soft = np.empty((rows, (carrier_bits + 1) // 2 * 2 * WHOLE), np.int16)
    channel, noise = train(spectra)
    clock, slope_rad, reach = 0.0, 0.0, _FIRST_ROWS
    for done in range(passes + 1):
        if done:
            demap(spectra, channel, clock, gains, _UNITS[number, 0], soft)
            best_path(soft[head:], _PLACES[number][: 2 * data_bits], tail_end, bits)
            sources = _SOURCES[number][: 48 * carrier_bits]
            map_into(sent[head:], bits, sources, _POINTS[number])
            if head < HEAD_ROWS:
                return 0.0, 0.0, 0.0  # Of SIGNAL, only the bits count.
        # Look ever further into the frame, so that no step of Newton's starts far off.
        for _ in range(8):
            before = clock
            clock = measure(spectra[:reach], sent, channel, clock, noise, gains, variances)
            if reach >= rows and abs(clock - before) * rows < _SETTLED_RAD:
                break
            reach *= 3 if reach < rows else 1
        slope_rad = smooth(gains, variances)
        if done:
            channel = refit_channel(spectra, sent, clock, gains)
    # The channel's fit has absorbed one row's worth of the noise.
    error_power = equalise(spectra, sent, channel, clock, gains, points) * rows / (rows - 1)
    return clock, slope_rad, error_power
