"""What TX is like, and where it begins and ends."""

import numpy as np

from sdrsic.core.acquire.arrays import median, power
from sdrsic.core.samples import Source

# A filter's own rise takes this long, so a shorter wait is no silence.
RISE_SAMPLES = 8
_READ_SAMPLES = 1 << 15
# A mean with this share of the power would drown the rest of TX in a correlation.
_CARRIER_SHARE = 0.1
# One tone keeps this likeness to itself over the lag, within a block. Modulation does not.
_TONE_LIKENESS, _TONE_BLOCK, _TONE_LAG = 0.97, 64, 4
_SPARSE_SAMPLES = 512  # So few may match by chance, however well.
# A sweep is measured between blocks a few apart, and it takes several such steps to see it steady.
_SWEEP_BLOCK, _SWEEP_APART, _LEAST_SWEEP_BLOCKS = 32, 4, 16
_SWEEP_SCATTER = 0.3  # Of the rate. Hops and modulation scatter by more than the rate itself.
_STILL = 1e-9  # A scatter that is rounding alone, as a tone's is.
# Unsigned counts idle at their mean, to within this much of their spread.
_IDLE_ERROR = 0.05


def has_carrier(tx: np.ndarray) -> bool:
    """Whether its mean is much of its power. That may also be the zero of unsigned counts."""
    return bool(abs(tx.mean()) ** 2 > _CARRIER_SHARE * np.vdot(tx, tx).real / len(tx))


def is_narrow(tx: np.ndarray) -> bool:
    """Whether it is a single tone at nearly every moment, as carriers, sweeps and hops are."""
    least = _TONE_LIKENESS * power(tx).sum() * (_TONE_BLOCK - _TONE_LAG) / _TONE_BLOCK
    return bool(np.abs(_tones(tx, _TONE_BLOCK, _TONE_LAG)).sum() > least)


def is_sparse(tx: np.ndarray) -> bool:
    """Whether its energy lies in a few hundred samples."""
    level = power(tx)
    return bool(level.sum() ** 2 < _SPARSE_SAMPLES * (level @ level))


def sweep_rate(tx: np.ndarray) -> float:
    """By how many cycles a sample its frequency moves each sample, if it does so steadily."""
    tones, apart = _tones(tx, _SWEEP_BLOCK, 1), _SWEEP_APART
    if len(tones) < _LEAST_SWEEP_BLOCKS:
        return 0.0
    steps = np.angle(tones[apart:] * tones[:-apart].conj()) / (2 * np.pi * apart * _SWEEP_BLOCK)
    rate = median(np.abs(steps))
    scatter = median(np.abs(steps[apart:] - steps[:-apart]))
    return rate if scatter < _SWEEP_SCATTER * rate > _STILL else 0.0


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
    if level and change <= start + RISE_SAMPLES:
        return start
    after = tx[change : min(change + _READ_SAMPLES, len(tx))]
    with np.errstate(all="ignore"):
        idle = not level or abs(after.mean() - level) < _IDLE_ERROR * after.std()
    return change if idle else start


def sent_samples(tx: Source) -> int:
    """Its length, less the zeros at its end."""
    for stop in range(len(tx), 0, -_READ_SAMPLES):
        start = max(stop - _READ_SAMPLES, 0)
        sent = np.flatnonzero(tx[start:stop])
        if len(sent):
            return start + int(sent[-1]) + 1
    return 0
