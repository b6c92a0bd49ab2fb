"""Feeds the adaptive filter from blocks of any length, and stops wherever the supervisor asks."""

import numpy as np

from sdrsic.core.control.supervisor import Supervisor
from sdrsic.core.filters.base import SPARE_SAMPLES
from sdrsic.core.model import Model
from sdrsic.core.settings import Settings
from sdrsic.core.tuning import TUNING
from sdrsic.dsp.history import History
from sdrsic.dsp.samples import require_finite

_PIECE_SAMPLES = 1 << 16  # A longer block is taken in pieces, which stay in the cache.
_TRIM_SAMPLES = 1 << 15


class Stream:
    """The two histories, and how many samples of residual have been `emitted`.

    RX passes unchanged while there is no filter, and before TX is first detected.
    """

    def __init__(self, settings: Settings, background: bool) -> None:
        self.dtype = np.dtype(complex if settings.policy.per_sample else np.complex64)
        self.tx, self.rx = History(self.dtype), History(self.dtype)
        self.supervisor = Supervisor(settings, background, self.tx, self.rx)
        self.emitted = self._trim_at = 0

    def restart(
        self, model: Model | None = None, detected_from: int = 0, fitted_until: int = 0
    ) -> None:
        self.tx.clear()
        self.rx.clear()
        self.emitted = self._trim_at = 0
        self.supervisor.restart(model, detected_from, fitted_until)

    def use(self, tx: History, rx: History) -> None:
        self.tx, self.rx = self.supervisor.tx, self.supervisor.rx = tx, rx

    @property
    def lookahead_samples(self) -> int:
        adaptive = self.supervisor.filter
        return self.supervisor.memory.lead_samples + (adaptive.lookahead_samples if adaptive else 0)

    @property
    def status(self) -> tuple[str, str]:
        model, stop = self.supervisor.filter and self.supervisor.trusted, self.tx.stop
        idle = TUNING.control.schedule.idle_samples + max(model.delay_samples if model else 0, 0)
        starts = (max(stop - count, self.tx.oldest) for count in (64, idle))  # A glance may do.
        if stop >= (idle if model else 1) and not any(
            self.tx[start:stop].any() for start in starts
        ):
            return "waiting", "TX is silent"
        return self.supervisor.status

    def process(self, tx: np.ndarray, rx: np.ndarray) -> np.ndarray:
        if len(rx) > _PIECE_SAMPLES:
            return self._in_pieces(tx, rx)
        try:
            self.tx.borrow(tx)
            self.rx.borrow(rx)
            return self._drain(self.supervisor.background)
        finally:
            if self.emitted > self._trim_at:
                self._trim_at = self.emitted + _TRIM_SAMPLES
                self.supervisor.trim(self.emitted - SPARE_SAMPLES)
            self.tx.settle()
            self.rx.settle()

    def flush(self) -> np.ndarray:
        return self._drain(True)

    def _in_pieces(self, tx: np.ndarray, rx: np.ndarray) -> np.ndarray:
        residual, done = np.empty(self.rx.stop + len(rx) - self.emitted, self.dtype), 0
        for start in range(0, len(rx), _PIECE_SAMPLES):
            piece = rx[start : start + _PIECE_SAMPLES]
            wanted = self.rx.stop + len(piece) + self.lookahead_samples - self.tx.stop
            count = max(wanted, 0) if start + len(piece) < len(rx) else len(tx)
            out, tx = self.process(tx[:count], piece), tx[count:]
            residual[done : done + len(out)] = out
            done += len(out)
        return residual[:done]

    def _drain(self, whole: bool) -> np.ndarray:
        """The residual of every RX sample whose TX has come; with `whole`, of all."""
        supervisor, tx, rx, emitted = self.supervisor, self.tx, self.rx, self.emitted
        adaptive, memory = supervisor.filter, supervisor.memory
        first = at = adaptive.position if adaptive and adaptive.position < emitted else emitted
        out = np.empty(rx.stop - first + SPARE_SAMPLES, self.dtype)
        # A small block spends half its time here, so this loop does without min() and max().
        try:
            while True:
                sent = tx.stop - self.lookahead_samples
                stop, check = rx.stop if whole or sent > rx.stop else sent, supervisor.next_check
                stop = check if check < stop else stop
                if adaptive is None or at < adaptive.position:
                    at = self._pass(
                        out[at - first :], at, min(stop, adaptive.position if adaptive else stop)
                    )
                    reached = at >= stop
                else:
                    rest = out[at - first :] if at > first else out
                    reached = stop <= at or adaptive.run(tx, rx, stop, rest)
                    if at < memory.detected_from:
                        self._pass(rest, at, min(memory.detected_from, stop))
                    at = adaptive.position
                if at == check or (adaptive and adaptive.alarm_at is not None):
                    supervisor.check(at)
                    adaptive = supervisor.filter
                elif reached:
                    break
        except Exception:  # The weights are unharmed, but the cause must not be met again.
            self.use(History(self.dtype), History(self.dtype))
            self.restart()
            raise
        stop = at if at > stop else stop
        self.emitted = stop = stop if stop > emitted else emitted
        return out[emitted - first : stop - first]

    def _pass(self, out: np.ndarray, start: int, stop: int) -> int:
        if stop <= start:
            return start
        out[: stop - start] = self.rx[start:stop]
        require_finite("RX", out[: stop - start], start)
        return stop
