"""Tells a file's format from its first bytes, or failing that from its name."""

import importlib
import re
from pathlib import Path

from sdrsic.errors import InputError
from sdrsic.recording.contents import Contents
from sdrsic.recording.decoding import wide_encoding
from sdrsic.recording.formats import raw
from sdrsic.recording.sources import FileSource, damaged

_HDF5 = rb"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    "npz": rb"PK\x03\x04|PK\x05\x06\0{18}",
    "npy": rb"\x93NUMPY",
    "hdf5": _HDF5 + rb"|.{512}" + _HDF5,
    "matlab": rb"MATLAB 5|.{124}(\x00\x01IM|\x01\x00MI)",
    "wav": rb"(RIFF|RIFX|RF64|BW64)....WAVE",
    "sigmf": rb".{257}ustar",
}
_SIGNED_SUFFIXES = {".npz", ".npy", ".mat", ".h5", ".hdf5", ".wav"}
_TEXT_SUFFIXES = {".csv", ".tsv", ".txt", ".tab", ".prn", ".asc"}
_ROWS_OF_NUMBERS = re.compile(r'(?:[\r\n]{1,4}[-+.,;\t "(]*[0-9][-+.,;\t "()eEijIJ0-9]{2,}){8}')

DTYPE_HELP = "cf32 (GNU Radio), ci16 (UHD's default), cf64, ci8 (HackRF) or cu8 (RTL-SDR)"


def open_contents(paths: list[Path], dtypes: list[str | None]) -> list[Contents]:
    """Open files that are read together. `dtypes` has one entry for all, or one for each."""
    sources = [FileSource.open(_resolve(path)) for path in paths]
    formats = [_format(source) for source in sources]
    given = [_parse(dtype) for dtype in dtypes]
    implied = [raw.datatype_of(path) for path in paths]
    if len(given) == 1:
        raw_types = {kind for kind, name in zip(implied, formats, strict=True) if name == "raw"}
        if given[0] and None not in raw_types and len(raw_types) > 1:
            raise InputError(
                "the extensions give these files different types; "
                "drop --dtype, or give both as --dtype TX_TYPE,RX_TYPE."
            )
        # One type for several files is meant for those whose extension leaves it open.
        given = [kind if None in raw_types and kind else given[0] for kind in implied]
    return [_read(*file) for file in zip(sources, formats, given, implied, strict=True)]


def _read(
    source: FileSource, name: str, given: raw.Datatype | None, implied: raw.Datatype | None
) -> Contents:
    if name != "raw":
        contents = importlib.import_module(f"sdrsic.recording.formats.{name}").read(source)
        contents.set_model_aside()
        return contents
    datatype = given or implied
    if datatype is None:
        raise InputError(
            f"{source.name} has no header, and its name does not say how samples are stored; "
            f"pass --dtype with {DTYPE_HELP}."
        )
    contents = raw.read(source, datatype)
    if implied and datatype != implied:
        contents.warnings.append(f"{source.name} was read as {datatype.name}, despite its name.")
    return contents


def _parse(dtype: str | None) -> raw.Datatype | None:
    datatype = raw.parse_datatype(dtype) if dtype else None
    if dtype and datatype is None:
        raise InputError(f"--dtype {dtype} is not a sample type; use {DTYPE_HELP}.")
    return datatype


def _resolve(path: Path) -> Path:
    """A SigMF recording may be named by its data file, or without an extension."""
    try:
        if path.suffix.lower() == ".sigmf-data":
            meta = path.with_suffix(".SIGMF-META" if path.suffix.isupper() else ".sigmf-meta")
            return meta if meta.exists() else path
        if not path.exists():
            beside = (Path(f"{path}{suffix}") for suffix in (".sigmf-meta", ".sigmf-collection"))
            return next(filter(Path.exists, beside), path)
    except OSError:
        pass  # Opening it will say why.
    return path


def _format(source: FileSource) -> str:
    path = Path(source.name)
    suffix, head = path.suffix.lower(), source.head(4096)
    if not head:
        raise InputError(f"{path} is empty; record or copy it again.")
    if suffix in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{path} is a spreadsheet; save the sheet as CSV.")
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer; fetch the file with `git lfs pull`.")
    for name, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return name
    if suffix in (".sigmf", ".sigmf-meta", ".sigmf-collection") or _packed_sigmf(path):
        return "sigmf"
    if suffix == ".mat" and not head.startswith(b"MATLAB"):
        raise InputError(
            f"{path} is not a MATLAB file of version 5 to 7.3; "
            "in MATLAB or Octave, save it again with -v7."
        )
    if suffix in _SIGNED_SUFFIXES:
        raise damaged(str(path), f"it does not begin as {suffix} files do")
    if suffix in (".gz", ".xz", ".bz2", ".zst", ".7z"):
        raise InputError(f"{path} is compressed; unpack it first.")
    letters = head.decode(wide_encoding(head) or "latin-1", "replace")
    if suffix in _TEXT_SUFFIXES or _ROWS_OF_NUMBERS.search(letters):
        return "text"
    return "raw"


def _packed_sigmf(path: Path) -> bool:
    return path.name.lower().endswith((".sigmf.gz", ".sigmf.xz", ".tar.gz", ".tar.xz", ".tgz"))
