"""The real cascade: Tx mixer, PA, delay, channel, Rx mixer, gain and ADC.

Several TX chains share one oscillator, as several RX chains do. Each pair has a path of its own.
"""

import math

import numpy as np

from sdrsic.dsp.samples import squeezed
from sdrsic.model.budget import link_budget
from sdrsic.model.filters import IqFilters, delay_filter, draw_filters, gaussian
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

_STREAMS_A_PAIR = 11


class _Streams:
    """One pair's random numbers. Seeds are kept by adding new streams only at the end."""

    def __init__(self, rng: np.random.Generator) -> None:
        (
            self.filters, self.adc, self.silent_adc, self.tx_lo, self.rx_lo, self.drift, self.dc,
            self.leak, self.tx_synthesizer, self.rx_synthesizer, self.tx_noise,
        ) = spawn(rng, _STREAMS_A_PAIR)  # fmt: skip


class _TxChain:
    def __init__(self, s: TwinSettings, iq: IqFilters, rngs: _Streams) -> None:
        self._settings, self._noise_rng = s, rngs.tx_noise
        to_unit_power = 1 / math.sqrt(from_db(s.input_power_db))
        self.mixer = Mixer(iq, to_unit_power, _phasor(s.carrier_leak_dbc, rngs.leak))
        whole, fraction = delay_filter(s.delay_samples)
        self._delay_line, self._fraction = DelayLine(whole), Fir(fraction)
        self._clock = SampleClock(s.clock_offset_ppm) if s.clock_offset_ppm else None

    def amplify(self, mixed: np.ndarray) -> np.ndarray:
        """What leaves the PA, at the instants when the ADC samples."""
        s, signal = self._settings, amplify(mixed, self._settings)
        if s.tx_noise_dbc is not None:
            signal += gaussian(len(signal), from_db(s.tx_noise_dbc), self._noise_rng)
        # The delay stands for converters and buffers, so it does not decorrelate a shared LO.
        if s.delay_samples:
            signal = self._fraction(self._delay_line.delay(signal))
        return self._clock(signal) if self._clock else signal


class _RxChain:
    def __init__(
        self, s: TwinSettings, iq: IqFilters, rngs: _Streams, dc: complex, thermal: float
    ) -> None:
        self.dc = dc
        self.far_gain = 1 + 0j  # What its antenna gets of the far end.
        self.mixer, self.wanted_mixer = Mixer(iq, leak=dc), Mixer(iq)
        self.adc = Converter(s, thermal, rngs.adc)
        self.silent_adc = Converter(s, thermal, rngs.silent_adc)


class _Leak:
    """The path from one PA to one RX."""

    def __init__(self, s: TwinSettings, taps: np.ndarray, rng: np.random.Generator) -> None:
        self._channel, self._drift, self._sample = Fir(taps), drift_of(s, len(taps), rng), 0

    def __call__(self, signal: np.ndarray) -> np.ndarray:
        start, self._sample = self._sample, self._sample + len(signal)
        drift = self._drift.between(start, self._sample) if self._drift else None
        return self._channel(signal, drift)


class PhysicalPath:
    def __init__(self, settings: TwinSettings, rng: np.random.Generator) -> None:
        self._settings = s = settings
        budget = link_budget(s)
        amplitude = math.sqrt(budget.power(budget.interference_dbm))
        thermal = budget.power(budget.thermal_dbm)
        self.noise_power = budget.power(budget.noise_dbm)
        self.wanted_power = budget.power(budget.wanted_dbm)

        pairs = {pair: _Streams(rng) for pair in np.ndindex(s.channels, s.channels)}
        # The budget's self-interference is what all transmitters together give one RX.
        shares = np.where(np.eye(s.channels), 1, from_db(s.cross_coupling_db))
        gains = amplitude * np.sqrt(shares / shares[0].sum())
        self._leaks: list[list[_Leak]] = [[] for _ in range(s.channels)]
        self._txs, self._rxs = [], []
        for index, ((r, t), rngs) in enumerate(pairs.items()):
            filters = draw_filters(s, rngs.filters, index)
            self._leaks[r].append(_Leak(s, gains[r, t] * filters.channel, rngs.drift))
            if r == t:
                dc = amplitude * _phasor(s.dc_dbc, rngs.dc)
                self._txs.append(_TxChain(s, filters.tx_iq, rngs))
                self._rxs.append(_RxChain(s, filters.rx_iq, rngs, dc, thermal))

        rngs = _Streams(rng)
        wiring_rng = rngs.leak if s.channel_seed is None else np.random.default_rng(s.channel_seed)
        phases = np.exp(2j * np.pi * wiring_rng.random(shares.shape))
        self._crosstalk = np.where(np.eye(s.channels), 1, 10 ** (s.crosstalk_db / 20) * phases)
        for chain, phase in zip(self._rxs[1:], phases.diagonal(), strict=False):
            chain.far_gain = phase  # The far end arrives as a plane wave.
        if s.coupler:
            # It fills the ADC at a low gain, so its thermal noise does not count.
            level = math.sqrt(budget.power(s.adc_power_dbm - budget.receiver_gain_db))
            iq = draw_filters(s, rngs.filters, len(pairs)).rx_iq
            self._leaks.append([_Leak(s.replace(drift_dbc=None), np.array([level]), rngs.drift)])
            self._rxs.append(_RxChain(s, iq, rngs, level * _phasor(s.dc_dbc, rngs.dc), 0.0))
            self._rxs[-1].far_gain = 0
        self._start_oscillators(pairs[0, 0])
        self._downs: list[np.ndarray] = []  # RX's phase noise, from `transmit` to `hear`.

    def receive(
        self, tx: np.ndarray, take_far_end: FarEndSource
    ) -> tuple[np.ndarray, np.ndarray | None]:
        sent = self.transmit(tx)
        return self.hear(sent, take_far_end(len(sent[0])))

    def transmit(self, tx: np.ndarray) -> list[np.ndarray]:
        """What each antenna sends, at unit power. `hear` must follow."""
        s = self._settings
        if s.offset_tuning_hz:
            tx = tx * self._tx_tuning.take(tx.shape[-1])
        mixed = [chain.mixer(row) for chain, row in zip(self._txs, np.atleast_2d(tx), strict=True)]
        if s.channels > 1:
            mixed = list(self._crosstalk @ mixed)
        sent = [chain.amplify(row) for chain, row in zip(self._txs, mixed, strict=True)]
        ups, self._downs = self._phase_noise(len(sent[0]))
        return [_times(row, ups) for row in sent]

    def hear(
        self, sent: list[np.ndarray], far_end: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """RX, and the far end's share of it."""
        s, samples = self._settings, len(sent[0])
        offset = [self._carrier_offset.take(samples)] if s.carrier_offset_hz else []
        tuning = [self._rx_tuning.take(samples)] if s.offset_tuning_hz else []
        back = [each.conj() for each in tuning]
        if far_end is not None:
            far_end = _times(far_end, self._downs + tuning)
        rx, wanted = [], []
        for chain, leaks in zip(self._rxs, self._leaks, strict=True):
            first, *others = (leak(row) for leak, row in zip(leaks, sent, strict=False))
            signal = chain.mixer(_times(sum(others, first), offset + self._downs))
            if far_end is not None:
                share = chain.wanted_mixer(chain.far_gain * far_end)
                signal += share
                wanted.append(_times(share, back))
            rx.append(_times(chain.adc(signal), back))
        return squeezed(rx), squeezed(wanted) if wanted else None

    def silence(self, samples: int) -> np.ndarray:
        rx = squeezed([chain.silent_adc(np.full(samples, chain.dc)) for chain in self._rxs])
        if self._settings.offset_tuning_hz:
            rx *= self._silent_tuning.take(samples).conj()
        return rx

    def _start_oscillators(self, rngs: _Streams) -> None:
        s = self._settings
        self._tx_tuning, self._rx_tuning, self._silent_tuning = (
            Carrier(s.offset_tuning_hz / s.rate_hz) for _ in range(3)
        )
        self._carrier_offset = Carrier(s.carrier_offset_hz / s.rate_hz)
        self._tx_lo = NoisyCarrier.free_running(s.lo_linewidth_hz, s.rate_hz, rngs.tx_lo)
        self._rx_lo = NoisyCarrier.free_running(s.lo_linewidth_hz, s.rate_hz, rngs.rx_lo)
        self._tx_synthesizer, self._rx_synthesizer = (
            NoisyCarrier.locked(s.synthesizer_noise_deg, s.synthesizer_corner_hz, s.rate_hz, each)
            for each in (rngs.tx_synthesizer, rngs.rx_synthesizer)
        )

    def _phase_noise(self, samples: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """What multiplies the signal on its way up, and on its way down."""
        s, ups, downs = self._settings, [], []
        if s.lo_linewidth_hz:
            ups.append(self._tx_lo.take(samples))
            downs.append((ups[0] if s.shared_lo else self._rx_lo.take(samples)).conj())
        if s.synthesizer_noise_deg:
            ups.append(self._tx_synthesizer.take(samples))
            downs.append(self._rx_synthesizer.take(samples))
        return ups, downs


def _phasor(level_db: float | None, rng: np.random.Generator) -> complex:
    return 0j if level_db is None else 10 ** (level_db / 20) * np.exp(2j * np.pi * rng.random())


def _times(signal: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
    for factor in factors:
        signal *= factor
    return signal
