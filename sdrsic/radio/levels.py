"""What each RX hears of each TX, and the RX gain that fills an ADC."""

from collections.abc import Callable

import numpy as np

from sdrsic.radio import checks
from sdrsic.radio.base import RadioSettings
from sdrsic.radio.continuity import SEGMENT_SAMPLES, judge

_JUDGED_SAMPLES = 8 * SEGMENT_SAMPLES
_TARGET_DBFS = -18.0
_MOST_PEAK_DBFS, _BACK_OFF_DB = -3.0, 6.0
_NEAR_ENOUGH_DB = 2.0
_MOST_TRIES = 5


def rx_gain_for(
    receive_at: Callable[[float], tuple[np.ndarray, np.ndarray]],
    gain_db: float,
    least_db: float,
    most_db: float,
) -> None:
    """Try gains from `gain_db` on, and end at one that suits the loudest RX.

    `receive_at` sets a gain, and returns TX and a row for each RX that has it.
    """
    for _ in range(_MOST_TRIES):
        tx, rows = receive_at(gain_db)
        headroom_db = _MOST_PEAK_DBFS - checks.peak_dbfs(rows)  # For pulses and neighbours.
        if headroom_db < 0:  # Never go back up there. Clipping hides how far over it is.
            most_db = gain_db - _BACK_OFF_DB
        step_db = min(_TARGET_DBFS - max(checks.heard_dbfs(tx, rx) for rx in rows), headroom_db)
        better_db = max(min(gain_db + step_db, most_db), least_db)
        if abs(better_db - gain_db) < _NEAR_ENOUGH_DB:
            return
        gain_db = better_db


def likely_pairs(settings: RadioSettings) -> list[tuple[int, int]]:
    """(RX, TX) rows in which to look for our waveform: each RX's own TX first."""
    antennas = settings.antenna_channels
    pairs = [(rx, tx) for rx in antennas for tx in range(len(antennas))]
    return sorted(pairs, key=lambda pair: pair[0] != antennas[pair[1]])


def coupled_powers(sent: np.ndarray, received: np.ndarray) -> np.ndarray:
    """The power of each TX (a column) in each RX (a row), or 0 where it is a small part of that.

    The two are equally long, and aligned to within a few samples.
    """
    powers = np.zeros((len(received), len(sent)))
    for column, tx in enumerate(sent):
        loudest = int(np.argmax(checks.window_powers(tx, SEGMENT_SAMPLES))) * SEGMENT_SAMPLES
        span = slice(first := max(0, loudest - _JUDGED_SAMPLES // 2), first + _JUDGED_SAMPLES)
        powers[:, column] = [judge(tx[span], rx[span]).power for rx in received]
    return powers


def unheard_ports(settings: RadioSettings, sent: np.ndarray, powers: np.ndarray) -> list[str]:
    """The ports that seem to have no cable."""
    heard = map(np.any, powers[settings.antenna_channels].T)
    ports = zip(settings.antenna_channels, sent, heard, strict=True)
    deaf = [f"RX {k}" for k, row in enumerate(powers) if not row.any()]
    return deaf + [f"TX {k}" for k, tx, is_heard in ports if tx.any() and not is_heard]


def unheard_message(ports: list[str]) -> str:
    return (
        f"our waveform is missing or faint at {' and '.join(ports)} (channels count from 0). Check "
        "the cable and attenuator there."
    )


def channel_warnings(
    settings: RadioSettings,
    sent: np.ndarray,
    received: np.ndarray,
    floors: list[checks.Floor],
    unheard: list[str],
) -> list[str]:
    """What is wrong with any channel's level, each named if there are several."""
    warnings = [unheard_message(unheard)] if unheard else []
    snrs_db = {}
    for k in (k for k in range(len(received)) if f"RX {k}" not in unheard):
        snrs_db[k] = checks.heard_dbfs(sent, received[k]) - checks.level_dbfs(floors[k].noise)
        if k != settings.reference_channel:
            found = checks.level_warnings(sent, received[k], floors[k].noise) + floors[k].warnings
            warnings += [f"on RX {k}, " * (len(received) > 1) + text for text in found]
    if (reference := settings.reference_channel) is not None and reference in snrs_db:
        if checks.clipped_share(received[reference]):
            warnings.append("the reference RX is clipping. Add attenuation after the coupler.")
        elif (snr_db := snrs_db[reference]) < max(snrs_db.values()):
            warnings.append(
                f"the reference RX is only {snr_db:.0f} dB above its noise, which is less than "
                "the RX that it serves. Use less attenuation after the coupler."
            )
    return warnings
