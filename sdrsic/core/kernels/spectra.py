"""A long FIR filter by uniformly partitioned overlap-save: Y_b = sum_p H_p X_(b-p) for block b.

This is the filtering half of Soo and Pang, "Multidelay block frequency domain adaptive filter",
IEEE Trans. ASSP 38(2), 1990. The transform is radix 2 between vectors, and a matrix product within
each. It leaves its bins in an order of its own, and `program.py` puts the filter's in the same.
`plan.transform` is a row of twiddle factors, followed by a row with that matrix.
"""

from typing import Any

from sdrsic.core.kernels.layout import BLOCK, ROW, SPECTRUM
from sdrsic.core.kernels.rows import get, put
from sdrsic.system.inner import inner
from sdrsic.system.lanes import conj, imag, joined, real
from sdrsic.system.native import WIDTH
from sdrsic.system.pointers import Pointer
from sdrsic.system.vectors import copy, load, narrow


@inner
def convolve(
    plan: Any, work: Pointer, out: int, source: int,
    spectra: int, ring: int, parts: int, block: int,
) -> None:  # fmt: skip
    """One block of output. `source` begins a block earlier; `ring` keeps its earlier spectra."""
    row, twiddles, matrix = plan.scratch, plan.transform, plan.transform + 2 * ROW
    copy(work, row, source, SPECTRUM)
    copy(work, row + ROW, source + ROW, SPECTRUM)
    _butterflies(work, row, twiddles)
    _within_vectors(work, row, matrix, 1.0)
    newest = block % parts
    copy(work, ring + newest * 2 * SPECTRUM, row, SPECTRUM)
    copy(work, ring + newest * 2 * SPECTRUM + SPECTRUM, row + ROW, SPECTRUM)
    for i in range(0, SPECTRUM, WIDTH):
        put(work, row + i, narrow(0j))
    for part in range(parts):
        x, h = ring + (newest - part) % parts * 2 * SPECTRUM, spectra + part * 2 * SPECTRUM
        for i in range(0, SPECTRUM, WIDTH):
            signal = joined(load(work, x + i), load(work, x + SPECTRUM + i))
            response = joined(load(work, h + i), load(work, h + SPECTRUM + i))
            put(work, row + i, get(work, row + i) + signal * response)
    _within_vectors(work, row, matrix, -1.0)
    _inverse_butterflies(work, row, twiddles)
    copy(work, out, row + BLOCK, BLOCK)
    copy(work, out + ROW, row + ROW + BLOCK, BLOCK)


@inner
def _butterflies(work: Pointer, row: int, twiddles: int) -> None:
    half = SPECTRUM // 2
    while half >= WIDTH:
        for first in range(row, row + SPECTRUM, 2 * half):
            for i in range(0, half, WIDTH):
                a, b = get(work, first + i), get(work, first + half + i)
                put(work, first + i, a + b)
                put(work, first + half + i, (a - b) * get(work, twiddles + half + i))
        half //= 2


@inner
def _inverse_butterflies(work: Pointer, row: int, twiddles: int) -> None:
    half = WIDTH
    while half < SPECTRUM:
        for first in range(row, row + SPECTRUM, 2 * half):
            for i in range(0, half, WIDTH):
                a = get(work, first + i)
                b = get(work, first + half + i) * conj(get(work, twiddles + half + i))
                put(work, first + i, a + b)
                put(work, first + half + i, a - b)
        half *= 2


@inner
def _within_vectors(work: Pointer, row: int, matrix: int, sign: float) -> None:
    """The transform of each vector's own lanes; with a `sign` of -1, the inverse."""
    for at in range(row, row + SPECTRUM, WIDTH):
        of_real = of_imag = narrow(0j)
        for k in range(WIDTH):
            phasors = get(work, matrix + k * WIDTH)
            of_real += phasors * work[at + k]
            of_imag += phasors * work[at + ROW + k]
        re, im = real(of_real) - imag(of_imag) * sign, real(of_imag) + imag(of_real) * sign
        put(work, at, joined(re, im))
