"""Steady-state SINR and digital attenuation against TX power, and where the theory stops."""

from collections import defaultdict
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from sdrsic.assess.spectrum import decibels
from sdrsic.errors import DivergenceError
from sdrsic.model import TwinSettings, link_budget
from sdrsic.model.settings import PRESETS
from sdrsic.model.theory import OperatingPoint, alms, anlms
from sdrsic.report.style import look_of, new_figure
from sdrsic.reproduce.drawing import KEY, legend_below, overlay, preset_title
from sdrsic.reproduce.experiment import Job, Plot
from sdrsic.reproduce.simulate import power, simulate, textbook

POWERS_DBM = range(-5, 26, 5)
STEPS: tuple[float, ...] = (0.05, 0.1)
SETTLING_SAMPLES = 10_000  # ANLMS's slowest mode falls 130 dB in this time, if TX is white.

_SCORED_SAMPLES = 6_000
_ALGORITHMS = {name: look_of(name)[1] for name in ("alms", "anlms")}
_ASSUMED = "white"
# What the theory assumes, then one departure from it at a time.
_TWINS: dict[str, dict[str, Any]] = {
    _ASSUMED: {"model": "paper", "waveform": "white"},
    "OFDM at 1x": {"model": "paper", "waveform": "paper", "sample_rate_hz": 20e6},
    "OFDM at 4x": {"model": "paper", "waveform": "paper"},
    "physical cascade": {"model": "physical", "waveform": "white"},
}
_DEPARTURES = list(_TWINS)[1:]


def jobs(trials: int, seed: int) -> list[Job]:
    cases = [(preset, _ASSUMED, STEPS) for preset in PRESETS]
    cases += [("type2", departure, STEPS[:1]) for departure in _DEPARTURES]
    return [
        partial(measure, preset, level, case, steps=steps, trials=trials, seed=seed)
        for (preset, case, steps), level in product(cases, POWERS_DBM)
    ]


def measure(
    preset: str,
    tx_power_dbm: float,
    case: str = _ASSUMED,
    *,
    steps: tuple[float, ...] = STEPS,
    trials: int,
    seed: int,
    scored_samples: int = _SCORED_SAMPLES,
) -> list[dict[str, Any]]:
    """One row for each canceller and step. Every trial draws its own channel.

    A trial that ends with more residual than RX has diverged: it is counted, and not averaged.
    """
    settings = TwinSettings.preset(preset, tx_power_dbm=tx_power_dbm, **_TWINS[case])
    point, budget = OperatingPoint.of(settings), link_budget(settings)
    bound = alms.step_bound(point)
    mses, received = defaultdict(list), []
    for trial in range(trials):
        _, tx, rx = simulate(settings, SETTLING_SAMPLES + scored_samples, seed, trial)
        received.append(power(rx))
        for algorithm, step in product(_ALGORITHMS, steps):
            try:
                residual = textbook(algorithm, point, step * bound).process(tx, rx)
            except DivergenceError:
                continue
            if (mse := power(residual[SETTLING_SAMPLES:])) < received[-1]:
                mses[algorithm, step].append(mse)

    expected = budget.power(budget.interference_dbm) + budget.power(budget.image_dbm)
    formulas = {"alms": (alms.mse, alms.mse_high_power), "anlms": (anlms.mse, anlms.mse_small_step)}
    rows = []
    for algorithm, step in product(_ALGORITHMS, steps):
        exact, closed = (formula(point, step * bound) for formula in formulas[algorithm])
        kept = np.array(mses.get((algorithm, step), np.nan))
        rows.append(
            {
                "preset": preset,
                "case": case,
                "tx_power_dbm": tx_power_dbm,
                "algorithm": algorithm,
                "step": step,
                "theory_sinr_db": point.sinr_db(exact),
                "closed_form_sinr_db": point.sinr_db(closed),
                "simulated_sinr_db": decibels(point.wanted_power / np.mean(kept)),
                "median_sinr_db": decibels(point.wanted_power / np.median(kept)),
                "theory_attenuation_db": decibels(np.array(expected / exact)),
                "simulated_attenuation_db": decibels(np.mean(received) / np.mean(kept)),
                "trials": trials,
                "diverged_trials": trials - len(mses.get((algorithm, step), ())),
            }
        )
    return rows


def plots(values: list[list[dict]]) -> list[Plot]:
    rows = [row for value in values for row in value]
    assumed = [row for row in rows if row["case"] == _ASSUMED]
    departed = [row for row in rows if row["case"] != _ASSUMED]
    return [_sinr(assumed), _attenuation(_where(assumed, step=STEPS[0])), _departures(departed)]


def _sinr(rows: list[dict]) -> Plot:
    figure, panels = new_figure(1, 2, size_in=(11, 4.8))
    for axes, preset in zip(panels, PRESETS, strict=True):
        for algorithm, step in product(_ALGORITHMS, STEPS):
            label = rf"{algorithm.upper()}, $\mu = {step}\,\mu_\mathrm{{max1}}$"
            line = _where(rows, preset=preset, algorithm=algorithm, step=step)
            _draw(axes, line, "sinr_db", label, dashed=step != STEPS[0])
        axes.set(title=preset_title(preset), xlabel="TX power (dBm)", ylabel="SINR (dB)")
    figure.suptitle(f"Steady-state SINR on white input ({KEY})")
    legend_below(figure, panels[0], 4)
    findings = []
    for algorithm in _ALGORITHMS:
        own = _where(rows, algorithm=algorithm)
        findings.append(
            f"{algorithm.upper()} is within {_miss(own, 'simulated', 'theory'):.2f} dB of theory "
            f"(the median trial {_miss(own, 'median', 'theory'):.2f}), and "
            f"{_miss(own, 'simulated', 'closed_form'):.2f} dB of the paper's closed form."
        )
    return Plot("sinr", figure, _without(rows, "attenuation"), findings)


def _attenuation(rows: list[dict]) -> Plot:
    figure, axes = new_figure(size_in=(7.5, 5))
    for preset, algorithm in product(PRESETS, _ALGORITHMS):
        label = f"{algorithm.upper()}, {preset_title(preset)}"
        line = _where(rows, preset=preset, algorithm=algorithm)
        _draw(axes, line, "attenuation_db", label, dashed=preset == "type1")
    axes.set(xlabel="TX power (dBm)", ylabel="power of RX over the residual (dB)")
    figure.suptitle(rf"Digital attenuation, $\mu = {STEPS[0]}\,\mu_\mathrm{{max1}}$ ({KEY})")
    legend_below(figure, axes, 4)
    linear, nonlinear = _at_full_power(rows, "simulated_attenuation_db", preset="type2")
    finding = f"Type 2 at 25 dBm: ALMS attenuates by {linear:.1f} dB, ANLMS by {nonlinear:.1f} dB."
    return Plot("digital_attenuation", figure, _without(rows, "sinr"), [finding])


def _departures(rows: list[dict]) -> Plot:
    """Drawn from the median trial: near instability, one burst would set the mean."""
    figure, panels = new_figure(1, len(_DEPARTURES), sharey=True, size_in=(12, 4.8))
    findings = []
    for axes, case in zip(panels, _DEPARTURES, strict=True):
        for algorithm, colour in _ALGORITHMS.items():
            line = _where(rows, case=case, algorithm=algorithm)
            levels = ([row[key] for row in line] for key in ("theory_sinr_db", "median_sinr_db"))
            overlay(axes, POWERS_DBM, *levels, colour=colour, label=algorithm.upper())
        axes.set(title=case, xlabel="TX power (dBm)")
        linear, nonlinear = _at_full_power(rows, "median_sinr_db", case=case)
        finding = f"{case}, 25 dBm: median SINR is {linear:.1f} dB (ALMS), {nonlinear:.1f} (ANLMS)."
        for row in _where(rows, case=case, tx_power_dbm=POWERS_DBM[-1]):
            if count := row["diverged_trials"]:
                note = f"{row['algorithm'].upper()} diverged in {count} of {row['trials']} trials."
                axes.text(0.04, 0.04, note, transform=axes.transAxes, fontsize=9)
                finding += f" {note}"
        findings.append(finding)
    panels[0].set_ylabel(f"SINR after {SETTLING_SAMPLES:,} samples (dB)")
    figure.suptitle(
        rf"Beyond the theory: Type 2, $\mu = {STEPS[0]}\,\mu_\mathrm{{max1}}$ "
        "(lines: theory; markers: the median trial)"
    )
    legend_below(figure, panels[0], 2)
    return Plot("departures", figure, _without(rows, "attenuation"), findings)


def _draw(axes: Any, line: list[dict], quantity: str, label: str, dashed: bool = False) -> None:
    theory, simulated = ([row[f"{k}_{quantity}"] for row in line] for k in ("theory", "simulated"))
    colour = _ALGORITHMS[line[0]["algorithm"]]
    overlay(axes, POWERS_DBM, theory, simulated, colour=colour, label=label, dashed=dashed)


def _where(rows: list[dict], **wanted: Any) -> list[dict]:
    return [row for row in rows if wanted.items() <= row.items()]


def _without(rows: list[dict], word: str) -> list[dict]:
    return [{key: value for key, value in row.items() if word not in key} for row in rows]


def _at_full_power(rows: list[dict], key: str, **wanted: Any) -> list[float]:
    return [row[key] for row in _where(rows, tx_power_dbm=POWERS_DBM[-1], **wanted)]


def _miss(rows: list[dict], measured: str, predicted: str) -> float:
    return max(abs(row[f"{measured}_sinr_db"] - row[f"{predicted}_sinr_db"]) for row in rows)
