"""From a rough start to subcarriers: timing, carrier offset, DC and the FFT."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sdrsic.wlan import phy
from sdrsic.wlan.baseband import peak
from sdrsic.wlan.detect import PERIOD_SAMPLES
from sdrsic.wlan.transmitter import modulate

Reader = Callable[[int, int], np.ndarray]  # (start, count) -> samples

_SEARCH = 80  # Samples either side of the rough start.
_LONG = modulate(np.zeros((0, 52), np.complex64))[160:320].astype(np.complex128)
_LONG /= np.linalg.norm(_LONG)
# Share of the long training's energy that its paths must explain. At -3 dB they explain 0.33.
_MIN_MATCH = 0.17
_WEAKEST_PATH = 4e-3  # The empty centre subcarrier fakes paths up to this share of the power.
_TAPERED_TRAINING = np.zeros(phy.FFT_SAMPLES)
_TAPERED_TRAINING[phy.CARRIERS] = phy.LONG_TRAINING.real * np.hamming(53)[phy.CARRIERS + 26]
_DC_WINDOW = np.hanning(160) / np.hanning(160).sum()

# A symbol is read as 128 samples, centred on its 80. Each of its 64 values is there twice.
_EARLY = 24
_POSITIONS = np.arange(2 * phy.FFT_SAMPLES) - _EARLY
_DELAYS = np.arange(-16, 25)
_OUTSIDE = np.maximum(_DELAYS - _POSITIONS[:, None], _POSITIONS[:, None] - _DELAYS - 79)
# Power that a path brings in from neighbouring symbols: all of it beyond the symbol's edges, and
# inside them what windows and filters smear.
_SPILL = np.where(_OUTSIDE > 0, 2.0, 0.5 / (1.0 + np.abs(_OUTSIDE)) ** 3)
_BINS = np.r_[phy.CARRIERS, 0]
_RECENTRE = np.exp(2j * np.pi * _BINS * (_EARLY + phy.GUARD_SAMPLES) / phy.FFT_SAMPLES)


@dataclass(frozen=True, eq=False)
class Lock:
    """What the preamble says about a frame. Offsets are in cycles a sample."""

    start: int
    carrier_offset: float
    mirrored: bool
    scale: float
    dc: complex
    window: np.ndarray


def symbol_starts(rows: int) -> np.ndarray:
    """Where each row's guard begins: two of long training, SIGNAL, then DATA."""
    return np.r_[176, 240, phy.PREAMBLE_SAMPLES + phy.SYMBOL_SAMPLES * np.arange(rows - 2)]


def lock_on(read: Reader, rough_start: int, rough_offset: float) -> Lock | None:
    """Find the long training near `rough_start`; `None` if it is not there."""
    samples = read(rough_start - _SEARCH, phy.PREAMBLE_SAMPLES + 2 * _SEARCH)
    dc = complex(samples[_SEARCH : _SEARCH + 160] @ _DC_WINDOW)
    samples = samples - dc
    scale = peak(samples)
    samples *= np.exp(-2j * np.pi * rough_offset * np.arange(len(samples))) / scale

    late = samples[160:]
    energy = np.convolve(np.abs(late) ** 2, np.ones(160), "valid")
    # With I and Q swapped the spectrum is mirrored, and so is the training.
    both = np.abs([np.correlate(late, _LONG), np.correlate(late, _LONG.conj())]) ** 2
    mirrored, strongest = map(int, np.unravel_index(both.argmax(), both.shape))
    paths = np.pad(both[mirrored], (-_DELAYS[0], _DELAYS[-1]))[strongest:][: len(_DELAYS)]
    # A path stands out from the other lags. A tone matches a little at all of them.
    floor = max(4 * energy[strongest] / 160, 5 * np.median(both[mirrored]))
    if not paths[paths > floor].sum() > _MIN_MATCH * energy[strongest]:
        return None

    preamble = samples[strongest : strongest + phy.PREAMBLE_SAMPLES]
    fine_offset, noise_share = _repetition(preamble)
    offset = rough_offset + fine_offset
    paths = _without_sidelobes(paths / energy[strongest], preamble.conj() if mirrored else preamble)
    return Lock(
        start=rough_start - _SEARCH + strongest,
        carrier_offset=-offset if mirrored else offset,
        mirrored=bool(mirrored),
        scale=scale,
        dc=dc,
        window=_fold_window(paths, noise_share),
    )


def _repetition(preamble: np.ndarray) -> tuple[float, float]:
    """The carrier offset that is left, and the share of the power that is noise."""
    short, early, late = preamble[PERIOD_SAMPLES:160], preamble[168:256], preamble[232:]
    lags = np.r_[PERIOD_SAMPLES : len(short) : PERIOD_SAMPLES, phy.FFT_SAMPLES]
    products = np.array(
        [*(np.vdot(short[:-lag], short[lag:]) for lag in lags[:-1]), np.vdot(early, late)]
    )
    weights = np.abs(products) * lags + 1e-30
    offset = weights @ np.angle(products) / (2 * np.pi * weights @ lags)
    power = (np.vdot(early, early) + np.vdot(late, late)).real / 2 + 1e-30
    return float(offset), float(max(1 - abs(products[-1]) / power, 1e-6))


def _without_sidelobes(paths: np.ndarray, preamble: np.ndarray) -> np.ndarray:
    """Keep of the sharp correlation only what a blurred but clean delay profile shows too."""
    spectrum = np.fft.fft(np.roll(preamble[176:240] + preamble[240:304], -16))
    profile = np.abs(np.fft.ifft(spectrum * _TAPERED_TRAINING)[_DELAYS]) ** 2
    return np.minimum(paths, 2 * profile * paths.max() / (profile.max() + 1e-30))


def _fold_window(paths: np.ndarray, noise_share: float) -> np.ndarray:
    """Weigh the two copies of each value by how clean they are.

    Where noise dominates, the part of the guard that echoes leave intact is averaged in, for up
    to 0.5 dB. Where echoes dominate, this places an ordinary FFT window clear of them.
    """
    clear = paths * (paths > max(4 * noise_share / 160, _WEAKEST_PATH))
    trust = (noise_share + _SPILL @ clear).reshape(2, -1) ** -2
    return (trust / trust.sum(axis=0)).ravel()


def read_spectra(
    read: Reader,
    lock: Lock,
    nominal: np.ndarray,
    *,
    more_offset: float = 0.0,
    clock_offset: float = 0.0,
) -> np.ndarray:
    """A row of 52 subcarriers for each of `nominal`, some `symbol_starts` with the first two.

    `clock_offset` only moves the windows along with the symbols. The phase ramp that it causes
    is left in, for the tracker to follow.
    """
    slips = np.rint(-clock_offset * nominal).astype(int)
    starts = nominal + slips
    samples = read(lock.start - _EARLY, starts[-1] + len(_POSITIONS))
    pieces = (sliding_window_view(samples, len(_POSITIONS))[starts] - lock.dc) / lock.scale
    if lock.mirrored:
        pieces = pieces.conj()

    turn = -2j * np.pi * (lock.carrier_offset + more_offset)
    window, phases = lock.window * np.exp(turn * _POSITIONS), np.exp(turn * starts)
    spectra = _transform(pieces * window) * phases[:, None]
    leak = _transform(window[None, :])[0]
    spectra -= np.outer(_remaining_dc(spectra, leak[-1] * phases) * phases, leak)
    if slips.any():
        spectra *= np.exp(-2j * np.pi / phy.FFT_SAMPLES * np.outer(slips, _BINS))
    return spectra[:, :-1]


def _transform(pieces: np.ndarray) -> np.ndarray:
    folded = pieces[:, : phy.FFT_SAMPLES] + pieces[:, phy.FFT_SAMPLES :]
    return np.fft.fft(folded)[:, _BINS] * _RECENTRE


def _remaining_dc(spectra: np.ndarray, signature: np.ndarray) -> complex:
    """Our DC, from the empty centre bin, where it turns while the sender's carrier leak rests."""
    noise = np.mean(np.abs(spectra[0, :-1] - spectra[1, :-1]) ** 2) / 2
    power = np.mean(np.abs(spectra[:2, :-1]) ** 2) + 1e-30
    basis = np.stack([signature / phy.FFT_SAMPLES, np.ones(len(signature))])
    # Neither is expected to be much stronger than a subcarrier.
    gram = basis.conj() @ basis.T + (noise / power + 1e-6) * np.eye(2)
    return complex(np.linalg.solve(gram, basis.conj() @ spectra[:, -1])[0] / phy.FFT_SAMPLES)
