"""How the block kernel is set for a model and its settings: steps, trackers and scales."""

import numpy as np

from sdrsic.core.filters.base import FilterSettings
from sdrsic.core.kernels.layout import BLOCK, FOLLOW_ALL, FOLLOW_CARRIER, SUB_BLOCK
from sdrsic.core.model import Model

_EXCESS_ERROR, _LARGEST_LEAST_STEP = 0.015, 0.25  # The least LMS step adds 0.06 dB to the residual.
_SETTLED_BOUND = 0.5  # Of the step that is best for one block, whose rare peaks would mislead it.
_HARMLESS_STEP = 0.06  # Of the residual: twice what a least step promises on a usual block.
_DOPPLER_MARGIN = 3  # Weights this much slower than an echo take 0.5 dB of it.
_RESTING_BLOCKS = 22  # Between two lessons. One in 23, a prime, sees all of a TX that loops.
_TURN_STEP = 1 / (
    16 * SUB_BLOCK
)  # Of the loop on the carrier offset, which this keeps well damped.
_FALSE_JUMPS = 1e-7  # The chance in each step that noise or a far end passes for a jump in gain.
_LEAST_JUMP, _LEAST_JUMP_OF_TONE = 0.01, 0.1  # Beside a tone, a far end looks just like a gain.


def plan_for(model: Model, settings: FilterSettings) -> dict[str, float | complex]:
    """The fields of `layout.PLAN` that change with neither the layout nor the samples."""
    return {**_steps(model, settings), **_trackers(model, settings), **_scales(model)}


def _steps(model: Model, settings: FilterSettings) -> dict[str, float]:
    load = len(model.taps) / BLOCK
    steps = {"step_bound": _SETTLED_BOUND, "occupancy": min(max(model.occupancy, 0.02), 0.5)}
    if cycles := settings.kept_doppler_cycles:
        least = min(2 * np.pi * cycles / _DOPPLER_MARGIN * BLOCK, _LARGEST_LEAST_STEP)
        # With a steady noise, the step falls as 1/n whatever the echo does.
        return steps | {"least_step": least, "steady_noise": model.residual_power}
    if settings.step is not None:
        return steps | {
            "fixed_step": settings.step * 2 / (1 + load),
            "step_bound": 2 * settings.step,
        }
    steps |= {"follows_trend": True, "harmless_step": _HARMLESS_STEP * (not model.tonal)}
    if not settings.policy.tracks:
        return steps | {"least_step": min(2 * _EXCESS_ERROR / load, _LARGEST_LEAST_STEP)}
    # A tone moves only in gain, and slopes would let its other weights wander.
    return steps | {"rests": _RESTING_BLOCKS, "follows_motion": not model.tonal}


def _trackers(model: Model, settings: FilterSettings) -> dict[str, float]:
    apart = bool(model.cfo_rad or model.resampler_half_taps)
    independent = max(model.occupancy * SUB_BLOCK, 2)  # Samples of TX in one step.
    return {
        "follows": FOLLOW_ALL if settings.policy.tracks else FOLLOW_CARRIER * apart,
        # Beside a slow tone, the DC tracker would make the loop on the carrier offset ring.
        "turn_step": _TURN_STEP * (apart or not model.tonal),
        "jump_share": min(max(1 - _FALSE_JUMPS ** (1 / (independent - 1)), 0.5), 0.99),
        "least_jump": _LEAST_JUMP if independent > 4 else _LEAST_JUMP_OF_TONE,
    }


def _scales(model: Model) -> dict[str, float | complex]:
    rails = zip(("least_i", "greatest_i", "least_q", "greatest_q"), model.rails or (), strict=False)
    return {
        "tx_scale": 1 / model.tx_rms,
        "tx_imag_scale": (-1 if model.swapped else 1) / model.tx_rms,
        "tx_limit": model.tx_limit or np.inf,
        "resamples": model.resampler_half_taps,
        "tuning_turn": np.exp(1j * model.lo_offset_rad * BLOCK),
        "rx_scale": 1 / model.rx_rms,
        "limit": model.limit or 0,
        "has_rails": model.rails is not None,
        **dict(rails),
    }
