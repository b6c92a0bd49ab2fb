"""Rohde & Schwarz's .wv, which signal generators play: tags in braces, one of them the samples.

Follows "Tags for waveforms" in the SMW200A's manual. The generators do not verify the checksum,
and programs write wrong ones, so neither do we.
"""

import re
from dataclasses import replace

import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording import limits
from sdrsic.recording.contents import Contents
from sdrsic.recording.formats import raw
from sdrsic.recording.metadata import number
from sdrsic.recording.sources import ByteSource, Spans, damaged

_DATATYPE = raw.Datatype("ci16", np.dtype("<i2"), True)
# {NAME: text}, or {NAME-LENGTH: #bytes}, where the length counts the #.
_TAG = re.compile(rb"[\s\0]*\{([^:{}]+?)(?:-(\d{1,18}): *#|:)")
_WINDOW_BYTES = 4096


def read(source: ByteSource) -> Contents:
    texts, blocks = _tags(source)
    if "WWAVEFORM" in blocks:
        raise InputError(
            f"{source.name} is an encrypted R&S waveform, which only a generator can play; "
            "record what it sends, or export the waveform unencrypted."
        )
    kind = texts.get("TYPE", "").split(",")[0].strip()
    if kind.endswith(("-DL", "-CL")):
        raise InputError(f"{source.name} is an R&S data or control list; name a waveform.")
    if "WAVEFORM" not in blocks:
        raise damaged(source.name, "it has no WAVEFORM tag")
    data = Spans(source, [blocks["WAVEFORM"]])
    length, spare_bytes = divmod(data.size, _DATATYPE.sample_bytes)
    if spare_bytes:
        raise damaged(source.name, "its last sample is incomplete")
    contents = Contents(source.name, "R&S waveform")
    contents.describe(description=texts.get("COMMENT"))
    if "MWV_SEGMENT_LENGTH" in texts:
        _add_segments(contents, data, texts)
        return contents
    if number(texts.get("SAMPLES")) not in (None, length):
        contents.warnings.append(f"{source.name} holds {length:,} samples, and states otherwise.")
    contents.add_channels("", raw.channels(data, _DATATYPE, 1))
    if "CLOCK" in texts:
        contents.rates_hz["sample_rate"] = _numbers(source.name, texts, "CLOCK", 1)[0]
    return contents


def _tags(source: ByteSource) -> tuple[dict[str, str], dict[str, tuple[int, int]]]:
    """The tags that hold text, and the offset and size of those that hold bytes."""
    texts: dict[str, str] = {}
    blocks: dict[str, tuple[int, int]] = {}
    offset = count = 0
    while tag := _TAG.match(source.at_most(offset, _WINDOW_BYTES)):
        count += 1
        limits.check_entries(source.name, count)
        name, offset = tag[1].decode("latin-1").strip().upper(), offset + tag.end()
        if tag[2]:
            blocks[name] = offset, int(tag[2]) - 1
            offset += blocks[name][1]
        else:
            text = _up_to_brace(source, offset)
            texts[name], offset = text.decode("latin-1").strip(), offset + len(text)
        if source.bytes_at(offset, 1) != b"}":
            raise damaged(source.name, f"its tag {name!r:.40} is not as long as it says")
        offset += 1
    return texts, blocks


def _up_to_brace(source: ByteSource, offset: int) -> bytes:
    count = _WINDOW_BYTES  # A list of markers can be far longer.
    while b"}" not in (text := source.at_most(offset, count)) and len(text) == count:
        count *= 4
        limits.check_metadata_size(source.name, count)
    return text.partition(b"}")[0]


def _numbers(name: str, texts: dict[str, str], key: str, count: int) -> list[float]:
    values = [number(cell) or 0.0 for cell in texts.get(key, "").split(",")]
    if len(values) != count or min(values) <= 0:
        raise damaged(name, f"its tag {key} is {texts.get(key)!r:.60}")
    return values


def _add_segments(contents: Contents, data: ByteSource, texts: dict[str, str]) -> None:
    """Waveforms that are played in any order, each at its own rate: they are no channels."""
    count = texts["MWV_SEGMENT_LENGTH"].count(",") + 1
    limits.check_entries(data.name, count)
    lengths = list(map(int, _numbers(data.name, texts, "MWV_SEGMENT_LENGTH", count)))
    if "MWV_SEGMENT_CLOCK" in texts:
        rates_hz = _numbers(data.name, texts, "MWV_SEGMENT_CLOCK", count)
    else:
        rates_hz = _numbers(data.name, texts, "CLOCK", 1) * count
    start = 0
    for index, (length, rate_hz) in enumerate(zip(lengths, rates_hz, strict=True)):
        size = length * _DATATYPE.sample_bytes
        (signal,) = raw.channels(Spans(data, [(start, size)]), _DATATYPE, 1)
        contents.signals[f"segment{index}"] = replace(signal, sample_rate_hz=rate_hz)
        start += size
