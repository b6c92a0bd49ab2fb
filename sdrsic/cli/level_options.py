"""The options that put a recording's levels in dBm."""

from typing import Annotated

from sdrsic.cli.options import option

NoiseDbm = Annotated[
    float | None, option("--noise-dbm", "DBM", "The noise recording's power, to show dBm.")
]
FullScaleDbm = Annotated[
    float | None, option("--full-scale-dbm", "DBM", "Or the power of RX samples of magnitude 1.")
]
