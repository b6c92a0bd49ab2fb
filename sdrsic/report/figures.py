"""Figures that stand alone: what `plot()` returns and `--plot` saves."""

import io
from collections.abc import Sequence
from functools import partial

from matplotlib.figure import Figure

from sdrsic.assess.assessment import Assessment, overall_comes_first, took_time_to_converge
from sdrsic.report import panels
from sdrsic.report.breakdown import Breakdown, Stage, stages_of
from sdrsic.report.headline import algorithm_name, headline
from sdrsic.report.style import COLOURS, literal, new_figure
from sdrsic.system.blas import one_thread
from sdrsic.text import counted

_SIZE_IN = (10.4, 4.7)
_OURS = {
    "linear": ("linear", COLOURS["orange"]),
    "alms": ("ALMS", COLOURS["green"]),
    "anlms": ("ANLMS", COLOURS["purple"]),
    "ls": ("least squares", COLOURS["sky"]),
    "rls": ("RLS", COLOURS["grey"]),
    "auto": ("auto", COLOURS["blue"]),
}
_OTHER_COLOURS = ("#7b3294", "#8c510a", "#b8b000", "#01665e")


@one_thread()
def main_figure(result: Assessment) -> Figure:
    """The spectrum after each stage, beside whatever else has most to tell."""
    figure, (spectra, beside) = new_figure(1, 2, size_in=_SIZE_IN)
    stages = stages_of(result, Breakdown.of(result))
    panels.draw_spectra(spectra, result, stages)
    spectra.set_title("Spectrum after each stage", loc="left", fontsize=10)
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
    notes = [literal(algorithm_name(result))] + [_weights(result)] * bool(result.weights)
    notes += ["simulated capture"] * result.simulated
    return _titled(figure, f"{headline(result)} ({', '.join(notes)})")


@one_thread()
def comparison_figure(results: Sequence[Assessment]) -> Figure:
    """What each canceller leaves of one recording. `results` come deepest first."""
    ours = {each.algorithm for each in results if each._evidence.structure}
    # Least squares on the auto basis would only hide the trace of auto.
    shown = [each for each in results if each.algorithm != "ls" or not {"ls", "auto"} <= ours]
    best, stages, notes = shown[0], [], []
    for index, each in enumerate(reversed(shown)):
        other = literal(each.algorithm), _OTHER_COLOURS[index % len(_OTHER_COLOURS)]
        label, colour = _OURS[each.algorithm] if each.algorithm in ours else other
        rx, residual = stages_of(each, Breakdown.of(each), ends_only=True)
        stages.append(Stage("residual", label, colour, residual.samples, residual.level_db))
        notes.append(f", {_weights(each)}" * bool(each.weights))
    figure, (spectra, depths) = new_figure(1, 2, size_in=_SIZE_IN)
    panels.draw_spectra(spectra, best, [rx, *stages], with_levels=False)
    panels.draw_depths(depths, best, stages, notes)
    spectra.set_title("What each leaves of RX", loc="left", fontsize=10)
    depths.set_title("Depth", loc="left", fontsize=10)
    origin = " (simulated capture)" * best.simulated
    return _titled(figure, f"{stages[-1].label}: {headline(best)}{origin}")


def _weights(result: Assessment) -> str:
    return counted(result.weights, "weight")


def _titled(figure: Figure, title: str) -> Figure:
    figure.suptitle(title, fontsize=12)
    # A notebook only learns to show figures once pyplot has drawn one; this works before that.
    vars(figure)["_repr_png_"] = partial(_png, figure)
    return figure


def _png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    return image.getvalue()
