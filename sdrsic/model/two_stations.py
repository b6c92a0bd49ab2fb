"""Two twins that hear each other: a simulated full-duplex link."""

import math

import numpy as np

from sdrsic.errors import InputError
from sdrsic.model.far_end import FREQUENCY_HZ, draw_offset, draw_paths
from sdrsic.model.filters import delay_filter
from sdrsic.model.impairments import DelayLine, Fir
from sdrsic.model.oscillators import Carrier
from sdrsic.model.physical import PhysicalPath
from sdrsic.model.settings import TwinSettings
from sdrsic.model.twin import checked_tx
from sdrsic.system.seeds import spawn

_NOT_ON_A_LINK = ("model", "channels", "coupler", "clock_offset_ppm", "offset_tuning_hz")


class TwinLink:
    """Two transceivers drawn from the same `settings`, each the other's far end.

    What leaves one's PA, distortion included, reaches the other at `wanted_power_dbm`, after
    `wanted_lag_samples` and through one reciprocal channel. Their carriers are `wanted_offset_hz`
    apart, and they share a sample clock.
    """

    def __init__(self, settings: TwinSettings, rng: np.random.Generator) -> None:
        s = settings
        if s.wanted_power_dbm is None or (s.wanted_lag_samples or 0) < 0:
            raise InputError("a link needs wanted_power_dbm, and a lag of 0 samples or more.")
        for name in _NOT_ON_A_LINK:
            if getattr(s, name) != getattr(TwinSettings, name):
                raise InputError(f"two linked twins cannot change {name}; leave it out.")
        *station_rngs, air_rng = spawn(rng, 3)
        self._stations = [PhysicalPath(s, each) for each in station_rngs]
        cycles, paths = draw_offset(s, air_rng) * FREQUENCY_HZ / s.rate_hz, draw_paths(air_rng)
        taps = np.kron(paths, np.eye(s.oversampling)[0]) * math.sqrt(self._stations[0].wanted_power)
        whole, fraction = delay_filter(s.wanted_lag_samples or 0)
        self._ways = [
            (DelayLine(whole), Fir(np.convolve(taps, fraction)), Carrier(sign * cycles))
            for sign in (1, -1)
        ]

    def process(self, tx: np.ndarray) -> np.ndarray:
        """Each station's RX (complex64) for the next samples of its TX. Both are (2, samples)."""
        rows = checked_tx(tx, 2).astype(complex, order="C")
        sent = [station.transmit(row) for station, row in zip(self._stations, rows, strict=True)]
        rx = np.empty(rows.shape, np.complex64)
        for k, (line, channel, carrier) in enumerate(self._ways):
            far_end = channel(line.delay(sent[1 - k][0])) * carrier.take(rows.shape[1])
            rx[k] = self._stations[k].hear(sent[k], far_end)[0]
        return rx
