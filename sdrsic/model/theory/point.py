"""All that the theory needs to know of a transceiver."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sdrsic.errors import InputError
from sdrsic.model.budget import link_budget
from sdrsic.model.paper import PaperWeights
from sdrsic.model.settings import TwinSettings
from sdrsic.units import from_db, to_db


@dataclass(frozen=True, kw_only=True)
class OperatingPoint:
    """Powers are mean squares of the samples: `input_power` of TX, the others of RX."""

    input_power: float  # s
    imd_gain: float  # k^1.5
    taps: int = 5  # M
    imd_taps: int = 4  # N
    noise_power: float = 1.0  # Thermal plus quantisation.
    imd_power: float = 0.0  # 6 k^3 s^3 (|h_imd|^2 + |g_imd|^2)
    wanted_power: float = 1.0

    def __post_init__(self) -> None:
        if not (self.input_power > 0 and self.imd_gain > 0 and 0 <= self.imd_taps <= self.taps):
            raise InputError("the theory needs positive input_power and imd_gain, and N <= M.")

    @classmethod
    def of(cls, settings: TwinSettings, weights: PaperWeights | None = None) -> Self:
        """From the link budget; with `weights`, the IMD is that of one channel draw."""
        budget = link_budget(settings)
        s, imd_gain = from_db(settings.input_power_db), from_db(settings.tx_mixer_gain_db) ** 1.5
        imd_power = budget.power(budget.imd_dbm) + budget.power(budget.imd_image_dbm)
        if weights is not None:
            norm = np.linalg.norm(np.concatenate([weights.h_imd, weights.g_imd]))
            imd_power = float(6 * s**3 * (imd_gain * norm) ** 2)
        return cls(
            input_power=s,
            imd_gain=imd_gain,
            taps=len(settings.channel_profile_db) + 2,
            imd_taps=len(settings.channel_profile_db) + 1,
            noise_power=budget.power(budget.noise_dbm),
            imd_power=imd_power,
            wanted_power=budget.power(budget.wanted_dbm),
        )

    def sinr_db(self, mse: float) -> float:
        """The wanted power over `mse`. As in the paper, it takes no part in the adaptation."""
        return to_db(self.wanted_power / mse)


def check_step(mu: float, bound: float) -> None:
    if not 0 < mu < bound:
        raise InputError(f"the step is {mu:g}; the mean square converges from 0 to {bound:.4g}.")
