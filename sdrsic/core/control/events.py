"""What the canceller reports when it has had to act."""

from dataclasses import dataclass
from typing import Literal

from sdrsic.core.control.shadows import Winner
from sdrsic.core.model import Model

_MOST_EVENTS = 1000
_NEAR_SAMPLES = 16  # A new channel may well have its strongest path this far from the old one's.


@dataclass(frozen=True)
class Event:
    """The canceller had to act at `sample` of RX. `shift_samples` is the change in delay.

    `saved_weights` counts the weights of a saved model that this replaced, and `weights` those of
    the model that took its place.
    """

    kind: Literal["realigned", "refitted"]
    sample: int
    shift_samples: int = 0
    weights: int | None = None
    saved_weights: int | None = None

    def describe(self) -> str:
        count, where = abs(self.shift_samples), f"near sample {self.sample:,}"
        lost = f"{'RX' if self.shift_samples < 0 else 'TX'} dropped"
        if self.kind == "realigned":
            return f"{lost} {count:,} sample{'s' * (count > 1)} {where}; the canceller realigned."
        if self.saved_weights is not None:
            return (
                f"the saved model of {self.saved_weights} weights was replaced {where} by a new "
                f"one of {self.weights}, which fits better. To keep it, freeze the canceller."
            )
        moved = f", and its strongest path moved by {count:,} samples" * (count > _NEAR_SAMPLES)
        return f"the channel changed {where}{moved}; the model was chosen anew."


def record(
    events: list[Event], winner: Winner, old: Model, saved: bool, began: int, now: int
) -> None:
    """Add any event for `winner` replacing the `old` model, after trouble that `began` there."""
    before, after = old.at(winner.model.at_sample), winner.model
    shift = after.delay_samples - before.delay_samples
    known = [event.sample for event in events[-1:]] == [began]
    if winner.kind == "moved":
        events += [Event("realigned", began, shift)] * bool(shift)
    elif saved:
        events.append(Event("refitted", now, shift, after.weight_count, before.weight_count))
    elif winner.kind == "changed" and not known:
        events.append(Event("refitted", began, shift, after.weight_count))
    del events[:-_MOST_EVENTS]
