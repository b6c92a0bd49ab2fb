"""A search that runs on another thread, while the stream goes on and may even start anew."""

from dataclasses import replace

from sdrsic.core.control.search import Search
from sdrsic.core.control.shadows import NoWinner, Winner
from sdrsic.system.threads import in_background


class Job:
    """It outlives a restart, or a radio with many gaps would never see a fit end."""

    def __init__(self, search: Search) -> None:
        self.future = in_background(replace(search, histories=search.histories.copy()))
        self._shift_samples: int | None = None

    def restarted(self, shift_samples: int) -> None:
        """A new stream has begun, in which the delay is that much longer."""
        self._shift_samples = (self._shift_samples or 0) + shift_samples

    def outcome(self, at: int) -> Winner | NoWinner | None:
        """Once it is done. Of an earlier stream only a winner counts, restated for sample `at`."""
        if self._shift_samples is None:
            return self.future.result()
        if self.future.exception() or not isinstance(winner := self.future.result(), Winner):
            return None
        delay = winner.model.delay_samples + self._shift_samples
        model = replace(winner.model, at_sample=at, delay_samples=delay)
        winner.filter.start(model, at)
        return replace(winner, model=model, since=0)
