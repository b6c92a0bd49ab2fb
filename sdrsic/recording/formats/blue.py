"""X-Midas BLUE: a header of 512 bytes, then samples. Types 1000 and 2000 hold signals.

Follows the layout in the Midas BLUE File Format, version 1.1, as SigPlot and REDHAWK read it.
"""

import math
import struct
from pathlib import Path

import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording import limits
from sdrsic.recording.contents import Contents
from sdrsic.recording.formats import raw
from sdrsic.recording.sources import ByteSource, FileSource, Spans, damaged

_ORDERS = {b"EEEI": "<", b"IEEE": ">"}
_PARTS = {"O": "u1", "B": "i1", "I": "i2", "L": "i4", "X": "i8", "F": "f4", "D": "f8"}
_FIXED = "12xi16xddi2s"  # Detached; data start and size; type; format.
_ADJUNCT, _ADJUNCT_OFFSET = "8xdii8xdi", 256  # xdelta, xunits, subsize; ydelta, yunits.
_NO_UNIT, _SECONDS, _HERTZ = 0, 1, 3


def read(source: ByteSource) -> Contents:
    header = source.bytes_at(0, 512)
    if header[4:8] not in _ORDERS or header[8:12] not in _ORDERS:
        raise InputError(
            f"{source.name} is a BLUE file in a VAX's or Cray's numbers; convert it to IEEE."
        )
    order = _ORDERS[header[4:8]]
    detached, start, size, kind, code = struct.unpack_from(order + _FIXED, header)
    step, unit, width, row_step, row_unit = struct.unpack_from(
        order + _ADJUNCT, header, _ADJUNCT_OFFSET
    )
    mode, part = code.decode("latin-1").upper()
    if kind // 1000 not in (1, 2) or mode not in "SC" or part not in _PARTS:
        raise InputError(
            f"{source.name} is a BLUE file of type {kind} and format {mode + part!r}; convert it "
            "to type 1000 and a scalar or complex format, such as CF or CI."
        )
    if unit == _HERTZ:
        raise InputError(f"{source.name} is a BLUE file of spectra; name one of samples in time.")
    datatype = raw.Datatype(
        mode + part, np.dtype(_ORDERS[header[8:12]] + _PARTS[part]), is_complex=mode == "C"
    )
    contents = Contents(source.name, f"X-Midas BLUE, type {kind} {datatype.name}")

    count = 1
    if kind // 1000 == 2 and not math.isclose(row_step, width * step):  # Or rows follow on.
        if 0 < width <= limits.CHANNELS:
            count, step, unit = width, row_step, row_unit
        else:
            contents.warnings.append(
                f"{source.name}: its frames of {width:,} samples were joined, although its header "
                "does not say that each begins where the last one ends."
            )
    if not start.is_integer() or size % (count * datatype.sample_bytes) != 0:
        raise damaged(source.name, "its header gives no whole number of samples")
    holder = FileSource.open(Path(source.name).with_suffix(".det")) if detached else source
    data = Spans(holder, [(int(start), int(size))])
    contents.add_channels("", raw.channels(data, datatype, count))
    # A step of 1 with no unit is what a file has when nobody set it.
    if unit == _SECONDS or (unit == _NO_UNIT and step != 1):
        contents.add_interval(step)
    return contents
