"""The stage "track": subtracting the prediction, while following its gain, its image and DC.

    residual = rx - ceiling(gain y + image conj(gain y) + dc)

Most drift is in these three, and three numbers can be followed far faster than all the weights.
"""

import math
from typing import Any

from sdrsic.core.kernels import paces
from sdrsic.core.kernels.feed import fetch
from sdrsic.core.kernels.guard import weigh
from sdrsic.core.kernels.layout import (
    FOLLOW_BUT_IMAGE,
    ROW,
    STEP,
    STEP_IN_USE,
    TILE,
    TRACKERS,
    WIDTH,
)  # fmt: skip
from sdrsic.core.kernels.rows import Pointer, combine, put, root, step, times, turn
from sdrsic.core.kernels.simd import (
    eight,
    evens,
    floats,
    floats_at,
    fma,
    fnma,
    four_of_each,
    greater,
    lane,
    lesser,
    load,
    load_eight,
    odds,
    prefetch,
    sqrt,
    store,
    sums,
    total,
    zip_high,
    zip_low,
)  # fmt: skip

_CHOICE_STEPS = 16  # Between two choices of pace.
_LEAST_GAIN = 0.01
DEAD = 0.1  # RX under this share of the prediction's power has nothing to teach.
_ON_AIR = 1e-3  # The share of its usual power below which TX counts as silent.
_UNUSUAL = 30  # A jump saves this many times what a new gain usually would, as under phase noise.
_JUMP_STEPS = 2  # A jump falls inside one step, so it may take this many more to measure it.
_JUMP_CREDIT, _JUMP_INCOME = 4.0, 1 / 4  # Jumps at every turn are a far end, and are not followed.
_MEAN_STEPS = 1 << 14  # The carrier offset that is reported is the mean over so many.


@step
def track(
    plan: Any, state: Any, work: Pointer, index: Pointer, call: Any, out: Pointer, first: int
) -> Any:
    """One tile. Returns the energies of the residual, of RX and of the prediction.

    `plan.gains` gets each step's gain, and whether RX passed in it.
    """
    residual = received = predicted = 0.0
    rx = floats_at(call.rx.first)
    for number in range(TILE // STEP):
        offset, at = number * STEP, plan.gains + 4 * number
        # Filtering a step at a time fills the wait for the trackers, which go one number at a time.
        columns, count = plan.columns, plan.filter_columns
        combine(work, index, plan.unturned, offset, offset + STEP, columns, plan.weights, count)
        if plan.turns:
            turn(work, plan.y + offset, plan.unturned + offset, STEP, plan.turns + offset, 1 + 0j)
        work[at], work[at + 1], work[at + 2] = state.gain.real, state.gain.imag, state.passing
        totals, rr = _subtract(plan, state, work, rx, out, first, offset)
        vv, ee = lane(totals, 6), lane(totals, 7)
        residual, received, predicted = residual + ee, received + rr, predicted + vv
        if not residual < math.inf:
            break
        if state.passing:
            for i in range(2 * (first + offset), 2 * (first + offset + STEP), WIDTH):
                store(out, i, load(rx, i))
        size = state.gain.real**2 + state.gain.imag**2
        if plan.learns and plan.follows:
            mended = _jump(plan, state, totals, size)
            if not mended and rr > DEAD * vv:
                _follow(plan, state, work, totals, size)
            ee = max(ee - mended, 0.0)
        if plan.guards:
            state.harm, state.passing = weigh(
                state.harm, state.passing != 0, ee, rr, vv > _ON_AIR * STEP * size
            )
        state.gain *= _turn(state.rotation_rad * STEP)
        fetch(call.tx, STEP)
        fetch(call.rx, STEP)
    return residual, received, predicted


@step
def emit(out: Pointer, sample: int, re: Any, im: Any, scale: Any) -> None:
    re, im = re * scale, im * scale
    store(out, 2 * sample, zip_low(re, im))
    store(out, 2 * sample + WIDTH, zip_high(re, im))


@step
def _turn(angle_rad: float) -> complex:
    """exp(j angle) for a small angle."""
    square = angle_rad * angle_rad
    return complex(1 - square * (0.5 - square * (1 / 24)), angle_rad * (1 - square * (1 / 6)))


@step
def _subtract(
    plan: Any, state: Any, work: Pointer, rx: Pointer, out: Pointer, first: int, offset: int
) -> Any:
    """Returns the sums of e conj(v), e v and e (two parts each), |v|^2 and |e|^2; and of |rx|^2."""
    scale, unscale = floats(plan.rx_scale), floats(1 / plan.rx_scale)
    dc_re, dc_im = floats(state.dc.real), floats(state.dc.imag)
    h_re, h_im = floats(state.image.real), floats(state.image.imag)
    slope = state.gain * complex(0, state.rotation_rad)
    ramp = load(work, plan.ramp)
    g_re = fma(ramp, floats(slope.real), floats(state.gain.real))
    g_im = fma(ramp, floats(slope.imag), floats(state.gain.imag))
    next_re, next_im = floats(WIDTH * slope.real), floats(WIDTH * slope.imag)
    y, v, error = plan.y if plan.turns else plan.unturned, plan.v, plan.error
    follows, mirrors, clips = plan.follows, state.image != 0, plan.has_rails or plan.limit > 0
    keeps_v = plan.phase_batch and (plan.tracks_phase or state.phase_wait <= 1)
    rr = ii = ir = ri = e_re = e_im = vv = ee = received = floats(0.0)
    for i in range(offset, offset + STEP, WIDTH):
        v_re, v_im = times(load(work, y + i), load(work, y + ROW + i), g_re, g_im)
        re, im = v_re + dc_re, v_im + dc_im
        if mirrors:
            re, im = fma(h_im, v_im, fma(h_re, v_re, re)), fnma(h_re, v_im, fma(h_im, v_re, im))
        if clips:
            re, im = _ceiling(plan, re, im)
        prefetch(rx, 2 * (first + i + TILE))
        prefetch(rx, 2 * (first + i + TILE) + WIDTH)
        a, b = load(rx, 2 * (first + i)), load(rx, 2 * (first + i) + WIDTH)
        a, b = evens(a, b) * scale, odds(a, b) * scale
        re, im = a - re, b - im
        put(work, error + i, (re, im))
        emit(out, first + i, re, im, unscale)
        if keeps_v:
            put(work, v + i, (v_re, v_im))
        if follows:
            rr, ii = fma(re, v_re, rr), fma(im, v_im, ii)
            ir, ri, e_re, e_im = fma(im, v_re, ir), fma(re, v_im, ri), e_re + re, e_im + im
        received = fma(a, a, fma(b, b, received))
        vv, ee = fma(v_re, v_re, fma(v_im, v_im, vv)), fma(re, re, fma(im, im, ee))
        g_re, g_im = g_re + next_re, g_im + next_im
    return sums((rr + ii, ir - ri, rr - ii, ir + ri, e_re, e_im, vv, ee)), total(received)


@step
def _ceiling(plan: Any, re: Any, im: Any) -> Any:
    if plan.has_rails:
        return (
            greater(floats(plan.least_i), lesser(floats(plan.greatest_i), re)),
            greater(floats(plan.least_q), lesser(floats(plan.greatest_q), im)),
        )
    limit = floats(plan.limit)
    share = limit / greater(limit, sqrt(fma(re, re, im * im)))
    return re * share, im * share


@step
def _jump(plan: Any, state: Any, totals: Any, size: float) -> float:
    """Take a new gain at once, if it explains far more of a step than chance could.

    Returns the energy that it would have saved, or zero.
    """
    state.since_jump += 1
    state.jump_credit = min(state.jump_credit + _JUMP_INCOME, _JUMP_CREDIT)
    vv, ee = lane(totals, 6), lane(totals, 7)
    match = lane(totals, 0) ** 2 + lane(totals, 1) ** 2
    if vv < 4 * size:
        return 0.0
    saved, usual = match / vv, state.usual_saving
    state.usual_saving += (min(saved, 8 * usual + 1e-9) - usual) * (1 / 64)
    if saved <= plan.jump_share * ee:
        return 0.0
    change = complex(lane(totals, 0) / vv, lane(totals, 1) / vv)
    left = (1 + change.real) ** 2 + change.imag**2
    if left * vv < 4 * (ee - saved) or left * size < _LEAST_GAIN**2:
        return 0.0  # The interference has gone, which is for the guard.
    if state.since_jump > _JUMP_STEPS:
        if saved < max(plan.least_jump**2 * vv, _UNUSUAL * usual):
            return 0.0
        state.jump_credit = max(state.jump_credit - 1, -16 * _JUMP_CREDIT)
        if state.jump_credit < 0:
            return 0.0
        state.since_jump = 0
    state.gain *= 1 + change
    return saved


@step
def _follow(plan: Any, state: Any, work: Pointer, totals: Any, size: float) -> None:
    vv, ee = lane(totals, 6), lane(totals, 7)
    per_vv = 1 / max(vv, 0.5 * STEP * size)  # A gap in TX teaches nothing about the gain.
    explained = (lane(totals, 0) ** 2 + lane(totals, 1) ** 2) * per_vv
    explained = max(explained, (lane(totals, 4) ** 2 + lane(totals, 5) ** 2) * (1 / STEP))
    noise = max(ee - explained, 1e-3 * ee) * (1 / STEP) + 1e-16
    # A burst from the far end cuts the steps at once, as a Kalman filter's would be. They recover
    # only as it becomes the norm, by when the losses have had time to choose slower candidates.
    state.noise += (min(noise, 1.25 * state.noise) - state.noise) * (1 / 64)
    # Weights that move along slopes could run away against the image, each undoing the other.
    follows = min(plan.follows, FOLLOW_BUT_IMAGE) if state.pace else plan.follows
    followed = load_eight(work, plan.followed + TRACKERS * follows)
    energy = four_of_each(eight(vv), eight(STEP))
    rate = four_of_each(eight(per_vv), eight(1 / STEP))
    if noise > 1.5 * state.noise:
        rate = rate * eight(root(1.5 * state.noise / noise))
    moved = paces.moves(plan, work, totals, energy, rate) * followed
    amplitude, phase = lane(moved, 0), lane(moved, 1)
    state.image += complex(lane(moved, 2), lane(moved, 3))
    state.dc += complex(lane(moved, 4), lane(moved, 5))
    gain = state.gain * complex(1 + amplitude, phase)
    if gain.real**2 + gain.imag**2 > _LEAST_GAIN**2:
        state.gain = gain
    # Phase corrections that keep their sign are a carrier offset: a well damped second-order loop.
    phase = min(max(phase, -0.05), 0.05)
    state.tracked_steps += 1
    turned = state.rotation_rad + phase * (1 / STEP) - state.mean_rotation_rad
    state.mean_rotation_rad += turned / min(state.tracked_steps, _MEAN_STEPS)
    loop = work[plan.paces + STEP_IN_USE + 1] * plan.turn_step
    state.rotation_rad += 0.0 if state.pace else phase * loop
    paces.compete(plan, work, totals, energy, rate * followed, eight(1 / noise) * followed, moved)
    if state.tracked_steps % _CHOICE_STEPS == 0:
        paces.choose(plan, work, state.noise / size)
