"""Vector loops over planar rows: filtering them, correlating with them, and turning them.

A complex signal is two rows of `work`, its imaginary part `ROW` floats after its real part.
"""

from typing import Any

import numba

from sdrsic.core.kernels.layout import BLOCK, ROW, WIDE, WIDTH
from sdrsic.core.kernels.pointers import Pointer
from sdrsic.system.lanes import (
    filler,
    greater,
    imag,
    joined,
    lane,
    lesser,
    load_like,
    loader,
    real,
    sqrt,
    store,
    sums,
    total,
)

inlined = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
load, load_wide = loader(WIDTH), loader(WIDE)
eight, narrow, wide = filler(8), filler(WIDTH), filler(WIDE)


@inlined
def root(value: float) -> float:
    """A square root that does not call the C library, so that the machine code stands alone."""
    return lane(sqrt(eight(value)), 0)


@inlined
def clipped(values: Any, least: float, greatest: float) -> Any:
    """A NaN stays one."""
    return greater(least, lesser(greatest, values))


@inlined
def number(work: Pointer, at: int) -> complex:
    return complex(work[at], work[at + 1])


@inlined
def get(work: Pointer, at: int) -> Any:
    return joined(load(work, at), load(work, at + ROW))


@inlined
def get_wide(work: Pointer, at: int) -> Any:
    return joined(load_wide(work, at), load_wide(work, at + ROW))


@inlined
def put(work: Pointer, at: int, value: Any) -> None:
    store(work, at, real(value))
    store(work, at + ROW, imag(value))


@inlined
def copy(work: Pointer, out: int, source: int, count: int) -> None:
    for i in range(0, count, WIDTH):
        store(work, out + i, load(work, source + i))


@inlined
def energy(work: Pointer, at: int, count: int) -> float:
    squares = narrow(0.0)
    for i in range(at, at + count, WIDTH):
        squares += load(work, i) * load(work, i)
    return total(squares)


@inlined
def combine(
    work: Pointer, index: Pointer, out: int, start: int, stop: int,
    columns: int, weights: int, count: int,
) -> None:  # fmt: skip
    """out = sum of `count` real columns times complex weights.

    A widely linear filter is two real ones, so a tap and its conjugate share their columns.
    """
    whole = stop - (stop - start) % WIDE
    for i in range(start, whole, WIDE):
        put(work, out + i, _combined(wide(0j), work, index, i, columns, weights, count))
    for i in range(whole, stop, WIDTH):
        put(work, out + i, _combined(narrow(0j), work, index, i, columns, weights, count))


@inlined
def _combined(
    y: Any, work: Pointer, index: Pointer, i: int, columns: int, weights: int, count: int
) -> Any:
    for k in range(count):
        y += load_like(work, index[columns + k] + i, y) * number(work, weights + 2 * k)
    return y


@inlined
def filter_real(work: Pointer, out: int, length: int, source: int, taps: int, count: int) -> None:
    """out = a row through `count` real taps, the first of which reads `source`."""
    for i in range(0, length, 2 * WIDTH):
        a = b = narrow(0j)
        for k in range(count):
            a += get(work, source + i - k) * work[taps + k]
            b += get(work, source + i + WIDTH - k) * work[taps + k]
        put(work, out + i, a)
        put(work, out + i + WIDTH, b)


@inlined
def correlate(
    work: Pointer, index: Pointer, out: int, error: int, columns: int, count: int
) -> None:
    """out = each real column times the error, summed over the block; four columns at a time."""
    for k in range(0, count, 4):
        at0, at1 = index[columns + k], index[columns + k + 1]
        at2, at3 = index[columns + k + 2], index[columns + k + 3]
        a = b = c = d = narrow(0j)
        for i in range(0, BLOCK, WIDTH):
            e = get(work, error + i)
            a, b = a + load(work, at0 + i) * e, b + load(work, at1 + i) * e
            c, d = c + load(work, at2 + i) * e, d + load(work, at3 + i) * e
        store(work, out + 2 * k, sums((a, b, c, d)))


@inlined
def multiply(work: Pointer, out: int, rows: int, matrix: int, vector: int, columns: int) -> None:
    """out = a real matrix times a vector. It is stored in bands of `WIDE` rows."""
    for band in range(0, rows, WIDE):
        y = wide(0.0)
        for k in range(columns):
            y += load_wide(work, matrix + band * columns + WIDE * k) * work[vector + k]
        store(work, out + band, y)


@inlined
def turn(work: Pointer, out: int, source: int, length: int, table: int, factor: complex) -> None:
    """out = source times the row `table`, times `factor`."""
    for i in range(0, length, WIDTH):
        put(work, out + i, get(work, source + i) * (get(work, table + i) * factor))
