"""One look for every figure. Figures are made without pyplot, so no window or global state."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sdrsic.core.algorithms import ALGORITHMS
from sdrsic.report.endings import check_figure_path
from sdrsic.system.atomic import atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = {
    "blue": "#0072b2",
    "red": "#d55e00",
    "green": "#009e73",
    "orange": "#e69f00",
    "purple": "#cc79a7",
    "sky": "#56b4e9",
    "grey": "#7f7f7f",
    "black": "#222222",
}
_CANCELLER_COLOURS = {
    "linear": COLOURS["orange"],
    "alms": COLOURS["green"],
    "anlms": COLOURS["purple"],
    "ls": COLOURS["sky"],
    "rls": COLOURS["grey"],
    "auto": COLOURS["blue"],
    "polynomial": "#8c510a",
}
_SPARE_COLOURS = ("#7b3294", "#b8b000", "#01665e", "#e7298a", "#66a61e", "#000080")


def look_of(name: str) -> tuple[str, str]:
    """The label of one of our cancellers, and the colour that it has in every figure."""
    label = ALGORITHMS[name].label if name in ALGORITHMS else name
    newer = [each for each in (*ALGORITHMS, name) if each not in _CANCELLER_COLOURS]
    return label, _CANCELLER_COLOURS.get(name) or spare_colour(-1 - newer.index(name))


def spare_colour(place: int) -> str:
    """Residuals made elsewhere take these from the front, and further algorithms from the back."""
    return _SPARE_COLOURS[place % len(_SPARE_COLOURS)]


def new_figure(
    rows: int = 1, columns: int = 1, *, size_in: tuple[float, float] | None = None, **subplots: Any
) -> tuple["Figure", Any]:
    """A figure and its axes, shaped as `pyplot.subplots` gives them."""
    from matplotlib.figure import Figure

    size_in = size_in or (1.2 + 5.2 * columns, 0.6 + 3.6 * rows)
    figure = Figure(figsize=size_in, layout="constrained", facecolor="white")
    axes = figure.subplots(rows, columns, **subplots)
    for panel in figure.axes:
        panel.set_prop_cycle(color=list(COLOURS.values()))
        panel.grid(color="#e4e4e4", linewidth=0.7)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
    return figure, axes


def literal(text: str) -> str:
    """A name of the user's as a label: never read as mathematics, nor hidden from a legend."""
    shown = "".join(c if c.isascii() and c.isprintable() else _drawable(c) for c in text)
    return (" " * shown.startswith("_") + shown).replace("$", r"\$")


def _drawable(character: str) -> str:
    """The default font has Latin, Greek and Cyrillic."""
    return character if character.isalpha() and character < "\u0500" else ascii(character)[1:-1]


def save_figure(figure: "Figure", path: str | os.PathLike[str]) -> None:
    """Write `figure` atomically, in the format that the extension names."""
    check_figure_path(path)
    with atomic_write(path, overwrite=True) as file:
        figure.savefig(file, format=Path(path).suffix.lower().removeprefix("."), dpi=130)
