"""The guard and the alarm, which watch the residual of every adaptive filter.

The guard is a CUSUM test: Page, "Continuous inspection schemes", Biometrika 41, 1954. With r the
residual's energy over RX's in a sub-block, S <- max(S + (r - 1/r) / 2 - allowance, 0); that
increment is our own. RX bypasses the canceller from when S passes a threshold until it is zero
again. Meanwhile the filter runs on unseen, with no allowance: it comes back as soon as it helps.
"""

import math
from typing import Any

from sdrsic.core.kernels.layout import BLOCK, LOGGED_BLOCKS, ROW
from sdrsic.core.tuning import TUNING
from sdrsic.system.inner import inner
from sdrsic.system.pointers import Pointer

_T = TUNING.filtering.guard


@inner
def update_cusum(state: Any, residual: float, rx: float, on_air: bool) -> None:
    """Take in a sub-block's energies. While TX is off the air, removing DC proves nothing."""
    if residual < rx and not state.cusum:
        state.bypassed = False
        return
    ratio = (residual + 1e-30) / (rx + 1e-30)
    if ratio > 1 + _T.allowance_share or on_air or not state.bypassed:
        step = (ratio - 1 / ratio) / 2 - (0.0 if state.bypassed else _T.allowance_share)
        if step > 0 and not state.bypassed:
            step = min(step, _T.most_statistic) * state.evidence_share
        state.cusum = min(max(state.cusum + step, 0.0), _T.most_statistic)
    state.bypassed = state.cusum > (0.0 if state.bypassed else _T.threshold)


@inner
def raises_alarm(state: Any, work: Pointer, levels: int, error: int, level: float) -> bool:
    """Log the `level` of a block's row `error`. One or two loud blocks are only a glitch."""
    enough = state.adapted_share * BLOCK >= _T.least_samples
    work[levels + state.block % LOGGED_BLOCKS] = level if enough else math.nan
    level = level if state.adapted_share == 1 else 0.0
    if level > state.alarm_level >= state.last_level:
        state.onset_offset, loud = 0, _T.onset_ratio * state.alarm_level
        for i in range(BLOCK - 1, -1, -1):
            if work[error + i] ** 2 + work[error + ROW + i] ** 2 > loud:
                state.onset_offset = i
    lasting = min(level, state.last_level, state.earlier_level)
    state.last_level, state.earlier_level = level, state.last_level
    return lasting > state.alarm_level
