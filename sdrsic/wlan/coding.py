"""From octets to subcarriers: SIGNAL and DATA fields, scrambler, coder and mapper."""

from functools import cache

import numpy as np

from sdrsic.system.jit import kernel
from sdrsic.wlan import phy

# Delays that each output of the convolutional coder sums: 133 and 171 in octal.
GENERATOR_DELAYS = ((0, 2, 3, 5, 6), (0, 1, 2, 3, 6))
_OFFSETS = 6 - np.array(GENERATOR_DELAYS)
_AT_REST = np.zeros(6, np.uint8)
_MOST_BITS = 8 * phy.MAX_OCTETS + 256  # With SERVICE, tail and padding.


@cache
def _scrambler() -> tuple[np.ndarray, dict[int, int]]:
    """The one sequence that every seed joins, long enough for any frame, and where each joins."""
    bits, joins, state = np.empty(127, np.uint8), {}, 127
    for n in range(127):
        bit = (state >> 6 ^ state >> 3) & 1
        bits[n], joins[state], state = bit, n, (state << 1 | bit) & 127
    sequence = np.tile(bits, _MOST_BITS // 127 + 2)
    sequence.flags.writeable = False
    return sequence, joins


def scrambler_bits(seed: int, count: int) -> np.ndarray:
    """Output of x^7 + x^4 + 1 from the state `seed`, whose highest bit is x7. Read-only."""
    sequence, joins = _scrambler()
    return sequence[joins[seed] : joins[seed] + count] if seed else np.zeros(count, np.uint8)


def signal_bits(rate: phy.Rate, octets: int) -> np.ndarray:
    field = sum(bit << n for n, bit in enumerate(rate.field)) | octets << 5
    field |= (field.bit_count() & 1) << 17
    return np.unpackbits(np.frombuffer(field.to_bytes(3, "little"), np.uint8), bitorder="little")


def data_bits(psdu: bytes, rate: phy.Rate, scrambler_seed: int) -> np.ndarray:
    """SERVICE, PSDU, tail and padding, scrambled."""
    bits = scrambler_bits(scrambler_seed, rate.symbols(len(psdu)) * rate.data_bits).copy()
    end = phy.SERVICE_BITS + 8 * len(psdu)
    bits[phy.SERVICE_BITS : end] ^= np.unpackbits(np.frombuffer(psdu, np.uint8), bitorder="little")
    bits[end : end + phy.TAIL_BITS] = 0
    return bits


def convolve(bits: np.ndarray) -> np.ndarray:
    """The rate-1/2 code of `bits`, as A0 B0 A1 B1 ..."""
    coded = np.empty(2 * len(bits), np.uint8)
    _convolve(np.concatenate([_AT_REST, bits]), coded)
    return coded


@kernel
def _convolve(padded: np.ndarray, coded: np.ndarray) -> None:
    for n in range(len(coded) // 2):
        first = second = 0
        for tap in range(5):
            first ^= padded[n + _OFFSETS[0, tap]]
            second ^= padded[n + _OFFSETS[1, tap]]
        coded[2 * n], coded[2 * n + 1] = first, second


def pilot_values(symbols: int) -> np.ndarray:
    """The four pilots of each symbol, SIGNAL first: shape (symbols, 4)."""
    polarity = 1 - 2 * scrambler_bits(127, symbols).astype(np.float32)
    return polarity[:, None] * phy.PILOTS


def map_bits(bits: np.ndarray, rate: phy.Rate) -> np.ndarray:
    """Code, puncture, interleave and map whole symbols of `bits`: shape (symbols, 48)."""
    points = np.empty((len(bits) // rate.data_bits, 48), np.complex64)
    map_into(points, np.arange(48, dtype=np.uint16), bits, rate)
    return points


def map_into(grid: np.ndarray, columns: np.ndarray, bits: np.ndarray, rate: phy.Rate) -> None:
    """As `map_bits`, into 48 `columns` (uint16) of the first rows of `grid`."""
    coded = convolve(bits).reshape(-1, 2 * rate.data_bits)
    _map(coded, rate.bit_sources.reshape(48, -1), rate.points, columns, grid)


@kernel
def _map(
    coded: np.ndarray,
    sources: np.ndarray,
    points: np.ndarray,
    columns: np.ndarray,
    grid: np.ndarray,
) -> None:
    for symbol in range(len(coded)):
        for carrier in range(48):
            index = 0
            for bit in range(sources.shape[1]):
                index += index + coded[symbol, sources[carrier, bit]]
            grid[symbol, columns[carrier]] = points[np.uint8(index)]


def frame_spectra(psdu: bytes, rate: phy.Rate, scrambler_seed: int) -> np.ndarray:
    """Every subcarrier of SIGNAL and DATA: shape (1 + symbols, 52)."""
    return spectra_of(signal_bits(rate, len(psdu)), data_bits(psdu, rate, scrambler_seed), rate)


def spectra_of(signal: np.ndarray, data: np.ndarray, rate: phy.Rate) -> np.ndarray:
    """The same from the bits that enter the coder."""
    points = np.concatenate([map_bits(signal, phy.SIGNAL_RATE), map_bits(data, rate)])
    columns = np.concatenate([points, pilot_values(len(points))], axis=1)
    return columns.take(_CARRIER_ORDER, axis=1)


_CARRIER_ORDER = np.argsort(np.r_[phy.DATA_COLUMNS, phy.PILOT_COLUMNS])
