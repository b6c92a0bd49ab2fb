"""A twin as a TOML file: one key for each parameter that differs from a preset."""

import dataclasses
import json
import os
import tomllib
from pathlib import Path
from typing import Any

from sdrsic.errors import InputError
from sdrsic.model.settings import TwinSettings
from sdrsic.model.validation import check_names
from sdrsic.recording.decoding import marked_encoding
from sdrsic.system.atomic import write_text
from sdrsic.system.inputs import note_input

FORMAT_VERSION = 1
_MAX_BYTES = 1 << 20


def load_twin(path: str | os.PathLike[str]) -> TwinSettings:
    """Read a twin that a user wrote, or that `save_twin` or `sdrsic fit-twin` saved."""
    try:
        table = _read(Path(path))
        if not table:
            raise InputError("it sets no parameter; write lines like tx_power_dbm = 12.5")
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
    table = settings.table()
    response = table.pop("response", None)
    lines = ["# A twin for sdrsic.", *_lines({"format_version": FORMAT_VERSION, **table})]
    if response is not None:
        terms = response.pop("terms")
        lines += ["", "[response]", *_lines(response)]
        for term in terms:
            lines += ["", "[[response.terms]]", *_lines(term)]
    write_text(path, "\n".join([*lines, ""]), overwrite=overwrite)


def _lines(table: dict[str, Any]) -> list[str]:
    """JSON and TOML write finite numbers, booleans, plain strings and lists alike."""
    return [f"{name} = {json.dumps(value)}" for name, value in table.items()]


def _read(path: Path) -> dict[str, Any]:
    note_input(path)
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it ({error.strerror}); check the path.") from None
    try:
        text = raw.decode(marked_encoding(raw) or "utf-8-sig")
    except UnicodeDecodeError:  # Keys and values are ASCII, so which code page it is cannot matter.
        text = raw.decode("latin-1")
    if len(raw) > _MAX_BYTES or "\0" in text:
        raise InputError("it is no twin file, which is TOML text in UTF-8 and under 1 MB.")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " ")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"it is not valid TOML: {error}. Write lines like tx_power_dbm = 12.5"
        ) from None
