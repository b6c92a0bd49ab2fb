"""What a command said, whatever the state of the kernels' cache."""

import re


def without_compile_note(err):
    """Whichever test first needs a kernel gets this note, so none may count it."""
    return re.sub(r"(?m)^note: compiling kernels.*\n", "", err)
