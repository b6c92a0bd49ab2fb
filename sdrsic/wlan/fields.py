"""From decoded bits to what they say: the SIGNAL field, the scrambler's seed and the PSDU."""

import heapq
import zlib

import numpy as np

from sdrsic.system.jit import kernel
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

# The two paths try a damaged frame in so many likely variants, so a wrong one passes the FCS once
# in 2^32 / 320 = 13 million at most. None is under e^-14 times as likely as the best, so that a
# frame that was sent with a wrong FCS, and received well, stays wrong.
QUICK_VARIANTS, THOROUGH_VARIANTS = 64, 256
_MAX_COST = 14.0
_DETOURS = 32
_FCS_OCTETS = 4


def read_signal(bits: np.ndarray) -> tuple[phy.Rate, int] | None:
    """The rate and the length in octets; `None` unless parity and reserved bit agree."""
    field = int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little")
    rate, octets = phy.NUMBERED.get(field & 15), field >> 5 & phy.MAX_OCTETS
    valid = field.bit_count() % 2 == 0 and not field & _RESERVED_AND_TAIL
    return (rate, octets) if valid and rate and octets else None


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


def repair(trellis: Trellis, octets: int, most_variants: int) -> np.ndarray | None:
    """List decoding: the likeliest bits on or near the best path that pass the FCS, if any do."""
    if octets <= _FCS_OCTETS:
        return None
    if (wrong := _syndrome(trellis.bits, octets)) == 0:
        return trellis.bits
    steps, costs = trellis.detours(_DETOURS, _MAX_COST)
    paths: list[np.ndarray] = []
    effects: list[int] = []  # The CRC is linear, so the effects of several detours add up.
    # Sets of detours, cheapest first: each leads to itself with the next detour added, and with
    # the next in place of its last. Beside each is the syndrome without its last.
    variants: list[tuple[float, tuple[int, ...], int]] = [(costs[0], (0,), wrong)] if costs else []
    for _ in range(most_variants):
        if not variants or variants[0][0] >= _MAX_COST:
            break
        cost, taken, before = heapq.heappop(variants)
        if (last := taken[-1]) == len(paths):  # Most repairs need only the first few.
            paths.append(trellis.detour(steps[last]))
            effects.append(_syndrome(paths[last], octets) ^ wrong)
        if (left := before ^ effects[last]) == 0:
            bits = trellis.bits ^ np.bitwise_xor.reduce([paths[k] ^ trellis.bits for k in taken])
            return bits if _syndrome(bits, octets) == 0 else None
        if last + 1 < len(costs):
            cost += costs[last + 1]
            heapq.heappush(variants, (cost, (*taken, last + 1), left))
            heapq.heappush(variants, (cost - costs[last], (*taken[:-1], last + 1), before))
    return None


def _syndrome(bits: np.ndarray, octets: int) -> int:
    psdu, _ = read_data(bits, octets)
    return zlib.crc32(psdu[:-4]) ^ int.from_bytes(psdu[-4:], "little")
