"""Picking a few taps out of many: greedy growth, then pruning judged on held-out samples."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdrsic.core.fitting.gram import (
    RIDGE,
    LaggedGram,
    fit,
    loaded,
    squared_error,
    with_target,
)
from sdrsic.core.fitting.lead_in import LeadIn
from sdrsic.core.signals import Signal, Tap

# A tap must buy this share of the residual (0.002 dB), or it is not worth its time.
LEAST_GAIN = 4e-4


@dataclass(frozen=True, eq=False)
class Selection:
    """Taps, and their Gram matrix over the whole lead-in with RX as its last column."""

    taps: tuple[Tap, ...]
    gram: np.ndarray

    @cached_property
    def weights(self) -> np.ndarray:
        return fit(self.gram, np.arange(len(self.taps)))

    def error(self, columns: Iterable[int]) -> float:
        """The squared error of a fit on these taps alone."""
        used = np.fromiter(columns, int)
        return squared_error(self.gram, used, fit(self.gram, used))


def select(
    lead_in: LeadIn, required: Sequence[Tap], candidates: Sequence[Tap], most: int
) -> Selection:
    """`required`, and as many of `candidates` as earn their place, up to `most` taps in all."""
    taps = list(dict.fromkeys([*required, *filter(lead_in.allows, candidates)]))
    chosen, training = _grow(lead_in, taps, len(required), most)
    taps = [taps[index] for index in chosen]
    held_out = LaggedGram(lead_in.evaluate, taps, lead_in.held_out).matrix(lead_in.y)
    kept = _prune(training, held_out, len(required))
    columns = [*kept, len(taps)]
    return Selection(tuple(taps[i] for i in kept), (training + held_out)[np.ix_(columns, columns)])


def _grow(
    lead_in: LeadIn, taps: list[Tap], required: int, most: int
) -> tuple[list[int], np.ndarray]:
    """Orthogonal least squares, as a Cholesky factorisation that pivots on the error removed."""
    gram = LaggedGram(lead_in.evaluate, taps, lead_in.training)
    target = lead_in.y[lead_in.training]
    products = gram.with_target(lead_in.y)
    energy = gram.energies()
    ridge = RIDGE * energy + 1e-18 * energy.max()
    unexplained, overlap = energy.copy(), products.copy()
    error = float(np.vdot(target, target).real)
    floor = 1e-11 * error
    # Among a thousand useless candidates, the luckiest removes about this much.
    threshold = max(4 / len(target), 0.5 * LEAST_GAIN)
    signals = [tap.signal for tap in taps]
    price = np.full(len(taps), 1.5)  # A new signal costs an operation besides its tap.
    of_signal: dict[Signal, list[int]] = {}
    for index, signal in enumerate(signals):
        of_signal.setdefault(signal, []).append(index)

    most = max(required, min(most, len(taps), len(target) // 8))
    factor = np.zeros((most, len(taps)), complex)
    chosen: list[int] = []
    rows = []
    while len(chosen) < most:
        best = count = len(chosen)
        if count >= required:
            gain = np.abs(overlap) ** 2 / (np.maximum(unexplained, 0) + ridge) / price
            gain[chosen] = 0
            best = int(gain.argmax())
            if gain[best] < threshold * max(error, floor):
                break
        rows.append(gram.row(best))
        pivot = np.sqrt(max(unexplained[best], 0) + ridge[best])
        factor[count] = (rows[-1] - factor[:count, best].conj() @ factor[:count]) / pivot
        share = overlap[best] / pivot
        overlap -= factor[count].conj() * share
        unexplained -= np.abs(factor[count]) ** 2
        error -= abs(share) ** 2
        price[of_signal[signals[best]]] = 1
        chosen.append(best)
    return chosen, with_target(np.array(rows)[:, chosen], products[chosen], target)


def _prune(training: np.ndarray, held_out: np.ndarray, required: int) -> np.ndarray:
    """Drop the least useful tap again and again; keep the set that is best for its size."""
    count = len(training) - 1
    inverse = np.linalg.inv(loaded(training[:-1, :-1], RIDGE))
    columns, alive = np.arange(count), np.ones(count, bool)
    weights = fit(training, columns)
    best_cost, best = np.inf, columns
    while True:
        cost = np.log(squared_error(held_out, columns, weights)) + LEAST_GAIN * alive.sum()
        if cost < best_cost:
            best_cost, best = cost, np.flatnonzero(alive)
        optional = np.flatnonzero(alive[required:]) + required
        if not len(optional):
            return best
        loss = np.abs(weights[optional]) ** 2 / np.abs(inverse.diagonal()[optional])
        worst = optional[loss.argmin()]
        direction = inverse[:, worst] / inverse[worst, worst]
        weights = weights - direction * weights[worst]
        inverse = inverse - np.outer(direction, inverse[worst])
        alive[worst] = False
