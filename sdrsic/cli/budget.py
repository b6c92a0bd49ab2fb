"""`sdrsic budget`"""

import dataclasses
from typing import TYPE_CHECKING, Annotated

from sdrsic.cli.options import Json, option
from sdrsic.cli.output import print_fields, print_json, print_table, warn
from sdrsic.cli.twin_options import TwinOptions

if TYPE_CHECKING:
    from sdrsic.model.forecast import Forecast

_COMPONENTS = {
    "interference": "self-interference",
    "image": "its image",
    "imd": "PA distortion (IMD)",
    "imd_image": "image of the IMD",
    "mixed_imd": "IMD of the Tx image",
    "wanted": "wanted signal",
    "thermal": "thermal noise",
    "quantisation": "quantisation noise",
}
_CANCELLERS = {
    "alms": "ALMS",
    "anlms": "ANLMS, paper's model",
    "anlms_physical": "ANLMS, real cascade",
    "ideal": "ideal canceller",
}


def command(
    twin: TwinOptions,
    step: Annotated[
        float,
        option(
            "--step", "FRACTION", "The LMS step size, as a fraction of ALMS's largest stable one."
        ),
    ] = 0.05,
    as_json: Json = False,
) -> None:
    """Predict a transceiver's signal levels and SINR, and say what limits them."""
    from sdrsic.model.forecast import forecast

    settings = twin.settings()
    result = forecast(settings, step)
    if as_json:
        print_json({"tx_power_dbm": settings.tx_power_dbm, **dataclasses.asdict(result)})
        return
    isolation_db = settings.rf_separation_db + settings.rf_cancellation_db
    print(f"Link budget at {settings.tx_power_dbm:g} dBm, with {isolation_db:g} dB of RF isolation")
    _show(result, step)
    warn(*result.warnings)


def _show(result: "Forecast", step: float) -> None:
    budget, bounds = result.budget, result.step_bounds
    levels = {label: getattr(budget, f"{name}_dbm") for name, label in _COMPONENTS.items()}
    print_table(
        ["  dBm", "at the Rx input", "at the ADC"],
        (
            [f"  {label}", f"{level:.1f}", f"{level + budget.receiver_gain_db:.1f}"]
            for label, level in levels.items()
        ),
    )
    print(f"  receiver gain {budget.receiver_gain_db:.1f} dB (VGA {budget.rx_gain_db:.1f} dB)\n")

    rows = [("no cancellation", f"{result.uncancelled_sinr_db:6.1f} dB")]
    for name, label in _CANCELLERS.items():
        each = result.cancellers[name]
        figure = "     none" if each.sinr_db is None else f"{each.sinr_db:6.1f} dB"
        rows.append((label, f"{figure}  limited by {each.limited_by}"))
    print_fields(f"Predicted SINR, for white TX and {step:g} of ALMS's largest stable step", rows)

    print()
    print_table(
        ["Step limits", "mean", "mean square"],
        (
            [f"  {name.upper()}", *(f"{bounds[name + k]:.3g}" for k in ("_mean", "_mean_square"))]
            for name in ("alms", "anlms")
        ),
    )
    ideal = result.cancellers["ideal"]
    print(f"\nThe link is limited by {ideal.limited_by}: {ideal.remedy}.")
    real = result.cancellers["anlms_physical"]
    if real.limited_by != ideal.limited_by:
        print(f"ANLMS stops short of that, at {real.limited_by}: {real.remedy}.")
