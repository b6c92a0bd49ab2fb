import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sdrsic.wlan import coding
from sdrsic.wlan.viterbi import Trellis

MESSAGES = np.array([(*bits, *[0] * 6) for bits in itertools.product((0, 1), repeat=10)], np.uint8)
CODEWORDS = np.array([coding.convolve(bits) for bits in MESSAGES])


@given(st.integers(0, 2**32))
def test_finds_the_two_likeliest_messages_that_a_full_search_finds(seed):
    ratios = np.random.default_rng(seed).normal(size=32).astype(np.float32)
    likelihoods = CODEWORDS @ ratios
    best, second = np.argsort(-likelihoods)[:2]
    trellis = Trellis(ratios, 16)
    ((cost, flips),) = trellis.detours(1, np.inf)
    np.testing.assert_array_equal(trellis.bits, MESSAGES[best])
    np.testing.assert_array_equal(trellis.bits ^ flips, MESSAGES[second])
    assert abs(cost - (likelihoods[best] - likelihoods[second])) < 1e-4


def test_padding_after_the_tail_is_decoded_too():
    bits = np.random.default_rng(0).integers(0, 2, 60, dtype=np.uint8)
    bits[34:40] = 0
    ratios = 2 * coding.convolve(bits).astype(np.float32) - 1
    np.testing.assert_array_equal(Trellis(ratios, 40).bits, bits)
