"""`sdrsic fit-twin`"""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from sdrsic.cli.options import Force, Json, option, output_option
from sdrsic.cli.output import print_fields, print_json, warn
from sdrsic.cli.read_options import ReadOptions


def command(
    read: ReadOptions,
    capture: Annotated[
        Path | None, typer.Argument(metavar="CAPTURE", help="Or give --tx and --rx.")
    ] = None,
    output: Annotated[Path, output_option("The twin, as TOML.")] = Path("twin.toml"),
    fraction: Annotated[
        float, option("--fraction", "F", "Fit on this fraction, and validate on the rest.")
    ] = 0.8,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Fit the simulator to a measured capture, for `capture --radio twin --twin FILE`."""
    from sdrsic.model import fit_twin, save_twin
    from sdrsic.system.atomic import check_writable
    from sdrsic.units import to_db

    recording = read.open(capture)
    check_writable(output, overwrite=force)
    fit = fit_twin(recording, fraction=fraction)
    save_twin(fit.settings, output, overwrite=force)

    settings, response = fit.settings, fit.settings.response
    assert response is not None
    taps = {term.name: len(term.real) for term in response.terms}
    if as_json:
        summary = {name: value for name, value in vars(fit).items() if name != "settings"}
        print_json({"twin": str(output), **summary, "taps": taps, "drift_dbc": settings.drift_dbc})
        return
    drift = "none found"
    if settings.drift_dbc is not None:
        drift = f"{settings.drift_dbc:.0f} dBc at {settings.drift_hz:.3g} Hz"
    print_fields(
        f"Fitted a twin on {fit.fitted_samples:,} samples and saved it as {output}",
        [
            ("prediction", f"{fit.prediction_db:.1f} dB on the next {fit.checked_samples:,}"),
            ("delay", f"{fit.delay_samples} samples"),
            ("taps", ", ".join(f"{count} of {name}" for name, count in taps.items())),
            ("drift", drift),
            ("noise", f"{to_db(response.noise_power):.1f} dBFS, including what the model misses"),
            ("next", f"sdrsic capture --radio twin --twin {shlex.quote(str(output))}"),
        ],
    )
    warn(*fit.warnings)
