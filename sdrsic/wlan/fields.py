"""From decoded bits to what they say: the SIGNAL field, the scrambler's seed and the PSDU."""

import zlib

import numpy as np

from sdrsic.wlan import coding, phy
from sdrsic.wlan.viterbi import Trellis

_RATE_BY_FIELD = {rate.field: rate for rate in phy.RATES.values()}
_RESERVED_AND_TAIL = 1 << 4 | 63 << 18
_SEED_BY_OUTPUT = {coding.scrambler_bits(seed, 7).tobytes(): seed for seed in range(128)}

# A damaged frame is tried in this many likely variants, so that a wrong one passes the FCS once
# in 2^32 / 256 = 17 million. None is under e^-14 times as likely as the best, so that a frame
# that was sent with a wrong FCS, and received well, stays wrong.
_VARIANTS = 256
_MAX_COST = 14.0
_DETOURS = 32


def read_signal(bits: np.ndarray) -> tuple[phy.Rate, int] | None:
    """The rate and the length in octets; `None` unless parity and reserved bit agree."""
    field = int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little")
    rate, octets = _RATE_BY_FIELD.get(tuple(bits[:4].tolist())), field >> 5 & phy.MAX_OCTETS
    if rate is None or octets == 0 or field & _RESERVED_AND_TAIL or field.bit_count() % 2:
        return None
    return rate, octets


def read_data(bits: np.ndarray, octets: int) -> tuple[bytes, int]:
    """The PSDU and the scrambler's seed, which SERVICE shows by opening with seven zeros."""
    seed = _SEED_BY_OUTPUT[bits[:7].tobytes()]
    return _psdu(bits ^ coding.scrambler_bits(seed, len(bits)), octets), seed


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


def _psdu(bits: np.ndarray, octets: int) -> bytes:
    return np.packbits(bits[phy.SERVICE_BITS :][: 8 * octets], bitorder="little").tobytes()


def _syndrome(bits: np.ndarray, octets: int) -> int:
    psdu, _ = read_data(bits, octets)
    return zlib.crc32(psdu[:-4]) ^ int.from_bytes(psdu[-4:], "little")
