"""What cancelling a recording gave."""

import html
import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from sdrsic.assess.assessment import Assessment, extent
from sdrsic.core.canceller import Canceller
from sdrsic.errors import InputError
from sdrsic.recording import Recording
from sdrsic.text import escaped, field_lines

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Score(Assessment):
    """A `residual`, with the length, index and units of RX, and its figures.

    It prints as the summary of `sdrsic cancel`. Over the scored span, which is the last tenth:

    - `cancellation_db`: variance of RX over the power of the residual.
    - `above_noise_db`: the residual, less any known far end, over the noise floor.
    - `sinr_db`: the known far end over all else in the residual.
    - `limit`: the `cause` that holds the result back, and `advice` on it.
    - `phase_noise`: its `level_dbc` and the `left_dbc` in the residual, or None if none shows.
    - `carrier_offset_cycles` (a sample) and `clock_offset_ppm`: of RX against TX.
    - `weights`: how many complex weights the model has, DC apart; `model` says it in words.
    - `rx_dbm`, `residual_dbm` and `noise_dbm`: powers, or None without a calibration.

    Over the whole recording:

    - `overall_db`: the power of RX over that of the residual.
    - `uncancelled_samples`: those for which there was no TX, or where the canceller was bypassed.
    - `converged_samples`: from the start of TX until the residual is within 1 dB of its end.
    - `frozen_after`: the fraction of RX past which the weights stood still; 1 if they never did.
    - `events`: where the canceller had to realign or refit.
    """

    residual: np.ndarray = field(repr=False)

    def __repr__(self) -> str:
        lines = [extent(self), *field_lines(self.fields())]
        return "\n".join(map(escaped, [*lines, *(f"warning: {text}" for text in self.warnings)]))

    def _repr_html_(self) -> str:
        return as_html(repr(self))

    def interference(self, capture: Recording) -> np.ndarray:
        """The estimate of the interference: what was taken from each sample of `capture.rx`."""
        if len(capture.rx) != len(self.residual):
            raise InputError(
                f"RX has {len(capture.rx):,} samples and the residual {len(self.residual):,}; "
                "pass the capture that was cancelled."
            )
        return np.asarray(capture.rx[0 : len(capture.rx)]) - self.residual

    def plot(self) -> "Figure":
        """The main figure, for matplotlib. A notebook shows it."""
        from sdrsic.report.figures import main_figure

        return main_figure(self)

    def write_report(self, path: str | os.PathLike[str], *, name: str = "a capture") -> None:
        """Write the HTML page of `sdrsic cancel --report`. It calls the recording `name`."""
        from sdrsic.report.page import write_report

        write_report(path, self, name=name, meta=self._evidence.meta)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(Score):
    """A `Score`, and the `canceller` with its final weights, ready for a new stream."""

    canceller: Canceller = field(repr=False)


def as_html(text: str) -> str:
    return f'<pre style="white-space: pre-wrap">{html.escape(text)}</pre>'
