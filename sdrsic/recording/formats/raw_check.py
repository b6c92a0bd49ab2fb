"""Notices raw samples that are plainly of another type than they were said to be."""

import re

import numpy as np

from sdrsic.recording.signal import full_scale_of
from sdrsic.recording.sources import ByteSource

# The first that fits is taken, so narrow comes before wide.
_COMMON = {
    "ci8": "i1", "cu8": "u1", "ci16": "<i2", "ci16_be": ">i2", "cf32": "<f4", "cf32_be": ">f4",
    "cf64": "<f8", "ci32": "<i4",
}  # fmt: skip
_PLACES, _PLACE_BYTES = 4, 4096  # A recording may begin with silence.
_LANES = 8  # In a signal, every eighth value is like the rest; in the bytes of one, it is not.
_FEWEST_ROWS = 32
_FEW_LEVELS = 16  # Bare symbols fit many types.
_ALIKE = 3.0  # The ratio of the lanes' spreads.
_CALM, _WILD = 0.4, 0.5  # Of full scale, rms. Bytes that mean nothing fill it evenly, at 0.58.
_FLOAT_RANGE = (1e-12, 1e10)  # From picovolts to the counts of a 32-bit converter.
_FLOAT_SCATTER = 1e3  # From the tenth percentile to the ninetieth; noise has 13.
_TEXT = re.compile(rb"[\t\r\n -~]{32}")


def doubt(source: ByteSource, part: np.dtype) -> str | None:
    """Why `source` does not seem to be made of `part`, if it plainly is not."""
    if part.itemsize > 1 and (text := leading_text(source)):  # Bytes may pass for letters.
        return f"it begins with the text {text!r}, which may be a header"
    data = _excerpt(source)
    values = _rows(data, part)
    if len(values) < _FEWEST_ROWS:
        return None
    likely = likely_type(source)
    if likely and (kind := np.dtype(_COMMON[likely])) != part:
        # Narrow samples pass for wide ones, and floats for integers, but not the other way round.
        passes = (kind.itemsize, kind.kind != "f") < (part.itemsize, part.kind != "f")
        if passes or not _is_tame(values, part, _WILD):
            return f"its bytes look like {likely}"
    finite = np.abs(values[np.isfinite(values)])
    if part.kind == "f" and (peak := finite.max(initial=0)) > _FLOAT_RANGE[1]:
        return f"its samples reach {20 * np.log10(peak):+.0f} dB"
    return None


def leading_text(source: ByteSource) -> str | None:
    text = _TEXT.match(source.head(32))
    # A constant signal repeats eight bytes at most, and those may well be letters.
    return text[0].decode() if text and len(set(text[0])) > 8 else None


def likely_type(source: ByteSource) -> str | None:
    data = _excerpt(source)
    return next((name for name, code in _COMMON.items() if _is_signal(data, np.dtype(code))), None)


def _excerpt(source: ByteSource) -> np.ndarray:
    whole = source.size // _PLACE_BYTES
    if whole <= _PLACES:
        return source.read(0, source.size)
    starts = (whole * place // _PLACES * _PLACE_BYTES for place in range(_PLACES))
    return np.concatenate([source.read(start, _PLACE_BYTES) for start in starts])


def _rows(data: np.ndarray, part: np.dtype) -> np.ndarray:
    """Rows of lanes, less the silent ones. Integers are scaled to a full scale of 1."""
    row_bytes = _LANES * part.itemsize
    with np.errstate(invalid="ignore"):
        rows = data[: len(data) // row_bytes * row_bytes].view(part).reshape(-1, _LANES)
        values = rows[rows.any(axis=1)].astype(float)
    return values if part.kind == "f" else values / full_scale_of(part) - (part.kind == "u")


def _is_tame(values: np.ndarray, part: np.dtype, most_rms: float) -> bool:
    if part.kind != "f":
        return bool(np.mean(values**2, axis=0).max() < most_rms**2)
    sizes = np.abs(values[values != 0])
    if not sizes.max() < _FLOAT_RANGE[1]:
        return False
    low, high = np.percentile(sizes, [10, 90])
    return bool(_FLOAT_RANGE[0] < high < _FLOAT_SCATTER * low)


def _is_signal(data: np.ndarray, part: np.dtype) -> bool:
    values = _rows(data, part)
    if len(values) < _FEWEST_ROWS or not _is_tame(values, part, _CALM):
        return False
    if part.itemsize == 2 and 0 <= values.min() <= values.max() < 2**-7:
        return False  # Eight bits at the top of a word, read in the other byte order.
    spreads = values.std(axis=0)
    return bool(spreads.max() < _ALIKE * spreads.min() and len(np.unique(values)) > _FEW_LEVELS)
