"""The stage "track": subtracting the prediction, while following its gain, its image and DC.

    residual = rx - ceiling(gain y + image conj(gain y) + dc)

Most drift is in these three, and three numbers can be followed far faster than all the weights.
The lanes hold, for each tracker, every candidate's offset from the value in use; then their losses;
then the index of the one in use.
"""

import math
from typing import Any

from sdrsic.core.kernels.guard import weigh
from sdrsic.core.kernels.layout import (
    FOLLOW_ALL,
    LANES,
    ROW,
    STEP,
    TILE,
    TRACKERS,
    USUAL_LANE,
    WIDTH,
)  # fmt: skip
from sdrsic.core.kernels.rows import Pointer, combine, put, root, step, times, turn
from sdrsic.core.kernels.simd import (
    eight,
    evens,
    floats,
    fma,
    fnma,
    greater,
    lane,
    lesser,
    load,
    load_eight,
    odds,
    sqrt,
    store,
    sums,
    total,
    zip_high,
    zip_low,
)  # fmt: skip

_LOSSES, _CHOICES = TRACKERS * LANES, 2 * TRACKERS * LANES
_LOSS_MEMORY = 1 - 1 / 256
_CAUTION = 1.0  # The evidence, in nats, needed for each step away from the usual lane.
_NOISY = 0.01  # Of the interference's power.
_CHOICE_STEPS = 16  # Between two choices of lane.
_LEAST_GAIN = 0.01
DEAD = 0.1  # RX under this share of the prediction's power has nothing to teach.
_ON_AIR = 1e-3  # The share of its usual power below which TX counts as silent.
_UNUSUAL = 30  # A jump saves this many times what a new gain usually would, as under phase noise.
_JUMP_STEPS = 2  # A jump falls inside one step, so it may take this many more to measure it.
_JUMP_CREDIT, _JUMP_INCOME = 4.0, 1 / 4  # Jumps at every turn are a far end, and are not followed.
_MEAN_STEPS = 1 << 14  # The carrier offset that is reported is the mean over so many.


@step
def track(
    plan: Any, state: Any, work: Pointer, index: Pointer, rx: Pointer, out: Pointer, first: int
) -> Any:
    """One tile. Returns the energies of the residual, of RX and of the prediction.

    `plan.gains` gets each step's gain, and whether RX passed in it.
    """
    residual = received = predicted = 0.0
    for number in range(TILE // STEP):
        offset, at = number * STEP, plan.gains + 4 * number
        # Filtering a step at a time fills the wait for the trackers, which go one number at a time.
        columns, count = plan.columns, plan.column_count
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
    y, v, error, clips = (
        plan.y if plan.turns else plan.unturned,
        plan.v,
        plan.error,
        plan.has_rails or plan.limit > 0,
    )
    rr = ii = ir = ri = e_re = e_im = vv = ee = received = floats(0.0)
    for i in range(offset, offset + STEP, WIDTH):
        v_re, v_im = times(load(work, y + i), load(work, y + ROW + i), g_re, g_im)
        re = fma(h_im, v_im, fma(h_re, v_re, v_re + dc_re))
        im = fnma(h_re, v_im, fma(h_im, v_re, v_im + dc_im))
        if clips:
            re, im = _ceiling(plan, re, im)
        a, b = load(rx, 2 * (first + i)), load(rx, 2 * (first + i) + WIDTH)
        a, b = evens(a, b) * scale, odds(a, b) * scale
        re, im = a - re, b - im
        put(work, v + i, (v_re, v_im))
        put(work, error + i, (re, im))
        emit(out, first + i, re, im, unscale)
        rr, ii, ir, ri = fma(re, v_re, rr), fma(im, v_im, ii), fma(im, v_re, ir), fma(re, v_im, ri)
        e_re, e_im, received = e_re + re, e_im + im, fma(a, a, fma(b, b, received))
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
    weight = 1 / noise
    trust = root(min(1.0, 1.5 * state.noise * weight))
    steps, lanes, fast, slow = plan.lane_steps, plan.lanes, trust * per_vv, trust * (1 / STEP)

    amplitude, phase = 0.0, _advance(work, steps, lanes, 1, lane(totals, 1), vv, fast, weight)
    if plan.follows == FOLLOW_ALL:
        amplitude = _advance(work, steps, lanes, 0, lane(totals, 0), vv, fast, weight)
    # Weights that move along slopes could run away against these, each undoing the other.
    if plan.follows == FOLLOW_ALL and not state.pace:
        state.image += complex(
            _advance(work, steps, lanes, 2, lane(totals, 2), vv, fast, weight),
            _advance(work, steps, lanes, 3, lane(totals, 3), vv, fast, weight),
        )
        state.dc += complex(
            _advance(work, steps, lanes, 4, lane(totals, 4), STEP, slow, weight),
            _advance(work, steps, lanes, 5, lane(totals, 5), STEP, slow, weight),
        )
    gain = state.gain * complex(1 + amplitude, phase)
    if gain.real**2 + gain.imag**2 > _LEAST_GAIN**2:
        state.gain = gain
    # Phase corrections that keep their sign are a carrier offset: a well damped second-order loop.
    phase = min(max(phase, -0.05), 0.05)
    state.tracked_steps += 1
    turned = state.rotation_rad + phase * (1 / STEP) - state.mean_rotation_rad
    state.mean_rotation_rad += turned / min(state.tracked_steps, _MEAN_STEPS)
    loop = work[steps + LANES + _choice(work, lanes, 1)] * plan.turn_step
    state.rotation_rad += 0.0 if state.pace else phase * loop
    if state.tracked_steps % _CHOICE_STEPS == 0:
        _choose_lanes(work, lanes, state.noise / size, plan.band_share)


@step
def _choice(work: Pointer, lanes: int, tracker: int) -> int:
    return int(work[lanes + _CHOICES + tracker]) & (LANES - 1)


@step
def _choose_lanes(work: Pointer, lanes: int, noise: float, band_share: float) -> None:
    # Drift is in proportion to the interference, so the more noise, the less of it is to be seen.
    usual = USUAL_LANE + (noise > _NOISY) + (noise > 10 * _NOISY)
    caution = _CAUTION * (1 + root(noise / _NOISY) / (2 * band_share))
    for tracker in range(TRACKERS):
        best, least = 0, math.inf
        for candidate in range(LANES):
            loss = work[lanes + _LOSSES + tracker * LANES + candidate]
            loss += caution * abs(candidate - usual)
            best, least = candidate if loss < least else best, min(loss, least)
        work[lanes + _CHOICES + tracker] = best


@step
def _advance(
    work: Pointer, steps: int, lanes: int, tracker: int,
    match: float, energy: float, rate: float, weight: float,
) -> float:  # fmt: skip
    """Step every candidate of one tracker, and return the move to the one in use."""
    at = lanes + tracker * LANES
    offsets = load_eight(work, at)
    innovation = fnma(offsets, eight(energy), eight(match))
    # The error that each would have left, less the one left; bounded, so one jump is forgotten.
    loss = (innovation + eight(match)) * offsets * eight(-weight)
    loss = greater(lesser(loss, eight(20.0)), eight(-20.0))
    store(work, _LOSSES + at, fma(load_eight(work, _LOSSES + at), eight(_LOSS_MEMORY), loss))
    offsets = fma(load_eight(work, steps + tracker * LANES) * eight(rate), innovation, offsets)
    move = lane(offsets, _choice(work, lanes, tracker))
    store(work, at, offsets - eight(move))
    return move
