"""Lets every command take counts and names as people type them."""

import copy
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import typer
from typer.core import TyperCommand

from sdrsic.cli.read_options import pair_error

_COUNT = re.compile(r"([-+]?\d{1,20}(?:\.\d{1,20})?(?:e[-+]?\d\d?)?) ?([kmg]?)")
_THOUSANDS = re.compile(r"(?<=\d)[,_](?=\d{3}(?!\d))")
_POWERS = {"": 0, "k": 3, "m": 6, "g": 9}


def parse_count(text: str) -> int:
    """Read `1000000`, `1e6`, `1M` or `1,000,000`."""
    try:
        return int(text)
    except ValueError:
        match = _COUNT.fullmatch(_THOUSANDS.sub("", text.strip().lower()))
    count = Decimal(match[1]).scaleb(_POWERS[match[2]]) if match else None
    if count is None or count != int(count):
        raise typer.BadParameter(f"{text!r} is no whole number; write it like 4096, 1e6 or 1M.")
    return int(count)


class Command(TyperCommand):
    """Whole numbers may be written 1e6 or 1M, and a choice in any case."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        for option in self.params:
            # NAME is one of a list that the library holds, unless it is a variable in a file.
            is_ours = option.metavar == "NAME" and not option.opts[0].endswith("-var")
            if option.type.name.startswith("int"):
                option.type = _respelt(option.type, parse_count)
            elif option.type.name == "choice" or is_ours:
                option.type = _respelt(option.type, str.lower)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """A second file, where one is taken, is most likely RX after TX."""
        flags = {flag for option in self.params for flag in option.opts}
        files = [option for option in self.params if option.param_type_name == "argument"]
        if not {"--tx", "--rx"} <= flags or [file.nargs for file in files] != [1]:
            return super().parse_args(ctx, args)
        ctx.allow_extra_args = True
        if extra := super().parse_args(ctx, args):
            raise pair_error(f"{self.name} takes one recording", ctx.params[files[0].name], *extra)
        return extra


def _respelt(kind: Any, respell: Callable[[str], Any]) -> Any:
    """A copy of the type `kind`, so that its checks and its help stay as they are."""
    respelt = copy.copy(kind)
    respelt.convert = lambda value, *rest, **more: kind.convert(
        respell(value) if isinstance(value, str) else value, *rest, **more
    )
    return respelt
