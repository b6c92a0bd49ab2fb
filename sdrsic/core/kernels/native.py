"""Loading the block kernel, which is compiled only when its source has changed."""

from functools import cache
from pathlib import Path
from typing import Any

from sdrsic.core.tuning import filtering
from sdrsic.system import memory, native


@cache
def block_kernel() -> Any:
    """`sdrsic.core.kernels.block.entry`, as a C function that releases the GIL."""

    def source() -> Any:
        from sdrsic.core.kernels import block  # Late, since it imports numba.

        return block.entry

    memory.check_array_layout()
    return native.load(fingerprint(), 1, source)


@cache
def fingerprint(folder: Path = Path(__file__).parent) -> str:
    """Names this version of the code in `folder`, and with it the layout of its memory."""
    return native.digest([*sorted(folder.rglob("*.py")), Path(filtering.__file__)])
