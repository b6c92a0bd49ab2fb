"""The receiver's fast path. It answers only with a frame whose FCS is valid."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sdrsic.system.jit import kernel
from sdrsic.system.lanes import WHOLE, load, store
from sdrsic.wlan import fields, mac, phy
from sdrsic.wlan.coding import map_bits, map_into, write_pilots
from sdrsic.wlan.demodulate import Demodulated
from sdrsic.wlan.spectra import STARTS, read_lanes
from sdrsic.wlan.synchronise import Lock, Reader
from sdrsic.wlan.tracking import CLOCK_UNIT, demap, equalise, measure, refit_channel, smooth, train
from sdrsic.wlan.viterbi import Trellis, best_path, soft_bits

_FIRST_ROWS = 100  # Over which no clock within the standard's limits turns a pilot by 0.7 rad.
# A step of the clock that turns neighbouring subcarriers less than this ends its search.
_SETTLED_RAD = 0.012
_MOST_SLIP_SAMPLES = 2.0  # Beyond this the windows must move with the clock, which is not quick.
_SIGNAL_BITS = 24
_NO_SIGNAL = np.empty((0, WHOLE), np.complex64)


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
_TRAINING = phy.in_lanes(phy.LONG_TRAINING)


class _Fitted(NamedTuple):
    """`sent` has 64 lanes a row, and `snr` is that of each data subcarrier."""

    bits: np.ndarray
    sent: np.ndarray
    points: np.ndarray
    snr: np.ndarray
    clock: float
    slope_rad: float
    error_power: float


def demodulate_quickly(read: Reader, lock: Lock, available_samples: int) -> Demodulated | None:
    """The frame, or `None` if it needs more than a plain channel fit and list decoding."""
    head = _read_and_fit(read, lock, phy.SIGNAL_RATE, _SIGNAL_BITS, _NO_SIGNAL)
    if (header := fields.read_signal(head.bits)) is None:
        return None
    rate, octets = header
    samples, tail_end = rate.frame_samples(octets), phy.SERVICE_BITS + 8 * octets + phy.TAIL_BITS
    if samples > available_samples + 2 * phy.GUARD_SAMPLES:
        return None
    data = _read_and_fit(read, lock, rate, tail_end, head.sent[2:])
    if abs(data.clock) / CLOCK_UNIT * samples > _MOST_SLIP_SAMPLES:
        return None
    (psdu, seed), error_power = fields.read_data(data.bits, octets), data.error_power
    if not mac.fcs_ok(psdu):  # The fit to what was decoded is better than that to the pilots.
        trellis = Trellis(soft_bits(data.points, data.snr, rate), tail_end)
        if (bits := fields.repair(trellis, octets, fields.QUICK_VARIANTS)) is None:
            return None
        psdu, seed = fields.read_data(bits, octets)
        errors, rows = data.points - map_bits(bits, rate), len(data.sent)
        error_power = float(np.vdot(errors, errors).real) / errors.size * rows / (rows - 1)
    offset = lock.carrier_offset + data.slope_rad / (2 * math.pi * phy.SYMBOL_SAMPLES)
    return Demodulated(rate, psdu, seed, offset, error_power, data.points.ravel())


def _read_and_fit(
    read: Reader, lock: Lock, rate: phy.Rate, tail_end: int, signal: np.ndarray
) -> _Fitted:
    """The field that follows the training and `signal`, which is SIGNAL's row or no row."""
    symbols = -(-tail_end // rate.data_bits)
    spectra = read_lanes(read, lock, STARTS[: 2 + len(signal) + symbols], lock.carrier_offset)
    bits, sent = np.empty(symbols * rate.data_bits, np.uint8), np.empty_like(spectra)
    points, snr = np.empty((symbols, 48), np.complex64), np.empty(48, np.float32)
    fit = _fit(spectra, signal, rate.number, tail_end, bits, sent, points, snr)
    return _Fitted(bits, sent, points, snr, *fit)


@kernel
def _fit(
    spectra: np.ndarray,
    signal: np.ndarray,
    number: int,
    tail_end: int,
    bits: np.ndarray,
    sent: np.ndarray,
    points: np.ndarray,
    snr: np.ndarray,
) -> tuple[float, float, float]:
    """Fit to the training and the pilots, decode, and fit again to all that was sent.

    Gives the clock, the turn of the gain a row, and the mean squared error.
    """
    store(sent, 0, load(_TRAINING, 0))
    store(sent, WHOLE, load(_TRAINING, 0))
    write_pilots(sent[2:])
    if len(signal):
        store(sent, 2 * WHOLE, load(signal, 0))
    rows, head = len(spectra), len(spectra) - len(points)
    data_bits, carrier_bits = _SIZES[number, 0], _SIZES[number, 1]
    gains, variances = np.empty(rows, np.complex128), np.empty(rows, np.float64)
    soft = np.empty((rows, (carrier_bits + 1) // 2 * 2 * WHOLE), np.int16)
    channel, noise = train(spectra)
    clock, slope_rad, reach = 0.0, 0.0, _FIRST_ROWS
    for decoded in range(2):
        if decoded:
            demap(spectra, channel, clock, gains, _UNITS[number, 0], soft)
            best_path(soft[head:], _PLACES[number][: 2 * data_bits], tail_end, bits)
            sources = _SOURCES[number][: 48 * carrier_bits]
            map_into(sent[head:], bits, sources, _POINTS[number])
            if not len(signal):
                return 0.0, 0.0, 0.0  # Of SIGNAL, only the bits count.
        # Look ever further into the frame, so that no step of Newton's starts far off.
        for _ in range(8):
            before = clock
            clock = measure(spectra[:reach], sent, channel, clock, noise, gains, variances)
            if reach >= rows and abs(clock - before) * rows < _SETTLED_RAD:
                break
            reach *= 3 if reach < rows else 1
        slope_rad = smooth(gains, variances)
        if decoded:
            channel = refit_channel(spectra, sent, clock, gains)
    # The channel's fit has absorbed one row's worth of the noise.
    error_power = equalise(spectra, sent, channel, clock, gains, points) * rows / (rows - 1)
    store(spectra, 0, channel)  # Single lanes are read from memory, and this row is spent.
    for column in range(48):
        response = spectra[0, phy.DATA_LANES[column]]
        snr[column] = (response * response.conjugate()).real / noise
    return clock, slope_rad, error_power
