"""The one protocol behind which the twin, the hardware and a replay all stand."""

import hashlib
import re
import secrets
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from sdrsic.dsp.samples import squeezed
from sdrsic.errors import InputError
from sdrsic.radio.tx_queue import TxQueue
from sdrsic.recording.capture import Capture, Samples

DEFAULT_FREQUENCY_HZ = 2.412e9  # WLAN channel 1
MOST_CHANNELS = 8


@dataclass(frozen=True, kw_only=True)
class RadioSettings:
    """What the user asks of any radio. `None` leaves the choice to the radio's safe default.

    A radio's own DC and I/Q tracking makes the channel vary, so it is frozen once it has settled,
    unless `keep_tracking` is set.

    `send` is a waveform to loop in place of WLAN frames, with I and Q within 1.0. `send_rate_hz`
    is the rate that it was made for: the radio runs at that rate, or refuses. With several
    transmitters it has a row for each.

    `channels` counts the TX/RX pairs in use. `reference_channel`, counted from 0, is a pair whose
    RX is wired to a coupler behind the amplifier, and whose TX stays silent. It is one of
    `channels`, or the next after them.

    `address` is the sender's in our frames. A real radio draws a `seed` that is not given, and
    takes the address from the seed, so that two stations tell their frames apart.
    """

    sample_rate_hz: float | None = None
    frequency_hz: float | None = None
    tx_gain_db: float | None = None
    rx_gain_db: float | None = None
    bandwidth_hz: float | None = None
    tx_antenna: str | None = None
    rx_antenna: str | None = None
    keep_tracking: bool = False
    seed: int | None = None
    send: Samples | None = field(default=None, compare=False, repr=False)
    send_rate_hz: float | None = None
    channels: int = 1
    reference_channel: int | None = None
    address: str | None = None

    def __post_init__(self) -> None:
        if not 1 <= self.channels <= MOST_CHANNELS:
            raise InputError(f"--channels is {self.channels}; it must be 1 to {MOST_CHANNELS}.")
        if not 0 <= (self.reference_channel or 0) <= self.channels:
            raise InputError(
                f"--reference-channel is {self.reference_channel}, but channels count from 0: "
                "the second RX is 1."
            )
        if self.seed is not None and self.seed < 0:
            raise InputError(f"the seed is {self.seed}; it must be 0 or more.")
        if self.address is not None:
            object.__setattr__(self, "address", _checked_address(self.address))

    @property
    def asked_rate_hz(self) -> float | None:
        return self.send_rate_hz if self.sample_rate_hz is None else self.sample_rate_hz

    @property
    def open_channels(self) -> int:
        """How many pairs the radio runs, with the reference receiver's."""
        if self.reference_channel is None:
            return self.channels
        return max(self.channels, self.reference_channel + 1, 2)

    @property
    def antenna_channels(self) -> list[int]:
        """The pairs that send, and whose RX is to be cancelled."""
        return [k for k in range(self.open_channels) if k != self.reference_channel]

    @property
    def meta(self) -> dict[str, Any]:
        """What a recording's `settings` say of the frames, and of any further channels."""
        wiring = {"channels": self.open_channels, "reference_channel": self.reference_channel}
        return {"seed": self.seed, "address": self.address} | (
            wiring if self.open_channels > 1 else {}
        )

    def with_identity(self) -> "RadioSettings":
        """These settings with a seed and an address, drawn where they were left open."""
        seed = _fresh_seed() if self.seed is None else self.seed
        drawn = b"\x02" + hashlib.sha256(str(seed).encode()).digest()[:5]  # Local, and no group.
        return replace(self, seed=seed, address=self.address or drawn.hex(":"))

    def antenna_rows(self, received: np.ndarray) -> np.ndarray:
        """Of a row for each open RX, those to be cancelled; 1-D if that is one."""
        if self.reference_channel is not None:
            received = np.delete(received, self.reference_channel, axis=0)
        return squeezed(received)

    def for_every_tx(self, sent: np.ndarray) -> np.ndarray:
        """The antenna channels' rows, with one of zeros for the reference channel."""
        silent = self.reference_channel
        return sent if silent is None else np.insert(sent, silent, 0, axis=0)

    def tx_and_rx(self, sent: np.ndarray, received: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`tx` and `rx` as a block or a capture holds them: a reference RX is TX's last row.

        `sent` has a row for each antenna channel, and `received` one for each open RX.
        """
        if self.reference_channel is not None:
            sent = np.vstack([sent, received[self.reference_channel]])
        return squeezed(sent), self.antenna_rows(received)


def _fresh_seed() -> int:
    return secrets.randbits(32)


def _checked_address(text: str) -> str:
    address = text.strip().lower().replace("-", ":")
    if not re.fullmatch(r"[0-9a-f]{2}(:[0-9a-f]{2}){5}", address):
        raise InputError(f"--address is {text!r}; write six octets, like 02:00:00:00:00:01.")
    if int(address[:2], 16) & 1:
        raise InputError(f"--address {address} names a group. Make its first octet even, like 02.")
    return address


@dataclass(frozen=True, eq=False)
class Block:
    """Equally long stretches of TX and RX (complex64), with RX lagging TX by a short delay.

    Each is 1-D for one channel, and (channels, samples) for more. `wanted` has the shape of `rx`.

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

    def blocks(self, send: TxQueue | None = None) -> Iterator[Block]:
        """Send and receive until the iterator or the radio is closed.

        With `send`, its samples go out once in place of the loop. The blocks end once its last
        has been heard, and then `send.failure` is raised, if there is one.
        """

    def close(self) -> None:
        """Mute TX and release the device. Safe to call twice."""
