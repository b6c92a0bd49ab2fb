import os
import subprocess
import sys

import numba
import numpy as np

from sdrsic.system.lanes import (
    HALF,
    conj,
    evens,
    exceeds,
    fft,
    filler,
    greater,
    lane,
    load,
    load_half,
    load_like,
    loader,
    odds,
    power,
    repeated,
    spread,
    store,
    sums,
    total,
    where_less,
)


@numba.njit
def spectrum(a, b, out):
    store(out, 0, fft(load(a, 1) * conj(load(b, 0)) / power(load(b, 0)) - 2j))
    return total(load(a, 0) * 0.5)


@numba.njit
def select(scores, out):
    low, high = load_half(scores, 0), load_half(scores, HALF)
    store(out, 0, greater(evens(low, high) * 3, odds(low, high)))
    return exceeds(low, high - 1)


load_four, doubles = loader(4), filler(4, numba.float64)


@numba.njit
def folded(a, b, out):
    x = load(a, 0)
    store(out, 0, sums((x, load_like(a, 1, x), spread(1 - 2j, x), repeated(load_four(a, 0), x))))
    y = load_four(b, 0)
    totals = sums((y, y * y, where_less(y, 0, 1, y), doubles(0.1)))
    return lane(totals, 0), lane(totals, 1), lane(totals, 2), lane(totals, 3)


def test_sums_of_floats_and_of_doubles_match_numpy():
    rng, out = np.random.default_rng(0), np.empty(8, np.float32)
    a, b = rng.standard_normal(130, np.float32).view(np.complex64), rng.standard_normal(4)
    totals = folded(a, b, out)
    expected = a[:64].sum(), a[1:].sum(), 64 - 128j, 16 * a[:4].sum()
    np.testing.assert_allclose(out.view(np.complex64), expected, atol=1e-5)
    np.testing.assert_allclose(totals, (b.sum(), b @ b, np.where(b < 0, 1, b).sum(), 0.4), 1e-14)


def test_complex_lanes_match_numpy():
    a, b = np.random.default_rng(0).standard_normal((2, 130), np.float32).view(np.complex64)
    out = np.empty(64, np.complex64)
    np.testing.assert_allclose(spectrum(a, b, out), a[:64].sum() / 2, atol=1e-5)
    np.testing.assert_allclose(out, np.fft.fft(a[1:] / b[:64] - 2j), atol=1e-4)


def test_integer_lanes_match_numpy():
    scores, out = np.random.default_rng(0).integers(-3, 3, 64, np.int16), np.empty(32, np.int16)
    mask = select(scores, out)
    assert [mask >> n & 1 for n in range(64)] == [*(scores[:32] >= scores[32:]), *[0] * 32]
    np.testing.assert_array_equal(out, np.maximum(3 * scores[::2], scores[1::2]))


def test_they_do_without_wide_instructions():
    narrow = {**os.environ, "NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    subprocess.run([sys.executable, "-P", __file__], env=narrow, check=True)


if __name__ == "__main__":
    test_complex_lanes_match_numpy()
    test_integer_lanes_match_numpy()
    test_sums_of_floats_and_of_doubles_match_numpy()
