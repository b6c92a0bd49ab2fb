"""Exponentially weighted recursive least squares, in Potter's square-root form.

    f = x^T S,    a = lambda + |f|^2,    w <- w + S f^H e / a
    S <- (S - S f^H f / (a + sqrt(lambda a))) / sqrt(lambda)

The inverse covariance is S S^H, so it stays positive. See Kaminski, Bryson and Schmidt, "Discrete
square root filtering: a survey of current techniques", IEEE Trans. Automatic Control 16(6), 1971.
"""

import numpy as np

from sdrsic.core.filters.base import FilterSettings
from sdrsic.core.filters.sample import SampleFilter
from sdrsic.core.kernels import sample
from sdrsic.core.model import Model
from sdrsic.core.tuning import TUNING


class Rls(SampleFilter):
    advice = "raise the forgetting factor towards 1."

    def __init__(self, model: Model, settings: FilterSettings) -> None:
        super().__init__(model, settings)
        self._root = TUNING.filtering.rls.first_root * np.eye(len(model.taps), dtype=complex)

    def recursion(self, regressors: np.ndarray, rx: np.ndarray) -> np.ndarray:
        return sample.rls(regressors, rx, self.weights, self._root, self.settings.forgetting)

    def learnt(self) -> dict[str, np.ndarray]:
        return super().learnt() | {"root": self._root}
