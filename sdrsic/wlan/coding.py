"""From octets to subcarriers: SIGNAL and DATA fields, scrambler, coder and mapper."""

import numpy as np

from sdrsic.system.inner import inner
from sdrsic.system.jit import kernel
from sdrsic.system.lanes import WHOLE, load, store
from sdrsic.wlan import phy

# Delays that each output of the convolutional coder sums: 133 and 171 in octal.
GENERATOR_DELAYS = ((0, 2, 3, 5, 6), (0, 1, 2, 3, 6))
_MOST_BITS = 8 * phy.MAX_OCTETS + 256  # With SERVICE, tail and padding.


def _scrambler() -> tuple[np.ndarray, np.ndarray]:
    """The one sequence that every seed joins, long enough for any frame, and where each joins."""
    bits, joins, state = np.empty(127, np.uint8), np.zeros(128, np.intp), 127
    for n in range(127):
        bit = (state >> 6 ^ state >> 3) & 1
        bits[n], joins[state], state = bit, n, (state << 1 | bit) & 127
    return phy.frozen(np.tile(bits, _MOST_BITS // 127 + 2)), joins


_SEQUENCE, _JOINS = _scrambler()
_PILOTS = np.zeros(WHOLE, np.complex64)
_PILOTS[phy.LANES[phy.PILOT_COLUMNS]] = phy.PILOTS
_SIGNAL_SOURCES, _SIGNAL_POINTS = phy.SIGNAL_RATE.bit_sources, phy.SIGNAL_RATE.points


def scrambler_bits(seed: int, count: int) -> np.ndarray:
    """Output of x^7 + x^4 + 1 from the state `seed`, whose highest bit is x7. Read-only."""
    return _SEQUENCE[_JOINS[seed] :][:count] if seed else np.zeros(count, np.uint8)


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


@inner
def write_pilots(grid: np.ndarray) -> None:
    """Make each row, from SIGNAL's on, its pilots alone."""
    for symbol in range(len(grid)):
        polarity = 1 - 2 * np.int64(_SEQUENCE[symbol])
        store(grid, symbol * WHOLE, load(_PILOTS, 0) * polarity)


def frame_spectra(
    psdus: list[bytes], seeds: list[int], rate: phy.Rate
) -> tuple[np.ndarray, np.ndarray]:
    """The 64 lanes of SIGNAL and DATA for one frame after another, and how many rows each has."""
    frames = np.array([(len(psdu), 1 + rate.symbols(len(psdu))) for psdu in psdus])
    rows = frames[:, 1].copy()
    spectra = np.empty((rows.sum(), WHOLE), np.complex64)
    octets, joins = np.frombuffer(b"".join(psdus), np.uint8), _JOINS.take(seeds)
    _encode(
        octets, frames, joins, rate.number, rate.data_bits, rate.bit_sources, rate.points, spectra
    )
    return spectra, rows


@kernel
def _encode(
    octets: np.ndarray,
    frames: np.ndarray,
    joins: np.ndarray,
    rate_number: int,
    data_bits: int,
    sources: np.ndarray,
    points: np.ndarray,
    spectra: np.ndarray,
) -> None:
    bits = np.empty(_MOST_BITS, np.uint8)
    for frame in range(len(frames)):
        length, rows = frames[frame, 0], frames[frame, 1]
        write_pilots(spectra[:rows])
        signal, parity = rate_number | length << 5, 0
        for n in range(24):
            bits[n] = parity if n == 17 else signal >> n & 1
            parity ^= signal >> n & 1
        map_into(spectra[:1], bits[:24], _SIGNAL_SOURCES, _SIGNAL_POINTS)

        # SERVICE, PSDU, tail and padding, all scrambled but the tail.
        data, scrambling = bits[: (rows - 1) * data_bits], _SEQUENCE[joins[frame] :]
        for n in range(len(data)):
            data[n] = scrambling[n]
        for n in range(length):
            octet = octets[n]
            for bit in range(8):
                data[phy.SERVICE_BITS + 8 * n + bit] ^= octet >> bit & 1
        for n in range(phy.TAIL_BITS):
            data[phy.SERVICE_BITS + 8 * length + n] = 0
        map_into(spectra[1:rows], data, sources, points)
        octets, spectra = octets[length:], spectra[rows:]
