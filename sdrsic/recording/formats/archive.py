"""Tar and zip files, whose members say what they are."""

from sdrsic.errors import InputError
from sdrsic.recording.contents import Contents
from sdrsic.recording.formats import iq_tar, npz, sigmf
from sdrsic.recording.sources import FileSource
from sdrsic.recording.tarred import tar_members
from sdrsic.recording.zipped import zip_members


def read(source: FileSource) -> Contents:
    is_zip = source.head(4) in (b"PK\3\4", b"PK\5\6")
    members = zip_members(source) if is_zip else tar_members(source)
    if any(name.endswith(sigmf.META) for name in members):
        return sigmf.read_members(source.name, members)
    if is_zip and (not members or any(name.endswith(".npy") for name in members)):
        return npz.read_members(source.name, members)
    if description := iq_tar.description_in(members):
        return iq_tar.read_members(source.name, members, description)
    raise InputError(
        f"{source.name} is an archive with no SigMF recording, NumPy array or R&S iq.tar in it; "
        "unpack it, and name the recording."
    )
