"""Stands in front of every call that could reach a real radio or another machine.

libiio and SoapySDR open their sockets in C, so their entry points are wrapped as ctypes hands them
out. This module imports little, because every subprocess of the suite loads it.
"""

import ctypes
import functools
import ipaddress
import os
import re
import socket
import subprocess

LOG_VARIABLE = "SDRSIC_GUARD_LOG"
FOLDER = os.path.dirname(os.path.abspath(__file__))  # noqa: PTH100, PTH120


class Refused(BaseException):
    """Not an `Exception`, so that the product's error handling lets it through."""


class Guarded:
    """Calls `target` only with arguments that `allows` accepts; otherwise it acts as `target`."""

    def __init__(self, name, target, allows):
        vars(self).update(name=name, target=target, allows=allows)

    def __call__(self, *arguments, **keywords):
        if not self.allows(*arguments, **keywords):
            attempt = f"{self.name}{arguments!r}"[:300]
            # The log outlives a swallowed exception, and a subprocess whose status nobody reads.
            if log := os.environ.get(LOG_VARIABLE):
                with open(log, "a") as file:  # noqa: PTH123
                    file.write(attempt + "\n")
            raise Refused(f"tests may reach only their own emulators on loopback: {attempt}")
        return self.target(*arguments, **keywords)

    def __get__(self, instance, owner=None):
        return self if instance is None else functools.partial(self, instance)

    def __getattr__(self, name):
        return getattr(self.target, name)

    def __setattr__(self, name, value):
        if name == "target":
            vars(self)[name] = value
        else:
            setattr(self.target, name, value)


def _text(value):
    value = getattr(value, "value", value)
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _address(host):
    try:
        return ipaddress.ip_address(_text(host))
    except ValueError:
        return None


def _loopback(host):
    address = _address(host)
    return address.is_loopback if address else _text(host) == "localhost"


def _never(*_arguments):
    return False


def _emulator_uri(uri):
    # Without a port it would be the daemon's usual one, which may lead to a real radio.
    found = re.fullmatch(r"ip:([\d.]+):(\d{1,5})", _text(uri))
    return bool(found) and _loopback(found[1]) and 0 < int(found[2]) < 65536


def _test_device(pairs):
    """SoapySDR runs the discovery of the driver named, or of every driver if none is."""
    drivers = [value for key, value in pairs if key == "driver"]
    hosts = [value for key, value in pairs if re.search("addr|host|remote|uri", key)]
    ours = all(driver.startswith("sdrsic") for driver in drivers)
    return bool(drivers) and ours and all(_loopback(h) or _emulator_uri(h) for h in hosts)


def _test_device_text(args):
    pairs = (pair.partition("=") for pair in _text(args).split(","))
    return _test_device([(key.strip(), value.strip()) for key, _, value in pairs])


class _Kwargs(ctypes.Structure):
    _fields_ = (
        ("size", ctypes.c_size_t),
        ("keys", ctypes.POINTER(ctypes.c_char_p)),
        ("values", ctypes.POINTER(ctypes.c_char_p)),
    )


def _test_device_struct(pointer):
    if isinstance(pointer, ctypes.Structure):
        pointer = ctypes.byref(pointer)
    if not (address := ctypes.cast(pointer, ctypes.c_void_p).value):
        return False
    args = _Kwargs.from_address(address)
    return _test_device([(_text(args.keys[n]), _text(args.values[n])) for n in range(args.size)])


# The first pattern that matches a symbol decides.
_SYMBOLS = (
    ("iio_create_context_from_uri", _emulator_uri),
    ("iio_create_xml_context.*", None),
    ("iio_create_(.*context|scan_block)|iio_context_clone|iio_scan", _never),
    ("SoapySDRDevice_makeStrArgs", _test_device_text),
    ("SoapySDRDevice_make", _test_device_struct),
    ("SoapySDRDevice_(enumerate|make).*", _never),
)


def guard_symbol(name, function):
    allows = next((rule for pattern, rule in _SYMBOLS if re.fullmatch(pattern, str(name))), None)
    return Guarded(name, function, allows) if allows else function


def _local_peer(sock, *arguments):
    if sock.family not in (socket.AF_INET, socket.AF_INET6):
        return True
    peer = arguments[-1]
    return not isinstance(peer, tuple) or _loopback(peer[0])


def _needs_no_name_server(host=None, *_arguments, **_keywords):
    return not host or _loopback(host) or _address(host) is not None


def guarded_environment(environment):
    """`environment`, with what makes a Python started in it load this guard."""
    paths = [path for path in environment.get("PYTHONPATH", "").split(os.pathsep) if path]
    added = {"PYTHONPATH": os.pathsep.join(dict.fromkeys([FOLDER, *paths]))}
    if LOG_VARIABLE in os.environ and LOG_VARIABLE not in environment:
        added[LOG_VARIABLE] = os.environ[LOG_VARIABLE]
    return {**environment, **added}


def install():
    if isinstance(socket.getaddrinfo, Guarded):
        return
    for name in ("connect", "connect_ex", "sendto", "sendmsg"):
        setattr(socket.socket, name, Guarded(name, getattr(socket.socket, name), _local_peer))
    for name in ("getaddrinfo", "gethostbyname", "gethostbyname_ex"):
        setattr(socket, name, Guarded(name, getattr(socket, name), _needs_no_name_server))
    socket.gethostbyaddr = Guarded("gethostbyaddr", socket.gethostbyaddr, _loopback)

    look_up = ctypes.CDLL.__getitem__
    ctypes.CDLL.__getitem__ = lambda library, name: guard_symbol(name, look_up(library, name))

    start = subprocess.Popen.__init__

    @functools.wraps(start)
    def start_guarded(self, *arguments, **keywords):
        if keywords.get("env") is not None:
            keywords["env"] = guarded_environment(keywords["env"])
        start(self, *arguments, **keywords)

    subprocess.Popen.__init__ = start_guarded
    os.environ.update(guarded_environment(os.environ))
