"""The filters that the paper cites but does not give: one random draw is one transceiver."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdrsic.model.settings import TwinSettings
from sdrsic.system.jit import kernel
from sdrsic.units import from_db

SINC_HALF_WIDTH = 16
_LEAST_COMPILED = 2048  # Handing a generator to a kernel costs as much as so many draws save.


class IqFilters(NamedTuple):
    """A mixer gives direct * x + image * conj(x), where * convolves."""

    direct: np.ndarray
    image: np.ndarray


@dataclass(frozen=True, eq=False)
class Filters:
    """Scaled so that the direct path through all of them has unit gain over the occupied band."""

    tx_iq: IqFilters
    channel: np.ndarray
    rx_iq: IqFilters


def draw_filters(settings: TwinSettings, rng: np.random.Generator, pair: int = 0) -> Filters:
    if settings.channel_seed is not None:
        rng = np.random.default_rng([settings.channel_seed, pair])
    tx_iq = _draw_iq(settings.tx_irr_db, settings, rng)
    rx_iq = _draw_iq(settings.rx_irr_db, settings, rng)
    profile = 10 ** (np.array(settings.channel_profile_db) / 20)
    channel = profile * gaussian(len(profile), 1.0, rng)
    path = convolve(tx_iq.direct, delay_filter(settings.delay_samples)[1], channel, rx_iq.direct)
    return Filters(tx_iq, channel / math.sqrt(band_gain(path, settings.occupancy)), rx_iq)


def _draw_iq(irr_db: float, settings: TwinSettings, rng: np.random.Generator) -> IqFilters:
    """An ideal I branch and a two-tap mismatch in Q, with `irr_db` over the occupied band."""
    shape = np.array([1, 10 ** (settings.iq_second_tap_db / 20)])
    shape = shape * np.exp(2j * np.pi * rng.random(2))
    image = shape * math.sqrt(from_db(-irr_db) / band_gain(shape, settings.occupancy))
    direct = np.array([1, 0]) - image
    return IqFilters(direct / math.sqrt(band_gain(direct, settings.occupancy)), image)


def delay_filter(delay_samples: float) -> tuple[int, np.ndarray]:
    """A whole delay, and the causal windowed sinc that adds the rest."""
    whole = math.floor(delay_samples)
    if delay_samples == whole:
        return whole, np.ones(1)
    half = min(SINC_HALF_WIDTH, whole + 1)
    return whole + 1 - half, windowed_sinc(delay_samples - whole, half)


def windowed_sinc(fraction: float, half: int) -> np.ndarray:
    """Weights of the `half` samples on either side of a point that is `fraction` past a sample."""
    offsets = np.arange(1 - half, half + 1) - fraction
    taps = np.sinc(offsets) * np.i0(half / 2 * np.sqrt(1 - (offsets / half) ** 2))
    return taps / taps.sum()


def band_gain(taps: np.ndarray, occupancy: float) -> float:
    """Power gain for a flat signal that fills the middle `occupancy` of the sampled band."""
    lags = np.arange(len(taps))
    return float((taps.conj() @ np.sinc(occupancy * (lags[:, None] - lags)) @ taps).real)


def convolve(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    for other in others:
        first = np.convolve(first, other)
    return first


def gaussian(samples: int, power: float, rng: np.random.Generator) -> np.ndarray:
    """Proper white Gaussian noise. Drawing it in pieces gives the same samples."""
    return normal(2 * samples, math.sqrt(power / 2), rng).view(np.complex128)


def normal(count: int, deviation: float, rng: np.random.Generator) -> np.ndarray:
    """What `rng.standard_normal` would give, scaled. Compiled, long runs come twice as fast."""
    if count < _LEAST_COMPILED:
        return deviation * rng.standard_normal(count)
    values = np.empty(count)
    _draw(rng, deviation, values)
    return values


@kernel
def _draw(rng: np.random.Generator, deviation: float, values: np.ndarray) -> None:
    for n in range(len(values)):
        values[n] = deviation * rng.standard_normal()
