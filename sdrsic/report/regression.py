"""Least squares that stays tame where regressors are alike, as lags of oversampled TX are."""

from collections.abc import Callable

import numpy as np


def regression_on(rows: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Maps a target, or a row of targets, to the weights whose `weights @ rows` is nearest."""
    conjugate = rows.conj()
    gram = conjugate @ rows.T
    diagonal = gram.diagonal().real
    gram += np.diag(1e-11 * diagonal + 1e-20 * diagonal.max() + 1e-200)
    return lambda targets: np.linalg.solve(gram, conjugate @ targets.T).T


def solve(rows: np.ndarray, target: np.ndarray) -> np.ndarray:
    return regression_on(rows)(target)
