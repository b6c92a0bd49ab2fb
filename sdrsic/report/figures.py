"""The main figure: what `Result.plot()` returns and `cancel --plot` saves."""

import io
from functools import partial

from matplotlib.figure import Figure

from sdrsic.assess.assessment import Assessment
from sdrsic.report.breakdown import Ending, stages_of
from sdrsic.report.headline import algorithm_name, headline
from sdrsic.report.panels import draw_learning, draw_spectra
from sdrsic.report.style import new_figure
from sdrsic.system.blas import one_thread


@one_thread()
def main_figure(result: Assessment) -> Figure:
    """The spectrum after each stage, beside the learning curve."""
    figure, (spectra, learning) = new_figure(1, 2, size_in=(10.4, 4.7))
    draw_spectra(spectra, result, stages_of(result, Ending.of(result)))
    draw_learning(learning, result)
    spectra.set_title("Spectrum after each stage", loc="left", fontsize=10)
    learning.set_title("Learning curve", loc="left", fontsize=10)
    notes = [algorithm_name(result), f"{result.weights} weights"]
    notes += ["simulated capture"] * result.simulated
    figure.suptitle(f"{headline(result)} ({', '.join(notes)})", fontsize=12)
    # A notebook only learns to show figures once pyplot has drawn one; this works before that.
    vars(figure)["_repr_png_"] = partial(_png, figure)
    return figure


def _png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    return image.getvalue()
