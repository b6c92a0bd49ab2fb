"""All that a filter needs which adapts after every sample, apart from its recursion."""

from dataclasses import replace

import numpy as np

from sdrsic.core.filters.base import FilterSettings, TxRows, with_gain_in_weights
from sdrsic.core.filters.guarded import Guarded
from sdrsic.core.kernels import sample
from sdrsic.core.kernels.layout import BLOCK, LOGGED_BLOCKS, ROW, STATE
from sdrsic.core.model import Model
from sdrsic.core.tuning import TUNING
from sdrsic.dsp.history import History
from sdrsic.dsp.samples import mean_power
from sdrsic.errors import DivergenceError
from sdrsic.system.blas import one_thread

_CHUNK = 2048
_T = TUNING.filtering.guard


class SampleFilter(Guarded):
    """A subclass defines `recursion`, and gets a row with `per_sample` in `core/algorithms.py`.

    Whatever it remembers besides `weights`, it adds to `learnt`.
    """

    advice = "use a smaller step."  # For when it diverges.
    _chunk = _CHUNK

    def __init__(self, model: Model, settings: FilterSettings) -> None:
        self._model, self.settings, self._transform = model, settings, model.whitening.conj().T
        self._state, self._work = np.zeros((), STATE), np.zeros(2 * ROW + LOGGED_BLOCKS, np.float32)
        self._levels, self._totals = self._work[2 * ROW :], np.zeros((3, 3))
        self._loudest = np.zeros(())
        self.allow(learn=True, guard=True)

    def recursion(self, regressors: np.ndarray, rx: np.ndarray) -> np.ndarray:
        """Return rx[n] - regressors[n] @ weights for each n, and move `weights` after each.

        The regressors are white, and they and RX have about unit power.
        """
        raise NotImplementedError

    @property
    def model(self) -> Model:
        return replace(self._model, weights=self._read_weights()).at(self.position)

    def start(self, model: Model, position: int, fitted_until: int = 0) -> None:
        self._model = with_gain_in_weights(model.at(position))
        self.position, self.lookahead_samples = position, self._model.lookahead_samples
        self._write_weights(self._model.weights.astype(complex))
        self._totals[:] = 0
        self._clear_state()

    def allow(self, *, learn: bool, guard: bool) -> None:
        super().allow(learn=learn, guard=guard)
        self._learns, self._guards = learn, guard

    def run(
        self, tx: TxRows, rx: History, stop: int, out: np.ndarray, adapt: History | None = None
    ) -> bool:
        start, supervised = self.position, self.settings.policy.supervised
        # An alarm stops it at the end of a block, however the stream was cut.
        end = min(stop, start + (BLOCK - start % BLOCK if supervised else self._chunk))
        adapts = True
        if adapt is not None and start < end:  # It stops wherever the mask changes.
            mask = adapt[start:end]
            adapts, end = bool(mask[0]), start + (int(np.argmax(mask != mask[0])) or len(mask))
        tx = tx if isinstance(tx, tuple) else (tx,)
        for row in tx:
            row.settle()  # Now, or it would be converted both here and for the history.
        # numba would compile its kernels again for a read-only or strided array.
        received, out = np.require(rx[start:end], complex, ["C", "W"]), out[: end - start]
        memory = [(values, values.copy()) for values in (self.weights, *self.learnt().values())]
        with np.errstate(all="ignore"):
            self._filter(tx, received, out, self._learns and adapts)
            # A NaN or a runaway lasts, so the end of the chunk tells.
            loudest = max(float(self._loudest), mean_power(received[-_CHUNK:]) * adapts)
            left = mean_power(out[-_CHUNK:])
        healthy = left < np.inf and (left <= _T.diverged_ratio * loudest + 1e-300 or not adapts)
        if not healthy:
            for values, before in memory:
                values[...] = before
            self._finite_inputs(tx, rx, start, end)
            raise DivergenceError(f"the canceller diverged after sample {start:,}: {self.advice}")
        self.position, self._loudest[...] = end, loudest
        if self._model.clock_offset_ppm:
            self.lookahead_samples = self._model.at(end).lookahead_samples
        if not self.settings.policy.textbook and sample.monitor(
            self._state.reshape(1), self._work, self._totals, start,
            received, out, self._model.rx_rms, self._guards, adapts,
        ):  # fmt: skip
            self._raise_alarm()
            return False
        return end == stop

    def learnt(self) -> dict[str, np.ndarray]:
        return {"loudest": self._loudest}

    def checkpoint(self) -> dict[str, np.ndarray]:
        monitor = {"state": self._state, "work": self._work, "totals": self._totals}
        return monitor | {"weights": self.weights}

    @one_thread()
    def _filter(
        self, tx: tuple[History, ...], rx: np.ndarray, out: np.ndarray, learns: bool
    ) -> None:
        """Write the residual into `out`, as it is before the guard."""
        model, span = self._model, (self.position, self.position + len(rx))
        rows, gains = model.regressors(tx, *span).T @ self._transform, model.gains(*span)
        y = (rx / model.rx_rms - (0 if self.settings.policy.textbook else model.dc)) / gains
        error = self.recursion(rows, y) if learns else y - rows @ self.weights
        out[:] = error * (gains * model.rx_rms)

    def _read_weights(self) -> np.ndarray:
        return self._transform @ self.weights

    def _write_weights(self, weights: np.ndarray) -> None:
        self.weights = np.linalg.lstsq(self._transform, weights, rcond=None)[0]
