"""The stretch of a recording that a model is chosen on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sdrsic.core.signals import TX, Evaluator, Tap

# Zeros or neighbouring TX on both sides, so that every tap can be read at every sample.
MARGIN = 320
_FOLDS = 16
_GAP_SAMPLES = 64


@dataclass(frozen=True, eq=False)
class LeadIn:
    """Aligned TX and RX of about unit power. Only the RX samples in `mask` count.

    No tap may depend on a lag of x below `least_lag`, which a live stream has not sent yet.
    """

    evaluate: Evaluator
    y: np.ndarray
    mask: np.ndarray
    least_lag: int

    @cached_property
    def samples(self) -> int:
        return int(self.mask.sum())

    @cached_property
    def held_out(self) -> np.ndarray:
        """Every fourth stretch, so that drift and bursts fall on both sides of the split.

        Gaps in TX do not count towards a stretch: they could otherwise be all that is held out.
        """
        energy = block_sums(np.abs(self.evaluate(TX)) ** 2, _GAP_SAMPLES)
        on_air = np.repeat(energy >= 0.01 * energy.mean(), _GAP_SAMPLES)[: len(self.mask)]
        counted = self.mask & on_air if (self.mask & on_air).sum() >= _FOLDS else self.mask
        fold = (np.cumsum(counted) - 1) * _FOLDS // counted.sum()
        return self.mask & (fold % 4 == 2)

    @cached_property
    def training(self) -> np.ndarray:
        return self.mask & ~self.held_out

    def allows(self, tap: Tap) -> bool:
        return tap.lag + tap.signal.reach[0] >= self.least_lag

    def lags(self, first: int, last: int) -> range:
        """`first` to `last` inclusive, less those that are not allowed."""
        first = max(first, self.least_lag)
        return range(first, max(first, last) + 1)

    def with_rx(self, y: np.ndarray) -> "LeadIn":
        return replace(self, y=y)


def span_around_peak(count: int, least_lag: int) -> range:
    """`count` lags. Echoes come late, and early taps would read past the end of a recording."""
    first = max(-((count - 1) // 2), -24, least_lag)
    return range(first, first + count)


def block_sums(values: np.ndarray, size: int) -> np.ndarray:
    return np.add.reduceat(values, np.arange(0, len(values), size))
