"""The figure of a sweep: what each canceller leaves as TX rises."""

from typing import TYPE_CHECKING, Any

import numpy as np

from sdrsic.report.style import COLOURS, look_of, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The markers differ in size too, since curves at the floor lie on top of each other.
_MARKERS = {"linear": ("s", 8.0), "alms": ("^", 7.0), "anlms": ("D", 4.5), "auto": ("o", 3.5)}


def sweep_figure(rows: list[dict[str, Any]], title: str) -> "Figure":
    """Levels on the left. On the right the far end's SINR where it is known, else cancellation.

    Each RX has its own pair of panels.
    """
    channels = list(dict.fromkeys(row.get("channel") for row in rows))
    figure, axes = new_figure(len(channels), 2, sharex=True)
    for channel, (levels, depths) in zip(channels, np.reshape(axes, (-1, 2)), strict=True):
        _draw([row for row in rows if row.get("channel") == channel], levels, depths)
        for panel in () if channel is None else (levels, depths):
            panel.set_title(f"RX {channel}: {panel.get_title()[0].lower()}{panel.get_title()[1:]}")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    figure.suptitle(title, parse_math=False)
    return figure


def _draw(rows: list[dict[str, Any]], levels: Any, depths: Any) -> None:
    def column(name: str) -> np.ndarray:
        return np.array([row[name] for row in rows], float)  # None becomes NaN, a break in a line.

    in_dbm = rows[0]["tx_power_dbm"] is not None
    tx_db = column("tx_power_dbm" if in_dbm else "tx_gain_db")
    # Levels are restated at the first RX gain, so that a lower one later makes no step in them.
    lowered_db = np.nan_to_num(column("rx_gain_db")[0] - column("rx_gain_db"))
    rx_dbfs, noise_dbfs = column("rx_dbfs") + lowered_db, column("noise_dbfs") + lowered_db
    far_end = not np.isnan(column("auto_sinr_db")).all()

    levels.plot(tx_db, rx_dbfs, ".-", color=COLOURS["black"], label="received")
    for name, (marker, size) in _MARKERS.items():
        label, colour = look_of(name)
        style = {"label": label, "color": colour, "marker": marker, "markersize": size}
        levels.plot(tx_db, column(f"{name}_dbfs") + lowered_db, **style)
        depths.plot(tx_db, column(f"{name}_{'sinr' if far_end else 'cancellation'}_db"), **style)
    floor = {"color": COLOURS["grey"], "alpha": 0.35, "linewidth": 7, "zorder": 1}
    levels.plot(tx_db, noise_dbfs, label="noise floor", **floor)
    if not far_end:
        depths.plot(tx_db, rx_dbfs - noise_dbfs, **floor)

    rx_gain_db = rows[0]["rx_gain_db"]
    at_gain = "" if rx_gain_db is None else f" at {rx_gain_db:.0f} dB of RX gain"
    levels.set(title="What each canceller leaves", ylabel=f"level (dBFS{at_gain})")
    if far_end:
        depths.set(title="The far end after cancelling", ylabel="SINR (dB)")
    else:
        depths.set(title="How deep each cancels", ylabel="cancellation (dB)")
    for panel in (levels, depths):
        panel.set_xlabel("TX power (dBm)" if in_dbm else "TX gain (dB)")
