"""Which samples of RX sit at a rail.

The fit has a detector too, in core/fitting/saturation.py. That one guesses freely, at any tone or
constellation, since a fit then tries each guess. Nothing tries these, so they must be sure.
"""

import numpy as np

_LEAST_LEVELS = 24  # A signal with fewer is a constellation, whose outer points are no rail.
_PROBES = 4096  # Enough samples to count those levels on.
_ACROSS_STEPS = 3  # Rounding alone spreads a circle's radius by less.
_CROWDED = 0.02  # No level of a smooth envelope holds this share of its samples,
_LEVELS = 100  # if it has this many up to its peak.
_SAME_SIZE = 1e-7  # Of the peak: equal in single precision.

# A pile that is exact. Distances are shares of the signal's range.
_AT_TOP, _NEAR_TOP = 1e-6, 0.02  # The first allows for single precision.
_TOP_OVER_NEAR = 0.7  # The samples at the top, against those that are only near it.
_LEAST_DIFFERENT = 3
_COARSE_STEP = 0.002  # That of a 9-bit converter.

# A pile that noise has blurred.
_BLURS = (0.01, 0.03)  # Of the peak: for little noise, and for more.
_LEAST_PILE, _LEAST_SHARE = 20, 0.005  # Chance gathers fewer samples under any peak.
_PILE_OVER_BELOW = 3  # Against as wide a band under it, which without a limiter holds more.


def at_rails(rx: np.ndarray, tx: np.ndarray) -> np.ndarray:
    """The samples piled up at an extreme of I, of Q or of the envelope.

    `tx` need not be aligned: it only says whether the envelope was constant when it was sent.
    """
    clipped = np.zeros(len(rx), bool)
    radius = np.abs(rx - rx.mean())
    for values in (rx.real, -rx.real, rx.imag, -rx.imag):
        pile, step = _pile(values, rx)
        # A rail cuts across a circle. One that only touches it is the top step of a quantiser.
        if pile.any() and np.ptp(radius[pile]) > _ACROSS_STEPS * step:
            clipped |= pile
    sent = np.sort(np.abs(tx))
    if np.mean(sent >= (1 - 1 / _LEVELS) * sent[-1]) < _CROWDED:  # It was not flat when sent.
        clipped |= _pile(np.abs(rx), rx)[0]
    if _is_smooth(sent):
        clipped |= _noisy_pile(np.abs(rx))
    return clipped


def _is_smooth(ordered: np.ndarray) -> bool:
    """Whether the upper half of an envelope favours no level, and does not repeat."""
    upper = ordered[ordered > ordered[-1] / 2] / (ordered[-1] or 1.0)
    if len(upper) < _LEAST_PILE or np.mean(np.diff(upper) < _SAME_SIZE) > 0.5:
        return False
    return bool(np.bincount((_LEVELS * upper).astype(int)).max() < _CROWDED * len(ordered))


def _noisy_pile(envelope: np.ndarray) -> np.ndarray:
    """A limiter's pile, blurred by the noise that is added after it."""
    depth = 1 - envelope / (envelope.max() or 1.0)
    for width in _BLURS:
        pile = depth < width
        count, below = pile.sum(), np.count_nonzero(depth < 2 * width) - pile.sum()
        least = max(_LEAST_PILE, _LEAST_SHARE * len(depth), _PILE_OVER_BELOW * below)
        if count > least and not pile.all():
            return pile
    return np.zeros(len(depth), bool)


def _pile(values: np.ndarray, rx: np.ndarray) -> tuple[np.ndarray, float]:
    """The samples at the top of `values` if they are a pile, and the step down to the next."""
    top, spread = float(values.max()), float(np.ptp(values))
    at_top = values >= top - _AT_TOP * max(spread, abs(top))
    count, nothing = at_top.sum(), (np.zeros(len(values), bool), 0.0)
    # A signal thins out towards its peak; only a limiter gathers more samples on it.
    near = np.count_nonzero(values >= top - _NEAR_TOP * spread) - count
    if count < max(_LEAST_DIFFERENT, _TOP_OVER_NEAR * near):
        return nothing
    # A repeating signal meets its own peak again, so count different samples.
    if at_top.all() or len(set(rx[at_top].tolist())) < _LEAST_DIFFERENT:
        return nothing
    lower = values[~at_top].max()
    # With coarse steps, a few samples share any value, so the top must far outnumber the next.
    if top - lower >= _COARSE_STEP * spread and count <= 4 + 2 * (values == lower).sum():
        return nothing
    probes = values[:: len(values) // _PROBES + 1]
    return (at_top, top - lower) if len(set(probes.tolist())) > _LEAST_LEVELS else nothing
