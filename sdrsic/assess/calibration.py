"""One known power, from which every level in a recording can be given in dBm."""

from dataclasses import dataclass

from sdrsic.errors import InputError
from sdrsic.units import to_db

_FARTHEST_DBM = 300  # Beyond any radio, and well within what a float holds.


@dataclass(frozen=True)
class Calibration:
    """The power of the noise recording, or that of RX samples of magnitude 1, or neither."""

    noise_dbm: float | None = None
    full_scale_dbm: float | None = None

    def __post_init__(self) -> None:
        given = [value for value in vars(self).values() if value is not None]
        if len(given) > 1:
            raise InputError("one calibration is enough: give the noise power or the full scale.")
        if given and not abs(given[0]) < _FARTHEST_DBM:
            raise InputError(f"{given[0]} dBm is no power; give a level such as -90.")

    def unit_dbm(self, noise_power: float | None) -> float | None:
        """What a power of 1 in the units of RX stands for."""
        if self.noise_dbm is None:
            return self.full_scale_dbm
        if not noise_power:
            raise InputError(
                "there is no noise recording for that noise power to calibrate. Give one with "
                "--noise or --noise-var, or use --full-scale-dbm."
            )
        return self.noise_dbm - to_db(noise_power)
