"""One connection to a Pluto. Every library call passes here, and every failure gets a message."""

import errno
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from sdrsic.errors import InputError, RadioError, SdrsicError
from sdrsic.radio.pluto import library
from sdrsic.system.interrupts import uninterrupted

PHY, ADC, DAC = "ad9361-phy", "cf-ad9361-lpc", "cf-ad9361-dds-core-lpc"
TIMEOUT_S = 3.0
FIRMWARE_BUFFERS = 4

_TX_FULL_SCALE = 2**15  # The DAC takes the top 12 of 16 bits.
_RX_FULL_SCALE = 2**11
_STATUS_REGISTER, _OVERFLOW = 0x80000088, 0x4
_REFUSALS = (errno.EINVAL, errno.ERANGE, errno.ENOENT, errno.ENOSYS, errno.EOPNOTSUPP, errno.EACCES)
# Drivers give these for a feature that is switched off, and USB for a lost link. So they excuse
# only what is optional; if the link has gone, the next call that matters says so.
_ABSENT = (*_REFUSALS, errno.ENODEV, errno.ENXIO, errno.EPERM, errno.EIO)
_USB_RATE_HZ = 4e6


class LinkLost(RadioError):
    """The connection is gone, or out of step, and cannot be used again."""


class BrokenBlock(RadioError):
    """One RX block was unusable. The next may be fine."""


class Refused(RadioError):
    """The radio lacks an attribute, or would not take its value."""


class Attribute(NamedTuple):
    """An IIO attribute that pyadi-iio has no property for. No channel means a debug attribute."""

    device: str
    channel: str | None
    output: bool
    name: str


class PlutoLink:
    """Samples have a row for each of `channels`, which is 1 or 2."""

    def __init__(self, uri: str, channels: int = 1) -> None:
        iio, adi = library.load()
        self.uri, self.channels = uri, channels
        self.lost = self._closed = False
        self._lock = threading.RLock()
        try:
            # Given only a URI, pyadi-iio hides why it could not connect.
            with library.quiet_library():
                context = iio.Context(uri)
        except OSError as error:
            raise RadioError(_unreachable(uri, error, iio.version)) from None
        if absent := [name for name in (PHY, ADC, DAC) if context.find_device(name) is None]:
            raise RadioError(
                f"the device at {uri} is no working Pluto: it has no {absent[0]}. Check --uri; if "
                "it is a Pluto, power it off and on."
            )
        if channels > 1 and context.find_device(ADC).find_channel("voltage3") is None:
            del context  # A traceback would keep the radio claimed.
            raise InputError(
                f"the Pluto at {uri} runs one channel. One of rev. C or D has a second: log in to "
                "it, run `fw_setenv compatible ad9361` and `fw_setenv mode 2r2t`, and reboot it."
            )
        self.identity: dict[str, str] = {"description": context.description, **context.attrs}
        with self._call("opening it"):
            self._sdr: Any = (adi.Pluto if channels == 1 else adi.ad9361)(context)

    def get(self, name: str) -> Any:
        """A property of `adi.Pluto`, or with two channels of `adi.ad9361`."""
        with self._call(f"reading {name}"):
            return getattr(self._sdr, name)

    def set(self, name: str, value: float | str, *, if_refused: str | None = None) -> None:
        """Write a property. `if_refused` is the user's message where the value was theirs."""
        try:
            with self._call(f"setting {name} to {value}"):
                getattr(type(self._sdr), name).fset(self._sdr, value)  # A wrong name must fail.
        except Refused:
            if if_refused is None:
                raise
            raise InputError(if_refused) from None

    def get_optional(self, attribute: Attribute) -> str | None:
        """The value, or `None` where this firmware lacks it."""
        with self._optional(f"reading {attribute.name}"):
            return str(self._find(attribute).value).strip()
        return None

    def set_optional(self, attribute: Attribute, value: int | str) -> bool:
        """Write it if this firmware allows, and say whether it did."""
        with self._optional(f"setting {attribute.name}"):
            self._find(attribute).value = str(value)
            return True
        return False

    def set_queues(self, tx_buffers: int = FIRMWARE_BUFFERS, rx_buffers: int = 1) -> None:
        """Only while no buffer is open. One RX buffer holds no samples older than it is."""
        for device, buffers in ((DAC, tx_buffers), (ADC, rx_buffers)):
            with self._optional("sizing its queues"):
                self._device(device).set_kernel_buffers_count(buffers)

    def take_overflow_flag(self) -> bool | None:
        """Read and clear the FPGA's sticky flag. It does not say where samples were lost."""
        with self._optional("reading its overflow flag"):
            flagged = bool(self._device(ADC).reg_read(_STATUS_REGISTER) & _OVERFLOW)
            self._device(ADC).reg_write(_STATUS_REGISTER, _OVERFLOW)
            return flagged
        return None

    def start_cyclic(self, waveform: np.ndarray) -> None:
        """Repeat `waveform`, which must lie on the DAC's grid, until `stop_buffers`."""
        with self._call("starting TX"):
            self._sdr.tx_destroy_buffer()
            self._sdr.tx_cyclic_buffer = True
            self._push(waveform)

    def push(self, rows: np.ndarray) -> None:
        """Send `rows` once, after those pushed before. It waits while the queue is full."""
        with self._call("sending"):
            self._push(rows)

    def stop_buffers(self) -> None:
        with self._call("stopping TX"):
            self._sdr.tx_destroy_buffer()
            self._sdr.rx_destroy_buffer()
            self._sdr.tx_cyclic_buffer = False

    def receive(self, samples: int, sample_rate_hz: float, *, goes_on: bool = False) -> np.ndarray:
        """One block. Unless RX `goes_on`, the next is from a new buffer, with no older samples."""
        with self._call("receiving", timeout=BrokenBlock):
            # The daemon gets half of this, and has to fill and send the whole block in it.
            timeout_s = TIMEOUT_S + 3 * samples / min(sample_rate_hz, _USB_RATE_HZ)
            with suppress(OSError):
                self._sdr.ctx.set_timeout(round(1000 * timeout_s))
            self._sdr.rx_enabled_channels = list(range(self.channels))
            self._sdr.rx_buffer_size = samples + samples % 2  # Buffers align to 8 bytes.
            try:
                counts = np.atleast_2d(self._sdr.rx())
            finally:
                if not goes_on:
                    self._sdr.rx_destroy_buffer()
        if counts.shape[1] < samples:
            raise BrokenBlock(f"it sent {counts.shape[1]} of {samples} samples")
        return counts[:, :samples].astype(np.complex64) / np.float32(_RX_FULL_SCALE)

    def close(self) -> None:
        """Free the buffers and then the context; in the other order libiio crashes."""
        with self._lock, uninterrupted(), library.quiet_library():
            if not self._closed:
                self._closed = True
                self._sdr.tx_destroy_buffer()
                self._sdr.rx_destroy_buffer()
                self._sdr = None

    def _push(self, rows: np.ndarray) -> None:
        counts = rows * _TX_FULL_SCALE
        self._sdr.tx_enabled_channels = list(range(self.channels))
        self._sdr.tx(counts[0] if self.channels == 1 else list(counts))

    def _device(self, name: str) -> Any:
        """Keep it in no variable that a traceback could hold: it would keep the radio claimed."""
        return self._sdr.ctx.find_device(name)

    def _find(self, attribute: Attribute) -> Any:
        device = self._device(attribute.device)
        if attribute.channel is None:
            return device.debug_attrs[attribute.name]
        channel = device.find_channel(attribute.channel, attribute.output)
        return (channel.attrs if channel else {})[attribute.name]

    @contextmanager
    def _optional(self, doing: str) -> Iterator[None]:
        """`_call`, which the block leaves quietly where the firmware lacks what it asks for."""
        with suppress(Refused), self._call(doing):
            try:
                yield
            except OSError as error:
                if error.errno not in _ABSENT:
                    raise
                traceback.clear_frames(error.__traceback__)  # Or they keep the radio claimed.

    @contextmanager
    def _call(self, doing: str, timeout: type[RadioError] = LinkLost) -> Iterator[None]:
        # A signal raised inside the library's destructors would be swallowed, so it has to wait.
        with self._lock, uninterrupted(), library.quiet_library():
            if self._closed or self.lost:
                raise LinkLost(f"the link to the Pluto at {self.uri} is closed; open it again.")
            try:
                yield
            except Exception as error:
                # The traceback would keep a buffer open, perhaps until after its context has gone.
                traceback.clear_frames(error.__traceback__)
                failure = self._explain(error, doing, timeout)
                self.lost = isinstance(failure, LinkLost)
                raise failure from error

    def _explain(self, error: Exception, doing: str, timeout: type[RadioError]) -> SdrsicError:
        pluto = f"the Pluto at {self.uri}"
        if isinstance(error, MemoryError):
            return RadioError(f"this computer ran out of memory while {doing}. Lower --samples.")
        if not isinstance(error, OSError) or error.errno in _REFUSALS:
            return Refused(
                f"{pluto} failed while {doing} ({type(error).__name__}: {error}). Power it off "
                "and on; if that does not help, update its firmware."
            )
        if error.errno == errno.EBUSY:
            return RadioError(f"{pluto} is busy. Close the other program that is using it.")
        if error.errno == errno.ENOMEM:
            return RadioError(f"{pluto} has no memory for so long a buffer. Lower --samples.")
        if error.errno == errno.ETIMEDOUT and timeout is BrokenBlock:
            return BrokenBlock("it timed out waiting for samples")
        return LinkLost(
            f"lost the link to {pluto} while {doing} ({error.strerror}). Check its USB cable and "
            "power, then try again. If it stays unreachable, unplug it to be sure that TX is off."
        )


def _unreachable(uri: str, error: OSError, version: tuple[int, int, str]) -> str:
    if error.errno == errno.EBUSY:
        return f"the Pluto at {uri} is busy. Close the other program that is using it."
    if error.errno == errno.EACCES:
        return f"no permission to open {uri}. Install the Pluto's udev rule, or use an ip: URI."
    if version[:2] < (0, 24) and uri.startswith("ip:") and uri.count(":") == 2:
        return f"libiio {version[0]}.{version[1]} cannot read the port in {uri}. Install 0.24-0.26."
    cause = f" ({error.strerror})" if error.errno else ""
    return (
        f"cannot reach a Pluto at {uri}{cause}. Check that it has booted and that the cable is in "
        f"its middle USB port, or give its address with --uri or {library.URI_VARIABLE}."
        + " On macOS, stock firmware has no network link: use --uri usb:"
        * uri.startswith("ip:")
    )
