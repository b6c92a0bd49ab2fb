"""Whether TX and RX were given the wrong way round. Either explains the other almost as well."""

import numpy as np

from sdrsic.assess.evidence import Ending
from sdrsic.assess.regression import fitted
from sdrsic.assess.spectrum import density
from sdrsic.dsp.samples import mean_power

_LEAST_SAMPLES, _MOST_SAMPLES = 512, 1 << 13
_REPEAT_SAMPLES = 8  # Noise never lets this many samples in a row come again.
_BINS = 64
_LAGS = range(-24, 25)  # The inverse of a channel reaches both ways.
_FAR_CLEANER = 100
_LEAST_FLOOR = 1e-9  # Of the mean density. Below it lies only what the window leaks.
_SAME_LEVEL = 4  # To within 6 dB.
_POOR_FIT = 0.1  # What a filter leaves, against what it explains.
_LEAST_SWING = 0.5  # The deviation of TX's power: 1 for noise, and 0 for a flat envelope.
_BEYOND_CHANCE = 8  # Deviations.


def signs_of_exchange(ending: Ending, sent: np.ndarray, rx_leads: bool) -> list[str]:
    """In words; none unless there is one that nothing else explains, or two that something may.

    A recorder that starts late makes RX lead, a filter cleans its skirts, and some amplifiers
    expand.
    """
    if len(ending) < _LEAST_SAMPLES:
        return []
    if _only_rx_repeats(ending.rx[-_MOST_SAMPLES:], sent[-_MOST_SAMPLES:]):
        return ["RX repeats itself to the bit, as no receiver's output does, and TX does not"]
    ending = ending.last(_MOST_SAMPLES, _LAGS.stop)
    tx, rx, residual = (
        density(values - values.mean(), _BINS) / (np.var(whole) + 1e-300)
        for values, whole in ((ending.tx,) * 2, (ending.rx,) * 2, (ending.residual, ending.rx))
    )
    tx_floor, rx_floor = (np.sort(levels)[_BINS // 20] for levels in (tx, rx))
    # A floor shows where RX is quietest. If TX has a signal there, the receiver has filtered it.
    is_floor = _LEAST_FLOOR < tx_floor > np.median(tx[rx <= rx_floor]) / _SAME_LEVEL
    cleaner = is_floor and tx_floor > _FAR_CLEANER * rx_floor
    floor_over_residual = tx_floor * tx.sum() / (tx @ residual + 1e-300)
    if cleaner and 1 / _SAME_LEVEL < floor_over_residual < _SAME_LEVEL:
        return ["TX has a noise floor at the level of the residual, and RX has none"]
    signs = ["RX comes before TX"] * rx_leads + ["RX is cleaner than TX"] * bool(cleaner)
    if signs and _expands(ending):
        signs.append("the gain rises at the peaks, where an amplifier's falls")
    return signs if len(signs) > 1 else []


def _only_rx_repeats(rx: np.ndarray, tx: np.ndarray) -> bool:
    rx, tx = ((v - v.mean()) / (v.std() or 1.0) for v in (rx, tx.astype(complex)))
    steps = np.diff(np.sort(rx.real))
    if not (steps.any() and _repeats(rx)):
        return False
    # A tone repeats once it is rounded, so round TX as coarsely as RX is.
    step = max(steps[steps > 0].min(), 1e-6)
    return not _repeats(np.round(tx / step) * step)


def _repeats(values: np.ndarray) -> bool:
    """Quiet stretches do not count, nor does one that stands still, as at a rail."""
    marks = np.convolve(values, np.exp(1j * np.arange(_REPEAT_SAMPLES) ** 2), "valid")
    marks = np.sort((marks.real + np.e * marks.imag)[np.abs(marks) > 1])
    again = marks[1:][np.diff(marks) == 0]
    return bool(np.count_nonzero(np.diff(again)) >= 2 * _REPEAT_SAMPLES)


def _expands(ending: Ending) -> bool:
    """Seen backwards, the amplifier comes after the filter."""
    rows = np.vstack([ending.lagged(ending.padded_tx, _LAGS) * ending.turn(), ending.turn()])
    rx = ending.rx - ending.rx.mean()
    linear = fitted(rows, rx)
    level = np.abs(linear) ** 2
    # It takes a good fit, and peaks: those of a flat envelope are the channel's doing.
    swing = np.std(np.abs(ending.tx) ** 2)
    if np.var(rx - linear) > _POOR_FIT * level.mean() or swing < _LEAST_SWING:
        return False
    cubic = linear * level
    cubic, error = cubic - fitted(rows, cubic), rx - linear
    chance = (mean_power(cubic) * mean_power(error) * len(error)) ** 0.5
    return bool(np.vdot(cubic, error).real > _BEYOND_CHANCE * chance)
