"""The figures of one run, and the evidence that plots are drawn from."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from sdrsic.assess.score import PowerCurve
from sdrsic.assess.verdict import Limit
from sdrsic.core.model import Model
from sdrsic.core.watchdog import Event


@dataclass(frozen=True, eq=False)
class Evidence:
    """What figures are drawn from, in a size that does not grow with the recording. Internal.

    `rx` and `residual` are the end of the scored span, from sample `start`. `model` is the final
    one, with its delay restated against `tx` and `rx` here. Powers are in the units of RX, squared.
    """

    model: Model
    tx: np.ndarray
    rx: np.ndarray
    residual: np.ndarray
    noise: np.ndarray | None
    start: int
    curve: PowerCurve
    lead_in: range
    scored: range
    frozen_at: int | None
    rx_power: float
    noise_power: float | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Assessment:
    """The figures are over the scored span.

    - `cancellation_db`: variance of RX over the power of the residual.
    - `above_noise_db`: the residual, less any known far end, over the noise floor.
    - `sinr_db`: the known far end over all else in the residual.
    - `weights`: how many complex weights the model has, DC apart; `model` says it in words.
    - `converged_samples`: from the start of TX until the residual is within 1 dB of its end.
    - `limit`: the `cause` that holds the result back, and `advice` on it.
    - `events`: where the canceller had to realign or refit.
    """

    algorithm: str
    samples: int
    sample_rate_hz: float | None
    simulated: bool
    cancellation_db: float
    above_noise_db: float | None
    sinr_db: float | None
    delay_samples: int
    weights: int
    model: str
    converged_samples: int
    limit: Limit
    events: tuple[Event, ...]
    warnings: tuple[str, ...]
    settings: dict[str, Any] = field(repr=False)
    _evidence: Evidence = field(repr=False)

    def fields(self) -> list[tuple[str, str]]:
        """The summary, as pairs of a name and a text."""
        rows = [("cancellation", f"{self.cancellation_db:.1f} dB")]
        if self.above_noise_db is not None:
            rows.append(("above noise", f"{round(self.above_noise_db, 1) + 0:.1f} dB"))
        if self.sinr_db is not None:
            rows.append(("far-end SINR", f"{self.sinr_db:.1f} dB"))
        lead_in = len(self._evidence.lead_in) if self.algorithm in ("auto", "ls") else 0
        return [
            *rows,
            ("delay", f"{self.delay_samples:,} sample{'s' * (abs(self.delay_samples) != 1)}"),
            (
                "model",
                f"{self.algorithm}{' (textbook)' * ('textbook' in self.settings)}, {self.model}",
            ),
            (
                "converged",
                f"after {self.converged_samples:,} samples"
                + (f" (starts from a fit on {lead_in:,})" if lead_in else ""),
            ),
            ("limited by", f"{self.limit.cause}. {self.limit.advice}"),
        ]

    def to_json(self) -> dict[str, Any]:
        """Every figure, without the samples."""
        levels = ("cancellation_db", "above_noise_db", "sinr_db")
        return {
            "algorithm": self.algorithm,
            "samples": self.samples,
            "sample_rate_hz": self.sample_rate_hz,
            "simulated": self.simulated,
            "weights": self.weights,
            "delay_samples": self.delay_samples,
            **{name: _rounded(getattr(self, name)) for name in levels},
            "converged_samples": self.converged_samples,
            "model": self.model,
            "terms": self._evidence.model.terms(),
            "limit": asdict(self.limit),
            "events": [asdict(event) for event in self.events],
            "settings": self.settings,
            "warnings": list(self.warnings),
        }


def _rounded(level_db: float | None) -> float | None:
    return None if level_db is None else round(level_db, 3)
