"""The numbers of the OFDM PHY (IEEE 802.11-2016, clause 17) that both directions share.

Lengths are in samples at 20 MS/s. Spectra hold the 52 used subcarriers, from -26 to 26.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdrsic.errors import InputError

CHANNEL_WIDTH_HZ = 20e6
FFT_SAMPLES = 64
GUARD_SAMPLES = 16
SYMBOL_SAMPLES = 80
PREAMBLE_SAMPLES = 320
SERVICE_BITS = 16
TAIL_BITS = 6
MAX_OCTETS = 4095
MAX_OVERSAMPLING = 256  # Our limit, not the standard's.


def frozen(table: np.ndarray) -> np.ndarray:
    """Kernels see a global as read-only, and would be compiled again for a table that is not."""
    table.flags.writeable = False
    return table


CARRIERS = np.r_[-26:0, 1:27]
IS_PILOT = np.isin(CARRIERS, (-21, -7, 7, 21))
DATA_COLUMNS = np.flatnonzero(~IS_PILOT)
PILOT_COLUMNS = np.flatnonzero(IS_PILOT)
PILOTS = np.array([1, 1, 1, -1], np.float32)

# Kernels work on all 64 bins of the FFT, from -32 to 31. These are the subcarriers' places there.
LANE_CARRIERS = np.arange(FFT_SAMPLES) - FFT_SAMPLES // 2
LANES = (CARRIERS + FFT_SAMPLES // 2).astype(np.uint16)
DATA_LANES = frozen(LANES[DATA_COLUMNS])


def in_lanes(spectrum: np.ndarray) -> np.ndarray:
    lanes = np.zeros(FFT_SAMPLES, spectrum.dtype)
    lanes[LANES] = spectrum
    return lanes


def _signs(text: str) -> np.ndarray:
    return np.array([1 if sign == "+" else -1 for sign in text], np.complex64)


LONG_TRAINING = _signs("++--++-+-++++++--++-+-+++++--++-+-+-----++--+-+-++++")
SHORT_TRAINING = np.zeros(len(CARRIERS), np.complex64)
SHORT_TRAINING[CARRIERS % 4 == 0] = _signs("+-+--+--++++") * (1 + 1j) * np.sqrt(13 / 6)

# Which of the coder's outputs (A0 B0 A1 B1 ...) are sent, by code rate.
_KEPT = {(1, 2): (1, 1), (2, 3): (1, 1, 1, 0), (3, 4): (1, 1, 1, 0, 0, 1)}


@dataclass(frozen=True)
class Rate:
    """One modulation and code rate. `field` is its name in SIGNAL, first bit first."""

    mbps: int
    field: tuple[int, ...]
    carrier_bits: int
    code_rate: tuple[int, int]

    @cached_property
    def number(self) -> int:
        """`field` as a number, first bit lowest."""
        return sum(bit << n for n, bit in enumerate(self.field))

    @cached_property
    def data_bits(self) -> int:
        """Information bits in one 4 us symbol."""
        return 4 * self.mbps

    def symbols(self, octets: int) -> int:
        """DATA symbols that a PSDU of `octets` fills."""
        return -(-(SERVICE_BITS + 8 * octets + TAIL_BITS) // self.data_bits)

    def frame_samples(self, octets: int) -> int:
        return PREAMBLE_SAMPLES + SYMBOL_SAMPLES * (1 + self.symbols(octets))

    @cached_property
    def bit_sources(self) -> np.ndarray:
        """Puncturing and interleaving in one: which coder output each bit of a symbol carries."""
        sent = 48 * self.carrier_bits
        kept = np.flatnonzero(np.resize(_KEPT[self.code_rate], 2 * self.data_bits))
        first = (sent // 16) * (np.arange(sent) % 16) + np.arange(sent) // 16
        group = max(self.carrier_bits // 2, 1)
        second = group * (first // group) + (first + sent - 16 * first // sent) % group
        return frozen(kept[np.argsort(second)].astype(np.uint16))

    @cached_property
    def levels(self) -> np.ndarray:
        """Gray-coded amplitudes on one axis, indexed by that axis's bits (first bit highest)."""
        count = 1 << max(self.carrier_bits // 2, 1)
        rank = np.arange(count)
        levels = np.empty(count)
        levels[rank ^ (rank >> 1)] = 2 * rank + 1 - count
        axes = min(self.carrier_bits, 2)
        return (levels / np.sqrt(axes * np.mean(levels**2))).astype(np.float32)

    @cached_property
    def points(self) -> np.ndarray:
        """The unit-power constellation, indexed by a subcarrier's bits (first bit highest)."""
        if self.carrier_bits == 1:
            return frozen(self.levels.astype(np.complex64))
        return frozen((self.levels[:, None] + 1j * self.levels).ravel().astype(np.complex64))


RATES = {
    rate.mbps: rate
    for rate in (
        Rate(6, (1, 1, 0, 1), 1, (1, 2)),
        Rate(9, (1, 1, 1, 1), 1, (3, 4)),
        Rate(12, (0, 1, 0, 1), 2, (1, 2)),
        Rate(18, (0, 1, 1, 1), 2, (3, 4)),
        Rate(24, (1, 0, 0, 1), 4, (1, 2)),
        Rate(36, (1, 0, 1, 1), 4, (3, 4)),
        Rate(48, (0, 0, 0, 1), 6, (2, 3)),
        Rate(54, (0, 0, 1, 1), 6, (3, 4)),
    )
}
SIGNAL_RATE = RATES[6]
MOST_SYMBOLS = 1 + SIGNAL_RATE.symbols(MAX_OCTETS)  # With SIGNAL.
NUMBERED = {rate.number: rate for rate in RATES.values()}


def rate_of(rate_mbps: int) -> Rate:
    if rate_mbps not in RATES:
        choices = ", ".join(map(str, RATES))
        raise InputError(f"802.11a/g has no rate of {rate_mbps} Mb/s; choose from {choices}.")
    return RATES[rate_mbps]
