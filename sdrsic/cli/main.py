"""The `sdrsic` command: finds the subcommand, and turns errors into a message and a status."""

import atexit
import difflib
import gc
import importlib
import logging
import os
import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from sdrsic.cli.console import safe_console
from sdrsic.cli.groups import flatten
from sdrsic.cli.spelling import Command
from sdrsic.errors import InputError, SdrsicError
from sdrsic.system.inputs import protecting_inputs
from sdrsic.text import escaped_lines
from sdrsic.version import __version__

# Each is `command` in the module of that name, which imports numpy only once it runs.
COMMANDS = (
    "capture", "cancel", "compare", "live", "sweep", "decode", "info", "convert",
    "export", "gnuradio", "budget", "fit-twin", "reproduce", "doctor",
)  # fmt: skip


class LazyCommands(TyperGroup):
    def list_commands(self, ctx: Any) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        if cmd_name not in COMMANDS:
            return None
        module = importlib.import_module(f"sdrsic.cli.{cmd_name.replace('-', '_')}")
        single = typer.Typer(add_completion=False)
        single.command(cmd_name, cls=Command)(flatten(module.command))
        return typer.main.get_command(single)

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        name = args[0].lower().replace("_", "-")
        if name in COMMANDS:
            return super().resolve_command(ctx, [name, *args[1:]])
        if name == "help":
            return super().resolve_command(ctx, [*args[1:2], "--help"])
        if not name.startswith("-"):
            raise InputError(f"there is no command {args[0]!r}. {_suggestion(args)}")
        return super().resolve_command(ctx, args)


def _suggestion(args: list[str]) -> str:
    if Path(args[0]).is_file():
        return f"Did you mean `sdrsic cancel {shlex.join(args)}`?"
    near = difflib.get_close_matches(args[0].lower(), COMMANDS, n=1)
    return f"Did you mean `sdrsic {near[0]}`?" if near else f"Choose from {', '.join(COMMANDS)}."


app = typer.Typer(
    cls=LazyCommands,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"sdrsic {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Digital self-interference cancellation for full-duplex radios."""


class _Notice(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(f"note: {record.getMessage()}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    # Our matrices are small: more BLAS threads only spin, and take a core from the radio.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Nothing that imports make is garbage, so collect less often, and not on the way out.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    notices = logging.getLogger("sdrsic")
    notices.setLevel(logging.INFO)
    notices.handlers = [_Notice()]
    try:
        with safe_console(sys.argv[1:] if arguments is None else arguments), protecting_inputs():
            app(arguments, prog_name="sdrsic")
    except MemoryError:
        sys.exit("error: out of memory. Allow this process more, or ask for fewer samples or jobs.")
    except SdrsicError as error:
        print(f"error: {escaped_lines(str(error))}", file=sys.stderr)
        sys.exit(error.exit_status)
