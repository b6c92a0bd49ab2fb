"""Checks of the samples and the mask that a caller gives the canceller."""

import numpy as np
from numpy.typing import ArrayLike

from sdrsic.core.basis import MOST_CHANNELS
from sdrsic.dsp.samples import SINGLE, as_samples
from sdrsic.errors import InputError


def as_channels(name: str, values: ArrayLike) -> np.ndarray:
    """Samples, 1-D or (channels, samples)."""
    samples = np.asarray(values)
    few_rows = samples.ndim == 2 and 0 < len(samples) <= MOST_CHANNELS
    if samples.dtype is SINGLE and (few_rows or samples.ndim == 1):  # Quickly, on every block.
        return samples
    if samples.ndim != 2:
        return as_samples(name, samples)
    if not few_rows:
        raise InputError(
            f"{name} must be a 1-D array, or (channels, samples) with up to {MOST_CHANNELS} "
            f"channels, not of shape {samples.shape}. Transpose it if time runs down its columns."
        )
    return samples.astype(as_samples(name, samples[0, :0]).dtype, copy=False)


def checked_rows(name: str, values: ArrayLike) -> np.ndarray:
    return np.atleast_2d(as_channels(name, values))


def checked_mask(adapt: ArrayLike, shape: tuple[int, ...]) -> np.ndarray | None:
    mask = np.asarray(adapt)
    if mask.dtype.kind not in "biu" or mask.shape not in ((), shape, shape[-1:]):
        raise InputError(
            f"adapt must be one bool, or one for each of the {shape[-1]:,} samples of RX, not "
            f"{mask.dtype} of shape {mask.shape}."
        )
    return None if mask.all() else np.broadcast_to(mask != 0, shape)
