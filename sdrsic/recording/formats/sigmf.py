"""SigMF recordings, collections and archives: finds the files that belong together."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path, PurePath, PurePosixPath
from typing import Any

from sdrsic.errors import InputError
from sdrsic.recording import limits
from sdrsic.recording.contents import Contents
from sdrsic.recording.formats.sigmf_meta import Description, fields, read_json, sha512
from sdrsic.recording.signal import from_parts
from sdrsic.recording.sources import ByteSource, FileSource

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"

Finder = Callable[[PurePath], ByteSource | None]


def read(source: FileSource) -> Contents:
    path = Path(source.name)
    contents = Contents(source.name, "SigMF")
    if path.suffix.lower() == COLLECTION:
        contents.format = "SigMF collection"
        _add_collection(contents, path, source)
        return contents
    description = Description(read_json(source, source.name), source.name, contents.warnings)
    contents.format = f"SigMF, {description.datatype.name}"
    collection = description.globals.get("collection")
    contents.own = _add(contents, path, description, _on_disk, path.stem if collection else "")
    if isinstance(collection, str) and not contents.missing:
        _add_companions(contents, path, collection)
    return contents


def read_members(name: str, members: dict[str, ByteSource]) -> Contents:
    """Every recording in an archive; its collection would only list them again."""
    contents = Contents(name, "SigMF archive")
    paths = [PurePosixPath(member) for member in members if member.endswith(META)]
    paths = [path for path in paths if not path.name.startswith("._")]  # Added by macOS.
    stems_differ = len({path.stem for path in paths}) == len(paths)
    for path in paths:
        label = f"{name} ({path.name!r:.100})"
        document = read_json(members[str(path)], label)
        key = "" if len(paths) == 1 else path.stem if stems_differ else str(path.with_suffix(""))
        description = Description(document, label, contents.warnings)
        _add(contents, path, description, lambda member: members.get(str(member)), key)
    return contents


def _on_disk(path: PurePath) -> ByteSource | None:
    for spelling in (Path(path), Path(path).with_suffix(path.suffix.upper())):
        try:
            if spelling.exists():
                return FileSource.open(spelling)
        except (OSError, ValueError):
            pass
    return None


def _add(
    contents: Contents, path: PurePath, description: Description, find: Finder, key: str
) -> list[str]:
    dataset = description.globals.get("dataset")
    data_path = _beside(path, dataset, description.name) if dataset else path.with_suffix(DATA)
    data = find(data_path)
    if data is None:
        fault = (
            "has only metadata" if description.globals.get("metadata_only") else "lacks its data"
        )
        contents.missing = f"{description.name} {fault}; put {data_path.name!r} beside it."
        contents.meta = description.meta
        if description.sample_rate_hz:
            contents.rates_hz[key or "sample_rate"] = description.sample_rate_hz
        return []
    signals = description.signals(data)
    if len(signals) == 2 and not description.datatype.is_complex:
        signals = [from_parts(*signals)]
        contents.warnings.append(f"{description.name}: took its two real channels as I and Q.")
    if numbered := re.fullmatch(r"(.*?)\d+", key):  # A collection's channels: rx0, rx1...
        signals = [replace(signal, group=numbered[1]) for signal in signals]
    return contents.add_channels(key or signals[0].role or "", signals)


def _add_collection(contents: Contents, path: Path, source: ByteSource, skip: str = "") -> None:
    streams = _streams(source, str(path))
    if not streams:
        raise InputError(f"{path} lists no recordings in core:streams; check the file.")
    limits.check_entries(str(path), len(streams))
    for name, digest in streams:
        meta_path = Path(_beside(path, f"{name.removesuffix(META)}{META}", str(path)))
        if meta_path.stem == skip:
            continue
        meta = _on_disk(meta_path)
        if meta is None:
            raise InputError(
                f"{path} lists {meta_path.name!r}, which is missing; put it beside it."
            )
        description = Description(read_json(meta, meta.name), meta.name, contents.warnings)
        if digest and digest.lower() != sha512(meta):
            contents.warnings.append(f"{meta.name} has changed since {path.name} was made.")
        _add(contents, meta_path, description, _on_disk, meta_path.stem)


def _add_companions(contents: Contents, path: Path, collection: str) -> None:
    """Add the rest of a recording's collection. Alone, the recording is still of use."""
    rest = Contents(contents.name, contents.format)
    try:
        listing = Path(_beside(path, collection.removesuffix(COLLECTION) + COLLECTION, str(path)))
        source = _on_disk(listing)
        if source is None or not _lists(source, path.stem):
            return
        _add_collection(rest, listing, source, skip=path.stem)
    except InputError as error:
        rest.missing = str(error)
    if rest.missing:
        contents.warnings.append(rest.missing)
    contents.signals |= rest.signals
    contents.warnings += rest.warnings


def _lists(collection: ByteSource, stem: str) -> bool:
    """A renamed copy of a recording still names the collection, but is no part of it."""
    streams = _streams(collection, collection.name)
    return any(PurePath(name).name.removesuffix(META) == stem for name, _ in streams)


def _streams(collection: ByteSource, name: str) -> list[tuple[str, str]]:
    streams = fields(fields(read_json(collection, name)).get("collection")).get("streams")
    return [_stream(stream) for stream in streams] if isinstance(streams, list) else []


def _stream(stream: Any) -> tuple[str, str]:
    """The name and hash, from an object or from the pair that older collections have."""
    if isinstance(stream, dict):
        stream = [stream.get("name", ""), stream.get("hash") or ""]
    name, digest = [*(stream if isinstance(stream, list) else [stream]), "", ""][:2]
    return str(name), str(digest)


def _beside(path: PurePath, name: Any, label: str) -> PurePath:
    """A file that the metadata names. It may not point outside its own folder."""
    relative = PurePosixPath(str(name).replace("\\", "/"))
    if (
        relative.is_absolute()
        or ".." in relative.parts
        or not relative.name
        or relative.parts[0][1:] == ":"
    ):
        raise InputError(
            f"{label} points at {name!r:.100}, outside its own folder; "
            "put that file beside it, and give only the name."
        )
    return path.parent / relative
