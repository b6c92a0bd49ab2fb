"""Sample-by-sample rules: the paper's recursion as printed, and RLS on any basis."""

from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from sdrsic.core.basis import CUBIC, TX, BasisFunction
from sdrsic.core.filters.base import FilterSettings, with_gain_in_weights
from sdrsic.core.history import History
from sdrsic.core.kernels import sample
from sdrsic.core.kernels.memory import aligned_zeros
from sdrsic.core.model import Model, imd_gains
from sdrsic.core.samples import mean_power, require_finite
from sdrsic.errors import DivergenceError
from sdrsic.system.blas import one_thread

_CHUNK = 2048
_RUNAWAY = 1e6  # A residual this far above the strongest RX so far has diverged.
_PAD = 8


class _SampleFilter:
    """These rules are not supervised: they raise no alarm, and keep no levels."""

    alarm_at: int | None = None
    _advice = ""
    _chunk = _CHUNK

    def __init__(self, model: Model, settings: FilterSettings) -> None:
        self._model, self._settings = model, settings
        self._loudest = np.zeros(())
        self._learns = self._guards = True

    @property
    def model(self) -> Model:
        return replace(self._model, weights=self._read_weights()).at(self.position)

    @property
    def bypassed(self) -> bool:
        return False

    def start(self, model: Model, position: int, fitted_until: int = 0) -> None:
        self._model = with_gain_in_weights(model.at(position))
        self.position, self.lookahead_samples = position, self._model.lookahead_samples
        self._write_weights(self._model.weights.astype(complex))

    def allow(self, *, learn: bool, guard: bool) -> None:
        self._learns, self._guards = learn, guard

    def run(self, tx: History, rx: History, stop: int, out: np.ndarray) -> bool:
        start = self.position
        tx.settle()  # Now, or it would be converted both here and for the history.
        received = _writable(rx[start : min(stop, start + self._chunk)], complex)
        out = out[: len(received)]
        memory = self.learnt() | self.checkpoint()
        before = {name: values.copy() for name, values in memory.items()}
        with np.errstate(all="ignore"):
            error = self._filter(tx, received, out)
            # A NaN or a runaway lasts, so the end of the chunk tells.
            self._loudest[...] = max(float(self._loudest), mean_power(received[-_CHUNK:]))
            healthy = mean_power(error[-_CHUNK:]) <= _RUNAWAY * self._loudest + 1e-300 < np.inf
        if not healthy:
            for name, values in memory.items():
                values[...] = before[name]
            require_finite("RX", received, start)
            require_finite("TX", *self._sent(tx, len(received)))
            raise DivergenceError(f"the canceller diverged after sample {start:,}: {self._advice}")
        self.position += len(received)
        if self._model.clock_offset_ppm:
            self.lookahead_samples = self._model.at(self.position).lookahead_samples
        return self.position == stop

    def watch(self, alarm_level: float) -> None:
        pass

    def levels(self, start: int) -> np.ndarray:
        return np.zeros(0)

    def learnt(self) -> dict[str, np.ndarray]:
        return {"loudest": self._loudest}

    def checkpoint(self) -> dict[str, np.ndarray]:
        raise NotImplementedError

    def _filter(self, tx: History, rx: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Write the residual into `out`, and return it as it was before any guard."""
        raise NotImplementedError

    def _read_weights(self) -> np.ndarray:
        raise NotImplementedError

    def _write_weights(self, weights: np.ndarray) -> None:
        raise NotImplementedError

    def _sent(self, tx: History, samples: int) -> tuple[np.ndarray, int]:
        """The TX that the next `samples` depend on, and its first index."""
        least, greatest = self._model.lag_span
        first = self.position - self._model.delay_samples - greatest
        return tx[first : first + samples + greatest - least], first


class TextbookLms(_SampleFilter):
    """e = d - x^T w, then w += mu e conj(x), on the raw samples and with no DC term."""

    _advice = (
        "the step is too large for this input. Use a smaller one, turn pre-whitening on, or leave "
        "textbook mode, whose default step is safe."
    )
    _chunk = 16 * _CHUNK

    def __init__(self, model: Model, settings: FilterSettings) -> None:
        super().__init__(model, settings)
        least, greatest = model.lag_span
        self._history = greatest - least
        self._row = 2 * (self._chunk + self._history) + 4 * _PAD
        self._signals = np.zeros(2 * self._row)
        # Each signal's taps are one window, oldest sample first, cut into vectors of four.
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
        self._real_weights = aligned_zeros(2 * len(masks), float).reshape(2, -1)
        self._turns = np.array([1j if tap.conjugate else -1j for tap in model.taps])

    def _write_weights(self, weights: np.ndarray) -> None:
        both = np.zeros(len(self._masks), complex)
        paper = weights / imd_gains(self._model, self._settings.imd_gain)
        np.add.at(both, self._slots, paper)
        np.add.at(both, self._slots + 1, -self._turns * paper)
        self._real_weights[:] = both.real, both.imag

    def _read_weights(self) -> np.ndarray:
        both = self._real_weights[0] + 1j * self._real_weights[1]
        paper = (both[self._slots] + self._turns * both[self._slots + 1]) / 2
        return paper * imd_gains(self._model, self._settings.imd_gain)

    def _filter(self, tx: History, rx: np.ndarray, out: np.ndarray) -> np.ndarray:
        sent, _ = self._sent(tx, len(rx))
        sent = _writable(sent.conj() if self._model.swapped else sent, sent.dtype)
        rows = self._signals[_PAD : self._row], self._signals[self._row + _PAD :]
        sample.lay_out(sent.view(sent.real.dtype), self._settings.imd_gain, *rows)
        for row in rows:  # The last vector reads on, under a mask that would not stop a stale NaN.
            row[2 * len(sent) :][:_PAD] = 0
        step = 2 * self._model.mu * self._learns
        sample.paper_lms(
            self._signals, self._starts, self._masks, self._real_weights, step, rx, out
        )
        return out

    def checkpoint(self) -> dict[str, np.ndarray]:
        return {"real_weights": self._real_weights}


class _TransformedFilter(_SampleFilter):
    """Adapts weights on the taps times `_transform`."""

    _transform: np.ndarray

    def _rows(self, tx: History, samples: int) -> np.ndarray:
        return (
            self._model.regressors(tx, self.position, self.position + samples).T @ self._transform
        )

    def _read_weights(self) -> np.ndarray:
        return self._transform @ self._weights

    def _write_weights(self, weights: np.ndarray) -> None:
        self._weights = np.linalg.lstsq(self._transform, weights, rcond=None)[0]

    def checkpoint(self) -> dict[str, np.ndarray]:
        return {"weights": self._weights}


class WhitenedTextbookLms(_TransformedFilter):
    """The same recursion on Phi x, where `whitening` is the paper's Phi."""

    _advice = "the step is too large. Use a smaller one, or leave textbook mode."

    def __init__(self, model: Model, settings: FilterSettings) -> None:
        super().__init__(model, settings)
        self._transform = (model.whitening * imd_gains(model, settings.imd_gain)).T

    @one_thread()
    def _filter(self, tx: History, rx: np.ndarray, out: np.ndarray) -> np.ndarray:
        sample.dense_lms(
            self._rows(tx, len(rx)), self._weights, self._model.mu * self._learns, rx, out
        )
        return out


class Rls(_TransformedFilter):
    """Exponentially weighted RLS, on whitened taps for its arithmetic's sake."""

    _advice = "raise the forgetting factor towards 1."

    def __init__(self, model: Model, settings: FilterSettings) -> None:
        super().__init__(model, settings)
        self._transform = model.whitening.conj().T
        self._root = 1e3 * np.eye(len(model.taps), dtype=complex)
        self._guard = np.zeros(sample.GUARD_SIZE)

    @property
    def bypassed(self) -> bool:
        return bool(self._guard[0])

    @one_thread()
    def _filter(self, tx: History, rx: np.ndarray, out: np.ndarray) -> np.ndarray:
        model, start = self._model, self.position
        rows, gains = self._rows(tx, len(rx)), model.gains(start, start + len(rx))
        y = (rx / model.rx_rms - model.dc) / gains
        error = y - rows @ self._weights
        if self._learns:
            sample.rls(rows, self._weights, self._root, self._settings.forgetting, y, error)
        error *= gains * model.rx_rms
        out[:] = error
        if self._guards:
            sample.guard(self._guard, start, rx, out, model.rx_rms)
        return error

    def learnt(self) -> dict[str, np.ndarray]:
        return super().learnt() | {"root": self._root}

    def checkpoint(self) -> dict[str, np.ndarray]:
        return super().checkpoint() | {"guard": self._guard}


def _writable(values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """numba would compile the kernel again for a read-only or strided array."""
    return np.require(values, dtype, requirements=["C", "W"])
