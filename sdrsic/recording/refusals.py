"""Formats that we know and do not read. Each is named, with the way out of it."""

import re
from pathlib import Path
from typing import NamedTuple

from sdrsic.errors import InputError


class _Foreign(NamedTuple):
    what: str
    advice: str
    signature: bytes | None = None  # Long enough that no samples begin so by chance.
    suffixes: str = ""


_TO_CSV = "save it from the instrument as CSV or .mat"
_FOREIGN = [
    _Foreign(
        "an NI TDMS file",
        "read it with MATLAB's tdmsread or Python's npTDMS, and save the vectors as .mat or .npz",
        rb"TDS[mh]",
        ".tdms .tdms_index",
    ),
    _Foreign(
        "a Tektronix .wfm waveform",
        f"{_TO_CSV}, or convert it with Python's tm_data_types",
        rb"..:?WFM#00\d",
    ),
    _Foreign("a Tektronix .isf waveform", _TO_CSV, rb":WFM(PRE|P|OUTPRE):", ".isf"),
    _Foreign(
        "a Tektronix analyser's or generator's file",
        "open it in SignalVu or SourceXpress, and save I and Q as CSV or .mat",
        rb"RSASIQHT:|<DataFile offset=",
        ".tiq .siq .r3f .wfmx",
    ),
    _Foreign("a LeCroy trace", _TO_CSV, rb".{0,32}WAVEDESC\0", ".trc"),
    _Foreign("a Keysight or Rigol oscilloscope's file", _TO_CSV, rb"(AG|RG)(01|02|03|10)"),
    _Foreign(
        "an instrument's waveform",
        f"{_TO_CSV}, or if it is bare samples name it .dat",
        None,
        ".wfm",
    ),
    _Foreign(
        "a Vivado logic analyser's archive",
        "in Vivado, export it with `write_hw_ila_data -csv_file`",
        rb"PK\x03\x04.{26}(waveform\.(csv|dmp|vcd)|hw_ila_data)",
        ".ila",
    ),
    _Foreign(
        "a value change dump",
        "export the buses as CSV",
        rb"\s*\$(date|version|timescale|comment)\s",
        ".vcd",
    ),
    _Foreign("an SDRangel recording", "record it as SigMF or WAV", None, ".sdriq"),
    _Foreign(
        "a packet capture",
        "extract the samples from its packets, and save them raw or as SigMF",
        rb"\xd4\xc3\xb2\xa1\x02\0|\xa1\xb2\xc3\xd4\0\x02|\x4d\x3c\xb2\xa1\x02\0|\n\r\r\n.{4}\x4d\x3c\x2b\x1a",
    ),
    _Foreign("Octave's binary format", "in Octave, save it again with -v7", rb"Octave-1-[LB]"),
    _Foreign(
        "a MATLAB file of version 4",
        "in MATLAB or Octave, save it again with -v7",
        rb"[\0\x0a\x14\x1e\x28\x32]\0{3}.{8}[\0\x01]\0{3}[\x02-\x40]\0{3}[A-Za-z]\w*\0",
    ),
    _Foreign(
        "a Python pickle, which is never loaded",
        "save the arrays with numpy.savez",
        rb"\x80[\x04\x05]\x95.{3}\0{5}|\x80[\x02\x03].{0,64}cnumpy",
    ),
    _Foreign(
        "a spreadsheet",
        "save the sheet as CSV",
        rb"\xd0\xcf\x11\xe0\xa1\xb1|PK\x03\x04.{26}(\[Content_Types]|mimetype|_rels/|docProps/|xl/)",
        ".xlsx .xls .ods",
    ),
    _Foreign("a Parquet or Arrow table", "save it as CSV or .npz", rb"PAR1\x15|ARROW1\0\0"),
    _Foreign(
        "audio in another format than WAV",
        "convert it to WAV",
        rb"fLaC[\0\x80]\0\0\x22|OggS\0|FORM....AIF[FC]|riff\x2e\x91|caff\0\x01|\.snd\0",
    ),
    _Foreign(
        "compressed",
        "unpack it first",
        rb"\x1f\x8b\x08[\0-\x1f]|\xfd7zXZ\0|BZh[1-9]1AY&SY|\x28\xb5\x2f\xfd|7z\xbc\xaf\x27\x1c|Rar!\x1a\x07",
        ".gz .xz .bz2 .zst .7z",
    ),
    _Foreign(
        "a picture or a document",
        "name the recording itself",
        rb"\x89PNG\r\n|%PDF-\d|\xff\xd8\xff[\xe0\xe1]..(JFIF|Exif)",
    ),
    _Foreign("a web page", "download the file itself", rb"\s*<(?i:!doctype html|html)"),
    _Foreign(
        "a Git LFS pointer", "fetch the file with `git lfs pull`", rb"version https://git-lfs"
    ),
]


def refuse_by_content(name: str, head: bytes) -> None:
    for foreign in _FOREIGN:
        if foreign.signature and re.match(foreign.signature, head, re.DOTALL):
            raise InputError(f"{name} is {foreign.what}; {foreign.advice}.")


def refuse_by_name(name: str) -> None:
    for foreign in _FOREIGN:
        if Path(name).suffix.lower() in foreign.suffixes.split():
            raise InputError(f"{name} is by its name {foreign.what}; {foreign.advice}.")
