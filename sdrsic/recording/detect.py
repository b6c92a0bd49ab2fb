"""Tells a file's format from its first bytes, or failing that from its name."""

import importlib
import re
from pathlib import Path

from sdrsic.errors import InputError
from sdrsic.recording.contents import Contents
from sdrsic.recording.decoding import wide_encoding
from sdrsic.recording.formats import raw, raw_check
from sdrsic.recording.limits import MIB
from sdrsic.recording.refusals import refuse_by_content, refuse_by_name
from sdrsic.recording.sources import FileSource, damaged
from sdrsic.recording.tarred import peek_unpacked

_HDF5 = rb"\x89HDF\r\n\x1a\n"
_BLUE = rb"BLUE(EEEI|IEEE|VAX |CRAY)"
_META_SINK = rb"[\x07\x09]\x07\x02\0.(strt|bytes|version|rx_rate|rx_time|size|type|cplx)"
_TAR = rb".{257}ustar"
# By the module in formats/ that reads each.
_SIGNATURES = {
    "archive": rb"PK\x03\x04|PK\x05\x06\0{18}|" + _TAR,
    "npy": rb"\x93NUMPY",
    "hdf5": _HDF5 + rb"|.{512}" + _HDF5,
    "matlab": rb"MATLAB 5|.{124}(\x00\x01IM|\x01\x00MI)",
    "wav": rb"(RIFF|RIFX|RF64|BW64)....WAVE",
    "wv": rb"\s*\{TYPE: *[\w-]+ *[,}]",
    "blue": _BLUE,
    "gnuradio_meta": _META_SINK,
}
# These are sought in the file's first letters, whatever their encoding.
_TEXT_SIGNATURES = {
    "octave": r"^[#%] name: .*\s+[#%] type: |\A# Created by Octave",
    "vivado": r"(?i:Sample in (Buffer|Window))|Radix - [A-Z]|:\d+]\W*\n\W*(HEX|(UN)?SIGNED)\b",
    "sigmf": r'\A\s*\{\s*"(global|captures|annotations)"\s*:',
}
_SIGNED_SUFFIXES = (".npz", ".npy", ".mat", ".h5", ".hdf5", ".wav", ".wv", ".tar", ".zip")
_PACKED_TARS = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".tar.gz", ".tar.xz", ".tgz")
_TEXT_SUFFIXES = {".csv", ".tsv", ".txt", ".tab", ".prn", ".asc"}
_ROWS_OF_NUMBERS = re.compile(r'(?:[\r\n]{1,4}[-+.,;\t "(]*[0-9][-+.,;\t "()eEijIJ0-9]{2,}){8}')
_LINES_OF_TEXT = re.compile(r"(?:[\t -~]*\r?\n){4,}[\t\r -~]*")
_HEAD_BYTES = 4096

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
        reader = importlib.import_module(f"sdrsic.recording.formats.{name}")
        try:
            contents = reader.read(source)
        except MemoryError:
            raise InputError(
                f"{source.name} ({source.size / MIB:,.0f} MiB) does not fit in the memory that "
                "this process may use; save it as .cf32, .npz or SigMF, which are read in slices."
            ) from None
        contents.set_model_aside()
        return contents
    datatype = given or implied
    if datatype is None:
        raise _no_type(source)
    contents = raw.read(source, datatype)
    if implied and datatype != implied:
        contents.warnings.append(f"{source.name} was read as {datatype.name}, despite its name.")
    return contents


def _no_type(source: FileSource) -> InputError:
    likely = raw_check.likely_type(source)
    if not likely and (text := raw_check.leading_text(source)):
        return InputError(
            f"{source.name} begins with {text!r}, as no format that sdrsic reads does; export it "
            "as SigMF, .mat or CSV. Only if it is bare samples, pass --dtype."
        )
    hint = f" Its bytes look like {likely}." if likely else ""
    return InputError(
        f"{source.name} has no header that sdrsic knows, and its name does not say how samples "
        f"are stored. If it is bare I and Q, pass --dtype with {DTYPE_HELP}.{hint}"
    )


def _parse(dtype: str | None) -> raw.Datatype | None:
    datatype = raw.parse_datatype(dtype) if dtype else None
    if dtype and datatype is None:
        raise InputError(f"--dtype {dtype} is not a sample type; use {DTYPE_HELP}.")
    return datatype


def _resolve(path: Path) -> Path:
    """Where a header lies beside the samples, open that. SigMF needs no extension either."""
    try:
        if path.suffix.lower() == ".sigmf-data":
            meta = path.with_suffix(".SIGMF-META" if path.suffix.isupper() else ".sigmf-meta")
            return meta if meta.exists() else path
        if path.is_file():
            headers = {Path(f"{path}.hdr"): _META_SINK}
            if path.suffix == ".det":
                headers |= {path.with_suffix(suffix): _BLUE for suffix in (".tmp", ".prm")}
            return next((h for h, signature in headers.items() if _begins(h, signature)), path)
        if not path.exists():
            beside = (Path(f"{path}{suffix}") for suffix in (".sigmf-meta", ".sigmf-collection"))
            return next(filter(Path.exists, beside), path)
    except OSError:
        pass  # Opening it will say why.
    return path


def _begins(path: Path, signature: bytes) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return bool(re.match(signature, file.read(_HEAD_BYTES), re.DOTALL))


def _format(source: FileSource) -> str:
    """The content counts before the name, and a file is raw only if neither says otherwise."""
    name, head = source.name.lower(), source.head(_HEAD_BYTES)
    if not head:
        raise InputError(f"{source.name} is empty; record or copy it again.")
    if (inner := peek_unpacked(source, 512)) is not None and (
        name.endswith(_PACKED_TARS) or re.match(_TAR, inner, re.DOTALL)
    ):
        return "archive"
    refuse_by_content(source.name, head)
    for module, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return module
    if name.endswith((".sigmf-meta", ".sigmf-collection")):
        return "sigmf"
    letters = head.decode(wide_encoding(head) or "utf-8", "replace").replace("\ufeff", "")
    for module, pattern in _TEXT_SIGNATURES.items():
        if re.search(pattern, re.sub("\r\n?", "\n", letters), re.MULTILINE):
            return module
    if _ROWS_OF_NUMBERS.search(letters) or Path(name).suffix in _TEXT_SUFFIXES:
        return "text"

    if name.endswith(_PACKED_TARS):
        return "archive"
    refuse_by_name(source.name)
    if name.endswith(".mat") and not head.startswith(b"MATLAB"):
        raise InputError(
            f"{source.name} is not a MATLAB file of version 5 to 7.3; "
            "in MATLAB or Octave, save it again with -v7."
        )
    if name.endswith(_SIGNED_SUFFIXES):
        raise damaged(source.name, f"it does not begin as {Path(name).suffix} files do")
    return "text" if _LINES_OF_TEXT.fullmatch(letters) else "raw"
