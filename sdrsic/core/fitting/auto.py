"""The `auto` basis: a rough fit, then the amplifier, then whichever terms still pay."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sdrsic.core.fitting.amplifier import Amplifier, fit_amplifier, linear_taps_near
from sdrsic.core.fitting.gram import fit, gram_of, runs_of, squared_error
from sdrsic.core.fitting.lead_in import MARGIN, LeadIn, span_around_peak
from sdrsic.core.fitting.steady import Drift, measure_drift, without_bursts
from sdrsic.core.fitting.stepwise import Selection, select
from sdrsic.core.model import DC
from sdrsic.core.settings import Settings
from sdrsic.core.signals import (
    CUBIC,
    ONE,
    TX,
    Curve,
    Evaluator,
    Filter,
    Product,
    Signal,
    Tap,
    power_of,
    power_series,
    taps_of,
    times,
)

_WIDEST = 128
_PIECE, _PIECES = 192, 32


def choose_auto(
    lead_in: LeadIn, settings: Settings, drift: Drift
) -> tuple[Selection, LeadIn, Drift]:
    """The taps, the part of the lead-in that they were chosen on, and the drift taken out."""
    steady = lead_in.with_rx(drift.removed_from(lead_in.y))
    required, linear = _linear_taps(steady, settings)
    amplitude = np.sort(np.abs(lead_in.evaluate(TX)[lead_in.mask]))
    peak = float(amplitude[-4]) or 1.0
    interpolators = (0,) if settings.oversample is False else _interpolators(lead_in)
    interpolator_taps = interpolators[len(interpolators) // 2]
    amplifier = Amplifier(peak, interpolator_taps=interpolator_taps)
    distorts = settings.order != 1 and settings.imd_taps != 0

    simple = [t for s in amplifier.outputs for t in taps_of(s, range(-12, 13)) if distorts]
    likely = {tap for tap in simple if tap.signal is amplifier.outputs[0] and abs(tap.lag) <= 1}
    rough = select(steady, required, likely, [*linear, *simple], min(64, settings.max_weights))
    prediction = lead_in.evaluate.combine(rough.taps[1:], rough.weights[1:])
    drift = measure_drift(lead_in, prediction, drift.rotation_rad)
    lead_in = without_bursts(lead_in, prediction * drift.gain + drift.dc)
    steady = lead_in.with_rx(drift.removed_from(lead_in.y))

    candidates = list(linear)
    likely = {tap for tap in linear if abs(tap.lag) <= 1}
    if distorts:
        lags = _distortion_lags(steady, rough, settings)
        oversampled = settings.oversample or _uses(rough, amplifier.outputs[1:])
        if oversampled:
            interpolator_taps = _best_interpolator(steady, rough, interpolators)
        amplifier = replace(amplifier, interpolator_taps=interpolator_taps * oversampled)
        amplifier = fit_amplifier(
            _near_part(steady, rough, lags, amplifier.interpolator_taps),
            amplifier,
            lags,
            _input_taps(steady, settings, lags),
            settings.order,
        )
        fitted = len(amplifier.outputs)
        amplifier = replace(amplifier, interpolator_taps=interpolator_taps)
        candidates += _distortion_taps(amplifier, rough, lags, settings)
        likely |= {tap for output in amplifier.outputs[:fitted] for tap in taps_of(output, lags)}
        likely |= set(linear_taps_near(steady, lags))
        if settings.oversample:
            required += tuple(filter(steady.allows, taps_of(amplifier.outputs[-1], lags)))
    return select(steady, required, likely, candidates, settings.max_weights + 1), lead_in, drift


def _linear_taps(lead_in: LeadIn, settings: Settings) -> tuple[tuple[Tap, ...], tuple[Tap, ...]]:
    """The taps that are always there, so that a moving channel can be followed, and the others."""
    if settings.taps is None:
        widest = min(_WIDEST, lead_in.samples // 32)
        core, span = lead_in.lags(-2, 2)[: settings.max_weights], lead_in.lags(-widest, widest)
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


def _uses(selection: Selection, signals: tuple[Signal, ...]) -> bool:
    """Whether the taps on `signals` remove a worthwhile share of the error."""
    others = [i for i, tap in enumerate(selection.taps) if tap.signal not in signals]
    return selection.error(others) > 1.1 * selection.error(range(len(selection.taps)))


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
    starts = np.sort(starts[np.argsort(-peaks)[:_PIECES]])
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


def _distortion_taps(
    amplifier: Amplifier, rough: Selection, lags: range, settings: Settings
) -> Iterator[Tap]:
    fixed = settings.imd_taps is not None
    echoes = [tap.lag for tap in rough.taps]
    wide = lags if fixed else range(min(-32, *echoes) - 4, max(32, *echoes) + 5)
    near = lags if fixed else range(lags[0] - 2, lags[-1] + 3)
    for output in amplifier.outputs:
        yield from taps_of(output, wide)
        if settings.iq_terms:
            yield from taps_of(output, near, conjugate=True)
    for signal, conjugate in _further_terms(amplifier, settings):
        yield from taps_of(signal, near, conjugate)
    if settings.cross_terms:
        # What the receiver's own amplifiers make of the interference.
        direct = [i for i, t in enumerate(rough.taps) if t.signal is TX and abs(t.lag) <= 8]
        v = Filter("v", tuple(rough.taps[i] for i in direct), rough.weights[direct])
        yield from taps_of(times(v, power_of(v)), range(-2, 3))


def _further_terms(amplifier: Amplifier, settings: Settings) -> Iterator[tuple[Signal, bool]]:
    """What one curve cannot say: orders with their own memory, cross terms and I/Q terms."""
    u, name = amplifier.drive, amplifier.drive.name
    squared = power_of(u)
    # |u|^4 and beyond go through a curve, whose tail is tame past the peak seen so far.
    envelopes: dict[int, Signal] = {2: squared}
    for power in (1, 3, 4, 6):
        if settings.order is None or (power % 2 == 0 and power < settings.order):
            series = power_series(power) * amplifier.peak**power
            label = f"|{name}|" + (f"^{power}" if power > 1 else "")
            envelopes[power] = Curve(label, u, amplifier.peak, series + 0j)
    cubic = CUBIC if u is TX else times(u, squared)
    if amplifier.curve is not None:
        yield cubic, False
    yield from ((times(u, envelopes[power]), False) for power in envelopes if power != 2)

    u2 = times(u, u, f"{name}^2")
    if settings.cross_terms:
        for lag in (-4, -2, -1, 1, 2, 4):
            at = f"[n{-lag:+d}]"
            for power in (1, 2, 4) if abs(lag) < 4 else (2,):
                if power in envelopes:
                    label = name + envelopes[power].name + at
                    yield Product(label, Tap(u), Tap(envelopes[power], lag)), False
            mirrored = Product(f"{name}^2 {name}*{at}", Tap(u2), Tap(u, lag, True))
            yield mirrored, False
            if abs(lag) == 1 and 4 in envelopes:
                yield times(mirrored, squared), False
    if settings.iq_terms:
        u3 = times(u2, u, f"{name}^3")
        yield from ((squared, False), (u2, False), (u2, True), (u3, False), (u3, True))
        if 4 in envelopes:
            yield from ((times(u3, squared), True), (times(u3, u2, f"{name}^5"), False))
        if amplifier.curve is not None:
            yield cubic, True
