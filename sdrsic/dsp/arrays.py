"""Small operations on samples. All work in single precision, on values that `scaled` has read.

Transforms are unitary, since with its default scaling NumPy computes them in double precision.
"""

from functools import lru_cache

import numpy as np

from sdrsic.dsp.samples import Source, fft_size, require_finite

TINY = 1e-30
_BANDS = 256  # Fine enough to cut out a narrow neighbour, and a short search has 32 bins in each.


def scaled(name: str, source: Source, *spans: range) -> np.ndarray:
    """Those samples with a peak of one, so that single precision serves at any scale."""
    pieces = [source[span.start : span.stop] for span in spans]
    for span, piece in zip(spans, pieces, strict=True):
        require_finite(name, piece, span.start)
    values = np.concatenate(pieces, dtype=complex)
    parts = values.view(float)
    parts /= max(parts.max(initial=0), -parts.min(initial=0)) or 1
    return values


def power(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


def centred(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()).astype(np.complex64)


def effective_count(powers: np.ndarray) -> np.ndarray:
    """How many values of each row hold its power: the participation ratio, (sum p)^2 / sum p^2."""
    return powers.sum(axis=-1) ** 2 / (np.einsum("...n,...n", powers, powers) + 1e-300)


def lag_products(values: np.ndarray, lag: int) -> np.ndarray:
    """Each sample times the conjugate of an earlier one, which a carrier offset only rotates."""
    products = values[lag:] * values[:-lag].conj()
    return np.concatenate([np.full(lag, products.mean()), products], dtype=np.complex64)


def median(values: np.ndarray) -> float:
    return float(np.sort(values, axis=None)[values.size // 2])  # Quicker than NumPy's, on so few.


def phasor(cycles: float, count: int) -> np.ndarray:
    """exp(2j pi cycles n), from two short tables."""
    coarse, fine = (np.exp(2j * np.pi * cycles * np.r_[:n:d]) for n, d in ((count, 128), (128, 1)))
    return np.outer(coarse.astype(np.complex64), fine.astype(np.complex64)).ravel()[:count]


def derotated(rx: np.ndarray, cycles: float) -> np.ndarray:
    """`rx` without its own DC, the carrier offset, and the DC that came with TX."""
    rx = centred(rx)
    if not cycles:
        return rx
    rotation = phasor(cycles, len(rx))
    carrier = centred(rotation)
    share = complex(np.vdot(carrier, rx)) / (float(power(carrier).sum()) + TINY)
    return (rx - share * carrier) * rotation.conj()


def peak_frequency(values: np.ndarray) -> float:
    """Where the periodogram peaks, in cycles a sample, by a parabola through three bins."""
    size = 2 << (len(values) - 1).bit_length()
    spectrum = np.abs(np.fft.fft(values.astype(np.complex64), size, norm="ortho"))
    peak = int(spectrum.argmax())
    below, top, above = spectrum.take([peak - 1, peak, peak + 1], mode="wrap").tolist()
    between = 0.5 * (above - below) / (2 * top - above - below + TINY)
    return ((peak + between) / size + 0.5) % 1 - 0.5


@lru_cache(4)
def _hann(count: int) -> np.ndarray:
    return np.hanning(count).astype(np.float32)


def band_levels(values: np.ndarray) -> np.ndarray:
    return power(_bands(centred(values) * _hann(len(values)))).sum(axis=1, dtype=float) + TINY


def filtered(values: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """`values` with those gains in the bands of `band_levels`."""
    bands = (_bands(values) * gains[:, None]).astype(np.complex64)
    return np.fft.ifft(bands.ravel(), norm="ortho")[: len(values)]


def equalised(tx: np.ndarray, rx: np.ndarray) -> np.ndarray:
    """`tx` with the gain in each band that fits `rx` best."""
    x, y = _bands(tx), _bands(rx)
    return filtered(tx, (y * x.conj()).sum(axis=1) / (power(x).sum(axis=1) + TINY))


def _bands(values: np.ndarray) -> np.ndarray:
    size = _BANDS * fft_size(len(values) // _BANDS + 1)
    return np.fft.fft(centred(values), size, norm="ortho").reshape(_BANDS, -1)
