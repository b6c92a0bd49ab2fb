"""What TX is like, and where it begins and ends."""

import numpy as np

from sdrsic.core.acquire.arrays import median, power
from sdrsic.core.samples import Source

_READ_SAMPLES = 1 << 15


def has_carrier(tx: np.ndarray) -> bool:
    """Whether its mean is a tenth of its power. That may also be the zero of unsigned counts."""
    return bool(abs(tx.mean()) ** 2 > 0.1 * np.vdot(tx, tx).real / len(tx))


def is_narrow(tx: np.ndarray) -> bool:
    """Whether it is a single tone at nearly every moment, as carriers, sweeps and hops are."""
    return bool(np.abs(_tones(tx, 64, 4)).sum() > 0.97 * power(tx).sum() * 60 / 64)


def is_sparse(tx: np.ndarray) -> bool:
    """Whether its energy lies in a few hundred samples."""
    level = power(tx)
    return bool(level.sum() ** 2 < 512 * (level @ level))


def sweep_rate(tx: np.ndarray) -> float:
    """By how many cycles a sample its frequency moves each sample, if it does so steadily."""
    tones = _tones(tx, 32, 1)
    if len(tones) < 16:
        return 0.0
    steps = np.angle(tones[4:] * tones[:-4].conj()) / (2 * np.pi * 4 * 32)
    rate = median(np.abs(steps))
    return rate if median(np.abs(steps[4:] - steps[:-4])) < 0.3 * rate > 1e-9 else 0.0


def _tones(tx: np.ndarray, block: int, lag: int) -> np.ndarray:
    """Each block's autocorrelation, whose angle tells its frequency."""
    rows = tx[: len(tx) // block * block].reshape(-1, block)
    return (rows[:, lag:] * rows[:, :-lag].conj()).sum(axis=1, dtype=complex)


def first_change(values: Source, start: int = 0) -> int | None:
    """The first sample that differs from the one at `start`."""
    for at in range(start, len(values), _READ_SAMPLES):
        changed = values[at : min(at + _READ_SAMPLES, len(values))] != values[start : start + 1]
        if changed.any():
            return at + int(changed.argmax())
    return None


def first_sent(tx: Source, start: int = 0) -> int | None:
    """The first sample from `start` on that is not idle: at zero, or at that of unsigned counts."""
    change, level = first_change(tx, start), tx[start : min(start + 1, len(tx))].sum()
    if change is None:
        return start if level else None
    if level and change <= start + 8:
        return start
    after = tx[change : min(change + _READ_SAMPLES, len(tx))]
    with np.errstate(all="ignore"):
        return change if not level or abs(after.mean() - level) < 0.05 * after.std() else start


def sent_samples(tx: Source) -> int:
    """Its length, less the zeros at its end."""
    for stop in range(len(tx), 0, -_READ_SAMPLES):
        start = max(stop - _READ_SAMPLES, 0)
        sent = np.flatnonzero(tx[start:stop])
        if len(sent):
            return start + int(sent[-1]) + 1
    return 0
