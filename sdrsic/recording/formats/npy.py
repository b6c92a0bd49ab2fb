"""NumPy's .npy: one array. Objects are never unpickled."""

import io
import math
import warnings
from pathlib import Path
from typing import IO, BinaryIO, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from sdrsic.recording.contents import Contents
from sdrsic.recording.output import Output, channel_by_channel, file_for_each, precision
from sdrsic.recording.signal import Reader, Samples, channels_of, frames
from sdrsic.recording.sources import ByteSource, damaged

_HEADER_BYTES = 10_012  # NumPy's own limit, and what precedes the header.

paths = file_for_each


class Header(NamedTuple):
    shape: tuple[int, ...]  # In C order, so reversed for a Fortran array.
    dtype: np.dtype
    offset: int


def read(source: ByteSource) -> Contents:
    contents = Contents(source.name, "NumPy .npy")
    add_array(contents, "samples", source, read_header(source))
    return contents


def read_header(source: ByteSource) -> Header:
    stream = io.BytesIO(source.head(_HEADER_BYTES))
    try:
        with warnings.catch_warnings(action="ignore"):
            old = npy_format.read_magic(stream) == (1, 0)
            parse = npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0
            shape, fortran, dtype = parse(stream)
    except Exception:  # The header is Python text, and its parser fails in many ways.
        raise damaged(source.name, "an array's header is invalid") from None
    if not dtype.hasobject:
        size = stream.tell() + math.prod(shape) * dtype.itemsize
        if size != source.size or min(shape, default=0) < 0 or dtype.shape:
            raise damaged(source.name, f"an array needs {size:,} bytes and has {source.size:,}")
    return Header(shape[::-1] if fortran else shape, dtype, stream.tell())


def add_array(contents: Contents, name: str, source: ByteSource, header: Header) -> None:
    shape, dtype, offset = header
    if dtype.hasobject:
        contents.others[name] = "pickled Python objects, which are never loaded"
    elif dtype.names:
        for key in dtype.names:
            flat = _field(frames(source, offset, dtype), key)
            contents.add_array(f"{name}.{key}", shape, dtype[key], flat, source.verify)
    else:
        contents.add_array(name, shape, dtype, frames(source, offset, dtype), source.verify)


def _field(records: Reader, key: str) -> Reader:
    return lambda start, stop: records(start, stop)[key]


def write(files: list[BinaryIO], output: Output, path: Path) -> None:
    for file, samples in zip(files, output.signals.values(), strict=True):
        write_samples(file, samples)


def write_samples(file: IO[bytes], samples: Samples) -> None:
    rows = channels_of(samples)
    shape = (len(rows[0]),) if len(rows) == 1 else (len(rows), len(rows[0]))
    header = {"descr": precision(samples).str, "fortran_order": False, "shape": shape}
    npy_format.write_array_header_1_0(file, header)
    for block in channel_by_channel(samples):
        file.write(block.view(np.uint8).data)
