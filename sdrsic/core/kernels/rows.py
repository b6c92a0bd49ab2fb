"""Vector loops over planar rows: computing the basis, filtering it, and correlating with it.

A complex signal is two rows of `work`, its imaginary part `ROW` floats after its real part.
"""

from typing import Any

import numba

from sdrsic.core.kernels.layout import FILTER, OPERATION_SIZE, PRODUCT, ROW, TILE
from sdrsic.core.kernels.simd import (
    evens,
    floats,
    fma,
    fnma,
    greater,
    lane,
    lesser,
    load,
    odds,
    sqrt,
    store,
    sums,
)

Pointer = Any
step = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


@step
def root(value: float) -> float:
    """A square root that does not call the C library, so that the machine code stands alone."""
    return lane(sqrt(floats(value)), 0)


@step
def unpack(
    work: Pointer, row: int, source: Pointer, first: int, count: int, re: float, im: float
) -> None:
    """`count` interleaved samples into a pair of rows, each part with its own scale."""
    re_scale, im_scale = floats(re), floats(im)
    for i in range(0, count, 8):
        at = min(i, count - 8)  # The last vector overlaps, rather than read past the end.
        a, b = load(source, 2 * (first + at)), load(source, 2 * (first + at) + 8)
        store(work, row + at, evens(a, b) * re_scale)
        store(work, row + ROW + at, odds(a, b) * im_scale)


@step
def combine(
    work: Pointer, index: Pointer, out: int, length: int, columns: int, weights: int, count: int
) -> None:
    """out = sum of `count` real columns times complex weights, 32 samples at a time.

    A widely linear filter is two real ones, so a tap and its conjugate share their columns.
    """
    for i in range(0, length, 32):
        r0 = r1 = r2 = r3 = i0 = i1 = i2 = i3 = floats(0.0)
        for k in range(count):
            at = index[columns + k] + i
            re, im = floats(work[weights + 2 * k]), floats(work[weights + 2 * k + 1])
            a, b = load(work, at), load(work, at + 8)
            c, d = load(work, at + 16), load(work, at + 24)
            r0, r1, r2, r3 = fma(a, re, r0), fma(b, re, r1), fma(c, re, r2), fma(d, re, r3)
            i0, i1, i2, i3 = fma(a, im, i0), fma(b, im, i1), fma(c, im, i2), fma(d, im, i3)
        _store_four(work, out + i, r0, r1, r2, r3)
        _store_four(work, out + ROW + i, i0, i1, i2, i3)


@step
def _store_four(work: Pointer, at: int, a: Any, b: Any, c: Any, d: Any) -> None:
    store(work, at, a)
    store(work, at + 8, b)
    store(work, at + 16, c)
    store(work, at + 24, d)


@step
def correlate(
    work: Pointer, index: Pointer, error: int, columns: int, count: int, total: Pointer
) -> None:
    """total += each real column times the error, summed over the tile; four columns at a time."""
    for k in range(0, count, 4):
        at0, at1 = index[columns + k], index[columns + k + 1]
        at2, at3 = index[columns + k + 2], index[columns + k + 3]
        r0 = r1 = r2 = r3 = i0 = i1 = i2 = i3 = floats(0.0)
        for i in range(0, TILE, 8):
            re, im = load(work, error + i), load(work, error + ROW + i)
            a, b = load(work, at0 + i), load(work, at1 + i)
            c, d = load(work, at2 + i), load(work, at3 + i)
            r0, r1, r2, r3 = fma(a, re, r0), fma(b, re, r1), fma(c, re, r2), fma(d, re, r3)
            i0, i1, i2, i3 = fma(a, im, i0), fma(b, im, i1), fma(c, im, i2), fma(d, im, i3)
        store(total, 2 * k, load(total, 2 * k) + sums((r0, i0, r1, i1, r2, i2, r3, i3)))


@step
def run_program(work: Pointer, index: Pointer, operations: int, count: int) -> None:
    """Compute every signal of the basis from TX."""
    for at in range(operations, operations + count * OPERATION_SIZE, OPERATION_SIZE):
        kind, out, length = index[at], index[at + 1], index[at + 2]
        a, b, c, d = index[at + 3], index[at + 4], index[at + 5], index[at + 6]
        if kind == FILTER:
            combine(work, index, out, length, a, b, c)
        elif kind == PRODUCT:
            _product(work, out, length, a, b, c, d)
        else:
            _curve(work, out, length, a, b, c, d)


@step
def _product(
    work: Pointer, out: int, length: int, left: int, right: int, sign: int, out_sign: int
) -> None:
    """left * right. A `sign` of -1 conjugates the right, an `out_sign` of -1 the result."""
    flip, out_flip = floats(sign), floats(out_sign)
    for i in range(0, length, 8):
        ar, ai = load(work, left + i), load(work, left + ROW + i)
        br, bi = load(work, right + i), load(work, right + ROW + i) * flip
        store(work, out + i, fnma(ai, bi, ar * br))
        store(work, out + ROW + i, fma(ar, bi, ai * br) * out_flip)


@step
def _curve(
    work: Pointer, out: int, length: int, source: int, table: int, degree: int, scratch: int
) -> None:
    """`table` holds 1/peak, the two tail coefficients, then the series.

    Several passes, since one would wait on its square root before every recurrence.
    """
    one, scale = floats(1.0), floats(work[table])
    excess = zero = floats(0.0)
    for i in range(0, length + 24, 8):
        r = _amplitude(work, source + i) * scale
        inside = lesser(r, one)
        excess = excess + (r - inside)
        store(work, scratch + i, fma(inside, floats(4.0), floats(-2.0)))
    _put_series(work, out, length, scratch, table + 5, degree)
    _put_series(work, out + ROW, length, scratch, table + 6, degree)
    if lane(sums((excess, zero, zero, zero, zero, zero, zero, zero)), 0) == 0:
        return  # Few tiles pass the peak, and the tail's division is slow.
    for i in range(0, length, 8):
        beyond = greater(_amplitude(work, source + i) * scale, one)
        rising, falling = fma(beyond, beyond, floats(-1.0)), one / beyond - one
        for part in range(2):
            at = out + part * ROW + i
            rise, fall = floats(work[table + 1 + part]), floats(work[table + 3 + part])
            store(work, at, fma(rising, rise, fma(falling, fall, load(work, at))))


@step
def _amplitude(work: Pointer, at: int) -> Any:
    re, im = load(work, at), load(work, at + ROW)
    return sqrt(fma(re, re, im * im))


@step
def _put_series(work: Pointer, out: int, length: int, twice: int, series: int, degree: int) -> None:
    """A Chebyshev series by Clenshaw's recurrence. Row `twice` is twice the argument."""
    half, first = floats(0.5), floats(work[series])
    for i in range(0, length, 32):
        ta, tb = load(work, twice + i), load(work, twice + i + 8)
        tc, td = load(work, twice + i + 16), load(work, twice + i + 24)
        a = b = c = d = floats(work[series + 2 * degree])
        a2 = b2 = c2 = d2 = floats(0.0)
        for k in range(degree - 1, 0, -1):
            term = floats(work[series + 2 * k])
            a, a2, b, b2 = fma(ta, a, term - a2), a, fma(tb, b, term - b2), b
            c, c2, d, d2 = fma(tc, c, term - c2), c, fma(td, d, term - d2), d
        a, b = fma(ta * half, a, first - a2), fma(tb * half, b, first - b2)
        c, d = fma(tc * half, c, first - c2), fma(td * half, d, first - d2)
        _store_four(work, out + i, a, b, c, d)
