"""The analysis of TX: what kind of signal it is, and where it is on the air."""

import numpy as np

from sdrsic.core.acquire.arrays import median, power
from sdrsic.core.samples import Source
from sdrsic.core.tuning import TUNING

_T = TUNING.acquisition.waveform
_READ_SAMPLES = 1 << 15
_ROUNDING = 1e-9


def has_carrier(tx: np.ndarray) -> bool:
    """Whether its mean is much of its power. That may also be the zero of unsigned counts."""
    return bool(abs(tx.mean()) ** 2 > _T.carrier_share * np.vdot(tx, tx).real / len(tx))


def is_narrow(tx: np.ndarray) -> bool:
    """Whether it is a single tone at nearly every moment, as carriers, sweeps and hops are."""
    block, lag = _T.tone_block_samples, _T.tone_lag_samples
    least = _T.tone_correlation * power(tx).sum() * (block - lag) / block
    return bool(np.abs(_tones(tx, block, lag)).sum() > least)


def is_sparse(tx: np.ndarray) -> bool:
    """Whether its energy lies in a few hundred samples."""
    level = power(tx)
    return bool(level.sum() ** 2 < _T.sparse_samples * (level @ level))


def sweep_rate(tx: np.ndarray) -> float:
    """By how many cycles a sample its frequency moves each sample, if it does so steadily."""
    block, apart = _T.sweep_block_samples, _T.sweep_lag_blocks
    tones = _tones(tx, block, 1)
    if len(tones) < apart**2:
        return 0.0
    steps = np.angle(tones[apart:] * tones[:-apart].conj()) / (2 * np.pi * apart * block)
    rate = median(np.abs(steps))
    scatter = median(np.abs(steps[apart:] - steps[:-apart]))
    return rate if scatter < _T.sweep_scatter_rates * rate > _ROUNDING else 0.0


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
    if level and change <= start + _T.rise_samples:
        return start
    after = tx[change : min(change + _READ_SAMPLES, len(tx))]
    with np.errstate(all="ignore"):
        idle = not level or abs(after.mean() - level) < _T.idle_spreads * after.std()
    return change if idle else start


def sent_samples(tx: Source) -> int:
    """Its length, less the zeros at its end."""
    for stop in range(len(tx), 0, -_READ_SAMPLES):
        start = max(stop - _READ_SAMPLES, 0)
        sent = np.flatnonzero(tx[start:stop])
        if len(sent):
            return start + int(sent[-1]) + 1
    return 0
