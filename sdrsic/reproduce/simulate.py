"""One trial: a twin's signals, and the core's textbook canceller run over them."""

from typing import NamedTuple

import numpy as np

from sdrsic.core.canceller import Canceller
from sdrsic.model import Transmitter, Twin, TwinSettings
from sdrsic.model.theory import OperatingPoint, anlms
from sdrsic.system.seeds import spawn


class Simulation(NamedTuple):
    twin: Twin
    tx: np.ndarray
    rx: np.ndarray


def simulate(settings: TwinSettings, samples: int, seed: int, trial: int) -> Simulation:
    twin_rng, waveform_rng = spawn(np.random.default_rng([seed, trial]), 2)
    twin = Twin(settings, twin_rng)
    tx = Transmitter(settings, waveform_rng).take(samples)
    return Simulation(twin, tx, twin.process(tx))


def textbook(
    algorithm: str, point: OperatingPoint, mu: float, *, whitened: bool = False
) -> Canceller:
    """The paper's recursion from zero weights."""
    if algorithm == "alms":
        return Canceller("alms", textbook=True, taps=point.taps, mu=mu)
    return Canceller(
        "anlms",
        textbook=True,
        taps=point.taps,
        imd_taps=point.imd_taps,
        mu=mu,
        imd_gain=point.imd_gain,
        whitening=anlms.whitening(point) if whitened else None,
    )


def power(signal: np.ndarray) -> np.ndarray:
    """Mean square along the last axis."""
    return np.einsum("...n,...n", signal.conj(), signal).real.astype(float) / signal.shape[-1]
