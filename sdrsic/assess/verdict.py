"""What keeps the residual where it is, judged from its shape, and what to try next."""

from dataclasses import dataclass

import numpy as np

from sdrsic.core.samples import delayed, mean_power


@dataclass(frozen=True)
class Limit:
    """`cause` is one of the keys of `ADVICE`."""

    cause: str
    advice: str


ADVICE = {
    "noise floor": "Nothing is left to cancel; only a quieter receiver would do better.",
    "clipping": "Lower the RX gain, or the TX gain, and record again.",
    "phase noise": "Run TX and RX from one oscillator, and shorten the path between them.",
    "drift": "The weights lag the channel. Let enough of them adapt, and steady the set-up.",
    "unmodelled distortion": "Back the amplifier off, or record for longer to fit a richer model.",
    "noise or another signal": "What is left does not follow TX: receiver noise, or a far end.",
    "precision": "The residual is at the rounding error of single precision.",
}
_FIXED_BASIS_ADVICE = "Try the auto algorithm, whose basis is richer."


def clipped_share(rx: np.ndarray) -> float:
    """The share of samples piled up at a rail: an extreme of I, of Q or of the envelope."""
    clipped = np.zeros(len(rx), bool)
    for values in (rx.real, -rx.real, rx.imag, -rx.imag, np.abs(rx)):
        top, spread = float(values.max()), float(np.ptp(values))
        at_rail = values >= top - 1e-6 * spread
        # A signal thins out towards its peak; only a limiter gathers more samples on it.
        below = np.count_nonzero(values >= top - 0.02 * spread) - at_rail.sum()
        # A repeating signal meets its own peak again, so count different samples.
        piled = at_rail.sum() >= 0.7 * below and len(set(rx[at_rail].tolist())) >= 3
        if piled and not at_rail.all():  # With coarse steps, a few samples share any value.
            lower = values[~at_rail].max()
            piled = top - lower < 0.002 * spread or at_rail.sum() > 4 + 2 * (values == lower).sum()
        if piled and len(set(values[:4096].tolist())) > 24:
            clipped |= at_rail
    return float(clipped.mean())


def find_limit(
    rx: np.ndarray,
    error: np.ndarray,
    estimate: np.ndarray,
    above_noise_db: float | None,
    basis: str,
) -> Limit:
    """`estimate` is what was taken from `rx`, and `error` the residual less any known far end."""
    scale = mean_power(estimate - estimate.mean()) ** 0.5 or 1.0
    p, e = (estimate - estimate.mean()).astype(complex) / scale, error.astype(complex) / scale
    if above_noise_db is not None and above_noise_db < 1:
        cause = "noise floor"
    elif mean_power(e) < 1e-11:
        cause = "precision"
    elif clipped_share(rx):
        cause = "clipping"
    else:
        cause = _cause_by_shape(p, e)
    fixed = cause == "unmodelled distortion" and basis != "auto"
    return Limit(cause, _FIXED_BASIS_ADVICE if fixed else ADVICE[cause])


def _cause_by_shape(p: np.ndarray, e: np.ndarray) -> str:
    along = e * p.conj()
    # Phase noise is at right angles to the interference, and moves slowly beside it.
    size = 8
    smooth = along[: len(e) // size * size].reshape(-1, size).sum(axis=1)
    strong = np.abs(p) > _median(np.abs(p))
    wander = np.mean(np.minimum(smooth.imag**2, 10 * _median(smooth.imag**2)))
    swell = np.mean(np.minimum(smooth.real**2, 10 * _median(smooth.real**2)))
    cubic = p * np.abs(p) ** 2
    quintic = cubic * np.abs(p) ** 2
    still = _explained([p], e, len(e))
    if _explained([p, cubic, quintic], e, len(e)) > still + 0.2:
        return "unmodelled distortion"
    if wander > 2.5 * swell and still < 0.5:
        return "phase noise"
    if _explained([p], e, 512) > 0.25:
        return "drift"
    if mean_power(e[strong]) > 1.3 * mean_power(e[~strong]):
        return "unmodelled distortion"
    return "noise or another signal"


def _explained(signals: list[np.ndarray], e: np.ndarray, length: int) -> float:
    """The share of `e` that short filters on `signals` explain, fitted anew every `length`."""
    rows = np.array([delayed(signal, lag) for signal in signals for lag in range(-2, 3)])
    length = min(length, len(e))
    count = len(e) // length
    a = rows[:, : count * length].reshape(len(rows), count, length).transpose(1, 0, 2)
    products = a.conj() @ e[: count * length].reshape(count, length, 1)
    gram = a.conj() @ a.transpose(0, 2, 1) + 1e-6 * length * np.eye(len(rows))
    energy = np.vdot(products, np.linalg.solve(gram, products)).real
    return float(energy / (mean_power(e) * count * length) - 2 * len(rows) / length)


def _median(values: np.ndarray) -> float:
    """np.median imports numpy.ma, which takes longer than the whole diagnosis."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])
