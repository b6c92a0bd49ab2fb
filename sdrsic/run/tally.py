"""The figures of a live run, in memory that does not grow with its length."""

import math
from collections import deque
from dataclasses import asdict
from typing import Any

import numpy as np

from sdrsic.core.control.events import Event
from sdrsic.radio.checks import clipped_share
from sdrsic.run.levels import Levels
from sdrsic.run.steps import Step

_LISTED_GAPS, _LISTED_EVENTS = 1000, 100
_LEAST_TO_TIME = 1 << 20  # A shorter run times its start, not the canceller.
_CLIP_PROBE_SAMPLES = 2048
_FASTEST_S, _BINS_PER_DECADE, _DECADES = 1e-6, 50, 9


class Timings:
    """Percentiles of durations, to within 5 %."""

    def __init__(self) -> None:
        self._counts = np.zeros(_BINS_PER_DECADE * _DECADES, np.int64)
        self._longest_s = 0.0

    def add(self, duration_s: float) -> None:
        index = int(_BINS_PER_DECADE * math.log10(max(duration_s / _FASTEST_S, 1)))
        self._counts[min(index, len(self._counts) - 1)] += 1
        self._longest_s = max(self._longest_s, duration_s)

    def summary_ms(self) -> dict[str, float] | None:
        running = np.cumsum(self._counts)
        if not running[-1]:
            return None
        bins = np.searchsorted(running, np.array([0.5, 0.99]) * running[-1])
        times_s = np.minimum(_FASTEST_S * 10 ** ((bins + 0.5) / _BINS_PER_DECADE), self._longest_s)
        values = zip(("median", "p99", "max"), (*times_s, self._longest_s), strict=True)
        return {name: round(1e3 * float(time_s), 3) for name, time_s in values}


class Tally:
    """Adds up steps. `noise` is RX with TX silent; `full_scale` is the ADC's, where it has one."""

    def __init__(
        self,
        sample_rate_hz: float | None,
        noise: np.ndarray | None,
        full_scale: float | None,
        channels: int = 1,
    ) -> None:
        self.sample_rate_hz, self.full_scale = sample_rate_hz, full_scale
        self.samples = self.lost_samples = self.gaps = self.blocks = self.clipped_blocks = 0
        self.latencies = Timings()
        self._events: deque[Event] = deque(maxlen=_LISTED_EVENTS)
        self._first_gaps: list[dict[str, int]] = []
        self._busy_s = 0.0
        self._levels = [Levels(row_of(noise, k)) for k in range(channels)]

    def add(self, step: Step) -> None:
        rx, residual = np.atleast_2d(step.block.rx, step.residual)
        for k, levels in enumerate(self._levels):
            levels.add(step.warmup_samples, rx[k], residual[k], row_of(step.block.wanted, k))
        if step.follows_gap and len(self._first_gaps) < _LISTED_GAPS:
            self._first_gaps.append(
                {"sample": self.samples, "lost_samples": step.block.lost_samples}
            )
        self._events.extend(step.events)
        self.blocks += 1
        self.samples += step.samples
        self.lost_samples += step.block.lost_samples
        self.gaps += step.follows_gap
        self._busy_s += step.busy_s
        if step.latency_s is not None:
            self.latencies.add(step.latency_s)
        if self.full_scale:
            self.clipped_blocks += clipped_share(rx[:, :_CLIP_PROBE_SAMPLES] / self.full_scale) > 0

    def status(self) -> dict[str, Any]:
        """The counts so far, with the levels since the last call."""
        return _with_worst([levels.status() for levels in self._levels]) | self._counts()

    def summary(self) -> dict[str, Any]:
        """The whole run, with the levels of its last tenth."""
        levels = _with_worst([levels.summary() for levels in self._levels])
        return levels | self._counts() | {"first_gaps": self._first_gaps}

    def _counts(self) -> dict[str, Any]:
        rate_hz, elapsed = self.sample_rate_hz, self.samples + self.lost_samples
        long_enough = self.samples >= _LEAST_TO_TIME
        return {
            "samples": self.samples,
            "lost_samples": self.lost_samples,
            "gaps": self.gaps,
            "blocks": self.blocks,
            "coverage": self.samples / elapsed if elapsed else None,
            "duration_s": elapsed / rate_hz if rate_hz else None,
            "load": self._busy_s * rate_hz / self.samples if rate_hz and long_enough else None,
            "latency_ms": self.latencies.summary_ms(),
            "events": [asdict(event) | {"text": event.describe()} for event in self._events],
        }


def row_of(signal: np.ndarray | None, channel: int) -> np.ndarray | None:
    """One channel's samples. A 1-D signal serves them all."""
    return signal if signal is None or signal.ndim == 1 else signal[channel]


def _with_worst(channels: list[dict[str, Any]]) -> dict[str, Any]:
    """The levels of the channel that is cancelled least, and of each where there are several."""
    if len(channels) == 1:
        return channels[0]
    channels = [{"channel": k} | levels for k, levels in enumerate(channels)]
    return min(channels, key=lambda each: each["cancellation_db"] or 0.0) | {"channels": channels}
