"""The settings of a run and the origin of its recording, as rows of text."""

import json
import platform
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from sdrsic.assess.assessment import Assessment
from sdrsic.report.headline import algorithm_name
from sdrsic.version import __version__

Rows = list[tuple[str, str]]

_MOST_ROWS = 200
_MOST_CHARACTERS = 600


def settings_rows(result: Assessment) -> Rows:
    evidence = result._evidence
    rows = [("algorithm", algorithm_name(result))]
    if evidence.structure is None:
        return [*rows, ("scored", span_text(evidence.scored))]
    rows += [
        (name, _text(value))
        for name, value in result.settings.items()
        if name not in ("algorithm", "textbook")
    ]
    rows.append(("other settings", "defaults"))
    lead_in = evidence.lead_in
    rows.append(("lead-in", span_text(lead_in) if lead_in else "none"))
    if evidence.frozen_at is not None:
        rows.append(("frozen", f"from sample {evidence.frozen_at:,}"))
    return [*rows, ("scored", span_text(evidence.scored))]


def term_rows(result: Assessment) -> Rows:
    structure = result._evidence.structure
    return [(name, _runs(lags)) for name, lags in structure.terms.items()] if structure else []


def origin_rows(result: Assessment, name: str, meta: dict[str, Any]) -> Rows:
    origin = "the file does not say whether it was measured or simulated"
    if result.simulated:
        origin = "simulated"
    elif meta.get("simulated") is False:
        origin = "measured, by the file's own account"
    rate_hz = result.sample_rate_hz
    versions = f"NumPy {np.__version__}, Python {platform.python_version()}"
    return [
        ("file", name),
        ("origin", origin),
        ("samples", f"{result.samples:,}"),
        ("sample rate", f"{rate_hz / 1e6:g} MS/s" if rate_hz else "not stated"),
        ("noise recording", "yes" if result.above_noise_db is not None else "none"),
        ("report by", f"sdrsic {__version__}, {versions}"),
    ]


def metadata_rows(meta: dict[str, Any]) -> Rows:
    """Nested keys are joined by dots. What would swamp the page is cut, and says so."""
    rows = list(islice(_flattened(meta, ""), _MOST_ROWS + 1))
    if len(rows) > _MOST_ROWS:
        rows[-1] = ("\N{HORIZONTAL ELLIPSIS}", f"only the first {_MOST_ROWS} entries are shown")
    return rows


def span_text(span: range) -> str:
    return f"samples {span.start:,} to {span.stop - 1:,}"


def _flattened(table: dict[str, Any], prefix: str) -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if isinstance(value, dict) and value:
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield _text(f"{prefix}{key}"), _text(value)


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.12g}"
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
    if len(text) > _MOST_CHARACTERS:
        return f"{text[:_MOST_CHARACTERS]}\N{HORIZONTAL ELLIPSIS} ({len(text):,} characters)"
    return text


def _runs(lags: list[int]) -> str:
    """Such as "-2 to 3, 7"."""
    runs = np.split(lags, np.flatnonzero(np.diff(lags) > 1) + 1)
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
