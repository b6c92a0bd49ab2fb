"""Which samples of RX sit at a rail."""

import numpy as np

_LEAST_LEVELS = 24  # A signal with fewer is a constellation, whose outer points are no rail.
_LEAST_PILE = 20


def at_rails(rx: np.ndarray, tx: np.ndarray) -> np.ndarray:
    """The samples piled up at an extreme of I, of Q or of the envelope.

    `tx` need not be aligned: it only says whether the envelope was constant when it was sent.
    """
    clipped = np.zeros(len(rx), bool)
    radius = np.abs(rx - rx.mean())
    for values in (rx.real, -rx.real, rx.imag, -rx.imag):
        pile, step = _pile(values, rx)
        # A rail cuts across a circle. One that only touches it is the top step of a quantiser.
        if pile.any() and np.ptp(radius[pile]) > 3 * step:
            clipped |= pile
    sent = np.sort(np.abs(tx))
    if np.mean(sent >= 0.99 * sent[-1]) < 0.02:
        clipped |= _pile(np.abs(rx), rx)[0]
    if _is_smooth(sent):
        clipped |= _noisy_pile(np.abs(rx))
    return clipped


def _is_smooth(ordered: np.ndarray) -> bool:
    """Whether the upper half of an envelope favours no level, and does not repeat."""
    upper = ordered[ordered > ordered[-1] / 2] / (ordered[-1] or 1.0)
    if len(upper) < _LEAST_PILE or np.mean(np.diff(upper) < 1e-7) > 0.5:
        return False
    return bool(np.bincount((100 * upper).astype(int)).max() < 0.02 * len(ordered))


def _noisy_pile(envelope: np.ndarray) -> np.ndarray:
    """A limiter's pile, blurred by the noise that is added after it."""
    depth = 1 - envelope / (envelope.max() or 1.0)
    for width in (0.01, 0.03):
        pile = depth < width
        count, below = pile.sum(), np.count_nonzero(depth < 2 * width) - pile.sum()
        if count > max(_LEAST_PILE, 0.005 * len(depth), 3 * below) and not pile.all():
            return pile
    return np.zeros(len(depth), bool)


def _pile(values: np.ndarray, rx: np.ndarray) -> tuple[np.ndarray, float]:
    """The samples at the top of `values` if they are a pile, and the step down to the next."""
    top, spread = float(values.max()), float(np.ptp(values))
    at_top = values >= top - 1e-6 * max(spread, abs(top))
    count, nothing = at_top.sum(), (np.zeros(len(values), bool), 0.0)
    # A signal thins out towards its peak; only a limiter gathers more samples on it.
    if count < max(3, 0.7 * (np.count_nonzero(values >= top - 0.02 * spread) - count)):
        return nothing
    # A repeating signal meets its own peak again, so count different samples.
    if at_top.all() or len(set(rx[at_top].tolist())) < 3:
        return nothing
    lower = values[~at_top].max()
    # With coarse steps, a few samples share any value.
    if top - lower >= 0.002 * spread and count <= 4 + 2 * (values == lower).sum():
        return nothing
    probes = values[:: len(values) // 4096 + 1]
    return (at_top, top - lower) if len(set(probes.tolist())) > _LEAST_LEVELS else nothing
