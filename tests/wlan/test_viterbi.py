import itertools
from types import SimpleNamespace

import numba
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sdrsic.wlan import coding, fields, with_fcs
from sdrsic.wlan.viterbi import SUREST, Trellis, best_path

MESSAGES = np.array([(*bits, *[0] * 6) for bits in itertools.product((0, 1), repeat=10)], np.uint8)
CODEWORDS = np.array([coding.convolve(bits) for bits in MESSAGES])


@given(st.integers(0, 2**32))
def test_finds_the_two_likeliest_messages_that_a_full_search_finds(seed):
    ratios = np.random.default_rng(seed).normal(size=32).astype(np.float32)
    likelihoods = CODEWORDS @ ratios
    best, second = np.argsort(-likelihoods)[:2]
    trellis = Trellis(ratios, 16)
    (step,), (cost,) = trellis.detours(1, np.inf)
    np.testing.assert_array_equal(trellis.bits, MESSAGES[best])
    np.testing.assert_array_equal(trellis.detour(step), MESSAGES[second])
    assert abs(cost - (likelihoods[best] - likelihoods[second])) < 1e-4


@given(st.integers(0, 2**32), st.integers(1, 20))
def test_list_decoding_tries_just_the_cheapest_sets_of_detours(seed, most_variants):
    rng, psdu = np.random.default_rng(seed), with_fcs(bytes(range(20)))
    sent = np.unpackbits(np.frombuffer(bytes(2) + psdu + bytes(1), np.uint8), bitorder="little")
    costs = np.sort(rng.uniform(0.1, 2, 6))
    sets = sorted(itertools.product((False, True), repeat=6), key=lambda taken: costs @ taken)
    rank = rng.integers(1, 25)
    flips = np.eye(len(sent), dtype=np.uint8)[rng.choice(np.arange(16, 200), 6, replace=False)]
    bits = sent ^ flips[np.array(sets[rank])].sum(axis=0, dtype=np.uint8)
    trellis = SimpleNamespace(
        bits=bits, detours=lambda *_: (range(6), list(costs)), detour=lambda k: bits ^ flips[k]
    )
    repaired = fields.repair(trellis, len(psdu), most_variants)
    assert np.array_equal(repaired, sent) if rank <= most_variants else repaired is None


def test_padding_after_the_tail_is_decoded_too():
    bits = np.random.default_rng(0).integers(0, 2, 60, dtype=np.uint8)
    bits[34:40] = 0
    ratios = 2 * coding.convolve(bits).astype(np.float32) - 1
    np.testing.assert_array_equal(Trellis(ratios, 40).bits, bits)


@numba.njit
def quick_bits(soft, places, tail_end, bits):
    best_path(soft, places, tail_end, bits)


@given(st.integers(0, 2**32), st.sampled_from([3, 60, 10_000]), st.sampled_from([2000, 2400]))
def test_sixteen_bits_find_as_likely_a_path_and_never_overflow(seed, size, tail_end):
    rng = np.random.default_rng(seed)
    sent = rng.integers(0, 2, 2400, dtype=np.uint8)
    sent[tail_end - 6 : tail_end] = 0
    ratios = size * (coding.convolve(sent) - 0.5 + rng.uniform(0, 0.7) * rng.normal(size=4800))
    ratios = ratios.clip(-SUREST, SUREST).astype(np.int16)
    bits = np.empty(2400, np.uint8)
    quick_bits(ratios.reshape(-1, 48), np.arange(48, dtype=np.uint16), tail_end, bits)
    best = Trellis(ratios.astype(np.float32), tail_end).bits
    assert not bits[tail_end - 6 : tail_end].any()
    assert coding.convolve(bits) @ ratios.astype(int) == coding.convolve(best) @ ratios.astype(int)
