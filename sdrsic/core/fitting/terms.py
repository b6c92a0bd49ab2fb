"""The nonlinear terms that `auto` may choose from.

They hold the generalized memory polynomial, u[n-m] |u[n-m-l]|^k (Morgan, Ma, Kim, Zierdt and
Pastalan, IEEE Trans. Signal Process. 54(10), 2006), and the products that I/Q imbalance adds to it.
"""

from collections.abc import Iterator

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
from sdrsic.core.fitting.selection import Selection
from sdrsic.core.settings import Settings


def distortion_taps(
    amplifier: Amplifier, rough: Selection, lags: range, settings: Settings, further: bool
) -> Iterator[Tap]:
    fixed = settings.imd_taps is not None
    echoes = [tap.lag for tap in rough.taps]
    wide = lags if fixed else range(min(-32, *echoes) - 4, max(32, *echoes) + 5)
    near = lags if fixed else range(lags[0] - 2, lags[-1] + 3)
    for output in amplifier.outputs:
        yield from taps_of(output, wide)
        if settings.iq_terms:
            yield from taps_of(output, near, conjugate=True)
    if not further:
        return
    for signal, conjugate in _further_terms(amplifier, settings):
        yield from taps_of(signal, near, conjugate)
    if settings.cross_terms:
        # What the receiver's own amplifiers make of the interference.
        direct = [i for i, t in enumerate(rough.taps) if t.signal is TX and abs(t.lag) <= 8]
        v = Filter("v", tuple(rough.taps[i] for i in direct), rough.weights[direct])
        yield from taps_of(times(v, power_of(v)), range(-2, 3))


def _further_terms(
    amplifier: Amplifier, settings: Settings
) -> Iterator[tuple[BasisFunction, bool]]:
    """What one curve cannot say: orders with their own memory, cross terms and I/Q terms."""
    u, name = amplifier.drive, amplifier.drive.name
    squared = power_of(u)
    # |u|^4 and beyond go through a curve, whose tail is tame past the peak seen so far.
    envelopes: dict[int, BasisFunction] = {2: squared}
    for power in (1, 3, 4, 6):
        if settings.order is None or (power % 2 == 0 and power < settings.order):
            series = power_series(power) * amplifier.peak**power
            label = f"|{name}|" + (f"^{power}" if power > 1 else "")
            envelopes[power] = AmAmPm(label, u, amplifier.peak, series + 0j)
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
