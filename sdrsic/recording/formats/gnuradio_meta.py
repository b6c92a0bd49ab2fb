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
_SHORTEST_UPTIME_S = 1  # A radio takes longer than this to start, so its first stamp is later.
_USUAL_SEGMENT_ITEMS = 1_000_000  # The sink's default.


class _Segment(NamedTuple):
    header_bytes: int
    size: int
    layout: tuple[int, bool, int]  # The type, whether it is complex, and the bytes of an item.
    rate_hz: float
    time_s: tuple[int, float]  # Whole and fraction: one float would be off by samples.
    frequency_hz: float | None

    @property
    def items(self) -> int:
        return self.size // self.layout[2]

    def seconds_to(self, later: "_Segment") -> float:
        return later.time_s[0] - self.time_s[0] + (later.time_s[1] - self.time_s[1])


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
    if spare_bytes and item_bytes != part.itemsize:
        raise damaged(source.name, "its item size does not fit its type")
    if spare_bytes:  # I and Q are each an item, as after Complex To IShort.
        odd_bytes = sum(size for _, size in spans) % datatype.sample_bytes
        spans = [span for span in spans if span[1]] or spans
        spans[-1] = spans[-1][0], spans[-1][1] - odd_bytes
        contents.warnings.append(
            f"{source.name}: I and Q are separate items, and its rate was taken to count pairs; "
            "if it counts items, pass half of it as --sample-rate."
        )
    count = count if 0 < count <= limits.CHANNELS else 1  # Longer vectors are blocks of one stream.
    signals = raw.channels(Spans(holder, spans), datatype, count)
    if count == 2 and not is_complex:
        signals = [from_parts(*signals)]
        contents.warnings.append(f"{source.name}: took its two real channels as I and Q.")
    contents.add_channels("", signals)
    _describe(contents, segments, count * datatype.sample_bytes)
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
    first = _first_stamped(segments)
    filled = [segment for segment in segments[first:] if segment.size] or segments[first:]
    for key, what in (("rate_hz", "sample rate"), ("frequency_hz", "frequency")):
        if len({getattr(segment, key) for segment in filled} - {None}) > 1:
            contents.warnings.append(f"{contents.name}: the {what} changes between segments.")
    contents.describe(next(filter(None, (segment.frequency_hz for segment in filled)), None))
    rate_hz = filled[0].rate_hz
    if not 0 < rate_hz < math.inf:
        return
    own_hz = _own_rate_hz(segments[first:]) if frame_bytes == filled[0].layout[2] else None
    if own_hz and not math.isclose(own_hz, rate_hz, rel_tol=1e-6):
        contents.warnings.append(
            f"{contents.name} states {rate_hz:,.10g} Hz, but its times advance at {own_hz:,.10g} "
            "Hz, as the sink's relative rate makes them; took that, or pass --sample-rate."
        )
        rate_hz = own_hz
    contents.rates_hz["sample_rate"] = rate_hz
    start = sum(segment.size for segment in segments[:first])
    if gaps := _gaps(filled, start, frame_bytes, rate_hz):
        contents.meta["gaps"] = gaps
        if filled[0].time_s == (0, 0) and not filled[0].frequency_hz:
            contents.warnings.append(
                f"{contents.name}: its time jumps at sample {gaps[0]['sample']:,}. If no samples "
                "were lost there, the sink had a relative rate; pass the true --sample-rate."
            )


def _first_stamped(segments: list[_Segment]) -> int:
    """The sink counts from zero until the radio's first tags, which may come after sample 0."""
    if segments[0].time_s == (0, 0) and segments[0].frequency_hz is None:
        for index, (before, segment) in enumerate(pairwise(segments), start=1):
            tuned = segment.frequency_hz is not None
            lasted_s = before.items / before.rate_hz if before.rate_hz else 0
            # Not even a large relative rate, which the header leaves out, stretches it so far.
            if tuned or before.seconds_to(segment) > max(_SHORTEST_UPTIME_S, 1e3 * lasted_s):
                return index
    return 0


def _own_rate_hz(segments: list[_Segment]) -> float | None:
    """The rate at which the sink advanced its time over full segments, if they all agree.

    That includes its relative rate. The stated rate does so only once a radio has tagged it.
    """
    full = max(segment.items for segment in segments)
    steps_s = [a.seconds_to(b) for a, b in pairwise(segments) if a.items == full]
    steps_s = [step_s for step_s in steps_s if step_s > 0]
    enough = len(steps_s) >= (1 if full == _USUAL_SEGMENT_ITEMS else 2)  # One may be an overflow.
    if not enough or segments[0].frequency_hz or max(steps_s) > min(steps_s) * (1 + 1e-6):
        return None
    return float(f"{full / steps_s[0]:.9g}")


def _gaps(
    segments: list[_Segment], start: int, frame_bytes: int, rate_hz: float
) -> list[dict[str, Any]]:
    """A radio stamps the time anew after an overflow. `start` counts the bytes that came before.

    Other headers have the sink's own time, which counts items, and stands still over a segment that
    another tag ends. So only a time that the sink cannot have made is compared, with the last such.
    """
    gaps = []
    stamped, stamped_at, at = segments[0], start, start
    for before, segment in pairwise(segments):
        at += before.size
        step = before.seconds_to(segment) * rate_hz
        if not step or any(abs(step - n) < 0.5 for n in (before.items, before.size / frame_bytes)):
            continue
        lost = stamped.seconds_to(segment) * rate_hz - (at - stamped_at) / frame_bytes
        if not abs(lost) < 0.5:
            counted = 0 < lost < min(_LONGEST_GAP_S * rate_hz, 2**53)
            lost_samples = round(lost) if counted else None
            gaps.append({"sample": at // frame_bytes, "lost_samples": lost_samples})
        stamped, stamped_at = segment, at
    return gaps
