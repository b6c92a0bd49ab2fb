"""Least squares on rows of samples, which may be alike, as lags of oversampled TX are."""

from collections.abc import Callable

import numpy as np

from sdrsic.core.fitting import gram

_RIDGE = 1e-11  # These fits stay in double precision, so they need less than a canceller's.


def regression_on(rows: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Maps a target, or a row of targets, to the weights whose `weights @ rows` is nearest."""
    conjugate = rows.conj()
    products = conjugate @ rows.T
    return lambda targets: gram.solve(products, conjugate @ targets.T, _RIDGE).T


def solve(rows: np.ndarray, target: np.ndarray) -> np.ndarray:
    return regression_on(rows)(target)


def fitted(rows: np.ndarray, target: np.ndarray) -> np.ndarray:
    """What `rows` can make of a target, or of each in a row of targets."""
    return solve(rows, target) @ rows
