"""The one protocol behind which the twin, the hardware and a replay all stand."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from sdrsic.recording.capture import Capture, Samples

DEFAULT_FREQUENCY_HZ = 2.412e9  # WLAN channel 1


@dataclass(frozen=True, kw_only=True)
class RadioSettings:
    """What the user asks of any radio. `None` leaves the choice to the radio's safe default.

    A radio's own DC and I/Q tracking makes the channel vary, so it is frozen once it has settled,
    unless `keep_tracking` is set.

    `send` is a waveform to loop in place of WLAN frames, with I and Q within 1.0. `send_rate_hz`
    is the rate that it was made for: the radio runs at that rate, or refuses.
    """

    sample_rate_hz: float | None = None
    frequency_hz: float | None = None
    tx_gain_db: float | None = None
    rx_gain_db: float | None = None
    bandwidth_hz: float | None = None
    tx_antenna: str | None = None
    rx_antenna: str | None = None
    keep_tracking: bool = False
    seed: int = 0
    send: Samples | None = field(default=None, compare=False, repr=False)
    send_rate_hz: float | None = None

    @property
    def asked_rate_hz(self) -> float | None:
        return self.send_rate_hz if self.sample_rate_hz is None else self.sample_rate_hz


@dataclass(frozen=True, eq=False)
class Block:
    """Equally long stretches of TX and RX (complex64), with RX lagging TX by a short delay.

    `lost_samples` went by unseen since the block before. `aligned` is false where the delay may
    differ from that block's, so that it must be found again. `received_s` is `time.monotonic()`
    when its last sample reached the host, where that means something. `wanted` is the far end's
    true share of `rx`, which only a simulation knows and only metrics may read.
    """

    tx: np.ndarray
    rx: np.ndarray
    lost_samples: int = 0
    aligned: bool = True
    received_s: float | None = None
    wanted: np.ndarray | None = None


class Radio(Protocol):
    """A full-duplex transceiver. It is silent between calls, unless `blocks` is under way."""

    @property
    def sample_rate_hz(self) -> float | None:
        """The rate as read back; `None` only for a replay that does not state one."""

    @property
    def meta(self) -> dict[str, Any]:
        """What a recording should say of this radio. Gains and levels are known after first use."""

    def capture(self, samples: int) -> Capture:
        """Transmit, and return one contiguous recording, with its noise floor."""

    def noise(self) -> np.ndarray | None:
        """RX with TX silent, at the gains that `blocks` uses."""

    def blocks(self) -> Iterator[Block]:
        """Send and receive until the iterator or the radio is closed."""

    def close(self) -> None:
        """Mute TX and release the device. Safe to call twice."""
