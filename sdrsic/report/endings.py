"""The names that a page, a figure or a table may have. Each may replace an older one."""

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


def check_table_path(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in (".csv", ".md", ".tex"):
        raise InputError(f"{path} must end in .csv, .md or .tex.")
    check_writable(path, overwrite=True)
