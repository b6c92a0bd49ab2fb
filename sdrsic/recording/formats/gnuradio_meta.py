"""GNU Radio's File Meta Sink: segments of samples, each with a header that is a serialised PMT.

The headers lie between the segments, or together in NAME.hdr. Follows file_meta_sink_impl.cc.
"""

import math
import re
import struct
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording import limits
from sdrsic.recording.contents import Contents
from sdrsic.recording.formats import raw
from sdrsic.recording.signal import from_parts
from sdrsic.recording.sources import ByteSource, FileSource, Spans, damaged

_HEADER_BYTES = 149  # Of the fixed keys. Stream tags follow, up to `strt`.
_TAG_BYTES = 1024  # How far to look among them for the frequency.
_ENTRY = re.compile(rb"[\x07\x09]\x07\x02\0([\1-\x20])")  # A pair, and its key's length.
_FREQUENCY = re.compile(rb"\x02\0\x07rx_freq\x04(.{8})", re.DOTALL)
_TRUE, _FALSE = 0, 1
_VALUES = {3: ">i", 4: ">d", 11: ">Q", 12: ">5xQxd", 13: ">q"}  # 12 is the time, as a tuple.
_PARTS = ["i1", "<i2", "<i4", "<i4", "<i8", "<f4", "<f8"]
_LONGEST_GAP_S = 3600  # A longer jump is a clock being set, and counts no samples.


class _Segment(NamedTuple):
    header_bytes: int
    size: int
    layout: tuple[int, bool, int]  # The type, whether it is complex, and the bytes of an item.
    rate_hz: float
    time_s: tuple[int, float]  # Whole and fraction: one float would be off by samples.
    frequency_hz: float | None


def read(source: FileSource) -> Contents:
    path = Path(source.name)
    contents = Contents(source.name, "GNU Radio File Meta Sink")
    detached = path.suffix == ".hdr"
    holder = FileSource.open(path.with_suffix("")) if detached else source
    segments: list[_Segment] = []
    spans: list[tuple[int, int]] = []
    at = end = 0
    while at < source.size and (not segments or segments[-1].size or _begins(source, at)):
        segments.append(_segment(source, at))
        limits.check_segments(source.name, len(segments))
        at += segments[-1].header_bytes
        spans.append((end if detached else at, segments[-1].size))
        end = sum(spans[-1])
        at = at if detached else end
    kind, is_complex, item_bytes = segments[0].layout
    if any(s.layout != segments[0].layout or s.size % item_bytes for s in segments):
        raise damaged(source.name, "its segments disagree on the type of a sample")
    if end < holder.size:  # The sink writes a segment's size only as it closes that segment.
        spans.append((end, (holder.size - end) // item_bytes * item_bytes))
        contents.warnings.append(f"{holder.name}: its last header lacks the length; read it all.")

    part = np.dtype(_PARTS[kind])
    datatype = raw.Datatype(part.name, part, is_complex)
    count, spare_bytes = divmod(item_bytes, datatype.sample_bytes)
    if spare_bytes:
        raise damaged(source.name, "its item size does not fit its type")
    count = count if count <= limits.CHANNELS else 1  # Longer vectors are blocks of one stream.
    signals = raw.channels(Spans(holder, spans), datatype, count)
    if count == 2 and not is_complex:
        signals = [from_parts(*signals)]
        contents.warnings.append(f"{source.name}: took its two real channels as I and Q.")
    contents.add_channels("", signals)
    _describe(contents, [s for s in segments if s.size] or segments, count * datatype.sample_bytes)
    return contents


def _begins(source: ByteSource, offset: int) -> bool:
    return bool(_ENTRY.match(source.at_most(offset, 5)))


def _segment(source: ByteSource, offset: int) -> _Segment:
    header = source.at_most(offset, _HEADER_BYTES + _TAG_BYTES)
    try:
        keys = _keys(header)
        frequency = _FREQUENCY.search(header[: keys["strt"]])
        whole_s, fraction_s = keys["rx_time"]
        segment = _Segment(
            header_bytes=keys["strt"],
            size=int(keys["bytes"]),
            layout=(range(len(_PARTS)).index(keys["type"]), bool(keys["cplx"]), int(keys["size"])),
            rate_hz=float(keys["rx_rate"]),
            time_s=(whole_s, fraction_s),
            frequency_hz=struct.unpack(">d", frequency[1])[0] if frequency else None,
        )
        if segment.header_bytes < _HEADER_BYTES or segment.layout[2] < 1 or segment.size < 0:
            raise ValueError
        source.require(offset, segment.header_bytes)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, OverflowError, struct.error):
        reason = f"the File Meta Sink header at byte {offset:,} is invalid"
        raise damaged(source.name, reason) from None
    return segment


def _keys(header: bytes) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    at = 0
    while entry := _ENTRY.match(header, at):
        at = entry.end() + entry[1][0]
        name, tag = header[entry.end() : at].decode(), header[at]
        at += 1
        if tag in (_TRUE, _FALSE):
            keys[name] = tag == _TRUE
        else:
            values = struct.unpack_from(_VALUES[tag], header, at)
            keys[name] = values if len(values) > 1 else values[0]
            at += struct.calcsize(_VALUES[tag])
    return keys


def _describe(contents: Contents, segments: list[_Segment], frame_bytes: int) -> None:
    for key, what in (("rate_hz", "sample rate"), ("frequency_hz", "frequency")):
        if len({getattr(segment, key) for segment in segments} - {None}) > 1:
            contents.warnings.append(f"{contents.name}: the {what} changes between segments.")
    contents.describe(segments[0].frequency_hz)
    rate_hz = segments[0].rate_hz
    if 0 < rate_hz < math.inf:
        contents.rates_hz["sample_rate"] = rate_hz
        if gaps := _gaps(segments, frame_bytes, rate_hz):
            contents.meta["gaps"] = gaps


def _gaps(segments: list[_Segment], frame_bytes: int, rate_hz: float) -> list[dict[str, Any]]:
    """A radio stamps the time anew after an overflow.

    Other headers have the sink's own time, which stands still over a segment that another tag
    ends. So only a time that the sink cannot have made is compared, with the last such time.
    """

    def samples_between(earlier: _Segment, later: _Segment) -> float:
        (whole_0, part_0), (whole_1, part_1) = earlier.time_s, later.time_s
        return (whole_1 - whole_0 + (part_1 - part_0)) * rate_hz

    gaps = []
    stamped, stamped_sample, sample = segments[0], 0, 0
    for before, segment in pairwise(segments):
        length = before.size // frame_bytes
        sample += length
        if segment.time_s == before.time_s or abs(samples_between(before, segment) - length) < 0.5:
            continue
        lost = samples_between(stamped, segment) - (sample - stamped_sample)
        if not abs(lost) < 0.5:
            counted = 0 < lost < min(_LONGEST_GAP_S * rate_hz, 2**53)
            gaps.append({"sample": sample, "lost_samples": round(lost) if counted else None})
        stamped, stamped_sample = segment, sample
    return gaps
