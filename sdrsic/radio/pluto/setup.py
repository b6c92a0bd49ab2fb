"""Brings a Pluto from whatever state it was left in to the one asked for, and back to silence."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from sdrsic.errors import InputError, RadioError
from sdrsic.radio.base import DEFAULT_FREQUENCY_HZ, RadioSettings
from sdrsic.radio.pluto.link import ADC, DAC, FIRMWARE_BUFFERS, PHY, Attribute, PlutoLink
from sdrsic.wlan.phy import CHANNEL_WIDTH_HZ

MUTED_DB = -89.75
DEFAULT_TX_GAIN_DB = -20.0  # About -25 dBm with our waveform.
LOOPBACK = Attribute(PHY, None, False, "loopback")

_DEFAULT_RATE_HZ, _TWO_CHANNEL_RATE_HZ = 40_000_000, 20_000_000
_RATES_HZ = (521e3, 61.44e6)
_BANDWIDTHS_HZ = (200e3, 56e6)
_TX_BANDWIDTH_LIMIT_HZ = 40_000_000
_RX_GAINS_DB = (-1.0, 62.0)  # What every band's table covers, for firmware that does not say.

_TX_GAIN, _RX_GAIN = "tx_hardwaregain_chan{}", "rx_hardwaregain_chan{}"
_TX2_GAIN = Attribute(PHY, "voltage1", True, "hardwaregain")  # In 2r2t mode, even if unused.
_TX_LO_OFF = Attribute(PHY, "altvoltage1", True, "powerdown")
_RX_LO_OFF = Attribute(PHY, "altvoltage0", True, "powerdown")
_LO_RANGE = Attribute(PHY, "altvoltage0", True, "frequency_available")
_RX_GAIN_RANGE = Attribute(PHY, "voltage0", False, "hardwaregain_available")
_TONES = [Attribute(DAC, f"altvoltage{n}", True, "scale") for n in range(8)]
_FPGA_RATES = [
    Attribute(ADC, "voltage0", False, "sampling_frequency"),
    Attribute(DAC, "voltage0", True, "sampling_frequency"),
]
_TRACKING = [
    Attribute(PHY, "voltage0", False, f"{loop}_tracking_en")
    for loop in ("quadrature", "rf_dc_offset", "bb_dc_offset")
]


def check_settings(settings: RadioSettings) -> None:
    """Refuse what no Pluto can do, before connecting to one."""
    limits = (
        ("--sample-rate", settings.asked_rate_hz, _RATES_HZ, 1e6, "MS/s"),
        ("--bandwidth", settings.bandwidth_hz, _BANDWIDTHS_HZ, 1e6, "MHz"),
        ("--tx-gain", settings.tx_gain_db, (MUTED_DB, 0), 1, "dB, where 0 is full power"),
    )
    for flag, value, (low, high), scale, unit in limits:
        if value is not None and not low <= value <= high:
            raise InputError(
                f"{flag} {value / scale:g} is out of range: a Pluto takes {low / scale:g} to "
                f"{high / scale:g} {unit}."
            )
    if settings.open_channels > 2:
        raise InputError(
            f"these options need {settings.open_channels} channels, and a Pluto has two at most. "
            "Give --channels 2, or --reference-channel 1."
        )
    if settings.tx_antenna or settings.rx_antenna:
        raise InputError(
            "a Pluto has no ports to choose from; leave out --tx-antenna, --rx-antenna."
        )


class PlutoSetup:
    """`read_back` holds each setting as the radio reports it, never as it was asked for."""

    def __init__(self, link: PlutoLink, settings: RadioSettings) -> None:
        self.link, self._settings = link, settings
        self.read_back: dict[str, Any] = {}
        self.warnings: list[str] = []
        self.rx_gains_db = _RX_GAINS_DB
        self.keyed = False  # Whether TX may be on the air.
        self._tracking_found: dict[Attribute, str] = {}

    def apply(self) -> None:
        link, settings = self.link, self._settings
        self.mute()
        link.set_optional(LOOPBACK, 0)
        for oscillator in (_TX_LO_OFF, _RX_LO_OFF):
            link.set_optional(oscillator, 0)
        link.set_queues()
        # Tuning comes first. It can reset the RX gain, and a new rate or bandwidth makes TX
        # calibrate itself, near full power, on whatever frequency it is at.
        self._tune(settings.frequency_hz or DEFAULT_FREQUENCY_HZ)
        self._set_rate(settings.asked_rate_hz)
        self._set_bandwidth(settings.bandwidth_hz)
        for name in (f"gain_control_mode_chan{k}" for k in range(link.channels)):
            link.set(name, "manual")
            self.read_back["gain_control"] = mode = link.get(name).strip()
            if mode != "manual":
                raise _not_taken("manual RX gain", mode)
        self.rx_gains_db = self._range(_RX_GAIN_RANGE) or _RX_GAINS_DB
        if settings.rx_gain_db is not None:
            self.set_rx_gain(settings.rx_gain_db)
        for loop in _TRACKING:
            if (found := link.get_optional(loop)) is not None:
                self._tracking_found[loop] = found
        self.set_tracking(True)

    def set_rx_gain(self, gain_db: float, channels: list[int] | None = None) -> None:
        """Of `channels`, or else of the antennas'."""
        low, high = self.rx_gains_db
        refusal = (
            f"--rx-gain {gain_db:g} is out of range: at this frequency the Pluto takes {low:g} to "
            f"{high:g} dB."
        )
        # The driver may clamp a gain outside its table, without a word.
        if self.rx_gains_db is not _RX_GAINS_DB and not low <= gain_db <= high:
            raise InputError(refusal)
        for k in channels or self._settings.antenna_channels:
            self.link.set(_RX_GAIN.format(k), round(gain_db), if_refused=refusal)
            key = "reference_gain_db" if k == self._settings.reference_channel else "rx_gain_db"
            self.read_back[key] = self._confirm(_RX_GAIN.format(k), round(gain_db), 1.0)

    def set_tracking(self, running: bool) -> None:
        for loop in self._tracking_found:
            self.link.set_optional(loop, int(running))
            self.read_back[loop.name.removesuffix("_en")] = self.link.get_optional(loop) == "1"

    def key(self, gain_db: float) -> None:
        """Raise TX to `gain_db`, or the step below: the driver would round towards more power."""
        stepped_db = math.floor(4 * gain_db) / 4
        self.keyed = True
        for name in map(_TX_GAIN.format, self._settings.antenna_channels):
            self.link.set(name, stepped_db)
            self.read_back["tx_gain_db"] = self._confirm(name, stepped_db, 0.25)

    def mute(self) -> None:
        """With no buffer the DAC plays its tone generators, so those are zeroed too."""
        self.link.set(_TX_GAIN.format(0), MUTED_DB)
        self.link.set_optional(_TX2_GAIN, str(MUTED_DB))
        for name in map(_TX_GAIN.format, range(self.link.channels)):
            self._confirm(name, MUTED_DB, 1.0)
        self.keyed = False
        for tone in _TONES:
            self.link.set_optional(tone, 0)

    def release(self) -> None:
        """Leave the radio silent, on a new connection if the old one has failed."""
        self._wind_down()
        if self.link.lost:
            with suppress(RadioError):
                self.link = PlutoLink(self.link.uri, self.link.channels)
                self._wind_down()

    def _wind_down(self) -> None:
        def attempt(step: Callable[..., object], *arguments: object) -> None:
            with suppress(RadioError):
                step(*arguments)

        link = self.link
        try:
            attempt(self.mute)
            attempt(link.stop_buffers)
            attempt(link.set_optional, _TX_LO_OFF, 1)  # Until then the carrier leaks out.
            attempt(link.set_optional, LOOPBACK, 0)
            attempt(link.set_queues, FIRMWARE_BUFFERS, FIRMWARE_BUFFERS)
            for loop, found in self._tracking_found.items():
                attempt(link.set_optional, loop, found)
        finally:
            link.close()

    def _set_rate(self, asked_hz: float | None) -> None:
        usual_hz = _DEFAULT_RATE_HZ if self.link.channels == 1 else _TWO_CHANNEL_RATE_HZ
        rate_hz = round(asked_hz or usual_hz)
        refusal = (
            f"the Pluto refused {rate_hz / 1e6:g} MS/s. Choose another --sample-rate; with two "
            "channels enabled, its limit is 30.72M."
        )
        try:
            self.link.set("sample_rate", rate_hz, if_refused=refusal)
        except InputError:
            if asked_hz is not None:
                raise
            self.warnings.append("this Pluto refuses 40 MS/s, so it runs at 20: no oversampling.")
            rate_hz = _TWO_CHANNEL_RATE_HZ
            self.link.set("sample_rate", rate_hz)
        actual_hz = self._confirm("sample_rate", rate_hz, 1e-4 * rate_hz)
        self.read_back["sample_rate_hz"] = actual_hz
        for fpga in _FPGA_RATES:  # Other programs leave the FPGA's divide-by-8 filters on.
            found = self.link.get_optional(fpga) or ""
            if found.isdigit() and math.isclose(8 * int(found), actual_hz, rel_tol=1e-3):
                self.link.set_optional(fpga, round(actual_hz))

    def _set_bandwidth(self, asked_hz: float | None) -> None:
        width_hz = round(asked_hz or min(CHANNEL_WIDTH_HZ, self.read_back["sample_rate_hz"]))
        refusal = f"the Pluto refused a bandwidth of {width_hz / 1e6:g} MHz. Lower --bandwidth."
        for side, limit_hz in (("tx", _TX_BANDWIDTH_LIMIT_HZ), ("rx", width_hz)):
            self.link.set(f"{side}_rf_bandwidth", min(width_hz, limit_hz), if_refused=refusal)
            actual_hz = float(self.link.get(f"{side}_rf_bandwidth"))
            self.read_back[f"{side}_bandwidth_hz"] = actual_hz
            if not math.isclose(actual_hz, width_hz, rel_tol=0.01):
                self.warnings.append(
                    f"the Pluto set its {side.upper()} bandwidth to {actual_hz / 1e6:g} MHz, not "
                    f"{width_hz / 1e6:g}; a stock one stops at 20."
                )

    def _tune(self, frequency_hz: float) -> None:
        low, high = self._range(_LO_RANGE) or (325e6, 3.8e9)
        refusal = (
            f"--frequency {frequency_hz / 1e6:g} MHz is out of range: this Pluto tunes from "
            f"{low / 1e6:g} to {high / 1e6:g} MHz."
        )
        # One integer for both: a few Hz between them would keep turning the channel.
        for name in ("rx_lo", "tx_lo"):
            self.link.set(name, round(frequency_hz), if_refused=refusal)
        rx_hz, tx_hz = (self._confirm(name, frequency_hz, 100) for name in ("rx_lo", "tx_lo"))
        self.read_back |= {"frequency_hz": rx_hz, "tx_frequency_hz": tx_hz}
        if rx_hz != tx_hz:
            self.warnings.append(
                f"TX and RX are tuned {abs(tx_hz - rx_hz):g} Hz apart, which limits cancellation. "
                "Try a slightly different --frequency."
            )

    def _confirm(self, name: str, wanted: float, tolerance: float) -> float:
        actual = self.link.get(name)
        if not isinstance(actual, int | float) or abs(actual - wanted) > tolerance:
            raise _not_taken(f"{name} = {wanted:.12g}", actual)
        return float(actual)

    def _range(self, attribute: Attribute) -> tuple[float, float] | None:
        """Read "[least step most]"."""
        numbers = re.findall(r"-?\d+(?:\.\d+)?", self.link.get_optional(attribute) or "")
        return (float(numbers[0]), float(numbers[2])) if len(numbers) == 3 else None


def _not_taken(asked: str, actual: object) -> RadioError:
    return RadioError(
        f"the Pluto was asked for {asked} but reports {actual}. Close any other program that uses "
        "it, or power it off and on."
    )
