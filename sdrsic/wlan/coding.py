"""From octets to subcarriers: SIGNAL and DATA fields, scrambler, coder and mapper."""

from functools import cache

import numpy as np

from sdrsic.wlan import phy

# Delays that each output of the convolutional coder sums: 133 and 171 in octal.
GENERATOR_DELAYS = ((0, 2, 3, 5, 6), (0, 1, 2, 3, 6))


@cache
def _scrambler_period(seed: int) -> np.ndarray:
    bits = np.empty(127, np.uint8)
    for n in range(127):
        bit = (seed >> 6 ^ seed >> 3) & 1
        bits[n], seed = bit, (seed << 1 | bit) & 127
    return bits


def scrambler_bits(seed: int, count: int) -> np.ndarray:
    """Output of x^7 + x^4 + 1 from the state `seed`, whose highest bit is x7."""
    return np.tile(_scrambler_period(seed), count // 127 + 1)[:count]


def signal_bits(rate: phy.Rate, octets: int) -> np.ndarray:
    bits = np.zeros(24, np.uint8)
    bits[:4] = rate.field
    bits[5:17] = octets >> np.arange(12) & 1
    bits[17] = bits.sum() & 1
    return bits


def data_bits(psdu: bytes, rate: phy.Rate, scrambler_seed: int) -> np.ndarray:
    """SERVICE, PSDU, tail and padding, scrambled."""
    bits = scrambler_bits(scrambler_seed, rate.symbols(len(psdu)) * rate.data_bits)
    end = phy.SERVICE_BITS + 8 * len(psdu)
    bits[phy.SERVICE_BITS : end] ^= np.unpackbits(np.frombuffer(psdu, np.uint8), bitorder="little")
    bits[end : end + phy.TAIL_BITS] = 0
    return bits


def convolve(bits: np.ndarray) -> np.ndarray:
    """The rate-1/2 code of `bits`, as A0 B0 A1 B1 ..."""
    padded = np.concatenate([np.zeros(6, np.uint8), bits])
    coded = np.empty((len(bits), 2), np.uint8)
    for output, delays in enumerate(GENERATOR_DELAYS):
        total = bits.copy()
        for delay in delays[1:]:
            total ^= padded[6 - delay : -delay]
        coded[:, output] = total
    return coded.ravel()


def pilot_values(symbols: int) -> np.ndarray:
    """The four pilots of each symbol, SIGNAL first: shape (symbols, 4)."""
    polarity = 1 - 2 * scrambler_bits(127, symbols).astype(np.float32)
    return polarity[:, None] * phy.PILOTS


def map_bits(bits: np.ndarray, rate: phy.Rate) -> np.ndarray:
    """Code, puncture, interleave and map whole symbols of `bits`: shape (symbols, 48)."""
    coded = convolve(bits).reshape(-1, 2 * rate.data_bits)
    index = np.zeros((len(coded), 48), np.uint8)
    for sources in rate.bit_sources.reshape(48, -1).T:
        index += index + coded.take(sources, axis=1)
    return rate.points.take(index)


def frame_spectra(psdu: bytes, rate: phy.Rate, scrambler_seed: int) -> np.ndarray:
    """Every subcarrier of SIGNAL and DATA: shape (1 + symbols, 52)."""
    return spectra_of(signal_bits(rate, len(psdu)), data_bits(psdu, rate, scrambler_seed), rate)


def spectra_of(signal: np.ndarray, data: np.ndarray, rate: phy.Rate) -> np.ndarray:
    """The same from the bits that enter the coder."""
    points = np.concatenate([map_bits(signal, phy.SIGNAL_RATE), map_bits(data, rate)])
    columns = np.concatenate([points, pilot_values(len(points))], axis=1)
    return columns.take(_CARRIER_ORDER, axis=1)


_CARRIER_ORDER = np.argsort(np.r_[phy.DATA_COLUMNS, phy.PILOT_COLUMNS])
