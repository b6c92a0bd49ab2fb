"""Dropping the terms that do not pay for their cycles."""

import numpy as np

from sdrsic.core.basis import AmAmPm, BasisFunction, Filter, Product, Tap, in_order
from sdrsic.core.fitting.gram import RIDGE, loaded
from sdrsic.core.fitting.lead_in import LeadIn, spectra_of
from sdrsic.core.fitting.selection import Selection
from sdrsic.core.tuning import TUNING

_T = TUNING.fitting.selection
_CONJUGATE_COST = 0.25  # A tap's conjugate is filtered along with it, and costs only its update.


def thrifty(selection: Selection, lead_in: LeadIn, required: int) -> Selection:
    """`selection`, less the terms that save most time for their error. The first ones stay."""
    count, costs = len(selection.taps), _Costs(selection.taps)
    allowed = _allowed_error(selection, lead_in)
    dearest = _T.tap_share * allowed
    inverse, weights = np.linalg.inv(loaded(selection.gram[:-1, :-1], RIDGE)), selection.weights
    alive, optional = np.ones(count, bool), np.arange(count) >= required
    while True:
        losses = np.abs(weights) ** 2 / np.maximum(inverse.diagonal().real, 1e-300)
        cheapest = np.argsort(np.where(alive & optional, losses, np.inf))[:4]
        offers = []
        # A single tap, or all those that some signal is computed for.
        for dropped in (*(np.arange(count) == tap for tap in cheapest), *costs.uses.T):
            group = np.flatnonzero(dropped & alive)
            if len(group) and optional[group].all():
                both = np.c_[weights[group], inverse[group]]
                step = np.linalg.solve(inverse[np.ix_(group, group)], both)
                loss, rest = np.vdot(weights[group], step[:, 0]).real, alive & ~dropped
                price = loss / (costs.of(alive) - costs.of(rest))
                offers += [(price, loss, rest, group, step)] * bool(
                    loss <= allowed and price <= dearest
                )
        if not offers:
            return selection.only(np.flatnonzero(alive))
        _, loss, alive, group, step = min(offers, key=lambda offer: offer[0])
        change = inverse[:, group] @ step
        allowed, weights, inverse = allowed - loss, weights - change[:, 0], inverse - change[:, 1:]


def is_as_good(cheaper: Selection, selection: Selection, lead_in: LeadIn) -> bool:
    """Whether it gives up no more than one tap may."""
    loss = cheaper.whole_error - selection.whole_error
    return loss <= _T.tap_share * _allowed_error(selection, lead_in)


def _allowed_error(selection: Selection, lead_in: LeadIn) -> float:
    left = (lead_in.y - lead_in.evaluate.combine(selection.taps, selection.weights))[lead_in.mask]
    density = spectra_of(left).mean(axis=0)
    noise = np.quantile(density, _T.noise_quantile) / (density.mean() + 1e-300)
    share = min(_T.residual_share, _T.noise_share * float(noise))
    return min(share * selection.whole_error, _T.interference_share * lead_in.samples)


class _Costs:
    """The kernel's time, in taps. `uses[tap, signal]` says which signals a tap needs."""

    def __init__(self, taps: tuple[Tap, ...]) -> None:
        signals, needs = in_order(taps), [in_order([tap]) for tap in taps]
        self.uses = np.array([[signal in need for signal in signals] for need in needs])[:, 2:]
        self._prices = np.array([_price(signal) for signal in signals[2:]])
        slots: dict[tuple[BasisFunction, int], int] = {}
        self._slots = np.array([slots.setdefault((t.signal, t.lag), len(slots)) for t in taps])

    def of(self, alive: np.ndarray) -> float:
        slots = len(set(self._slots[alive].tolist()))
        taps = slots + _CONJUGATE_COST * (alive.sum() - slots)
        return float(taps + self._prices @ self.uses[alive].any(axis=0))


def _price(signal: BasisFunction) -> float:
    """The kernel's time for a signal, in taps."""
    if isinstance(signal, Filter):
        return len(signal.taps)
    if isinstance(signal, AmAmPm):
        return 2 + len(signal.coefficients) / 2
    return 1.5 if isinstance(signal, Product) else 0
