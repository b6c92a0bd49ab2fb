"""A twin as a TOML file: one key for each parameter that differs from a preset."""

import codecs
import dataclasses
import json
import os
import tomllib
from pathlib import Path
from typing import Any

from sdrsic.atomic import atomic_write
from sdrsic.errors import InputError
from sdrsic.model.settings import TwinSettings, check_names

FORMAT_VERSION = 1
_MAX_BYTES = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip


def load_twin(path: str | os.PathLike[str]) -> TwinSettings:
    """Read a twin that a user wrote, or that `save_twin` or `sdrsic fit-twin` saved."""
    try:
        table = _read(Path(path))
        version = table.pop("format_version", FORMAT_VERSION)
        if type(version) is not int or version < 1:
            raise InputError(f"format_version is {version!r}; write {FORMAT_VERSION}.")
        if version > FORMAT_VERSION:
            raise InputError(
                f"it has format version {version}, and this sdrsic reads up to {FORMAT_VERSION}; "
                "upgrade sdrsic."
            )
        check_names(table, ["preset", *(field.name for field in dataclasses.fields(TwinSettings))])
        return TwinSettings.preset(table.pop("preset", "type2")).replace(**table)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def save_twin(
    settings: TwinSettings, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write every parameter, so that the file does not depend on later defaults."""
    lines = [f"format_version = {FORMAT_VERSION}"]
    for name, value in dataclasses.asdict(settings).items():
        if value is not None:
            lines.append(f"{name} = {json.dumps(value)}")
    with atomic_write(Path(path), overwrite=overwrite) as file:
        file.write("\n".join([*lines, ""]).encode())


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it ({error.strerror}); check the path.") from None
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    # Only comments can hold more than ASCII, so a legacy code page does no harm.
    text = raw.decode(encoding, errors="replace")
    if len(raw) > _MAX_BYTES or "\0" in text:
        raise InputError("it is no twin file, which is TOML text in UTF-8 and under 1 MB.")
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"it is not valid TOML: {error}. Write lines like tx_power_dbm = 12.5"
        ) from None
