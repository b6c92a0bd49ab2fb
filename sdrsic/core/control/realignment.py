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
from sdrsic.dsp.samples import Source, mean_power, require_finite

_T = TUNING.control.realignment


def realigned(
    model: Model, tx: Source, rx: np.ndarray, start: int, delays: tuple[int, ...]
) -> Model:
    """`model` at the delay, gain and DC that best fit `rx`, which begins at sample `start`.

    The delay is near one of `delays`; of those that fit alike, the earlier and the nearer.
    """
    stop, y = start + len(rx), rx.astype(complex) / model.rx_rms
    here = replace(model.at(start), gain=1.0)
    rotation = here.gains(start, stop)

    def fitted(moved: Model, prediction: np.ndarray) -> tuple[float, Model]:
        rows = np.array([prediction * rotation, np.ones(len(y))])
        gain, dc = weights = solve(rows.conj() @ rows.T, rows.conj() @ y)
        return mean_power(y - weights @ rows), replace(moved, gain=complex(gain), dc=complex(dc))

    fits, near = [], _T.neighbour_samples
    for delay in dict.fromkeys(delays):
        moved = replace(here, delay_samples=delay)
        around = moved.interference(tx, start - near, stop + near)
        for shift in sorted(range(-near, near + 1), key=abs):
            phase_rad = here.lo_phase_rad - here.lo_offset_rad * shift
            moved = replace(here, delay_samples=delay + shift, lo_phase_rad=phase_rad)
            fits.append(fitted(moved, around[near - shift :][: len(y)]))
    least = min(error for error, _ in fits)
    error, best = next(fit for fit in fits if fit[0] <= _T.alike_ratio * least + 1e-12)
    # With two sample clocks, a new stream starts anywhere between samples.
    for step in _T.timing_steps_samples if model.resampler_half_taps else ():
        sides = [replace(best, timing_samples=best.timing_samples + by) for by in (-step, step)]
        early, late = (fitted(side, side.interference(tx, start, stop))[0] for side in sides)
        vertex = step * (early - late) / max(2 * (early + late - 2 * error), 1e-30)
        moved = replace(
            best, timing_samples=best.timing_samples + float(np.clip(vertex, -0.5, 0.5))
        )
        error, best = fitted(moved, moved.interference(tx, start, stop))
    # If RX holds no interference, it says nothing of its gain.
    return best.advanced(0) if abs(best.gain) > _T.least_gain else model


def found_again(
    settings: Settings, model: Model, tx: Source, rx: Source, found: Alignment, stop: int
) -> Model:
    """`model` for a new stream, at the delay, offset and gain that the start of `rx[:stop]` shows.

    In textbook mode, its delay is not that of the strongest tap.
    """
    delay, from_first_tap = found.delay_samples, settings.policy.textbook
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
    stop = min(start + _T.window_samples, stop, delay + len(tx))
    if stop - start < _T.least_samples:
        return model
    require_finite("RX", rx[start:stop], start)
    return realigned(model, tx, rx[start:stop], start, (delay,))
