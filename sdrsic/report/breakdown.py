"""What is left of RX as each kind of term in the model is taken away.

The weights themselves cannot say: a gain curve may hold a linear part, and a filtered input holds
an image. So the model's output is split instead. Its linear part is all that a filter on TX can
make of it, its image what a filter on conj(TX) adds, and the rest is nonlinear.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sdrsic.assess.assessment import Assessment
from sdrsic.core.samples import excerpt, mean_power
from sdrsic.core.signals import ONE, TX
from sdrsic.report.regression import solve
from sdrsic.units import to_db

_LEAST_SHOWN = 2048
_LEAST_REACH = 16
_MOST_VALUES = 1 << 21  # In one matrix of lags by samples.
_LEAST_STAGE_DB = 0.1
_LEAST_TRACKING_DB = 0.5


@dataclass(frozen=True, eq=False)
class Ending:
    """The end of a recording, in units of RX's RMS, with TX aligned and at unit power.

    `modelled` is the final model's output, without DC or carrier offset. `unmodelled` is what that
    model leaves when its weights stand still. Levels are taken over `scored`, and spectra over
    `shown`, which reaches further back where that is too short for one.
    """

    padded_tx: np.ndarray
    margin: int
    lags: range
    rx: np.ndarray
    residual: np.ndarray
    modelled: np.ndarray
    unmodelled: np.ndarray
    start: int
    scored: slice
    shown: slice

    @classmethod
    def of(cls, result: Assessment) -> Self:
        evidence = result._evidence
        model, stop = evidence.model, len(evidence.rx)
        used = [0, *(tap.lag for tap in model.taps)]
        low, high = min(min(used) - 4, -_LEAST_REACH), max(max(used) + 4, _LEAST_REACH)
        # The final model says nothing of what came before the canceller last had to mend it.
        mended = [event.sample + 64 - evidence.start for event in result.events]
        first = max(0, stop - _MOST_VALUES // (high - low), *(n for n in mended if n < stop - 256))
        count = stop - first
        shrink = min(1, count / 8 / (high - low))
        scored = slice(
            min(max(evidence.scored.start - evidence.start - first, 0), count - 8), count
        )
        shown = slice(max(min(scored.start, count - _LEAST_SHOWN), 0), count)

        rx, residual = (
            values[first:].astype(complex) / evidence.rx_power**0.5
            for values in (evidence.rx, evidence.residual)
        )
        output = model.interference(evidence.tx, first, stop)
        output /= mean_power(output) ** 0.5 or 1.0
        turned = output * np.exp(1j * model.rotation_rad * np.arange(-count, 0))
        # Gain, image and DC are tracked, and so have moved on since the samples shown.
        rows = np.array([turned, turned.conj(), np.ones(count)])
        # What it took away is no guide to them while it was being mended.
        removed = rx if any(n > 0 for n in mended) else rx - residual
        common = solve(rows[:, shown], removed[shown])
        tx, margin = evidence.tx[first:].astype(complex), -model.delay_samples
        tx /= mean_power(tx[margin : margin + count]) ** 0.5 or 1.0
        return cls(
            padded_tx=tx.conj() if model.swapped else tx,
            margin=margin,
            lags=range(int(low * shrink), int(high * shrink) + 1),
            rx=rx,
            residual=residual,
            modelled=common[0] * output + common[1] * output.conj(),
            unmodelled=rx - common @ rows,
            start=evidence.start + first,
            scored=scored,
            shown=shown,
        )

    @property
    def tx(self) -> np.ndarray:
        return self.aligned(self.padded_tx)

    @property
    def shown_samples(self) -> range:
        """Of the recording."""
        return range(self.start + self.shown.start, self.start + self.shown.stop)

    def aligned(self, padded: np.ndarray, lag: int = 0) -> np.ndarray:
        """A function of `padded_tx`, `lag` samples late, at the samples of `rx`."""
        return excerpt(padded, self.margin - lag, self.margin - lag + len(self.rx))

    def lagged(self, padded: np.ndarray) -> np.ndarray:
        return np.array([self.aligned(padded, lag) for lag in self.lags])

    def steady_rx(self) -> np.ndarray:
        """RX without the drift and the carrier offset that the canceller followed."""
        # The residual carries the jitter of the weights, so it must be clearly the better one.
        drifts = mean_power(self.unmodelled) > 1.25 * mean_power(self.residual)
        return self.modelled + (self.residual if drifts else self.unmodelled)


@dataclass(frozen=True, eq=False)
class Stage:
    """`name` is "rx", "linear", "image", "nonlinear" or "residual"; `level_db` is against RX."""

    name: str
    samples: np.ndarray
    level_db: float


def stages_of(result: Assessment, ending: Ending) -> list[Stage]:
    """From RX down to the residual, which stands for the last stage unless tracking adds to it.

    A stage that takes nothing away is left out, as its trace would only hide the one before.
    """
    model = result._evidence.model
    rows = np.vstack([np.ones(len(ending.rx)), ending.lagged(ending.padded_tx)])
    bases = {"linear": rows}
    if model.image or any(tap.conjugate for tap in model.taps):
        bases["image"] = np.vstack([rows, rows[1:].conj()])
    left = {
        name: ending.unmodelled + ending.modelled - solve(basis, ending.modelled) @ basis
        for name, basis in bases.items()
    }
    if any(tap.signal not in (TX, ONE) for tap in model.taps):
        left["nonlinear"] = ending.unmodelled

    def stage(name: str, values: np.ndarray) -> Stage:
        return Stage(name, values[ending.shown], to_db(mean_power(values[ending.scored]) + 1e-30))

    stages = [stage("rx", ending.rx - ending.rx[ending.shown].mean())]
    for name, values in left.items():
        found = stage(name, values)
        if name == "linear" or found.level_db < stages[-1].level_db - _LEAST_STAGE_DB:
            stages.append(found)
    residual = stage("residual", ending.residual)
    if stages[-1].level_db < residual.level_db + _LEAST_TRACKING_DB:
        stages.pop()
    return [*stages, residual]
