"""Arrays for vector loops."""

import numpy as np
from numpy.typing import DTypeLike

LINE_BYTES, LINE_SAMPLES = 64, 8  # Of the cache.
# A kernel is given an array as its id() plus this: there NumPy's C interface keeps the address of
# the samples. Asking Python for that address would take as long as filtering 200 of them.
SAMPLES_FIELD = object.__basicsize__


def aligned_zeros(count: int, dtype: DTypeLike) -> np.ndarray:
    """Starting on a cache line: a vector that straddles two is slow to store and read back."""
    size = np.dtype(dtype).itemsize
    room = np.zeros(count + LINE_BYTES // size, dtype)
    return room[-room.ctypes.data % LINE_BYTES // size :][:count]
