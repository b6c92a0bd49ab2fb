"""The terminal view of `sdrsic live`, and the wording of its figures."""

import itertools
import textwrap
from collections import deque
from typing import Any

import numpy as np
from rich.text import Text

from sdrsic.assess.coupling import coupling_fields
from sdrsic.run.tally import row_of
from sdrsic.text import counted, escaped

_RAMP = "▁▂▃▄▅▆▇█"
_BINS, _SEGMENTS, _FLOOR_BANDS = 256, 32, 8
_AXIS_COLUMNS = 7
_LEAST_PANEL_COLUMNS = 36
_PEAK_DB = 10.0  # Above the floor. The spectrum of noise alone strays by about 3 dB.
_HISTORY_FRAMES = 512
PACKET_ROWS = 5
_RX, _RESIDUAL, _NOISE = "blue", "green", "yellow"


def describe(figures: dict[str, Any]) -> list[tuple[str, str]]:
    """The rows that the view and the closing summary share."""
    rows = []
    for k, levels in enumerate(figures.get("channels", [figures]) if figures["samples"] else ()):
        channel = f"RX {k} " * ("channels" in figures)
        rows += [(channel + name, value) for name, value in _levels(levels)]
    if coupling := figures.get("coupling_db"):
        rows += coupling_fields(coupling)
    covered = _percent(figures["coverage"])
    of_what = f"{figures['duration_s']:.4g} s" if figures["duration_s"] else "the run"
    rows.append(("covered", f"{covered} of {of_what} ({figures['samples']:,} samples)"))
    gaps = f" in {counted(figures['gaps'], 'gap')}" if figures["gaps"] else ""
    rows.append(("lost", f"{figures['lost_samples']:,} samples{gaps}"))
    if sent := figures.get("sent"):
        late = f", and {sent['inserted_zeros']:,} zeros in {counted(sent['underruns'], 'stall')}"
        rows.append(("sent", f"{sent['sent_samples']:,} samples{late * bool(sent['underruns'])}"))
        if sent["delay_s"] is not None:
            delays = f"{1e3 * sent['delay_s']:.1f} ms from input to air"
            rows.append(("TX delay", f"{delays}, {1e3 * sent['max_delay_s']:.1f} ms at worst"))
    if figures["load"] is not None:
        rows.append(("load", f"cancelling takes {100 * figures['load']:.0f} % of real time"))
    if latency := figures["latency_ms"]:
        rows.append(("latency", "{median:.1f} ms typical, {max:.1f} ms at worst".format(**latency)))
    if state := figures.get("state"):
        rows.append(("state", f"{state}: {figures['reason']}"))
    if events := figures.get("events"):
        rows.append(("last event", events[-1]["text"]))
    if dropped := figures.get("dropped_samples"):
        rows.append(("dropped", f"{dropped:,} samples that the reader had no time for"))
    if (pace := figures.get("pace")) and pace["weights"] < pace["full_weights"]:
        sizes = f"{pace['weights']} weights in place of {pace['full_weights']}"
        rows.append(("to keep up", f"{sizes}, which costs {max(pace['cost_db'], 0):.1f} dB"))
    if link := figures.get("link"):
        others = {"damaged": link["damaged"], "of our own": link["own"]}
        counts = "".join(f", {count:,} {kind}" for kind, count in others.items() if count)
        rows.append(("packets", f"{link['received']:,} intact{counts}"))
        rate = f"at {link['frames_per_s'] or 0:,.0f} frames a second"
        rows.append(("decoded", f"{_percent(link['decoded_share'])} of the time, {rate}"))
    return rows


def _levels(figures: dict[str, Any]) -> list[tuple[str, str]]:
    rows = []
    if figures["cancellation_db"] is not None:
        rows.append(("cancellation", f"{figures['cancellation_db']:.1f} dB"))
    if (above_db := figures["above_noise_db"]) is None:
        rows.append(("residual", "no noise floor to compare it with"))
    elif figures.get("sinr_db") is None:
        rows.append(("residual", f"{_off_floor(above_db)} the noise floor"))
    else:  # The spectrum shows the far end too.
        whole = f"{_off_floor(figures['residual_above_noise_db'])} the noise floor"
        rows.append(("residual", f"{whole}; {above_db:+.1f} dB without the far end"))
    if figures.get("sinr_db") is not None:
        rows.append(("far-end SINR", f"{figures['sinr_db']:.1f} dB"))
    return rows


def _off_floor(level_db: float) -> str:
    return f"{abs(level_db):.1f} dB {'below' if round(level_db, 1) < 0 else 'above'}"


def packet_row(frame: dict[str, Any]) -> str:
    state = "ours" if frame["own"] else "ok" if frame["fcs_ok"] else "bad FCS"
    return (
        f"{frame['start_sample']:>15,}  {frame['rate_mbps']:2} Mb/s  {frame['octets']:4} octets  "
        f"EVM {frame['evm_db']:5.1f} dB  {state:<4}  {frame['sender'] or ''}"
    ).rstrip()


def _percent(share: float | None) -> str:
    """Rounded down, so that 100 % always means that nothing was missed."""
    return f"{int(1000 * (share or 0)) / 10:g} %"


def spectrum_db(samples: np.ndarray, columns: int) -> np.ndarray | None:
    """Power density of the end of `samples`, scaled so that white noise reads as its power."""
    segments = min(len(samples) // _BINS, _SEGMENTS)
    if not segments:
        return None
    rows = samples[-segments * _BINS :].reshape(segments, _BINS)
    window = np.hanning(_BINS) ** 2  # Low sidelobes, since the band's edges span 50 dB.
    power = np.abs(np.fft.fft((rows - rows.mean()) * window)) ** 2
    density = np.fft.fftshift(power.mean(axis=0)) / np.sum(window**2)
    # Each column is the mean of the bins under it, or repeats one if it is narrower than a bin.
    edges = np.arange(columns + 1) * _BINS // columns
    widths = np.maximum(np.diff(edges), 1)
    return 10 * np.log10(np.add.reduceat(density, edges[:-1]) / widths + 1e-30)


class View:
    """Draws the figures, their history and each RX channel's three spectra as text."""

    def __init__(self, title: str, sample_rate_hz: float | None, noise: np.ndarray | None) -> None:
        self._title, self._rate_hz, self._noise = title, sample_rate_hz, noise
        self._history_db: deque[float] = deque(maxlen=_HISTORY_FRAMES)
        self._span_db = (np.inf, -np.inf)

    def render(
        self,
        figures: dict[str, Any],
        rx: np.ndarray,
        residual: np.ndarray,
        size: tuple[int, int],
        warnings: list[str],
        packets: list[dict[str, Any]] | None = None,
    ) -> Text:
        width, height = size
        rx, residual = np.atleast_2d(rx, residual)
        shown = min(len(rx), max(width // _LEAST_PANEL_COLUMNS, 1))
        columns = max(width // shown - _AXIS_COLUMNS - 1, 8)
        self._history_db.append(figures["cancellation_db"] or 0.0)
        lines = [Text(self._title, "bold")]
        fields = describe(figures)
        indent = max(14, *(len(name) + 2 for name, _ in fields))
        for name, value in fields:
            alarm = name == "dropped" or (name == "lost" and figures["lost_samples"])
            alarm = alarm or (name == "state" and figures["state"] != "cancelling")
            style = "red" if alarm else "bold" if name.endswith("cancellation") else ""
            lines.append(Text.assemble((f"  {name:<{indent}}", "dim"), (value, style)))
        lines[1].append(f"  {self._history(width - len(lines[1]) - 3)}", _RESIDUAL)
        for warning in warnings:
            wrapped = textwrap.wrap(f"warning: {escaped(warning)}", max(width - 2, 8))
            lines += [Text(f"  {line}", "yellow") for line in wrapped]
        if packets is not None:  # Always as many rows, so that the spectra stay in place.
            count = min(PACKET_ROWS, height // 8)
            latest = [""] * count + [packet_row(frame) for frame in packets[-count:]]
            lines += [Text(row, "cyan") for row in latest[len(latest) - count :]]
        rows = height - len(lines) - 4
        if rows >= 4:
            panels = [self._spectra(k, rx, residual, columns, rows) for k in range(shown)]
            lines += [Text(" ").join(parts) for parts in zip(*panels, strict=True)]
            lines += [self._legend()] * bool(panels[0])
        for line in lines:
            line.truncate(width)
        return Text("\n").join(lines)

    def _history(self, columns: int) -> str:
        """Cancellation over time, from 0 dB to the best seen."""
        recent = list(self._history_db)[-max(1, columns) :]
        best_db = max(*recent, 1.0)
        return "".join(_RAMP[round(7 * max(value, 0) / best_db)] for value in recent)

    def _spectra(
        self, channel: int, rx: np.ndarray, residual: np.ndarray, columns: int, rows: int
    ) -> list[Text]:
        """One RX channel's panel, under a heading."""
        rx_db, residual_db = (spectrum_db(each[channel], columns) for each in (rx, residual))
        noise = row_of(self._noise, channel)
        noise_db = None if noise is None else spectrum_db(noise, _FLOOR_BANDS)
        if noise_db is not None:  # Smooth, so that it reads as a line.
            places = (np.arange(columns) + 0.5) * _FLOOR_BANDS / columns - 0.5
            noise_db = np.interp(places, np.arange(_FLOOR_BANDS), noise_db)
        if rx_db is None or residual_db is None:
            return []
        floor_db = np.median(residual_db if noise_db is None else noise_db)
        # The scale only ever widens, so that the picture does not jump.
        low_db = min(self._span_db[0], 5 * np.floor(floor_db / 5) - 5)
        high_db = max(self._span_db[1], 5 * np.ceil(rx_db.max() / 5), low_db + 20)
        self._span_db = low_db, high_db
        row_db = (high_db - low_db) / rows

        # The figures are means over the band and over time, which hide a spur or a burst.
        peak_db = 0.0 if noise_db is None else np.max(residual_db - noise_db)
        heading = [f"RX {channel}"] * (len(rx) > 1)
        heading += [f"residual peaks {peak_db:.0f} dB up"] * bool(peak_db >= _PEAK_DB)
        lines = [Text(f"{'':{_AXIS_COLUMNS}}{': '.join(heading):{columns}}", "dim")]
        for row in reversed(range(rows)):
            base_db = low_db + row * row_db
            label = f"{base_db + row_db / 2:5.0f} ┤" if row % 2 == 0 else "      │"
            at_floor = noise_db is not None and (floor_db - base_db) // row_db == 0
            line = Text().append(*(("floor ┼", _NOISE) if at_floor else (label, "dim")))
            rx_fill, residual_fill = ((db - base_db) / row_db for db in (rx_db, residual_db))
            on_floor = np.zeros(columns, bool)
            if noise_db is not None:
                on_floor = (noise_db - base_db) // row_db == 0
            # A run of one style is one span: rich takes its time over each, and the radio waits.
            cells = zip(*_cells(rx_fill, residual_fill, on_floor), strict=True)
            for style, run in itertools.groupby(cells, key=lambda cell: cell[1]):
                line.append("".join(character for character, _ in run), style)
            lines.append(line)
        return [*lines, Text(" " * _AXIS_COLUMNS + self._axis(columns), "dim")]

    def _axis(self, columns: int) -> str:
        half, unit = (self._rate_hz / 2e6, " MHz") if self._rate_hz else (0.5, " cycles/sample")
        left, right = f"-{half:g}", f"+{half:g}{unit}"
        return f"{left:<{columns // 2}}0{right:>{columns - columns // 2 - 1}}"

    def _legend(self) -> Text:
        floor = ("" if self._noise is None else "─ noise floor   ", _NOISE)
        parts = (("   dB  ", "dim"), ("░ received   ", _RX), ("█ residual   ", _RESIDUAL), floor)
        return Text.assemble(*parts, ("Ctrl-C stops", "dim"))


def _cells(
    rx_fill: np.ndarray, residual_fill: np.ndarray, on_floor: np.ndarray
) -> tuple[list[str], list[str]]:
    """One row's characters and styles. Each trace has its own shape, so colour is not needed.

    The floor's line gives way wherever the residual's bar ends in the same cell.
    """
    eighths = np.clip(8 * residual_fill, 0, 8).astype(int)
    ends_here = (residual_fill >= 0) & (residual_fill < 1)
    bar = np.array(list(" " + _RAMP))[np.maximum(eighths, ends_here)]
    cases = [
        on_floor & ends_here,
        on_floor & (eighths == 8),
        on_floor,
        residual_fill >= 0,
        rx_fill >= 0.5,
    ]
    characters = np.select(cases, [bar, "─", "─", bar, "░"], " ")
    styles = np.select(cases, [_RESIDUAL, f"{_NOISE} on {_RESIDUAL}", _NOISE, _RESIDUAL, _RX], "")
    return characters.tolist(), styles.tolist()
