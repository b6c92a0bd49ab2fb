"""Feeds a rule from blocks of any length: buffers, tiles, look-ahead and the watchdog."""

from dataclasses import replace

import numpy as np

from sdrsic.core.acquire.delay import Alignment
from sdrsic.core.model import Model
from sdrsic.core.relocation import relocate
from sdrsic.core.rules.base import Rule
from sdrsic.core.rules.block import BlockRule
from sdrsic.core.samples import Backlog, Source, Until, require_finite
from sdrsic.core.settings import Settings
from sdrsic.core.signals import TX
from sdrsic.core.watchdog import ALARM_SAMPLES, Event, Watchdog
from sdrsic.errors import InputError

_TX_HISTORY = 4096  # Kept beyond the model's reach, to find RX again if it falls behind.
_SHORT_RUN = 1 << 14
_LONGEST_RUN = 1 << 16  # Converted or read from disk at a time: it stays in the cache.


class Stream:
    """`position` samples of RX have been learnt from, and `emitted` have left as residual.

    The two differ by an incomplete tile, which is cancelled at once and again when it is whole.
    With a `recorded` TX, that is read directly, as far ahead as need be.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.rule: Rule | None = None
        self.watchdog: Watchdog | None = None
        self.frozen = False
        self.restart()

    def restart(self) -> None:
        self.tx, self.rx = Backlog(), Backlog()
        self.recorded: Source | None = None
        self.position = self.emitted = 0
        if isinstance(self.rule, BlockRule):
            self.rule.state["fitted_tiles"] = 0
            if self.watchdog:
                self.watchdog.restart(self.rule)

    def restart_at(self, tx: Source, rx: Source, rx_stop: int, alignment: Alignment) -> None:
        """Restart at the delay, gain and phase that the first samples of `rx[:rx_stop]` show."""
        assert self.rule is not None
        model, delay = (
            replace(self.rule.model, swapped=alignment.conjugated),
            alignment.delay_samples,
        )
        if self.settings.textbook:  # Its delay is that of the first tap, not of the strongest.
            linear = [
                abs(w) * (tap.signal is TX)
                for tap, w in zip(model.taps, model.weights, strict=True)
            ]
            delay -= model.taps[int(np.argmax(linear))].lag
        model = replace(model, delay_samples=delay)
        start = max(delay + model.reach[1], 0)
        stop = min(start + 4096, rx_stop, delay + len(tx))
        if stop - start >= 64:
            require_finite("RX", rx[start:stop], start)
            model, _ = relocate(model, tx, rx[start:stop], start, delay)
            # The gain that came back holds at the block's end.
            model = replace(model, gain=model.gain * np.exp(-1j * model.rotation_rad * stop))
        self.resume(model)
        if self.watchdog:
            self.watchdog.trusted = self.rule.model
        self.restart()

    def begin(self, fitted: Model, fitted_until: int) -> None:
        """Start on a model whose weights hold the samples before `fitted_until`."""
        # The LMS and RLS rules learn from nothing, so that their learning curves mean something.
        from_zero = replace(fitted, weights=0 * fitted.weights, gain=1.0, rotation_rad=0.0)
        self.adopt(fitted if _tracks(self.settings) else from_zero)
        if isinstance(self.rule, BlockRule):
            self.rule.state["fitted_tiles"] = fitted_until // self.rule.tile
        if self.watchdog:  # It must know the channel to find it again, converged or not.
            self.watchdog.trusted = replace(self.watchdog.trusted, weights=fitted.weights)

    def adopt(self, model: Model) -> None:
        self.shape, self.rule = model, _make_rule(self.settings, model)
        watched = self.watchdog is None and self.settings.algorithm != "ls"
        if watched and isinstance(self.rule, BlockRule):
            self.watchdog = Watchdog(self.rule, self.settings)

    def resume(self, model: Model) -> None:
        """Go on from here with another delay, other weights or other taps."""
        rule = self.rule
        if not _tracks(self.settings):  # Nothing applies a gain, so fold it into the weights.
            model = replace(model, weights=model.weights * model.gain, gain=1.0)
        if isinstance(rule, BlockRule) and model.taps is self.shape.taps:
            rule.resume(model)
            self.shape = replace(model, rotation_rad=self.shape.rotation_rad)
            return
        self.adopt(model)
        if isinstance(rule, BlockRule) and isinstance(self.rule, BlockRule):
            self.rule.state["alarm_level"] = rule.state["alarm_level"]

    def freeze(self) -> None:
        if isinstance(self.rule, BlockRule) and not self.frozen:
            self.rule.settle()
        self.frozen = True

    @property
    def events(self) -> list[Event]:
        return self.watchdog.vigil.events if self.watchdog else []

    @property
    def lookahead_samples(self) -> int:
        return 0 if self.rule is None else max(-self.shape.delay_samples - self.shape.reach[0], 0)

    @property
    def warmup_samples(self) -> int:
        return 0 if self.rule is None else max(self.shape.delay_samples + self.shape.reach[1], 0)

    def push(self, tx: np.ndarray, rx: np.ndarray) -> None:
        self.tx.append(tx)
        self.rx.append(rx)

    def pass_through(self, limit: int | None) -> np.ndarray:
        """RX as it is, up to sample `limit` of both streams, while there is no model."""
        stop = len(self.rx) if limit is None else min(limit, len(self.rx), len(self.tx))
        passed = self.rx[self.emitted : max(stop, self.emitted)]
        require_finite("RX", passed, self.emitted)
        self.emitted += len(passed)
        self.tx.keep_from(0)
        self.rx.keep_from(0)
        return passed.astype(np.complex128 if self.settings.sample_by_sample else np.complex64)

    def drain(self, *, final: bool = False) -> np.ndarray:
        """The residual of every RX sample whose TX has come, or of all if `final`."""
        assert self.rule is not None
        first, skipped = self.position, self.emitted - self.position
        out = np.empty(len(self.rx) - first, self.rule.dtype)
        try:
            while (ready := self._ready(final) - self.position) >= self.rule.tile:
                self._run(ready, out[self.position - first :])
            stop = max(self.position + ready, self.emitted)
            if stop > max(self.position, self.emitted):
                assert isinstance(self.rule, BlockRule)
                partial = self.rx[self.position : stop]
                tile = self.rule.preview(self._sent, self.position, partial, self._learning)
                out[self.position - first : stop - first] = tile
        except InputError:
            self.restart()  # The weights are unharmed, but the bad sample must not be met again.
            raise
        self.emitted = stop
        self.rx.keep_from(self.position)
        oldest = min(self.position, self.watchdog.window_start if self.watchdog else self.position)
        # An alarm in the next block may move the window back.
        self.tx.keep_from(oldest - ALARM_SAMPLES - self.shape.delay_samples - _TX_HISTORY)
        return out[skipped : stop - first]

    @property
    def _sent(self) -> Source:
        return self.tx if self.recorded is None else self.recorded

    @property
    def _learning(self) -> bool:
        if self.frozen or self.settings.algorithm == "ls":
            return False
        # The paper's recursion starts on an empty delay line; no other rule should learn that.
        return self.settings.textbook or self.position >= self.warmup_samples

    def _ready(self, final: bool) -> int:
        if final or self.recorded is not None:
            return len(self.rx)
        return min(len(self.rx), len(self.tx) - self.lookahead_samples)

    def _run(self, ready: int, out: np.ndarray) -> None:
        rule, start = self.rule, self.position
        assert rule is not None
        watched = self.watchdog is not None and not self.frozen
        # Stop past the seam between kept and fresh samples, so that only the seam is copied.
        stops = [start + min(ready, _LONGEST_RUN) // rule.tile * rule.tile]
        warmup = self.warmup_samples
        seam = max(self.rx.seam, self.tx.seam + warmup) if ready > _SHORT_RUN else 0
        for edge in (seam, warmup):
            if edge > start:
                stops.append(edge + (start - edge) % rule.tile)
        if self.watchdog and watched:
            if self.watchdog.seen != start:
                assert isinstance(rule, BlockRule)
                self.watchdog.restart(rule, start)
            stops.append(self.watchdog.vigil.next_check)
        rx = self.rx[start : min(stops)]
        done = rule.run(self._sent, start, rx, out, self._learning)
        self.position += done
        if self.watchdog and watched:
            assert isinstance(rule, BlockRule)
            better = self.watchdog.observe(rule, self._visible, start, rx[:done], out[:done])
            if better is not None:
                self.resume(better)

    def _visible(self) -> Source:
        """The TX that is sure to be at hand now, however the stream was cut into blocks."""
        if self.recorded is not None:
            return self.recorded
        assert self.watchdog is not None
        oldest = min(self.position, self.watchdog.window_start) - self.shape.delay_samples
        return Until(self.tx, oldest - _TX_HISTORY, self.position + self.lookahead_samples)


def _tracks(settings: Settings) -> bool:
    return settings.algorithm in ("auto", "ls")


def _make_rule(settings: Settings, model: Model) -> Rule:
    if not settings.sample_by_sample:
        return BlockRule(model, tracks=_tracks(settings), step=settings.step)
    from sdrsic.core.rules import sample  # Late, since it imports numba.

    if not settings.textbook:
        return sample.RlsRule(model, settings.forgetting)
    if settings.whitening is None or settings.whitening is False:
        return sample.TextbookRule(model, settings.imd_gain)
    return sample.WhitenedTextbookRule(model, settings.imd_gain)
