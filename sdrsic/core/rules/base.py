"""What the canceller asks of an update rule."""

from typing import Protocol

import numpy as np

from sdrsic.core.model import Model
from sdrsic.core.samples import Source, excerpt


class Rule(Protocol):
    """Runs whole tiles of `tile` samples, and writes their residual in `dtype`."""

    tile: int
    dtype: type[np.complexfloating]

    @property
    def model(self) -> Model:
        """The model with its weights as they stand now."""

    def run(self, tx: Source, start: int, rx: np.ndarray, out: np.ndarray, learn: bool) -> int:
        """Cancel `rx`, whose first sample has index `start`. Returns the samples done."""

    def arrays(self) -> dict[str, np.ndarray]:
        """All that it has learnt. Writing into these arrays restores it."""


def sent_for(model: Model, tx: Source, start: int, stop: int) -> tuple[np.ndarray, int]:
    """Exactly the TX that RX samples `start` to `stop` depend on, and its first index."""
    first = start - model.delay_samples - model.reach[1]
    return excerpt(tx, first, stop - model.delay_samples - model.reach[0]), first
