"""The lines that a driver's C library prints on stderr, where they would bury our message."""

import os
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_stderr_diverted = threading.Lock()


@contextmanager
def held_lines(pattern: re.Pattern[bytes]) -> Iterator[list[str]]:
    """Keep what matches off stderr; the list holds it once the block has ended.

    Whatever else is written meanwhile is passed on afterwards.
    """
    lines: list[str] = []
    with ExitStack() as stack:
        if _stderr_diverted.acquire(blocking=False):
            stack.callback(_stderr_diverted.release)
            try:
                held = stack.enter_context(tempfile.TemporaryFile(buffering=0))
                real = stack.enter_context(os.fdopen(os.dup(2), "wb"))
            except OSError:
                pass  # No stderr, or nowhere to divert it: the lines are only a nuisance.
            else:

                @stack.callback
                def restore() -> None:
                    os.dup2(real.fileno(), 2)
                    held.seek(0)
                    text = held.read()
                    lines.extend(m[0].decode(errors="replace") for m in pattern.finditer(text))
                    real.write(pattern.sub(b"", text))

                os.dup2(held.fileno(), 2)
        yield lines
