"""The condition number of the ANLMS covariance, against input power and Tx mixer gain."""

from functools import partial

import numpy as np

from sdrsic.model.filters import gaussian
from sdrsic.model.theory import OperatingPoint, anlms
from sdrsic.report.style import COLOURS, new_figure
from sdrsic.reproduce.drawing import KEY, legend_below, overlay
from sdrsic.reproduce.experiment import Job, Plot
from sdrsic.units import from_db, to_db

_GAINS_DB = {0: "green", 3: "orange", 6: "blue", 9: "purple"}
_INPUT_POWERS_DB = np.arange(-25, 0.1, 0.25)
_SAMPLES = 4096


def jobs(trials: int, seed: int) -> list[Job]:
    return [partial(unit_covariance, trials, seed)]


def unit_covariance(trials: int, seed: int) -> np.ndarray:
    """The sample covariance of the regressor for s = k = 1. Other values only scale it."""
    total = np.zeros((18, 18), complex)
    for trial in range(trials):
        x = gaussian(_SAMPLES + 4, 1.0, np.random.default_rng([seed, trial]))
        lagged = np.lib.stride_tricks.sliding_window_view(x, 5)[:, ::-1]
        half = np.hstack([lagged, (np.abs(lagged) ** 2 * lagged)[:, :4]])
        regressors = np.hstack([half, half.conj()])
        total += regressors.conj().T @ regressors
    return total / (trials * _SAMPLES)


def plots(values: list[np.ndarray]) -> list[Plot]:
    figure, axes = new_figure(size_in=(7.5, 5))
    rows = []
    for gain_db, colour in _GAINS_DB.items():
        line = [_row(values[0], gain_db, power_db) for power_db in _INPUT_POWERS_DB]
        theory, simulated = ([row[key] for row in line] for key in ("theory", "simulated"))
        label = f"$k$ = {gain_db} dB"
        overlay(
            axes, _INPUT_POWERS_DB, theory, simulated, colour=COLOURS[colour], label=label, every=4
        )
        rows += line
    printed = [row["as_printed"] for row in rows if row["mixer_gain_db"] == 6]
    axes.plot(_INPUT_POWERS_DB, printed, ":", color=COLOURS["black"], label="6 dB, as printed")
    axes.set(xlabel="input power $s$ (dB)", ylabel="condition number", yscale="log", ylim=(3, 3e3))
    figure.suptitle(f"Conditioning of ANLMS ({KEY})")
    legend_below(figure, axes, 5)

    least = min(row["simulated"] for row in rows)
    best_db = to_db(anlms.best_input_power(from_db(6) ** 1.5))
    finding = (
        f"The least condition number is {least:.2f} (theory {5 + 2 * 6**0.5:.2f}, printed "
        f"{_as_printed(1 / 6):.2f}); for k = 6 dB it lies at s = {best_db:.1f} dB."
    )
    return [Plot("condition_number", figure, rows, [finding])]


def _row(unit: np.ndarray, gain_db: float, power_db: float) -> dict[str, float]:
    point = OperatingPoint(input_power=from_db(power_db), imd_gain=from_db(gain_db) ** 1.5)
    ratio = point.imd_gain * point.input_power
    scales = np.repeat([1, ratio] * 2, [5, 4] * 2)
    return {
        "mixer_gain_db": gain_db,
        "input_power_db": power_db,
        "theory": anlms.condition_number(point),
        "simulated": float(np.linalg.cond(unit * np.outer(scales, scales))),
        "as_printed": _as_printed(ratio**2),
    }


def _as_printed(e: float) -> float:
    """The paper's formula, with its misprinted root. It too is least at e = 1/6."""
    root = (1 - 2 * e + 36 * e**2) ** 0.5
    return (1 + 6 * e + root) / (1 + 6 * e - root)
