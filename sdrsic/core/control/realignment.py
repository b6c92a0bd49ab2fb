"""Realignment: finding a fitted model again in RX whose delay, gain or DC has moved.

With v the model's prediction, it takes the delay d that leaves least of the least-squares fit

    rx[n] = gain v[n - d] + dc.

That is the peak of a cross-correlation (Knapp and Carter, IEEE Trans. ASSP 24(4), 1976). A fraction
of a sample comes from a parabola through the errors.
"""

from dataclasses import replace

import numpy as np

from sdrsic.core.acquire import Alignment
from sdrsic.core.basis import TX
from sdrsic.core.model import Model
from sdrsic.core.settings import Settings
from sdrsic.core.tuning import TUNING
from sdrsic.dsp.least_squares import solve
from sdrsic.dsp.samples import Source, Sources, as_rows, mean_power, require_finite
from sdrsic.errors import InputError
from sdrsic.text import counted

_T = TUNING.control.realignment


def realigned(
    model: Model, tx: Sources, rx: np.ndarray, start: int, delays: tuple[int, ...]
) -> Model:
    """`model` at the delay, gain and DC that best fit `rx`, which begins at sample `start`.

    The delay is near one of `delays`; of those that fit alike, the earlier and the nearer.
    """
    stop, y = start + len(rx), rx.astype(complex) / model.rx_rms
    here = replace(model.at(start), gain=1.0)
    linear = ~model.is_saturated(y)
    linear |= linear.sum() < _T.least_samples
    y, rotation = (y - model.image * (y - model.dc).conj())[linear], here.gains(start, stop)

    def fitted(moved: Model, prediction: np.ndarray | None = None) -> tuple[float, Model]:
        prediction = moved.interference(tx, start, stop) if prediction is None else prediction
        rows = np.array([(prediction * rotation)[linear], np.ones(len(y))])
        gain, dc = weights = solve(rows.conj() @ rows.T, rows.conj() @ y)
        return mean_power(y - weights @ rows), replace(moved, gain=complex(gain), dc=complex(dc))

    fits, near = [], _T.neighbour_samples
    for delay in dict.fromkeys(delays):
        moved = replace(here, delay_samples=delay)
        around = moved.interference(tx, start - near, stop + near)
        for shift in sorted(range(-near, near + 1), key=abs):
            phase_rad = here.lo_phase_rad - here.lo_offset_rad * shift
            moved = replace(here, delay_samples=delay + shift, lo_phase_rad=phase_rad)
            fits.append(fitted(moved, around[near - shift :][: len(rx)]))
    least = min(error for error, _ in fits)
    error, best = next(fit for fit in fits if fit[0] <= _T.alike_ratio * least + 1e-12)
    # With two sample clocks a new stream starts anywhere between samples, and an LO at any phase.
    if model.lo_offset_rad:
        phases = best.lo_phase_rad + np.arange(0, 2 * np.pi, _T.phase_steps_rad[0])
        tried = (fitted(replace(best, lo_phase_rad=float(each))) for each in phases)
        error, best = min(tried, key=lambda fit: fit[0])
    refinements = [
        ("timing_samples", step) for step in _T.timing_steps_samples if model.resampler_half_taps
    ]
    refinements += [("lo_phase_rad", step) for step in _T.phase_steps_rad if model.lo_offset_rad]
    for name, step in refinements:
        value = getattr(best, name)
        early, late = (fitted(replace(best, **{name: value + by}))[0] for by in (-step, step))
        vertex = step * (early - late) / max(2 * (early + late - 2 * error), 1e-30)
        error, best = fitted(replace(best, **{name: value + float(np.clip(vertex, -0.5, 0.5))}))
    # If RX holds no interference, it says nothing of its gain.
    return best.advanced(0) if abs(best.gain) > _T.least_gain else model


def found_again(
    settings: Settings, model: Model, tx: Sources, rx: Source, found: Alignment, stop: int
) -> Model:
    """`model` for a new stream, at the delay, offset and gain that the start of `rx[:stop]` shows.

    In textbook mode, its delay is not that of the strongest tap.
    """
    if len(as_rows(tx)) != len(model.references):
        raise InputError(
            f"TX has {counted(len(as_rows(tx)), 'channel')}, but the model's had "
            f"{len(model.references)}. Give the same rows, or fit a new model."
        )
    delay = found.delay_samples - model.references[found.reference].lag_samples
    from_first_tap = settings.policy.textbook
    if from_first_tap:
        linear = [
            abs(w) * (tap.signal is TX) for tap, w in zip(model.taps, model.weights, strict=True)
        ]
        delay -= model.taps[int(np.argmax(linear))].lag
    cfo_rad = model.cfo_rad
    offset_rad = 2 * np.pi * found.carrier_offset_cycles - model.lo_offset_rad
    if abs(offset_rad - cfo_rad) * _T.window_samples > _T.new_cfo_rad and not from_first_tap:
        cfo_rad = offset_rad
    model = replace(
        model, delay_samples=delay, swapped=found.conjugated, cfo_rad=cfo_rad,
        at_sample=max(found.detected_from, 0),
    )  # fmt: skip
    start = max(found.detected_from, delay + min(model.lag_span[1], _T.window_samples // 8), 0)
    span = range(start, min(stop, delay + len(as_rows(tx)[0])))
    if len(span) < _T.least_samples:
        return model
    first = _realigned_on(model, tx, rx, span[: _T.window_samples])
    if model.lo_offset_rad:
        # The image rotates at twice any error in the LO offset, and a frozen model keeps that.
        apart = 4 * _T.window_samples
        while len(window := span[apart:][: _T.window_samples]) == _T.window_samples:
            expected, later = first.at(window.start), _realigned_on(first, tx, rx, window)
            lo_rad = (later.lo_phase_rad - expected.lo_phase_rad + np.pi) % (2 * np.pi) - np.pi
            gain_rad = np.angle(later.gain / expected.gain)
            first = replace(
                first, lo_offset_rad=first.lo_offset_rad + lo_rad / apart,
                cfo_rad=first.cfo_rad + float(gain_rad) / apart,
            )  # fmt: skip
            apart = min(3 * apart, max(len(span) - _T.window_samples, apart + 1))
    return first


def _realigned_on(model: Model, tx: Sources, rx: Source, span: range) -> Model:
    require_finite("RX", samples := rx[span.start : span.stop], span.start)
    return realigned(model, tx, samples, span.start, (model.at(span.start).delay_samples,))
