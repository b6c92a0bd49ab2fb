"""Finds pyadi-iio and libiio, and says what to install when they are missing or mismatched."""

import ctypes.util
import importlib
import importlib.metadata
import os
import re
from contextlib import AbstractContextManager
from typing import Any

from sdrsic.errors import InputError, RadioError
from sdrsic.radio.library_log import held_lines

URI_VARIABLE = "SDRSIC_PLUTO_URI"
USUAL_URI = "ip:192.168.2.1"

_GET_LIBIIO = (
    "`sudo apt install libiio0`, `conda install -c conda-forge 'libiio<1'`, or version 0.26 from "
    "Homebrew or Analog Devices"
)
_LIBRARY_LINE = re.compile(rb"^(ERROR|WARNING): .*\n?", re.MULTILINE)


def choose_uri(uri: str | None) -> str:
    """`uri`, else the environment's, else the usual one. Never one that makes libiio search."""
    source = "--uri"
    if uri is None:
        source, uri = URI_VARIABLE, os.environ.get(URI_VARIABLE, USUAL_URI)
    uri = uri.strip()
    named = re.fullmatch(r"ip:[\w\[][\w.:%\[\]-]*|usb:[\d.]*|serial:\S+|local:", uri, re.ASCII)
    port = re.fullmatch(r"ip:[^:]+:([^:]*)", uri)
    bad_port = port and not (re.fullmatch(r"\d{1,5}", port[1]) and 0 < int(port[1]) < 65536)
    if not named or bad_port or not uri.isascii():
        raise InputError(
            f"{source} is {uri!r}, which names no radio. Write it like {USUAL_URI}, ip:HOST:PORT "
            "or usb:1.4.5; `sdrsic doctor --scan` lists what is attached."
        )
    return uri


def load() -> tuple[Any, Any]:
    """The modules `iio` and `adi`."""
    try:
        return importlib.import_module("iio"), importlib.import_module("adi")
    except (ImportError, AttributeError, OSError, TypeError) as error:
        # A C library that is missing, or of the wrong series, shows as any of the last three.
        raise RadioError(_explain(error)) from error


def _explain(error: Exception) -> str:
    if isinstance(error, ImportError):
        return (
            f"the Pluto needs pyadi-iio ({error}). In sdrsic's folder, run: pip install '.[pluto]'"
        )
    binding = _version("pylibiio") or "0"
    if not binding.startswith("0"):
        return (
            f"pylibiio {binding} refuses the libiio 0.x that sdrsic uses. "
            "Run: pip install 'pylibiio>=0.25,<1'"
        )
    found = ctypes.util.find_library("libiio.dll" if os.name == "nt" else "iio")
    if found is None:
        return f"the C library libiio is missing, and pip cannot supply it. Get {_GET_LIBIIO}."
    return f"pylibiio {binding} cannot use {found} ({error}). It needs libiio 0.x: {_GET_LIBIIO}."


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def describe_install() -> list[tuple[str, str]]:
    """What is installed, as (name, finding). It looks for no device."""
    rows = [(name, _version(name) or "not installed") for name in ("pyadi-iio", "pylibiio")]
    try:
        iio, _ = load()
    except RadioError as error:
        return [*rows, ("not usable", str(error))]
    major, minor, _ = iio.version
    return [*rows, ("libiio", f"{major}.{minor}, with back ends {', '.join(iio.backends)}")]


def scan() -> list[str]:
    """Ask USB and the local network for IIO devices."""
    iio, _ = load()
    try:
        with quiet_library():
            found = iio.scan_contexts()
    except OSError as error:
        raise RadioError(
            f"libiio could not scan ({error.strerror}); its network scan needs avahi-daemon. "
            f"Name the radio instead: --uri {USUAL_URI}."
        ) from error
    return [f"--uri {uri}  ({description})" for uri, description in found.items()]


def quiet_library() -> AbstractContextManager[object]:
    """Keep libiio's own lines off stderr."""
    return held_lines(_LIBRARY_LINE)
