"""Sets a device up, and reads every setting back.

Drivers replace values, ignore setters and leave calls out, all without an error. A call that is
left out gives zero or an empty list, which here means "unknown".
"""

import math
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from sdrsic.errors import InputError, RadioError
from sdrsic.radio.base import DEFAULT_FREQUENCY_HZ, RadioSettings
from sdrsic.radio.library_log import held_lines
from sdrsic.radio.soapy.binding import RX, TX, Device, DriverError, Range, Stream
from sdrsic.radio.soapy.channels import b210_clock_hz, choose_channels
from sdrsic.radio.soapy.device import Arguments
from sdrsic.wlan.phy import CHANNEL_WIDTH_HZ

_NAMES = {TX: "TX", RX: "RX"}
_SLOW_LINK_RATE_HZ = 2.5e6  # 20 MB/s both ways together, which USB 2.0 carries with room to spare.
_PLUTO_LINK_HZ = 7e6  # The vendor's figure for continuous streaming.
_LOCK_TIMEOUT_S = 1.0
_SETTLE_S = 0.05
_SAME_RATE = 1e-5  # A LimeSDR reads back what its PLL makes, a hair off what was asked.
_SECOND_LOCK_S = 0.1
_FAILED_CALIBRATION = re.compile(rb"^.*[TR]x [Cc]alibration: MCU error.*\n?", re.MULTILINE)
_DEAD_PORTS = ("NONE", "CAL", "LB1", "LB2")
# The first port here that a radio has, and whose band holds the carrier. In full duplex a USRP
# receives on RX2 whatever was chosen. The rest are a LimeSDR's, which opens on LNAL and BAND1.
_PORT_BANDS_HZ = {
    "RX2": (0, math.inf),
    "LNAH": (2e9, math.inf),
    "LNAL": (0, 900e6),
    "LNAW": (0, math.inf),
    "BAND2": (2e9, math.inf),
    "BAND1": (0, math.inf),
}


class Frontend:
    """The channels in use, tuned alike and locked, with every TX at its lowest gain.

    The antenna channels share `gains_db`, and settings are read back from the first of them.
    """

    def __init__(self, device: Device, settings: RadioSettings, arguments: Arguments) -> None:
        self.device = device
        self.settle_s = _SETTLE_S if arguments.settle_s is None else arguments.settle_s
        self.warnings: list[str] = []
        self.extra_delay_samples = 0  # For a device that proves slower than any we know.
        # Ends the run under way, should a signal have come just before its own clean-up.
        self.stop_run: Callable[[], None] | None = None
        self.settings, self._arguments = settings, arguments
        self.hardware: dict[str, str] = {
            "driver": device.ask("getDriverKey") or arguments.driver,
            "hardware": device.ask("getHardwareKey", default=""),
        } | device.ask("getHardwareInfo", default={})
        self._all_tx = range(device.call("getNumChannels", TX))
        self._tx_ranges_db = {k: self._gain_range(TX, k) for k in self._all_tx}
        self.mute()
        # A bladeRF takes no list that lacks channel 0. A LimeSDR would send it uninitialised.
        name, from_zero = self.hardware["hardware"] or arguments.driver, self._is("lime", "blade")
        self.channels = choose_channels(
            device, settings, arguments.channel, name, from_zero=from_zero
        )
        self.channel = self.channels.used[TX][0]
        self._read_gain_ranges()
        self.calibration_due = False
        self.timed_tx = bool(device.ask("hasHardwareTime", ""))
        self.stamped_rx = False  # Then the radio itself shows any loss.
        self.timed_tx_heard = False  # A driver may have a clock, and yet drop what is timed by it.

        self._check_gain(TX, "--tx-gain", settings.tx_gain_db)
        self.rate_hz = self._set_rate()
        self._frequency_hz = settings.frequency_hz or DEFAULT_FREQUENCY_HZ
        self._tune(self._frequency_hz)
        self._set_bandwidth()
        self._set_antenna(TX, "--tx-antenna", settings.tx_antenna)
        self._set_antenna(RX, "--rx-antenna", settings.rx_antenna)
        self._try("setGainMode", RX, False)
        self._read_gain_ranges()  # A bladeRF's move with the carrier.
        self._check_gain(RX, "--rx-gain", settings.rx_gain_db)
        self.mute()
        self.gains_db = {TX: settings.tx_gain_db, RX: settings.rx_gain_db}
        self.reference_gain_db = (self.gain_ranges_db[RX] or Range(0, 0)).minimum
        self._gains_read_db: dict[str, float | None] = {}
        self._wait_for_lock()
        self._read_once = self._read_fixed_settings()

    @property
    def ports(self) -> str:
        tx, rx = (self._read_once[f"{way}_antenna"] for way in ("tx", "rx"))
        return f"the TX port{f' {tx}' if tx else ''} to the RX port{f' {rx}' if rx else ''}"

    def read_back(self) -> dict[str, Any]:
        """The settings as the device reports them. Those that it does not report are left out."""
        settings = self._read_once | self._gains_read_db | {"timed_tx": self.timed_tx}
        return {name: value for name, value in settings.items() if value is not None}

    def open_stream(self, way: int) -> Stream:
        """A LimeSDR calibrates only when that is due, so that its I/Q image then stays put."""
        skips = {"skipCal": "true"} if self._is("lime") and not self.calibration_due else {}
        keys = skips | self._arguments.for_streams
        return Stream(self.device, way, self.channels.streamed, keys, self.channels.used[way])

    @contextmanager
    def calibrating(self) -> Iterator[None]:
        """While the streams start. A LimeSDR that fails to calibrate says so only in its log."""
        with held_lines(_FAILED_CALIBRATION) as lines:
            yield
        self.calibration_due = False
        if lines:
            self._warn(
                "the radio could not calibrate itself at these gains, so its I/Q image and carrier "
                "leak are uncorrected. Raise --tx-gain, and add as much attenuation."
            )

    def apply_gains(self) -> None:
        """Set `gains_db`. Only while TX is idle: a change on the air can spike to full power."""
        for way, gain_db in self.gains_db.items():
            if gain_db is None:
                continue
            self._set("setGain", way, "gain", gain_db, channels=self.channels.used[TX])
            read_db = self._ask("getGain", way)
            if not read_db and not self.gain_ranges_db[way]:
                continue
            self._gains_read_db[f"{_NAMES[way].lower()}_gain_db"] = read_db
            chosen = (self.settings.tx_gain_db, self.settings.rx_gain_db)[way] is not None
            if chosen and read_db is not None and abs(read_db - gain_db) > 1:
                self._warn(f"{_NAMES[way]} gain reads back as {read_db:g} dB, not {gain_db:g}.")
        if (reference := self.channels.reference) is not None and self.gain_ranges_db[RX]:
            self._set("setGain", RX, "gain", self.reference_gain_db, channels=[reference])
            self._gains_read_db["reference_gain_db"] = self.device.ask("getGain", RX, reference)

    def mute(self) -> None:
        """Every TX, used or not: a LimeSDR powers them all up."""
        for channel, limits in self._tx_ranges_db.items():
            if limits:
                self.device.ask("setGain", TX, channel, limits.minimum)
            elif self.settings.tx_gain_db is not None:  # The best that an unknown scale allows.
                self.device.ask("setGain", TX, channel, min(0.0, self.settings.tx_gain_db))

    def stop_dc_tracking(self) -> None:
        """I/Q tracking runs on, since SoapySDR's C interface has no working call to stop it."""
        if not self.settings.keep_tracking:
            self._try("setDCOffsetMode", RX, False)

    def _is(self, *kinds: str) -> bool:
        names = self._arguments.driver + self.hardware["driver"] + self.hardware["hardware"]
        return any(kind in names.lower() for kind in kinds)

    def _read_gain_ranges(self) -> None:
        self._tx_ranges_db = {k: self._gain_range(TX, k) for k in self._all_tx}
        self.gain_ranges_db = {way: self._gain_range(way, self.channel) for way in (TX, RX)}

    def _gain_range(self, way: int, channel: int) -> Range | None:
        limits: Range | None = self.device.ask("getGainRange", way, channel)
        return limits if limits and limits.minimum < limits.maximum else None

    def _check_gain(self, way: int, flag: str, gain_db: float | None) -> None:
        limits = self.gain_ranges_db[way]
        if gain_db is None and not limits:
            self._warn(
                f"the driver gives no {_NAMES[way]} gain range, so that gain stays as it was "
                f"found. Set it with {flag}."
            )
        if gain_db is not None and limits and limits.clip(gain_db) != gain_db:
            raise InputError(
                f"{flag} {gain_db:g} is out of range: this radio takes {limits.minimum:g} "
                f"(quietest) to {limits.maximum:g} dB."
            )

    def _link_limit_hz(self) -> float:
        """A radio with no clock cannot say that it lost samples, so its limit is checked first."""
        if self._arguments.link_hz:
            return self._arguments.link_hz
        if self._is("pluto"):  # Firmware can add a clock, but no faster USB.
            return _PLUTO_LINK_HZ
        if self.timed_tx:
            return math.inf
        return float(max(self._ask("listSampleRates", RX, default=[]), default=math.inf))

    def _set_rate(self) -> float:
        limit_hz = self._link_limit_hz()
        asked_hz = self.settings.asked_rate_hz
        if asked_hz is None:
            fast = limit_hz >= CHANNEL_WIDTH_HZ and (self.timed_tx or self._arguments.link_hz)
            asked_hz = CHANNEL_WIDTH_HZ if fast else min(_SLOW_LINK_RATE_HZ, limit_hz)
        if asked_hz > limit_hz:
            raise InputError(
                f"the link to this radio cannot carry {asked_hz / 1e6:g} MS/s both ways. Use "
                f"--sample-rate {min(limit_hz, _SLOW_LINK_RATE_HZ) / 1e6:g}M, or --radio pluto, "
                "which reaches WLAN rates on a Pluto without streaming. If the link is faster, "
                "add sdrsic_link_hz=RATE to --args."
            )
        # Set first and judge after: a B2xx lists only what its present clock gives, and moves that.
        refusal = self._try_rate(asked_hz)
        listed = self._ranges("getSampleRateRange", RX)
        nearest_hz = _span(listed).clip(asked_hz) if listed else asked_hz
        if refusal or not math.isclose(nearest_hz, asked_hz, rel_tol=_SAME_RATE):
            if self.settings.asked_rate_hz is not None:
                why = refusal or f"it covers {_in_millions(_span(listed))} MS/s"
                raise InputError(
                    f"this radio cannot run at {asked_hz / 1e6:g} MS/s: {why}. Choose another "
                    "--sample-rate."
                )
            if refusal := self._try_rate(_nearest(listed, asked_hz)):
                raise RadioError(
                    f"the radio refused its sample rate: {refusal}. Set --sample-rate."
                )
        tx_hz, rx_hz = (self._ask("getSampleRate", way) or asked_hz for way in (TX, RX))
        if not math.isclose(tx_hz, rx_hz, rel_tol=1e-9):
            raise RadioError(
                f"TX runs at {tx_hz / 1e6:.9g} MS/s but RX at {rx_hz / 1e6:.9g}. Choose a "
                "--sample-rate that divides the radio's master clock."
            )
        if not math.isclose(rx_hz, asked_hz, rel_tol=_SAME_RATE):
            self._warn(f"the radio runs at {rx_hz / 1e6:.9g} MS/s, not {asked_hz / 1e6:g}.")
        return float(rx_hz)

    def _try_rate(self, rate_hz: float) -> str | None:
        """Returns the driver's complaint, if it has one."""
        try:
            if len(self.channels.streamed) > 1 and self._is("b210"):
                clock_hz = b210_clock_hz(rate_hz)
                if "master_clock_rate" not in self._arguments.for_driver:
                    self.device.call("setMasterClockRate", clock_hz)
            for way in (RX, TX, RX, TX):  # Twice: one direction can move a clock that both share.
                for channel in self.channels.streamed:
                    self.device.call("setSampleRate", way, channel, rate_hz)
        except DriverError as error:
            return str(error)
        return None

    def _tune(self, frequency_hz: float) -> None:
        self._require_within("getFrequencyRange", "--frequency", frequency_hz)
        for way in (RX, TX):  # No OFFSET argument: it mistunes a Pluto and a bladeRF.
            self._set("setFrequency", way, "frequency", frequency_hz, None)
        tx_hz, rx_hz = (self._ask("getFrequency", way) or frequency_hz for way in (TX, RX))
        for name, tuned_hz in (("TX", tx_hz), ("RX", rx_hz)):
            if abs(tuned_hz - frequency_hz) > 1e-4 * frequency_hz:
                raise RadioError(
                    f"{name} tuned to {tuned_hz / 1e6:.9g} MHz, not {frequency_hz / 1e6:.9g}. "
                    "Choose a --frequency that this radio reaches."
                )
        if abs(tx_hz - rx_hz) > 0.5:
            self._warn(
                f"TX and RX are tuned {abs(tx_hz - rx_hz):.3g} Hz apart, which keeps the channel "
                "turning. Try another --frequency."
            )

    def _set_bandwidth(self) -> None:
        asked_hz = self.settings.bandwidth_hz
        if asked_hz:
            self._require_within("getBandwidthRange", "--bandwidth", asked_hz)
        for way in (TX, RX):
            if asked_hz:
                self._set("setBandwidth", way, "bandwidth", asked_hz)
            else:
                ranges = self._ranges("getBandwidthRange", way)
                self._try("setBandwidth", way, _nearest(ranges, self.rate_hz))

    def _set_antenna(self, way: int, flag: str, asked: str | None) -> None:
        ports = self._ask("listAntennas", way, default=[])
        if asked and ports and asked not in ports:
            raise InputError(f"{flag} must be one of {', '.join(ports)} on this radio.")
        if asked := asked or self._suitable_port(way, ports):
            self._set("setAntenna", way, "antenna", asked)

    def _suitable_port(self, way: int, ports: list[str]) -> str | None:
        """`None` leaves the driver's choice."""
        # A LimeSDR Mini switches ports as it tunes, and its bands are not the larger board's.
        is_lime_mini = "mini" in self.hardware["hardware"].lower().partition("lime")[2]
        if "Auto" not in ports and not is_lime_mini:
            for port, (low_hz, high_hz) in _PORT_BANDS_HZ.items():
                if port in ports and low_hz <= self._frequency_hz <= high_hz:
                    return port
        if self._ask("getAntenna", way) not in _DEAD_PORTS:
            return None
        return next((port for port in ports if port not in _DEAD_PORTS), None)

    def _wait_for_lock(self) -> None:
        ways = [
            w for w in (TX, RX) if "lo_locked" in self._ask("listChannelSensors", w, default=[])
        ]
        if not ways and self._arguments.settle_s is None:
            time.sleep(_LOCK_TIMEOUT_S)
        # At one frequency a LimeSDR runs RX on TX's synthesizer, and RX's own never locks.
        alike = self._ask("getFrequency", TX) == self._ask("getFrequency", RX)
        shared = self._is("lime") and TX in ways and alike
        for way in ways:
            excused = shared and way == RX
            deadline_s = time.monotonic() + (_SECOND_LOCK_S if excused else _LOCK_TIMEOUT_S)
            while self._ask("readChannelSensor", way, "lo_locked") == "false":
                if time.monotonic() < deadline_s:
                    time.sleep(0.01)
                elif excused:
                    break
                else:
                    raise RadioError(
                        f"the {_NAMES[way]} synthesizer does not lock. Check --frequency and the "
                        "radio's reference clock."
                    )

    def _read_fixed_settings(self) -> dict[str, Any]:
        return {
            "sample_rate_hz": self.rate_hz,
            "frequency_hz": self._ask("getFrequency", RX) or None,
            "tx_frequency_hz": self._ask("getFrequency", TX) or None,
            "tx_bandwidth_hz": self._ask("getBandwidth", TX) or None,
            "rx_bandwidth_hz": self._ask("getBandwidth", RX) or None,
            "tx_antenna": self._ask("getAntenna", TX) or None,
            "rx_antenna": self._ask("getAntenna", RX) or None,
            "master_clock_hz": self.device.ask("getMasterClockRate") or None,
            "channel": self._arguments.channel,
            "keep_tracking": self.settings.keep_tracking,
            **self.settings.meta,
        }

    def _require_within(self, query: str, flag: str, value_hz: float) -> None:
        for way in (TX, RX):
            ranges = self._ranges(query, way)
            if not math.isclose(nearest_hz := _nearest(ranges, value_hz), value_hz, rel_tol=1e-6):
                raise InputError(
                    f"{flag} {value_hz / 1e6:g}M is out of range: this radio's {_NAMES[way]} "
                    f"covers {_in_millions(_span(ranges))} MHz, and the nearest that it takes "
                    f"is {nearest_hz / 1e6:.9g}M."
                )

    def _ranges(self, query: str, way: int) -> list[Range]:
        return [limits for limits in self._ask(query, way, default=[]) if limits.maximum > 0]

    def _ask(self, name: str, way: int, *values: Any, default: Any = None) -> Any:
        return self.device.ask(name, way, self.channel, *values, default=default)

    def _try(self, name: str, way: int, *values: Any) -> None:
        for channel in self.channels.streamed:
            self.device.ask(name, way, channel, *values)

    def _set(
        self, name: str, way: int, what: str, *values: Any, channels: list[int] | None = None
    ) -> None:
        try:
            for channel in channels or self.channels.streamed:
                self.device.call(name, way, channel, *values)
        except DriverError as error:
            raise RadioError(
                f"the radio refused the {_NAMES[way]} {what} {values[0]}: {error}. Try another "
                "value, and check that the radio is still connected."
            ) from error

    def _warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)


def _span(ranges: list[Range]) -> Range:
    return Range(min(r.minimum for r in ranges), max(r.maximum for r in ranges))


def _in_millions(limits: Range) -> str:
    return f"{limits.minimum / 1e6:g} to {limits.maximum / 1e6:g}"


def _nearest(ranges: list[Range], value: float) -> float:
    return min((r.clip(value) for r in ranges), key=lambda v: abs(v - value), default=value)
