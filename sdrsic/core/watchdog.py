"""Noticing that a model has stopped fitting, and mending it.

Tracking follows a channel that moves. It cannot follow lost samples, or a channel that needs other
taps. The kernel raises an alarm when the residual jumps; checks then follow at doubling intervals.
Everything happens at fixed sample indices, so the outcome does not depend on the chunking.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from sdrsic.core.align import Alignment, best_match
from sdrsic.core.fitting.calibrate import calibrate
from sdrsic.core.fitting.lead_in import MARGIN
from sdrsic.core.kernels.layout import ALARM, TILE
from sdrsic.core.model import Model
from sdrsic.core.rules.block import BlockRule
from sdrsic.core.samples import Backlog, Source, excerpt, mean_power
from sdrsic.core.settings import Settings
from sdrsic.errors import InputError

SEARCH_SAMPLES = 1 << 16
_FIRST_CHECK, _LONGEST_WAIT = 1024, 1 << 20
_LEAST_WINDOW, _WINDOW = 4096, 1 << 15
_GROSS = 0.01  # A residual above this share of the interference may mean lost samples.
_SAMPLES_PER_REFIT = 1 << 26  # A refit takes a good part of a second: ration them.


@dataclass(frozen=True)
class Event:
    """The canceller had to act at `sample` of RX. `shift_samples` is the change in delay."""

    kind: Literal["realigned", "refitted"]
    sample: int
    shift_samples: int = 0

    def describe(self) -> str:
        if self.kind == "refitted":
            return f"the channel changed near sample {self.sample:,}; the model was chosen anew."
        lost_by = "RX" if self.shift_samples < 0 else "TX"
        return (
            f"{lost_by} dropped {abs(self.shift_samples):,} samples near sample {self.sample:,}; "
            "the canceller realigned."
        )


@dataclass
class Vigil:
    """What the watchdog remembers. Levels are residual powers relative to the interference."""

    floor: float
    usual: float
    loudest: float = 0.0
    onset: int = 0
    last_check: int = 0
    next_check: int = _FIRST_CHECK
    next_search: int = 0
    search_wait: int = _FIRST_CHECK
    next_refit: int = 0
    refits: int = 0
    provisional: bool = False
    events: list[Event] = field(default_factory=list)


class Watchdog:
    def __init__(self, rule: BlockRule, settings: Settings) -> None:
        self._settings = settings
        self.trusted = rule.model
        level = self.trusted.residual_power
        self.vigil = Vigil(floor=level, usual=level)
        self.rx, self.residual = Backlog(), Backlog()

    @property
    def window_start(self) -> int:
        """The first RX sample that the next check may look at."""
        return max(self.vigil.onset, self.vigil.next_check - _WINDOW)

    @property
    def seen(self) -> int:
        return len(self.rx)

    def restart(self, rule: BlockRule, now: int = 0) -> None:
        vigil = self.vigil
        vigil.onset = vigil.next_search = vigil.next_refit = now
        self.rx, self.residual = Backlog(now), Backlog(now)
        self._schedule(rule, now, np.inf)

    def observe(
        self,
        rule: BlockRule,
        tx: Callable[[], Source],
        start: int,
        rx: np.ndarray,
        residual: np.ndarray,
    ) -> Model | None:
        """Take note of a run of tiles. Returns a model to go on with, if one is better."""
        vigil, stop = self.vigil, start + len(rx)
        if rule.state["status"] == ALARM:
            self._alarm(rule, stop)
            return None
        for backlog, values in ((self.rx, rx), (self.residual, residual)):
            backlog.append(values)
            backlog.keep_from(self.window_start)
        if stop < vigil.next_check:
            return None

        level = float(rule.state["level_sum"]) * TILE / (stop - vigil.last_check)
        peak = float(rule.state["level_peak"])
        # Remember far-end packets for a while, so that each one does not raise a new alarm.
        vigil.loudest *= 0.5 ** ((stop - vigil.last_check) / _LONGEST_WAIT)
        vigil.loudest = max(vigil.loudest, min(peak, _GROSS / 4))
        better = None
        if level > 1.3 * vigil.floor or vigil.provisional:
            better = self._realigned(tx(), stop, level)
            better = better or self._refitted(rule.model, tx(), stop)
        if better is not None:
            self.trusted, vigil.loudest = better, 0.0
            peak = 2 * vigil.usual
        else:
            vigil.floor = min(vigil.floor, level) if stop > vigil.onset + 2048 else vigil.floor
            if level < 2 * vigil.usual or stop - vigil.onset >= _WINDOW:
                self.trusted, vigil.usual = rule.model, level
        self._schedule(rule, stop, 4 * max(peak, vigil.loudest, 1e-13))
        return better

    def _alarm(self, rule: BlockRule, stop: int) -> None:
        vigil = self.vigil
        if stop - vigil.onset >= _LEAST_WINDOW:
            self.trusted = replace(self.trusted, weights=rule.model.weights)
        vigil.onset = stop - 3 * TILE + int(rule.state["onset_offset"])
        rule.state["fitted_tiles"] = 0
        self.rx, self.residual = Backlog(stop), Backlog(stop)
        self._schedule(rule, stop, np.inf)
        vigil.next_check = stop + _FIRST_CHECK

    def _schedule(self, rule: BlockRule, now: int, alarm_level: float) -> None:
        wait = min(max(now - self.vigil.onset, _FIRST_CHECK), _LONGEST_WAIT)
        self.vigil.last_check, self.vigil.next_check = now, now + wait // TILE * TILE
        for name in ("level_sum", "level_peak", "last_level", "earlier_level"):
            rule.state[name] = 0
        rule.state["alarm_level"] = alarm_level

    def _began(self, now: int) -> int:
        """Where the trouble started: at the alarm, or else some time since the last check."""
        return self.vigil.onset if now - self.vigil.onset <= 2 * _WINDOW else self.vigil.last_check

    def _realigned(self, tx: Source, stop: int, level: float) -> Model | None:
        """The trusted model at another delay, if that restores it."""
        vigil = self.vigil
        if level < max(_GROSS, 4 * vigil.usual) or stop < vigil.next_search:
            return None
        start = max(self.rx.start, stop - 2 * _FIRST_CHECK)
        rx = self.rx[start:stop]
        delay = _search(self.trusted, tx, rx, start).delay_samples
        moved, left = relocate(self.trusted, tx, rx, start, delay)
        shift = moved.delay_samples - self.trusted.delay_samples
        if not shift or left > min(level / 4, 8 * vigil.usual + 1e-5):
            vigil.next_search = stop + vigil.search_wait
            vigil.search_wait = min(2 * vigil.search_wait, _LONGEST_WAIT)
            return None
        vigil.events.append(Event("realigned", self._began(stop), shift))
        vigil.onset, vigil.search_wait = stop, _FIRST_CHECK
        return moved

    def _refitted(self, current: Model, tx: Source, stop: int) -> Model | None:
        """A model chosen anew on the samples since the alarm, if it is clearly better."""
        vigil, start = self.vigil, self.rx.start
        allowed = vigil.refits < 6 + stop // _SAMPLES_PER_REFIT and stop >= vigil.next_refit
        if self._settings.algorithm != "auto" or stop - start < _LEAST_WINDOW or not allowed:
            return None
        rx = self.rx[start:stop]
        if not (vigil.provisional or self._is_stale(current, tx, stop)):
            return None
        vigil.refits += 1
        vigil.next_refit = stop + 2 * (stop - vigil.onset)
        vigil.provisional = False
        found = _search(current, tx, rx[-_LEAST_WINDOW:], stop - _LEAST_WINDOW)
        least_lag = max(stop - found.delay_samples - len(tx), -MARGIN)
        try:
            model = calibrate(
                tx, rx, start, found, self._settings, least_lag=least_lag, resume_at=stop
            )
        except InputError:  # Silence, which is nothing to learn from.
            return None
        # The fit flatters itself by its weights' share, and will err by as much again.
        expected = model.residual_power * (1 + 4 * len(model.taps) / model.fitted_samples)
        # It may have left far-end bursts out, so leave as many out of what it is compared with.
        recent = self.residual[stop - len(rx) // 2 // TILE * TILE : stop].reshape(-1, TILE)
        levels = np.sort([mean_power(tile) for tile in recent])
        level = levels[: max(len(levels) * model.fitted_samples // len(rx), 1)].mean()
        if found.coherence < 0.2 or least_lag > 0 or expected * model.rx_rms**2 > 0.9 * level:
            return None
        vigil.provisional = len(rx) < _WINDOW // 2
        vigil.floor = vigil.usual = model.residual_power
        event = Event("refitted", self._began(stop), model.delay_samples - current.delay_samples)
        if not vigil.events or vigil.events[-1].sample != event.sample:
            vigil.events.append(event)
        return model

    def _is_stale(self, current: Model, tx: Source, stop: int) -> bool:
        """Whether the channel has changed, as opposed to a far end having begun to send."""
        start = stop - _LEAST_WINDOW
        last = slice(stop - _FIRST_CHECK, stop)
        _, _, left = _with_gain(self.trusted.interference(tx, last.start, stop), self.rx[last])
        if left > 4 * mean_power(self.residual[last]):
            return True
        # A new echo shows at one lag in both halves; a far end's preamble only by chance.
        first = start - current.delay_samples
        sent = excerpt(tx, first - 128, first + _LEAST_WINDOW + 128).astype(complex)
        sent = sent.conj() if current.swapped else sent
        matches = []
        for at in (0, _LEAST_WINDOW // 2):
            x = sent[at : at + _LEAST_WINDOW // 2 + 256]
            e = self.residual[start + at : start + at + _LEAST_WINDOW // 2].astype(complex)
            match = np.fft.ifft(np.fft.fft(x) * np.fft.fft(e, len(x)).conj())[:257]
            matches.append(
                np.abs(match) ** 2 / (len(e) ** 2 * mean_power(x) * mean_power(e) + 1e-300)
            )
        return bool(np.minimum(*matches).max() > 0.04)


def relocate(
    model: Model, tx: Source, rx: np.ndarray, start: int, delay: int
) -> tuple[Model, float]:
    """`model` at the delay near `delay`, gain and DC that best fit `rx`, and the level left."""
    stop = start + len(rx)
    # The correlation peak need not be the tap that the model calls zero: try its neighbours.
    around = replace(model, delay_samples=delay).interference(tx, start - 8, stop + 8)
    fits = {shift: _with_gain(around[8 - shift :][: len(rx)], rx) for shift in range(-8, 9)}
    shift = min(fits, key=lambda shift: fits[shift][2])
    gain, dc, left = fits[shift]
    if abs(gain) < 1e-6 * model.rx_rms:
        return model, np.inf
    gain = gain / model.rx_rms * np.exp(0.5j * model.rotation_rad * len(rx))
    moved = replace(model, delay_samples=delay + shift, gain=gain, dc=dc / model.rx_rms)
    return moved, left / model.rx_rms**2


def _search(model: Model, tx: Source, rx: np.ndarray, start: int) -> Alignment:
    """The strongest path from TX to `rx`, within `SEARCH_SAMPLES` of the model's delay."""
    centre = start - model.delay_samples
    for reach in (2048, SEARCH_SAMPLES):
        first = max(centre - reach, 0)
        sent = excerpt(tx, first, max(min(centre + len(rx) + reach, len(tx)), first + 1))
        found, _ = best_match(sent, rx, near=first - centre, conjugated=model.swapped)
        if found.coherence > 0.5:
            break
    return replace(found, delay_samples=found.delay_samples + start - first)


def _with_gain(prediction: np.ndarray, rx: np.ndarray) -> tuple[complex, complex, float]:
    """The least-squares gain and DC from `prediction` to `rx`, and the power left."""
    p, y = prediction - prediction.mean(), rx - np.mean(rx, dtype=complex)
    gain = complex(np.vdot(p, y) / (np.vdot(p, p).real + 1e-300))
    return gain, complex(rx.mean() - gain * prediction.mean()), mean_power(y - gain * p)
