"""Radios behind one protocol. Only this layer touches drivers."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from sdrsic.errors import InputError
from sdrsic.radio.base import Block, Radio, RadioSettings
from sdrsic.system.interrupts import stop_on_signals, uninterrupted

if TYPE_CHECKING:
    from sdrsic.model import TwinSettings

__all__ = ["Block", "Radio", "RadioSettings", "open_radio"]


@contextmanager
def open_radio(
    name: str,
    settings: RadioSettings | None = None,
    *,
    uri: str | None = None,
    args: str | None = None,
    twin: "TwinSettings | None" = None,
) -> Iterator[Radio]:
    """Open "twin", "pluto" (at `uri`), "soapy" or "usrp" (by `args`).

    However the block ends, by Ctrl-C and SIGTERM too, TX is muted and the device released.
    """
    with stop_on_signals():
        radio = _make(name, settings or RadioSettings(), uri, args, twin)
        try:
            yield radio
        finally:
            with uninterrupted():
                radio.close()


def soapy_args(name: str, args: str | None) -> str:
    """SoapySDR's device arguments, with `driver=uhd` added for the short form "usrp"."""
    pairs = [pair.strip() for pair in (args or "").split(",") if pair.strip()]
    if name == "usrp":
        drivers = {
            p.partition("=")[2].strip() for p in pairs if p.split("=")[0].strip() == "driver"
        }
        if drivers - {"uhd"}:
            raise InputError("--radio usrp means driver=uhd. For another driver use --radio soapy.")
        if not drivers:
            pairs.insert(0, "driver=uhd")
    return ",".join(pairs)


def _make(
    name: str,
    settings: RadioSettings,
    uri: str | None,
    args: str | None,
    twin: "TwinSettings | None",
) -> Radio:
    if uri is not None and name != "pluto":
        raise InputError("--uri is for --radio pluto. Leave it out; SoapySDR takes --args.")
    if args is not None and name not in ("soapy", "usrp"):
        raise InputError("--args is for --radio soapy or usrp. Leave it out; a Pluto takes --uri.")
    # Each driver is imported late, so that none needs another's libraries.
    if name == "twin":
        from sdrsic.model import TwinSettings
        from sdrsic.radio.twin import TwinRadio

        return TwinRadio(settings, twin or TwinSettings())
    if name == "pluto":
        from sdrsic.radio.pluto.radio import PlutoRadio

        return PlutoRadio(settings, uri)
    if name in ("soapy", "usrp"):
        from sdrsic.radio.soapy import SoapyRadio

        return SoapyRadio(settings, soapy_args(name, args))
    raise InputError(f"there is no radio called {name!r}. Choose twin, pluto, soapy or usrp.")
