"""The receiver's fast path. It answers only with a frame whose FCS is valid."""

import math
from functools import cache

import numpy as np

from sdrsic.wlan import coding, fields, mac, phy, tracking
from sdrsic.wlan.demodulate import HEAD_ROWS, Demodulated
from sdrsic.wlan.lanes import WHOLE
from sdrsic.wlan.spectra import read_lanes, symbol_starts
from sdrsic.wlan.synchronise import Lock, Reader
from sdrsic.wlan.viterbi import likeliest_bits

_PASSES = 2
_FIRST_ROWS = 64  # Over which no clock offset in range can turn a pilot by half a cycle.
_MOST_SLIP_SAMPLES = 2.0  # Beyond this the windows must move with the clock, which is not quick.


def demodulate_quickly(read: Reader, lock: Lock, available_samples: int) -> Demodulated | None:
    """The frame, or `None` if it needs more than white noise, a plain channel fit and Viterbi."""
    head = _Fit(read_lanes(read, lock, symbol_starts(HEAD_ROWS)))
    head.follow()
    signal = head.decode(phy.SIGNAL_RATE, HEAD_ROWS - 1, 24)
    if (header := fields.read_signal(signal)) is None:
        return None
    rate, octets = header
    if rate.frame_samples(octets) > available_samples + 2 * phy.GUARD_SAMPLES:
        return None

    rows = HEAD_ROWS + rate.symbols(octets)
    fit = _Fit(read_lanes(read, lock, symbol_starts(rows)))
    coding.map_into(fit.sent[HEAD_ROWS - 1 :], phy.DATA_LANES, signal, phy.SIGNAL_RATE)
    fit.follow_clock()
    if abs(fit.clock) / tracking.CLOCK_UNIT * rate.frame_samples(octets) > _MOST_SLIP_SAMPLES:
        return None
    fit.follow()
    for _ in range(_PASSES):
        bits = fit.decode(rate, HEAD_ROWS, phy.SERVICE_BITS + 8 * octets + phy.TAIL_BITS)
        coding.map_into(fit.sent[HEAD_ROWS:], phy.DATA_LANES, bits, rate)
        offset = fit.follow()
        fit.refit_channel()
        psdu, seed = fields.read_data(bits, octets)
        if mac.fcs_ok(psdu):
            return Demodulated(rate, psdu, seed, lock.carrier_offset + offset, *fit.equalised())
    return None


class _Fit:
    """The model of `tracking.py` for one frame, fitted to what `sent` holds so far."""

    def __init__(self, spectra: np.ndarray) -> None:
        self._spectra, rows = spectra, len(spectra)
        self.sent = _known_cells()[:rows].copy()
        self.clock = 0.0
        self._channel = np.empty(WHOLE, np.complex64)
        self._noise = tracking.train(spectra, self._channel)
        self._gains, self._variances = np.empty(rows, np.complex128), np.empty(rows)

    def follow_clock(self) -> None:
        """Look ever further into the frame, so that no step of Newton's starts far off."""
        rows = _FIRST_ROWS
        while rows < 3 * len(self._spectra):
            self._measure(rows)
            rows *= 3

    def follow(self) -> float:
        """Fit the gains and the clock. Gives the carrier offset left, in cycles a sample."""
        self._measure(len(self._spectra))
        return tracking.smooth(self._gains, self._variances) / (2 * math.pi * phy.SYMBOL_SAMPLES)

    def refit_channel(self) -> None:
        tracking.refit_channel(self._spectra, self.sent, self.clock, self._gains, self._channel)

    def decode(self, rate: phy.Rate, first_row: int, tail_end: int) -> np.ndarray:
        unit, places = _soft_layout(rate.mbps)
        soft = np.empty((len(self._spectra), 2, max(rate.carrier_bits // 2, 1), WHOLE), np.int16)
        tracking.demap(self._spectra, self._channel, self.clock, self._gains, unit, soft)
        return likeliest_bits(soft.reshape(len(soft), -1)[first_row:], places, tail_end)

    def equalised(self) -> tuple[float, np.ndarray]:
        """The mean squared error of the DATA symbols, and their points."""
        rows = len(self._spectra)
        points = np.empty((rows - HEAD_ROWS, 48), np.complex64)
        error_power = tracking.equalise(
            self._spectra, self.sent, self._channel, self.clock, self._gains, points
        )
        # The channel's fit has absorbed one row's worth of the noise.
        return error_power * rows / (rows - 1), points.ravel()

    def _measure(self, rows: int) -> None:
        self.clock = tracking.measure(
            self._spectra[:rows],
            self.sent,
            self._channel,
            self.clock,
            self._noise,
            self._gains,
            self._variances,
        )


@cache
def _known_cells() -> np.ndarray:
    """Training and pilots, for the longest frame."""
    sent = np.zeros((HEAD_ROWS + phy.SIGNAL_RATE.symbols(phy.MAX_OCTETS), WHOLE), np.complex64)
    sent[:2, phy.LANES] = phy.LONG_TRAINING
    sent[2:, phy.LANES[phy.PILOT_COLUMNS]] = coding.pilot_values(len(sent) - 2)
    return sent


@cache
def _soft_layout(rate_mbps: int) -> tuple[float, np.ndarray]:
    """The constellation's unit, and where in a row of `demap` each output of the coder lies."""
    rate = phy.RATES[rate_mbps]
    places = np.zeros(2 * rate.data_bits, np.uint16)  # Punctured bits read lane 0, which is empty.
    places[rate.bit_sources] = (phy.DATA_LANES[:, None] + WHOLE * np.arange(rate.carrier_bits)).flat
    return float(np.abs(rate.levels).min()), places
