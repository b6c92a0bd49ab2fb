"""Turns a finished run into an `Assessment`: the figures, what limits them, and the warnings."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sdrsic.assess.assessment import Assessment, Evidence
from sdrsic.assess.meter import TAIL_SAMPLES, Meter
from sdrsic.assess.score import scored_span, variance
from sdrsic.assess.verdict import clipped_share, find_limit
from sdrsic.core.acquire.delay import LEAST_COHERENCE, Alignment, unrelated
from sdrsic.core.describe import describe
from sdrsic.core.model import DC, Model
from sdrsic.core.samples import Source, excerpt, mean_power, require_finite
from sdrsic.core.settings import Settings
from sdrsic.core.watchdog import Event
from sdrsic.errors import DivergenceError, InputError
from sdrsic.recording.capture import Recording
from sdrsic.units import to_db

_NOISE_SAMPLES = 1 << 18
_TX_MARGIN = 512
_LISTED_EVENTS = 5


@dataclass(frozen=True, eq=False, kw_only=True)
class Run:
    """A finished pass over one recording.

    `model` is the final one. `tx` is as the canceller was fed it: repeated, if it was sent in a
    loop of `period_samples`. `first_delay` is against `tx`. `phase_tracking` says whether phase
    noise was being followed at the end.
    """

    settings: Settings
    model: Model
    events: tuple[Event, ...]
    tx: Source
    period_samples: int | None
    alignment: Alignment
    first_delay: int
    lead_in: range
    frozen_at: int | None
    phase_tracking: bool = False


def assess(recording: Recording, run: Run, meter: Meter) -> Assessment:
    settings, model, samples = run.settings, run.model, len(recording.rx)
    scored = scored_span(len(run.tx), samples, model.delay_samples) or meter.planned
    rx_power = variance(recording.rx, scored)
    if not rx_power > 0:
        raise InputError("RX is silent in its last tenth, which is what is scored. Cut that off.")
    floor = 1e-30 * rx_power  # An exact fit must still give a finite figure.
    residual_power = meter.residual.mean(scored) + floor
    if residual_power > 4 * (rx_power + abs(model.dc * model.rx_rms) ** 2) and _ran_away(
        recording, run, meter
    ):
        raise DivergenceError(
            "the canceller diverged: its residual ends louder than RX. Use a smaller step, or "
            "leave the step out."
        )
    doubtful = settings.delay_samples is None and run.alignment.coherence < 0.3
    if doubtful and residual_power > 0.98 * rx_power:
        raise unrelated("what they have in common, such as a preamble, cancels nothing")
    error_power = meter.error.mean(scored) + floor if meter.error else residual_power
    noise = _noise(recording)
    noise_power = None if noise is None else variance(noise, range(len(noise))) or None
    above_noise_db = None if noise_power is None else to_db(error_power / noise_power)

    on_air, stop = max(run.first_delay, 0), min(scored.stop, len(meter.tail))
    if stop < meter.tail.start + 8:  # The delay moved further than the meter knew.
        stop = min(meter.planned.stop, len(meter.tail))
    earliest = max(meter.tail.start, stop - TAIL_SAMPLES, (on_air + stop) // 2)
    start = min(max(earliest, min(scored.start, stop - 8192)), stop - 8)
    rx, residual = recording.rx[start:stop], meter.tail[start:stop]
    error, sinr_db = residual, None
    if recording.wanted is not None:
        wanted = excerpt(recording.wanted, start, stop)
        if not math.isfinite(error_power):
            raise InputError("`wanted` holds NaN or infinite samples; mend it, or leave it out.")
        error = residual - wanted
        inside = range(scored.start, min(scored.stop, len(recording.wanted)))
        wanted_power = variance(recording.wanted, inside) if inside else 0
        sinr_db = to_db(wanted_power / error_power) if wanted_power > 0 else None

    converged = meter.residual.settles_at(on_air, residual_power)
    if settings.algorithm in ("auto", "ls"):
        converged = max(converged, run.lead_in.stop)
    # What is mended as TX arrives did not happen then: the fit was on a later part of the lead-in.
    events = tuple(event for event in run.events if event.sample > on_air + _TX_MARGIN)
    shift = sum(event.shift_samples for event in run.events if event not in events)
    margin = _TX_MARGIN + max(map(abs, model.reach))
    first = start - model.delay_samples - margin
    result = Assessment(
        algorithm=settings.algorithm,
        samples=samples,
        sample_rate_hz=recording.sample_rate_hz,
        simulated=recording.meta.get("simulated") is True,
        cancellation_db=to_db(rx_power / residual_power),
        above_noise_db=above_noise_db,
        sinr_db=sinr_db,
        delay_samples=run.first_delay + shift + _unwrapping(run),
        weights=sum(tap != DC for tap in model.taps),
        model=describe(model, settings.basis_name),
        converged_samples=converged - on_air,
        limit=find_limit(rx, error, rx - residual, above_noise_db, settings.basis_name),
        events=events,
        warnings=(),
        settings=settings.chosen(),
        _evidence=Evidence(
            model=replace(model, delay_samples=-margin),
            tx=np.array(excerpt(run.tx, first, first + len(rx) + 2 * margin)),
            rx=np.array(rx),
            residual=np.array(residual),
            noise=None if noise is None else np.array(noise[: 1 << 15]),
            start=start,
            curve=meter.residual,
            lead_in=run.lead_in,
            scored=scored,
            frozen_at=run.frozen_at,
            rx_power=rx_power,
            noise_power=noise_power,
        ),
    )
    warnings = tuple(dict.fromkeys(_warnings(recording, run, result)))
    return replace(result, warnings=warnings)


def _ran_away(recording: Recording, run: Run, meter: Meter) -> bool:
    """A loud residual can be the rule's fault only where its step is not our own."""
    settings = run.settings
    chosen = settings.textbook or settings.step is not None
    tail = recording.rx[max(meter.planned.start, meter.planned.stop - 4096) : meter.planned.stop]
    return chosen and meter.residual.mean(meter.planned) > 2 * mean_power(tail)


def _noise(recording: Recording) -> np.ndarray | None:
    if recording.noise is None or len(recording.noise) < 2:
        return None
    noise = recording.noise[0 : min(len(recording.noise), _NOISE_SAMPLES)]
    require_finite("noise", noise)
    return noise


def _unwrapping(run: Run) -> int:
    """Whole periods that turn a delay against repeated TX into one against the file's."""
    period = run.period_samples
    return -((run.first_delay + 64) // period) * period if period else 0


def _warnings(recording: Recording, run: Run, result: Assessment) -> Iterator[str]:
    stored = recording.meta.get("warnings")
    yield from map(str, stored if isinstance(stored, list) else ())
    gaps = recording.meta.get("gaps")
    if isinstance(gaps, list) and gaps:
        yield (
            "the recording notes that samples were lost; `sdrsic info` says where. The score "
            "counts what each gap spoils; `sdrsic live --replay` leaves that out."
        )
    evidence = result._evidence
    lead_in = recording.rx[run.lead_in.start : run.lead_in.stop]
    if share := clipped_share(np.concatenate([lead_in, evidence.rx])):
        yield (
            f"RX is clipping: {100 * share:.2g} % of its samples sit at the rail, and no canceller "
            "can undo that. Lower the RX gain, or the TX gain."
        )
    if run.alignment.conjugated:
        yield "I and Q are swapped between TX and RX; the model allows for it."
    if run.period_samples:
        yield f"TX was sent in a loop of {run.period_samples:,} samples, and is repeated to match."
    if recording.wanted is not None and len(recording.wanted) != result.samples:
        yield f"`wanted` has {len(recording.wanted):,} samples, unlike RX; the SINR may be wrong."
    if result.cancellation_db < 3 and run.alignment.coherence < LEAST_COHERENCE:
        yield "TX explains almost none of RX at the delay given; check it, or leave it out."
    elif result.cancellation_db < 3:
        yield (
            "almost nothing was cancelled at the end of the recording: TX may be silent there, "
            "or another signal may be stronger than the interference."
        )
    for event in result.events[:_LISTED_EVENTS]:
        yield event.describe()
    if len(result.events) > _LISTED_EVENTS:
        yield f"the model was mended {len(result.events) - _LISTED_EVENTS} more times."
    if evidence.scored.stop < result.samples - 1024:
        yield f"TX ends at RX sample {evidence.scored.stop + 32:,}; the score is taken before that."
    if result.above_noise_db is not None and result.above_noise_db < -1.5:
        yield "the residual is below the noise recording, which may have had another gain."
