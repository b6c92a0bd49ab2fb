"""What cancelling a recording gave."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from sdrsic.assess.assessment import Assessment
from sdrsic.core.canceller import Canceller

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(Assessment):
    """`residual` has the length, index and units of RX. The figures are over the scored span.

    - `cancellation_db`: variance of RX over the power of the residual.
    - `above_noise_db`: the residual, less any known far end, over the noise floor.
    - `sinr_db`: the known far end over all else in the residual.
    - `weights`: how many complex weights the model has, DC apart; `model` says it in words.
    - `converged_samples`: from the start of TX until the residual is within 1 dB of its end.
    - `limit`: the `cause` that holds the result back, and `advice` on it.
    - `events`: where the canceller had to realign or refit.
    - `canceller`: holds the final weights, ready for a new stream.
    """

    residual: np.ndarray = field(repr=False)
    canceller: Canceller = field(repr=False)

    def plot(self) -> "Figure":
        """Spectra and the learning curve, as a matplotlib figure that notebooks show."""
        from sdrsic.report.figures import main_figure

        return main_figure(self)
