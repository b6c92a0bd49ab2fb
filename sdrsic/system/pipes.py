"""Outputs that another program reads as they are written: `-` for stdout, or a FIFO."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from sdrsic.errors import InputError, SdrsicError
from sdrsic.system.inputs import is_windows_device, note_output

if TYPE_CHECKING:
    import numpy as np

_STDOUT, _STDERR = 1, 2
_WRITE_BYTES = os.O_WRONLY | getattr(os, "O_BINARY", 0)  # Or Windows rewrites line ends.
_CLOSED = (errno.EPIPE, errno.ECONNRESET, *[errno.EINVAL] * (sys.platform == "win32"))


class PipeClosed(SdrsicError):
    """The program that was reading has gone."""


def is_pipe(path: Path | None) -> bool:
    """Whether `path` is written as a stream, and not as a file that appears when it is whole."""
    if path is None:
        return False
    with suppress(OSError):
        return is_stdout(path) or is_windows_device(path) or path.is_fifo() or path.is_char_device()
    return False


def is_stdout(path: Path | None) -> bool:
    return str(path) in ("-", "/dev/stdout", "/dev/fd/1")


@contextmanager
def text_aside(*outputs: Path | None) -> Iterator[None]:
    """Send what is printed to stderr, if one of `outputs` takes stdout."""
    with redirect_stdout(sys.stderr if any(map(is_stdout, outputs)) else sys.stdout):
        yield


class Pipe:
    """Takes bytes, and waits for as long as the reader does."""

    def __init__(self, descriptor: int, name: str) -> None:
        self._descriptor, self.name = descriptor, name

    def write(self, data: bytes | memoryview) -> None:
        rest = memoryview(data).cast("B")
        try:
            while rest:
                rest = rest[os.write(self._descriptor, rest) :]
        except OSError as error:
            if error.errno in _CLOSED:
                raise PipeClosed(
                    f"the program that was reading {self.name} has closed it."
                ) from None
            raise SdrsicError(f"cannot write to {self.name}: {error.strerror}.") from None

    def write_cf32(self, samples: "np.ndarray") -> None:
        """(channels, samples) are interleaved sample by sample."""
        self.write(samples.T.astype("<c8", order="C", copy=False).data)

    def close(self) -> None:
        """A thread that is still writing must not reach the next file to get this descriptor."""
        self._descriptor = -1


@contextmanager
def open_pipe(path: Path) -> Iterator[Pipe]:
    """Opening a FIFO waits for its reader."""
    name = "stdout" if is_stdout(path) else str(path)
    with ExitStack() as stack:
        try:
            descriptor = os.dup(_STDOUT) if is_stdout(path) else os.open(path, _WRITE_BYTES)
        except OSError as error:
            raise InputError(f"cannot write to {name}: {error.strerror}.") from None
        stack.callback(os.close, descriptor)
        if os.isatty(descriptor) and not is_windows_device(path):  # NUL claims to be one.
            raise InputError(f"{name} is a terminal; pipe it into a program, or name a file.")
        note_output(descriptor)
        if is_stdout(path):  # A driver may print, which must not end up among the samples.
            stack.callback(os.dup2, descriptor, _STDOUT)
            os.dup2(_STDERR, _STDOUT)
        yield stack.enter_context(closing(Pipe(descriptor, name)))
