"""Finds the library and its drivers, and opens the device that `--args` names."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from sdrsic.errors import InputError, RadioError
from sdrsic.radio.soapy import binding
from sdrsic.system.interrupts import uninterrupted

_OWN_PREFIX = "sdrsic_"
_STREAM_PREFIX = "sdrsic_stream_"
# By default a B2xx buffers 1.6 ms at 20 MS/s and a bladeRF 6.5, less than a busy host looks away
# for. These make it about 100. A driver ignores the keys that it does not know.
_USB_FRAMES = 1024
_STREAM_BUFFERS = {"buffers": "256", "buflen": "8192"}
_STREAM_STAMPS = {"meta": "meta"}  # Without it, a bladeRF stamps only a single channel.
_USB_LIMIT = Path("/sys/module/usbcore/parameters/usbfs_memory_mb")
_USB_FRAMES_A_MB = 56  # Each way, at 8 kB a frame, which leaves an eighth for other transfers.
_open_devices: set[frozenset[tuple[str, str]]] = set()


@dataclass(frozen=True)
class Arguments:
    """`--args`, split into what the driver gets and our own keys, which start with `sdrsic_`."""

    for_driver: dict[str, str]
    channel: int = 0
    settle_s: float | None = None
    link_hz: float | None = None
    for_streams: dict[str, str] = field(default_factory=dict)

    @property
    def driver(self) -> str:
        return self.for_driver["driver"]


def parse_arguments(text: str) -> Arguments:
    pairs = (pair.partition("=") for pair in text.split(",") if pair.strip())
    given = {key.strip(): value.strip() for key, _, value in pairs}
    if not given.get("driver"):  # SoapySDR would probe every driver and take the first radio.
        raise InputError(
            'name the radio\'s driver, like --args "driver=uhd" (or lime, bladerf, plutosdr). '
            "`sdrsic doctor --scan` lists what is connected."
        )
    streams = {
        key.removeprefix(_STREAM_PREFIX): given.pop(key)
        for key in list(given)
        if key.startswith(_STREAM_PREFIX)
    }
    own = {key: given.pop(key) for key in list(given) if key.startswith(_OWN_PREFIX)}
    channel = _number(own, "channel", most=255)
    settle_s = _number(own, "settle_s", most=60)
    link_hz = _number(own, "link_hz", most=1e10)
    if own:
        raise InputError(
            f"--args has no key {next(iter(own))}; ours are sdrsic_channel, sdrsic_settle_s, "
            "sdrsic_link_hz and sdrsic_stream_KEY."
        )
    streams = _STREAM_BUFFERS | _STREAM_STAMPS | streams
    return Arguments(given, int(channel or 0), settle_s, link_hz, streams)


def _number(own: dict[str, str], name: str, *, most: float) -> float | None:
    if (text := own.pop(_OWN_PREFIX + name, None)) is None:
        return None
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value <= most:
        raise InputError(f"{_OWN_PREFIX}{name} in --args must be a number from 0 to {most:g}.")
    return value


@contextmanager
def opened(arguments: Arguments) -> Iterator[binding.Device]:
    key = frozenset(arguments.for_driver.items())
    if key in _open_devices:  # SoapySDR would hand out the same device again, streams and all.
        raise RadioError("this radio is already open in this program; close it first.")
    with ExitStack() as stack:
        try:
            with uninterrupted():  # Opening takes seconds, and Ctrl-C must not lose the handle.
                device = binding.make_device(_usb_frames() | arguments.for_driver)
                stack.enter_context(closing(device))
                _open_devices.add(key)
                stack.callback(_open_devices.discard, key)
        except binding.DriverError as error:
            raise RadioError(_why_not_open(arguments.driver, str(error))) from error
        yield device


def _usb_frames() -> dict[str, str]:
    """UHD's keys for its buffers. Linux caps the USB memory in flight, by default at 16 MB."""
    frames = _USB_FRAMES
    with suppress(OSError, ValueError):
        frames = min(frames, _USB_FRAMES_A_MB * int(_USB_LIMIT.read_text())) or frames
    return {"num_recv_frames": str(frames), "num_send_frames": str(frames)}


def _why_not_open(driver: str, complaint: str) -> str:
    if complaint.endswith("no match"):
        return (
            f"SoapySDR has no driver called {driver!r} (modules installed: {_modules()}). Check "
            "the name, or install the module (Debian, Ubuntu: soapysdr-module-uhd, -lms7, "
            "-bladerf or -plutosdr; conda-forge: soapysdr-module-uhd and so on)."
        )
    return (
        f"cannot open the {driver} radio: {complaint}. Check that it is plugged in and powered, "
        "that no other program is using it, and --args."
    )


def _modules() -> str:
    return ", ".join(Path(path).stem for path in binding.module_paths()) or "none"


def describe_install() -> list[tuple[str, str]]:
    """What is installed, as (name, finding) rows. It loads no driver and looks for no device."""
    try:
        return [("SoapySDR", binding.version()), ("SoapySDR modules", _modules())]
    except RadioError as error:
        return [("SoapySDR", str(error))]


def scan() -> list[str]:
    """The `--args` of each radio that a driver can find. This probes USB and the network."""
    keys = ("driver", "serial", "addr", "uri")
    return [
        ",".join(f"{key}={found[key]}" for key in keys if key in found)
        for found in binding.find_devices()
    ]
