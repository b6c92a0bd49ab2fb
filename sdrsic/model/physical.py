"""The real cascade: Tx mixer, PA, delay, channel, Rx mixer, gain and ADC."""

import math

import numpy as np

from sdrsic.model.budget import link_budget
from sdrsic.model.filters import delay_filter, draw_filters
from sdrsic.model.impairments import Converter, Drift, Fir, History, Mixer, Oscillator, amplify
from sdrsic.model.settings import TwinSettings
from sdrsic.units import from_db


class PhysicalPath:
    def __init__(self, settings: TwinSettings, rng: np.random.Generator) -> None:
        self._settings = s = settings
        filter_rng, adc_rng, silent_rng, tx_rng, rx_rng, drift_rng, dc_rng = rng.spawn(7)
        filters = draw_filters(s, filter_rng)
        budget = link_budget(s)
        amplitude = math.sqrt(budget.power(budget.interference_dbm))
        self.noise_power = budget.power(budget.noise_dbm)
        self.wanted_power = budget.power(budget.wanted_dbm)

        self._tx_mixer = Mixer(filters.tx_iq, 1 / math.sqrt(from_db(s.input_power_db)))
        whole, fraction = delay_filter(s.delay_samples)
        self._delay_line, self._fraction = History(whole), Fir(fraction)
        self._taps = amplitude * filters.channel
        self._channel = Fir(self._taps)
        self._drift = None
        if s.drift_dbc is not None:
            cycles = s.drift_hz / s.rate_hz
            self._drift = Drift(len(self._taps), from_db(s.drift_dbc), cycles, drift_rng)
        self._tx_lo = Oscillator(s.lo_linewidth_hz, s.rate_hz, tx_rng)
        self._rx_lo = Oscillator(s.lo_linewidth_hz, s.rate_hz, rx_rng)
        self._rx_mixer, self._wanted_mixer = Mixer(filters.rx_iq), Mixer(filters.rx_iq)
        self._dc = 0j
        if s.dc_dbc is not None:
            self._dc = amplitude * 10 ** (s.dc_dbc / 20) * np.exp(2j * np.pi * dc_rng.random())
        self._adc = Converter(s, budget.power(budget.thermal_dbm), adc_rng)
        self._silent_adc = Converter(s, budget.power(budget.thermal_dbm), silent_rng)
        self._sample = 0

    def receive(
        self, tx: np.ndarray, far_end: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        s = self._settings
        start, stop = self._sample, self._sample + len(tx)
        self._sample = stop

        signal = amplify(self._tx_mixer(tx), s)
        # The delay stands for converters and buffers, so it does not decorrelate a shared LO.
        if s.delay_samples:
            signal = self._fraction(self._delay_line.delay(signal))
        if s.lo_linewidth_hz:
            carrier = self._tx_lo.take(len(tx))
            signal *= carrier
        drifted = None
        if self._drift:
            drifted = self._taps[:, None] * (1 + self._drift.between(start, stop))
        signal = self._channel(signal, drifted)
        if s.carrier_offset_hz:
            signal *= np.exp(2j * np.pi * s.carrier_offset_hz / s.rate_hz * np.arange(start, stop))
        if s.lo_linewidth_hz:
            down = (carrier if s.shared_lo else self._rx_lo.take(len(tx))).conj()
            signal *= down
            far_end = None if far_end is None else far_end * down

        signal = self._rx_mixer(signal)
        signal += self._dc
        if far_end is None:
            return self._adc(signal), None
        wanted = self._wanted_mixer(far_end)
        return self._adc(signal + wanted), wanted

    def silence(self, samples: int) -> np.ndarray:
        return self._silent_adc(np.full(samples, self._dc))
