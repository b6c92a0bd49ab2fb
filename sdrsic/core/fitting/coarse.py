"""A quick, dense fit of a lead-in, on which guesses about the radio are made and compared."""

from dataclasses import dataclass, replace

import numpy as np

from sdrsic.core.basis import CUBIC, POWER, TX, Evaluator, Tap, taps_of, times
from sdrsic.core.fitting.drift import Drift, measure_drift, turns_fast
from sdrsic.core.fitting.gram import LaggedGram, gram_of, solve
from sdrsic.core.fitting.lead_in import MARGIN, LeadIn
from sdrsic.core.model import DC, Model
from sdrsic.core.samples import Source, mean_power

_QUINTIC = times(CUBIC, POWER)
_RIDGE = 1e-8
_ROUNDS, _PROGRESS = 5, 0.8  # Weights and drift are fitted in turn while the error falls so fast.
_MOVING = 0.4  # A short stretch that leaves under this share of the error shows a moving channel.
_SHORTEST = 2048
_NEAR_CEILING = 0.97  # RX past this share of a ceiling may have met it.


@dataclass(frozen=True, eq=False)
class CoarseFit:
    """`frame` is a model with no taps: the delay, the scales, and what the radio does besides.

    `received` is RX from sample `first` on, in the frame's units and less its DC. `lead_in.y` is
    the same with the prediction where it is `clipped`. `left` is what the sketch leaves of it.
    """

    front_end: Model
    tx: Source
    first: int
    received: np.ndarray
    lead_in: LeadIn
    drift: Drift
    prediction: np.ndarray
    clipped: np.ndarray
    left: np.ndarray

    @classmethod
    def of(cls, front_end: Model, tx: Source, first: int, lead_in: LeadIn) -> "CoarseFit":
        received, taps = lead_in.y, _taps(lead_in)
        gram = LaggedGram(lead_in.evaluate, taps, lead_in.mask)
        whole = gram.rows(np.arange(len(taps)))
        clipped = _at_ceiling(front_end, received + front_end.dc)
        drift, best = Drift.turning(lead_in, front_end.cfo_rad), None
        for _ in range(_ROUNDS):
            unknown = np.flatnonzero(lead_in.mask & (clipped | ~drift.known))
            steady = drift.removed_from(lead_in.y) * (drift.known & ~clipped)
            weights = solve(
                whole - _gram_at(lead_in, taps, unknown), gram.with_target(steady), _RIDGE
            )
            dc = 0 if turns_fast(lead_in, drift.cfo_rad) else weights[0]
            prediction = lead_in.evaluate.combine(taps, weights) - dc
            before = mean_power((steady - prediction - dc)[lead_in.mask & drift.known & ~clipped])
            expected = replace(drift, scale=1).applied_to(prediction + dc)
            lead_in = lead_in.with_rx(np.where(clipped, expected, received))
            drift = measure_drift(lead_in, prediction, drift.cfo_rad)
            left = (
                received
                + front_end.dc
                - front_end.saturated(drift.applied_to(prediction) + front_end.dc)
            )
            turned = replace(front_end, cfo_rad=drift.cfo_rad)
            best = cls(turned, tx, first, received, lead_in, drift, prediction, clipped, left)
            if best.error > _PROGRESS * before and np.array_equal(drift.known, lead_in.mask):
                break
        assert best is not None
        return best

    @property
    def error(self) -> float:
        return mean_power(self.left[self.lead_in.mask & self.drift.known])

    @property
    def steady(self) -> LeadIn:
        """The lead-in without its drift."""
        return self.lead_in.within(self.drift.known).with_rx(
            self.drift.removed_from(self.lead_in.y)
        )

    def redone(self, front_end: Model, mask: np.ndarray | None = None) -> "CoarseFit":
        """The sketch of the same samples in another front_end, or of fewer."""
        x = front_end.sent(self.tx, self.first, self.first + len(self.received))
        taken = front_end.resampler_half_taps - self.front_end.resampler_half_taps
        least_lag = min(self.lead_in.least_lag + taken, -2) if taken else self.lead_in.least_lag
        lead_in = replace(self.lead_in, evaluate=Evaluator(x), y=self.received, least_lag=least_lag)
        return self.of(
            front_end, self.tx, self.first, lead_in if mask is None else lead_in.within(mask)
        )

    def part(self, start: int, stop: int) -> "CoarseFit":
        """The sketch of `received[start:stop]` alone."""
        span = slice(start - MARGIN, stop + MARGIN)
        lead_in = replace(
            self.lead_in,
            evaluate=Evaluator(self.lead_in.evaluate(TX)[span]),
            y=self.received[span],
            mask=np.pad(self.lead_in.mask[start:stop], MARGIN),
        )
        return self.of(self.front_end, self.tx, self.first + span.start, lead_in)


def while_still(coarse: CoarseFit, at: int) -> CoarseFit:
    """The sketch of a short stretch near RX sample `at`, if the channel moves too fast for more."""
    known = np.flatnonzero(coarse.lead_in.mask & coarse.drift.known)
    if len(known) < 2 * _SHORTEST or coarse.lead_in.narrow:
        return coarse
    count = max(len(known) // 5, _SHORTEST)
    ends = known[:count], known[-count:]
    # At both ends, or it may be a far end that is missing from one, or TX's highest peaks.
    for samples in ends[::-1] if at - coarse.first < known[len(known) // 2] else ends:
        tried = coarse.part(int(samples[0]), int(samples[-1]) + 1)
        if tried.error > _MOVING * mean_power(coarse.left[samples]):
            return coarse
    return while_still(tried, at)


def _taps(lead_in: LeadIn) -> list[Tap]:
    """About sixty, or one for every thirty samples of a short lead-in."""
    unit = min(lead_in.samples / 2048, 1)

    def around(reach: int) -> range:
        return lead_in.lags(-round(reach * unit * 0.75), round(reach * unit))

    return [
        DC,
        *taps_of(TX, around(32 if lead_in.narrow else 20)),
        *taps_of(TX, around(4), conjugate=True),
        *taps_of(CUBIC, around(4)),
        *taps_of(_QUINTIC, around(2)),
    ]


def _gram_at(lead_in: LeadIn, taps: list[Tap], samples: np.ndarray) -> np.ndarray:
    rows = [lead_in.evaluate(tap.signal)[samples - tap.lag] for tap in taps]
    rows = [row.conj() if tap.conjugate else row for row, tap in zip(rows, taps, strict=True)]
    return gram_of(rows, np.array([[0, len(samples)]]))


def _at_ceiling(front_end: Model, values: np.ndarray) -> np.ndarray:
    raised = values / _NEAR_CEILING
    return front_end.saturated(raised) != raised
