"""JSON metadata: read leniently within limits, and stamped with our format's version."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording import limits
from sdrsic.version import __version__

FORMAT_VERSION = 2  # Adds channels. A capture without them is still written as version 1.


def parse_json(text: str, name: str) -> Any:
    """Numbers that are not finite become None. Raises ValueError for text that is not JSON."""
    try:
        value = json.loads(text, parse_constant=lambda _: None, parse_float=_finite, strict=False)
    except RecursionError:
        limits.check_nesting(name, limits.NESTING_LEVELS + 1)
    level, depth = [value], 0
    while level := [item for item in level if isinstance(item, dict | list)]:
        depth += 1
        limits.check_nesting(name, depth)
        level = [x for item in level for x in (item.values() if isinstance(item, dict) else item)]
    return value


def number(value: Any) -> float | None:
    """`value` as a finite number, even if it was written as a string; otherwise None."""
    try:
        return None if isinstance(value, bool) else _finite(value)
    except (TypeError, ValueError, OverflowError):
        return None


def read_meta(text: str, name: str, warnings: list[str]) -> dict[str, Any]:
    """The `meta` of a capture. Other programs use that name too, for other things."""
    try:
        meta = parse_json(text, name)
    except InputError:
        raise
    except ValueError:
        meta = None
    if isinstance(meta, dict):
        return checked(meta, name, warnings)
    warnings.append(f"{name}: its meta is not a JSON object, and was ignored.")
    return {}


def checked(meta: dict[str, Any], name: str, warnings: list[str]) -> dict[str, Any]:
    """Refuse a newer format, and drop any key that we rely on if it has another shape."""
    version = number(meta.get("format_version"))
    if version is not None and version > FORMAT_VERSION:
        raise InputError(
            f"{name} has capture format version {version:g}, and sdrsic {__version__} reads up to "
            f"version {FORMAT_VERSION}; upgrade sdrsic."
        )
    shapes = {
        "warnings": lambda v: isinstance(v, list) and all(isinstance(x, str) for x in v),
        "gaps": lambda v: isinstance(v, list) and all(map(_is_gap, v)),
        "full_scale": lambda v: not isinstance(v, str) and (number(v) or 0) > 0,
        "simulated": lambda v: isinstance(v, bool),
        "settings": lambda v: isinstance(v, dict),
    }
    for key, fits in shapes.items():
        if key in meta and not fits(value := meta[key]):
            del meta[key]
            if value is not None:
                warnings.append(f"{name}: {key} in its metadata is malformed, and was ignored.")
    return meta


def stamped(meta: Mapping[str, Any], *, several_channels: bool = False) -> dict[str, Any]:
    """A copy of `meta` in JSON's own types, with the format's version and the software's."""
    known = meta.get("software")
    software = {
        **(known if isinstance(known, dict) else {}),
        "sdrsic": __version__,
        "numpy": np.__version__,
    }
    version = 2 if several_channels else 1
    text = json.dumps({**meta, "format_version": version, "software": software}, default=_plain)
    limits.check_metadata_size("the capture", 4 * len(text))  # NumPy stores four bytes a letter.
    return dict(parse_json(text, "the capture's metadata"))


def _is_gap(gap: Any) -> bool:
    return (
        isinstance(gap, dict)
        and isinstance(gap.get("sample"), int)
        and isinstance(gap.get("lost_samples"), int | None)
    )


def _finite(text: Any) -> float | None:
    value = float(text)
    return value if math.isfinite(value) else None


def _plain(value: Any) -> Any:
    if isinstance(value, complex):
        return [value.real, value.imag]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)
