"""Dropping the terms that do not pay for their cycles."""

import numpy as np

from sdrsic.core.fitting.gram import RIDGE, loaded
from sdrsic.core.fitting.lead_in import LeadIn, spectra_of
from sdrsic.core.fitting.stepwise import Selection
from sdrsic.core.signals import Curve, Filter, Product, Signal, in_order

# What may be given up for speed, as shares of the residual (0.2 dB), of the receiver's noise and
# of the interference. The residual alone is no measure, since most of it may be a far end.
_RESIDUAL_SHARE, _NOISE_SHARE, _INTERFERENCE_SHARE = 0.045, 0.11, 9e-7
_QUIET_BINS = 0.12  # The noise is read where the residual's spectrum is lowest.
_CONJUGATE_COST = 0.25  # A tap's conjugate is filtered along with it, and costs only its update.


def thrifty(selection: Selection, lead_in: LeadIn, required: int) -> Selection:
    """`selection`, less the terms that save most time for their error. The first ones stay."""
    taps, count = selection.taps, len(selection.taps)
    left = (lead_in.y - lead_in.evaluate.combine(taps, selection.weights))[lead_in.mask]
    density = spectra_of(np.resize(left, max(len(left), 512))).mean(axis=0)
    share = min(
        _RESIDUAL_SHARE,
        _NOISE_SHARE * np.quantile(density, _QUIET_BINS) / (density.mean() + 1e-300),
    )
    allowed = min(share * selection.error(range(count)), _INTERFERENCE_SHARE * lead_in.samples)

    signals = in_order(taps)[2:]
    uses = np.array(
        [[signal in behind for signal in signals] for behind in (in_order([tap]) for tap in taps)],
        bool,
    ).reshape(count, -1)
    prices = np.array([_price(signal) for signal in signals])
    slots = np.unique([f"{id(tap.signal)} {tap.lag}" for tap in taps], return_inverse=True)[1]

    def cost(alive: np.ndarray) -> float:
        shared = alive.sum() - len(set(slots[alive]))
        return float(
            alive.sum() - (1 - _CONJUGATE_COST) * shared + prices @ uses[alive].any(axis=0)
        )

    inverse, weights = np.linalg.inv(loaded(selection.gram[:-1, :-1], RIDGE)), selection.weights
    alive, optional = np.ones(count, bool), np.arange(count) >= required
    while True:
        # A single tap, or all those that a signal is computed for.
        losses = np.abs(weights) ** 2 / np.maximum(inverse.diagonal().real, 1e-300)
        cheapest = np.argsort(np.where(alive & optional, losses, np.inf))[:4]
        groups = [np.arange(count) == tap for tap in cheapest] + list(uses.T)
        best, before = None, cost(alive)
        for group in (np.flatnonzero(group & alive) for group in groups):
            if len(group) and optional[group].all():
                step = np.linalg.solve(
                    inverse[np.ix_(group, group)], np.c_[weights[group], inverse[group]]
                )
                loss, rest = np.vdot(weights[group], step[:, 0]).real, alive.copy()
                rest[group] = False
                if loss <= allowed and (best is None or loss / (before - cost(rest)) < best[0]):
                    best = loss / (before - cost(rest)), loss, rest, inverse[:, group] @ step
        if best is None:
            return selection.only(np.flatnonzero(alive))
        _, loss, alive, change = best
        allowed, weights, inverse = allowed - loss, weights - change[:, 0], inverse - change[:, 1:]


def _price(signal: Signal) -> float:
    """The kernel's time for a signal, in taps."""
    if isinstance(signal, Filter):
        return len(signal.taps)
    if isinstance(signal, Curve):
        return 2 + len(signal.coefficients) / 2
    return 1.5 if isinstance(signal, Product) else 0
