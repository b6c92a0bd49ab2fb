"""From a locked preamble to subcarriers: carrier offset, DC and the FFT."""

import cmath
import math

import numpy as np

from sdrsic.system.jit import kernel
from sdrsic.wlan import phy
from sdrsic.wlan.lanes import WHOLE, fft, load, power, store, total
from sdrsic.wlan.synchronise import EARLY_SAMPLES, Lock, Reader

_PIECE_SAMPLES = 2 * phy.FFT_SAMPLES
_CENTRE = phy.FFT_SAMPLES // 2
_RECENTRE = np.exp(
    2j * np.pi * phy.LANE_CARRIERS * (EARLY_SAMPLES + phy.GUARD_SAMPLES) / phy.FFT_SAMPLES
).astype(np.complex64)
_USED = phy.in_lanes(np.ones(len(phy.CARRIERS), np.float32))
_MOST_SYMBOLS = 1 + phy.SIGNAL_RATE.symbols(phy.MAX_OCTETS)
_STARTS = np.r_[176, 240, phy.PREAMBLE_SAMPLES + phy.SYMBOL_SAMPLES * np.arange(_MOST_SYMBOLS)]


def symbol_starts(rows: int) -> np.ndarray:
    """Where each row's guard begins: two of long training, SIGNAL, then DATA."""
    return _STARTS[:rows]


def read_lanes(
    read: Reader, lock: Lock, starts: np.ndarray, more_offset: float = 0.0
) -> np.ndarray:
    """A row of all 64 bins for each of `starts`, some `symbol_starts` with the first two."""
    samples = read(lock.start - EARLY_SAMPLES, int(starts[-1]) + _PIECE_SAMPLES)
    spectra = np.empty((len(starts), WHOLE), np.complex64)
    scratch = np.empty(len(samples) + len(starts) + _PIECE_SAMPLES, np.complex64)
    turn_rad = -2 * math.pi * (lock.carrier_offset + more_offset)
    gains = 1 / lock.scale, (-1 if lock.mirrored else 1) / lock.scale
    _transform(samples, lock.dc, gains, turn_rad, lock.window, starts, scratch, spectra)
    return spectra


def read_spectra(
    read: Reader,
    lock: Lock,
    nominal: np.ndarray,
    *,
    more_offset: float = 0.0,
    clock_offset: float = 0.0,
) -> np.ndarray:
    """As `read_lanes`, but of the 52 subcarriers alone, and in double precision.

    `clock_offset` only moves the windows along with the symbols. The phase ramp that it causes
    is left in, for the tracker to follow.
    """
    slips = np.rint(-clock_offset * nominal).astype(int)
    lanes = read_lanes(read, lock, nominal + slips, more_offset)
    spectra = lanes.take(phy.LANES, axis=1).astype(np.complex128)
    if slips.any():
        spectra *= np.exp(-2j * np.pi / phy.FFT_SAMPLES * np.outer(slips, phy.CARRIERS))
    return spectra


@kernel
def _transform(
    samples: np.ndarray,
    dc: complex,
    gains: tuple[float, float],
    turn_rad: float,
    weights: np.ndarray,
    starts: np.ndarray,
    scratch: np.ndarray,
    spectra: np.ndarray,
) -> None:
    rows, spare = len(starts), len(samples)
    for n in range(len(samples)):
        value = samples[n] - dc
        scratch[n] = complex(value.real * gains[0], value.imag * gains[1])
    # Alternating signs move the carrier to the middle lane.
    turn, step = cmath.exp(-1j * turn_rad * EARLY_SAMPLES), -cmath.exp(1j * turn_rad)
    for n in range(_PIECE_SAMPLES):
        scratch[spare + n] = weights[n] * turn
        turn *= step
    early, late = load(scratch, spare), load(scratch, spare + WHOLE)
    phases = scratch[spare + _PIECE_SAMPLES :]
    for row in range(rows):
        angle = turn_rad * starts[row]
        phases[row] = complex(math.cos(angle), math.sin(angle))
        folded = load(scratch, starts[row]) * early + load(scratch, starts[row] + WHOLE) * late
        store(spectra, row * WHOLE, fft(folded) * load(_RECENTRE, 0) * phases[row])

    # Our remaining DC turns in the empty centre bin, where the sender's carrier leak rests.
    leak = fft(early + late) * load(_RECENTRE, 0)
    store(scratch, spare, leak)
    centre = scratch[spare + _CENTRE] / phy.FFT_SAMPLES
    turns = turning = resting = 0j
    for row in range(rows):
        signature = (centre * phases[row]).conjugate()
        turns += signature
        turning += signature * spectra[row, _CENTRE]
        resting += spectra[row, _CENTRE]
    # Neither is expected to be much stronger than a subcarrier.
    one, two, used = load(spectra, 0), load(spectra, WHOLE), load(_USED, 0)
    prior = total(power(one - two) * used) / (total((power(one) + power(two)) * used) + 1e-30)
    own, other = rows * abs(centre) ** 2 + prior + 1e-6, rows + prior + 1e-6
    left = (other * turning - turns * resting) * (1 / (own * other - abs(turns) ** 2))
    for row in range(rows):
        spill = leak * (left * phases[row] * (1 / phy.FFT_SAMPLES))
        store(spectra, row * WHOLE, load(spectra, row * WHOLE) - spill)
