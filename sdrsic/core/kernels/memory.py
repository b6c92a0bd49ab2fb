"""Arrays for vector loops."""

import numpy as np
from numpy.typing import DTypeLike


def aligned_zeros(count: int, dtype: DTypeLike) -> np.ndarray:
    """Starting on a cache line: a vector that straddles two is slow to store and read back."""
    size = np.dtype(dtype).itemsize
    room = np.zeros(count + 64 // size, dtype)
    return room[-room.ctypes.data % 64 // size :][:count]
