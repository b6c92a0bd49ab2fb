"""From decoded bits to what they say: the SIGNAL field, the scrambler's seed and the PSDU."""

import zlib

import numpy as np

from sdrsic.system.jit import inner, kernel
from sdrsic.wlan import coding, phy
from sdrsic.wlan.viterbi import Trellis

_RESERVED_AND_TAIL = 1 << 4 | 63 << 18


def _scrambler_tables() -> tuple[np.ndarray, np.ndarray]:
    """By the scrambler's first seven outputs: its seed, and its octets from the PSDU's first on."""
    seeds, octets = np.zeros(128, np.uint8), np.zeros((128, 127), np.uint8)
    for seed in range(128):
        output = np.packbits(coding.scrambler_bits(seed, 8 * 129), bitorder="little")
        seeds[output[0] & 127], octets[output[0] & 127] = seed, output[2:]
    return seeds, octets


_SEEDS, _SCRAMBLING = _scrambler_tables()

# A damaged frame is tried in this many likely variants, so that a wrong one passes the FCS once
# in 2^32 / 256 = 17 million. None is under e^-14 times as likely as the best, so that a frame
# that was sent with a wrong FCS, and received well, stays wrong.
_VARIANTS = 256
_MAX_COST = 14.0
_DETOURS = 32


def read_signal(bits: np.ndarray) -> tuple[phy.Rate, int] | None:
    """The rate and the length in octets; `None` unless parity and reserved bit agree."""
    number, octets = signal_numbers(bits)
    return (phy.NUMBERED[number], octets) if octets else None


@inner
def signal_numbers(bits: np.ndarray) -> tuple[int, int]:
    """The rate's number and the length, which is 0 if the field is invalid."""
    field = parity = 0
    for n in range(24):
        field |= (1 if bits[n] else 0) << n
        parity ^= field >> n
    valid = field & 8 and not parity and not field & _RESERVED_AND_TAIL  # All rates end in a 1.
    return field & 15, field >> 5 & phy.MAX_OCTETS if valid else 0


def read_data(bits: np.ndarray, octets: int) -> tuple[bytes, int]:
    """The PSDU and the scrambler's seed."""
    psdu = np.empty(octets, np.uint8)
    seed = unscramble(bits, psdu)
    return psdu.tobytes(), seed


@kernel
def unscramble(bits: np.ndarray, psdu: np.ndarray) -> int:
    """Fill `psdu`, and give the seed, which SERVICE shows by opening with seven zeros."""
    opening = place = 0
    for n in range(7):
        opening |= bits[n] << n
    for n in range(len(psdu)):
        octet = _SCRAMBLING[opening, place]
        for bit in range(8):
            octet ^= bits[phy.SERVICE_BITS + 8 * n + bit] << bit
        psdu[n], place = octet, place + 1 if place < 126 else 0
    return int(_SEEDS[opening])


def repair(trellis: Trellis, octets: int) -> np.ndarray | None:
    """List decoding: the likeliest bits near the best path that pass the FCS, if any do."""
    detours = trellis.detours(_DETOURS, _MAX_COST)
    wrong = _syndrome(trellis.bits, octets)
    # The CRC is linear, so the effects of several detours add up.
    effects = [_syndrome(trellis.bits ^ flips, octets) ^ wrong for _, flips in detours]
    variants: list[tuple[float, int, tuple[int, ...]]] = [(0.0, wrong, ())]
    for index, (cost, _) in enumerate(detours):
        affordable = [variant for variant in variants if variant[0] + cost < _MAX_COST]
        variants += [(c + cost, left ^ effects[index], (*by, index)) for c, left, by in affordable]
        variants = sorted(variants)[:_VARIANTS]
    for _, left, taken in variants:
        if left == 0 and taken:
            bits = np.bitwise_xor.reduce([trellis.bits, *(detours[index][1] for index in taken)])
            return bits if _syndrome(bits, octets) == 0 else None
    return None


def _syndrome(bits: np.ndarray, octets: int) -> int:
    psdu, _ = read_data(bits, octets)
    return zlib.crc32(psdu[:-4]) ^ int.from_bytes(psdu[-4:], "little")
