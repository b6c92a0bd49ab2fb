"""Rohde & Schwarz's .iq.tar: an XML description and interleaved samples, in a tar file.

Follows the R&S iq-tar File Format Specification, 1176.7832.02.
"""

import re
from dataclasses import replace
from pathlib import PurePosixPath
from xml.etree import ElementTree

import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording import limits
from sdrsic.recording.contents import Contents
from sdrsic.recording.decoding import decode
from sdrsic.recording.formats import raw
from sdrsic.recording.metadata import number
from sdrsic.recording.names import role_of
from sdrsic.recording.signal import Signal, full_scale_of
from sdrsic.recording.sources import ByteSource, Spans, damaged

_PARTS = {"int8": "i1", "int16": "<i2", "int32": "<i4", "float32": "<f4", "float64": "<f8"}
# R&S's Python package, RsWaveform, writes one channel after the other (its iqw/save.py).
_RSWAVEFORM = "Python iq.tar Writer"
_VOLTS_A_COUNT = (1e-20, 1e20)  # Beyond these, single precision could not hold the result.


def description_in(members: dict[str, ByteSource]) -> PurePosixPath | None:
    for member, source in members.items():
        head = source.head(4096).replace(b"\0", b"") if member.lower().endswith(".xml") else b""
        if b"RS_IQ_TAR_FileFormat" in head:
            return PurePosixPath(member)
    return None


def read_members(name: str, members: dict[str, ByteSource], description: PurePosixPath) -> Contents:
    root = _parse(members[str(description)])
    fields = {element.tag: (element.text or "").strip() for element in root}

    def invalid(key: str) -> InputError:
        return damaged(name, f"its description gives {key} as {fields.get(key)!r:.60}")

    def positive(key: str, default: int | None = None) -> float:
        value = number(fields.get(key, default))
        if value is None or value <= 0:
            raise invalid(key)
        return value

    form, part = fields.get("Format"), fields.get("DataType")
    length, count = int(positive("Samples")), int(positive("NumberOfChannels", 1))
    volts_a_count = positive("ScalingFactor", 1)
    if part not in _PARTS:
        raise invalid("DataType")
    if form not in ("complex", "real", "polar") or (form == "polar" and "int" in part):
        raise invalid("Format")
    if not _VOLTS_A_COUNT[0] < volts_a_count < _VOLTS_A_COUNT[1]:
        raise invalid("ScalingFactor")
    limits.check_channels(name, count)
    data = members.get(str(description.parent / fields.get("DataFilename", "")))
    if data is None:
        raise invalid("DataFilename")

    datatype = raw.Datatype(f"{form} {part}", np.dtype(_PARTS[part]), form != "real")
    samples = Spans(data, [(0, length * count * datatype.sample_bytes)])
    contents = Contents(name, f"R&S iq.tar, {datatype.name}")
    if data.size > samples.size:
        contents.warnings.append(
            f"{name} holds more than the {length:,} samples that it states; the rest was ignored."
        )
    signals = raw.channels(samples, datatype, count)
    if fields.get("Name") == _RSWAVEFORM and count > 1:
        size = samples.size // count
        parts = (Spans(samples, [(k * size, size)]) for k in range(count))
        signals = [raw.channels(part, datatype, 1)[0] for part in parts]
        if data.size != samples.size:  # It states the length of the first alone.
            raise InputError(f"{name} has channels of different lengths; save each on its own.")
    if form == "polar":
        signals = list(map(_from_polar, signals))
    gain = volts_a_count * (full_scale_of(datatype.part) if signals[0].scaled else 1)
    labels = [element.text or "" for element in root.iter("ChannelName")]
    roles = list(map(role_of, labels)) if len(labels) == count else [None] * count
    contents.add_channels(
        "", [replace(s, gain=gain, role=role) for s, role in zip(signals, roles, strict=True)]
    )
    contents.rates_hz["sample_rate"] = positive("Clock")
    contents.describe(
        number(root.findtext(".//CenterFrequency")),
        recorder=fields.get("Name"),
        description=fields.get("Comment"),
    )
    return contents


def _parse(source: ByteSource) -> ElementTree.Element:
    limits.check_metadata_size(source.name, source.size)
    text = re.sub(r"^\s*<\?xml .*?\?>", "", decode(source.head(source.size), source.name))
    if "<!DOCTYPE" in text:  # The format has none, and its entities can expand without limit.
        raise damaged(source.name, "its description declares a document type")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise damaged(source.name, f"its description is not XML: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def _from_polar(signal: Signal) -> Signal:
    with_errors_kept = np.errstate(invalid="ignore")  # They are reported later, with their index.
    return signal.mapped(with_errors_kept(lambda pair: pair.real * np.exp(1j * pair.imag)))
