"""Recursions that update after every sample, in double precision, and what watches them."""

import numpy as np
from numba import float64

from sdrsic.core.kernels.guard import raises_alarm, update_cusum
from sdrsic.core.kernels.layout import BLOCK, ROW, SUB_BLOCK
from sdrsic.core.kernels.limiter import admits, end_sub_block
from sdrsic.core.tuning import TUNING
from sdrsic.system.jit import kernel
from sdrsic.system.lanes import filler, lane, loader, store, sums
from sdrsic.system.pointers import on_stack

_T, _GUARD = TUNING.filtering.rls, TUNING.filtering.guard
load, doubles = loader(4), filler(4, float64)


@kernel
def paper_lms(
    signals: np.ndarray, starts: tuple[int, ...], masks: np.ndarray,
    weights: np.ndarray, step: float, rx: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """LMS with complex weights on real regressors, which is what an augmented LMS is.

    Sample n's regressor is the vectors at `signals[starts + 2 n]`, under `masks`. `weights` holds
    the real parts in its first row, the imaginary in its second. `starts` is a tuple so that the
    loop over it unrolls.

    Each error waits on the update before it. To halve that chain, the next output is taken with
    the weights not yet updated and then corrected, which is exact:
    (w + c x[n]) . x[n+1] = w . x[n+1] + c (x[n] . x[n+1]).
    """
    width, zero, held = 4 * len(starts), doubles(0.0), on_stack(starts)
    for at in range(0, 2 * width, 4):  # On the stack, they can stay in registers.
        store(held, at, load(weights, at))
    pending = previous = 0j  # Step times error of samples n - 2 and n - 1.
    for n in range(len(rx)):
        y_re = y_im = overlap = zero
        for k in range(len(starts)):
            at, mask = starts[k] + 2 * n, load(masks, 4 * k)
            older = load(signals, at - 4) * mask
            w_re = load(held, 4 * k) + older * pending.real
            w_im = load(held, width + 4 * k) + older * pending.imag
            store(held, 4 * k, w_re)
            store(held, width + 4 * k, w_im)
            x = load(signals, at)
            y_re, y_im = y_re + w_re * x, y_im + w_im * x
            overlap += load(signals, at - 2) * mask * x
        totals = sums((y_re, y_im, overlap, zero))
        shared = lane(totals, 2)
        error = complex(
            rx[n].real - lane(totals, 0) - shared * previous.real,
            rx[n].imag - lane(totals, 1) - shared * previous.imag,
        )
        out[n] = error
        pending, previous = previous, complex(step * error.real, step * error.imag)
    for at in range(0, 2 * width, 4):
        store(weights, at, load(held, at))
    for n, update in ((len(rx) - 2, pending), (len(rx) - 1, previous)):
        for k in range(len(starts)):
            x = load(signals, starts[k] + 2 * n) * load(masks, 4 * k)
            for at, part in ((4 * k, update.real), (width + 4 * k, update.imag)):
                store(weights, at, load(weights, at) + x * part)


@kernel
def lay_out(parts: np.ndarray, imd_gain: float, linear: np.ndarray, imd: np.ndarray) -> None:
    """x, and x_IMD = gain |x|^2 x. All three hold real and imaginary parts in turn."""
    for n in range(len(parts) // 2):
        re, im = np.float64(parts[2 * n]), np.float64(parts[2 * n + 1])
        gain = imd_gain * (re * re + im * im)
        linear[2 * n], linear[2 * n + 1] = re, im
        imd[2 * n], imd[2 * n + 1] = gain * re, gain * im


@kernel
def lms(regressors: np.ndarray, rx: np.ndarray, weights: np.ndarray, step: float) -> np.ndarray:
    """LMS on any complex regressors, one row a sample."""
    out = np.empty_like(rx)
    for n in range(len(rx)):
        error = rx[n]
        for k in range(len(weights)):
            error -= regressors[n, k] * weights[k]
        out[n] = error
        for k in range(len(weights)):
            weights[k] += step * error * regressors[n, k].conjugate()
    return out


@kernel
def rls(
    regressors: np.ndarray, rx: np.ndarray, weights: np.ndarray, root: np.ndarray, forgetting: float
) -> np.ndarray:
    """See `filters.rls`."""
    count, out = len(weights), np.empty_like(rx)
    projected = np.empty(count, np.complex128)
    for n in range(len(rx)):
        error = rx[n]
        projected[:] = 0
        for i in range(count):
            error -= regressors[n, i] * weights[i]
            for j in range(count):
                projected[j] += regressors[n, i] * root[i, j]
        out[n] = error
        total = forgetting
        for j in range(count):
            total += projected[j].real ** 2 + projected[j].imag ** 2
        shrink = 1 / (total + np.sqrt(forgetting * total))
        for i in range(count):
            gain, size = 0j, 0.0
            for j in range(count):
                gain += root[i, j] * projected[j].conjugate()
                size += root[i, j].real ** 2 + root[i, j].imag ** 2
            weights[i] += gain * error * (1 / total)
            grow = 1 / np.sqrt(forgetting) if size < _T.most_variance else 1.0
            gain *= shrink
            for j in range(count):
                root[i, j] = (root[i, j] - gain * projected[j]) * grow
    return out


@kernel
def monitor(
    states: np.ndarray, work: np.ndarray, totals: np.ndarray, start: int,
    rx: np.ndarray, out: np.ndarray, rx_rms: float, guards: bool, adapts: bool,
) -> bool:  # fmt: skip
    """Guard the residual in `out`, and log its levels. Returns whether its end raised the alarm.

    `work` is a row for the block so far, and then the levels. `totals` holds the energies of the
    residual and of RX, and their samples: in the sub-block, its unmasked part, and the block's.
    """
    state, alarm = states[0], False
    whole, part, block = totals[0], totals[1], totals[2]
    for n in range(len(rx)):
        at, error = (start + n) % BLOCK, out[n] / rx_rms
        work[at], work[ROW + at] = error.real, error.imag
        e, r = abs(error) ** 2, abs(rx[n] / rx_rms) ** 2
        for k in range(3 if adapts else 1):
            totals[k, 0] += e
            totals[k, 1] += r
            totals[k, 2] += 1
        if guards and (not admits(state, r if state.bypassed else e, r) or state.bypassed):
            out[n] = rx[n]
        if (at + 1) % SUB_BLOCK == 0:
            if guards and part[2] >= _GUARD.least_samples:
                update_cusum(state, part[0], part[1], True)
            end_sub_block(state, whole[0], whole[1])
            totals[:2] = 0
        if at + 1 == BLOCK:
            state.block, state.adapted_share = (start + n) // BLOCK, block[2] / BLOCK
            alarm = raises_alarm(state, work, 2 * ROW, 0, block[0] / block[2])
            block[:] = 0
    return alarm
