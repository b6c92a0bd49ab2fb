"""The analysis of TX: what kind of signal it is, and where it is on the air.

Sweeps are told by their phase, which is quadratic, so that taking lag products twice leaves a
constant. The thresholds, and the test for a few tones, are our own.
"""

import numpy as np

from sdrsic.core.tuning import TUNING
from sdrsic.dsp.arrays import effective_count, lag_products, median, power, scaled
from sdrsic.dsp.samples import Source

_T = TUNING.acquisition.waveform
_READ_SAMPLES = 1 << 15
_BINS, _SPECTRUM_SAMPLES, _ROUNDING = 64, 512, 1e-9


def on_air(levels: np.ndarray) -> np.ndarray:
    """Which of these powers are near TX's usual one, however long its gaps are."""
    return levels * levels.sum() >= _T.on_air_ratio * (levels @ levels)


def has_carrier(tx: np.ndarray) -> bool:
    """Whether its mean is much of its power. That may also be the zero of unsigned counts."""
    return bool(abs(tx.mean()) ** 2 > _T.carrier_share * np.vdot(tx, tx).real / len(tx))


def spectral_lines(tx: np.ndarray) -> float:
    """How many bins of its periodogram hold its power. With few, many delays fit alike."""
    spectrum = np.fft.fft(tx[: 1 << len(tx).bit_length() - 1].astype(np.complex64), norm="ortho")
    return float(effective_count(power(spectrum).astype(float)))


def is_tonal(tx: np.ndarray) -> bool:
    """Whether it is a carrier, a few tones, a sweep or hops. Modulation is not, FM included."""
    x = scaled("TX", tx, range(len(tx)))
    return len(x) <= 3 * _T.chirp_lag_samples or not x.any() or is_chirp(x) or is_few_tones(x)


def is_few_tones(x: np.ndarray) -> bool:
    """Whether both its halves have the same few spectral lines."""
    a, b = power(np.fft.fft(np.resize(x, (2, len(x) // 2)) * np.hanning(len(x) // 2)))
    steady = a @ b > _T.steady_correlation * np.sqrt((a @ a) * (b @ b))
    return bool(steady and effective_count(a + b) < _T.most_lines)


def is_chirp(x: np.ndarray) -> bool:
    """Whether it is one tone at nearly every moment, whose frequency holds or moves steadily."""
    level, lag = power(x), _T.chirp_lag_samples
    if len(x) <= 3 * lag or effective_count(level) * _T.envelope_kurtosis <= on_air(level).sum():
        return False
    rate = lag_products(lag_products(x, lag), lag)[2 * lag :]
    held = abs(np.vdot(rate[lag:], rate[:-lag]))
    return bool(held > _T.chirp_correlation * power(rate[lag:]).sum())


def occupancy(x: np.ndarray) -> float:
    """The share of the band that `x` typically fills within a few hundred samples."""
    spectra = spectra_of(x)
    return float(np.median(effective_count(spectra[on_air(spectra.sum(axis=1))]))) / _BINS


def spectra_of(x: np.ndarray) -> np.ndarray:
    """Welch's power spectrum of every 512 samples, one a row. Too few for one are repeated."""
    x = np.resize(x, max(len(x) // _SPECTRUM_SAMPLES, 1) * _SPECTRUM_SAMPLES)
    blocks = x.reshape(-1, _SPECTRUM_SAMPLES // _BINS, _BINS) * np.hanning(_BINS)
    with np.errstate(all="ignore"):  # A NaN is reported where it is used.
        return np.nan_to_num(power(np.fft.fft(blocks)).sum(axis=1))


def sweep_rate(tx: np.ndarray) -> float:
    """By how many cycles a sample its frequency moves each sample, if it does so steadily."""
    block, apart = _T.sweep_block_samples, _T.sweep_lag_blocks
    rows = tx[: len(tx) // block * block].reshape(-1, block)
    tones = (rows[:, 1:] * rows[:, :-1].conj()).sum(axis=1, dtype=complex)
    if len(tones) < apart**2:
        return 0.0
    steps = np.angle(tones[apart:] * tones[:-apart].conj()) / (2 * np.pi * apart * block)
    rate = median(np.abs(steps))
    scatter = median(np.abs(steps[apart:] - steps[:-apart]))
    return rate if scatter < _T.sweep_scatter_rates * rate > _ROUNDING else 0.0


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
