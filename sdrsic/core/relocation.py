"""Finding a fitted model again in RX whose delay, gain or DC has moved."""

from dataclasses import replace

import numpy as np

from sdrsic.core.acquire.delay import Alignment
from sdrsic.core.acquire.legacy import best_match
from sdrsic.core.model import Model
from sdrsic.core.samples import Source, excerpt, mean_power

SEARCH_SAMPLES = 1 << 16


def relocate(
    model: Model, tx: Source, rx: np.ndarray, start: int, delay: int
) -> tuple[Model, float]:
    """`model` at the delay near `delay`, gain and DC that best fit `rx`, and the level left."""
    stop = start + len(rx)
    # The correlation peak need not be the tap that the model calls zero: try its neighbours.
    around = replace(model, delay_samples=delay).interference(tx, start - 8, stop + 8)
    fits = {shift: _with_gain(around[8 - shift :][: len(rx)], rx) for shift in range(-8, 9)}
    shift = min(fits, key=lambda shift: fits[shift][2])
    gain, dc, left = fits[shift]
    if abs(gain) < 1e-6 * model.rx_rms:
        return model, np.inf
    gain = gain / model.rx_rms * np.exp(0.5j * model.rotation_rad * len(rx))
    moved = replace(model, delay_samples=delay + shift, gain=gain, dc=dc / model.rx_rms)
    return moved, left / model.rx_rms**2


def search(model: Model, tx: Source, rx: np.ndarray, start: int) -> Alignment:
    """The strongest path from TX to `rx`, within `SEARCH_SAMPLES` of the model's delay."""
    centre = start - model.delay_samples
    for reach in (2048, SEARCH_SAMPLES):
        first = max(centre - reach, 0)
        sent = excerpt(tx, first, max(min(centre + len(rx) + reach, len(tx)), first + 1))
        found, _ = best_match(sent, rx, near=first - centre, conjugated=model.swapped)
        if found.coherence > 0.5:
            break
    return replace(found, delay_samples=found.delay_samples + start - first)


def _with_gain(prediction: np.ndarray, rx: np.ndarray) -> tuple[complex, complex, float]:
    """The least-squares gain and DC from `prediction` to `rx`, and the power left."""
    p, y = prediction - prediction.mean(), rx - np.mean(rx, dtype=complex)
    gain = complex(np.vdot(p, y) / (np.vdot(p, p).real + 1e-300))
    return gain, complex(rx.mean() - gain * prediction.mean()), mean_power(y - gain * p)
