"""ALMS and ANLMS as printed in Li et al., IEEE Trans. Signal Processing 66(15), 2018.

    e = d - x^T w,    w <- w + mu e conj(x)

They run on the raw samples, with no DC term and no guard.
"""

import numpy as np

from sdrsic.core.basis import CUBIC, TX, BasisFunction
from sdrsic.core.filters.base import FilterSettings
from sdrsic.core.filters.sample import SampleFilter
from sdrsic.core.kernels import sample
from sdrsic.core.model import Model, imd_gains
from sdrsic.dsp.history import History
from sdrsic.system.memory import aligned_zeros

_PAD = 8


class WhitenedTextbookLms(SampleFilter):
    """The recursion on Phi x for any taps, where the model's `whitening` is the paper's Phi."""

    advice = "the step is too large. Use a smaller one, or leave textbook mode."

    def __init__(self, model: Model, settings: FilterSettings) -> None:
        super().__init__(model, settings)
        self._transform = (model.whitening * imd_gains(model, settings.imd_gain)).T

    def recursion(self, regressors: np.ndarray, rx: np.ndarray) -> np.ndarray:
        return sample.lms(regressors, rx, self.weights, self._model.mu)


class TextbookLms(SampleFilter):
    """The recursion on one row of x, read in place, with `weights` on its I and its Q."""

    advice = (
        "the step is too large for this input. Use a smaller one, turn pre-whitening on, or leave "
        "textbook mode, whose default step is safe."
    )
    _chunk = 1 << 15

    def __init__(self, model: Model, settings: FilterSettings) -> None:
        super().__init__(model, settings)
        least, greatest = model.lag_span
        self._row = 2 * (self._chunk + greatest - least) + 4 * _PAD
        self._signals = np.zeros(2 * self._row)
        # Each function's taps are one window, oldest sample first, cut into vectors of four.
        starts: list[int] = []
        masks: list[int] = []
        slots: dict[tuple[BasisFunction, int], int] = {}
        for row, signal in enumerate((TX, CUBIC)):
            lags = sorted({tap.lag for tap in model.taps if tap.signal is signal}, reverse=True)
            slots |= {(signal, lag): len(masks) + 2 * index for index, lag in enumerate(lags)}
            starts += [row * self._row + _PAD + 2 * (greatest - lag) for lag in lags[::2]]
            masks += [1, 1] * len(lags) + [0, 0] * (len(lags) % 2)
        self._starts, self._masks = tuple(starts), np.array(masks, float)
        self._slots = np.array([slots[tap.signal, tap.lag] for tap in model.taps])
        self.weights = aligned_zeros(2 * len(masks), float).reshape(2, -1)
        self._units = np.array([1j if tap.conjugate else -1j for tap in model.taps])

    def _write_weights(self, weights: np.ndarray) -> None:
        both = np.zeros(len(self._masks), complex)
        paper = weights / imd_gains(self._model, self.settings.imd_gain)
        np.add.at(both, self._slots, paper)
        np.add.at(both, self._slots + 1, -self._units * paper)
        self.weights[:] = both.real, both.imag

    def _read_weights(self) -> np.ndarray:
        both = self.weights[0] + 1j * self.weights[1]
        paper = (both[self._slots] + self._units * both[self._slots + 1]) / 2
        return paper * imd_gains(self._model, self.settings.imd_gain)

    def _filter(
        self, tx: tuple[History, ...], rx: np.ndarray, out: np.ndarray, learns: bool
    ) -> None:
        sent, _ = self._sent(tx[0], self.position, self.position + len(rx))
        sent = np.require(sent.conj() if self._model.swapped else sent, None, ["C", "W"])
        rows = self._signals[_PAD : self._row], self._signals[self._row + _PAD :]
        sample.lay_out(sent.view(sent.real.dtype), self.settings.imd_gain, *rows)
        for row in rows:  # The last vector reads on, under a mask that would not stop a stale NaN.
            row[2 * len(sent) :][:_PAD] = 0
        step = 2 * self._model.mu * learns
        sample.paper_lms(self._signals, self._starts, self._masks, self.weights, step, rx, out)
