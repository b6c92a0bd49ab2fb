"""Vector loops over planar rows: filtering them, correlating with them, and turning them.

A complex signal is two rows of `work`, its imaginary part `ROW` floats after its real part.
"""

from typing import Any

import numba

from sdrsic.core.kernels.layout import ROW, TILE, WIDTH
from sdrsic.core.kernels.simd import (
    eight,
    floats,
    fma,
    fnma,
    lane,
    load,
    sqrt,
    store,
    sums,
    total,
)  # fmt: skip

Pointer = Any
step = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


@step
def root(value: float) -> float:
    """A square root that does not call the C library, so that the machine code stands alone."""
    return lane(sqrt(eight(value)), 0)


@step
def times(a_re: Any, a_im: Any, b_re: Any, b_im: Any) -> Any:
    return fnma(a_im, b_im, a_re * b_re), fma(a_re, b_im, a_im * b_re)


@step
def times_conjugate(a_re: Any, a_im: Any, b_re: Any, b_im: Any) -> Any:
    """a conj(b)."""
    return fma(a_im, b_im, a_re * b_re), fnma(a_re, b_im, a_im * b_re)


@step
def get(work: Pointer, at: int) -> Any:
    return load(work, at), load(work, at + ROW)


@step
def put(work: Pointer, at: int, value: Any) -> None:
    store(work, at, value[0])
    store(work, at + ROW, value[1])


@step
def store_four(work: Pointer, at: int, a: Any, b: Any, c: Any, d: Any) -> None:
    store(work, at, a)
    store(work, at + WIDTH, b)
    store(work, at + 2 * WIDTH, c)
    store(work, at + 3 * WIDTH, d)


@step
def load_four(work: Pointer, at: int) -> Any:
    a, b = load(work, at), load(work, at + WIDTH)
    return a, b, load(work, at + 2 * WIDTH), load(work, at + 3 * WIDTH)


@step
def copy(work: Pointer, out: int, source: int, count: int) -> None:
    for i in range(0, count, WIDTH):
        store(work, out + i, load(work, source + i))


@step
def energy(work: Pointer, at: int, count: int) -> float:
    squares = floats(0.0)
    for i in range(at, at + count, WIDTH):
        squares = fma(load(work, i), load(work, i), squares)
    return total(squares)


@step
def combine(
    work: Pointer,
    index: Pointer,
    out: int,
    start: int,
    stop: int,
    columns: int,
    weights: int,
    count: int,
) -> None:
    """out = sum of `count` real columns times complex weights.

    A widely linear filter is two real ones, so a tap and its conjugate share their columns.
    """
    whole = stop - (stop - start) % (4 * WIDTH)
    for i in range(start, whole, 4 * WIDTH):
        r0 = r1 = r2 = r3 = i0 = i1 = i2 = i3 = floats(0.0)
        for k in range(count):
            re, im = floats(work[weights + 2 * k]), floats(work[weights + 2 * k + 1])
            a, b, c, d = load_four(work, index[columns + k] + i)
            r0, r1, r2, r3 = fma(a, re, r0), fma(b, re, r1), fma(c, re, r2), fma(d, re, r3)
            i0, i1, i2, i3 = fma(a, im, i0), fma(b, im, i1), fma(c, im, i2), fma(d, im, i3)
        store_four(work, out + i, r0, r1, r2, r3)
        store_four(work, out + ROW + i, i0, i1, i2, i3)
    for i in range(whole, stop, WIDTH):
        r0 = i0 = floats(0.0)
        for k in range(count):
            a = load(work, index[columns + k] + i)
            r0 = fma(a, floats(work[weights + 2 * k]), r0)
            i0 = fma(a, floats(work[weights + 2 * k + 1]), i0)
        put(work, out + i, (r0, i0))


@step
def filter_real(work: Pointer, out: int, length: int, source: int, taps: int, count: int) -> None:
    """out = a row through `count` real taps, the first of which reads `source`."""
    for i in range(0, length, 2 * WIDTH):
        r0 = r1 = i0 = i1 = floats(0.0)
        for k in range(count):
            tap = floats(work[taps + k])
            (a, b), (c, d) = get(work, source + i - k), get(work, source + i + WIDTH - k)
            r0, i0, r1, i1 = fma(a, tap, r0), fma(b, tap, i0), fma(c, tap, r1), fma(d, tap, i1)
        put(work, out + i, (r0, i0))
        put(work, out + i + WIDTH, (r1, i1))


@step
def correlate(
    work: Pointer, index: Pointer, out: int, error: int, columns: int, count: int
) -> None:
    """out = each real column times the error, summed over the tile; four columns at a time."""
    for k in range(0, count, 4):
        at0, at1 = index[columns + k], index[columns + k + 1]
        at2, at3 = index[columns + k + 2], index[columns + k + 3]
        r0 = r1 = r2 = r3 = i0 = i1 = i2 = i3 = floats(0.0)
        for i in range(0, TILE, WIDTH):
            re, im = get(work, error + i)
            a, b = load(work, at0 + i), load(work, at1 + i)
            c, d = load(work, at2 + i), load(work, at3 + i)
            r0, r1, r2, r3 = fma(a, re, r0), fma(b, re, r1), fma(c, re, r2), fma(d, re, r3)
            i0, i1, i2, i3 = fma(a, im, i0), fma(b, im, i1), fma(c, im, i2), fma(d, im, i3)
        store(work, out + 2 * k, sums((r0, i0, r1, i1, r2, i2, r3, i3)))


@step
def multiply(work: Pointer, out: int, rows: int, matrix: int, vector: int, columns: int) -> None:
    """out = a real matrix times a vector. It is stored in bands of four vectors of rows."""
    for first in range(0, rows, 4 * WIDTH):
        s0 = s1 = s2 = s3 = floats(0.0)
        for k in range(columns):
            a, b, c, d = load_four(work, matrix + first * columns + 4 * WIDTH * k)
            x = floats(work[vector + k])
            s0, s1, s2, s3 = fma(a, x, s0), fma(b, x, s1), fma(c, x, s2), fma(d, x, s3)
        store_four(work, out + first, s0, s1, s2, s3)


@step
def turn(work: Pointer, out: int, source: int, length: int, table: int, factor: complex) -> None:
    """out = source times the row `table`, times `factor`."""
    re, im = floats(factor.real), floats(factor.imag)
    for i in range(0, length, WIDTH):
        t_re, t_im = get(work, table + i)
        t_re, t_im = times(t_re, t_im, re, im)
        put(work, out + i, times(load(work, source + i), load(work, source + ROW + i), t_re, t_im))
