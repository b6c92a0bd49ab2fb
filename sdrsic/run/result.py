"""What cancelling a recording gave."""

import html
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from sdrsic.assess.assessment import Assessment, every_warning, extent
from sdrsic.core.canceller import Canceller
from sdrsic.errors import InputError
from sdrsic.recording import Recording
from sdrsic.recording.signal import length_of, span_of
from sdrsic.text import escaped, field_lines

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Score(Assessment):
    """A `residual`, with the shape, index and units of RX, and its figures.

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

    With several RX channels, `channels` has a `Score` for each, and the figures here repeat those
    of the least cancelled, whose number is `channel`. With several channels either way,
    `coupling_db` has a row for each RX, of the gain from each TX or None where that is not heard.
    """

    residual: np.ndarray = field(repr=False)

    def __repr__(self) -> str:
        warnings = (f"warning: {text}" for text in every_warning(self))
        return "\n".join(map(escaped, [extent(self), *field_lines(self.fields()), *warnings]))

    def _repr_html_(self) -> str:
        return as_html(repr(self))

    def interference(self, capture: Recording) -> np.ndarray:
        """The estimate of the interference: what was taken from each sample of `capture.rx`."""
        if self.channel is not None and not self.channels:
            capture = capture.channel(self.channel)
        rx = span_of(capture.rx, 0, length_of(capture.rx))
        if rx.shape != self.residual.shape:
            raise InputError(
                f"RX has the shape {rx.shape} and the residual {self.residual.shape}; "
                "pass the capture that was cancelled."
            )
        return rx - self.residual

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


AnyScore = TypeVar("AnyScore", bound=Score)


def combined(scores: Sequence[AnyScore], residual: np.ndarray) -> AnyScore:
    """The scores of each RX channel as one, with the `residual` of them all."""
    if len(scores) == 1:
        return replace(scores[0], residual=residual)
    channels = tuple(replace(s, channel=k, residual=residual[k]) for k, s in enumerate(scores))
    worst = min(channels, key=lambda each: each.cancellation_db)
    coupling = tuple(row for each in channels for row in each.coupling_db or ())
    return replace(worst, residual=residual, channels=channels, coupling_db=coupling or None)


def as_html(text: str) -> str:
    return f'<pre style="white-space: pre-wrap">{html.escape(text)}</pre>'
