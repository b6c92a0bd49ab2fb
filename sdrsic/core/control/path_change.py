"""When to doubt a model, judged from nothing but the level of its residual.

Indices are those of RX samples, and levels are powers in its units.
"""

import math
from dataclasses import dataclass

import numpy as np

from sdrsic.core.fitting.lead_in import USUAL_SAMPLES
from sdrsic.core.kernels.layout import ALARM_BLOCKS, BLOCK

LEAST_WINDOW = 1024  # Three blocks to fit on, and one to be tried on.
LONGEST_WAIT = 1 << 20  # Between two checks. The rule keeps its levels for longer.
GROSS = 0.01  # A residual above this share of the interference may mean lost samples.
GOOD_WINDOW = 4096  # A model from fewer samples is chosen again once there are more.

_RISEN = 1.3  # A level this far above the best so far is worth a challenge...
_RISEN_WHILE_NEW = 30  # ...but a new model gets time to adapt, unless it is this far off.
_ALARM = 4  # So far above the loudest of late, the level cannot wait for the next check.
_QUIETER = 4  # So far under the fit's, a far end that hid terms from it has stopped.
_MEMORY_SAMPLES = 1 << 20  # Far-end packets are remembered for so long, and raise no new alarm.


@dataclass
class BackOff:
    """Spaces out attempts that come to nothing, since each costs as much as a million samples."""

    next_try: int = 0
    wait: int = 0

    def after_failure(self, now: int, least: int, most: int) -> None:
        recent = now < self.next_try + 4 * self.wait
        self.wait = min(max(2 * self.wait * recent, least), most)
        self.next_try = now + self.wait


@dataclass(kw_only=True)
class PathChangeDetector:
    """The history of one model's residual."""

    power: float  # Of the interference.
    fitted: float  # What the model's fit left.
    usual: float  # What the model left when it was last trusted.
    best: float  # The least that it has left since a rise was last looked into.
    loudest: float = 0.0  # Of late, without what is gross.
    alarm_level: float = math.inf
    epoch: int  # Since when the channel has been the same.
    onset: int  # Where the present trouble began, or else the model.
    last_check: int
    new_until: int
    finish_at: int | None = None  # When a model from few samples is to be chosen again.
    rise: float = _RISEN
    lost: bool = False  # Whether RX was passing at the last check.

    @property
    def next_check(self) -> int:
        """Checks come at doubling intervals from the onset."""
        wait = min(max(self.last_check - self.onset, LEAST_WINDOW), LONGEST_WAIT)
        return max(self.last_check, whole_blocks(self.onset)) + wait // BLOCK * BLOCK

    def began(self) -> int:
        """Where the trouble started: at the alarm, or else some time before the last check."""
        alarmed = self.epoch < self.onset >= self.last_check - 2 * USUAL_SAMPLES
        return self.onset if alarmed or self.last_check <= self.new_until else self.last_check

    def carry_on(self, since: int, before: "PathChangeDetector | None") -> None:
        """For a model that has seen RX from `since` on; `before`, if it only moved."""
        self.epoch = self.onset = min(since, self.onset)
        if before is not None:
            self.fitted, self.usual, self.best = before.fitted, before.usual, before.usual
        self.alarm_level = 2 * _ALARM * self.usual

    def finish_after(self, fitted_samples: int) -> None:
        self.finish_at = self.last_check + min(3 * max(fitted_samples, LEAST_WINDOW), USUAL_SAMPLES)

    def alarm(self, onset: int) -> None:
        self.onset, self.last_check, self.alarm_level = onset, onset // BLOCK * BLOCK, math.inf

    def has_risen(self, levels: np.ndarray, now: int) -> bool:
        """Take in the `levels` of the blocks since the last check."""
        least = levels  # Of each run of blocks that is long enough for an alarm.
        for _ in range(min(ALARM_BLOCKS, len(levels)) - 1):
            least = np.minimum(least[1:], least[:-1])
        lasting = float(least.max())
        level = np.minimum(levels, self.alarm_level).mean()  # A glitch is no rise.
        self.loudest *= 0.5 ** ((now - self.last_check) / _MEMORY_SAMPLES)
        self.loudest = max(self.loudest, min(lasting, GROSS * self.power / _ALARM))
        self.alarm_level = _ALARM * max(lasting, self.loudest, 1e-13 * self.power)
        self.last_check = now
        return bool(level > self.best * (_RISEN_WHILE_NEW if now < self.new_until else self.rise))

    def has_spikes(self, levels: np.ndarray) -> bool:
        """Whether some block was far off, as where a sweep turns round for the first time."""
        return bool(levels.max() > _RISEN_WHILE_NEW * self.best)

    def is_unfinished(self, levels: np.ndarray, newest_rx: np.ndarray, now: int) -> bool:
        """Whether more samples, or quieter ones, have come than the model was chosen on."""
        if self.finish_at is not None and now >= self.finish_at:
            self.finish_at = None
            return True
        newest = levels[-GOOD_WINDOW // BLOCK :]
        if len(newest) * BLOCK < GOOD_WINDOW or _QUIETER * newest.mean() >= self.fitted:
            return False
        if _QUIETER * newest_rx.astype(complex).var() <= self.power:  # TX is off the air.
            return False
        self.fitted = float(newest.mean())
        return True

    def stands(self, level: float, fitted: bool) -> None:
        """No candidate did better than this. After a fit in vain, it takes more to try again."""
        if self.last_check - self.onset < USUAL_SAMPLES:
            return  # A longer window may yet show the cause.
        self.best = level
        self.rise = min(self.rise * (1 + fitted), _RISEN_WHILE_NEW)

    def trusts(self, level: float) -> bool:
        """Whether a model that nothing has beaten, at this level, is the one to fall back on."""
        self.best = min(self.best, level)
        trusted = level < 2 * self.usual or self.last_check - self.onset >= USUAL_SAMPLES
        self.usual = level if trusted else self.usual
        return trusted


def whole_blocks(samples: int) -> int:
    return -(-samples // BLOCK) * BLOCK
