"""The figures of a live run, in memory that does not grow with its length."""

import math
from collections import deque
from dataclasses import asdict
from typing import Any

import numpy as np

from sdrsic.assess.score import energy_of
from sdrsic.core.control.events import Event
from sdrsic.radio.checks import clipped_share
from sdrsic.run.steps import Step
from sdrsic.units import to_db

_MOST_SPANS = 1024
_LISTED_GAPS, _LISTED_EVENTS = 1000, 100
_LEAST_TO_SCORE = 1024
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
        self, sample_rate_hz: float | None, noise: np.ndarray | None, full_scale: float | None
    ) -> None:
        self.sample_rate_hz, self.full_scale = sample_rate_hz, full_scale
        self.noise_power = float(np.var(noise)) if noise is not None and len(noise) else 0.0
        self.samples = self.lost_samples = self.gaps = self.blocks = self.clipped_blocks = 0
        self.latencies = Timings()
        self._events: deque[Event] = deque(maxlen=_LISTED_EVENTS)
        self._first_gaps: list[dict[str, int]] = []
        self._busy_s = self._worst_power = 0.0
        # Each row, over `_span_blocks` blocks: the samples, and then the energies of RX, of the
        # residual, of the residual less a known far end, and of that far end.
        self._spans = np.zeros((_MOST_SPANS, 5))
        self._span_blocks = 1
        self._recent = np.zeros(5)

    def add(self, step: Step) -> None:
        rx, residual = step.block.rx, step.residual[step.warmup_samples :]
        variance = energy_of(rx) / len(rx) - abs(complex(rx.mean())) ** 2
        residual_energy = error_energy = energy_of(residual)
        wanted_energy = 0.0
        if step.block.wanted is not None:
            wanted = step.block.wanted[step.warmup_samples :]
            error_energy, wanted_energy = energy_of(residual - wanted), energy_of(wanted)
        rx_energy = variance * len(residual)
        row = (len(residual), rx_energy, residual_energy, error_energy, wanted_energy)
        if self.blocks == _MOST_SPANS * self._span_blocks:
            merged = self._spans[0::2] + self._spans[1::2]
            self._spans = np.concatenate([merged, np.zeros_like(merged)])
            self._span_blocks *= 2
        self._spans[self.blocks // self._span_blocks] += row
        self._recent += row
        if len(residual) >= _LEAST_TO_SCORE:
            self._worst_power = max(self._worst_power, error_energy / len(residual))

        if step.follows_gap and len(self._first_gaps) < _LISTED_GAPS:
            self._first_gaps.append(
                {"sample": self.samples, "lost_samples": step.block.lost_samples}
            )
        self._events.extend(step.events)
        self.blocks += 1
        self.samples += len(rx)
        self.lost_samples += step.block.lost_samples
        self.gaps += step.follows_gap
        self._busy_s += step.busy_s
        if step.latency_s is not None:
            self.latencies.add(step.latency_s)
        if self.full_scale:
            self.clipped_blocks += clipped_share(rx[:_CLIP_PROBE_SAMPLES] / self.full_scale) > 0

    def status(self) -> dict[str, Any]:
        """The counts so far, with the levels since the last call."""
        recent, self._recent = self._recent, np.zeros_like(self._recent)
        return self._levels(recent) | self._counts()

    def summary(self) -> dict[str, Any]:
        """The whole run. Its levels are those of its last tenth, as `cancel` scores a file."""
        from_end = np.cumsum(self._spans[::-1], axis=0)
        tenth = from_end[np.searchsorted(from_end[:, 0], 0.1 * from_end[-1, 0])]
        worst_db = _ratio_db(self._worst_power, self.noise_power)
        whole = {"worst_block_above_noise_db": worst_db, "first_gaps": self._first_gaps}
        return self._levels(tenth) | self._counts() | whole

    def _levels(self, row: np.ndarray) -> dict[str, Any]:
        samples, rx_energy, residual_energy, error_energy, wanted_energy = row
        return {
            "cancellation_db": _ratio_db(rx_energy, residual_energy),
            "above_noise_db": _ratio_db(error_energy, self.noise_power * samples),
            "sinr_db": _ratio_db(wanted_energy, error_energy),
        }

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


def _ratio_db(above: float, below: float) -> float | None:
    return round(to_db(above / below), 2) if 0 < above < math.inf and below > 0 else None
