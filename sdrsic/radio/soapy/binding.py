"""A thin ctypes binding of the SoapySDR C library, ABI 0.8.

The official binding is not on PyPI, is built for one Python version, and checks no buffer.
"""

import ctypes
import ctypes.util
import functools
import os
from ctypes import POINTER, byref, c_bool, c_char_p, c_double, c_int, c_long, c_size_t, c_void_p
from ctypes import c_longlong as c_time
from typing import Any, NamedTuple

import numpy as np

from sdrsic.errors import RadioError

TX, RX = 0, 1
END_BURST, HAS_TIME, END_ABRUPT = 2, 4, 8
TIMEOUT, STREAM_ERROR, CORRUPTION, OVERFLOW, NOT_SUPPORTED, TIME_ERROR, UNDERFLOW = range(
    -1, -8, -1
)

_INSTALL = (
    "Install version 0.8 (`apt install libsoapysdr0.8`, `brew install soapysdr` or "
    "`conda install -c conda-forge soapysdr`)"
)
_LOG_ERRORS_ONLY = 3


class DriverError(RadioError):
    """The driver threw a C++ exception; this carries its text."""


class Range(NamedTuple):
    minimum: float
    maximum: float
    step: float = 0.0

    def clip(self, value: float) -> float:
        return min(max(value, self.minimum), self.maximum)


class _Range(ctypes.Structure):
    _fields_ = (("minimum", c_double), ("maximum", c_double), ("step", c_double))


class _Kwargs(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("keys", POINTER(c_char_p)), ("values", POINTER(c_char_p)))


_TEXT, _TEXTS = POINTER(ctypes.c_char), POINTER(c_char_p)
_RANGES, _NUMBERS, _COUNT = POINTER(_Range), POINTER(c_double), POINTER(c_size_t)
_PORT = (c_int, c_size_t)  # direction, channel
_FLAGS, _TIME = POINTER(c_int), POINTER(c_time)

# SoapySDRDevice_NAME: the result, then the arguments that follow the device. Never add
# setIQBalanceMode: its C function calls setIQBalance by mistake, which zeroes a LimeSDR's I.
_DEVICE_CALLS: dict[str, tuple[Any, ...]] = {
    "unmake": (c_int,),
    "getDriverKey": (_TEXT,),
    "getHardwareKey": (_TEXT,),
    "getHardwareInfo": (_Kwargs,),
    "getNumChannels": (c_size_t, c_int),
    "getFullDuplex": (c_bool, *_PORT),
    "listAntennas": (_TEXTS, *_PORT, _COUNT),
    "setAntenna": (c_int, *_PORT, c_char_p),
    "getAntenna": (_TEXT, *_PORT),
    "setDCOffsetMode": (c_int, *_PORT, c_bool),
    "setGainMode": (c_int, *_PORT, c_bool),
    "setGain": (c_int, *_PORT, c_double),
    "getGain": (c_double, *_PORT),
    "getGainRange": (_Range, *_PORT),
    "setFrequency": (c_int, *_PORT, c_double, c_void_p),
    "getFrequency": (c_double, *_PORT),
    "getFrequencyRange": (_RANGES, *_PORT, _COUNT),
    "setSampleRate": (c_int, *_PORT, c_double),
    "getSampleRate": (c_double, *_PORT),
    "listSampleRates": (_NUMBERS, *_PORT, _COUNT),
    "getSampleRateRange": (_RANGES, *_PORT, _COUNT),
    "setBandwidth": (c_int, *_PORT, c_double),
    "getBandwidth": (c_double, *_PORT),
    "getBandwidthRange": (_RANGES, *_PORT, _COUNT),
    "setMasterClockRate": (c_int, c_double),
    "getMasterClockRate": (c_double,),
    "hasHardwareTime": (c_bool, c_char_p),
    "getHardwareTime": (c_time, c_char_p),
    "listChannelSensors": (_TEXTS, *_PORT, _COUNT),
    "readChannelSensor": (_TEXT, *_PORT, c_char_p),
    "getStreamFormats": (_TEXTS, *_PORT, _COUNT),
    "getNativeStreamFormat": (_TEXT, *_PORT, _NUMBERS),
    "setupStream": (c_void_p, c_int, c_char_p, _COUNT, c_size_t, POINTER(_Kwargs)),
    "closeStream": (c_int, c_void_p),
    "getStreamMTU": (c_size_t, c_void_p),
    "activateStream": (c_int, c_void_p, c_int, c_time, c_size_t),
    "deactivateStream": (c_int, c_void_p, c_int, c_time),
    "readStream": (c_int, c_void_p, POINTER(c_void_p), c_size_t, _FLAGS, _TIME, c_long),
    "writeStream": (c_int, c_void_p, POINTER(c_void_p), c_size_t, _FLAGS, c_time, c_long),
    "readStreamStatus": (c_int, c_void_p, _COUNT, _FLAGS, _TIME, c_long),
}
_OTHER_CALLS: dict[str, tuple[Any, ...]] = {
    "SoapySDR_getLibVersion": (c_char_p,),
    "SoapySDR_listModules": (_TEXTS, _COUNT),
    "SoapySDR_setLogLevel": (None, c_int),
    "SoapySDR_free": (None, c_void_p),
    "SoapySDRStrings_clear": (None, POINTER(_TEXTS), c_size_t),
    "SoapySDRKwargs_clear": (None, POINTER(_Kwargs)),
    "SoapySDRKwargsList_clear": (None, POINTER(_Kwargs), c_size_t),
    "SoapySDRDevice_lastError": (c_char_p,),
    "SoapySDRDevice_make": (c_void_p, POINTER(_Kwargs)),
    "SoapySDRDevice_enumerate": (POINTER(_Kwargs), c_void_p, _COUNT),
}


def library() -> ctypes.CDLL:
    """The system's SoapySDR, or the file named in `SDRSIC_SOAPY_LIBRARY`."""
    return _load(os.environ.get("SDRSIC_SOAPY_LIBRARY"))


@functools.cache
def _load(path: str | None) -> ctypes.CDLL:
    try:
        loaded = ctypes.CDLL(path) if path else _load_from_system()
        loaded.SoapySDR_getABIVersion.restype = c_char_p
    except (OSError, AttributeError) as error:
        raise RadioError(
            f"cannot load the SoapySDR library ({error}). {_INSTALL}, "
            "or set SDRSIC_SOAPY_LIBRARY to its file."
        ) from error
    abi = _decode(loaded.SoapySDR_getABIVersion())
    if abi.partition("-")[0] != "0.8":  # setupStream took other arguments before.
        raise RadioError(f"this SoapySDR library has ABI {abi}, but 0.8 is needed. {_INSTALL}.")
    signatures = _OTHER_CALLS | {
        f"SoapySDRDevice_{name}": (result, c_void_p, *arguments)
        for name, (result, *arguments) in _DEVICE_CALLS.items()
    }
    for name, (result, *arguments) in signatures.items():
        function = getattr(loaded, name)
        function.restype, function.argtypes = result, arguments
    if "SOAPY_SDR_LOG_LEVEL" not in os.environ:
        loaded.SoapySDR_setLogLevel(_LOG_ERRORS_ONLY)
    return loaded


def _load_from_system() -> ctypes.CDLL:
    try:
        return ctypes.CDLL("libSoapySDR.so.0.8")
    except OSError:
        if found := ctypes.util.find_library("SoapySDR"):
            return ctypes.CDLL(found)
        raise


def version() -> str:
    return _decode(library().SoapySDR_getLibVersion())


def module_paths() -> list[str]:
    """The driver modules that are installed. Listing them loads none."""
    count = c_size_t()
    return list(_take(library(), library().SoapySDR_listModules(byref(count)), count.value))


def find_devices() -> list[dict[str, str]]:
    """Run every driver's discovery, which probes USB and the network."""
    count = c_size_t()
    found = library().SoapySDRDevice_enumerate(None, byref(count))
    _raise_if_thrown(library())
    devices = [_as_dict(found[index]) for index in range(count.value)]
    library().SoapySDRKwargsList_clear(found, count)
    return devices


def make_device(args: dict[str, str]) -> "Device":
    handle = library().SoapySDRDevice_make(byref(_as_kwargs(args)))
    _raise_if_thrown(library())
    if not handle:
        raise DriverError("no match")
    return Device(library(), handle)


class Device:
    """An open device. `call` takes the names of SoapySDR's own methods, and Python values."""

    def __init__(self, loaded: ctypes.CDLL, handle: int) -> None:
        self._library = loaded
        self._handle: int | None = handle

    def call(self, name: str, *arguments: Any) -> Any:
        if self._handle is None:  # The library would run the call on freed memory.
            raise RadioError("the radio is closed; open it again.")
        values = [value.encode() if isinstance(value, str) else value for value in arguments]
        count = c_size_t()
        if _DEVICE_CALLS[name][-1] is _COUNT:
            values.append(byref(count))
        result = getattr(self._library, f"SoapySDRDevice_{name}")(self._handle, *values)
        _raise_if_thrown(self._library)
        return _take(self._library, result, count.value)

    def ask(self, name: str, *arguments: Any, default: Any = None) -> Any:
        """`call` for what is optional, and so may throw on a driver that lacks it."""
        try:
            return self.call(name, *arguments)
        except DriverError:
            return default

    def abandon(self) -> None:
        """Let go without freeing anything, because a thread is stuck inside the driver."""
        self._handle = None

    def close(self) -> None:
        if self._handle is not None:
            try:
                self.ask("unmake")
            finally:
                self._handle = None


class Stream:
    """One direction of `channels`, in complex64. Use it from one thread at a time.

    Samples have a row for each of `used`. The other channels send zeros, or are thrown away.
    """

    def __init__(
        self,
        device: Device,
        direction: int,
        channels: list[int],
        args: dict[str, str],
        used: list[int] | None = None,
    ) -> None:
        self._device, self._channels, self._used = device, channels, used or channels
        self._full_scale = _integer_full_scale(device, direction, channels[0])
        layout = "CS16" if self._full_scale else "CF32"
        listed = (c_size_t * len(channels))(*channels)
        self._handle = device.call(
            "setupStream", direction, layout, listed, len(channels), _as_kwargs(args)
        )
        self._has_status, self._idle = True, np.zeros(0, np.float32)
        self.mtu_samples: int = device.ask("getStreamMTU", self._handle, default=0)

    def activate(self, time_ns: int | None = None) -> int:
        """Start for good, now or at `time_ns`."""
        return int(self._call("activateStream", HAS_TIME * (time_ns is not None), time_ns or 0, 0))

    def read(self, into: np.ndarray, timeout_s: float) -> tuple[int, int, int]:
        """Returns a count or an error code, the flags, and the first sample's time in ns."""
        if not into.flags.writeable:
            raise ValueError("cannot receive into a read-only array")
        flags, time_ns, parts = c_int(), c_time(), self._parts(into)
        wire = np.empty(parts.shape, np.int16) if self._full_scale else parts
        buffers, samples = self._buffers(wire), into.shape[1]
        count = self._call("readStream", buffers, samples, flags, time_ns, _us(timeout_s))
        if self._full_scale and count > 0:
            parts[:, : 2 * count] = wire[:, : 2 * count] / np.float32(self._full_scale)
        return count, flags.value, time_ns.value

    def write(self, samples: np.ndarray, flags: int, time_ns: int, timeout_s: float) -> int:
        """Returns how many samples were taken, or an error code."""
        wire = self._parts(samples)
        if self._full_scale:
            wire = np.rint(wire * self._full_scale).astype(np.int16)
        buffers, count = self._buffers(wire), samples.shape[1]
        return int(self._call("writeStream", buffers, count, c_int(flags), time_ns, _us(timeout_s)))

    def errors(self) -> list[int]:
        """The error codes reported since the last call. It does not wait."""
        codes = []
        for _ in range(64 if self._has_status else 0):  # Some drivers never run dry.
            try:
                code = self._call("readStreamStatus", c_size_t(), c_int(), c_time(), 0)
            except DriverError:
                code = NOT_SUPPORTED
            self._has_status = code != NOT_SUPPORTED
            if code in (TIMEOUT, NOT_SUPPORTED):
                break
            if code < 0:
                codes.append(code)
        return codes

    def close(self) -> None:
        handle, self._handle = self._handle, _CLOSED
        if handle is not _CLOSED:
            self._device.ask("deactivateStream", handle, 0, 0)
            self._device.ask("closeStream", handle)

    def _parts(self, rows: np.ndarray) -> np.ndarray:
        has_rows = rows.shape[:-1] == (len(self._used),)
        if rows.dtype != np.complex64 or not has_rows or not rows[0].flags.c_contiguous:
            raise ValueError("a stream buffer must be a contiguous complex64 row for each channel")
        return rows.view(np.float32)

    def _buffers(self, wire: np.ndarray) -> "ctypes.Array[c_void_p]":
        if self._used != self._channels and len(self._idle) < wire.shape[1]:
            self._idle = np.zeros(wire.shape[1], np.float32)
        rows = dict(zip(self._used, wire, strict=True))
        addresses = (rows.get(k, self._idle).__array_interface__["data"][0] for k in self._channels)
        return (c_void_p * len(self._channels))(*addresses)

    def _call(self, name: str, *arguments: Any) -> Any:
        if self._handle is _CLOSED:
            raise RadioError("the stream is closed.")
        return self._device.call(name, self._handle, *arguments)


_CLOSED = object()  # Not None: a null pointer is a valid handle to some drivers.


def _us(duration_s: float) -> int:
    return round(duration_s * 1e6)


def _integer_full_scale(device: Device, direction: int, channel: int) -> float | None:
    """CS16's full scale on a driver that offers no floats; else `None`."""
    offered = device.ask("getStreamFormats", direction, channel, default=[])
    if "CF32" in offered or "CS16" not in offered:
        return None
    scale = c_double()
    native = device.ask("getNativeStreamFormat", direction, channel, scale)
    return scale.value if native == "CS16" and 1 < scale.value <= 2**15 else 2**15


def _raise_if_thrown(loaded: ctypes.CDLL) -> None:
    # A thrown exception returns a code that a timeout might too; only this text tells them apart.
    if text := loaded.SoapySDRDevice_lastError():
        raise DriverError(" ".join(_decode(text).split()).rstrip("."))


def _decode(text: bytes | None) -> str:
    return (text or b"").decode(errors="replace")


def _as_kwargs(args: dict[str, str]) -> _Kwargs:
    texts = c_char_p * len(args)
    keys, values = texts(*map(os.fsencode, args)), texts(*map(os.fsencode, args.values()))
    return _Kwargs(len(args), keys, values)


def _as_dict(pairs: _Kwargs) -> dict[str, str]:
    return {_decode(pairs.keys[i]): _decode(pairs.values[i]) for i in range(pairs.size)}


def _take(loaded: ctypes.CDLL, result: Any, count: int) -> Any:
    """Turn a C result into Python values, and free it."""
    value: Any
    if isinstance(result, int | float | None):
        return result
    if isinstance(result, _Range):
        return Range(result.minimum, result.maximum, result.step)
    if isinstance(result, _Kwargs):
        value = _as_dict(result)
        loaded.SoapySDRKwargs_clear(byref(result))
    elif isinstance(result, _TEXTS):
        value = [_decode(result[index]) for index in range(count)]
        loaded.SoapySDRStrings_clear(byref(result), count)
    else:
        if isinstance(result, _TEXT):
            value = _decode(ctypes.cast(result, c_char_p).value)
        else:
            value = [_take(loaded, result[index], 0) for index in range(count)]
        loaded.SoapySDR_free(result)
    return value
