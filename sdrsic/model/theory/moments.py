"""Exact moments of the ANLMS regressor [x, x_imd, x*, x_imd*] for white Gaussian x.

Each entry is c x^a x*^b at one lag. Lags are independent, and E[x^a x*^b] is a! s^a where a = b
and zero elsewhere. Every moment is therefore real.
"""

import math

import numpy as np

from sdrsic.model.theory.point import OperatingPoint

_FACTORIALS = np.array([math.factorial(n) for n in range(9)], float)


class Moments:
    def __init__(self, point: OperatingPoint) -> None:
        counts = [point.taps, point.imd_taps] * 2
        self.size = sum(counts)
        self._lags = np.concatenate([np.arange(count) for count in counts])
        self._plain = np.repeat([1, 2, 0, 1], counts)  # a
        self._conjugate = np.repeat([0, 1, 1, 2], counts)  # b
        root = math.sqrt(point.input_power)
        self._scales = np.repeat([root, point.imd_gain * root**3] * 2, counts)

    def expect(self, plain: list[np.ndarray], conjugated: list[np.ndarray]) -> np.ndarray:
        """The mean product of the entries at these indices, which broadcast together."""
        factors = [(i, self._plain[i], self._conjugate[i]) for i in plain]
        factors += [(i, self._conjugate[i], self._plain[i]) for i in conjugated]
        mean = np.ones(())
        for index, _, _ in factors:
            together = [self._lags[other] == self._lags[index] for other, _, _ in factors]
            a = sum(same * f[1] for same, f in zip(together, factors, strict=True))
            b = sum(same * f[2] for same, f in zip(together, factors, strict=True))
            # Factors on one lag share its moment, so each takes an equal root of it.
            mean = mean * self._scales[index] * (a == b) * _FACTORIALS[a] ** (1 / sum(together))
        return mean

    def second(self) -> np.ndarray:
        index = np.arange(self.size)
        return self.expect([index[:, None]], [index])

    def fourth(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The map K -> E[u u^H K u u^H], among the entries K[rows, columns]."""
        return self.expect([rows[:, None], columns], [rows, columns[:, None]])
