"""Writes MATLAB's level 5 format a block at a time, which SciPy's writer cannot do."""

import math
import re
import struct
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording.formats.matlab import CHAR, CLASSES, COMPLEX_FLAG, MATRIX, TYPES
from sdrsic.recording.output import Output, channel_by_channel, one_file, precision
from sdrsic.recording.signal import channels_of, length_of

_HEADER = b"MATLAB 5.0 MAT-file, written by sdrsic".ljust(116) + bytes(8) + b"\0\1IM"
_VARIABLE_BYTES = 2**31 - 1
_TYPE_CODES = {name: code for code, name in TYPES.items()}
_CLASS_CODES = {name: code for code, name in CLASSES.items()}

paths = one_file


def write(files: list[BinaryIO], output: Output, path: Path) -> None:
    (file,) = files
    file.write(_HEADER)
    for name, samples in output.signals.items():
        shape = length_of(samples), len(channels_of(samples))  # In MATLAB, a channel is a column.
        _write_matrix(file, name, shape, precision(samples), partial(channel_by_channel, samples))
    for name, array in output.named_arrays().items():
        _write_array(file, name, array)


def _write_array(file: BinaryIO, name: str, array: np.ndarray) -> None:
    if array.dtype.kind in "US":
        text = "\n".join(array.astype(str).ravel())
        letters = np.frombuffer(text.encode("utf-16-le"), "<u2")
        _write_matrix(file, name, (1, len(letters)), letters.dtype, lambda: [letters], CHAR)
        return
    if array.dtype.kind == "b":
        array = array.astype(np.uint8)
    shape = (*array.shape, 1, 1)[: max(2, array.ndim)]
    _write_matrix(file, name, shape, array.dtype, lambda: [array.ravel("F")])


def _write_matrix(
    file: BinaryIO,
    name: str,
    shape: tuple[int, ...],
    dtype: np.dtype,
    blocks: Callable[[], Iterable[np.ndarray]],
    matlab_class: int | None = None,
) -> None:
    """All real parts come first and then all imaginary ones, so `blocks` may be run twice."""
    is_complex = dtype.kind == "c"
    part = np.empty(0, dtype).real.dtype.newbyteorder("<")
    part_bytes = math.prod(shape) * part.itemsize
    padding = bytes(-part_bytes % 8)
    if part_bytes * (1 + is_complex) + 256 > _VARIABLE_BYTES:
        raise InputError(
            f"{name} has {math.prod(shape):,} samples, over the 2 GiB that a MATLAB v5 variable "
            "holds; write .sigmf-meta or .cf32, which MATLAB reads with fread."
        )
    flags = (matlab_class or _CLASS_CODES[part.str[1:]]) | COMPLEX_FLAG * is_complex
    head = (
        _element("u4", struct.pack("<II", flags, 0))
        + _element("i4", struct.pack(f"<{len(shape)}i", *shape))
        + _element("i1", re.sub(r"\W", "_", name).encode())
    )
    size = len(head) + (1 + is_complex) * (8 + part_bytes + len(padding))
    file.write(struct.pack("<II", MATRIX, size) + head)
    for side in ("real", "imag")[: 1 + is_complex]:
        file.write(struct.pack("<II", _TYPE_CODES[part.str[1:]], part_bytes))
        for block in blocks():
            file.write(getattr(block, side).astype(part).tobytes())
        file.write(padding)


def _element(kind: str, data: bytes) -> bytes:
    return struct.pack("<II", _TYPE_CODES[kind], len(data)) + data + bytes(-len(data) % 8)
