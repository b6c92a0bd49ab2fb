"""Two ways in which a canceller does harm that its score does not show."""

import numpy as np

from sdrsic.assess.evidence import EARLY_LAG, Ending
from sdrsic.assess.regression import fitted
from sdrsic.assess.spectrum import density, frequencies
from sdrsic.dsp.least_squares import runs_of
from sdrsic.dsp.samples import mean_power
from sdrsic.units import to_db

_LEAST_SAMPLES, _MOST_SAMPLES = 1024, 1 << 13
_CAUSAL_LAGS = range(EARLY_LAG, 24)
_LEAST_ECHO = 1e-7  # Of the power of RX: -70 dB.
_ONE_PATH = 0.25  # The share of it that one lag must explain.
_CLEAR_LAG = 2 * EARLY_LAG  # The precursor of a sharp filter peaks nearer than this.
_BINS, _LEAST_BINS = 64, 3
_CLEARLY_LOUDER = 2  # 3 dB. A mean over so many samples scatters by under 1 dB.
_ROUNDING = 1e-10  # Of the mean density of RX.


def early_echo(ending: Ending) -> tuple[int, float] | None:
    """The lag and level in dBc of a copy of TX that the model takes from before the main path."""
    if len(ending) < _LEAST_SAMPLES or not ending.early.any():
        return None
    ending = ending.last(_MOST_SAMPLES)
    # Where TX is narrow, early taps only stand in for later ones. Single precision regularises.
    causal = ending.lagged(ending.references.astype(np.complex64), _CAUSAL_LAGS)
    early = ending.early - fitted(causal, ending.early)
    size, power = len(ending.padded_tx), mean_power(early)
    products = np.fft.ifft(np.fft.fft(ending.references) * np.fft.fft(early, size).conj())
    ahead = (
        np.abs(products[:, ending.margin : 2 * ending.margin]).max(axis=0) ** 2 / len(early) ** 2
    )
    carries_weight = power > max(mean_power(ending.error), _LEAST_ECHO)
    if not carries_weight or ahead.max() < _ONE_PATH * power:
        return None
    lag = -int(ahead.argmax())
    return (lag, to_db(mean_power(ending.early))) if lag <= _CLEAR_LAG else None


def louder_band(ending: Ending) -> tuple[float, float, float] | None:
    """The edges, in cycles a sample, of the band in which the residual most exceeds RX; and dB."""
    if len(ending) < _LEAST_SAMPLES:
        return None
    rx, residual = (density(v[-_MOST_SAMPLES:], _BINS) for v in (ending.rx, ending.residual))
    louder = residual > _CLEARLY_LOUDER * rx + _ROUNDING
    bands = [
        (to_db(residual[first:stop].sum() / (rx[first:stop].sum() + 1e-300)), first, stop)
        for first, stop in runs_of(louder).tolist()
        if stop - first >= _LEAST_BINS
    ]
    if not bands:
        return None
    excess_db, first, stop = max(bands)
    low, high = frequencies(_BINS)[[first, stop - 1]]
    return float(low), float(high), excess_db
