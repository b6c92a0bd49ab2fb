"""`sdrsic doctor`: what is installed, and whether a radio hears itself."""

import dataclasses
import platform
from collections.abc import Callable
from typing import Annotated

import typer

from sdrsic.cli.capture import level_fields
from sdrsic.cli.output import print_fields, warn
from sdrsic.cli.radio_options import RadioOptions
from sdrsic.errors import InputError, RadioError
from sdrsic.version import __version__

_TEST_SAMPLES, _MOST_TEST_SAMPLES = 1 << 15, 1 << 22
_PACKAGES = {"numpy": None, "scipy": None, "numba": None, "h5py": None, "distributed": "dask"}


def command(
    radio: RadioOptions,
    scan: Annotated[
        bool, typer.Option("--scan", help="Look for radios on USB and the local network.")
    ] = False,
) -> None:
    """Report what is installed. With --radio, also transmit briefly as a loopback self-test."""
    from sdrsic.export import companion
    from sdrsic.radio import soapy
    from sdrsic.radio.pluto import library as pluto_library

    if radio.radio is None and radio != RadioOptions():
        if radio.uri is None and radio.args is None:
            raise InputError("say which radio to test with those settings, like --radio pluto.")
        radio = dataclasses.replace(radio, radio="soapy" if radio.uri is None else "pluto")

    python = f"{platform.python_version()} on {platform.system()} {platform.machine()}"
    packages = [(name, _installed(name, extra)) for name, extra in _PACKAGES.items()]
    print_fields(f"sdrsic {__version__}", [("Python", python), *packages])
    print_fields("For --radio pluto", pluto_library.describe_install())
    print_fields("For --radio soapy and usrp", soapy.describe_install())
    print_fields("For GNU Radio", companion.describe_install())
    if scan:
        found = _found("pluto", pluto_library.scan)
        found += _found("soapy", lambda: [f'--args "{args}"' for args in soapy.scan()])
        print_fields("Scan", found)
    if radio.radio is not None:
        _self_test(radio)
    elif not scan:
        print("No radio was contacted. Test one with --radio, or look for some with --scan.")


def _installed(package: str, extra: str | None) -> str:
    import importlib.metadata

    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        if extra is None:
            return "missing"
        return f"not installed (optional; in sdrsic's folder: pip install '.[{extra}]')"


def _found(name: str, scan: Callable[[], list[str]]) -> list[tuple[str, str]]:
    try:
        return [(name, line) for line in scan() or ["nothing found"]]
    except RadioError as error:
        return [(name, str(error))]


def _self_test(options: RadioOptions) -> None:
    import numpy as np

    from sdrsic.radio.checks import dead_rail, heard_dbfs, known_level_dbfs
    from sdrsic.radio.levels import unheard_message
    from sdrsic.radio.pluto.radio import PlutoRadio
    from sdrsic.recording.signal import channels_of

    with options.open() as device:
        identity = device.meta.get("device", {})
        rows = [(name, str(value)) for name, value in identity.items() if value]
        if isinstance(device, PlutoRadio):
            rows.append(("digital loopback", device.check_digital_loopback()))
        if rows:
            print_fields("Device", rows)
        sent = device.meta.get("sent", {}).get("samples", 0)  # It may begin with a long pause.
        capture = device.capture(
            min(max(_TEST_SAMPLES, sent), _MOST_TEST_SAMPLES // options.settings.open_channels)
        )

    if unheard := capture.meta.get("unheard_ports"):
        raise RadioError(unheard_message(unheard))
    levels_dbfs = []
    for rx, noise in zip(np.atleast_2d(capture.rx), channels_of(capture.noise), strict=True):
        if fault := dead_rail(capture.tx, rx):
            raise RadioError(fault)
        levels_dbfs.append((heard_dbfs(capture.tx, rx), known_level_dbfs(noise[:])))
    settings = [
        (name, f"{value:.10g}" if isinstance(value, float) else str(value))
        for name, value in capture.meta["settings"].items()
        if value is not None
    ]
    print_fields("Settings, as read back", settings)
    warnings = capture.meta.get("warnings", [])
    verdict = "passed" + (", with warnings" if warnings else "")
    simulated = " (simulated)" if capture.meta["simulated"] else ""
    print_fields(f"RF loopback {verdict}{simulated}", level_fields(levels_dbfs))
    warn(*warnings)
