"""The options that put a recording's levels in dBm."""

from typing import Annotated

from sdrsic.cli.options import option

NoiseDbm = Annotated[
    float | None,
    option("--noise-dbm", "DBM", "Show levels in dBm, given the noise recording's power."),
]
FullScaleDbm = Annotated[
    float | None,
    option("--full-scale-dbm", "DBM", "Show levels in dBm, given the power of RX at magnitude 1."),
]
