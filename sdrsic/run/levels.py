"""The levels of one RX channel through a live run, in memory that does not grow with its length."""

import math
from typing import Any

import numpy as np

from sdrsic.assess.score import energy_of
from sdrsic.units import to_db

_MOST_SPANS = 1024
_LEAST_TO_SCORE = 1024


class Levels:
    """Adds up blocks. `noise` is this channel with TX silent."""

    def __init__(self, noise: np.ndarray | None) -> None:
        self._noise_power = float(np.var(noise)) if noise is not None and len(noise) else 0.0
        self._worst_power = 0.0
        # Each row, over `_span_blocks` blocks: the samples, and then the energies of RX, of the
        # residual, of the residual less a known far end, and of that far end.
        self._spans = np.zeros((_MOST_SPANS, 5))
        self._blocks, self._span_blocks = 0, 1
        self._recent = np.zeros(5)

    def add(
        self, warmup_samples: int, rx: np.ndarray, residual: np.ndarray, wanted: np.ndarray | None
    ) -> None:
        residual = residual[warmup_samples:]
        variance = energy_of(rx) / len(rx) - abs(complex(rx.mean())) ** 2
        residual_energy = error_energy = energy_of(residual)
        wanted_energy = 0.0
        if wanted is not None:
            wanted = wanted[warmup_samples:]
            error_energy, wanted_energy = energy_of(residual - wanted), energy_of(wanted)
        rx_energy = variance * len(residual)
        row = (len(residual), rx_energy, residual_energy, error_energy, wanted_energy)
        if self._blocks == _MOST_SPANS * self._span_blocks:
            merged = self._spans[0::2] + self._spans[1::2]
            self._spans = np.concatenate([merged, np.zeros_like(merged)])
            self._span_blocks *= 2
        self._spans[self._blocks // self._span_blocks] += row
        self._recent += row
        self._blocks += 1
        if len(residual) >= _LEAST_TO_SCORE:
            self._worst_power = max(self._worst_power, error_energy / len(residual))

    def status(self) -> dict[str, Any]:
        """The levels since the last call."""
        recent, self._recent = self._recent, np.zeros_like(self._recent)
        return self._figures(recent)

    def summary(self) -> dict[str, Any]:
        """Those of the last tenth, as `cancel` scores a file."""
        from_end = np.cumsum(self._spans[::-1], axis=0)
        tenth = from_end[np.searchsorted(from_end[:, 0], 0.1 * from_end[-1, 0])]
        worst_db = _ratio_db(self._worst_power, self._noise_power)
        return self._figures(tenth) | {"worst_block_above_noise_db": worst_db}

    def _figures(self, row: np.ndarray) -> dict[str, Any]:
        samples, rx_energy, residual_energy, error_energy, wanted_energy = row
        noise_energy = self._noise_power * samples
        return {
            "cancellation_db": _ratio_db(rx_energy, residual_energy),
            "above_noise_db": _ratio_db(error_energy, noise_energy),
            "residual_above_noise_db": _ratio_db(residual_energy, noise_energy),
            "sinr_db": _ratio_db(wanted_energy, error_energy),
        }


def _ratio_db(above: float, below: float) -> float | None:
    return round(to_db(above / below), 2) if 0 < above < math.inf and below > 0 else None
