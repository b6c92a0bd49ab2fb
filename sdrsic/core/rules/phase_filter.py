"""Making the filter that predicts phase noise, from what the kernel has measured.

A filter fitted to minimise the residual would predict the far end too, and take it away. But phase
noise lies across the interference only, and all else as much along it as across. So the difference
of those two autocorrelations is the phase noise's own, and the filter is fitted to predict that.
"""

import numpy as np

from sdrsic.core.fitting.gram import solve
from sdrsic.core.kernels.layout import PHASE_TAPS
from sdrsic.core.model import PhaseFilter

_LEAST_GAIN = 0.02  # The share of the residual that it must remove to be worth its time: 0.09 dB.
_LAGS = np.abs(np.subtract.outer(np.arange(PHASE_TAPS), np.arange(PHASE_TAPS)))
_LENGTHS = (4, 12, PHASE_TAPS)  # A short record supports only a short filter.
_RIDGE = 1e-4


def design(sums: np.ndarray) -> PhaseFilter | None:
    """None unless a filter made from each half of the tiles pays on the other half.

    Each row of `sums` is one half: the sums across, the sums along, and their weight.
    """
    if not (sums[:, -1] > 0).all() or not (sums[:, 0] > 0).all():
        return None
    across, along = np.split(sums[:, :-1] / sums[:, -1:], 2, axis=1)
    own = (across - along)[:, 1:]
    if not (own[:, 0] > 0).all():
        return None

    def made(halves: slice, taps: int) -> np.ndarray:
        matrix = across[halves].mean(axis=0)[_LAGS[:taps, :taps]]
        return np.pad(
            solve(matrix, own[halves, :taps].mean(axis=0), _RIDGE), (0, PHASE_TAPS - taps)
        )

    def tried(taps: int) -> tuple[float, float, int]:
        """What it removes from the other half, and the scale at which it removes most."""
        filters = made(slice(1, 2), taps), made(slice(0, 1), taps)
        match = sum(each @ own[half] for half, each in enumerate(filters))
        power = sum(each @ across[half][_LAGS] @ each for half, each in enumerate(filters))
        scale = float(np.clip(match / max(power, 1e-300), 0, 1))
        return (2 * match - scale * power) * scale / 2, scale, taps

    removed, scale, taps = max(map(tried, _LENGTHS))
    if removed < _LEAST_GAIN * (across[:, 0] + along[:, 0]).mean():
        return None
    coefficients = scale * made(slice(0, 2), taps)
    power, noise = (
        coefficients @ each.mean(axis=0)[_LAGS] @ coefficients for each in (across, along)
    )
    return PhaseFilter(coefficients, float(max(power, removed)), float(max(noise, 0)))
