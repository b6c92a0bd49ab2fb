"""One SigMF recording's metadata, read leniently, and applied to its dataset.

The `sigmf` package returns header bytes as samples in some layouts, so we read datasets ourselves.
"""

import hashlib
import json
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

from sdrsic.errors import InputError
from sdrsic.recording import limits, metadata
from sdrsic.recording.decoding import decode
from sdrsic.recording.formats import raw
from sdrsic.recording.signal import Signal
from sdrsic.recording.sources import ByteSource, Checksummed, Spans, damaged

# Extensions that only describe a recording, so that its samples read the same without them.
_HARMLESS_EXTENSIONS = {
    "sdrsic", "antenna", "capture_details", "signal", "spatial", "traceability", "wifi", "adsb",
    "sdrangel",
}  # fmt: skip
_DESCRIPTIVE = ("description", "author", "hw", "recorder", "license")


def read_json(source: ByteSource, name: str) -> dict[str, Any]:
    limits.check_metadata_size(name, source.size)
    source.verify()
    try:
        document = metadata.parse_json(decode(source.head(source.size), name), name)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name}, line {error.lineno}: this is not valid JSON ({error.msg}); "
            "mend it, and save it as UTF-8."
        ) from None
    except InputError:
        raise
    except ValueError:  # Python refuses integers of thousands of digits.
        document = None
    if not isinstance(document, dict):
        raise InputError(f"{name} is not SigMF metadata, which is one JSON object; check the file.")
    return document


def fields(value: Any) -> dict[str, Any]:
    """A JSON object with `core:` dropped from its keys, since some writers forget it."""
    items = value.items() if isinstance(value, dict) else ()
    return {key.strip().lower().removeprefix("core:"): x for key, x in items if x is not None}


class Description:
    """What a .sigmf-meta file says. `name` is for messages."""

    def __init__(self, document: dict[str, Any], name: str, warnings: list[str]) -> None:
        self.name, self._warnings = name, warnings
        document = fields(document)
        self.globals = fields(document.get("global"))
        captures = document.get("captures", [])
        self._captures = [
            fields(c) for c in (captures if isinstance(captures, list) else [captures])
        ]
        stated = self.globals.get("datatype")
        datatype = raw.parse_datatype(stated) if isinstance(stated, str) else None
        if datatype is None:
            found = "no core:datatype" if stated is None else f"the core:datatype {stated!r:.60}"
            raise InputError(f"{name} has {found}; set it to a type such as cf32_le or ci16_le.")
        self.datatype = datatype
        self.channels = self._count(self.globals, "num_channels", 1)
        limits.check_channels(name, self.channels)
        self.sample_rate_hz = self._sample_rate_hz()
        self._starts = self._segment_starts()
        self.meta = self._meta()

    def signals(self, data: ByteSource) -> list[Signal]:
        self._check_extensions()
        digest = self.globals.get("sha512")
        if isinstance(digest, str) and len(digest.strip()) == 128:
            data = Checksummed(data, partial(_check_hash, digest.strip().lower()))
        advice = "check core:datatype and core:num_channels"
        signals = raw.channels(self._samples_in(data), self.datatype, self.channels, advice)
        role = self.globals.get("sdrsic:role")
        if self.channels > 1 and self.meta.get("format_version") != 2:
            role = None  # It was written for one channel, by a release that knew no more.
        return [
            replace(
                signal,
                sample_rate_hz=self.sample_rate_hz,
                meta=self.meta,
                role=role if isinstance(role, str) else None,
            )
            for signal in signals
        ]

    def _count(self, section: dict[str, Any], key: str, default: int) -> int:
        value = section.get(key, default)
        count = value if type(value) is int else metadata.number(value)
        if count is None or count < 0 or count != int(count):
            raise InputError(
                f"{self.name} gives core:{key} as {value!r:.60}; make it a whole number."
            )
        return int(count)

    def _sample_rate_hz(self) -> float | None:
        stated = self.globals.get("sample_rate")
        rate_hz = metadata.number(stated)
        if stated is not None and not (rate_hz and rate_hz > 0):
            self._warnings.append(
                f"{self.name}: core:sample_rate is {stated!r:.60}, and was ignored; "
                "pass --sample-rate."
            )
            return None
        return rate_hz

    def _segment_starts(self) -> list[int]:
        """Where each capture segment begins in the dataset. SDRangel gives lengths instead."""
        starts, following = [], 0
        for capture in self._captures:
            starts.append(self._count(capture, "sample_start", following))
            following = starts[-1] + self._count(capture, "length", 0)
        order = sorted(range(len(starts)), key=starts.__getitem__)
        self._captures = [self._captures[index] for index in order]
        offset = self._count(self.globals, "offset", 0)
        offset = offset if starts and min(starts) >= offset else 0
        return [starts[index] - offset for index in order]

    def _samples_in(self, data: ByteSource) -> ByteSource:
        """The dataset without its headers and trailer."""
        frame_bytes = self.channels * self.datatype.sample_bytes
        spans, offset, sample = [], 0, 0
        for capture, start in zip(self._captures, self._starts, strict=True):
            if header_bytes := self._count(capture, "header_bytes", 0):
                spans.append((offset, (start - sample) * frame_bytes))
                offset, sample = sum(spans[-1]) + header_bytes, start
        end = data.size - self._count(self.globals, "trailing_bytes", 0)
        if end < offset + (max(self._starts, default=0) - sample) * frame_bytes:
            raise damaged(data.name, f"it is shorter than {self.name} says")
        return Spans(data, [*spans, (offset, end - offset)])

    def _meta(self) -> dict[str, Any]:
        ours = self.globals.get("sdrsic:meta")
        if isinstance(ours, dict):
            return metadata.checked(ours, self.name, self._warnings)
        meta: dict[str, Any] = {
            key: self.globals[key] for key in _DESCRIPTIVE if isinstance(self.globals.get(key), str)
        }
        for key in ("frequency", "sdrangel:sample_rate"):
            values = [v for c in self._captures if (v := metadata.number(c.get(key))) is not None]
            if len(set(values)) > 1:
                self._warnings.append(f"{self.name}: {key} changes from one segment to the next.")
            if values and key == "frequency":
                meta["settings"] = {"frequency_hz": values[0]}
        if self.globals.get("sdrangel:rx_bits") == 24 and self.datatype.part.itemsize == 4:
            meta["full_scale"] = 2.0**-8
        if gaps := self._gaps():
            meta["gaps"] = gaps
        return meta

    def _gaps(self) -> list[dict[str, Any]]:
        """The radio's own count, core:global_index, runs ahead of the file's where samples fell."""
        leads = [
            (start, self._count(capture, "global_index", 0) - start)
            for capture, start in zip(self._captures, self._starts, strict=True)
            if "global_index" in capture
        ]
        if leads and leads[0][0] > 0:
            leads.insert(
                0, (0, self._count(self._captures[0], "sample_start", 0) - self._starts[0])
            )
        return [
            {"sample": start, "lost_samples": lead - before if lead > before else None}
            for (_, before), (start, lead) in pairwise(leads)
            if lead != before
        ]

    def _check_extensions(self) -> None:
        declared = self.globals.get("extensions")
        for extension in map(fields, declared if isinstance(declared, list) else []):
            name = str(extension.get("name"))
            if extension.get("optional") is False and name not in _HARMLESS_EXTENSIONS:
                raise InputError(
                    f"{self.name} requires the SigMF extension {name!r:.60}, which sdrsic does not "
                    'know; if the samples are plain I and Q, set its "optional" to true.'
                )


def sha512(source: ByteSource) -> str:
    digest = hashlib.sha512()
    for chunk in source.chunks():
        digest.update(chunk.data)
    return digest.hexdigest()


def _check_hash(expected: str, source: ByteSource) -> None:
    source.verify()
    if sha512(source) != expected:
        raise InputError(
            f"{source.name} is damaged or cut short: it does not match its core:sha512. Copy it "
            "again; if you changed it on purpose, remove that field from the metadata."
        )
