"""Options and value types that several commands share."""

import math
from typing import Annotated, Any

import typer

from sdrsic.cli.output import warn

_PREFIXES = {"k": 1e3, "m": 1e6, "g": 1e9}
_SLOWEST_LIKELY_HZ = 1e3

Json = Annotated[bool, typer.Option("--json", help="Print JSON only.")]
Force = Annotated[bool, typer.Option("--force", help="Overwrite the output if it exists.")]


def option(flag: str, metavar: str | None, help: str, **more: Any) -> Any:
    """`partial(option, rich_help_panel=...)` makes those of one panel of the help."""
    return typer.Option(flag, metavar=metavar, help=help, **more)


def hz_option(flag: str, help: str, **more: Any) -> Any:
    return option(flag, "HZ", help, parser=parse_hz, **more)


def output_option(help: str, metavar: str = "FILE") -> Any:
    return typer.Option("--output", "-o", metavar=metavar, help=help)


def parse_hz(text: str) -> float:
    """Read `2.412e9`, `2412M` or `2.412 GHz`."""
    number = str(text).strip().lower().removesuffix("hz")
    factor = _PREFIXES.get(number[-1:], 1.0)
    try:
        value_hz = float(number if factor == 1 else number[:-1]) * factor
    except ValueError:
        value_hz = math.nan
    if not 0 < value_hz < math.inf:
        raise typer.BadParameter(f"{text!r} is no frequency; write it like 2.412e9 or 2412M.")
    return round(value_hz, 6)


def hint_at_units(parameter: typer.CallbackParam, value_hz: float | None) -> float | None:
    """For a recording's rates. They may be anything, as 1 is for a normalised one."""
    if value_hz is not None and value_hz != 1 and value_hz < _SLOWEST_LIKELY_HZ:
        flag = parameter.opts[0]
        warn(f"{flag} {value_hz:g} means {value_hz:g} Hz; for MHz, write {flag} {value_hz:g}M.")
    return value_hz
