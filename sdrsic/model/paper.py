"""The paper's signal model exactly, so that its theory applies.

d(n) = x^T h + x^H g + x_imd^T h_imd + x_imd^H g_imd + v(n) + q(n), with x_imd = k^1.5 |x|^2 x.
"""

import math
from dataclasses import dataclass

import numpy as np

from sdrsic.model.budget import link_budget, pa_drive
from sdrsic.model.filters import Filters, convolve, draw_filters, gaussian
from sdrsic.model.impairments import FarEndSource, Fir
from sdrsic.model.settings import TwinSettings
from sdrsic.system.seeds import spawn
from sdrsic.units import from_db


@dataclass(frozen=True, eq=False)
class PaperWeights:
    """The true end-to-end responses, from `tx` to `rx`. `imd_gain` is k^1.5."""

    h: np.ndarray
    h_imd: np.ndarray
    g: np.ndarray
    g_imd: np.ndarray
    imd_gain: float

    @property
    def alms(self) -> np.ndarray:
        """[h, g]"""
        return np.concatenate([self.h, self.g])

    @property
    def anlms(self) -> np.ndarray:
        """[h, h_imd, g, g_imd]"""
        return np.concatenate([self.h, self.h_imd, self.g, self.g_imd])


def paper_weights(settings: TwinSettings, filters: Filters) -> PaperWeights:
    """Multiply out the cascade, letting the PA distort x alone and not its image."""
    budget = link_budget(settings)
    input_power = from_db(settings.input_power_db)
    imd_gain = from_db(settings.tx_mixer_gain_db) ** 1.5
    channel = filters.channel * math.sqrt(budget.power(budget.interference_dbm) / input_power)
    direct = convolve(filters.rx_iq.direct, channel)
    mirrored = convolve(filters.rx_iq.image, channel.conj())
    tx = filters.tx_iq
    cubic = -pa_drive(settings) / input_power / imd_gain
    return PaperWeights(
        h=convolve(direct, tx.direct) + convolve(mirrored, tx.image.conj()),
        h_imd=cubic * direct,
        g=convolve(direct, tx.image) + convolve(mirrored, tx.direct.conj()),
        g_imd=cubic * mirrored,
        imd_gain=imd_gain,
    )


class PaperPath:
    def __init__(self, settings: TwinSettings, rng: np.random.Generator) -> None:
        filter_rng, self._thermal_rng, self._adc_rng, self._silent_rng = spawn(rng, 4)
        self.weights = w = paper_weights(settings, draw_filters(settings, filter_rng))
        self._h, self._g, self._h_imd, self._g_imd = map(Fir, (w.h, w.g, w.h_imd, w.g_imd))
        budget = link_budget(settings)
        self._thermal = budget.power(budget.thermal_dbm)
        self._quantisation = budget.power(budget.quantisation_dbm)
        self.noise_power = self._thermal + self._quantisation
        self.wanted_power = budget.power(budget.wanted_dbm)

    def components(self, tx: np.ndarray) -> dict[str, np.ndarray]:
        imd = self.weights.imd_gain * (tx.real**2 + tx.imag**2) * tx
        return {
            "interference": self._h(tx),
            "image": self._g(tx.conj()),
            "imd": self._h_imd(imd),
            "imd_image": self._g_imd(imd.conj()),
            "thermal": gaussian(len(tx), self._thermal, self._thermal_rng),
            "quantisation": gaussian(len(tx), self._quantisation, self._adc_rng),
        }

    def receive(
        self, tx: np.ndarray, take_far_end: FarEndSource
    ) -> tuple[np.ndarray, np.ndarray | None]:
        rx, *others = self.components(tx).values()
        for part in others:
            rx += part
        far_end = take_far_end(len(rx))
        return (rx, None) if far_end is None else (rx + far_end, far_end)

    def silence(self, samples: int) -> np.ndarray:
        return gaussian(samples, self.noise_power, self._silent_rng)
