"""How many samples a recording spends on each of the channel's, where its rate does not say."""

import math
from collections.abc import Iterable

from sdrsic.dsp.samples import Source
from sdrsic.wlan import phy
from sdrsic.wlan.receiver import LEAST_OVERSAMPLING, iter_frames

_PROBE_SAMPLES = 1 << 18


def likely_oversamplings(sample_rate_hz: float | None) -> list[float]:
    """That of a 20 MHz channel first; then of 10 and 5 MHz, and of frames on another clock."""
    ratio = (sample_rate_hz or phy.CHANNEL_WIDTH_HZ) / phy.CHANNEL_WIDTH_HZ
    guesses = [ratio, max(math.ceil(ratio), 2), round(ratio), 1, 2, 4, 2 * ratio, 4 * ratio]
    return [x for x in dict.fromkeys(guesses) if LEAST_OVERSAMPLING <= x <= phy.MAX_OVERSAMPLING]


def find_oversampling(samples: Source, guesses: Iterable[float]) -> float | None:
    """The first of `guesses` at which the recording's opening holds an intact frame."""
    opening = samples[:_PROBE_SAMPLES]
    for guess in guesses:
        if any(frame.fcs_ok for frame in iter_frames(opening, guess, channel_width_hz=1)):
            return guess
    return None
