"""The stage "basis": computing every signal of a model from TX, one tile at a time."""

import math
from typing import Any

from sdrsic.core.kernels import layout
from sdrsic.core.kernels.layout import FARROW_DEGREE, FARROW_ROW, OPERATION_SIZE, ROW, TILE, WIDTH
from sdrsic.core.kernels.rows import (
    Pointer,
    combine,
    filter_real,
    get,
    put,
    step,
    times,
    times_conjugate,
    turn,
)  # fmt: skip
from sdrsic.core.kernels.simd import (
    evens,
    floats,
    floats_at,
    fma,
    greater,
    lesser,
    load,
    odds,
    sqrt,
    store,
    total,
)  # fmt: skip
from sdrsic.core.kernels.spectra import convolve


@step
def run_program(
    plan: Any, state: Any, work: Pointer, index: Pointer, tx: Pointer, first: int
) -> None:
    """`first` is the tile's place in this call's TX."""
    for number in range(plan.operation_count):
        at = plan.operations + number * OPERATION_SIZE
        kind, out, length = index[at], index[at + 1], index[at + 2]
        a, b, c, d = index[at + 3], index[at + 4], index[at + 5], index[at + 6]
        if kind == layout.FILTER:
            combine(work, index, out, 0, length, a, b, c)
        elif kind == layout.REAL_FILTER:
            filter_real(work, out, length, a, b, c)
        elif kind == layout.PRODUCT:
            _product(work, out, length, a, b, c, d)
        elif kind == layout.CURVE:
            _curve(work, out, length, a, b, c, d)
        elif kind == layout.SOURCE:
            scales = plan.tx_scale, plan.tx_imag_scale
            _unpack(work, out, length, tx, first + a, scales, plan.tx_limit)
        elif kind == layout.CUSTOM:
            offset = first + a + b * plan.custom_stride
            _unpack(work, out, length, floats_at(plan.custom), offset, (1.0, 1.0), math.inf)
        elif kind == layout.RESAMPLE:
            _resample(plan, state, work, out, length, a, b, c, d)
        elif kind == layout.TUNE:
            turn(work, out, out, length, a, state.tuning)
        else:
            convolve(plan, work, out, a, b, c, d, state.tile)


@step
def _unpack(
    work: Pointer, out: int, length: int, source: Pointer, first: int, scales: Any, limit: float
) -> None:
    """Interleaved samples into a pair of rows, each part scaled, and clipped. A NaN stays one."""
    re_scale, im_scale, high, low = (
        floats(scales[0]),
        floats(scales[1]),
        floats(limit),
        floats(-limit),
    )
    for i in range(0, length, WIDTH):
        a, b = load(source, 2 * (first + i)), load(source, 2 * (first + i) + WIDTH)
        re, im = evens(a, b) * re_scale, odds(a, b) * im_scale
        if limit < math.inf:
            re, im = greater(low, lesser(high, re)), greater(low, lesser(high, im))
        put(work, out + i, (re, im))


@step
def _resample(
    plan: Any, state: Any, work: Pointer, out: int, length: int,
    source: int, table: int, taps: int, first: int,
) -> None:  # fmt: skip
    """The timing moves so little in a tile that a blend of the filters at its ends serves."""
    early, late = plan.scratch, plan.scratch + FARROW_ROW
    for at, sample in ((early, first), (late, first + TILE)):
        shift = floats(state.timing + state.clock_rate * sample)
        for k in range(0, FARROW_ROW, WIDTH):
            value = floats(0.0)
            for power in range(FARROW_DEGREE, -1, -1):
                value = fma(value, shift, load(work, table + power * FARROW_ROW + k))
            store(work, at + k, value)
    for i in range(0, length, WIDTH):
        a_re = a_im = b_re = b_im = floats(0.0)
        for k in range(taps):
            re, im = get(work, source + i + k)
            a, b = floats(work[early + k]), floats(work[late + k])
            a_re, a_im, b_re, b_im = (
                fma(re, a, a_re),
                fma(im, a, a_im),
                fma(re, b, b_re),
                fma(im, b, b_im),
            )
        share = (load(work, plan.ramp) + floats(i)) * floats(1 / TILE)
        put(work, out + i, (fma(share, b_re - a_re, a_re), fma(share, b_im - a_im, a_im)))


@step
def _product(
    work: Pointer, out: int, length: int, left: int, right: int, sign: int, out_sign: int
) -> None:
    """left * right. A `sign` of -1 conjugates the right, an `out_sign` of -1 the result."""
    flip = floats(out_sign)
    for i in range(0, length, WIDTH):
        a_re, a_im = get(work, left + i)
        b_re, b_im = get(work, right + i)
        re, im = (
            times(a_re, a_im, b_re, b_im) if sign > 0 else times_conjugate(a_re, a_im, b_re, b_im)
        )
        put(work, out + i, (re, im if out_sign > 0 else im * flip))


@step
def _curve(
    work: Pointer, out: int, length: int, source: int, table: int, degree: int, applied: int
) -> None:
    """The gain curve of a row; if `applied`, times that row.

    `table` holds 1/peak, the two tail coefficients, then the Chebyshev series, of an even `degree`
    and with all but its first coefficient halved.
    """
    scale, two, series = floats(4 * work[table]), floats(2.0), table + 5
    ra, rb, highest = _amplitude(work, source), _amplitude(work, source + WIDTH), two
    for i in range(0, length, 2 * WIDTH):
        ta, tb = fma(ra, scale, floats(-2.0)), fma(rb, scale, floats(-2.0))  # 2 (2 r - 1)
        highest, ta, tb = greater(greater(ta, tb), highest), lesser(ta, two), lesser(tb, two)
        # Square roots are slow, so the next ones are begun now.
        ra, rb = _amplitude(work, source + i + 2 * WIDTH), _amplitude(work, source + i + 3 * WIDTH)
        # Clenshaw's recurrence, on both vectors at once.
        zero = floats(0.0), floats(0.0)
        a2 = b2 = floats(work[series + 2 * degree]), floats(work[series + 2 * degree + 1])
        at = series + 2 * degree - 2
        a, b = _recur(work, at, ta, a2, zero), _recur(work, at, tb, b2, zero)
        while at > series + 2:
            at -= 4
            a2, b2 = _recur(work, at + 2, ta, a, a2), _recur(work, at + 2, tb, b, b2)
            a, b = _recur(work, at, ta, a2, a), _recur(work, at, tb, b2, b)
        a = _recur(work, series, ta, a, (a2[0] + a2[0], a2[1] + a2[1]))
        b = _recur(work, series, tb, b, (b2[0] + b2[0], b2[1] + b2[1]))
        if applied:
            a, b = times(*(a + get(work, source + i))), times(*(b + get(work, source + i + WIDTH)))
        put(work, out + i, a)
        put(work, out + i + WIDTH, b)
    if total(highest - two) > 0:  # Few tiles pass the peak, and the tail is slow.
        _add_tail(work, out, length, source, table, applied)


@step
def _add_tail(work: Pointer, out: int, length: int, source: int, table: int, applied: int) -> None:
    one = floats(1.0)
    for i in range(0, length, WIDTH):
        u_re, u_im = get(work, source + i)
        t = fma(_amplitude(work, source + i), floats(4 * work[table]), floats(-2.0))
        beyond = fma(greater(t, floats(2.0)), floats(0.25), floats(0.5))  # Within the peak, just 1.
        rising, falling = fma(beyond, beyond, floats(-1.0)), one / beyond - one
        re = fma(rising, floats(work[table + 1]), falling * floats(work[table + 3]))
        im = fma(rising, floats(work[table + 2]), falling * floats(work[table + 4]))
        re, im = times(re, im, u_re, u_im) if applied else (re, im)
        put(work, out + i, (load(work, out + i) + re, load(work, out + ROW + i) + im))


@step
def _recur(work: Pointer, at: int, t: Any, newer: Any, older: Any) -> Any:
    """t newer - older, plus the coefficient `at`. All but t are complex."""
    re, im = floats(work[at]) - older[0], floats(work[at + 1]) - older[1]
    return fma(t, newer[0], re), fma(t, newer[1], im)


@step
def _amplitude(work: Pointer, at: int) -> Any:
    re, im = get(work, at)
    return sqrt(fma(re, re, im * im))
