"""Choosing the deepest model that this computer can run as fast as the radio delivers."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sdrsic.core.canceller import Canceller
from sdrsic.dsp.samples import mean_power
from sdrsic.errors import InputError
from sdrsic.radio.base import Block
from sdrsic.run.steps import cut, realign
from sdrsic.units import to_db

TRIAL_SAMPLES = 1 << 18

# Shares of a core for the canceller: what leaves room for the checks on each block and for a busy
# moment, and failing that, what only just keeps up.
_LOADS = (0.6, 0.85)
_SHRINK = 0.7
_LEAST_WEIGHTS = 4
_PIECES = 4


@dataclass(frozen=True)
class Trial:
    """A model that has been tried. `load` is its CPU time over the time that the samples span."""

    canceller: Canceller
    weights: int
    load: float
    residual_power: float


@dataclass(frozen=True)
class Pace:
    """The model that `auto` would have run, and the one that it does."""

    full: Trial
    chosen: Trial

    @property
    def cost_db(self) -> float:
        return _cost_db(self.full, self.chosen)

    def to_json(self) -> dict[str, float]:
        return {
            "full_weights": self.full.weights,
            "full_load": round(self.full.load, 2),
            "weights": self.chosen.weights,
            "load": round(self.chosen.load, 2),
            "cost_db": round(self.cost_db, 2),
        }


def keep_pace(full: Trial, capped: Callable[[int], Trial], most_cost_db: float) -> Pace:
    """`capped` fits a model of at most so many weights. If none will do, the full one stays."""
    tried = [full]
    for trial in _smaller(full, capped) if full.load > _LOADS[0] else ():
        if _cost_db(full, trial) > most_cost_db:
            break
        tried.append(trial)
        if trial.load <= _LOADS[0]:
            break
    return Pace(full, next((t for load in _LOADS for t in tried if t.load <= load), full))


def try_out(canceller: Canceller, stretch: Block, sample_rate_hz: float) -> Trial:
    """Time a fitted canceller on `TRIAL_SAMPLES` that start with its lead-in.

    Its checks are frequent at the start of a stream, and the host may be busy, so the CPU time of
    the fastest piece counts.
    """
    realign(canceller, cut(stretch, slice(TRIAL_SAMPLES // _PIECES)))
    times_s, residuals = [], []
    pieces = (np.array_split(x, _PIECES, axis=-1) for x in (stretch.tx, stretch.rx))
    for tx, rx in zip(*pieces, strict=True):
        began_s = time.thread_time()
        residuals.append(canceller.process(tx, rx))
        times_s.append((time.thread_time() - began_s) / rx.shape[-1])
    error = np.hstack(residuals)
    samples = error.shape[-1]
    if stretch.wanted is not None:
        error -= stretch.wanted[..., :samples]
    power = mean_power(error[..., samples // 2 :].ravel())
    weights = max(len(channel.weights) for channel in canceller.channels)
    return Trial(canceller, weights, min(times_s) * sample_rate_hz, power)


def _smaller(trial: Trial, capped: Callable[[int], Trial]) -> Iterator[Trial]:
    cap = trial.weights
    while (cap := int(_SHRINK * min(cap, trial.weights))) >= _LEAST_WEIGHTS:
        try:
            trial = capped(cap)
        except InputError:  # The cap is below the taps that the user asked for.
            return
        yield trial


def _cost_db(full: Trial, trial: Trial) -> float:
    return to_db((trial.residual_power + 1e-30) / (full.residual_power + 1e-30))
