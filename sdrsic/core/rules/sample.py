"""Sample-by-sample rules: the paper's recursion as printed, and RLS on any basis."""

from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from sdrsic.core.kernels import sample
from sdrsic.core.kernels.memory import aligned_zeros
from sdrsic.core.model import Model, imd_gains
from sdrsic.core.rules.base import sent_for
from sdrsic.core.samples import Source, mean_power, require_finite
from sdrsic.core.signals import CUBIC, TX, Signal
from sdrsic.errors import DivergenceError
from sdrsic.system.blas import one_thread

_CHUNK = 2048
_RUNAWAY = 1e6  # A residual this far above the strongest RX so far has diverged.
_PAD = 8


class _SampleRule:
    tile = 1
    dtype: type[np.complexfloating] = np.complex128
    _advice = ""
    _chunk = _CHUNK

    def __init__(self, model: Model) -> None:
        self._model = model
        self._loudest = np.zeros(())

    def run(self, tx: Source, start: int, rx: np.ndarray, out: np.ndarray, learn: bool) -> int:
        rx = _writable(rx[: self._chunk], complex)
        out = out[: len(rx)]
        sent, first = sent_for(self._model, tx, start, start + len(rx))
        before = {name: values.copy() for name, values in self.arrays().items()}
        with np.errstate(all="ignore"):
            self._filter(sent, rx, out, learn)
            # A NaN or a runaway lasts, so the end of the chunk tells.
            self._loudest[...] = max(float(self._loudest), mean_power(rx[-_CHUNK:]))
            healthy = mean_power(out[-_CHUNK:]) <= _RUNAWAY * self._loudest + 1e-300 < np.inf
        if not healthy:
            for name, values in self.arrays().items():
                values[...] = before[name]
            require_finite("RX", rx, start)
            require_finite("TX", sent, first)
            raise DivergenceError(f"the canceller diverged after sample {start:,}: {self._advice}")
        return len(rx)

    def _filter(self, sent: np.ndarray, rx: np.ndarray, out: np.ndarray, learn: bool) -> None:
        raise NotImplementedError

    def arrays(self) -> dict[str, np.ndarray]:
        raise NotImplementedError

    def _regressors(self, sent: np.ndarray, samples: int) -> np.ndarray:
        """One row a sample."""
        aligned = replace(self._model, delay_samples=-self._model.reach[1])
        return aligned.regressors(sent, 0, samples).T


class TextbookRule(_SampleRule):
    """e = d - x^T w, then w += mu e conj(x), on the raw samples and with no DC term."""

    _advice = (
        "the step is too large for this input. Use a smaller one, turn pre-whitening on, or leave "
        "textbook mode, whose default step is safe."
    )
    _chunk = 8 * _CHUNK

    def __init__(self, model: Model, imd_gain: float) -> None:
        super().__init__(model)
        self._imd_gain = imd_gain
        least, greatest = model.reach
        self._history = greatest - least
        self._row = 2 * (self._chunk + self._history) + 4 * _PAD
        self._signals = np.zeros(2 * self._row)
        # Each signal's taps are one window, oldest sample first, cut into vectors of four.
        starts: list[int] = []
        masks: list[int] = []
        slots: dict[tuple[Signal, int], int] = {}
        for row, signal in enumerate((TX, CUBIC)):
            lags = sorted({tap.lag for tap in model.taps if tap.signal is signal}, reverse=True)
            slots |= {(signal, lag): len(masks) + 2 * index for index, lag in enumerate(lags)}
            starts += [row * self._row + _PAD + 2 * (greatest - lag) for lag in lags[::2]]
            masks += [1, 1] * len(lags) + [0, 0] * (len(lags) % 2)
        self._starts, self._masks = tuple(starts), np.array(masks, float)
        self._slots = np.array([slots[tap.signal, tap.lag] for tap in model.taps])
        self._real_weights = aligned_zeros(2 * len(masks), float).reshape(2, -1)
        self._turns = np.array([1j if tap.conjugate else -1j for tap in model.taps])
        both, paper = np.zeros(len(masks), complex), model.weights / imd_gains(model, imd_gain)
        np.add.at(both, self._slots, paper)
        np.add.at(both, self._slots + 1, -self._turns * paper)
        self._real_weights[:] = both.real, both.imag

    @property
    def model(self) -> Model:
        both = self._real_weights[0] + 1j * self._real_weights[1]
        paper = (both[self._slots] + self._turns * both[self._slots + 1]) / 2
        return replace(self._model, weights=paper * imd_gains(self._model, self._imd_gain))

    def _filter(self, sent: np.ndarray, rx: np.ndarray, out: np.ndarray, learn: bool) -> None:
        sent = _writable(sent.conj() if self._model.swapped else sent, sent.dtype)
        rows = self._signals[_PAD : self._row], self._signals[self._row + _PAD :]
        sample.lay_out(sent.view(sent.real.dtype), self._imd_gain, *rows)
        for row in rows:  # The last vector reads on, under a mask that would not stop a stale NaN.
            row[2 * len(sent) :][:_PAD] = 0
        step = 2 * self._model.mu * learn
        sample.paper_lms(
            self._signals, self._starts, self._masks, self._real_weights, step, rx, out
        )

    def arrays(self) -> dict[str, np.ndarray]:
        return {"real_weights": self._real_weights, "loudest": self._loudest}


class WhitenedTextbookRule(_SampleRule):
    """The same recursion on Phi x, where `whitening` is the paper's Phi."""

    _advice = "the step is too large. Use a smaller one, or leave textbook mode."

    def __init__(self, model: Model, imd_gain: float) -> None:
        super().__init__(model)
        self._transform = (model.whitening * imd_gains(model, imd_gain)).T
        self._weights = np.linalg.lstsq(self._transform, model.weights.astype(complex))[0]

    @property
    def model(self) -> Model:
        return replace(self._model, weights=self._transform @ self._weights)

    @one_thread()
    def _filter(self, sent: np.ndarray, rx: np.ndarray, out: np.ndarray, learn: bool) -> None:
        rows = self._regressors(sent, len(rx)) @ self._transform
        sample.dense_lms(rows, self._weights, self._model.mu * learn, rx, out)

    def arrays(self) -> dict[str, np.ndarray]:
        return {"weights": self._weights, "loudest": self._loudest}


class RlsRule(_SampleRule):
    """Exponentially weighted RLS, on whitened taps for its arithmetic's sake."""

    _advice = "raise the forgetting factor towards 1."

    def __init__(self, model: Model, forgetting: float) -> None:
        super().__init__(model)
        self._forgetting = forgetting
        self._transform = model.whitening.conj().T
        self._weights = np.linalg.solve(self._transform, model.weights.astype(complex))
        self._root = 1e3 * np.eye(len(model.taps), dtype=complex)

    @property
    def model(self) -> Model:
        return replace(self._model, weights=self._transform @ self._weights)

    @one_thread()
    def _filter(self, sent: np.ndarray, rx: np.ndarray, out: np.ndarray, learn: bool) -> None:
        model = self._model
        rows = self._regressors(sent, len(rx)) @ self._transform
        y = rx / model.rx_rms - model.dc
        if learn:
            sample.rls(rows, self._weights, self._root, self._forgetting, y, out)
        else:
            out[:] = y - rows @ self._weights
        out *= model.rx_rms

    def arrays(self) -> dict[str, np.ndarray]:
        return {"weights": self._weights, "root": self._root, "loudest": self._loudest}


def _writable(values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """numba would compile the kernel again for a read-only or strided array."""
    return np.require(values, dtype, requirements=["C", "W"])
