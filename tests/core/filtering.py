"""Running an adaptive filter by itself, with no supervisor."""

import itertools

import numpy as np

from sdrsic.core.basis import TX, taps_of
from sdrsic.core.filters.base import SPARE_SAMPLES
from sdrsic.core.filters.block_lms import BlockLms
from sdrsic.core.model import DC, Model
from sdrsic.dsp.history import History


def run_filter(adaptive, tx, rx, sizes=(1 << 30,), mask=None):
    """Lends it RX and each row of TX in blocks of those `sizes`, as a stream does."""
    dtype = np.complex64 if isinstance(adaptive, BlockLms) else complex
    streams = [each.astype(dtype) for each in (rx, *np.atleast_2d(tx))]
    received, *sent = histories = [History(dtype) for _ in streams]
    out, sizes = np.empty(len(rx) + SPARE_SAMPLES, dtype), itertools.cycle(sizes)
    residual, adapt = np.empty(len(rx), dtype), None if mask is None else History(np.float32)
    while (start := received.stop) < len(rx):
        stop = min(start + next(sizes), len(rx))
        for history, stream in zip(histories, streams, strict=True):
            ahead = 0 if history is received else adaptive.lookahead_samples + 2
            history.borrow(stream[history.stop : stop + ahead if stop < len(rx) else None])
        if adapt is not None:
            adapt.borrow(mask[start:stop].astype(np.float32))
        while not adaptive.run(tuple(sent), received, stop, out[adaptive.position :], adapt):
            pass
        for history in histories:
            history.settle()
        residual[start:stop] = out[start:stop]  # A later call works an incomplete block out again.
    return residual


def linear_model(h):
    taps = (DC, *taps_of(TX, range(len(h))))
    return Model(
        taps=taps, weights=np.r_[0, h], whitening=np.eye(len(taps)),
        residual_power=1e-5, fitted_samples=8192,
    )  # fmt: skip
