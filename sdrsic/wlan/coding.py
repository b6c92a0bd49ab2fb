"""From octets to subcarriers: SIGNAL and DATA fields, scrambler, coder and mapper."""

from functools import cache, lru_cache

import numpy as np

from sdrsic.system.jit import inner, kernel
from sdrsic.wlan import phy

# Delays that each output of the convolutional coder sums: 133 and 171 in octal.
GENERATOR_DELAYS = ((0, 2, 3, 5, 6), (0, 1, 2, 3, 6))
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
    field = rate.number | octets << 5
    field |= (field.bit_count() & 1) << 17
    return np.unpackbits(np.frombuffer(field.to_bytes(3, "little"), np.uint8), bitorder="little")


def data_bits(psdu: bytes, rate: phy.Rate, scrambler_seed: int) -> np.ndarray:
    """SERVICE, PSDU, tail and padding, scrambled."""
    bits = scrambler_bits(scrambler_seed, rate.symbols(len(psdu)) * rate.data_bits).copy()
    _add_psdu(np.frombuffer(psdu, np.uint8), bits)
    return bits


@kernel
def _add_psdu(psdu: np.ndarray, bits: np.ndarray) -> None:
    for n in range(len(psdu)):
        for bit in range(8):
            bits[phy.SERVICE_BITS + 8 * n + bit] ^= psdu[n] >> bit & 1
    for n in range(phy.TAIL_BITS):
        bits[phy.SERVICE_BITS + 8 * len(psdu) + n] = 0


@inner
def convolve(bits: np.ndarray) -> np.ndarray:
    """The rate-1/2 code of `bits`, as A0 B0 A1 B1 ..."""
    padded, coded = np.empty(6 + len(bits), np.uint8), np.empty(2 * len(bits), np.uint8)
    for n in range(6):
        padded[n] = 0
    for n in range(len(bits)):
        padded[n + 6] = bits[n]
    for n in range(len(bits)):
        shared = padded[n + 6] ^ padded[n + 4] ^ padded[n + 3] ^ padded[n]  # Delays 0, 2, 3 and 6.
        coded[2 * n], coded[2 * n + 1] = shared ^ padded[n + 1], shared ^ padded[n + 5]
    return coded


def pilot_values(symbols: int) -> np.ndarray:
    """The four pilots of each symbol, SIGNAL first: shape (symbols, 4)."""
    polarity = 1 - 2 * scrambler_bits(127, symbols).astype(np.float32)
    return polarity[:, None] * phy.PILOTS


def map_bits(bits: np.ndarray, rate: phy.Rate) -> np.ndarray:
    """Code, puncture, interleave and map whole symbols of `bits`: shape (symbols, 48)."""
    lanes = np.empty((len(bits) // rate.data_bits, phy.FFT_SAMPLES), np.complex64)
    map_into(lanes, bits, rate.bit_sources, rate.points)
    return lanes.take(phy.DATA_LANES, axis=1)


@kernel
def map_into(grid: np.ndarray, bits: np.ndarray, sources: np.ndarray, points: np.ndarray) -> None:
    """As `map_bits`, into the data lanes of `grid`, by the tables of a `phy.Rate`."""
    coded, carrier_bits = convolve(bits), len(sources) // 48
    step = len(coded) // len(grid)
    for symbol in range(len(grid)):
        outputs = coded[symbol * step :]
        for carrier in range(48):
            own = np.uint64(carrier * carrier_bits)
            index = outputs[sources[own]]
            if carrier_bits > 1:  # Spelt out, since so short a loop costs twice as much.
                index = 2 * index + outputs[sources[own + np.uint64(1)]]
            if carrier_bits > 2:
                index = 2 * index + outputs[sources[own + np.uint64(2)]]
                index = 2 * index + outputs[sources[own + np.uint64(3)]]
            if carrier_bits > 4:
                index = 2 * index + outputs[sources[own + np.uint64(4)]]
                index = 2 * index + outputs[sources[own + np.uint64(5)]]
            grid[symbol, phy.DATA_LANES[carrier]] = points[np.uint8(index)]


def frame_spectra(psdu: bytes, rate: phy.Rate, scrambler_seed: int) -> np.ndarray:
    """Every lane of SIGNAL and DATA: shape (1 + symbols, 64)."""
    return spectra_of(_signal(rate.mbps, len(psdu)), data_bits(psdu, rate, scrambler_seed), rate)


@lru_cache(phy.MAX_OCTETS)
def _signal(rate_mbps: int, octets: int) -> np.ndarray:
    return signal_bits(phy.RATES[rate_mbps], octets)


def spectra_of(signal: np.ndarray, data: np.ndarray, rate: phy.Rate) -> np.ndarray:
    """The same from the bits that enter the coder."""
    spectra = _pilot_lanes()[: 1 + len(data) // rate.data_bits].copy()
    map_into(spectra[:1], signal, phy.SIGNAL_RATE.bit_sources, phy.SIGNAL_RATE.points)
    map_into(spectra[1:], data, rate.bit_sources, rate.points)
    return spectra


@cache
def _pilot_lanes() -> np.ndarray:
    lanes = np.zeros((phy.MOST_SYMBOLS, phy.FFT_SAMPLES), np.complex64)
    lanes[:, phy.LANES[phy.PILOT_COLUMNS]] = pilot_values(len(lanes))
    return lanes
