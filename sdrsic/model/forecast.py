"""What a transceiver will achieve, from its link budget and the theory."""

import dataclasses
from dataclasses import dataclass

from sdrsic.errors import InputError
from sdrsic.model.budget import LinkBudget, link_budget, pa_drive
from sdrsic.model.settings import TwinSettings
from sdrsic.model.theory import OperatingPoint, alms, anlms
from sdrsic.units import to_db

_REMEDIES = {
    "thermal noise": "only a better receiver or a stronger far end helps",
    "quantisation noise": "add RF isolation or ADC bits, or lower the TX power",
    "PA distortion": "use ANLMS, or lower the TX power",
    "PA distortion of the Tx image": "use --algorithm auto, or improve the Tx image rejection",
}
_MAX_CUBIC_DRIVE_DB = -15.0
_CLIPPING_PEAK_DB = 10.0  # Of Gaussian RX per rail; clipping noise is then above -36 dBc.


@dataclass(frozen=True)
class Prospect:
    """One canceller's steady state. The SINR is `None` where the step is unstable."""

    sinr_db: float | None
    limited_by: str
    remedy: str


@dataclass(frozen=True)
class Forecast:
    budget: LinkBudget
    mu: float
    uncancelled_sinr_db: float
    cancellers: dict[str, Prospect]
    step_bounds: dict[str, float]
    condition_number: float
    warnings: list[str]


def forecast(settings: TwinSettings, step: float = 0.05) -> Forecast:
    """Steady states of the paper's recursions at `step` times mu_max1, and of an ideal canceller.

    `anlms` is the paper's theory. `anlms_physical` adds the IMD that its basis lacks.
    """
    if not 0 < step < 1:
        raise InputError(f"--step is {step:g}; it is a fraction of the bound, above 0 and under 1.")
    budget, point = link_budget(settings), OperatingPoint.of(settings)
    mu = step * alms.step_bound(point)
    noise = {
        "thermal noise": budget.power(budget.thermal_dbm),
        "quantisation noise": budget.power(budget.quantisation_dbm),
    }
    mixed = {"PA distortion of the Tx image": budget.power(budget.mixed_imd_dbm)}

    def prospect(mse: float | None, floors: dict[str, float]) -> Prospect:
        if mse is None:
            return Prospect(None, "an unstable step", "lower --step")
        worst = max(floors, key=floors.__getitem__)
        return Prospect(point.sinr_db(mse), worst, _REMEDIES[worst])

    def nonlinear(floors: dict[str, float]) -> Prospect:
        loaded = dataclasses.replace(point, noise_power=sum(floors.values()))
        return prospect(anlms.mse(loaded, mu) if mu < anlms.step_bound(point) else None, floors)

    linear = budget.power(budget.interference_dbm) + budget.power(budget.image_dbm)
    return Forecast(
        budget=budget,
        mu=mu,
        uncancelled_sinr_db=point.sinr_db(linear + point.noise_power),
        cancellers={
            "alms": prospect(alms.mse(point, mu), noise | {"PA distortion": point.imd_power / 3}),
            "anlms": nonlinear(noise),
            "anlms_physical": nonlinear(noise | mixed),
            "ideal": prospect(point.noise_power, noise),
        },
        step_bounds={
            "alms_mean": alms.mean_step_bound(point),
            "alms_mean_square": alms.step_bound(point),
            "anlms_mean": anlms.mean_step_bound(point),
            "anlms_mean_square": anlms.step_bound(point),
        },
        condition_number=anlms.condition_number(point),
        warnings=_warnings(settings, budget),
    )


def _warnings(settings: TwinSettings, budget: LinkBudget) -> list[str]:
    found = []
    ignored = [name for name in settings.impairments() if name != "delay_samples"]
    if ignored:
        found.append(f"the budget leaves out {', '.join(ignored)}; capture from the twin for that.")
    if to_db(pa_drive(settings)) > _MAX_CUBIC_DRIVE_DB:
        found.append("the PA saturates on peaks at this power, so the cubic figures are rough.")
    strongest_dbm = max(budget.interference_dbm, budget.wanted_dbm)
    if budget.full_scale_dbm + to_db(2) - strongest_dbm < _CLIPPING_PEAK_DB + 0.1:
        found.append("the ADC clips, which the budget leaves out; lower rx_gain_db.")
    return found
