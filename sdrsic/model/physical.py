"""The real cascade: Tx mixer, PA, delay, channel, Rx mixer, gain and ADC."""

import math

import numpy as np

from sdrsic.model.budget import link_budget
from sdrsic.model.filters import delay_filter, draw_filters
from sdrsic.model.impairments import (
    Converter,
    DelayLine,
    FarEndSource,
    Fir,
    Mixer,
    amplify,
    drift_of,
)
from sdrsic.model.oscillators import Carrier, NoisyCarrier, SampleClock
from sdrsic.model.settings import TwinSettings
from sdrsic.system.seeds import spawn
from sdrsic.units import from_db


class PhysicalPath:
    def __init__(self, settings: TwinSettings, rng: np.random.Generator) -> None:
        self._settings = s = settings
        filter_rng, adc_rng, silent_rng, tx_rng, rx_rng, drift_rng, dc_rng = spawn(rng, 7)
        leak_rng, *synthesizer_rngs = spawn(rng, 3)
        filters = draw_filters(s, filter_rng)
        budget = link_budget(s)
        amplitude = math.sqrt(budget.power(budget.interference_dbm))
        self.noise_power = budget.power(budget.noise_dbm)
        self.wanted_power = budget.power(budget.wanted_dbm)

        self._tx_tuning, self._rx_tuning, self._silent_tuning = (
            Carrier(s.offset_tuning_hz / s.rate_hz) for _ in range(3)
        )
        to_unit_power = 1 / math.sqrt(from_db(s.input_power_db))
        self._tx_mixer = Mixer(filters.tx_iq, to_unit_power, _phasor(s.carrier_leak_dbc, leak_rng))
        whole, fraction = delay_filter(s.delay_samples)
        self._delay_line, self._fraction = DelayLine(whole), Fir(fraction)
        self._clock = SampleClock(s.clock_offset_ppm) if s.clock_offset_ppm else None
        self._channel = Fir(amplitude * filters.channel)
        self._drift = drift_of(s, len(filters.channel), drift_rng)
        self._carrier_offset = Carrier(s.carrier_offset_hz / s.rate_hz)
        self._tx_lo = NoisyCarrier.free_running(s.lo_linewidth_hz, s.rate_hz, tx_rng)
        self._rx_lo = NoisyCarrier.free_running(s.lo_linewidth_hz, s.rate_hz, rx_rng)
        self._tx_synthesizer, self._rx_synthesizer = (
            NoisyCarrier.locked(s.synthesizer_noise_deg, s.synthesizer_corner_hz, s.rate_hz, each)
            for each in synthesizer_rngs
        )
        self._dc = amplitude * _phasor(s.dc_dbc, dc_rng)
        self._rx_mixer = Mixer(filters.rx_iq, leak=self._dc)
        self._wanted_mixer = Mixer(filters.rx_iq)
        self._adc = Converter(s, budget.power(budget.thermal_dbm), adc_rng)
        self._silent_adc = Converter(s, budget.power(budget.thermal_dbm), silent_rng)
        self._sample = 0

    def receive(
        self, tx: np.ndarray, take_far_end: FarEndSource
    ) -> tuple[np.ndarray, np.ndarray | None]:
        signal = self._transmit(tx)
        ups, downs = self._oscillators(len(signal))
        signal = self._leak(_times(signal, ups))
        far_end = take_far_end(len(signal))
        tuning = [self._rx_tuning.take(len(signal))] if self._settings.offset_tuning_hz else []
        back = [each.conj() for each in tuning]

        signal = self._rx_mixer(_times(signal, downs))
        if far_end is None:
            return _times(self._adc(signal), back), None
        wanted = self._wanted_mixer(_times(far_end, downs + tuning))
        signal += wanted
        return _times(self._adc(signal), back), _times(wanted, back)

    def silence(self, samples: int) -> np.ndarray:
        rx = self._silent_adc(np.full(samples, self._dc))
        if self._settings.offset_tuning_hz:
            rx *= self._silent_tuning.take(samples).conj()
        return rx

    def _transmit(self, tx: np.ndarray) -> np.ndarray:
        """What leaves the PA, at the instants when the ADC samples."""
        s = self._settings
        if s.offset_tuning_hz:
            tx = tx * self._tx_tuning.take(len(tx))
        signal = amplify(self._tx_mixer(tx), s)
        # The delay stands for converters and buffers, so it does not decorrelate a shared LO.
        if s.delay_samples:
            signal = self._fraction(self._delay_line.delay(signal))
        return self._clock(signal) if self._clock else signal

    def _oscillators(self, samples: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The phase noise that multiplies the signal on its way up, and on its way down."""
        s, ups, downs = self._settings, [], []
        if s.lo_linewidth_hz:
            ups.append(self._tx_lo.take(samples))
            downs.append((ups[0] if s.shared_lo else self._rx_lo.take(samples)).conj())
        if s.synthesizer_noise_deg:
            ups.append(self._tx_synthesizer.take(samples))
            downs.append(self._rx_synthesizer.take(samples))
        return ups, downs

    def _leak(self, signal: np.ndarray) -> np.ndarray:
        start, self._sample = self._sample, self._sample + len(signal)
        drift = self._drift.between(start, self._sample) if self._drift else None
        signal = self._channel(signal, drift)
        if self._settings.carrier_offset_hz:
            signal *= self._carrier_offset.take(len(signal))
        return signal


def _phasor(level_db: float | None, rng: np.random.Generator) -> complex:
    return 0j if level_db is None else 10 ** (level_db / 20) * np.exp(2j * np.pi * rng.random())


def _times(signal: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
    for factor in factors:
        signal *= factor
    return signal
