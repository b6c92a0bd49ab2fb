"""NumPy's .npz, which is also our own capture format."""

import math
import zipfile
from pathlib import Path
from typing import IO, BinaryIO

import numpy as np

from sdrsic.recording import limits, metadata
from sdrsic.recording.contents import Contents
from sdrsic.recording.formats import npy
from sdrsic.recording.output import Output, one_file
from sdrsic.recording.sources import ByteSource

paths = one_file


def read_members(archive: str, members: dict[str, ByteSource]) -> Contents:
    contents = Contents(archive, "NumPy .npz")
    # A newer format may lay anything out differently, so its version is read first.
    for filename in sorted(members, key=lambda filename: filename != "meta.npy"):
        name, member = filename.removesuffix(".npy"), members[filename]
        if name == filename:
            contents.others[name] = "not an array"
            continue
        header = npy.read_header(member)
        if name == "meta" and header.dtype.kind in "US" and math.prod(header.shape) == 1:
            text = _text(member, header)
            contents.meta = metadata.read_meta(text, archive, contents.warnings)
        else:
            npy.add_array(contents, name, member, header)
    return contents


def _text(member: ByteSource, header: npy.Header) -> str:
    limits.check_metadata_size(member.name, header.dtype.itemsize)
    member.verify()
    wide = "utf-32-be" if header.dtype.str[0] == ">" else "utf-32-le"
    data = member.bytes_at(header.offset, header.dtype.itemsize)
    return data.decode(wide if header.dtype.kind == "U" else "utf-8", "replace").rstrip("\0")


def write(files: list[BinaryIO], output: Output, path: Path) -> None:
    with zipfile.ZipFile(files[0], "w") as archive:
        for name, samples in output.signals.items():
            with _new_member(archive, name) as member:
                npy.write_samples(member, samples)
        for name, array in output.named_arrays().items():
            with _new_member(archive, name) as member:
                np.save(member, array, allow_pickle=False)


def _new_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    return archive.open(f"{name}.npy", "w", force_zip64=True)
