"""Running an adaptive filter by itself, with no supervisor."""

import numpy as np

from sdrsic.core.filters.base import SPARE_SAMPLES
from sdrsic.dsp.history import History


def run_filter(adaptive, tx, rx):
    dtype = np.complex64 if type(adaptive).__name__ == "BlockLms" else complex
    histories = [History.of(each.astype(dtype), 0) for each in (tx, rx)]
    out = np.empty(len(rx) + SPARE_SAMPLES, dtype)
    while not adaptive.run(*histories, len(rx), out[adaptive.position :]):
        pass
    return out[: len(rx)]
