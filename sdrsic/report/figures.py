"""Figures that stand alone: what `plot()` returns and `--plot` saves."""

import io
from collections.abc import Sequence
from functools import partial
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdrsic.assess.assessment import (
    Assessment,
    frozen_text,
    overall_comes_first,
    shown_depth_db,
    took_time_to_converge,
)
from sdrsic.report import panels
from sdrsic.report.breakdown import Breakdown, Stage, stages_of
from sdrsic.report.headline import algorithm_name, headline, label_and_colour
from sdrsic.report.style import literal, new_figure
from sdrsic.system.blas import one_thread
from sdrsic.text import counted

_SIZE_IN = (10.4, 4.7)


@one_thread()
def main_figure(result: Assessment) -> Figure:
    """The spectrum after each stage, beside whatever else has most to tell."""
    channels: Sequence[Assessment] = result.channels or [result]
    figure, rows = _rows(len(channels))
    for each, (spectra, beside) in zip(channels, rows, strict=True):
        _draw_channel(each, spectra, beside)
    notes = [literal(algorithm_name(result))] + [_weights(result)] * bool(result.weights)
    origin = ", simulated capture" * result.simulated
    return _titled(figure, f"{headline(result)} ({', '.join(notes)}{_frozen(result)}{origin})")


def _draw_channel(result: Assessment, spectra: Axes, beside: Axes) -> None:
    stages = stages_of(result, Breakdown.of(result))
    panels.draw_spectra(spectra, result, stages)
    spectra.set_title(f"Spectrum after each stage{_which(result)}", loc="left", fontsize=10)
    frozen = result._evidence.frozen_at is not None
    if result.events or frozen or took_time_to_converge(result) or overall_comes_first(result):
        title = "Along the recording"
        panels.draw_history(beside, result)
    elif result.phase_noise is not None and result.phase_noise.has_spectrum:
        title = f"Phase noise, {panels.signed(result.phase_noise.level_dbc)} dBc in all"
        panels.draw_phase_noise(beside, result.phase_noise, result.sample_rate_hz)
    else:
        title = "Depth after each stage"
        panels.draw_depths(beside, result, stages[1:])
    beside.set_title(title, loc="left", fontsize=10)


@one_thread()
def comparison_figure(results: Sequence[Assessment]) -> Figure:
    """What each canceller leaves of one recording. `results` come deepest first."""
    best = results[0]
    channels = list(zip(*(each.channels or (each,) for each in results), strict=True))
    figure, rows = _rows(len(channels))
    for same_rx, (spectra, depths) in zip(channels, rows, strict=True):
        _draw_comparison(same_rx, spectra, depths)
    origin = " (simulated capture)" * best.simulated
    return _titled(figure, f"{label_and_colour(best)[0]}: {headline(best)}{origin}")


def _draw_comparison(results: Sequence[Assessment], spectra: Axes, depths: Axes) -> None:
    best, stages, notes = results[0], [], []
    for each in reversed(results):
        rx, residual = stages_of(each, Breakdown.of(each), ends_only=True)
        level_db = -shown_depth_db(each)
        stages.append(Stage("residual", *label_and_colour(each), residual.samples, level_db))
        notes.append(f", {_weights(each)}" * bool(each.weights) + _frozen(each))
    panels.draw_spectra(spectra, best, [rx, *stages], with_levels=False)
    panels.draw_depths(depths, best, stages, notes)
    spectra.set_title(f"What each leaves{_which(best) or ' of RX'}", loc="left", fontsize=10)
    depths.set_title("Depth", loc="left", fontsize=10)


def _rows(count: int) -> tuple[Figure, Any]:
    return new_figure(count, 2, size_in=(_SIZE_IN[0], count * _SIZE_IN[1]), squeeze=False)


def _which(result: Assessment) -> str:
    return "" if result.channel is None else f" in RX {result.channel}"


def _weights(result: Assessment) -> str:
    return counted(result.weights, "weight")


def _frozen(result: Assessment) -> str:
    if result.frozen_after is None:
        return ""
    return ", adapting" if result.frozen_after == 1 else f", frozen {frozen_text(result)}"


def _titled(figure: Figure, title: str) -> Figure:
    figure.suptitle(title, fontsize=12)
    # A notebook only learns to show figures once pyplot has drawn one; this works before that.
    vars(figure)["_repr_png_"] = partial(_png, figure)
    return figure


def _png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    return image.getvalue()
