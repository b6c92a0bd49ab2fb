"""Chooses the gains that the user left open, from short test bursts.

The same number of dB means a different power on every radio, so TX starts at its lowest gain and
rises only as far as is needed.
"""

import math

import numpy as np

from sdrsic.radio.checks import peak
from sdrsic.radio.levels import rx_gain_for
from sdrsic.radio.soapy.binding import RX, TX, Range
from sdrsic.radio.soapy.burst import SHORTEST_SAMPLES, Burst, send_burst
from sdrsic.radio.soapy.frontend import Frontend
from sdrsic.radio.waveform import Waveform
from sdrsic.units import to_db

_LEAST_BACK_OFF_DB = 30
_LEVEL_DBFS = -20  # The frames peak 12 dB above their mean.
_NOISE_DBFS = -54  # Well clear of the rounding of a 12-bit ADC.
_GOOD_SNR_DB, _USABLE_SNR_DB = 37, 25
_TOLERANCE_DB = 4
_LONGEST_STEP_DB = 25
_NO_CHANGE_DB = 1
_MOST_BURSTS = 10
_NEAR_CLIPPING = 0.8  # Of full scale: the next burst may peak higher.
_RETREAT_DB = 12  # A long step, since clipping hides how far over it is.


def choose_gains(frontend: Frontend, source: Waveform, rng: np.random.Generator) -> None:
    """The antennas' first, and then a reference receiver's, which has a level of its own."""
    _choose_antenna_gains(frontend, source, rng)
    row, limits = frontend.settings.reference_channel, frontend.gain_ranges_db[RX]
    if row is None or limits is None:
        return

    def receive_at(gain_db: float) -> tuple[np.ndarray, np.ndarray]:
        frontend.reference_gain_db = limits.clip(math.floor(gain_db))
        burst = send_burst(frontend, source.loudest, SHORTEST_SAMPLES, rng)
        return burst.tx, burst.rx[[row]]

    rx_gain_for(receive_at, limits.minimum, limits.minimum, limits.maximum)


def _choose_antenna_gains(frontend: Frontend, source: Waveform, rng: np.random.Generator) -> None:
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
    raised: tuple[int, float, Burst] | None = None  # The last gain raised, and how things were.
    rx_first = True
    for _ in range(_MOST_BURSTS if allowed else 0):
        frontend.gains_db |= gains_db
        burst = send_burst(frontend, source.loudest, SHORTEST_SAMPLES, rng)
        if raised and _alike(raised[2], burst):
            way, before_db, _ = raised
            # Low down, leakage round the attenuator can hide a step of TX. Past the middle,
            # more power that RX does not hear is going somewhere else.
            if burst.heard and (way == RX or gains_db[TX] > middles_db[TX]):
                frontend.gains_db[way] = gains_db[way] = before_db
                allowed[way] = Range(allowed[way].minimum, before_db)
            elif way == RX:
                rx_first = False
        raised = None
        steps_db = _steps(burst, middles_db[TX] - gains_db.get(TX, 0), rx_first)
        if burst.heard and peak(frontend.settings.antenna_rows(burst.rx)) > _NEAR_CLIPPING:
            steps_db = [(RX, -_RETREAT_DB), (TX, -_RETREAT_DB)]
        for way, step_db in steps_db:
            if way not in allowed:
                continue
            before_db = gains_db[way]
            gains_db[way] = allowed[way].clip(math.floor(before_db + step_db))
            if gains_db[way] < before_db:  # It clipped up there, so never go back.
                allowed[way] = Range(allowed[way].minimum, gains_db[way])
            if gains_db[way] >= before_db + _TOLERANCE_DB:
                raised = way, before_db, burst
            if gains_db[way] != before_db:
                break
        else:
            return


def _levels_dbfs(burst: Burst) -> tuple[float, float]:
    """Of the noise, and of RX with the waveform in it."""
    return to_db(burst.floor.power), to_db(burst.floor.power + burst.power)


def _alike(before: Burst, after: Burst) -> bool:
    changes_db = np.subtract(_levels_dbfs(after), _levels_dbfs(before))
    return before.heard == after.heard and np.abs(changes_db).max() < _NO_CHANGE_DB


def _steps(burst: Burst, tx_to_middle_db: float, rx_first: bool) -> list[tuple[int, float]]:
    """The changes of gain that would improve on this burst, the best first."""
    noise_dbfs, signal_dbfs = _levels_dbfs(burst)
    headroom_db = min(_LEVEL_DBFS - signal_dbfs, _LONGEST_STEP_DB)
    snr_db = signal_dbfs - noise_dbfs
    tx_step_db = min(_GOOD_SNR_DB - snr_db, tx_to_middle_db)
    if burst.heard:  # Past the middle only when we can hear where the power goes.
        tx_step_db = max(tx_step_db, _USABLE_SNR_DB - snr_db)
    steps_db = {RX: min(_NOISE_DBFS - noise_dbfs, headroom_db), TX: min(tx_step_db, headroom_db)}
    ways = (RX, TX) if rx_first or burst.heard else (TX, RX)
    return [(way, steps_db[way]) for way in ways if steps_db[way] > _TOLERANCE_DB]
