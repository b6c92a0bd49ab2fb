"""Each plot, drawn on axes that the caller owns. A user's text comes only through `literal`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator, NullFormatter
from matplotlib.transforms import ScaledTranslation

from sdrsic.assess.assessment import Assessment, left_much_alone, took_time_to_converge
from sdrsic.assess.phase_noise import PhaseNoise
from sdrsic.assess.spectrum import bins_for, decibels, density, frequencies
from sdrsic.report.amplifier import Amplifier
from sdrsic.report.breakdown import Stage
from sdrsic.report.headline import label_and_colour
from sdrsic.report.in_band import PathResponse
from sdrsic.report.loopback import Loop
from sdrsic.report.style import COLOURS
from sdrsic.units import to_db

if TYPE_CHECKING:
    from sdrsic.assess.link import Reception

_PATHS = {
    "linear": ("Linear", COLOURS["orange"]),
    "image": ("I/Q image", COLOURS["green"]),
    "nonlinear": ("Distortion", COLOURS["purple"]),
}
_FLOOR: dict[str, Any] = {"color": COLOURS["black"], "linewidth": 1.0, "linestyle": (0, (4, 2))}
_CURVE_POINTS = 240
_LONG_SAMPLES = 1 << 20
_IMPULSE_RANGE_DB = 70
_SCATTERED = 4000


def signed(value: float, digits: int = 1) -> str:
    """With a true minus sign, and never "-0.0"."""
    return f"{value:z.{digits}f}".replace("-", "\N{MINUS SIGN}")


def noise_floor_db(result: Assessment) -> float | None:
    """Against the power of RX."""
    evidence = result._evidence
    return to_db(evidence.noise_power / evidence.shown_power) if evidence.noise_power else None


def level_text(result: Assessment, level_db: float) -> str:
    """A level against RX, in dBm if that is calibrated."""
    rx_dbm = result.rx_dbm
    return f"{signed(level_db)} dB" if rx_dbm is None else f"{signed(level_db + rx_dbm)} dBm"


def floor_name(result: Assessment) -> str:
    return "TX silent" if result._evidence.signal_in_noise else "Noise floor"


def draw_spectra(
    axes: Axes, result: Assessment, stages: list[Stage], with_levels: bool = True
) -> None:
    bins = bins_for(min(len(stage.samples) for stage in stages))
    frequency = _frequency_axis(axes, result.sample_rate_hz) * frequencies(bins)
    levels = [decibels(density(stage.samples, bins)) for stage in stages]
    peak, unit = levels[0].max(), "dB from peak of RX"
    if result.rx_dbm is not None:
        peak = to_db(result.sample_rate_hz or 1) - result.rx_dbm
        unit = "dBm/Hz" if result.sample_rate_hz else "dBm in the sampled bandwidth"
    for stage, level in zip(stages, levels, strict=True):
        label = stage.label
        if with_levels and (stage.name != "rx" or result.rx_dbm is not None):
            label += f", {level_text(result, stage.level_db)}"
        axes.plot(frequency, level - peak, color=stage.colour, linewidth=1.3, label=label)
    evidence, floor_db = result._evidence, noise_floor_db(result)
    if evidence.noise is not None and floor_db is not None:
        noise = evidence.noise.astype(complex) / evidence.shown_power**0.5
        levels.append(decibels(density(noise - noise.mean(), bins)))
        label = floor_name(result) + f", {level_text(result, floor_db)}" * with_levels
        axes.plot(frequency, levels[-1] - peak, label=label, **_FLOOR)
    bottom = max(np.percentile(levels, 3, axis=1).min(), stages[-1].level_db - 50)
    axes.set_ylim(max(bottom, levels[0].max() - 180) - peak - 6, np.max(levels) - peak + 4)
    axes.set_ylabel(f"Density ({unit})")
    _legend(axes, columns=2 if with_levels else 3)


def draw_depths(
    axes: Axes, result: Assessment, stages: list[Stage], notes: Sequence[str] = ()
) -> None:
    """A bar for each of `stages`, from the top down."""
    depths_db = [-stage.level_db for stage in stages]
    places = range(len(stages))
    axes.barh(places, depths_db, 0.5, color=[stage.colour for stage in stages])
    for place, depth_db, note in zip(places, depths_db, notes or [""] * len(stages), strict=True):
        axes.annotate(
            f"{signed(depth_db)} dB{note}",
            (0, place - 0.25),
            (4, 3),
            textcoords="offset points",
            fontsize=10,
        )
    if (floor_db := noise_floor_db(result)) is not None:
        axes.axvline(-floor_db, label=f"{floor_name(result)}, {signed(-floor_db)} dB", **_FLOOR)
        _legend(axes, columns=1)
    axes.set_yticks(places, [stage.label for stage in stages], fontsize=10)
    axes.set(ylim=(max(len(stages), 3) - 0.5, -0.7), xlabel="Cancellation (dB)")
    axes.set_xlim(min(0, *depths_db), 1.05 * max(*depths_db, -(floor_db or 0), 1))
    axes.grid(visible=False, axis="y")


def draw_phase_noise(axes: Axes, noise: PhaseNoise, sample_rate_hz: float | None) -> None:
    rate = sample_rate_hz or 1.0
    level = decibels(noise.density / rate)
    axes.plot(rate * noise.offsets, level, ".-", color=COLOURS["blue"], linewidth=1.3)
    axes.set_xscale("log")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set_xlim(0.8 * rate * noise.offsets[0], rate / 2)
    axes.set_ylim(np.nanmin(level) - 10, np.nanmax(level) + 10)
    if sample_rate_hz:
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.set(xlabel="Offset from carrier (Hz)", ylabel="Phase noise (dBc/Hz)")
    else:
        axes.set(xlabel="Offset (cycles a sample)", ylabel="Phase noise (dBc per cycle a sample)")


def draw_history(axes: Axes, result: Assessment) -> None:
    evidence = result._evidence
    edges = evidence.curve.edges
    if result.samples - evidence.scored.stop < 1024:
        # The last few samples depend on TX from beyond the recording; the score omits them too.
        edges = edges[: max(np.searchsorted(edges, evidence.scored.stop, "right"), 3)]
    # Convergence would not fill one pixel of a long recording, but what comes later must show too.
    later = result.events or left_much_alone(result)
    logarithmic = result.samples > _LONG_SAMPLES and took_time_to_converge(result) and not later
    grid = (np.geomspace if logarithmic else np.linspace)(edges[1], edges[-1], _CURVE_POINTS)
    kept = np.unique([0, *np.searchsorted(edges, grid).clip(max=len(edges) - 1)])
    rx_level, level = (
        decibels(
            np.add.reduceat((curve.power * np.diff(curve.edges))[: len(edges) - 1], kept[:-1])
            / np.diff(edges[kept])
            / evidence.shown_power
        )
        for curve in (evidence.rx_curve, evidence.curve)
    )
    centres = (edges[kept][:-1] + edges[kept][1:]) / 2

    zero = result.rx_dbm or 0.0
    colour = label_and_colour(result)[1]
    axes.plot(centres, zero + rx_level, color=COLOURS["red"], linewidth=1.3, label="RX")
    axes.plot(centres, zero + level, color=colour, linewidth=1.3, label="Residual")
    floor_db = noise_floor_db(result)
    if floor_db is not None:
        axes.axhline(zero + floor_db, label=floor_name(result), **_FLOOR)
    for span, colour, label in (
        (evidence.lead_in, COLOURS["grey"], "Lead-in"),
        (evidence.scored, COLOURS["sky"], "Scored"),
    ):
        if span:
            axes.axvspan(span.start, span.stop, color=colour, alpha=0.16, linewidth=0, label=label)
    height = axes.get_xaxis_transform()
    if passed := [(s.start, len(s)) for s in evidence.passed if len(s) > result.samples // 1000]:
        axes.broken_barh(
            passed, (0, 0.04), color=COLOURS["red"], label="Bypassed", transform=height
        )
    frozen = [] if evidence.frozen_at is None else [evidence.frozen_at]
    for samples, colour, label in (
        (frozen, COLOURS["green"], "Frozen"),
        (
            [e.sample for e in result.events if e.kind == "realigned"],
            COLOURS["orange"],
            "Realigned",
        ),
        ([e.sample for e in result.events if e.kind == "refitted"], COLOURS["purple"], "Refitted"),
    ):
        if samples:
            axes.vlines(samples, 0, 1, colour, ":", label=label, transform=height)

    final_db = to_db(evidence.rx_power / evidence.shown_power) - result.cancellation_db
    lowest = min(np.percentile(level, 2), final_db, floor_db or 0, -10)
    lowest = max(lowest, min(final_db - 30, floor_db or 0), -180)
    axes.set_ylim(zero + lowest - 6, zero + max(level.max(), rx_level.max(), 0) + 4)
    if logarithmic:
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    axes.set_xlim(centres[0] if logarithmic else 0, result.samples)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    duration = ""
    if result.sample_rate_hz:
        seconds = float(f"{result.samples / result.sample_rate_hz:.3g}")
        duration = f" ({EngFormatter('s')(seconds)} in all)"
    unit = "dB from RX as scored" if result.rx_dbm is None else "dBm"
    axes.set(xlabel=f"RX sample{duration}", ylabel=f"Power ({unit})")
    _legend(axes, columns=3)


def draw_impulses(axes: Axes, loop: Loop, sample_rate_hz: float | None) -> None:
    linear = loop.responses["linear"]
    lobe = 2.5 / np.ptp(linear.frequency)
    first, last = min(loop.lags[0], -2 * lobe), max(loop.lags[-1], 2 * lobe)
    delay = np.linspace(first, last, int(np.clip(20 * (last - first) / lobe, 600, 2400)))
    scale, unit = 1.0, "samples"
    if sample_rate_hz:
        per_second, unit = _prefixed(np.abs(delay).max() / sample_rate_hz, "s")
        scale = per_second / sample_rate_hz
    main = linear.impulse(delay)
    peak = np.abs(main).max()
    for name, response in loop.responses.items():
        label, colour = _PATHS[name]
        level = decibels(np.abs(response.impulse(delay) / peak) ** 2)
        axes.plot(scale * delay, level, color=colour, linewidth=1.4, label=label)
    lone = PathResponse(linear.frequency, np.ones(len(linear.frequency)))
    level = decibels(np.abs(lone.impulse(delay - delay[np.abs(main).argmax()])) ** 2)
    axes.plot(scale * delay, level, color=COLOURS["grey"], lw=0.8, zorder=1.5, label="One path")
    axes.set(xlabel=f"Delay ({unit})", ylabel="Magnitude (dB from main path)")
    axes.set(xlim=scale * delay[[0, -1]], ylim=(-_IMPULSE_RANGE_DB, 4))
    _legend(axes, columns=2)


def draw_responses(axes: Axes, loop: Loop, sample_rate_hz: float | None) -> None:
    scale = _frequency_axis(axes, sample_rate_hz)
    mean = np.mean(np.abs(loop.responses["linear"].gain) ** 2)
    lowest = -10.0
    for name, response in loop.responses.items():
        label, colour = _PATHS[name]
        level = decibels(np.abs(response.gain) ** 2 / mean)
        axes.plot(scale * response.frequency, level, color=colour, linewidth=1.4, label=label)
        lowest = min(lowest, np.percentile(level, 5))
    reach = 1.08 * scale * np.abs(loop.responses["linear"].frequency).max()
    axes.set_xlim(-reach, reach)
    axes.set_ylim(lowest - 6, max(axes.get_ylim()[1], 4))
    axes.set_ylabel("Gain (dB from linear mean)")
    _legend(axes, columns=2)


def draw_am_am(axes: Axes, amplifier: Amplifier) -> None:
    curve, points = (decibels(np.abs(g) ** 2) for g in (amplifier.sweep()[1], amplifier.gains))
    _draw_curve(axes, amplifier, curve, points, least_span=0.2)
    axes.set_ylabel("Gain change (dB)")


def draw_am_pm(axes: Axes, amplifier: Amplifier) -> None:
    curve, points = (np.angle(g, deg=True) for g in (amplifier.sweep()[1], amplifier.gains))
    _draw_curve(axes, amplifier, curve, points, least_span=2.0)
    axes.set_ylabel("Phase change (degrees)")


def draw_constellation(axes: Axes, reception: "Reception") -> None:
    points = reception.points
    axes.plot(points.real, points.imag, ".", color=COLOURS["blue"], **_dots(0.45))
    axes.set(xlim=(-1.6, 1.6), ylim=(-1.6, 1.6), aspect="equal", xlabel="I", ylabel="Q")
    axes.set(xticks=[-1, 0, 1], yticks=[-1, 0, 1])


def _draw_curve(
    axes: Axes, amplifier: Amplifier, curve: np.ndarray, points: np.ndarray, least_span: float
) -> None:
    input_db = amplifier.sweep()[0]
    # The rare peaks are the interesting samples, so only the others are thinned.
    order = np.argsort(amplifier.amplitudes)
    shown = np.union1d(order[:: len(order) // _SCATTERED + 1], order[-200:])
    levels_db = decibels(amplifier.amplitudes[shown] ** 2)
    axes.plot(levels_db, points[shown], ".", color=COLOURS["sky"], label="Samples", **_dots(0.5))
    axes.plot(input_db, curve, color=COLOURS["black"], linewidth=1.5, label="Fitted curve")
    low, high = np.percentile([*points, 0], [4, 96])
    low, high = min(low, curve.min()), max(high, curve.max())
    half = 0.62 * max(high - low, least_span)
    axes.set_ylim((low + high) / 2 - half, (low + high) / 2 + half)
    axes.set_xlim(input_db[0], input_db[-1] + 1.5)
    axes.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    axes.set_xlabel("TX power (dB from its mean)")
    _legend(axes, columns=2, markerscale=4)


def _dots(alpha: float) -> dict[str, Any]:
    return {"markersize": 3, "markeredgewidth": 0, "alpha": alpha, "rasterized": True}


def _frequency_axis(axes: Axes, sample_rate_hz: float | None) -> float:
    """Label it, and return its units in one cycle a sample."""
    scale, unit = 1.0, "cycles a sample"
    if sample_rate_hz:
        per_hertz, unit = _prefixed(sample_rate_hz / 2, "Hz")
        scale = per_hertz * sample_rate_hz
    axes.set(xlabel=f"Frequency from carrier ({unit})", xlim=(-scale / 2, scale / 2))
    axes.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10]))
    return scale


def _prefixed(value: float, unit: str) -> tuple[float, str]:
    """The factor that brings `value` between 1 and 1000, and the unit that it is then in."""
    exponent = int(np.clip(np.floor(np.log10(value) / 3), -4, 4)) * 3
    return 10.0**-exponent, EngFormatter.ENG_PREFIXES[exponent] + unit


def _legend(axes: Axes, columns: int, **options: Any) -> None:
    """Under the axis label, where it hides no trace whatever the data."""
    below = axes.transAxes + ScaledTranslation(0, -0.45, axes.figure.dpi_scale_trans)
    axes.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        ncols=columns,
        frameon=False,
        fontsize=9,
        handlelength=1.6,
        columnspacing=1.2,
        borderpad=0,
        **options,
    )
