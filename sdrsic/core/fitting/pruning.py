"""Pruning: backward elimination of the terms that do not pay their cost.

With P the inverse of the Gram matrix, dropping the weights w_g and refitting the rest raises the
squared error by w_g^H (P_gg)^-1 w_g (Hassibi, Stork and Wolff, IEEE Int. Conf. Neural Networks,
1993). The cost is either a count of taps or the kernel's time.
"""

from collections.abc import Iterator

import numpy as np

from sdrsic.core.basis import AmAmPm, BasisFunction, Filter, Product, Tap, in_order
from sdrsic.dsp.least_squares import RIDGE, fit, loaded

_CONJUGATE_COST = 0.25  # A tap's conjugate is filtered along with it, and costs only its update.
_OFFERS = 4  # The least useful taps, of which one may be dearer than the others.


class KernelTime:
    """In taps. `uses[tap, function]` says which basis functions a tap needs."""

    def __init__(self, taps: tuple[Tap, ...]) -> None:
        functions, needs = in_order(taps)[2:], [in_order([tap]) for tap in taps]
        self.uses = np.array([[each in need for each in functions] for need in needs], bool)
        self._prices = np.array([_price(each) for each in functions])
        slots: dict[tuple[BasisFunction, int], int] = {}
        self._slots = np.array([slots.setdefault((t.signal, t.lag), len(slots)) for t in taps])

    def of(self, alive: np.ndarray) -> float:
        slots = len(set(self._slots[alive].tolist()))
        taps = slots + _CONJUGATE_COST * (alive.sum() - slots)
        return float(taps + self._prices @ self.uses[alive].any(axis=0))


def _price(function: BasisFunction) -> float:
    if isinstance(function, Filter):
        return len(function.taps)
    if isinstance(function, AmAmPm):
        return 2 + len(function.coefficients) / 2
    return 1.5 if isinstance(function, Product) else 0


def eliminations(
    gram: np.ndarray,
    required: int,
    time: KernelTime | None = None,
    budget: float = np.inf,
    most_price: float = np.inf,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Which taps are alive, and their weights: at first, and after each cheapest loss.

    The first `required` stay. In all it loses at most `budget`, and `most_price` a unit of cost.
    """
    count = len(gram) - 1
    inverse, weights = np.linalg.inv(loaded(gram[:-1, :-1], RIDGE)), fit(gram, np.arange(count))
    alive, optional = np.ones(count, bool), np.arange(count) >= required
    while True:
        yield alive, weights
        losses = np.abs(weights) ** 2 / np.maximum(np.abs(inverse.diagonal()), 1e-100)
        least = np.argsort(np.where(alive & optional, losses, np.inf))[: _OFFERS if time else 1]
        offers, now = [], time.of(alive) if time else 0
        # A single tap, or all those that some function is computed for.
        for dropped in (
            *(np.arange(count) == tap for tap in least),
            *(time.uses.T if time else ()),
        ):
            group = np.flatnonzero(dropped & alive)
            # A group loses at least as much as its dearest tap.
            if len(group) and optional[group].all() and losses[group].max() <= budget:
                own, loss = weights[group], losses[group[0]]
                if len(group) > 1:
                    loss = np.vdot(own, np.linalg.solve(inverse[np.ix_(group, group)], own)).real
                if loss <= budget:
                    price = loss / (now - time.of(alive & ~dropped) if time else 1)
                    offers += [(price, loss, alive & ~dropped, group)] * int(price <= most_price)
        if not offers:
            return
        _, loss, alive, group = min(offers, key=lambda offer: offer[0])
        both = np.hstack([weights[group, None], inverse[group]])
        change = inverse[:, group] @ np.linalg.solve(inverse[np.ix_(group, group)], both)
        budget, weights, inverse = budget - loss, weights - change[:, 0], inverse - change[:, 1:]
