"""Subtracting the prediction, while following its gain, its image and DC.

    residual = rx - gain y - image conj(gain y) - dc

Most drift is in these three, and three numbers can be followed far faster than all the weights.
`lanes` holds, for each tracker, every candidate's offset from the value in use; then their losses;
then the index of the one in use.
"""

import math
from typing import Any

from sdrsic.core.kernels.layout import LANES, ROW, STEP, TILE, TRACKERS, USUAL_LANE
from sdrsic.core.kernels.rows import Pointer, root, step
from sdrsic.core.kernels.simd import (
    evens,
    floats,
    fma,
    fnma,
    greater,
    lane,
    lesser,
    load,
    odds,
    store,
    sums,
    zip_high,
    zip_low,
)

_LOSSES, _CHOICES = TRACKERS * LANES, 2 * TRACKERS * LANES
_LOSS_MEMORY = 1 - 1 / 256
_CAUTION = 1.0  # The evidence, in nats, needed for each step away from the usual lane.
_LEAST_GAIN = 0.01


@step
def _emit(
    work: Pointer, error: int, out: Pointer, sample: int, re: Any, im: Any, scale: Any
) -> None:
    store(work, error, re)
    store(work, error + ROW, im)
    re, im = re * scale, im * scale
    store(out, 2 * sample, zip_low(re, im))
    store(out, 2 * sample + 8, zip_high(re, im))


@step
def _received(rx: Pointer, sample: int, scale: Any, dc_re: Any, dc_im: Any) -> Any:
    """Scaled RX less DC, as planar vectors. The DC parts come negated."""
    a, b = load(rx, 2 * sample), load(rx, 2 * sample + 8)
    return fma(evens(a, b), scale, dc_re), fma(odds(a, b), scale, dc_im)


@step
def subtract(plan: Any, state: Any, work: Pointer, rx: Pointer, out: Pointer, first: int) -> float:
    """One tile with no trackers, and so a gain of one. Returns the residual's energy."""
    scale, unscale = floats(plan.rx_scale), floats(1 / plan.rx_scale)
    dc_re, dc_im = floats(-state.dc.real), floats(-state.dc.imag)
    y, error = plan.y, plan.error
    zero = energy_re = energy_im = floats(0.0)
    for i in range(0, TILE, 8):
        re, im = _received(rx, first + i, scale, dc_re, dc_im)
        re, im = re - load(work, y + i), im - load(work, y + ROW + i)
        energy_re, energy_im = fma(re, re, energy_re), fma(im, im, energy_im)
        _emit(work, error + i, out, first + i, re, im, unscale)
    return lane(sums((energy_re + energy_im, zero, zero, zero, zero, zero, zero, zero)), 0)


@step
def track(
    plan: Any, state: Any, work: Pointer, lanes: Pointer, rx: Pointer, out: Pointer, first: int
) -> float:
    """One tile, updating the trackers after every `STEP` samples. Returns the residual's energy."""
    energy = 0.0
    for offset in range(0, TILE, STEP):
        totals = _subtract_step(plan, state, work, rx, out, first, offset)
        energy += lane(totals, 7)
        if not energy < math.inf:
            break
        if state.learning:
            _follow(plan, state, work, lanes, totals)
        state.gain *= _turn(state.rotation_rad * STEP)
    if state.learning and state.tracked_samples % (2 * TILE) == 0:
        for tracker in range(TRACKERS):
            best, least = 0, math.inf
            for candidate in range(LANES):
                loss = lanes[_LOSSES + tracker * LANES + candidate]
                loss += _CAUTION * abs(candidate - USUAL_LANE)
                best, least = candidate if loss < least else best, min(loss, least)
            lanes[_CHOICES + tracker] = best
    return energy


@step
def _turn(angle_rad: float) -> complex:
    """exp(j angle) for a small angle, with a modulus of exactly one."""
    half = angle_rad / 2 * (1 + angle_rad * angle_rad / 12)
    scale = 1 / (1 + half * half)
    return complex((1 - half * half) * scale, 2 * half * scale)


@step
def _subtract_step(
    plan: Any, state: Any, work: Pointer, rx: Pointer, out: Pointer, first: int, offset: int
) -> Any:
    """Returns the sums of e conj(v), e v and e (two parts each), |v|^2 and |e|^2; v = gain y."""
    scale, unscale = floats(plan.rx_scale), floats(1 / plan.rx_scale)
    dc_re, dc_im = floats(-state.dc.real), floats(-state.dc.imag)
    h_re, h_im = floats(state.image.real), floats(state.image.imag)
    slope = state.gain * complex(0, state.rotation_rad)
    ramp = load(work, plan.ramp)
    g_re = fma(ramp, floats(slope.real), floats(state.gain.real))
    g_im = fma(ramp, floats(slope.imag), floats(state.gain.imag))
    next_re, next_im = floats(8 * slope.real), floats(8 * slope.imag)
    y, error = plan.y, plan.error
    rr = ii = ir = ri = e_re = e_im = vv = ee = floats(0.0)
    for i in range(offset, offset + STEP, 8):
        y_re, y_im = load(work, y + i), load(work, y + ROW + i)
        v_re, v_im = fnma(g_im, y_im, g_re * y_re), fma(g_im, y_re, g_re * y_im)
        re, im = _received(rx, first + i, scale, dc_re, dc_im)
        re = fnma(h_im, v_im, fnma(h_re, v_re, re - v_re))
        im = fma(h_re, v_im, fnma(h_im, v_re, im - v_im))
        _emit(work, error + i, out, first + i, re, im, unscale)
        rr, ii, ir, ri = fma(re, v_re, rr), fma(im, v_im, ii), fma(im, v_re, ir), fma(re, v_im, ri)
        e_re, e_im = e_re + re, e_im + im
        vv, ee = fma(v_re, v_re, fma(v_im, v_im, vv)), fma(re, re, fma(im, im, ee))
        g_re, g_im = g_re + next_re, g_im + next_im
    return sums((rr + ii, ir - ri, rr - ii, ir + ri, e_re, e_im, vv, ee))


@step
def _follow(plan: Any, state: Any, work: Pointer, lanes: Pointer, totals: Any) -> None:
    vv, ee = lane(totals, 6), lane(totals, 7)
    size = state.gain.real**2 + state.gain.imag**2
    per_vv = 1 / max(vv, 0.5 * STEP * size)  # A gap in TX teaches nothing about the gain.
    explained = (lane(totals, 0) ** 2 + lane(totals, 1) ** 2) * per_vv
    explained = max(explained, (lane(totals, 4) ** 2 + lane(totals, 5) ** 2) / STEP)
    noise = max(ee - explained, 1e-3 * ee) / STEP + 1e-16
    # A burst from the far end cuts the steps at once, as a Kalman filter's would be. They recover
    # only as it becomes the norm, by when the losses have had time to choose slower candidates.
    state.noise += (min(noise, 1.25 * state.noise) - state.noise) / 64
    weight = 1 / noise
    trust = root(min(1.0, 1.5 * state.noise * weight))
    steps, fast = plan.lane_steps, trust * per_vv

    amplitude = _advance(work, steps, lanes, 0, lane(totals, 0), vv, fast, weight)
    phase = _advance(work, steps, lanes, 1, lane(totals, 1), vv, fast, weight)
    state.image += complex(
        _advance(work, steps, lanes, 2, lane(totals, 2), vv, fast, weight),
        _advance(work, steps, lanes, 3, lane(totals, 3), vv, fast, weight),
    )
    state.dc += complex(
        _advance(work, steps, lanes, 4, lane(totals, 4), STEP, trust / STEP, weight),
        _advance(work, steps, lanes, 5, lane(totals, 5), STEP, trust / STEP, weight),
    )
    gain = state.gain * complex(1 + amplitude, phase)
    if gain.real**2 + gain.imag**2 > _LEAST_GAIN**2:
        state.gain = gain
    # Phase corrections that keep their sign are a carrier offset: a well damped second-order loop.
    phase = min(max(phase, -0.05), 0.05)
    state.turned_rad += state.rotation_rad * STEP + phase
    state.tracked_samples += STEP
    state.rotation_rad += phase * work[steps + LANES + int(lanes[_CHOICES + 1])] / (16 * STEP)


@step
def _advance(
    work: Pointer,
    steps: int,
    lanes: Pointer,
    tracker: int,
    total: float,
    energy: float,
    rate: float,
    weight: float,
) -> float:
    """Step every candidate of one tracker, and return the move to the one in use."""
    at = tracker * LANES
    offsets = load(lanes, at)
    innovation = fnma(offsets, floats(energy), floats(total))
    # The error that each would have left, less the one left; bounded, so one jump is forgotten.
    loss = (innovation + floats(total)) * offsets * floats(-weight)
    loss = greater(lesser(loss, floats(20.0)), floats(-20.0))
    store(lanes, _LOSSES + at, fma(load(lanes, _LOSSES + at), floats(_LOSS_MEMORY), loss))
    offsets = fma(load(work, steps + at) * floats(rate), innovation, offsets)
    move = lane(offsets, int(lanes[_CHOICES + tracker]))
    store(lanes, at, offsets - floats(move))
    return move
