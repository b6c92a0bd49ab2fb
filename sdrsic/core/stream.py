"""Feeds the rule from blocks of any length, and stops for the supervisor wherever that asks."""

import numpy as np

from sdrsic.core.history import History
from sdrsic.core.model import Model
from sdrsic.core.rules.base import SPARE_SAMPLES
from sdrsic.core.samples import require_finite
from sdrsic.core.settings import Settings
from sdrsic.core.supervisor import Supervisor
from sdrsic.errors import InputError

_PIECE_SAMPLES = 1 << 16  # A longer block is taken in pieces, which stay in the cache.
_IDLE_SAMPLES = 1 << 16  # TX that has been silent for so long is not heard.


class Stream:
    """The two histories, and how many samples of residual have been `emitted`.

    RX passes unchanged while there is no rule, and before TX is first heard.
    """

    def __init__(self, settings: Settings, background: bool) -> None:
        self.supervisor = Supervisor(settings, background)
        self.dtype = np.dtype(complex if settings.sample_by_sample else np.complex64)
        self._empty()

    def _empty(self) -> None:
        self.tx, self.rx, self.emitted = History(self.dtype), History(self.dtype), 0

    def restart(
        self, model: Model | None = None, heard_from: int = 0, fitted_until: int = 0
    ) -> None:
        self._empty()
        self.supervisor.restart(model, heard_from, fitted_until)

    @property
    def lookahead_samples(self) -> int:
        rule = self.supervisor.rule
        return self.supervisor.memory.lead_samples + (rule.lookahead_samples if rule else 0)

    @property
    def state(self) -> tuple[str, str]:
        model, stop = self.supervisor.trusted, self.tx.stop
        idle = _IDLE_SAMPLES + max(model.delay_samples if model else 0, 0)
        if (
            stop >= (idle if model else 1)
            and not self.tx[max(stop - idle, self.tx.oldest) : stop][::-1].any()
        ):
            return "waiting", "TX is silent"
        return self.supervisor.state

    def process(self, tx: np.ndarray, rx: np.ndarray) -> np.ndarray:
        if len(rx) > _PIECE_SAMPLES:
            return self._in_pieces(tx, rx)
        self.tx.append(tx)
        self.rx.append(rx)
        return self._drain(self.supervisor.background)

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
        rule, memory = supervisor.rule, supervisor.memory
        first = at = emitted if rule is None else min(rule.position, emitted)
        out = np.empty(rx.stop - first + SPARE_SAMPLES, self.dtype)
        try:
            while True:
                ahead = memory.lead_samples + (0 if rule is None else rule.lookahead_samples)
                ready = rx.stop if whole else min(rx.stop, tx.stop - ahead)
                check = memory.next_check
                stop = min(ready, check)
                if rule is None or at < rule.position:
                    at = self._pass(
                        out[at - first :], at, stop if rule is None else min(stop, rule.position)
                    )
                    reached = at >= stop
                else:
                    reached = stop <= at or rule.run(
                        tx, rx, stop, out[at - first :] if at > first else out
                    )
                    at = rule.position
                if at == check or (rule is not None and rule.alarm_at is not None):
                    supervisor.check(tx, rx, at)
                    rule = supervisor.rule
                elif reached:
                    break
        except InputError:
            self.restart()  # The weights are unharmed, but the bad sample must not be met again.
            raise
        self.emitted = max(emitted, stop, at)
        if emitted < memory.heard_from:
            self._pass(out[emitted - first :], emitted, min(memory.heard_from, self.emitted))
        return out[emitted - first : self.emitted - first]

    def _pass(self, out: np.ndarray, start: int, stop: int) -> int:
        if stop <= start:
            return start
        out[: stop - start] = self.rx[start:stop]
        require_finite("RX", out[: stop - start], start)
        if self.supervisor.rule is not None:  # No check comes before its first sample.
            self.rx.forget_before(start)
            self.tx.forget_before(
                start - 2 * _IDLE_SAMPLES - self.supervisor.rule.model.warmup_samples
            )
        return stop
