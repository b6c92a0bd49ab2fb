"""Jumps in gain or phase, as between two packets, which no tracker could follow in time."""

from typing import Any

from sdrsic.core.kernels.rows import inlined
from sdrsic.system.lanes import lane

LEAST_GAIN = 0.01  # Below this the interference has gone, and a gain could not grow back.
_LEAST_SAMPLES = 4  # A step with less TX than so many usual samples shows no gain.
_CLEAR = 4  # The interference at its new gain must be so many times what is left.
_USUAL_STEP, _MOST_RISE = 1 / 64, 8  # Of the usual saving, which one jump must not raise by much.
_UNUSUAL = 30  # A jump saves this many times what a new gain usually would, as under phase noise.
_JUMP_STEPS = 2  # A jump falls inside one step, so it may take this many more to measure it.
_JUMP_CREDIT, _JUMP_INCOME = 4.0, 1 / 4  # Jumps at every turn are a far end, and are not followed.
_JUMP_DEBT = 64  # So jumps are followed again within 256 steps of the far end's last.


@inlined
def mend(plan: Any, state: Any, totals: Any, size: float) -> float:
    """Take a new gain at once, if it explains far more of a step than chance could.

    Returns the energy that it would have saved, or zero.
    """
    state.since_jump += 1
    state.jump_credit = min(state.jump_credit + _JUMP_INCOME, _JUMP_CREDIT)
    vv, ee = lane(totals, 6), lane(totals, 7)
    match = lane(totals, 0) ** 2 + lane(totals, 1) ** 2
    if vv < _LEAST_SAMPLES * size:
        return 0.0
    saved, usual = match / vv, state.usual_saving
    state.usual_saving += (min(saved, _MOST_RISE * usual + 1e-9) - usual) * _USUAL_STEP
    if saved <= plan.jump_share * ee:
        return 0.0
    change = complex(lane(totals, 0) / vv, lane(totals, 1) / vv)
    left = (1 + change.real) ** 2 + change.imag**2
    if left * vv < _CLEAR * (ee - saved) or left * size < LEAST_GAIN**2:
        return 0.0  # The interference has gone, which is for the guard.
    if state.since_jump > _JUMP_STEPS:
        if saved < max(plan.least_jump**2 * vv, _UNUSUAL * usual):
            return 0.0
        state.jump_credit = max(state.jump_credit - 1, -_JUMP_DEBT)
        if state.jump_credit < 0:
            return 0.0
        state.since_jump = 0
    state.gain *= 1 + change
    return saved
