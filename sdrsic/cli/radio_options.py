"""The options that choose a radio and set it up."""

import math
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from sdrsic.cli.options import hz_option, option
from sdrsic.cli.output import warn
from sdrsic.errors import InputError

if TYPE_CHECKING:
    from sdrsic.cli.twin_options import TwinOptions
    from sdrsic.radio import Radio, RadioSettings
    from sdrsic.radio.tx_queue import TxQueue
    from sdrsic.recording.capture import Samples

_LEAST_LIKELY_HZ = 7500  # Above any radio's frequency in MHz, and below its slowest rate.

_option = partial(option, rich_help_panel="Radio")
_hz = partial(hz_option, rich_help_panel="Radio")


@dataclass(frozen=True)
class RadioOptions:
    radio: Annotated[
        str | None,
        _option("--radio", "NAME", "twin (simulated), pluto, soapy, or usrp (soapy, driver=uhd)."),
    ] = None
    uri: Annotated[
        str | None,
        _option(
            "--uri", "URI", "The Pluto's address. Default: $SDRSIC_PLUTO_URI, then ip:192.168.2.1."
        ),
    ] = None
    args: Annotated[
        str | None, _option("--args", "TEXT", 'The SoapySDR device, like "driver=lime".')
    ] = None
    sample_rate: Annotated[
        float | None, _hz("--sample-rate", "Sample rate of TX and RX, like 40M.")
    ] = None
    frequency: Annotated[float | None, _hz("--frequency", "Carrier frequency. Default: 2412M.")] = (
        None
    )
    bandwidth: Annotated[float | None, _hz("--bandwidth", "Bandwidth of the analog filters.")] = (
        None
    )
    tx_gain: Annotated[
        float | None,
        _option("--tx-gain", "DB", "On the radio's own scale. Default: low. Use an attenuator."),
    ] = None
    rx_gain: Annotated[
        float | None,
        _option("--rx-gain", "DB", "On the radio's own scale. Default: chosen, then fixed."),
    ] = None
    tx_antenna: Annotated[str | None, _option("--tx-antenna", "PORT", "SoapySDR's TX port.")] = None
    rx_antenna: Annotated[str | None, _option("--rx-antenna", "PORT", "SoapySDR's RX port.")] = None
    keep_tracking: Annotated[
        bool, _option("--keep-tracking", None, "Leave the radio's DC and I/Q tracking running.")
    ] = False
    channels: Annotated[int, _option("--channels", "N", "How many TX/RX pairs to use (MIMO).")] = 1
    reference_channel: Annotated[
        int | None,
        _option(
            "--reference-channel",
            "K",
            "The RX channel, counted from 0, that records the amplifier's output through a "
            "coupler.",
        ),
    ] = None
    seed: Annotated[
        int | None,
        _option(
            "--seed",
            "N",
            "Seed of the frames and the twin's noise. Default: random; 0 on the twin.",
            min=0,
        ),
    ] = None
    address: Annotated[
        str | None, _option("--address", "MAC", "Our MAC address. Default: from the seed.")
    ] = None
    send: Annotated[
        Path | None,
        _option(
            "--send",
            "FILE",
            "Your waveform, looped, in place of WLAN frames. Any format. `live` sends raw cf32 "
            "from - (stdin) or a FIFO once.",
        ),
    ] = None
    send_var: Annotated[
        str | None, _option("--send-var", "NAME", "Which variable of that file to send.")
    ] = None
    send_dtype: Annotated[
        str | None,
        _option("--send-dtype", "TYPE", "That file's sample type, if raw: cf32, ci16..."),
    ] = None
    tx_queue_s: Annotated[
        float | None,
        _option(
            "--tx-queue", "SECONDS", "With --send -: how much TX to buffer, which adds latency."
        ),
    ] = None

    @property
    def streams(self) -> bool:
        """Whether --send names a pipe, whose samples go out once."""
        with suppress(OSError):
            return self.send is not None and (str(self.send) == "-" or self.send.is_fifo())
        return False

    def tx_queue(self) -> "TxQueue | None":
        if not (self.send and self.streams):
            return None
        if str(self.send) == "-" and os.isatty(0):
            raise InputError("stdin is a terminal; pipe a program's raw cf32 into --send -.")
        from sdrsic.radio.tx_queue import TxQueue, read_cf32

        blocks = read_cf32(self.send, len(self.settings.antenna_channels))
        return TxQueue(blocks, queue_s=self.tx_queue_s)

    def _waveform(self) -> "tuple[Samples | None, float | None]":
        """What --send names, still on disk, and the rate that the file states."""
        if self.streams:
            if self.send_var or self.send_dtype not in (None, "cf32"):
                raise InputError("a pipe carries raw cf32; leave out --send-var and --send-dtype.")
            return None, None
        if self.tx_queue_s is not None:
            raise InputError("--tx-queue is for TX from a pipe: `sdrsic live --send -`.")
        if self.send is None:
            if self.send_var or self.send_dtype:
                raise InputError("--send-var and --send-dtype describe a file; add --send FILE.")
            return None, None
        from sdrsic.recording import open_signal

        def reworded(message: str) -> str:
            return message.replace("--tx-var", "--send-var").replace("--dtype", "--send-dtype")

        try:
            found = open_signal(self.send, var=self.send_var, dtype=self.send_dtype, role="tx")
        except InputError as error:
            raise InputError(reworded(str(error))) from None
        meta = getattr(found[0], "meta", {})
        if "radio" not in meta:  # A capture's warnings are about its RX.
            warn(*map(reworded, meta.get("warnings", [])))
        return found

    def _unit_hints(self) -> Iterator[str]:
        """For values that look like MHz or GHz without their suffix."""
        given = {
            "sample-rate": self.sample_rate,
            "frequency": self.frequency,
            "bandwidth": self.bandwidth,
        }
        for name, value_hz in given.items():
            if value_hz is not None and value_hz < _LEAST_LIKELY_HZ:
                suffix = "G" if name == "frequency" and value_hz < 10 else "M"
                yield f"--{name} {value_hz:g} is in Hz. Did you mean {value_hz:g}{suffix}?"

    @cached_property  # A sweep opens the radio many times, as one station, and warns once.
    def settings(self) -> "RadioSettings":
        from sdrsic.radio import RadioSettings

        for flag, gain_db in (("--tx-gain", self.tx_gain), ("--rx-gain", self.rx_gain)):
            if gain_db is not None and not math.isfinite(gain_db):
                raise InputError(f"{flag} must be a number of dB, not {gain_db}.")
        warn(*self._unit_hints())
        send, send_rate_hz = self._waveform()
        settings = RadioSettings(
            sample_rate_hz=self.sample_rate,
            frequency_hz=self.frequency,
            bandwidth_hz=self.bandwidth,
            tx_gain_db=self.tx_gain,
            rx_gain_db=self.rx_gain,
            tx_antenna=self.tx_antenna,
            rx_antenna=self.rx_antenna,
            keep_tracking=self.keep_tracking,
            channels=self.channels,
            reference_channel=self.reference_channel,
            seed=self.seed,
            address=self.address,
            send=send,
            send_rate_hz=send_rate_hz,
        )
        return settings if (self.radio or "").lower() == "twin" else settings.with_identity()

    def open(
        self, twin: "TwinOptions | None" = None, *, streaming: bool = False, **changes: Any
    ) -> "AbstractContextManager[Radio]":
        """`changes` replace fields of the `RadioSettings`. `streaming` allows TX from a pipe."""
        from sdrsic.radio import open_radio

        if self.radio is None:
            raise InputError("say which radio: --radio twin (needs no hardware), pluto or soapy.")
        if self.streams and not streaming:
            raise InputError("only `sdrsic live` sends from a pipe; give --send a file to loop.")
        name = self.radio.lower()
        if twin and name in ("pluto", "soapy", "usrp") and twin != type(twin)():
            raise InputError(
                f"the twin's options (--preset, --tx-power, ...) do nothing to --radio {name}. "
                "Leave them out; --tx-gain sets a real radio's power."
            )
        model = twin.settings() if twin and name == "twin" else None
        settings = replace(self.settings, **changes)
        if self.streams and name == "pluto":  # Before it has sent anything.
            from sdrsic.radio.pluto.duplex import check_stream_rate

            check_stream_rate(settings, settings.sample_rate_hz)
        return open_radio(name, settings, uri=self.uri, args=self.args, twin=model)
