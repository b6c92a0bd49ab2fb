"""Reading TX between its samples, for a receiver that runs on another clock."""

from functools import cache

import numpy as np

from sdrsic.core.kernels.layout import FARROW_DEGREE
from sdrsic.core.samples import Source, excerpt

MOST_HALF_TAPS = 16  # Taps each way: good to 80 dB on a signal that fills 0.84 of the band.
_WIDEST_SHIFT = 1.25  # A half sample of rounding, and what 100 ppm adds over the farthest echo.


@cache
def farrow_table(reach: int) -> np.ndarray:
    """x(n + shift) = sum of table[d, k] * shift^d * x[n - reach + k]: a Kaiser-windowed sinc."""
    shifts = _WIDEST_SHIFT * np.cos(np.linspace(0, np.pi, 64))
    offsets = np.arange(-reach, reach + 1) - shifts[:, None]
    inside = np.sqrt(np.maximum(1 - (offsets / (reach + _WIDEST_SHIFT)) ** 2, 0))
    beta = min(8, 1.5 * reach)
    taps = np.sinc(offsets) * np.i0(beta * inside) / np.i0(beta)
    return np.polynomial.polynomial.polyfit(shifts, taps, FARROW_DEGREE)


def resampled(values: Source, positions: np.ndarray, reach: int) -> np.ndarray:
    """`values` at these rising, fractional indices."""
    nearest = np.round(positions).astype(int)
    near = excerpt(values, nearest[0] - reach, nearest[-1] + reach + 1).astype(complex)
    windows = np.lib.stride_tricks.sliding_window_view(near, 2 * reach + 1)[nearest - nearest[0]]
    taps = np.vander(positions - nearest, FARROW_DEGREE + 1, increasing=True) @ farrow_table(reach)
    return np.einsum("nk,nk->n", windows, taps)
