"""A stand-in for the TX that a model was fitted on, which a saved model does not keep."""

import numpy as np

from sdrsic.core.basis import TX
from sdrsic.core.model import Model

_LEAST_POWER = 1e-6  # Of the strongest direction: keeps the spectrum finite where TX is empty.


def stimulus(model: Model, samples: int) -> np.ndarray:
    """Gaussian noise with that TX's power, and with its spectrum as far as the model knows it.

    The spectrum matters: out of band, weights that cancel each other in band do not.
    """
    noise = np.random.default_rng(0).standard_normal((samples, 2)) @ [1, 1j]
    x = np.fft.ifft(noise * np.sqrt(_spectrum(model, samples)))
    x *= model.tx_rms / np.sqrt(np.mean(np.abs(x) ** 2))
    return x.conj() if model.swapped else x


def _spectrum(model: Model, bins: int) -> np.ndarray:
    """Capon's estimate, from the linear taps' Gram matrix, which `whitening` implies."""
    linear = [k for k, tap in enumerate(model.taps) if tap.signal is TX and not tap.conjugate]
    colouring = np.linalg.pinv(model.whitening)[linear]
    if not colouring.any():
        return np.ones(bins)
    powers, directions = np.linalg.eigh(colouring @ colouring.conj().T)
    whitened = directions / np.sqrt(np.maximum(powers, _LEAST_POWER * powers[-1]))
    lags = np.array([model.taps[k].lag for k in linear])
    inverse = np.zeros(bins, complex)
    np.add.at(inverse, lags[:, None] - lags[None, :], whitened @ whitened.conj().T)
    return 1 / np.abs(np.fft.fft(inverse))
