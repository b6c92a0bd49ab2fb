"""The nonlinear terms that `auto` may choose from.

They hold the generalized memory polynomial, u[n-m] |u[n-m-l]|^k (Morgan, Ma, Kim, Zierdt and
Pastalan, IEEE Trans. Signal Process. 54(10), 2006), and the products that I/Q imbalance adds to it.
"""

from collections.abc import Iterator

import numpy as np

from sdrsic.core.basis import (
    CUBIC,
    TX,
    AmAmPm,
    BasisFunction,
    Filter,
    Product,
    Tap,
    power_of,
    power_series,
    taps_of,
    times,
)
from sdrsic.core.fitting.amplifier import Amplifier
from sdrsic.core.fitting.lead_in import LeadIn
from sdrsic.core.fitting.selection import Selection
from sdrsic.core.settings import Settings
from sdrsic.core.tuning import TUNING
from sdrsic.dsp.samples import mean_power

_FURTHER_SAMPLES = 3 * TUNING.fitting.lead_in.usual_samples
_LEAST_DRIVE_SHARE = 0.05  # Of RX. A weaker v is mostly error, and wild outside TX's band.
_CROSSTALK_LAG = 128  # References further apart in RX than this do not meet in one amplifier.


def at_its_amplifier(lead_in: LeadIn) -> list[Tap]:
    """Each other reference, as it is when the primary's sample passes its amplifier."""
    own, *others = lead_in.references
    taps = (Tap(each, own.lag_samples - each.lag_samples) for each in others)
    return [tap for tap in taps if abs(tap.lag) <= _CROSSTALK_LAG]


def distortion_taps(
    lead_in: LeadIn, amplifier: Amplifier, rough: Selection, lags: range, settings: Settings
) -> Iterator[Tap]:
    """Those of the primary reference."""
    fixed, x = settings.imd_taps is not None, lead_in.primary
    echoes = [tap.lag for tap in rough.taps]
    wide = lags if fixed else range(min(-32, *echoes) - 4, max(32, *echoes) + 5)
    near = lags if fixed else range(lags[0] - 2, lags[-1] + 3)
    for output in amplifier.outputs:
        yield from taps_of(output, wide)
        if settings.iq_terms:
            yield from taps_of(output, near, conjugate=True)
    # A long lead-in, or many references, leave no time for the many further terms.
    further = len(lead_in.y) < _FURTHER_SAMPLES and len(lead_in.references) <= 2
    for other in at_its_amplifier(lead_in) if settings.cross_terms else ():
        first, *more = cross_modulation(lead_in, amplifier, other)
        yield from taps_of(first, near)
        if further and settings.iq_terms:
            yield from taps_of(first, near, conjugate=True)
        for signal in more if further else ():
            yield from taps_of(signal, near)
    if not further:
        return
    for signal, conjugate in _further_terms(amplifier, settings):
        yield from taps_of(signal, near, conjugate)
    if settings.cross_terms:
        # What the receiver's own amplifiers make of the interference.
        direct = [i for i, t in enumerate(rough.taps) if t.signal is x and abs(t.lag) <= 8]
        if direct:
            v = Filter("v", tuple(rough.taps[i] for i in direct), rough.weights[direct])
            if mean_power(lead_in.evaluate(v)[lead_in.mask]) > _LEAST_DRIVE_SHARE:
                yield from taps_of(times(v, power_of(v)), range(-2, 3))


def _envelope(source: BasisFunction, power: int, peak: float) -> BasisFunction:
    """|source|^power. Beyond the square it is a curve, whose tail is tame past the `peak`."""
    if power == 2:
        return power_of(source)
    label = f"|{source.name}|" + (f"^{power}" if power > 1 else "")
    return AmAmPm(label, source, peak, power_series(power) * peak**power + 0j)


def cross_modulation(lead_in: LeadIn, amplifier: Amplifier, other: Tap) -> Iterator[BasisFunction]:
    """u |u|^k |b|^l: the envelope of another band b, in the same amplifier."""
    u, peak = amplifier.drive, float(np.abs(lead_in.evaluate(other.signal)).max())
    own = [u, *(times(u, _envelope(u, power, amplifier.peak)) for power in (2, 1, 4))]
    for power in (2, 1, 4):
        envelope = _envelope(other.signal, power, peak)
        for signal in own:
            yield Product(signal.name + envelope.name, Tap(signal), Tap(envelope, other.lag))
        for lag in (-2, -1, 1, 2) if power < 4 else ():
            label = f"{u.name}{envelope.name}[n{-lag:+d}]"
            yield Product(label, Tap(u), Tap(envelope, other.lag + lag))


def _further_terms(
    amplifier: Amplifier, settings: Settings
) -> Iterator[tuple[BasisFunction, bool]]:
    """What one curve cannot say: orders with their own memory, cross terms and I/Q terms."""
    u, name = amplifier.drive, amplifier.drive.name
    order = settings.order
    powers = [p for p in (1, 3, 4, 6) if order is None or (p % 2 == 0 and p < order)]
    envelopes = {power: _envelope(u, power, amplifier.peak) for power in (2, *powers)}
    squared = envelopes[2]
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
