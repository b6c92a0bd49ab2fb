"""From the DAC's loop to the ADC's counts: the loaded FIR, then the twin.

The levels are plausible for a Pluto, but were not measured on one.
"""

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
_SLOT_SAMPLES = 6000
_DC = 0.014 - 0.011j  # -35 dBc. Not the twin's, whose phase would be drawn anew for each block.


@dataclass(frozen=True, eq=False)
class Path:
    """The way from TX to RX, as the chip's settings made it at one moment."""

    loop: np.ndarray | None
    twin: TwinSettings
    fir: np.ndarray
    digital: bool
    neighbour_dbm: float | None

    @property
    def noise_power(self) -> float:
        """The floor under any canceller, where full scale is 1."""
        budget = link_budget(self.twin)
        return budget.power(budget.noise_dbm)

    def receive(
        self, clock: int, samples: int, fault: str | None, rng: np.random.Generator
    ) -> np.ndarray:
        """Interleaved I and Q counts, from sample `clock` of the radio's time."""
        times = np.arange(-_RUN_IN_SAMPLES, samples)
        middle = _RUN_IN_SAMPLES + samples // 2
        if fault == "gap":
            times[middle:] += 1000
        tx = np.zeros(len(times), np.complex64)
        if self.loop is not None and (self.digital or fault != "no-cable"):
            tx = self.loop[(clock + times) % len(self.loop)]
        if fault == "underflow":
            tx[middle : middle + 1000] = 0
        rx = tx
        if not self.digital:
            budget = link_budget(self.twin)
            rx = Twin(self.twin, rng).process(np.convolve(tx, self.fir)[: len(tx)])
            rx += _DC * math.sqrt(budget.power(budget.interference_dbm))
            if self.neighbour_dbm is not None:
                amplitude = math.sqrt(budget.power(self.neighbour_dbm))
                rx += amplitude * _packets(len(rx), self.twin.oversampling, rng)
        parts = np.rint(rx[_RUN_IN_SAMPLES:].view(np.float32) * _ADC_STEPS)
        counts = np.clip(parts, -_ADC_STEPS, _ADC_STEPS - 1).astype("<i2")
        if fault == "dead-rail" and not self.digital:
            counts[::2] = 0
        if fault == "bit-errors":
            counts[::1001] ^= 1
        return counts


def path_now(chip: Chip, loop: np.ndarray | None, bench: Bench) -> Path:
    rate_hz = chip.number(c.RATE)
    offset_hz = chip.number(c.TX_HZ) - chip.number(c.RX_HZ)
    digital = chip.number(c.LOOPBACK) == 1 and bench.fault != "no-loopback"
    stuck = bench.fault == "stuck-gains"
    tx_gain_db, rx_gain_db = (-20, 30) if stuck else map(chip.number, (c.TX_GAIN, c.RX_GAIN))
    heard = abs(offset_hz) < rate_hz / 2 and not chip.number(c.TX_LO_OFF)
    if chip.divided or chip.number(c.LOOPBACK) == 2 or not (heard or digital):
        loop, offset_hz = None, 0
    # An input of -(RX gain) dBm reaches full scale.
    adc_noise_mw = from_db(bench.adc_noise_dbfs - rx_gain_db)
    noise_mw = from_db(_THERMAL_DBM_PER_HZ) * rate_hz + adc_noise_mw
    twin = TwinSettings(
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
        carrier_offset_hz=0 if digital else offset_hz,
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
    lo_phase = np.exp(2j * np.pi * np.random.default_rng([bench.seed, chip.tunings]).random())
    fir = (lo_phase * _fir_pair(*chip.fir())).astype(np.complex64)
    return Path(loop, twin, fir, digital, bench.neighbour_dbm)


def _packets(samples: int, oversampling: int, rng: np.random.Generator) -> np.ndarray:
    """WLAN frames of unit power, in three slots of ten."""
    busy = rng.random(samples // _SLOT_SAMPLES + 1) < 0.3
    frames = wlan.traffic(samples, rng, oversampling=oversampling)
    return frames * np.repeat(busy, _SLOT_SAMPLES)[:samples]


def _fir_pair(decimation: int, taps: list[int]) -> np.ndarray:
    """The TX and RX filters in a row, at the sample rate, with unit gain."""
    pair = np.convolve(np.array(taps, float), taps)[(len(taps) - 1) % decimation :: decimation]
    return pair / pair.sum()
