"""Keeps a command from writing over a file that it reads, by whatever name.

Readers call `note_input`, and every write passes `note_output`. Files are told apart by device and
inode, so links, other spellings and the other half of a SigMF pair need no rule of their own.
Whichever call comes second raises, so the order in which a command checks and reads is free.
"""

import os
import re
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from sdrsic.errors import InputError

_Names = dict[tuple[int, int], str]
_noted: ContextVar[tuple[_Names, _Names] | None] = ContextVar("inputs and outputs", default=None)


@contextmanager
def protecting_inputs() -> Iterator[None]:
    """The span of one command. Outside it a program may load a file and save it again."""
    token = _noted.set(_noted.get() or ({}, {}))
    try:
        yield
    finally:
        _noted.reset(token)


def is_windows_device(path: object) -> bool:
    """NUL or a named pipe. Only the name may tell: to look at a pipe uses it up."""
    device = re.fullmatch(r"(\\\\[.?]\\)?nul|\\\\[^\\]+\\pipe\\.+", str(path).lower().rstrip("\\"))
    return bool(device) and sys.platform == "win32"


def note_input(path: str | os.PathLike[str]) -> None:
    _note(path, str(path), written=False)


def note_output(path: str | os.PathLike[str] | int) -> None:
    """`path` may be the descriptor of stdout, which a shell can point at a file."""
    _note(path, "stdout" if isinstance(path, int) else str(path), written=True)


def _note(path: str | os.PathLike[str] | int, name: str, *, written: bool) -> None:
    if (noted := _noted.get()) is None or is_windows_device(path):
        return
    try:
        status = os.fstat(path) if isinstance(path, int) else Path(path).stat()
    except (OSError, ValueError):  # Nothing is there to lose, and the caller will say why.
        return
    if not stat.S_ISREG(status.st_mode):
        return
    inputs, outputs = noted
    file = status.st_dev, status.st_ino
    (outputs if written else inputs).setdefault(file, name)
    if file in inputs and file in outputs:
        output = outputs.pop(file)  # It will not be written, so others may still read it.
        alias = "" if output == inputs[file] else f" (as {inputs[file]})"
        raise InputError(f"{output} is an input{alias}; choose another name for the output.")
