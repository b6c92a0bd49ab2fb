"""Whether RX follows TX without a gap, for any waveform: radios do not report every loss.

A channel is fitted to each segment alone. Where one channel cannot serve two segments about as
well as their own do, samples were lost between them. A tone, a sweep or a burst shows only part
of the channel in a segment, and so is only asked to agree on that part.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sdrsic.dsp.least_squares import solve
from sdrsic.radio.checks import clipped_share

SEGMENT_SAMPLES = 2048
REACH = 16  # Taps on each side of the delay.

# One sample in four gives 504 equations for 33 taps, which is plenty. They are taken unevenly, or
# a waveform with four samples a symbol would be seen at one phase only.
_ROWS = np.arange(0, SEGMENT_SAMPLES - 2 * REACH, 4)
_ROWS += np.random.default_rng(0).integers(4, size=len(_ROWS))
_PARTS = 8  # Of a segment, each of which must have its share of TX.
_RIDGE = 1e-4
_ON_AIR = 0.05  # Of the loudest segment's power.
_HEARD = 0.2  # The share of RX that TX must explain. Chance gives 33 / 504.
_CROWDED = 1.3  # RX this much louder than TX accounts for holds someone else's packet.
_MOSTLY_CLIPPED = 0.1
_TOLERANCE = 0.02  # Of a segment's power, for distortion. A slip of one sample in four costs 0.14.
_CONFLICT = 0.35  # What sharing a channel may cost, against what the two segments' own fits leave.
_GAIN_CHANGE = 1.25  # An amplifier compresses one segment more than another.
_LEAST_TURN_RAD = 0.05


@dataclass(frozen=True, eq=False)
class Continuity:
    """`slip_at` is near the first sample that no longer follows. `clear` lists the starts of the
    segments that were judged: those with TX on the air, and no louder transmitter. `taps` is
    the channel that they show together, and `power` that of our own signal where it is loudest.
    """

    heard: bool
    slip_at: int | None
    clear: np.ndarray
    taps: np.ndarray | None = None
    power: float = 0.0

    @property
    def whole(self) -> bool:
        return self.heard and self.slip_at is None


@dataclass(frozen=True, eq=False)
class _Fit:
    """The channel from one segment of TX to the same segment of RX, both without DC."""

    gram: np.ndarray
    products: np.ndarray
    taps: np.ndarray
    explained: float
    misfit: float
    faded: bool

    @classmethod
    def of(cls, tx: np.ndarray, rx: np.ndarray) -> "_Fit":
        rows = sliding_window_view(tx, 2 * REACH + 1)[_ROWS]
        target = rx[REACH + _ROWS]
        turned = rows.conj().T
        gram, products = (turned @ rows).astype(complex), (turned @ target).astype(complex)
        taps = solve(gram, products, _RIDGE)
        echo = rows @ taps.astype(rows.dtype)
        expected, left, found = (
            part.real.reshape(_PARTS, -1).sum(axis=1, dtype=float)
            for part in (abs(echo) ** 2, abs(target - echo) ** 2, echo.conj() * target)
        )
        # Under half of TX came back in some part, by five deviations of what else is there.
        others = np.maximum(left * expected - (expected - found) ** 2, 0)
        deviation = np.sqrt(others * _PARTS / len(target))
        short = (found + 5 * deviation < 0.5 * expected) & (expected > 0.2 * expected.mean())
        return cls(gram, products, taps, expected.sum(), left.sum() + 1e-30, bool(short.any()))

    @property
    def share(self) -> float:
        return self.explained / (self.explained + self.misfit)

    def cost(self, taps: np.ndarray) -> float:
        """How much more these taps leave than its own."""
        error = taps - self.taps
        return float(np.vdot(error, self.gram @ error).real)


def judge(tx: np.ndarray, rx: np.ndarray) -> Continuity:
    """`tx` and `rx` are equally long, at least a segment, and aligned to within a few samples."""
    last = len(tx) - SEGMENT_SAMPLES
    starts = np.append(np.arange(0, last, SEGMENT_SAMPLES), last)
    sent, received = (_segments_of(signal) for signal in (tx, rx))
    powers = np.array([np.vdot(segment, segment).real for segment in map(sent, starts)])
    starts = starts[powers > _ON_AIR * powers.max()]
    fits = [_Fit.of(sent(start), received(start)) for start in starts]
    shares = np.array([fit.share for fit in fits])
    # A few segments must match, but no more: samples may be lost early on.
    best = np.sort(shares)[::-1][min(3, len(shares) // 4)] if fits else 0.0
    if not best > _HEARD:
        return Continuity(False, None, starts[:0])

    good = shares >= best / _CROWDED
    gains = np.array([(fit.explained + fit.misfit) / fit.gram[REACH, REACH].real for fit in fits])
    usual_share, usual_gain = np.median(shares[good]), np.median(gains[good])
    crowded = (gains > _CROWDED * usual_gain) & (shares < usual_share / _CROWDED)
    # Little of our waveform is left, but RX has not fallen quiet as in a notch of the channel. A
    # packet in such a notch looks the same, but unlike a slip it passes.
    strange = (gains * shares < usual_gain * usual_share / 4) & (gains > usual_gain / 2)
    strange &= (shares < usual_share / 4) & (
        (starts < starts[good][0]) | (starts > starts[good][-1])
    )
    broken = [int(start) for start in starts[strange]]
    clear = [
        (int(start), fit)
        for start, fit, hidden in zip(starts, fits, crowded, strict=True)
        if not hidden and clipped_share(rx[start : start + SEGMENT_SAMPLES]) < _MOSTLY_CLIPPED
    ]
    broken += [start for start, fit in clear if fit.faded] + _conflicts(clear)
    gram = sum((fit.gram for _, fit in clear), np.zeros_like(fits[0].gram))
    products = sum((fit.products for _, fit in clear), np.zeros_like(fits[0].products))
    judged = np.array([start for start, _ in clear], int)
    taps = solve(gram, products, _RIDGE)
    power = np.max([fit.explained for fit in fits], where=good, initial=0) / len(_ROWS)
    return Continuity(True, min(broken, default=None), judged, taps, float(power))


def _segments_of(signal: np.ndarray) -> Callable[[int], np.ndarray]:
    dc = signal.mean()
    return lambda start: signal[start : start + SEGMENT_SAMPLES] - dc


def _conflicts(segments: list[tuple[int, _Fit]]) -> list[int]:
    """The segments that one channel cannot span. Each pair skips one, in which a slip may lie."""
    step = 2 if len(segments) > 2 else 1
    pairs = list(zip(segments, segments[step:], strict=False))
    if not pairs:
        return []
    changes = np.array([_change(early, late) for (_, early), (_, late) in pairs])
    apart = np.array([late - early for (early, _), (late, _) in pairs]) / (2 * SEGMENT_SAMPLES)
    # In a tone a slip is only a turn of phase, so allow no more than the oscillators are seen to.
    turn_rad = max(6 * np.quantile(abs(np.angle(changes)) / apart, 0.4), _LEAST_TURN_RAD) * apart
    excused = np.clip(abs(changes), 1 / _GAIN_CHANGE, _GAIN_CHANGE) * np.exp(
        1j * np.clip(np.angle(changes), -turn_rad, turn_rad)
    )
    return [
        segments[index + 1][0]
        for index, ((_, early), (_, late)) in enumerate(pairs)
        if _cost_of_sharing(early, late, excused[index]) > _CONFLICT
    ]


def _change(early: _Fit, late: _Fit) -> complex:
    """The gain by which the later channel differs, where both segments show it."""
    common = early.gram @ solve(early.gram + late.gram, late.gram, _RIDGE)
    shown = early.taps.conj() @ common
    return complex(shown @ late.taps / (abs(shown @ early.taps) + 1e-30))


def _cost_of_sharing(early: _Fit, late: _Fit, gain: complex) -> float:
    a, b = (1 / (fit.misfit + _TOLERANCE * fit.explained) for fit in (early, late))
    gram = a * early.gram + b * abs(gain) ** 2 * late.gram
    taps = solve(gram, a * early.products + b * gain.conjugate() * late.products, _RIDGE)
    return a * early.cost(taps) + b * late.cost(gain * taps)


def blind_spots(loop: np.ndarray) -> list[str]:
    """What `judge` may miss with this waveform, as warnings for a radio that reports no loss."""
    count = -(-len(loop) // SEGMENT_SAMPLES)
    segments = np.resize(loop - loop.mean(), (count, SEGMENT_SAMPLES))
    powers = (abs(segments) ** 2).sum(axis=1)
    on_air = powers > _ON_AIR * powers.max()
    alike = abs((segments[:, 1:] * segments[:, :-1].conj()).sum(axis=1))[on_air] / powers[on_air]
    unseen = []
    if alike.max() > 1 - _TOLERANCE:
        unseen.append("samples lost while it is as narrow as a tone")
    if not on_air.all():
        unseen.append("samples lost in a pause, unless a burst follows")
    if not unseen:
        return []
    return [
        "this radio does not report lost samples, and with this waveform the check for them may "
        f"miss {', or '.join(unseen)}."
    ]
