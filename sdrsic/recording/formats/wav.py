"""IQ WAV: I on the left, Q on the right. Integer or float, RIFF or RF64."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording import limits
from sdrsic.recording.contents import Contents
from sdrsic.recording.output import Output, complex_blocks, file_for_each
from sdrsic.recording.signal import Reader, Signal, channels_of, column, frames, length_of
from sdrsic.recording.sources import ByteSource, Spans, damaged

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_PARTS = {(_PCM, 1): "u1", (_PCM, 2): "i2", (_PCM, 3): "i4", (_PCM, 4): "i4"}
_PARTS |= {(_FLOAT, 4): "f4", (_FLOAT, 8): "f8"}
_SEE_DS64 = 0xFFFFFFFF

paths = file_for_each


def read(source: ByteSource) -> Contents:
    order = ">" if source.head(4) == b"RIFX" else "<"
    contents = Contents(source.name, "WAV")
    header, spans = b"", []
    for name, offset, size in _chunks(source, order, contents.warnings):
        if name == b"fmt ":
            header = source.bytes_at(offset, min(size, 40))
        elif name == b"data":
            spans.append((offset, size))
    if len(header) < 16 or not spans:
        raise damaged(source.name, "its format or its data is missing")
    code, count, rate_hz, _, frame_bytes, bits = struct.unpack_from(f"{order}HHIIHH", header)
    if code == _EXTENSIBLE and len(header) >= 28:
        (code,) = struct.unpack_from(f"{order}I", header, 24)
    part_bytes = frame_bytes // count if count else 0
    if code not in (_PCM, _FLOAT):
        raise InputError(f"{source.name} is compressed audio; save it as PCM or float WAV.")
    if (code, part_bytes) not in _PARTS or frame_bytes % count or not 0 < bits <= 8 * part_bytes:
        raise damaged(source.name, "its header contradicts itself")
    if count > 2 * limits.CHANNELS or (count > 1 and count % 2):
        raise InputError(f"{source.name} has {count} channels; IQ WAV has two, I and Q, a signal.")
    data, part = Spans(source, spans), np.dtype(order + _PARTS[code, part_bytes])
    if data.size % frame_bytes:
        raise damaged(source.name, "its last sample is incomplete")
    shape = (count // 2, 2) if count > 1 else (1,)
    rows = _frames_24(data, part, shape) if part_bytes == 3 else frames(data, 0, part, shape)
    length = data.size // frame_bytes
    contents.add_channels(
        "", [Signal(length, column(rows, k), part, count > 1) for k in range(shape[0])]
    )
    contents.format = f"WAV, {bits}-bit {'float' if code == _FLOAT else 'integer'}"
    if rate_hz:
        contents.rates_hz["sample_rate"] = float(rate_hz)
    return contents


def _chunks(
    source: ByteSource, order: str, warnings: list[str]
) -> Iterator[tuple[bytes, int, int]]:
    offset, long_size, count = 12, None, 0
    while source.size - offset >= 8:
        count += 1
        limits.check_segments(source.name, count)
        if not _starts_chunk(source, offset, order):
            warnings.append(
                f"{source.name}: the last {source.size - offset:,} bytes lie outside what its "
                "header describes, and were ignored."
            )
            return
        name, size = struct.unpack(f"{order}4sI", source.bytes_at(offset, 8))
        offset += 8
        rest = source.size - offset
        if name == b"ds64":
            (long_size,) = struct.unpack("<8xQ", source.bytes_at(offset, 16))
        elif name == b"data" and size == _SEE_DS64 and long_size:
            size = long_size
        elif name == b"data" and size != rest and _unfinished(size, rest):
            size = rest
            warnings.append(f"{source.name}: its header lacks the length; read it to its end.")
        source.require(offset, size)
        yield name, offset, size
        offset += size + size % 2


def _starts_chunk(source: ByteSource, offset: int, order: str) -> bool:
    name, size = struct.unpack(f"{order}4sI", source.bytes_at(offset, 8))
    fits = offset + 8 + size <= source.size
    return name in (b"fmt ", b"data") or (fits and all(32 <= letter < 127 for letter in name))


def _unfinished(size: int, rest: int) -> bool:
    """A recorder that was stopped leaves a placeholder, and one past 4 GiB overflows."""
    return size in (0, _SEE_DS64) or size == rest % 2**32


def _frames_24(data: ByteSource, part: np.dtype, shape: tuple[int, ...]) -> Reader:
    packed = frames(data, 0, np.dtype("u1"), (*shape, 3))
    high_bytes = slice(0, 3) if part.str[0] == ">" else slice(1, 4)

    def read(start: int, stop: int) -> np.ndarray:
        wide = np.zeros((stop - start, *shape, 4), np.uint8)
        wide[..., high_bytes] = packed(start, stop)
        return wide.view(part)[..., 0]

    return read


def whole_rate_hz(path: Path, sample_rate_hz: float | None) -> int:
    rate_hz = round(sample_rate_hz or 0)
    if not 0 < rate_hz < 2**32:
        raise InputError(
            f"{path} needs a sample rate between 1 Hz and 4.29 GHz; "
            "pass --sample-rate, or choose another format."
        )
    return rate_hz


def write(files: list[BinaryIO], output: Output, path: Path) -> None:
    rate_hz = whole_rate_hz(path, output.sample_rate_hz)
    for file, samples in zip(files, output.signals.values(), strict=True):
        file.write(header(length_of(samples), rate_hz, len(channels_of(samples))))
        for block in complex_blocks(samples, "<c8"):
            file.write(block.view(np.uint8).data)


def header(samples: int, rate_hz: int, signals: int = 1) -> bytes:
    """For I and Q of each signal as float32; RF64 where the length overflows RIFF's 32 bits."""
    frame_bytes = 8 * signals
    size, byte_rate = frame_bytes * samples, min(frame_bytes * rate_hz, _SEE_DS64)
    layout = 2 * signals, rate_hz, byte_rate, frame_bytes
    chunks = struct.pack("<4sIHHIIHHH", b"fmt ", 18, _FLOAT, *layout, 32, 0)
    chunks += struct.pack("<4sII", b"fact", 4, min(samples, _SEE_DS64))
    total = 4 + len(chunks) + 8 + size
    if total < _SEE_DS64:
        return struct.pack("<4sI4s", b"RIFF", total, b"WAVE") + chunks + _data_tag(size)
    lengths = struct.pack("<4sIQQQI", b"ds64", 28, total + 36, size, samples, 0)
    return (
        struct.pack("<4sI4s", b"RF64", _SEE_DS64, b"WAVE") + lengths + chunks + _data_tag(_SEE_DS64)
    )


def _data_tag(size: int) -> bytes:
    return struct.pack("<4sI", b"data", size)
