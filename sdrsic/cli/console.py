"""Makes stdout and stderr safe for whatever a file is called, and wherever they lead."""

import errno
import io
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO

from sdrsic.errors import SdrsicError
from sdrsic.system.atomic import NO_ROOM
from sdrsic.text import escaped_lines


@contextmanager
def safe_console(arguments: Sequence[str]) -> Iterator[None]:
    """The span of a command that may repeat its `arguments` in anything that it prints."""
    with ExitStack() as stack:
        for stream, redirect in ((sys.stdout, redirect_stdout), (sys.stderr, redirect_stderr)):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
            if stream is None:  # Closed by the shell.
                stack.enter_context(redirect(io.StringIO()))
            elif not "".join(arguments).isprintable():
                stack.enter_context(redirect(_Plain(stream)))
        try:
            try:
                yield
            finally:
                sys.stdout.flush()
        except OSError as error:
            if error.errno not in (*NO_ROOM, errno.EPIPE):
                raise
            with suppress(OSError):  # Or Python would try again on its way out.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            if error.errno == errno.EPIPE:
                sys.exit(1)
            raise SdrsicError(
                f"cannot write the output: {error.strerror}. Free some space, or send it elsewhere."
            ) from None


class _Plain(io.StringIO):
    """Spells out every control code. It is no terminal, so that we send none of our own."""

    def __init__(self, stream: TextIO | Any) -> None:
        super().__init__()
        self._stream = stream

    def write(self, text: str) -> int:
        self._stream.write(escaped_lines(text))
        return len(text)

    def flush(self) -> None:
        self._stream.flush()
