"""What the block says of itself on its port "figures"."""

from typing import Any

import numpy as np

from sdrsic.core.canceller import Canceller
from sdrsic.units import to_db

_LEAST_SAMPLES = 1024  # A level is good to about 0.15 dB over so many.


class Figures:
    """Measures RX and the residual from one report to the next."""

    def __init__(self, rx_ports: int, report_samples: int) -> None:
        self.state = ""
        self._report_samples = report_samples
        self._answered = self._reported = 0
        self._energies = np.zeros((2, rx_ports))

    @property
    def due_in_samples(self) -> int:
        """The first report comes at once, to say how things begin."""
        left = self._reported + self._report_samples - self._answered if self.state else 0
        return max(left, _LEAST_SAMPLES)

    def report(
        self, canceller: Canceller, rx: np.ndarray, residual: np.ndarray, error: Exception | None
    ) -> dict[str, Any] | None:
        """Count these samples in, and give a report if one is due."""
        self._answered += rx.shape[1]
        self._energies += [[np.vdot(row, row).real for row in each] for each in (rx, residual)]
        samples = self._answered - self._reported
        due = samples >= self._report_samples
        if self.state == "cancelling" and not (due or error):
            return None  # Asking for the state costs as much as cancelling a block.
        state = "error" if error else canceller.state
        if state == self.state and not due:
            return None
        # Until its first samples, a canceller has one channel.
        cancellers = (canceller.channels * len(rx))[: len(rx)]
        channels = list(map(_of_channel, cancellers, *self._energies / samples))
        self.state, self._reported, self._energies[:] = state, self._answered, 0
        return {
            "sample": self._answered,
            "state": state,
            "reason": str(error or canceller.reason),
            "frozen": canceller.frozen,
            **min(channels, key=lambda channel: channel["cancellation_db"]),
            **({"channels": channels} if len(channels) > 1 else {}),
        }


def _of_channel(canceller: Canceller, rx_power: float, residual_power: float) -> dict[str, Any]:
    rx_db, residual_db = to_db(rx_power), to_db(residual_power)
    return {
        "rx_db": rx_db,
        "residual_db": residual_db,
        "cancellation_db": 0.0 if rx_db == residual_db else rx_db - residual_db,
        "delay_samples": canceller.delay_samples,
        "weights": len(canceller.weights),
    }
