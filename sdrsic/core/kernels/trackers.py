"""The stage "track": subtracting the prediction, while following its gain, its image and DC.

    residual = rx - ceiling(gain y + image conj(gain y) + dc)

Most drift is in these three, and three numbers can be followed far faster than all the weights.
"""

import math
from typing import Any

from sdrsic.core.kernels import jumps, step_bank
from sdrsic.core.kernels.feed import fetch
from sdrsic.core.kernels.guard import weigh
from sdrsic.core.kernels.layout import (
    BLOCK,
    FOLLOW_BUT_IMAGE,
    STEP_IN_USE,
    SUB_BLOCK,
    TRACKERS,
    WIDTH,
)
from sdrsic.core.kernels.memory import LINE_SAMPLES
from sdrsic.core.kernels.pointers import Pointer, prefetch, samples_at
from sdrsic.core.kernels.rows import clipped, combine, get, inlined, load, narrow, put, root, turn
from sdrsic.system.lanes import (
    greater,
    imag,
    joined,
    lane,
    load_few,
    power,
    real,
    sqrt,
    store,
    sums,
    total,
    where_less,
)

_CHOICE_STEPS = 16  # Between two choices of pace.
DEAD = 0.1  # RX under this share of the prediction's power has nothing to teach.
_ON_AIR = 1e-3  # The share of its usual power below which TX counts as silent.
_LEAST_NOISE = 1e-3  # Of a step's residual, however much of it a gain or DC would explain.
_NOISE_STEP, _NOISE_RISE = 1 / 64, 1.25  # The usual noise falls quickly, and rises slowly.
_BURST = 1.5  # Noise stays under so many times the usual by chance.
_MOST_TURN_RAD = 0.05  # A larger move in phase is a jump, and no sign of a carrier offset.
_MEAN_STEPS = 1 << 14  # The carrier offset that is reported is the mean over so many.


@inlined
def track(
    plan: Any, state: Any, work: Pointer, index: Pointer, call: Any, out: Pointer, first: int
) -> Any:
    """One block. Returns the energies of the residual, of RX and of the prediction.

    `plan.gains` gets each step's gain, and whether RX passed in it.
    """
    residual = received = predicted = 0.0
    rx = samples_at(call.rx.first)
    for number in range(BLOCK // SUB_BLOCK):
        offset, at = number * SUB_BLOCK, plan.gains + 4 * number
        # Filtering a step at a time fills the wait for the trackers, which go one number at a time.
        columns, count = plan.columns, plan.filter_columns
        combine(
            work, index, plan.unturned, offset, offset + SUB_BLOCK, columns, plan.weights, count
        )
        if plan.turns:
            turn(
                work,
                plan.y + offset,
                plan.unturned + offset,
                SUB_BLOCK,
                plan.turns + offset,
                1 + 0j,
            )
        work[at], work[at + 1], work[at + 2] = state.gain.real, state.gain.imag, state.bypassed
        totals, rr = _subtract(plan, state, work, rx, out, first, offset)
        vv, ee = lane(totals, 6), lane(totals, 7)
        residual, received, predicted = residual + ee, received + rr, predicted + vv
        if not residual < math.inf:
            break
        if state.bypassed:
            for i in range(first + offset, first + offset + SUB_BLOCK, WIDTH):
                store(out, i, load(rx, i))
        size = state.gain.real**2 + state.gain.imag**2
        if plan.learns and plan.follows:
            mended = jumps.mend(plan, state, totals, size)
            if not mended and rr > DEAD * vv:
                _follow(plan, state, work, totals, size)
            ee = max(ee - mended, 0.0)
        if plan.guards:
            state.harm, state.bypassed = weigh(
                state.harm, state.bypassed != 0, ee, rr, vv > _ON_AIR * SUB_BLOCK * size
            )
        state.gain *= _turn(state.cfo_rad * SUB_BLOCK)
        fetch(call.tx, SUB_BLOCK)
        fetch(call.rx, SUB_BLOCK)
    return residual, received, predicted


@inlined
def _turn(angle_rad: float) -> complex:
    """exp(j angle) for a small angle."""
    square = angle_rad * angle_rad
    return complex(1 - square * (0.5 - square * (1 / 24)), angle_rad * (1 - square * (1 / 6)))


@inlined
def _subtract(
    plan: Any, state: Any, work: Pointer, rx: Pointer, out: Pointer, first: int, offset: int
) -> Any:
    """Returns the sums of e conj(v), e v and e (two parts each), |v|^2 and |e|^2; and of |rx|^2."""
    scale, unscale, dc, image = plan.rx_scale, 1 / plan.rx_scale, state.dc, state.image
    slope = complex(-state.gain.imag, state.gain.real) * state.cfo_rad
    gain = load(work, plan.ramp) * slope + state.gain
    y, kept_v, error = plan.y if plan.turns else plan.unturned, plan.v, plan.error
    follows, clips = plan.follows, plan.has_rails or plan.limit > 0
    for_phase = plan.phase_batch and (plan.tracks_phase or state.phase_wait <= 1)
    keeps_v = for_phase or (plan.follows_motion and not state.resting_blocks)
    by_real = by_imag = mean = narrow(0j)
    vv = ee = received = narrow(0.0)
    for i in range(offset, offset + SUB_BLOCK, WIDTH):
        v = get(work, y + i) * gain
        predicted = v + dc
        if image:
            predicted = predicted + real(v) * image + imag(v) * complex(image.imag, -image.real)
        if clips:
            predicted = _ceiling(plan, predicted)
        for line in range(0, WIDTH, LINE_SAMPLES):
            prefetch(rx, first + BLOCK + i + line)
        heard = load(rx, first + i) * scale
        e = heard - predicted
        put(work, error + i, e)
        store(out, first + i, e * unscale)
        if keeps_v:
            put(work, kept_v + i, v)
        if follows:
            by_real, by_imag, mean = by_real + e * real(v), by_imag + e * imag(v), mean + e
        vv, ee, received = vv + power(v), ee + power(e), received + power(heard)
        gain += WIDTH * slope
    turned = joined(0 - imag(by_imag), real(by_imag))
    return sums((by_real - turned, by_real + turned, mean, joined(vv, ee))), total(received)


@inlined
def _ceiling(plan: Any, values: Any) -> Any:
    if plan.has_rails:
        re = clipped(real(values), plan.least_i, plan.greatest_i)
        return joined(re, clipped(imag(values), plan.least_q, plan.greatest_q))
    return values * (plan.limit / greater(plan.limit, sqrt(power(values))))


@inlined
def _follow(plan: Any, state: Any, work: Pointer, totals: Any, size: float) -> None:
    vv, ee = lane(totals, 6), lane(totals, 7)
    per_vv = 1 / max(vv, 0.5 * SUB_BLOCK * size)  # A gap in TX teaches nothing about the gain.
    explained = (lane(totals, 0) ** 2 + lane(totals, 1) ** 2) * per_vv
    explained = max(explained, (lane(totals, 4) ** 2 + lane(totals, 5) ** 2) * (1 / SUB_BLOCK))
    noise = max(ee - explained, _LEAST_NOISE * ee) * (1 / SUB_BLOCK) + 1e-16
    # A burst from the far end cuts the steps at once, as a Kalman filter's would be. They recover
    # only as it becomes the norm, by when the losses have had time to choose slower candidates.
    state.noise += (min(noise, _NOISE_RISE * state.noise) - state.noise) * _NOISE_STEP
    # Weights that move along slopes could run away against the image, each undoing the other.
    follows = min(plan.follows, FOLLOW_BUT_IMAGE) if state.pace else plan.follows
    followed = load_few(work, plan.followed + TRACKERS * follows)
    trackers = load_few(work, plan.ramp)  # The first four act on v, and the rest on a constant.
    energy, rate = (
        where_less(trackers, 4, vv, SUB_BLOCK),
        where_less(trackers, 4, per_vv, 1 / SUB_BLOCK),
    )
    if noise > _BURST * state.noise:
        rate *= root(_BURST * state.noise / noise)
    moved = step_bank.moves(plan, work, totals, energy, rate) * followed
    amplitude, phase = lane(moved, 0), lane(moved, 1)
    state.image += complex(lane(moved, 2), lane(moved, 3))
    state.dc += complex(lane(moved, 4), lane(moved, 5))
    gain = state.gain * complex(1 + amplitude, phase)
    if gain.real**2 + gain.imag**2 > jumps.LEAST_GAIN**2:
        state.gain = gain
    # Phase corrections that keep their sign are a carrier offset: a well damped second-order loop.
    phase = min(max(phase, -_MOST_TURN_RAD), _MOST_TURN_RAD)
    state.tracked_steps += 1
    turned = state.cfo_rad + phase * (1 / SUB_BLOCK) - state.mean_cfo_rad
    state.mean_cfo_rad += turned / min(state.tracked_steps, _MEAN_STEPS)
    loop = work[plan.paces + STEP_IN_USE + 1] * plan.turn_step
    state.cfo_rad += 0.0 if state.pace else phase * loop
    step_bank.compete(plan, work, totals, energy, rate * followed, followed * (1 / noise), moved)
    if state.tracked_steps % _CHOICE_STEPS == 0:
        step_bank.choose(plan, work, state.noise / size)
