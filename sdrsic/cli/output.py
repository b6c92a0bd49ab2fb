"""How commands print. Text from users and files is never read as markup."""

import json
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from sdrsic.text import escaped, field_lines, table_lines


def print_json(value: Any) -> None:
    print(json.dumps(value, allow_nan=False), flush=True)


def print_fields(title: str, fields: Iterable[tuple[str, str]]) -> None:
    """A title, then one aligned `name  value` line for each field."""
    print(title, *field_lines(fields), sep="\n")


def print_table(header: list[str], rows: Iterable[list[str]]) -> None:
    for line in table_lines([header, *rows]):
        print(line.rstrip())


def warn(*messages: str) -> None:
    """A file stores its warnings, so they may hold anything."""
    for message in messages:
        print(f"warning: {escaped(message)}", file=sys.stderr)


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the fraction done: a bar on a terminal, a line a tenth in a log.

    Nothing shows for two seconds from the first call, so short runs stay quiet, compiled or not.
    """
    quiet_until_s = math.inf
    terminal = sys.stderr.isatty()
    shown = -1

    def update(fraction: float) -> None:
        nonlocal shown, quiet_until_s
        now_s = time.monotonic()
        quiet_until_s = min(quiet_until_s, now_s + 2)
        percent = int(100 * fraction) if terminal else 10 * int(10 * fraction)
        if percent == shown or now_s < quiet_until_s:
            return
        shown = percent
        bar = f" {'━' * (percent * 30 // 100):<30}" if terminal else ""
        print(f"{label}{bar} {percent:3d} %", end="\r" if terminal else "\n", file=sys.stderr)

    try:
        yield update
    finally:
        if terminal and shown >= 0:
            print("\x1b[K", end="", file=sys.stderr)
