"""The power of each signal component at the ADC, against TX power."""

from functools import partial
from itertools import product

import numpy as np

from sdrsic.assess.spectrum import decibels
from sdrsic.model import Transmitter, Twin, TwinSettings, link_budget
from sdrsic.model.settings import PRESETS
from sdrsic.report.style import COLOURS, new_figure
from sdrsic.reproduce.drawing import KEY, legend_below, overlay, preset_title
from sdrsic.reproduce.experiment import Job, Plot
from sdrsic.reproduce.simulate import power

_POWERS_DBM = range(-5, 26, 5)
_SAMPLES = 2048
_COMPONENTS = {
    "interference": ("self-interference", "blue"),
    "image": ("its image", "sky"),
    "imd": ("IMD", "red"),
    "imd_image": ("image of the IMD", "orange"),
    "wanted": ("wanted signal", "green"),
    "thermal": ("thermal noise", "grey"),
    "quantisation": ("quantisation noise", "purple"),
}


def jobs(trials: int, seed: int) -> list[Job]:
    return [partial(measure, *case, trials, seed) for case in product(PRESETS, _POWERS_DBM)]


def measure(preset: str, tx_power_dbm: float, trials: int, seed: int) -> list[dict]:
    settings = TwinSettings.preset(
        preset, model="paper", waveform="white", tx_power_dbm=tx_power_dbm
    )
    # The far end is slow to start and the same in every trial, so only the first has one.
    linked = settings.replace(wanted_power_dbm=settings.sensitivity_dbm)
    powers: dict[str, list[np.ndarray]] = {name: [] for name in _COMPONENTS}
    for trial in range(trials):
        rng = np.random.default_rng([seed, trial])
        tx = Transmitter(settings, rng).take(_SAMPLES if trial else 8 * _SAMPLES)
        for name, part in Twin(settings if trial else linked, rng).components(tx).items():
            powers[name].append(power(part))

    budget = link_budget(settings)
    full_scale_dbm = budget.full_scale_dbm + budget.receiver_gain_db
    return [
        {
            "preset": preset,
            "tx_power_dbm": tx_power_dbm,
            "component": name,
            "theory_dbm": getattr(budget, f"{name}_dbm") + budget.receiver_gain_db,
            "simulated_dbm": decibels(np.mean(each)) + full_scale_dbm,
        }
        for name, each in powers.items()
    ]


def plots(values: list[list[dict]]) -> list[Plot]:
    rows = [row for value in values for row in value]
    figure, panels = new_figure(1, 2, sharey=True, size_in=(11, 5))
    for axes, preset in zip(panels, PRESETS, strict=True):
        for name, (label, colour) in _COMPONENTS.items():
            line = [row for row in rows if (row["preset"], row["component"]) == (preset, name)]
            levels = ([row[key] for row in line] for key in ("theory_dbm", "simulated_dbm"))
            overlay(axes, _POWERS_DBM, *levels, colour=COLOURS[colour], label=label)
        axes.set(title=preset_title(preset), xlabel="TX power (dBm)")
    panels[0].set_ylabel("power at the ADC (dBm)")
    figure.suptitle(f"Signal components before digital cancellation ({KEY})")
    legend_below(figure, panels[0], 4)
    worst_db = max(abs(row["simulated_dbm"] - row["theory_dbm"]) for row in rows)
    finding = f"Every component is within {worst_db:.2f} dB of the link budget."
    return [Plot("component_powers", figure, rows, [finding])]
