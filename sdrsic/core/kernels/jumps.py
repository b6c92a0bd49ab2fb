"""Jumps in gain or phase, as between two packets, which no tracker could follow in time.

A generalised likelihood ratio test on each sub-block, as in Willsky and Jones, IEEE Trans.
Automatic Control 21(1), 1976. For the prediction v and the error e, the best change of gain is
c = v^H e / v^H v, and it saves |v^H e|^2 / v^H v of the error's energy. The checks that tell a
jump from phase noise and from a far end are our own.
"""

from typing import Any

from sdrsic.core.tuning import TUNING
from sdrsic.system.inner import inner
from sdrsic.system.lanes import lane

_T = TUNING.filtering.jumps


@inner
def correct(plan: Any, state: Any, totals: Any, gain_power: float, count: float) -> float:
    """Take a new gain at once if the test finds a jump. Returns the energy that saves, or zero."""
    state.since_jump += 1
    state.jump_tokens = min(state.jump_tokens + _T.tokens_per_sub_block, _T.most_tokens)
    vv, ee = lane(totals, 6), lane(totals, 7)
    if vv < _T.least_tx_samples * gain_power or count < _T.least_samples:
        return 0.0
    saved, usual = (lane(totals, 0) ** 2 + lane(totals, 1) ** 2) / vv, state.usual_saving
    state.usual_saving += (min(saved, _T.most_rise_ratio * usual + 1e-9) - usual) * _T.usual_step
    if saved <= plan.jump_share * ee:
        return 0.0
    change = complex(lane(totals, 0) / vv, lane(totals, 1) / vv)
    left = (1 + change.real) ** 2 + change.imag**2
    if left * vv < _T.clear_ratio * (ee - saved) or left * gain_power < _T.least_gain**2:
        return 0.0  # The interference has gone, which is for the guard.
    if state.since_jump > _T.settling_sub_blocks:
        if saved < max(plan.least_jump**2 * vv, _T.unusual_ratio * usual):
            return 0.0
        state.jump_tokens = max(state.jump_tokens - 1, -_T.most_debt_tokens)
        if state.jump_tokens < 0:
            return 0.0
        state.since_jump = 0
    state.gain *= 1 + change
    return saved
