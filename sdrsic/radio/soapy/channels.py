"""Which of a device's channels are streamed, and what each vendor demands of them."""

from dataclasses import dataclass

from sdrsic.errors import InputError, RadioError
from sdrsic.radio.base import RadioSettings
from sdrsic.radio.soapy.binding import RX, TX, Device

_B210_TWO_CHANNEL_CLOCK_HZ = 30.72e6


@dataclass(frozen=True)
class Channels:
    """The device's own numbers. Both streams carry `streamed`, as a B210 refuses two one way and
    one the other. Of those, `used` says by direction which hold samples: the rest get zeros.
    """

    streamed: list[int]
    used: dict[int, list[int]]
    reference: int | None


def choose_channels(
    device: Device, settings: RadioSettings, first: int, name: str, *, from_zero: bool
) -> Channels:
    """`from_zero` is for a radio that cannot stream a channel without those before it."""
    stop = first + settings.open_channels
    fix = "Use a full-duplex radio, such as a USRP, LimeSDR, bladeRF or Pluto."
    for way, side in ((TX, "TX"), (RX, "RX")):
        if not (count := device.call("getNumChannels", way)):
            raise RadioError(f"this radio ({name}) has no {side} channel. {fix}")
        if first >= count:
            raise InputError(f"sdrsic_channel must be below {count} on this radio ({name}).")
        if stop > count:
            raise InputError(
                f"this radio ({name}) has {count} {side} channel{'s' * (count > 1)}, and these "
                f"options need {stop}. A B210, a LimeSDR-USB and a bladeRF 2.0 have two; on other "
                "USRPs, list both in --args with tx_subdev and rx_subdev; a Pluto in 2r2t mode "
                "needs --radio pluto."
            )
    if not all(device.ask("getFullDuplex", way, first, default=True) for way in (TX, RX)):
        raise RadioError(
            f"this radio ({name}) is half-duplex: it cannot receive while it sends. {fix}"
        )
    used = {TX: [first + k for k in settings.antenna_channels], RX: list(range(first, stop))}
    reference = None if settings.reference_channel is None else first + settings.reference_channel
    return Channels(list(range(0 if from_zero else first, stop)), used, reference)


def b210_clock_hz(rate_hz: float) -> float:
    """The master clock for two channels. Left to itself, it would move as the streams start."""
    if rate_hz > _B210_TWO_CHANNEL_CLOCK_HZ:
        raise InputError(
            f"with two channels a B210 runs at {_B210_TWO_CHANNEL_CLOCK_HZ / 1e6:g} MS/s at most, "
            f"not {rate_hz / 1e6:g}. Lower --sample-rate."
        )
    doublings = int(_B210_TWO_CHANNEL_CLOCK_HZ // rate_hz).bit_length() - 1
    return rate_hz * (1 << min(doublings, 8))  # UHD too stops at a divisor of 256.
