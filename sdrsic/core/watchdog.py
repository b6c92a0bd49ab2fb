"""Noticing that a model has stopped fitting, and mending it.

Tracking follows a channel that moves. It cannot follow lost samples, or a channel that needs other
taps. The kernel raises an alarm when the residual jumps; checks then follow at doubling intervals.
Everything happens at fixed sample indices, so the outcome does not depend on the chunking.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from sdrsic.core.fitting.calibrate import calibrate
from sdrsic.core.fitting.lead_in import MARGIN
from sdrsic.core.kernels.layout import ALARM, TILE
from sdrsic.core.model import Model
from sdrsic.core.relocation import relocate, search
from sdrsic.core.rules.block import BlockRule
from sdrsic.core.samples import Backlog, Source, excerpt, mean_power
from sdrsic.core.settings import Settings
from sdrsic.errors import InputError

_FIRST_CHECK, _LONGEST_WAIT = 1024, 1 << 20
_LEAST_WINDOW, _GOOD_WINDOW, _WINDOW = 1024, 4096, 1 << 15
ALARM_SAMPLES = 3 * TILE  # The kernel takes this long to be sure.
_GROSS = 0.01  # A residual above this share of the interference may mean lost samples.
_DEAD = 1e-3  # RX below this share of the interference says nothing about the model.
_SAMPLES_PER_REFIT = 1 << 26  # A refit takes a good part of a second: ration them.


@dataclass(frozen=True)
class Event:
    """The canceller had to act at `sample` of RX. `shift_samples` is the change in delay."""

    kind: Literal["realigned", "refitted"]
    sample: int
    shift_samples: int = 0

    def describe(self) -> str:
        count, where = abs(self.shift_samples), f"near sample {self.sample:,}"
        lost = f"{'RX' if self.shift_samples < 0 else 'TX'} dropped"
        if self.kind == "realigned":
            return f"{lost} {count:,} sample{'s' * (count > 1)} {where}; the canceller realigned."
        # A new channel may well have its strongest path a few samples from the old one's.
        cause = f"{lost} about {count:,} samples" if count > 16 else "the channel changed"
        return f"{cause} {where}; the model was chosen anew."


@dataclass
class Vigil:
    """What the watchdog remembers. Levels are residual powers relative to the interference."""

    floor: float
    usual: float
    fitted: float
    loudest: float = 0.0
    onset: int = 0
    last_check: int = 0
    next_check: int = _FIRST_CHECK
    next_search: int = 0
    search_wait: int = _FIRST_CHECK
    next_refit: int = 0
    refits: float = 0.0
    provisional: bool = False
    events: list[Event] = field(default_factory=list)


class Watchdog:
    def __init__(self, rule: BlockRule, settings: Settings) -> None:
        self._settings = settings
        self.trusted = rule.model
        level = self.trusted.residual_power
        self.vigil = Vigil(floor=level, usual=level, fitted=level)
        self.rx, self.residual = Backlog(), Backlog()

    @property
    def window_start(self) -> int:
        """The first RX sample that the next check may look at."""
        return max((self.vigil.onset // TILE + 1) * TILE, self.vigil.next_check - _WINDOW)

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
        for backlog, values in ((self.rx, rx), (self.residual, residual)):
            backlog.append(values)
            backlog.keep_from(min(self.window_start, stop - ALARM_SAMPLES))
        if rule.state["status"] == ALARM:
            self._alarm(rule, stop)
            return None
        if stop < vigil.next_check:
            return None
        if rule.state["last_level"] > rule.state["alarm_level"]:  # An alarm may be on its way.
            vigil.next_check += ALARM_SAMPLES
            return None

        level = float(rule.state["level_sum"]) * TILE / (stop - vigil.last_check)
        peak = float(rule.state["level_peak"])
        # Remember far-end packets for a while, so that each one does not raise a new alarm.
        vigil.loudest *= 0.5 ** ((stop - vigil.last_check) / _LONGEST_WAIT)
        vigil.loudest = max(vigil.loudest, min(peak, _GROSS / 4))
        better = None
        vigil.provisional = vigil.provisional or self._fell_quiet(stop)
        on_air = stop - self.trusted.delay_samples - max(self.trusted.reach[0], 0) <= len(tx())
        if on_air and (level > 1.3 * vigil.floor or vigil.provisional):
            better = self._realigned(tx(), stop, level)
            better = better or self._refitted(rule, tx(), stop)
        if better is not None:
            self.trusted, vigil.loudest = better, 0.0
            peak = 2 * vigil.usual
        elif self._hears(stop, _DEAD):
            vigil.floor = min(vigil.floor, level) if stop > vigil.onset + 2048 else vigil.floor
            if level < 2 * vigil.usual or stop - vigil.onset >= _WINDOW:
                self.trusted, vigil.usual = rule.model, level
        self._schedule(rule, stop, 4 * max(peak, vigil.loudest, 1e-13))
        return better

    def _alarm(self, rule: BlockRule, stop: int) -> None:
        vigil = self.vigil
        if stop - vigil.onset >= _WINDOW // 2 and abs(rule.state["gain"]) ** 2 > _DEAD:
            self.trusted = replace(self.trusted, weights=rule.model.weights)
        vigil.onset = stop - ALARM_SAMPLES + int(rule.state["onset_offset"])
        vigil.next_refit = stop
        rule.state["fitted_tiles"] = 0
        # The loud tiles stay in the kernel's peak, or they would soon raise the same alarm again.
        rule.state["level_sum"], rule.state["alarm_level"] = 0, np.inf
        vigil.last_check, vigil.next_check = stop, stop - ALARM_SAMPLES + TILE + _LEAST_WINDOW

    def _schedule(self, rule: BlockRule, now: int, alarm_level: float) -> None:
        wait = min(max(now - self.vigil.onset, _FIRST_CHECK), _LONGEST_WAIT)
        self.vigil.last_check, self.vigil.next_check = now, now + wait // TILE * TILE
        for name in ("level_sum", "level_peak", "last_level", "earlier_level"):
            rule.state[name] = 0
        rule.state["alarm_level"] = alarm_level

    def _began(self, now: int) -> int:
        """Where the trouble started: at the alarm, or else some time since the last check."""
        return self.vigil.onset if now - self.vigil.onset <= 2 * _WINDOW else self.vigil.last_check

    def _hears(self, stop: int, share: float) -> bool:
        """Whether the latest RX has this share of the interference's power."""
        last = self.rx[max(self.window_start, stop - _LEAST_WINDOW) : stop]
        return bool(last.astype(complex).var() > share * self.trusted.rx_rms**2)

    def _fell_quiet(self, stop: int) -> bool:
        """Whether a far end that hid terms from the fit has stopped, while TX goes on."""
        last, trusted = slice(stop - _GOOD_WINDOW, stop), self.trusted
        if self._settings.algorithm != "auto" or last.start < self.window_start:
            return False
        level = mean_power(self.residual[last]) / trusted.rx_rms**2
        if 4 * level >= self.vigil.fitted or not self._hears(stop, 0.25):
            return False
        self.vigil.fitted = level
        return True

    def _realigned(self, tx: Source, stop: int, level: float) -> Model | None:
        """The trusted model at another delay or gain, if that restores it."""
        vigil = self.vigil
        if level < max(_GROSS, 4 * vigil.usual) or stop < vigil.next_search:
            return None
        start = max(self.window_start, stop - 2 * _FIRST_CHECK)
        rx = self.rx[start:stop]
        delay = search(self.trusted, tx, rx, start).delay_samples
        moved, left = relocate(self.trusted, tx, rx, start, delay)
        shift = moved.delay_samples - self.trusted.delay_samples
        tracking = self._settings.algorithm == "auto"  # LMS must converge by itself.
        # Where RX holds no interference, a new DC alone would pass for a cure.
        level = min(level, rx.astype(complex).var() / moved.rx_rms**2)
        if left > min(level / 4, 8 * vigil.usual + 1e-5) or not (shift or tracking):
            vigil.next_search = stop + vigil.search_wait
            vigil.search_wait = min(2 * vigil.search_wait, _LONGEST_WAIT)
            return None
        if shift:
            vigil.events.append(Event("realigned", self._began(stop), shift))
        vigil.onset, vigil.search_wait = stop, _FIRST_CHECK
        # The loss may be what cut the lead-in short.
        vigil.provisional = vigil.provisional or moved.fitted_samples < _GOOD_WINDOW
        return moved

    def _refitted(self, rule: BlockRule, tx: Source, stop: int) -> Model | None:
        """A model chosen anew on the samples since the alarm, if it is clearly better.

        One from a short window is `provisional`: it is chosen again as the window grows.
        """
        vigil, start, current = self.vigil, self.window_start, rule.model
        allowed = vigil.refits < 6 + stop // _SAMPLES_PER_REFIT and stop >= vigil.next_refit
        if self._settings.algorithm != "auto" or stop - start < _LEAST_WINDOW or not allowed:
            return None
        rx, changed = self.rx[start:stop], self._is_stale(current, tx, stop)
        if not (changed or vigil.provisional):
            return None
        short = len(rx) < _WINDOW // 2
        vigil.next_refit = stop + 2 * (stop - vigil.onset)
        vigil.provisional = vigil.provisional and short
        last = rx[-_GOOD_WINDOW:]
        found = search(current, tx, last, stop - len(last))
        least_lag = max(stop - found.delay_samples - len(tx), -MARGIN)
        vigil.refits += 0.1
        if found.coherence < 0.2 or least_lag > 0:
            return None
        vigil.refits += 0.9 * len(rx) / _WINDOW
        try:
            model = calibrate(
                tx, rx, start, found, self._settings,
                least_lag=least_lag, resume_at=stop, rotation_rad=rule.fitted_rotation_rad,
            )  # fmt: skip
        except InputError:  # Silence, which is nothing to learn from.
            return None
        # The fit flatters itself by its weights' share, and will err by as much again.
        expected = model.residual_power * (1 + 4 * len(model.taps) / model.fitted_samples)
        # It may have left far-end bursts out, so leave as many out of what it is compared with.
        recent = self._steady_residual(stop - len(rx) // 2 // TILE * TILE, stop).reshape(-1, TILE)
        levels = np.sort([mean_power(tile) for tile in recent])
        level = levels[: max(len(levels) * model.fitted_samples // len(rx), 1)].mean()
        if expected * model.rx_rms**2 > (0.5 if len(rx) < _GOOD_WINDOW else 0.9) * level:
            return None
        vigil.provisional = short
        vigil.floor = vigil.usual = vigil.fitted = model.residual_power
        event = Event("refitted", self._began(stop), model.delay_samples - current.delay_samples)
        if changed and (not vigil.events or vigil.events[-1].sample != event.sample):
            vigil.events.append(event)
        return model

    def _is_stale(self, current: Model, tx: Source, stop: int) -> bool:
        """Whether the channel has changed, as opposed to a far end having begun to send."""
        last = slice(stop - _LEAST_WINDOW, stop)
        rx = self.rx[last].astype(complex)
        left = mean_power(_without_drift(self.trusted.interference(tx, last.start, stop), rx))
        level = mean_power(self.residual[last])
        loud = level > 4 * self.vigil.usual * self.trusted.rx_rms**2
        if left > 4 * level or (loud and max(left, level) > 0.7 * rx.var()):
            return True
        # A new echo shows at one lag in both halves; a far end's preamble only by chance.
        half = min(stop - self.window_start, _GOOD_WINDOW) // 2
        matches = []
        for start in (stop - 2 * half, stop - half):
            first = start - current.delay_samples
            x = excerpt(tx, first - 128, first + half + 128).astype(complex)
            x = x.conj() if current.swapped else x
            e = self._steady_residual(start, start + half)
            match = np.fft.ifft(np.fft.fft(x) * np.fft.fft(e, len(x)).conj())[:257]
            matches.append(np.abs(match) ** 2 / (half**2 * mean_power(x) * mean_power(e) + 1e-300))
        return bool(np.minimum(*matches).max() > 80 / half)

    def _steady_residual(self, start: int, stop: int) -> np.ndarray:
        rx = self.rx[start:stop].astype(complex)
        return _without_drift(rx - self.residual[start:stop], rx)


def _without_drift(prediction: np.ndarray, rx: np.ndarray) -> np.ndarray:
    """What is left of `rx` if each half tile has its own gain and DC. No refit cures drift."""
    p, y = (values.reshape(-1, TILE // 2) for values in (prediction, rx))
    p, y = p - p.mean(axis=1, keepdims=True), y - y.mean(axis=1, keepdims=True)
    gain = np.vecdot(p, y) / (np.vecdot(p, p).real + 1e-300)
    return (y - gain[:, None] * p).ravel()
