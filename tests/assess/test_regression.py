"""Least squares on rows of samples."""

import numpy as np
import pytest

from sdrsic.assess.regression import fitted
from tests.scenes import power, white


def problem(level):
    rng = np.random.default_rng(0)
    rows = np.array([white(rng, 1024) for _ in range(4)])
    target = white(rng, 4) @ rows + white(rng, 1024)
    nearest = np.linalg.lstsq(rows.T, target, rcond=None)[0] @ rows
    return (level * rows).astype(np.complex64), target, nearest


@pytest.mark.parametrize("level", [1e10, 1, 1e-15])
def test_the_level_of_the_rows_does_not_matter(level):
    rows, target, nearest = problem(level)
    assert power(fitted(rows, target) - nearest) < 1e-6 * power(nearest)


@pytest.mark.parametrize("level", [1e-22, 1e-25, 1e-35, 1e-42, 0])
def test_rows_too_faint_to_square_explain_nothing(level):
    """Between the impulses of a sparse TX, a filter's ringing dies away through all of these."""
    rows, target, _ = problem(level)
    assert power(fitted(rows, target)) < 1e-6 * power(target)
