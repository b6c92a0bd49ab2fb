"""The names that a page, a figure or a table may have. Each may replace an older one."""

import os
from functools import partial
from pathlib import Path

from sdrsic.errors import InputError
from sdrsic.system.atomic import check_writable


def _check(endings: tuple[str, ...], path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in endings:
        raise InputError(f"{path} must end in {', '.join(endings[:-1])} or {endings[-1]}.")
    check_writable(path, overwrite=True)


check_page_path = partial(_check, (".html", ".htm"))
check_figure_path = partial(_check, (".png", ".svg", ".pdf"))
check_table_path = partial(_check, (".csv", ".md", ".tex"))
