"""The figures of one run, as a summary and as JSON."""

from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np

from sdrsic.assess.advice import Limit
from sdrsic.assess.coupling import Coupling, coupling_fields, coupling_json
from sdrsic.assess.evidence import Evidence
from sdrsic.assess.phase_noise import PhaseNoise
from sdrsic.assess.regression import fitted
from sdrsic.core.control.events import Event
from sdrsic.dsp.samples import mean_power
from sdrsic.text import counted
from sdrsic.units import from_db, to_db

_MUCH_OF_RX = 0.1
_LISTED_SPANS = 3
_NOTABLE_TRACKING_DB = 1.0
_FIRST_SAMPLES = 128  # RX passes until TX has arrived, which is seen to the next probe or two.
_SOMETHING = 0.05  # Cycles of carrier, or samples of delay,
_TRACKED_SAMPLES = 1 << 20  # over the recording or this much of it.


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Assessment:
    """`sdrsic.Score` documents the figures."""

    algorithm: str
    samples: int
    sample_rate_hz: float | None
    simulated: bool
    cancellation_db: float
    above_noise_db: float | None
    sinr_db: float | None
    overall_db: float
    uncancelled_samples: int
    delay_samples: int
    carrier_offset_cycles: float
    clock_offset_ppm: float
    phase_noise: PhaseNoise | None
    weights: int
    model: str
    frozen_after: float | None
    converged_samples: int
    limit: Limit
    events: tuple[Event, ...]
    warnings: tuple[str, ...]
    settings: dict[str, Any]
    _evidence: Evidence = field(repr=False)
    coupling_db: Coupling | None = None
    channel: int | None = None
    channels: tuple[Self, ...] = ()

    @property
    def rx_dbm(self) -> float | None:
        return self._dbm(self._evidence.shown_power)

    @property
    def residual_dbm(self) -> float | None:
        return self._dbm(self._evidence.rx_power / from_db(self.cancellation_db))

    @property
    def noise_dbm(self) -> float | None:
        return self._dbm(self._evidence.noise_power)

    def _dbm(self, power: float | None) -> float | None:
        unit_dbm = self._evidence.unit_dbm
        return None if unit_dbm is None or power is None else unit_dbm + to_db(power)

    def fields(self) -> list[tuple[str, str]]:
        """The summary, as pairs of a name and a text."""
        channels = self.channels or (self,)
        rows = [row for each in channels for row in of_channel(each, figure_rows(each))]
        if self.coupling_db:
            rows += coupling_fields(self.coupling_db, [each.channel or 0 for each in channels])
        return rows

    def to_json(self) -> dict[str, Any]:
        """Every figure, without the samples."""
        levels = ("cancellation_db", "above_noise_db", "sinr_db", "overall_db")
        powers = ("rx_dbm", "residual_dbm", "noise_dbm")
        structure, noise = self._evidence.structure, self.phase_noise
        return {
            "algorithm": self.algorithm,
            "samples": self.samples,
            "sample_rate_hz": self.sample_rate_hz,
            "simulated": self.simulated,
            "weights": self.weights,
            "delay_samples": self.delay_samples,
            **{name: _rounded(getattr(self, name)) for name in levels + powers},
            "uncancelled_samples": self.uncancelled_samples,
            "carrier_offset_cycles": self.carrier_offset_cycles,
            "clock_offset_ppm": self.clock_offset_ppm,
            "phase_noise": noise
            and {
                "level_dbc": _rounded(noise.level_dbc),
                "left_dbc": _rounded(noise.left_dbc),
                "tracked": noise.tracked,
            },
            "frozen_after": self.frozen_after,
            "converged_samples": self.converged_samples,
            "model": self.model,
            "terms": structure.terms if structure else {},
            "limit": asdict(self.limit),
            "events": [asdict(event) for event in self.events],
            "settings": self.settings,
            "warnings": list(self.warnings),
            "coupling_db": self.coupling_db and coupling_json(self.coupling_db),
            **({} if self.channel is None else {"channel": self.channel}),
            **({"channels": [each.to_json() for each in self.channels]} if self.channels else {}),
        }


def figure_rows(result: Assessment) -> list[tuple[str, str]]:
    """The summary of one RX channel."""
    depth = f"{shown_depth_db(result):z.1f} dB"
    if result._evidence.bare_carrier:
        depth += " at the end, counting the carrier"
    if (untracked_db := untracked_depth_db(result)) is not None:
        depth += f"; {untracked_db:.1f} dB without tracking (a loud far end gains little by it)"
    rows = [("cancellation", depth)]
    if result.above_noise_db is not None:
        rows.append(("above noise", f"{result.above_noise_db:z.1f} dB"))
    if result.sinr_db is not None:
        rows.append(("far-end SINR", f"{result.sinr_db:.1f} dB"))
    overall = [("overall", f"{result.overall_db:z.1f} dB over all of RX"), *_left_alone(result)]
    rows = overall + rows if overall_comes_first(result) else rows + overall
    levels = {"RX": result.rx_dbm, "residual": result.residual_dbm, "noise": result.noise_dbm}
    if known := [f"{name} {dbm:.1f} dBm" for name, dbm in levels.items() if dbm is not None]:
        rows.append(("levels", ", ".join(known)))
    rows.append(("delay", counted(result.delay_samples, "sample")))
    rows += _offsets(result)
    if result.phase_noise is not None:
        rows.append(("phase noise", result.phase_noise.describe()))
    textbook = " (textbook)" * ("textbook" in result.settings)
    rows.append(("model", f"{result.algorithm}{textbook}, {result.model}"))
    if result.frozen_after not in (None, 1):
        rows.append(("frozen", frozen_text(result)))
    if took_time_to_converge(result):
        rows.append(("converged", f"after {result.converged_samples:,} samples"))
    return [*rows, ("limited by", f"{result.limit.cause}. {result.limit.advice}")]


def of_channel(result: Assessment, rows: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """Rows of a summary, each with the number of the RX channel if there are several."""
    prefix = "" if result.channel is None else f"RX {result.channel} "
    return [(prefix + name, text) for name, text in rows]


def every_warning(result: Assessment) -> tuple[str, ...]:
    """Of all RX channels: each once, and after its channel's number unless all have it."""
    channels = result.channels or (result,)
    texts = (
        text if all(text in other.warnings for other in channels) else f"RX {each.channel}: {text}"
        for each in channels
        for text in each.warnings
    )
    return tuple(dict.fromkeys(texts))


def extent(result: Assessment) -> str:
    """Such as "40,000 samples at 20 MS/s, simulated"."""
    rate = f" at {result.sample_rate_hz / 1e6:g} MS/s" if result.sample_rate_hz else ""
    return f"{result.samples:,} samples{rate}{', simulated' * result.simulated}"


def frozen_text(result: Assessment) -> str:
    """Whether the weights were frozen, such as "at 90 %"."""
    if result.frozen_after is None:
        return "not stated"
    return "no" if result.frozen_after == 1 else f"at {100 * result.frozen_after:.3g} %"


def shown_depth_db(result: Assessment) -> float:
    """The score, but with a bare carrier counted: the score takes that for DC."""
    evidence = result._evidence
    return result.cancellation_db + to_db(evidence.shown_power / evidence.rx_power)


def untracked_depth_db(result: Assessment) -> float | None:
    """What the final model removes with its gain held still, if tracking phase adds notably."""
    if result.phase_noise is None or not result.phase_noise.tracked:
        return None
    ending, depth_db = result._evidence.ending, shown_depth_db(result)
    turned = ending.output * ending.turn()
    left = ending.rx - fitted(np.array([turned, turned.conj(), np.ones(len(ending))]), ending.rx)
    scored = slice(-len(result._evidence.scored), None)
    untracked_db = depth_db - to_db(mean_power(left[scored]) / mean_power(ending.residual[scored]))
    return untracked_db if untracked_db < depth_db - _NOTABLE_TRACKING_DB else None


def overall_comes_first(result: Assessment) -> bool:
    """Whether the score alone would mislead."""
    return left_much_alone(result) or result._evidence.bare_carrier


def left_much_alone(result: Assessment) -> bool:
    return result.uncancelled_samples > _MUCH_OF_RX * result.samples


def took_time_to_converge(result: Assessment) -> bool:
    """Where a canceller starts from a fit, the figure only repeats the length of the lead-in."""
    evidence = result._evidence
    fitted_samples = evidence.lead_in.stop - max(evidence.on_air.start, 0)
    starts_fitted = evidence.policy is not None and evidence.policy.starts_from_fit
    return result.converged_samples > max(fitted_samples * starts_fitted, 0) + 1024


def _left_alone(result: Assessment) -> list[tuple[str, str]]:
    evidence, count = result._evidence, result.uncancelled_samples
    on_air = evidence.on_air
    # The first few samples always lack TX, since they come before the delay is over.
    without_tx = [range(on_air.start), range(on_air.stop, result.samples)]
    without_tx = [span for span in without_tx if len(span) > min(1024, result.samples // 100)]
    passed = [range(max(s.start, on_air.start), min(s.stop, on_air.stop)) for s in evidence.passed]
    if all(span.stop <= max(on_air.start, 0) + _FIRST_SAMPLES for span in passed):
        passed = []
    places = [
        f"{words} {_spans(spans)}"
        for words, spans in (("bypassed at", [*filter(None, passed)]), ("no TX at", without_tx))
        if spans
    ]
    share = f"{count:,} samples ({100 * count / result.samples:.3g} %)"
    return [("left alone", f"{share}: {'; '.join(places)}")] if places else []


def _spans(spans: list[range]) -> str:
    longest = sorted(sorted(spans, key=len, reverse=True)[:_LISTED_SPANS], key=lambda s: s.start)
    listed = ", ".join(f"{span.start:,} to {span.stop - 1:,}" for span in longest)
    return listed + " and elsewhere" * (len(spans) > _LISTED_SPANS)


def _offsets(result: Assessment) -> list[tuple[str, str]]:
    """A tracker's estimate is never quite zero, so only those that come to something are told."""
    rows, cycles, ppm = [], result.carrier_offset_cycles, result.clock_offset_ppm
    samples = min(result.samples, _TRACKED_SAMPLES)
    if abs(cycles) * samples > _SOMETHING:
        text = f"{cycles:+.4g} cycles a sample"
        if result.sample_rate_hz:
            hertz = cycles * result.sample_rate_hz
            text = f"{hertz:+,.0f} Hz" if abs(hertz) >= 100 else f"{hertz:+.2g} Hz"
        rows.append(("carrier offset", text))
    if abs(ppm) * 1e-6 * samples > _SOMETHING:
        rows.append(("clock offset", f"{ppm:+.3g} ppm"))
    return rows


def _rounded(level_db: float | None) -> float | None:
    return None if level_db is None else round(level_db, 3)
