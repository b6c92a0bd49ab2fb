"""Least squares on rows of samples, which may be alike, as lags of oversampled TX are."""

from collections.abc import Callable

import numpy as np

from sdrsic.dsp import least_squares

_RIDGE = 1e-11
_SINGLE_RIDGE = 1e-5  # Rows in single precision are twice as fast, and their sums coarser.


def regression_on(rows: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Maps a target, or a row of targets, to the weights whose `weights @ rows` is nearest."""
    conjugate, ridge = rows.conj(), _SINGLE_RIDGE if rows.dtype == np.complex64 else _RIDGE
    products = (conjugate @ rows.T).astype(complex)
    # Rows so faint that their squares underflow would otherwise get weights that overflow.
    products += np.eye(len(rows)) * rows.shape[1] * np.finfo(rows.dtype).tiny
    return lambda targets: least_squares.solve(products, conjugate @ targets.T, ridge).T


def weights_for(rows: np.ndarray, target: np.ndarray) -> np.ndarray:
    return regression_on(rows)(target)


def fitted(rows: np.ndarray, target: np.ndarray) -> np.ndarray:
    """What `rows` can make of a target, or of each in a row of targets. `rows` are complex."""
    return weights_for(rows, target.astype(rows.dtype)).astype(rows.dtype) @ rows
