"""The twin that replays a fitted response."""

import numpy as np

from sdrsic.model.impairments import DelayLine, FarEndSource, Fir, drift_of
from sdrsic.model.response import Term, shape
from sdrsic.model.settings import TwinSettings
from sdrsic.model.waveforms import ColouredGaussian
from sdrsic.system.seeds import spawn
from sdrsic.units import from_db


class Echo:
    """The sum of a response's terms."""

    def __init__(self, terms: tuple[Term, ...], input_peak: float, conjugated: bool) -> None:
        self._terms = [(term.name, DelayLine(term.first_lag), Fir(term.taps)) for term in terms]
        self._input_peak = input_peak
        self._conjugated = conjugated

    def __call__(self, tx: np.ndarray) -> np.ndarray:
        x = (tx.conj() if self._conjugated else tx) / self._input_peak
        echo = np.zeros(len(tx), complex)
        for name, line, fir in self._terms:
            echo += fir(line.delay(shape(name, x)))
        return echo


class FittedPath:
    def __init__(self, settings: TwinSettings, rng: np.random.Generator) -> None:
        assert settings.response is not None
        response = settings.response
        noise_rng, silent_rng, drift_rng = spawn(rng, 3)
        self.noise_power = response.noise_power
        # A capture has no scale in dBm, so its noise is taken to be at the thermal floor.
        floor_dbm = settings.sensitivity_dbm - settings.required_snr_db
        self.wanted_power = self.noise_power * from_db(settings.wanted_dbm - floor_dbm)

        self._delay_line = DelayLine(round(settings.delay_samples))
        self._echo = Echo(response.terms, response.input_peak, response.conjugated)
        self._dc = complex(*response.dc)
        self._noise = ColouredGaussian(noise_rng, response.noise_spectrum_db)
        self._silent = ColouredGaussian(silent_rng, response.noise_spectrum_db)
        self._drift = drift_of(settings, 1, drift_rng)
        self._sample = 0

    def receive(
        self, tx: np.ndarray, take_far_end: FarEndSource
    ) -> tuple[np.ndarray, np.ndarray | None]:
        rx = self._echo(self._delay_line.delay(tx))
        if self._drift:
            rx *= 1 + self._drift.between(self._sample, self._sample + len(tx))[0]
        self._sample += len(tx)
        rx += self._dc + self.noise_power**0.5 * self._noise.take(len(tx))
        far_end = take_far_end(len(rx))
        return (rx, None) if far_end is None else (rx + far_end, far_end)

    def silence(self, samples: int) -> np.ndarray:
        return self._dc + self.noise_power**0.5 * self._silent.take(samples)
