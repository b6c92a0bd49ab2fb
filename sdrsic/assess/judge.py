"""Turns a finished run into an `Assessment`: the figures, what limits them, and the warnings."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sdrsic.assess import cautions
from sdrsic.assess.advice import Setup
from sdrsic.assess.assessment import Assessment
from sdrsic.assess.calibration import Calibration
from sdrsic.assess.coupling import Coupling, coupling_db
from sdrsic.assess.describe import describe
from sdrsic.assess.evidence import Ending, Evidence, Structure, ending_of
from sdrsic.assess.floor import sign_of_a_signal
from sdrsic.assess.meter import TAIL_SAMPLES, Meter
from sdrsic.assess.phase_noise import measure_phase_noise
from sdrsic.assess.score import scored_span, variance
from sdrsic.assess.spectrum import likeness
from sdrsic.assess.verdict import Context, find_limit
from sdrsic.core.acquire import Alignment, unrelated
from sdrsic.core.control.events import Event
from sdrsic.core.model import Model
from sdrsic.core.settings import Settings
from sdrsic.dsp.samples import Sources, as_rows, excerpt, mean_power, require_finite
from sdrsic.errors import DivergenceError, InputError
from sdrsic.recording.capture import Recording
from sdrsic.units import to_db

_NOISE_SAMPLES = 1 << 18
_ARRIVAL_SAMPLES = 512
_LEAST_ENDING = 1 << 14  # Where the scored span is shorter, the evidence reaches back before it.
_RECOVERY_SAMPLES = 64
_EXACT = 1e-30  # Of the power of RX: an exact fit must still give a finite figure.
_ALL_DC = 1e14  # Power over variance, where that variance is only rounding.
_DIVERGED = 4  # Times the power of RX: 6 dB louder.
_DOUBTFUL_COHERENCE = 0.3  # Under it, a shared preamble may be all that lined TX up with RX.
_UNCHANGED = 0.98  # Of the power of RX: under 0.1 dB was cancelled.
_CLEARLY_DEEPER = 2  # 3 dB.
_SAME_SPECTRUM = 0.7


@dataclass(frozen=True, eq=False, kw_only=True)
class Run:
    """A finished pass over one recording.

    `model` is the final one. `tx` is as the canceller was fed it: repeated, if it was sent in a
    loop of `period_samples`. `first_delay` is against `tx`. `phase_tracking` says whether phase
    noise was being tracked at the end, and `saved` whether the model is an earlier run's.
    """

    settings: Settings
    model: Model
    events: tuple[Event, ...]
    tx: Sources
    period_samples: int | None
    alignment: Alignment
    first_delay: int
    lead_in: range
    frozen_at: int | None
    phase_tracking: bool = False
    saved: bool = False
    calibration: Calibration = field(default_factory=Calibration)


def assess(recording: Recording, run: Run, meter: Meter, with_coupling: bool = False) -> Assessment:
    settings, model = run.settings, run.model
    evidence = _gather(recording, run, meter)
    _require_success(run, evidence)
    # An event as TX arrives did not happen then: the fit was on a later part of the lead-in.
    arrived = max(run.first_delay, 0) + _ARRIVAL_SAMPLES
    events = tuple(event for event in run.events if event.sample > arrived)
    delay = run.first_delay + sum(e.shift_samples for e in run.events if e not in events)
    if run.period_samples:  # Against the one period in the file.
        delay -= (run.first_delay + 64) // run.period_samples * run.period_samples
    levels = _levels(recording, meter, evidence)
    if settings.row.policy.starts_from_fit:
        fitted_samples = run.lead_in.stop - max(run.first_delay, 0)
        levels["converged_samples"] = max(levels["converged_samples"], fitted_samples)
    adapts = run.frozen_at is None and settings.policy.learns
    assert evidence.structure is not None
    context = replace(
        _context(meter, evidence),
        own_lags=evidence.structure.linear_lags,
        setup=Setup(settings, adapts, run.saved),
        once_better=not adapts and _once_better(run, evidence),
        corrected=any(event.sample in evidence.scored for event in events),
    )
    result = Assessment(
        algorithm=settings.algorithm,
        samples=len(recording.rx),
        sample_rate_hz=recording.sample_rate_hz,
        simulated=recording.meta.get("simulated") is True,
        **levels,
        delay_samples=delay,
        # A carrier that arrives as DC has no offset, however a gain that is idle may turn.
        carrier_offset_cycles=0.0 if evidence.bare_carrier else float(model.carrier_offset_cycles),
        clock_offset_ppm=float(model.clock_offset_ppm),
        phase_noise=measure_phase_noise(evidence.ending, run.phase_tracking),
        weights=model.weight_count,
        model=describe(model, settings.basis_name),
        frozen_after=_frozen_after(run, len(recording.rx)),
        limit=find_limit(evidence.ending, context),
        events=events,
        warnings=(),
        settings=settings.chosen(),
        coupling_db=_coupling_db(run, evidence.ending) if with_coupling else None,
        _evidence=evidence,
    )
    warnings = (
        *cautions.about_recording(recording, result),
        *cautions.about_alignment(result, run.alignment, run.period_samples),
        *cautions.about_harm(result, may_be_a_relay=not (settings.relay or run.period_samples)),
        *cautions.about_run(result, run.alignment),
        *cautions.about_fit(result),
    )
    return replace(result, warnings=tuple(dict.fromkeys(warnings)))


def assess_other(
    recording: Recording,
    residual: np.ndarray,
    name: str,
    ours: Assessment,
    place: int,
    covered: range,
) -> Assessment:
    """Someone else's residual, over the spans that `ours` found in the same recording.

    Outside the span that it `covered`, it is RX. `place` is its own among such residuals.
    """
    known = ours._evidence
    # Only the length of TX matters to a meter.
    meter = Meter(
        recording, np.broadcast_to(0j, len(known.on_air)), known.on_air.start, known.split
    )
    for start in range(0, len(residual), TAIL_SAMPLES):
        block = residual[start : start + TAIL_SAMPLES]
        meter.add(start, recording.rx[start : start + len(block)], block)
    ending = known.ending.last(known.ending.start + len(known.ending) - covered.start)
    ending = replace(ending, residual=residual[ending.start :][: len(ending)] / ending.rx_rms + 0j)
    evidence = replace(
        known,
        ending=ending,
        structure=None,
        curve=meter.residual,
        rx_curve=meter.rx,
        passed=tuple(meter.passed),
        lead_in=range(0),
        frozen_at=None,
        policy=None,
        place=place,
    )
    levels = _levels(recording, meter, evidence)
    result = replace(
        Assessment(**{key: vars(ours)[key] for key in Assessment.__dataclass_fields__}),
        algorithm=name,
        **levels,
        phase_noise=measure_phase_noise(ending, tracked=False),
        weights=0,
        model="a residual made elsewhere",
        frozen_after=None,
        limit=find_limit(ending, _context(meter, evidence)),
        events=(),
        settings={},
        _evidence=evidence,
    )
    warnings = (*cautions.about_recording(recording, result), *cautions.about_harm(result, False))
    return replace(result, warnings=warnings)


def _gather(recording: Recording, run: Run, meter: Meter) -> Evidence:
    model, samples = run.model, len(recording.rx)
    tx = as_rows(run.tx)
    scored = scored_span(len(tx[0]), samples, model.delay_samples, meter.split) or meter.planned
    rx_power, dc_power = variance(recording.rx, scored), 0.0
    if (whole_power := meter.rx.mean(scored)) > _ALL_DC * rx_power:
        rx_power = whole_power  # A carrier without noise has no variance to score against.
    else:
        dc_power = max(whole_power - rx_power, 0)
    if not rx_power > 0:
        raise InputError("RX is silent in its last tenth, which is what is scored. Cut that off.")
    if meter.error and not math.isfinite(meter.error.mean(scored)):
        raise InputError("`wanted` holds NaN or infinite samples; mend it, or leave it out.")
    span = _ending_span(run, meter, scored)
    first = span.start - model.delay_samples
    noise = _noise(recording)
    noise_power = None if noise is None else variance(noise, range(len(noise))) or None
    return Evidence(
        ending=ending_of(model, run.tx, recording.rx, recording.wanted, meter, span),
        sent=np.array([excerpt(row, first, first + len(span)) for row in tx]),
        structure=Structure.of(model),
        noise=None if noise is None else np.array(noise[:TAIL_SAMPLES]),
        rx_curve=meter.rx,
        curve=meter.residual,
        on_air=range(run.first_delay, len(tx[0]) + model.delay_samples),
        passed=tuple(meter.passed),
        lead_in=run.lead_in,
        scored=scored,
        split=meter.split,
        frozen_at=run.frozen_at,
        rx_power=rx_power,
        rx_dc_power=dc_power,
        noise_power=noise_power,
        unit_dbm=run.calibration.unit_dbm(noise_power),
        policy=run.settings.row.policy,
        signal_in_noise=None if noise is None else sign_of_a_signal(noise[:TAIL_SAMPLES]),
        meta=recording.meta,
    )


def _coupling_db(run: Run, ending: Ending) -> Coupling:
    model, span = run.model, (ending.start, ending.start + len(ending))
    tx = [model.sent(run.tx, *span, each) * model.tx_rms / each.gain for each in model.references]
    return coupling_db(np.array(tx), ending.rx_rms * ending.rx * ending.turn().conj())


def _frozen_after(run: Run, samples: int) -> float:
    """The fraction of RX past which the weights stood still."""
    stop = samples if run.frozen_at is None else run.frozen_at
    if not run.settings.policy.learns and (stop == samples or run.saved):
        stop = run.lead_in.stop
    return stop / samples


def _ending_span(run: Run, meter: Meter, scored: range) -> range:
    stop = min(scored.stop, len(meter.tail))
    if stop < meter.tail.oldest + 8:  # The delay moved further than the meter knew.
        stop = min(meter.planned.stop, len(meter.tail))
    start = max(
        min(scored.start, stop - _LEAST_ENDING),
        stop - TAIL_SAMPLES,
        meter.tail.oldest,
        (max(run.first_delay, 0) + stop) // 2,
    )
    # The final model says nothing of what came before the canceller had last corrected it.
    last_power = mean_power(meter.tail[max(stop - 1024, start) : stop])
    for event in run.events:
        broken = event.sample + _RECOVERY_SAMPLES
        if start - TAIL_SAMPLES < broken < stop - 256:
            settled = meter.residual.settles_at(broken, 2 * last_power)
            start = max(start, settled if settled < stop - 256 else broken)
    return range(min(start, stop - 8), stop)


def _noise(recording: Recording) -> np.ndarray | None:
    if recording.noise is None or len(recording.noise) < 2:
        return None
    noise = recording.noise[0 : min(len(recording.noise), _NOISE_SAMPLES)]
    require_finite("noise", noise)
    return noise


def _require_success(run: Run, evidence: Evidence) -> None:
    settings, curve = run.settings, evidence.curve
    power, rx_power = curve.mean(evidence.scored), evidence.rx_power
    # A loud residual can be the adaptive filter's fault only where its step is not our own.
    chosen = settings.textbook or settings.step is not None
    if chosen and not power <= _DIVERGED * (rx_power + evidence.rx_dc_power):
        raise DivergenceError(
            "the canceller diverged: its residual ends louder than RX. Use a smaller step, or "
            "leave the step out."
        )
    doubtful = settings.delay_samples is None and run.alignment.coherence < _DOUBTFUL_COHERENCE
    if doubtful and power > _UNCHANGED * rx_power and not evidence.bare_carrier:
        unseen = range(min(run.lead_in.stop, evidence.scored.start), evidence.scored.stop)
        if curve.mean(unseen) > _UNCHANGED * (
            evidence.rx_curve.mean(unseen) - evidence.rx_dc_power
        ):
            raise unrelated("what they have in common, such as a preamble, cancels nothing")


def _levels(recording: Recording, meter: Meter, evidence: Evidence) -> dict[str, Any]:
    """The figures that need no more than the residual."""
    scored, on_air, samples = evidence.scored, evidence.on_air, len(recording.rx)
    floor = _EXACT * evidence.rx_power
    residual_power = meter.residual.mean(scored) + floor
    context, wanted_power = _context(meter, evidence), 0.0
    if recording.wanted is not None:
        inside = range(scored.start, min(scored.stop, len(recording.wanted)))
        wanted_power = variance(recording.wanted, inside) if inside else 0
    first, stop = max(on_air.start, 0), min(on_air.stop, samples)
    passed_without_tx = sum(
        len(span) - len(range(max(span.start, first), min(span.stop, stop)))
        for span in meter.passed
    )
    without_tx = samples - len(range(first, stop))
    return {
        "cancellation_db": to_db(evidence.rx_power / residual_power),
        "above_noise_db": context.above_noise_db,
        "sinr_db": to_db(wanted_power / context.error_power) if wanted_power > 0 else None,
        "overall_db": to_db(meter.rx.energy / (meter.residual.energy + floor * samples)),
        "uncancelled_samples": min(without_tx + meter.passed_samples - passed_without_tx, samples),
        "converged_samples": meter.residual.settles_at(first, residual_power) - first,
    }


def _context(meter: Meter, evidence: Evidence) -> Context:
    power = (meter.error or meter.residual).mean(evidence.scored) + _EXACT * evidence.rx_power
    above_db = None if evidence.noise_power is None else to_db(power / evidence.noise_power)
    return Context(
        scored=evidence.scored,
        error_power=power,
        above_noise_db=above_db,
        signal_in_noise=evidence.signal_in_noise,
    )


def _once_better(run: Run, evidence: Evidence) -> bool:
    lead_in = run.lead_in[-4096:]
    if not lead_in:
        return False
    curve, rx_curve, scored = evidence.curve, evidence.rx_curve, evidence.scored
    # The shares of RX that were left, multiplied out since either RX may be silent.
    left_then = curve.mean(lead_in) * rx_curve.mean(scored)
    left_now = curve.mean(scored) * rx_curve.mean(lead_in)
    if _CLEARLY_DEEPER * left_then > left_now:
        return False
    # Under a sweep, it is TX that has moved and not the channel.
    row, first = run.model.primary_row, lead_in.start - run.first_delay
    then = excerpt(as_rows(run.tx)[row], first, first + len(lead_in))
    return likeness(then, evidence.sent[row]) > _SAME_SPECTRUM
