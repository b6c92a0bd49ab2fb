"""What comparing cancellers gave: a table and a figure."""

import os
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from sdrsic.assess.assessment import every_warning, extent, frozen_text
from sdrsic.assess.cautions import about_fit
from sdrsic.report.provenance import span_text
from sdrsic.report.style import look_of
from sdrsic.report.tables import Row, cells, write_table
from sdrsic.run.result import Score, as_html
from sdrsic.text import table_lines

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEADINGS = {"cancellation_db": "cancels dB", "multiplications": "mults"}


class Comparison(Mapping[str, Score]):
    """Each `Score` by its name, deepest first. It prints as a table.

    `speeds_sps` are those of our cancellers: samples a second on one core, once they are fitted.
    `multiplications` are the real ones a sample that applying a model takes, as `sdrsic export
    --bits` counts them: with its basis, and without adapting. None is unknown. With several
    RX channels, the speed is that of them all, and the other figures are the least cancelled one's.
    """

    def __init__(
        self,
        scores: Iterable[Score],
        speeds_sps: dict[str, float],
        multiplications: Mapping[str, int | None] | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        ranked = sorted(scores, key=lambda each: -each.cancellation_db)
        self._scores = {each.algorithm: each for each in ranked}
        self.speeds_sps, self._notes = speeds_sps, tuple(notes)
        self.multiplications = dict.fromkeys(self._scores) | dict(multiplications or {})

    def __getitem__(self, name: str) -> Score:
        return self._scores[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._scores)

    def __len__(self) -> int:
        return len(self._scores)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the deepest, and of the others only what would make the ranking unfair."""
        deepest, *others = self.values()
        unfair = (f"{each.algorithm}: {text}" for each in others for text in about_fit(each))
        return (*every_warning(deepest), *unfair)

    def __repr__(self) -> str:
        rows = []
        for name, each in self.items():
            row: dict[str, Any] = {_heading(key): value for key, value in self._row(each).items()}
            speed_sps = self.speeds_sps.get(name)
            row["canceller"] = look_of(name)[0] if speed_sps else name
            rows.append(row | {"MS/s": speed_sps and f"{speed_sps / 1e6:.3g}"})
        causes = ["limited by", *(each.limit.cause for each in self.values())]
        lines = map("  ".join, zip(table_lines(cells(rows)), causes, strict=True))
        best = next(iter(self.values()))
        title = f"{extent(best)}; scored on {span_text(best._evidence.scored)}"
        return "\n".join([title, *lines, *self._notes])

    def _repr_html_(self) -> str:
        return as_html(repr(self))

    def _row(self, each: Score) -> Row:
        """No `overall_db`: it sets a fit that has seen the lead-in against LMS from zero."""
        policy = each._evidence.policy
        levels = {"above_noise_db": each.above_noise_db, "residual_dbm": each.residual_dbm}
        return {
            "canceller": each.algorithm,
            "cancellation_db": each.cancellation_db,
            **{f"rx{part.channel}_db": part.cancellation_db for part in each.channels},
            **{name: level for name, level in levels.items() if level is not None},
            "weights": each.weights or None,
            "multiplications": self.multiplications[each.algorithm],
            "training": "not stated" if not policy else "adaptive" if policy.learns else "batch",
            "frozen": frozen_text(each),
        }

    def write_table(self, path: str | os.PathLike[str]) -> None:
        """Write a row for each canceller, as CSV, Markdown or LaTeX: .csv, .md or .tex."""
        write_table(path, [self._row(each) for each in self.values()])

    def plot(self) -> "Figure":
        """The spectrum that each leaves, beside its depth, for matplotlib. A notebook shows it."""
        from sdrsic.report.figures import comparison_figure

        return comparison_figure(list(self.values()))


def _heading(key: str) -> str:
    return _HEADINGS.get(key) or key.replace("_db", " dB").replace("_", " ")
