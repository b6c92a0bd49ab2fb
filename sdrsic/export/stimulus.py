"""A stand-in for the TX that a model was fitted on, which a saved model does not keep."""

import numpy as np

from sdrsic.core.basis import Reference
from sdrsic.core.model import Model

_LEAST_POWER = 1e-6  # Of the strongest direction: keeps the spectrum finite where TX is empty.


def rms_of_references(model: Model) -> np.ndarray:
    return model.tx_rms / np.array([each.gain for each in model.references])


def stimulus(model: Model, samples: int) -> np.ndarray:
    """Gaussian noise, (references, samples), with TX's powers and what is known of its spectra.

    Those matter: weights that cancel each other on TX do not out of its band, or where references
    that were alike are independent.
    """
    count = len(model.references)
    noise = np.random.default_rng(0).standard_normal((samples, count, 2)) @ [1, 1j]
    inverse_powers, directions = np.linalg.eigh(_inverse_spectra(model, samples))
    x = np.fft.ifft(np.einsum("fkd,fd->kf", directions, noise / np.sqrt(np.abs(inverse_powers))))
    x *= (rms_of_references(model) / np.sqrt(np.mean(np.abs(x) ** 2, axis=1)))[:, None]
    return x.conj() if model.swapped else x


def _inverse_spectra(model: Model, bins: int) -> np.ndarray:
    """Capon's estimate, a matrix a bin, from the linear taps' Gram matrix that `whitening` implies.

    That is A^H R^-1 A, where column k of A is what a tone on reference k makes of those taps.
    """
    count = len(model.references)
    linear = {
        k: (tap.signal.row, tap.signal.lag_samples + tap.lag)
        for k, tap in enumerate(model.taps)
        if isinstance(tap.signal, Reference) and not tap.conjugate
    }
    colouring = np.linalg.pinv(model.whitening)[list(linear)]
    inverse = np.zeros((bins, count, count), complex)
    if colouring.any():
        powers, directions = np.linalg.eigh(colouring @ colouring.conj().T)
        whitened = directions / np.sqrt(np.maximum(powers, _LEAST_POWER * powers[-1]))
        rows, lags = np.array(list(linear.values())).T[:, :, None]
        np.add.at(inverse, (lags - lags.T, rows, rows.T), whitened @ whitened.conj().T)
    inverse[0] += np.diag(inverse[0].diagonal() == 0)  # A reference with no such tap is white.
    return np.fft.fft(inverse, axis=0).conj()
