"""The mean error of the weights as they adapt: ALMS keeps a bias, and ANLMS does not."""

from functools import partial
from itertools import product

import numpy as np

from sdrsic.model import Twin, TwinSettings
from sdrsic.model.theory import OperatingPoint, alms, anlms
from sdrsic.report.style import COLOURS, new_figure
from sdrsic.reproduce.drawing import KEY, legend_below, overlay
from sdrsic.reproduce.experiment import Job, Plot, batches
from sdrsic.reproduce.simulate import simulate, textbook

SETTINGS = TwinSettings.preset(
    "type2", model="paper", waveform="white", tx_power_dbm=25, channel_seed=1
)
STEPS = (0.05, 0.1)

_THEORIES = {"alms": alms.mean_weight_error, "anlms": anlms.mean_weight_error}
_ITERATIONS = np.arange(0, 8001, 100)
_SETTLED = _ITERATIONS >= 6000


def jobs(trials: int, seed: int) -> list[Job]:
    return [partial(weight_paths, batch, seed) for batch in batches(trials)]


def weight_paths(trials: range, seed: int) -> np.ndarray:
    """The weights h of each canceller, shaped (trial, algorithm, step, iteration, tap)."""
    point = OperatingPoint.of(SETTINGS)
    paths = np.zeros((len(trials), 2, len(STEPS), len(_ITERATIONS), point.taps), complex)
    for path, trial in zip(paths, trials, strict=True):
        _, tx, rx = simulate(SETTINGS, _ITERATIONS[-1], seed, trial)
        for (a, algorithm), (s, step) in product(enumerate(_THEORIES), enumerate(STEPS)):
            canceller = textbook(algorithm, point, step * alms.step_bound(point))
            for n in range(1, len(_ITERATIONS)):
                span = slice(_ITERATIONS[n - 1], _ITERATIONS[n])
                canceller.process(tx[span], rx[span])
                path[a, s, n] = canceller.weights[: point.taps]
    return paths


def plots(values: list[np.ndarray]) -> list[Plot]:
    weights = Twin(SETTINGS, np.random.default_rng(0)).weights
    point = OperatingPoint.of(SETTINGS, weights)
    errors = np.concatenate(values).mean(axis=0) - weights.h
    figure, panels = new_figure(1, 2, sharey=True, size_in=(11, 4.8))
    rows, norm = [], np.linalg.norm(weights.h)
    for (a, algorithm), (s, step), tap in product(enumerate(_THEORIES), enumerate(STEPS), (0, 1)):
        predicted = _THEORIES[algorithm](point, weights, step * alms.step_bound(point), _ITERATIONS)
        theory, simulated = (np.abs(e[:, tap]) / norm for e in (predicted, errors[a, s]))
        overlay(
            panels[a], _ITERATIONS, theory, simulated,
            colour=COLOURS[("blue", "red")[tap]], dashed=bool(s), every=2,
            label=rf"$h_{tap + 1}$, $\mu = {step}\,\mu_\mathrm{{max1}}$",
        )  # fmt: skip
        case = {"algorithm": algorithm, "step": step, "tap": tap + 1}
        rows += [
            {**case, "iteration": n, "theory_error": t, "simulated_error": e}
            for n, t, e in zip(_ITERATIONS, theory, simulated, strict=True)
        ]
    for axes, algorithm in zip(panels, _THEORIES, strict=True):
        axes.set(title=algorithm.upper(), xlabel="iteration", yscale="log", ylim=(1e-6, 2))
    panels[0].set_ylabel("|mean weight error| / ‖h‖")
    figure.suptitle(f"Weight error, Type 2 at 25 dBm ({KEY})")
    legend_below(figure, panels[0], 4)

    bias = alms.bias(point, weights)[: point.taps]
    settled = errors[:, :, _SETTLED].mean(axis=2) / np.linalg.norm(bias)
    miss = np.linalg.norm(settled[0] - bias / np.linalg.norm(bias), axis=1).max()
    left = np.linalg.norm(settled[1], axis=1).max()
    finding = f"The ALMS bias is within {miss:.2%} of theory; ANLMS leaves {left:.2%} of it."
    return [Plot("weight_error", figure, rows, [finding])]
