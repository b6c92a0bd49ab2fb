"""What each field of a model file may hold. All are checked here, before anything is built."""

import math
from typing import Any

import numpy as np

from sdrsic.core.basis import FARTHEST_LAG
from sdrsic.dsp.resampling import MOST_HALF_TAPS

_SAMPLES = 2**53  # Fourteen years at 20 MS/s, and still exact as a float.
_DELAY = 2**32  # To find more would take a recording of over 32 GB.
_RATIO = 1e15  # Of amplitudes that are near 1, unless the references have different units.
_ANY = 1e30  # Single precision ends at 3e38.
_SCALE = 1e150  # Of samples, in a recording's own units: its square must be a double.
_ANGLE = 4 * math.pi

# The least and the greatest value under each key, however deep. Whole bounds ask for whole numbers.
_RANGES: dict[str, tuple[float, float]] = {
    key: bounds
    for keys, bounds in (
        ("format_version", (2, 1000)),
        ("delay_samples shift_samples lag", (-_DELAY, _DELAY)),
        ("at_sample emitted sample heard_from fitted_samples starts", (0, _SAMPLES)),
        ("lead_samples", (0, 2**24)),
        ("signal row primary_row", (0, 2**16)),
        ("lag_samples", (-FARTHEST_LAG, FARTHEST_LAG)),
        ("resampler_reach", (0, MOST_HALF_TAPS)),
        ("tx_rms rx_rms", (1 / _SCALE, _SCALE)),
        ("peak", (1 / _RATIO, _RATIO)),
        ("gain image dc rails", (-_RATIO, _RATIO)),
        ("tx_limit limit", (1 / _RATIO, _RATIO)),
        ("residual_power power_rad2 noise_rad2 fade", (0.0, _RATIO)),
        ("mu", (0.0, _SCALE)),
        ("band_share", (0.0, 2.0)),
        ("timing_samples", (-1.0, 1.0)),
        ("clock_offset_ppm", (-1000.0, 1000.0)),
        ("rotation_rad tuning_rad tuning_phase_rad", (-_ANGLE, _ANGLE)),
    )
    for key in keys.split()
}
_FLAGS = ("swapped", "conjugate", "frozen", "tonal", "instrumented")
_TEXTS = ("name", "kind")
_SEVERAL = ("gain", "image", "dc", "rails", "starts")  # Of those keys, these hold several numbers.
_OPTIONAL = ("tx_limit", "rails", "limit", "phase_filter", "weights", "saved_weights")
# `Settings` checks its own, and a checkpoint is used only while its seal is whole.
_ELSEWHERE = ("settings", "checkpoint", "seal")
_POWERS = ("learnt_uncertainty", "learnt_loudest")


def check_fields(value: Any, key: str = "") -> None:
    """Raise a ValueError that names the first field of this JSON that is out of range."""
    nests = key not in _RANGES or key in _SEVERAL
    if key in _FLAGS or key in _TEXTS:
        require(isinstance(value, str if key in _TEXTS else bool), f"{key} is {value!r:.40}")
    elif isinstance(value, dict) and nests:
        for name, item in value.items():
            if name not in _ELSEWHERE and not (item is None and name in _OPTIONAL):
                check_fields(item, key if key in _RANGES else name)
    elif isinstance(value, list) and nests:
        for item in value:
            check_fields(item, key)
    else:
        least, most = _RANGES.get(key, (-_ANY, _ANY))
        kinds = int if isinstance(least, int) else int | float
        require(
            isinstance(value, kinds) and least <= value <= most,
            f"{key} is {value!r:.40}, and must be a {'whole ' * (kinds is int)}number "
            f"from {least:,.10g} to {most:,.10g}",
        )


def check_array(name: str, values: np.ndarray) -> None:
    if "checkpoint_" in name:
        return
    require(values.dtype.kind in "biufc", f"{name} holds no numbers")
    require(np.isfinite(values).all(), f"{name} is not finite")
    require(np.abs(values).max(initial=0) <= np.float64(_SCALE), f"{name} is too large")
    if any(power in name for power in _POWERS):
        require(np.isrealobj(values) and np.all(values >= 0), f"{name} is negative")


def require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)
