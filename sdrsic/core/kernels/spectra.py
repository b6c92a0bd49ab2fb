"""A long filter in the frequency domain, by partitioned overlap-save.

The transform is radix 2 between vectors, and a matrix product within each. It leaves its bins in an
order of its own, which a convolution does not mind; `program.py` puts the filter's in the same.
`plan.transform` is a row of twiddle factors, followed by a row with that matrix.
"""

from typing import Any

from sdrsic.core.kernels.layout import ROW, SPECTRUM, TILE, WIDTH
from sdrsic.core.kernels.rows import Pointer, copy, get, put, step, times, times_conjugate
from sdrsic.core.kernels.simd import floats, fma, fnma, load


@step
def convolve(
    plan: Any, work: Pointer, out: int, source: int, spectra: int, ring: int, parts: int, tile: int
) -> None:
    """One tile of output. `source` begins a tile earlier; `ring` keeps its spectra from before."""
    row, twiddles, matrix = plan.scratch, plan.transform, plan.transform + 2 * ROW
    copy(work, row, source, SPECTRUM)
    copy(work, row + ROW, source + ROW, SPECTRUM)
    _butterflies(work, row, twiddles)
    _within_vectors(work, row, matrix, 1.0)
    newest = tile % parts
    copy(work, ring + newest * 2 * SPECTRUM, row, SPECTRUM)
    copy(work, ring + newest * 2 * SPECTRUM + SPECTRUM, row + ROW, SPECTRUM)
    for i in range(0, SPECTRUM, WIDTH):
        put(work, row + i, (floats(0.0), floats(0.0)))
    for part in range(parts):
        x, h = ring + (newest - part) % parts * 2 * SPECTRUM, spectra + part * 2 * SPECTRUM
        for i in range(0, SPECTRUM, WIDTH):
            x_re, x_im = load(work, x + i), load(work, x + SPECTRUM + i)
            h_re, h_im = load(work, h + i), load(work, h + SPECTRUM + i)
            re, im = get(work, row + i)
            re, im = fnma(x_im, h_im, fma(x_re, h_re, re)), fma(x_im, h_re, fma(x_re, h_im, im))
            put(work, row + i, (re, im))
    _within_vectors(work, row, matrix, -1.0)
    _inverse_butterflies(work, row, twiddles)
    copy(work, out, row + TILE, TILE)
    copy(work, out + ROW, row + ROW + TILE, TILE)


@step
def _butterflies(work: Pointer, row: int, twiddles: int) -> None:
    half = SPECTRUM // 2
    while half >= WIDTH:
        for first in range(row, row + SPECTRUM, 2 * half):
            for i in range(0, half, WIDTH):
                (a_re, a_im), (b_re, b_im) = get(work, first + i), get(work, first + half + i)
                t_re, t_im = get(work, twiddles + half + i)
                put(work, first + i, (a_re + b_re, a_im + b_im))
                put(work, first + half + i, times(a_re - b_re, a_im - b_im, t_re, t_im))
        half //= 2


@step
def _inverse_butterflies(work: Pointer, row: int, twiddles: int) -> None:
    half = WIDTH
    while half < SPECTRUM:
        for first in range(row, row + SPECTRUM, 2 * half):
            for i in range(0, half, WIDTH):
                (a_re, a_im), (b_re, b_im) = get(work, first + i), get(work, first + half + i)
                t_re, t_im = get(work, twiddles + half + i)
                b_re, b_im = times_conjugate(b_re, b_im, t_re, t_im)
                put(work, first + i, (a_re + b_re, a_im + b_im))
                put(work, first + half + i, (a_re - b_re, a_im - b_im))
        half *= 2


@step
def _within_vectors(work: Pointer, row: int, matrix: int, sign: float) -> None:
    """The transform of each vector's own lanes; with a `sign` of -1, the inverse."""
    for at in range(row, row + SPECTRUM, WIDTH):
        rr = ii = ri = ir = floats(0.0)
        for k in range(WIDTH):
            x_re, x_im = floats(work[at + k]), floats(work[at + ROW + k])
            m_re, m_im = get(work, matrix + k * WIDTH)
            rr, ii, ri, ir = (
                fma(x_re, m_re, rr),
                fma(x_im, m_im, ii),
                fma(x_re, m_im, ri),
                fma(x_im, m_re, ir),
            )
        put(work, at, (fnma(floats(sign), ii, rr), fma(floats(sign), ri, ir)))
