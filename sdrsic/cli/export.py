"""`sdrsic export`."""

from pathlib import Path
from typing import Annotated

import typer

from sdrsic.cli.options import Force


def command(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="An .npz from `cancel -o`.")],
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="FILE", help="A C header (.h) or .json.")
    ],
    force: Force = False,
) -> None:
    """Write a saved model's basis and weights for firmware."""
    from sdrsic.core.canceller import Canceller
    from sdrsic.export.tables import export
    from sdrsic.system.inputs import note_input

    note_input(model)
    canceller = Canceller.load(model)
    export(canceller, output, overwrite=force)
    print(f"wrote {output}: {len(canceller.weights)} weights and DC")
