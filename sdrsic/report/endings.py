"""The names that a page or a figure may have. Neither is a capture's, so both may be replaced."""

import os
from pathlib import Path

from sdrsic.errors import InputError
from sdrsic.system.atomic import check_writable


def check_page_path(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path} must end in .html or .htm.")
    check_writable(path, overwrite=True)


def check_figure_path(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path} must end in .png, .svg or .pdf.")
    check_writable(path, overwrite=True)
