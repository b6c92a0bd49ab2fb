"""The `auto` basis: a rough fit, then the amplifier, then whichever terms still pay."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sdrsic.core.basis import ONE, TX, BasisFunction, Evaluator, Tap, taps_of
from sdrsic.core.fitting.amplifier import Amplifier, fit_amplifier, linear_taps_near
from sdrsic.core.fitting.drift import Drift, measure_drift, rotates_fast
from sdrsic.core.fitting.lead_in import MARGIN, LeadIn, span_around_peak
from sdrsic.core.fitting.outliers import inliers
from sdrsic.core.fitting.selection import Selection, allowed_error, pruned_for_speed, select
from sdrsic.core.fitting.terms import distortion_taps
from sdrsic.core.model import DC
from sdrsic.core.settings import Settings
from sdrsic.core.tuning import TUNING
from sdrsic.dsp.least_squares import fit, gram_of, runs_of, squared_error
from sdrsic.dsp.samples import mean_power

_TONAL_CORE = 12
_SHORT_INTERPOLATOR = 6  # Taps. A faint distortion needs no more, even where TX is wide.
_PIECE = 192
_T = TUNING.fitting.amplifier


def choose_auto(
    lead_in: LeadIn, settings: Settings, drift: Drift, saves_time: bool
) -> tuple[Selection, LeadIn, Drift]:
    """The taps, the part of the lead-in that they were chosen on, and the drift taken out.

    If it `saves_time`, terms must pay for their cycles.
    """
    driftless = lead_in.with_rx(drift.removed_from(lead_in.y))
    required, linear = _linear_taps(driftless, settings)
    interpolators = (0,) if settings.oversample is False else _interpolators(lead_in)
    interpolator_taps = interpolators[len(interpolators) // 2]
    distorts = settings.order != 1 and settings.imd_taps != 0

    def roughly(amplifier: Amplifier) -> tuple[Amplifier, Selection]:
        outputs = amplifier.outputs if distorts else ()
        simple = [tap for output in outputs for tap in taps_of(output, range(-12, 13))]
        likely = {tap for tap in simple if tap.signal is outputs[0] and abs(tap.lag) <= 1}
        most = min(64 + (settings.taps or 0), settings.most_weights)
        return amplifier, select(driftless, required, likely, [*linear, *simple], most)

    amplifier, rough = min(
        map(roughly, _cubic_amplifiers(lead_in, interpolator_taps)),
        key=lambda pair: pair[1].whole_error,
    )
    prediction = _predicted(lead_in, rough, drift)
    if not settings.keep_doppler_hz:  # There, what moves is the wanted signal.
        drift = measure_drift(lead_in, prediction, drift.cfo_rad)
    lead_in = inliers(lead_in.within(drift.known), drift.applied_to(prediction))
    driftless = lead_in.with_rx(drift.removed_from(lead_in.y))

    candidates = list(linear)
    likely = {tap for tap in linear if abs(tap.lag) <= 1}
    if distorts:
        lags = _distortion_lags(driftless, rough, settings)
        oversampled = settings.oversample or _uses(rough, amplifier.outputs[1:])
        if oversampled:
            interpolator_taps = _best_interpolator(driftless, rough, interpolators)
        amplifier = replace(amplifier, interpolator_taps=interpolator_taps * oversampled)
        amplifier, drift = _learnt(
            lead_in, drift, rough, amplifier, lags, settings, interpolator_taps
        )
        driftless = lead_in.with_rx(drift.removed_from(lead_in.y))
        fitted = len(amplifier.outputs)
        amplifier = replace(amplifier, interpolator_taps=interpolator_taps)
        if saves_time and fitted > 1 and interpolator_taps > _SHORT_INTERPOLATOR:
            short = replace(amplifier, interpolator_taps=_SHORT_INTERPOLATOR)
            cheap, full = (
                _with_amplifier(driftless, rough, each, lags) for each in (short, amplifier)
            )
            allowed = TUNING.fitting.selection.tap_share * allowed_error(full, driftless)
            amplifier = short if cheap.whole_error <= full.whole_error + allowed else amplifier
        # A long lead-in has no time for the many further terms, nor a sweep any use for them.
        further = len(lead_in.y) < 3 * TUNING.fitting.lead_in.usual_samples
        candidates += distortion_taps(amplifier, rough, lags, settings, further)
        likely |= {tap for output in amplifier.outputs[:fitted] for tap in taps_of(output, lags)}
        likely |= set(linear_taps_near(driftless, lags))
        if settings.oversample:
            required += tuple(filter(driftless.allows, taps_of(amplifier.outputs[1], lags)))
    selection = select(driftless, required, likely, candidates, settings.most_weights + 1)
    if saves_time:
        selection = pruned_for_speed(selection, driftless, len(required))
    return selection, lead_in, drift


def _predicted(lead_in: LeadIn, selection: Selection, drift: Drift) -> np.ndarray:
    """Less DC, which the drift takes up, unless an offset shows it to be the transmitter's."""
    first = 0 if rotates_fast(lead_in, drift.cfo_rad) else 1
    return lead_in.evaluate.combine(selection.taps[first:], selection.weights[first:])


def _cubic_amplifiers(lead_in: LeadIn, interpolator_taps: int) -> Iterator[Amplifier]:
    """Where to start. DC in TX may never reach the amplifier, as with unsigned DAC counts."""
    x = lead_in.evaluate(TX)[lead_in.mask]
    mean = complex(x.mean())
    for offset in (0, -mean) if abs(mean) > _T.offset_mean else (0,):
        peak = float(np.sort(np.abs(x + offset))[-4]) or 1.0
        yield Amplifier(peak, interpolator_taps=interpolator_taps, offset=offset)


def _learnt(
    lead_in: LeadIn,
    drift: Drift,
    rough: Selection,
    amplifier: Amplifier,
    lags: range,
    settings: Settings,
    interpolator_taps: int,
) -> tuple[Amplifier, Drift]:
    """Each in turn, since distortion that the rough fit missed may have passed for drift."""
    inputs = _input_taps(lead_in, settings, lags)
    for _ in range(2):
        driftless = lead_in.with_rx(drift.removed_from(lead_in.y))
        near = _near_part(driftless, rough, lags, interpolator_taps)
        amplifier, left = fit_amplifier(
            near, amplifier, lags, inputs, settings.order, interpolator_taps
        )
        if left > _T.far_better_share or settings.keep_doppler_hz:
            break
        whole = _with_amplifier(driftless, rough, amplifier, lags)
        error = whole.whole_error / lead_in.samples
        drift = measure_drift(lead_in, _predicted(lead_in, whole, drift), drift.cfo_rad)
        if mean_power((drift.removed_from(lead_in.y) - driftless.y)[lead_in.mask]) < 0.2 * error:
            break
    return amplifier, drift


def _with_amplifier(
    lead_in: LeadIn, rough: Selection, amplifier: Amplifier, lags: range
) -> Selection:
    """The rough fit's linear taps, and the amplifier."""
    taps = [*linear_taps_near(lead_in, lags), *(tap for tap in rough.taps if tap.signal is TX)]
    taps += [tap for output in amplifier.outputs for tap in taps_of(output, lags)]
    return Selection.of(lead_in, list(dict.fromkeys(taps)))


def _linear_taps(lead_in: LeadIn, settings: Settings) -> tuple[tuple[Tap, ...], tuple[Tap, ...]]:
    """The taps that are always there, so that a moving channel can be followed, and the others."""
    if settings.taps is None:
        widest = min(lead_in.widest, lead_in.samples // 32)
        # A tone needs one tap, but the frequencies that come later will need the rest.
        reach = min(_TONAL_CORE if lead_in.tonal else 2, widest, settings.most_weights // 2)
        core = lead_in.lags(-reach, reach)[: settings.most_weights]
        span = lead_in.lags(-widest, widest)
    else:
        core = span = span_around_peak(settings.taps, lead_in.least_lag)
    image = span if settings.iq_terms else ()
    return (DC, *taps_of(TX, core)), (*taps_of(TX, span), *taps_of(TX, image, conjugate=True))


def _interpolators(lead_in: LeadIn) -> tuple[int, ...]:
    """The lengths of half-sample filter that suit the band that TX fills."""
    x = lead_in.evaluate(TX)
    blocks = x[: len(x) // 64 * 64].reshape(-1, 64) * np.hanning(64)
    density = (np.abs(np.fft.fft(blocks)) ** 2).sum(axis=0)
    edge = np.abs(np.fft.fftfreq(64))[density >= 0.01 * density.max()].max()
    return (
        (6,) if edge < 0.2 else (10,) if edge < 0.32 else (24,) if edge < 0.45 else (12, 20, 40, 96)
    )


def _best_interpolator(lead_in: LeadIn, rough: Selection, choices: tuple[int, ...]) -> int:
    """Near half the sample rate, only the DAC's own filter decides what lies between samples."""
    linear = [index for index, tap in enumerate(rough.taps) if tap.signal in (TX, ONE)]
    known = lead_in.evaluate.combine([rough.taps[i] for i in linear], rough.weights[linear])
    lags = range(-4, 5)

    def error(taps: int) -> float:
        signals = (TX, *Amplifier(1.0, interpolator_taps=taps).outputs)
        rows = [lead_in.evaluate.tap(tap) for signal in signals for tap in taps_of(signal, lags)]
        gram = gram_of([*rows, lead_in.y - known], runs_of(lead_in.mask))
        columns = np.arange(len(rows))
        return squared_error(gram, columns, fit(gram, columns))

    usable = [taps for taps in choices if -taps // 2 - 4 >= lead_in.least_lag]
    return min(usable, key=error) if len(usable) > 1 else choices[0]


def _uses(selection: Selection, signals: tuple[BasisFunction, ...]) -> bool:
    """Whether the taps on `signals` remove a worthwhile share of the error."""
    others = [i for i, tap in enumerate(selection.taps) if tap.signal not in signals]
    return selection.error(others) > 1.1 * selection.whole_error


def _distortion_lags(lead_in: LeadIn, rough: Selection, settings: Settings) -> range:
    if settings.imd_taps:
        return span_around_peak(settings.imd_taps, lead_in.least_lag)
    lags = [tap.lag for tap in rough.taps[1:] if tap.signal is not TX and abs(tap.lag) <= 8]
    return lead_in.lags(min([-1, *lags]) - 1, max([1, *lags]) + 1)


def _near_part(lead_in: LeadIn, rough: Selection, lags: range, interpolator_taps: int) -> LeadIn:
    """A short excerpt of the lead-in, less the echoes that lie far from the amplifier's `lags`."""
    far = [
        index
        for index, tap in enumerate(rough.taps)
        if tap.signal is TX and not lags[0] - 2 <= tap.lag <= lags[-1] + 2
    ]
    y = lead_in.y - lead_in.evaluate.combine([rough.taps[i] for i in far], rough.weights[far])
    x = lead_in.evaluate(TX)
    # The strongest peaks teach the most about the curve: splice the pieces that hold them.
    starts = np.arange(MARGIN, len(x) - MARGIN, _PIECE)
    peaks = np.maximum.reduceat(np.abs(x) * lead_in.mask, starts)
    starts = np.sort(starts[np.argsort(-peaks)[: _T.peak_pieces]])
    halo = max(-lags[0], lags[-1]) + 4 + interpolator_taps // 2
    offsets = np.arange(-halo, _PIECE + halo)
    at = np.minimum(starts[:, None] + offsets, len(x) - 1)
    mask = lead_in.mask[at] & (offsets >= 0) & (offsets < _PIECE)
    return LeadIn(Evaluator(x[at].ravel()), y[at].ravel(), mask.ravel(), lead_in.least_lag)


def _input_taps(lead_in: LeadIn, settings: Settings, lags: range) -> tuple[Tap, ...]:
    taps = taps_of(TX, (-2, -1, 1, 2)) if settings.cross_terms else ()
    if settings.iq_terms:
        taps += taps_of(TX, (-1, 0, 1), conjugate=True)
    return tuple(tap for tap in taps if lags[0] + tap.lag >= lead_in.least_lag)
