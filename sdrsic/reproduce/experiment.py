"""What an experiment is: independent jobs, and the figures made from their values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Job = Callable[[], Any]

_TRIALS_A_JOB = 25


@dataclass(frozen=True)
class Plot:
    """Saved as `name`.png and `name`.csv. `findings` are its headline figures, as sentences."""

    name: str
    figure: "Figure"
    rows: list[dict[str, Any]]
    findings: list[str] = field(default_factory=list)


class Experiment(Protocol):
    """A module with these two functions."""

    def jobs(self, trials: int, seed: int) -> list[Job]:
        """Each job carries its own seed, and can be sent to another process."""

    def plots(self, values: list[Any]) -> list[Plot]:
        """`values` are what the jobs returned, in order."""


def batches(trials: int) -> list[range]:
    """The trials of each job. The split is fixed, so that sums round alike on any machine count."""
    return [range(n, min(n + _TRIALS_A_JOB, trials)) for n in range(0, trials, _TRIALS_A_JOB)]
