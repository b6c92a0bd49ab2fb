"""The convention of these figures: lines are theory, and markers are simulation."""

from typing import Any

KEY = "lines: theory; markers: simulation"


def overlay(
    axes: Any,
    x: Any,
    theory: Any,
    simulated: Any,
    *,
    colour: str,
    label: str,
    dashed: bool = False,
    every: int = 1,
) -> None:
    line, marker = ("--", "s") if dashed else ("-", "o")
    dots = {"color": colour, "marker": marker, "markersize": 4.5, "markerfacecolor": "none"}
    axes.plot(x, theory, color=colour, linestyle=line, linewidth=1.3)
    axes.plot(x, simulated, linestyle="none", markevery=every, **dots)
    axes.plot([], [], linestyle=line, linewidth=1.3, label=label, **dots)


def legend_below(figure: Any, axes: Any, columns: int) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )


def preset_title(preset: str) -> str:
    return f"Type {preset[-1]}"
