"""From the DAC's loop to the ADC's counts: the loaded FIR, then the twin.

The levels are plausible for a Pluto, but were not measured on one.
"""

import copy
import math
from dataclasses import dataclass

import numpy as np

from sdrsic import wlan
from sdrsic.model import Twin, TwinSettings, link_budget
from sdrsic.units import from_db, to_db
from tools.pluto_emulator import context as c
from tools.pluto_emulator.bench import Bench
from tools.pluto_emulator.chip import Chip

_FULL_SCALE_DBM = 7.0  # A full-scale tone at 0 dB of TX gain.
_THERMAL_DBM_PER_HZ = -170.0  # A noise figure of 4 dB.
_RUN_IN_SAMPLES = 256  # Fills every filter on the path.
_ADC_STEPS = 2048
_CROSSTALK_DB = -50.0  # Between the TX channels, inside the chip.
_COUPLER_DB = 30.0
_SLOT_SAMPLES = 6000
_DC = 0.014 - 0.011j  # -35 dBc. Not the twin's, whose phase would be drawn anew for each block.


@dataclass(frozen=True, eq=False)
class Path:
    """The way from TX to RX, as the chip's settings made it at one moment.

    `loop` has a row for each TX, if there are two. `twins` has one for each RX, as each has its
    own gain. `firs` has one for each TX, which holds its gain against the loudest's.
    """

    loop: np.ndarray | None
    twins: list[TwinSettings]
    firs: np.ndarray
    digital: bool
    connected: bool
    neighbour_dbm: float | None

    @property
    def twin(self) -> TwinSettings:
        return self.twins[0]

    @property
    def noise_power(self) -> float:
        """The floor under any canceller, where full scale is 1."""
        budget = link_budget(self.twin)
        return budget.power(budget.noise_dbm)

    def receive(
        self, clock: int, samples: int, fault: str | None, rng: np.random.Generator
    ) -> np.ndarray:
        """A block of counts, from sample `clock` of the radio's time, while TX loops."""
        times = np.arange(-_RUN_IN_SAMPLES, samples)
        middle = _RUN_IN_SAMPLES + samples // 2
        if fault == "gap":
            times[middle:] += 1000
        tx = np.zeros((len(self.firs), len(times)), np.complex64)
        if self.loop is not None:
            tx = np.atleast_2d(self.loop)[:, (clock + times) % self.loop.shape[-1]]
        if fault == "underflow":
            tx[:, middle : middle + 1000] = 0
        return Receiver(self, rng).counts(tx, fault)[_RUN_IN_SAMPLES:]


class Receiver:
    """A path with the state of its filters and oscillators, which lasts from block to block."""

    def __init__(self, path: Path, rng: np.random.Generator) -> None:
        self._path, self._rng = path, rng
        # Generators in one state give each RX the same oscillators.
        rngs = [copy.deepcopy(rng) for _ in path.twins[1:]]
        self._twins = dict(zip(path.twins, map(Twin, path.twins, [rng, *rngs]), strict=True))
        self._before = np.zeros((len(path.firs), path.firs.shape[1] - 1), np.complex64)

    def counts(self, tx: np.ndarray, fault: str | None) -> np.ndarray:
        """What the ADCs give for the next samples of each TX, as (samples, RX, I and Q)."""
        path = self._path
        if not path.connected or (fault == "no-cable" and not path.digital):
            tx = np.zeros_like(tx)
        rx = tx if path.digital else self._over_the_air(tx, fault)
        parts = np.rint(np.stack([rx.T.real, rx.T.imag], axis=-1) * _ADC_STEPS)
        counts = np.clip(parts, -_ADC_STEPS, _ADC_STEPS - 1).astype("<i2", order="C")
        if fault == "dead-rail" and not path.digital:
            counts[..., 0] = 0
        if fault == "bit-errors":
            counts.ravel()[::1001] ^= 1
        return counts

    def _over_the_air(self, tx: np.ndarray, fault: str | None) -> np.ndarray:
        path, joined = self._path, np.hstack([self._before, tx])
        self._before = joined[:, tx.shape[1] :]
        sent = [np.convolve(row, fir, "valid") for row, fir in zip(joined, path.firs, strict=True)]
        radiated = np.array(sent) if path.twin.channels > 1 else sent[0]
        heard = {key: np.atleast_2d(twin.process(radiated)) for key, twin in self._twins.items()}
        rx = np.array([heard[twin][k] for k, twin in enumerate(path.twins)])
        if path.twin.coupler:
            rx[1] = self._through_coupler(rx[1], path.twins[1])
        if fault == "no-second-cable":
            rx[1] = self._twins[path.twins[1]].noise(rx.shape[1])[1]
        for row, twin in zip(rx[: path.twin.channels], path.twins, strict=False):
            budget = link_budget(twin)
            row += _DC * math.sqrt(budget.power(budget.interference_dbm))
            if path.neighbour_dbm is not None:
                amplitude = math.sqrt(budget.power(path.neighbour_dbm))
                row += amplitude * _packets(len(row), twin.oversampling, self._rng)
        return rx

    def _through_coupler(self, row: np.ndarray, twin: TwinSettings) -> np.ndarray:
        """The twin's fills its ADC whatever the gains. Here it is a path with a fixed loss."""
        budget = link_budget(twin)
        gain_db = twin.tx_power_dbm - _COUPLER_DB - (twin.adc_power_dbm - budget.receiver_gain_db)
        noise = self._rng.standard_normal(2 * len(row)).view(complex)
        return row * 10 ** (gain_db / 20) + noise * math.sqrt(budget.power(budget.thermal_dbm) / 2)


def path_now(chip: Chip, loop: np.ndarray | None, bench: Bench) -> Path:
    rate_hz = chip.number(c.RATE)
    offset_hz = chip.number(c.TX_HZ) - chip.number(c.RX_HZ)
    digital = chip.number(c.LOOPBACK) == 1 and bench.fault != "no-loopback"
    tx_gains_db = np.array([*map(chip.number, (c.TX_GAIN, c.TX2_GAIN)[: chip.channels])])
    rx_gains_db = [*map(chip.number, (c.RX_GAIN, c.RX2_GAIN)[: chip.channels])]
    if bench.fault == "stuck-gains":
        tx_gains_db[:], rx_gains_db = -20, [30] * chip.channels
    heard = abs(offset_hz) < rate_hz / 2 and not chip.number(c.TX_LO_OFF)
    connected = not chip.divided and chip.number(c.LOOPBACK) != 2 and (heard or digital)
    offset_hz *= connected and not digital
    twins = [
        _twin(bench, chip.channels, rate_hz, offset_hz, float(tx_gains_db.max()), rx_gain_db)
        for rx_gain_db in rx_gains_db
    ]
    lo_phase = np.exp(2j * np.pi * np.random.default_rng([bench.seed, chip.tunings]).random())
    levels = 10 ** ((tx_gains_db - tx_gains_db.max()) / 20)
    firs = np.outer(levels, lo_phase * _fir_pair(*chip.fir())).astype(np.complex64)
    return Path(loop, twins, firs, digital, connected, bench.neighbour_dbm)


def _twin(
    bench: Bench,
    channels: int,
    rate_hz: float,
    offset_hz: float,
    tx_gain_db: float,
    rx_gain_db: float,
) -> TwinSettings:
    # An input of -(RX gain) dBm reaches full scale.
    adc_noise_mw = from_db(bench.adc_noise_dbfs - rx_gain_db)
    noise_mw = from_db(_THERMAL_DBM_PER_HZ) * rate_hz + adc_noise_mw
    return TwinSettings(
        channels=channels - bench.coupler,
        coupler=bench.coupler,
        crosstalk_db=_CROSSTALK_DB,
        tx_noise_dbc=bench.tx_noise_dbc,
        sample_rate_hz=rate_hz,
        input_power_db=-12,
        tx_power_dbm=_FULL_SCALE_DBM - 12 + tx_gain_db,
        pa_gain_db=0,
        pa_iip3_dbm=19,
        tx_irr_db=40,
        rx_irr_db=40,
        rf_separation_db=bench.attenuator_db,
        rf_cancellation_db=0,
        channel_seed=bench.seed,
        delay_samples=21.4,
        carrier_offset_hz=offset_hz,
        lo_linewidth_hz=bench.linewidth_hz,
        shared_lo=False,
        synthesizer_noise_deg=bench.phase_noise_deg,
        wanted_power_dbm=bench.far_end_dbm,
        wanted_rate_mbps=bench.far_end_mbps,
        sensitivity_dbm=to_db(noise_mw),
        required_snr_db=0,
        lna_gain_db=14,
        rx_mixer_gain_db=0,
        rx_gain_db=rx_gain_db,
        adc_overrange_bits=0,
        adc_dither=False,
    )


def _packets(samples: int, oversampling: int, rng: np.random.Generator) -> np.ndarray:
    """WLAN frames of unit power, in three slots of ten."""
    busy = rng.random(samples // _SLOT_SAMPLES + 1) < 0.3
    frames = wlan.traffic(samples, rng, oversampling=oversampling)
    return frames * np.repeat(busy, _SLOT_SAMPLES)[:samples]


def _fir_pair(decimation: int, taps: list[int]) -> np.ndarray:
    """The TX and RX filters in a row, at the sample rate, with unit gain."""
    pair = np.convolve(np.array(taps, float), taps)[(len(taps) - 1) % decimation :: decimation]
    return pair / pair.sum()
