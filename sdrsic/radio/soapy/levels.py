"""Chooses the gains that the user left open, from short test bursts.

The same number of dB means a different power on every radio, so TX starts at its lowest gain and
rises only as far as is needed.
"""

import math

import numpy as np

from sdrsic.radio.checks import PROBE_SAMPLES, level_dbfs
from sdrsic.radio.soapy.binding import RX, TX, Range
from sdrsic.radio.soapy.burst import Burst, send_burst
from sdrsic.radio.soapy.frontend import Frontend

_LEAST_BACK_OFF_DB = 30  # And never past the middle of the range.
_LEVEL_DBFS = -20  # The frames peak 12 dB above their mean.
_NOISE_DBFS = -54  # Well clear of the rounding of a 12-bit ADC.
_SNR_DB = 37
_TOLERANCE_DB = 4
_LONGEST_STEP_DB = 25
_MOST_BURSTS = 8


def choose_gains(frontend: Frontend, rng: np.random.Generator) -> None:
    """Fill in each of `frontend.gains_db` that is `None`, where the device gives a range."""
    gains_db, allowed = frontend.gains_db, {}
    for way, limits in frontend.gain_ranges_db.items():
        if limits and gains_db[way] is None:
            middle_db = math.floor((limits.minimum + limits.maximum) / 2)
            ceiling_db = limits.clip(min(middle_db, limits.maximum - _LEAST_BACK_OFF_DB))
            allowed[way] = Range(limits.minimum, ceiling_db) if way == TX else limits
            gains_db[way] = limits.minimum if way == TX else limits.clip(middle_db)
    for _ in range(_MOST_BURSTS if allowed else 0):
        for way, step_db in _steps(send_burst(frontend, 2 * PROBE_SAMPLES, rng)):
            if way not in allowed or (before_db := gains_db[way]) is None:
                continue
            gains_db[way] = gain_db = allowed[way].clip(round(before_db + step_db))
            if gain_db < before_db:  # It clipped up there, so never go back.
                allowed[way] = Range(allowed[way].minimum, gain_db)
            if gain_db != before_db:
                break
        else:
            return


def _steps(burst: Burst) -> list[tuple[int, float]]:
    """The changes of gain that would improve on this burst, the best first."""
    if burst.rx is not None and np.abs(burst.rx.view(np.float32)).max() > 0.8:
        return [(RX, -12), (TX, -12)]
    noise_dbfs = max(level_dbfs(burst.noise), -120)
    signal_dbfs = noise_dbfs if burst.rx is None else level_dbfs(burst.rx)
    headroom_db = min(_LEVEL_DBFS - signal_dbfs, _LONGEST_STEP_DB)
    steps_db = {
        RX: min(headroom_db, _NOISE_DBFS - noise_dbfs),
        TX: min(headroom_db, _SNR_DB - (signal_dbfs - noise_dbfs)),
    }
    return [(way, step_db) for way, step_db in steps_db.items() if step_db > _TOLERANCE_DB]
