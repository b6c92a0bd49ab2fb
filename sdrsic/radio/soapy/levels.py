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

_LEAST_BACK_OFF_DB = 30
_LEVEL_DBFS = -20  # The frames peak 12 dB above their mean.
_NOISE_DBFS = -54  # Well clear of the rounding of a 12-bit ADC.
_GOOD_SNR_DB, _USABLE_SNR_DB = 37, 25
_TOLERANCE_DB = 4
_LONGEST_STEP_DB = 25
_MOST_BURSTS = 8


def choose_gains(frontend: Frontend, rng: np.random.Generator) -> None:
    """Fill in each of `frontend.gains_db` that is `None`, where the device gives a range."""
    gains_db: dict[int, float] = {}
    allowed: dict[int, Range] = {}
    middles_db = {TX: 0.0, RX: 0.0}
    for way, limits in frontend.gain_ranges_db.items():
        if limits and frontend.gains_db[way] is None:
            middles_db[way] = limits.clip(math.floor((limits.minimum + limits.maximum) / 2))
            gains_db[way] = limits.minimum if way == TX else middles_db[RX]
            back_off_db = _LEAST_BACK_OFF_DB if way == TX else 0
            allowed[way] = Range(limits.minimum, limits.clip(limits.maximum - back_off_db))
    for _ in range(_MOST_BURSTS if allowed else 0):
        frontend.gains_db |= gains_db
        burst = send_burst(frontend, 2 * PROBE_SAMPLES, rng)
        for way, step_db in _steps(burst, middles_db[TX] - gains_db.get(TX, 0)):
            if way not in allowed:
                continue
            before_db = gains_db[way]
            gains_db[way] = allowed[way].clip(math.floor(before_db + step_db))
            if gains_db[way] < before_db:  # It clipped up there, so never go back.
                allowed[way] = Range(allowed[way].minimum, gains_db[way])
            if gains_db[way] != before_db:
                break
        else:
            return


def _steps(burst: Burst, tx_to_middle_db: float) -> list[tuple[int, float]]:
    """The changes of gain that would improve on this burst, the best first."""
    if burst.rx is not None and np.abs(burst.rx.view(np.float32)).max() > 0.8:
        return [(RX, -12), (TX, -12)]
    noise_dbfs = max(level_dbfs(burst.noise), -120)
    signal_dbfs = noise_dbfs if burst.rx is None else level_dbfs(burst.rx)
    headroom_db = min(_LEVEL_DBFS - signal_dbfs, _LONGEST_STEP_DB)
    snr_db = signal_dbfs - noise_dbfs
    tx_step_db = min(_GOOD_SNR_DB - snr_db, tx_to_middle_db)
    if burst.rx is not None:  # Past the middle only when we can hear where the power goes.
        tx_step_db = max(tx_step_db, _USABLE_SNR_DB - snr_db)
    steps_db = {RX: min(_NOISE_DBFS - noise_dbfs, headroom_db), TX: min(tx_step_db, headroom_db)}
    return [(way, step_db) for way, step_db in steps_db.items() if step_db > _TOLERANCE_DB]
