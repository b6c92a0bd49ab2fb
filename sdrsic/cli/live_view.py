"""The terminal view of `sdrsic live`, and the wording of its figures."""

import textwrap
from collections import deque
from typing import Any

import numpy as np
from rich.text import Text

_RAMP = "▁▂▃▄▅▆▇█"
_BINS, _SEGMENTS = 256, 32
_AXIS_COLUMNS = 7
_RX, _RESIDUAL, _NOISE = "blue", "green", "yellow"


def describe(figures: dict[str, Any]) -> list[tuple[str, str]]:
    """The rows that the view and the closing summary share."""
    rows = []
    if figures["cancellation_db"] is not None:
        rows.append(("cancellation", f"{figures['cancellation_db']:.1f} dB"))
    if (above_db := figures["above_noise_db"]) is not None:
        side = "below" if round(above_db, 1) < 0 else "above"
        rows.append(("residual", f"{abs(above_db):.1f} dB {side} the noise floor"))
    else:
        rows.append(("residual", "no noise floor to compare it with"))
    # Rounded down, so that 100 % always means that nothing was lost.
    covered = f"{int(1000 * (figures['coverage'] or 0)) / 10:g} %"
    of_what = f"{figures['duration_s']:.4g} s" if figures["duration_s"] else "the run"
    rows.append(("covered", f"{covered} of {of_what} ({figures['samples']:,} samples)"))
    gaps = f" in {figures['gaps']:,} gap{'s' * (figures['gaps'] > 1)}" if figures["gaps"] else ""
    rows.append(("lost", f"{figures['lost_samples']:,} samples{gaps}"))
    if figures.get("sinr_db") is not None:
        rows.append(("far-end SINR", f"{figures['sinr_db']:.1f} dB"))
    if figures["load"] is not None:
        rows.append(("load", f"cancelling takes {100 * figures['load']:.0f} % of real time"))
    if latency := figures["latency_ms"]:
        rows.append(("latency", "{median:.1f} ms typical, {max:.1f} ms at worst".format(**latency)))
    return rows


def spectrum_db(samples: np.ndarray, columns: int) -> np.ndarray | None:
    """Power density of the end of `samples`, scaled so that white noise reads as its power."""
    segments = min(len(samples) // _BINS, _SEGMENTS)
    if not segments:
        return None
    rows = samples[-segments * _BINS :].reshape(segments, _BINS)
    window = np.hanning(_BINS) ** 2  # Low sidelobes, since the band's edges span 50 dB.
    power = np.abs(np.fft.fft((rows - rows.mean()) * window)) ** 2
    density = np.fft.fftshift(power.mean(axis=0)) / np.sum(window**2)
    edges = np.arange(columns + 1) * _BINS // columns
    return 10 * np.log10(np.add.reduceat(density, edges[:-1]) / np.diff(edges) + 1e-30)


class View:
    """Draws the figures, their history and three spectra as text."""

    def __init__(self, title: str, sample_rate_hz: float | None, noise: np.ndarray | None) -> None:
        self._title, self._rate_hz, self._noise = title, sample_rate_hz, noise
        self._history_db: deque[float] = deque(maxlen=_BINS)
        self._span_db = (np.inf, -np.inf)

    def render(
        self,
        figures: dict[str, Any],
        rx: np.ndarray,
        residual: np.ndarray,
        size: tuple[int, int],
        warnings: list[str],
    ) -> Text:
        width, height = size
        columns = min(max(width - _AXIS_COLUMNS - 1, 8), _BINS // 2)
        self._history_db.append(figures["cancellation_db"] or 0.0)
        lines = [Text(self._title, "bold")]
        for name, value in describe(figures):
            alarm = name == "lost" and figures["lost_samples"]
            style = "red" if alarm else "bold" if name == "cancellation" else ""
            lines.append(Text.assemble((f"  {name:<14}", "dim"), (value, style)))
        lines[1].append(f"  {self._history(width - len(lines[1]) - 3)}", _RESIDUAL)
        for warning in warnings:
            wrapped = textwrap.wrap(f"warning: {warning}", max(width - 2, 8))
            lines += [Text(f"  {line}", "yellow") for line in wrapped]
        rows = min(height - len(lines) - 5, 16)
        if rows >= 4:
            lines += [Text(), *self._spectra(rx, residual, columns, rows)]
        for line in lines:
            line.truncate(width)
        return Text("\n").join(lines)

    def _history(self, columns: int) -> str:
        """Cancellation over time, from 0 dB to the best seen."""
        recent = list(self._history_db)[-max(1, min(columns, 50)) :]
        best_db = max(*recent, 1.0)
        return "".join(_RAMP[round(7 * max(value, 0) / best_db)] for value in recent)

    def _spectra(self, rx: np.ndarray, residual: np.ndarray, columns: int, rows: int) -> list[Text]:
        rx_db, residual_db = spectrum_db(rx, columns), spectrum_db(residual, columns)
        noise_db = None if self._noise is None else spectrum_db(self._noise, columns)
        if rx_db is None or residual_db is None:
            return []
        floor_db = np.median(residual_db if noise_db is None else noise_db)
        # The scale only ever widens, so that the picture does not jump.
        low_db = min(self._span_db[0], 5 * np.floor(floor_db / 5) - 5)
        high_db = max(self._span_db[1], 5 * np.ceil(rx_db.max() / 5), low_db + 20)
        self._span_db = low_db, high_db
        row_db = (high_db - low_db) / rows

        lines = []
        for row in reversed(range(rows)):
            base_db = low_db + row * row_db
            label = f"{base_db + row_db / 2:5.0f} ┤" if row % 2 == 0 else "      │"
            line = Text().append(label, "dim")
            rx_fill, residual_fill = ((db - base_db) / row_db for db in (rx_db, residual_db))
            on_floor = np.zeros(columns, bool)
            if noise_db is not None:
                on_floor = (noise_db - base_db) // row_db == 0
            for cell in map(_cell, rx_fill, residual_fill, on_floor):
                line.append(*cell)
            lines.append(line)
        return [*lines, Text(" " * _AXIS_COLUMNS + self._axis(columns), "dim"), self._legend()]

    def _axis(self, columns: int) -> str:
        half, unit = (self._rate_hz / 2e6, " MHz") if self._rate_hz else (0.5, " cycles/sample")
        left, right = f"-{half:g}", f"+{half:g}{unit}"
        return f"{left:<{columns // 2}}0{right:>{columns - columns // 2 - 1}}"

    def _legend(self) -> Text:
        floor = ("" if self._noise is None else "─ noise floor   ", _NOISE)
        parts = (("   dB  ", "dim"), ("░ received   ", _RX), ("█ residual   ", _RESIDUAL), floor)
        return Text.assemble(*parts, ("Ctrl-C stops", "dim"))


def _cell(rx_fill: float, residual_fill: float, on_floor: bool) -> tuple[str, str]:
    """One character. Each trace has a shape of its own, so the plot reads without colour too."""
    if on_floor:
        return "─", f"{_NOISE} on {_RESIDUAL}" if residual_fill >= 1 else _NOISE
    if residual_fill >= 1 / 8:
        return _RAMP[min(int(8 * residual_fill), 8) - 1], _RESIDUAL
    return ("░", _RX) if rx_fill >= 0.5 else (" ", "")
