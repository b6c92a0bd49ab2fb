"""Bare interleaved I and Q, as GNU Radio, UHD and most SDR programs write them."""

import re
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording.contents import Contents
from sdrsic.recording.formats import raw_check
from sdrsic.recording.output import Output, complex_blocks, file_for_each
from sdrsic.recording.signal import Samples, Signal, column, frames, full_scale_of
from sdrsic.recording.sources import ByteSource

# The names that GNU Radio, UHD, SoapySDR and NumPy give to SigMF's types.
_ALIASES = {
    "fc32": "cf32", "cfile": "cf32", "complex64": "cf32", "fc64": "cf64", "complex128": "cf64",
    "sc32": "ci32", "cs32": "ci32", "sc16": "ci16", "cs16": "ci16", "sc8": "ci8", "cs8": "ci8",
}  # fmt: skip
_DATATYPE = re.compile(r"([cr])(f16|f32|f64|[iu]8|[iu]16|[iu]32)(?:_([lb]e))?")

paths = file_for_each


class Datatype(NamedTuple):
    name: str
    part: np.dtype  # Of I or Q alone.
    is_complex: bool

    @property
    def sample_bytes(self) -> int:
        return self.part.itemsize * (1 + self.is_complex)


def parse_datatype(text: str) -> Datatype | None:
    """A SigMF datatype such as `ci16_be`, or another name for one. Little-endian unless stated."""
    name = text.strip().lower()
    match = _DATATYPE.fullmatch(_ALIASES.get(name, name))
    if not match:
        return None
    order = ">" if match[3] == "be" else "<"
    part = np.dtype(f"{order}{match[2][0]}{int(match[2][1:]) // 8}")
    return Datatype(match[0].removesuffix("_le"), part, match[1] == "c")


def datatype_of(path: Path) -> Datatype | None:
    return parse_datatype(path.suffix[1:])


def read(source: ByteSource, datatype: Datatype) -> Contents:
    contents = Contents(source.name, f"raw {datatype.name}")
    (signal,) = channels(source, datatype, 1, "check --dtype")
    contents.add_channels("", [signal])
    if datatype.part.kind == "f" and _implausible(signal.values(0, min(len(signal), 4096))):
        raise InputError(
            f"{source.name} does not look like {datatype.name}: many values are absurdly large, "
            "small or NaN. Give its true type with --dtype, such as "
            f"{raw_check.likely_type(source) or 'ci16'}."
        )
    if doubt := raw_check.doubt(source, datatype.part):
        contents.warnings.append(
            f"{source.name} was read as {datatype.name}, but {doubt}; check --dtype."
        )
    return contents


def channels(
    source: ByteSource, datatype: Datatype, count: int, advice: str = "copy it again"
) -> list[Signal]:
    """The `count` signals that are interleaved, sample by sample, in `source`."""
    frame_bytes = count * datatype.sample_bytes
    length, spare_bytes = divmod(source.size, frame_bytes)
    if spare_bytes:
        raise InputError(
            f"{source.name} is cut short or has another type: {source.size:,} bytes are no whole "
            f"number of {frame_bytes}-byte {datatype.name} samples; {advice}, or drop its last "
            f"{spare_bytes} bytes."
        )
    shape = (count, 2) if datatype.is_complex else (count,)
    rows = frames(source, 0, datatype.part, shape)
    whole = Signal(length, rows, datatype.part, datatype.is_complex, source.verify)
    return [replace(whole, values=column(rows, index)) for index in range(count)]


def _implausible(values: np.ndarray) -> bool:
    """Integers read as floats scatter over every exponent; no signal does."""
    with np.errstate(invalid="ignore"):
        size = np.abs(values[values != 0].astype(float))
        absurd = ~((size > 1e-30) & (size < 1e30))
    # Filters decay through tiny values, and single NaNs are reported later with their index.
    huge = ~(size < 1e30)
    return bool(size.size and (absurd.mean() > 0.9 or (huge.sum() > 8 and huge.mean() > 0.02)))


def write(files: list[BinaryIO], output: Output, path: Path) -> None:
    datatype = datatype_of(path)
    assert datatype is not None
    for file, (name, samples) in zip(files, output.signals.items(), strict=True):
        if datatype.part.kind == "f":
            for block in complex_blocks(samples, np.complex128):
                file.write(block.view(float).astype(datatype.part).tobytes())
        else:
            _write_integers(file, name, samples, datatype)


def _write_integers(file: BinaryIO, name: str, samples: Samples, datatype: Datatype) -> None:
    full_scale = full_scale_of(datatype.part)
    centre = full_scale if datatype.part.kind == "u" else 0.0
    advice = "write .cf32, or rescale it with `sdrsic convert --normalise`."
    peak = 0.0
    for block in complex_blocks(samples, np.complex128):
        peak = max(float(np.abs(block.view(float)).max()), peak)
        if not peak <= 1:
            raise InputError(
                f"{name} reaches {peak:.3g}, and {datatype.name} would clip it at 1; {advice}"
            )
        counts = np.minimum(np.rint(block.view(float) * full_scale), full_scale - 1)
        file.write((counts + centre).astype(datatype.part).tobytes())
    if 0 < peak * full_scale < 0.5:
        raise InputError(
            f"{name} peaks at {peak:.3g}, and {datatype.name} would round it all to zero; {advice}"
        )
