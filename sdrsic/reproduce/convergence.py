"""How fast ANLMS converges, with and without whitening.

The paper's step is 0.005 mu_max2. By its definition that is the mean-square bound, but its
iteration counts are near those for the far larger bound on the mean. Both are run.
"""

from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from sdrsic.assess.spectrum import decibels
from sdrsic.model import Twin, TwinSettings
from sdrsic.model.theory import OperatingPoint, anlms
from sdrsic.report.style import COLOURS, new_figure
from sdrsic.reproduce.drawing import KEY, legend_below, overlay
from sdrsic.reproduce.experiment import Job, Plot, batches
from sdrsic.reproduce.simulate import power, simulate, textbook

_STEP = 0.005
_SETTLED_DB = 1.0
_POINTS = 200
_BOUNDS = {"mean square": anlms.step_bound, "mean": anlms.mean_step_bound}


class Case(NamedTuple):
    bound: str
    input_power_db: float
    whitened: bool
    samples: int

    @property
    def settings(self) -> TwinSettings:
        return TwinSettings.preset(
            "type2", model="paper", waveform="white", tx_power_dbm=15, channel_seed=1,
            input_power_db=self.input_power_db,
        )  # fmt: skip

    @property
    def mu(self) -> float:
        point = OperatingPoint.of(self.settings)
        return _STEP * _BOUNDS[self.bound](point, whitened=self.whitened)

    @property
    def label(self) -> str:
        return "whitened" if self.whitened else f"s = {self.input_power_db:g} dB"


CASES = (
    Case("mean square", -10, False, 540_000),
    Case("mean square", -13, False, 260_000),
    Case("mean square", -13, True, 140_000),
    Case("mean", -10, False, 16_000),
    Case("mean", -13, False, 16_000),
    Case("mean", -13, True, 4_000),
)


def jobs(trials: int, seed: int) -> list[Job]:
    return [partial(learn, case, batch, seed) for case, batch in product(CASES, batches(trials))]


def learn(case: Case, trials: range, seed: int) -> np.ndarray:
    """The mean square error in each of 200 equal stretches, one row a trial."""
    settings, mu = case.settings, case.mu
    point = OperatingPoint.of(settings)
    curves = []
    for trial in trials:
        _, tx, rx = simulate(settings, case.samples, seed, trial)
        residual = textbook("anlms", point, mu, whitened=case.whitened).process(tx, rx)
        curves.append(power(residual.reshape(_POINTS, -1)))
    return np.array(curves)


def predict(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The middle of each stretch, and the theory's mean square error over it."""
    weights = Twin(case.settings, np.random.default_rng(0)).weights
    point = OperatingPoint.of(case.settings, weights)
    within = ((np.arange(10 * _POINTS) + 0.5) * case.samples / (10 * _POINTS)).astype(int)
    curve = anlms.learning_curve(point, weights, case.mu, within, whitened=case.whitened)
    return within.reshape(_POINTS, -1).mean(axis=1), curve.reshape(_POINTS, -1).mean(axis=1)


def plots(values: list[np.ndarray]) -> list[Plot]:
    figure, panels = new_figure(1, 2, sharey=True, size_in=(11, 4.8))
    curves = np.concatenate(values).reshape(len(CASES), -1, _POINTS).mean(axis=1)
    rows = []
    counts: dict[str, list[str]] = {bound: [] for bound in _BOUNDS}
    for case, curve, colour in zip(CASES, curves, ("orange", "blue", "green") * 2, strict=True):
        point = OperatingPoint.of(case.settings)
        iterations, predicted = predict(case)
        theory, simulated = (decibels(point.wanted_power / mse) for mse in (predicted, curve))
        axes = panels[list(_BOUNDS).index(case.bound)]
        overlay(
            axes, iterations / 1e3, theory, simulated,
            colour=COLOURS[colour], label=case.label, every=5,
        )  # fmt: skip
        settled_db = point.sinr_db(anlms.mse(point, case.mu, whitened=case.whitened)) - _SETTLED_DB
        reached = (_first(iterations, sinr_db >= settled_db) for sinr_db in (simulated, theory))
        counts[case.bound].append("{}: {} (theory {})".format(case.label, *reached))
        rows += [
            {
                "bound": case.bound,
                "input_power_db": case.input_power_db,
                "whitened": case.whitened,
                "mu": case.mu,
                "iteration": round(n),
                "theory_sinr_db": t,
                "simulated_sinr_db": s,
            }
            for n, t, s in zip(iterations, theory, simulated, strict=True)
        ]
    for axes, bound in zip(panels, _BOUNDS, strict=True):
        axes.set(title=rf"$\mu$ = {_STEP} of the bound on the {bound}", xlabel="iteration / 1000")
    panels[0].set_ylabel("SINR (dB)")
    figure.suptitle(f"Convergence of ANLMS, Type 2 at 15 dBm ({KEY})")
    legend_below(figure, panels[0], 3)
    findings = [
        f"Iterations to within {_SETTLED_DB:g} dB, at {_STEP} of the bound on the {bound}: "
        f"{'; '.join(each)}."
        for bound, each in counts.items()
    ]
    return [Plot("convergence", figure, rows, findings)]


def _first(iterations: np.ndarray, settled: np.ndarray) -> str:
    return (
        f"{float(f'{iterations[settled.argmax()]:.3g}'):,.0f}" if settled.any() else "not reached"
    )
