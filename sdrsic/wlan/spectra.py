"""From a locked preamble to subcarriers: carrier offset, DC and the FFT."""

import cmath
import math

import numpy as np

from sdrsic.system.jit import kernel
from sdrsic.system.lanes import WHOLE, conj, fft, load, power, store, total
from sdrsic.wlan import phy
from sdrsic.wlan.synchronise import EARLY_SAMPLES, Lock, Reader

PIECE_SAMPLES = 2 * phy.FFT_SAMPLES
_CENTRE = phy.FFT_SAMPLES // 2
_RECENTRE = np.exp(
    2j * np.pi * phy.LANE_CARRIERS * (EARLY_SAMPLES + phy.GUARD_SAMPLES) / phy.FFT_SAMPLES
).astype(np.complex64)
_USED = phy.in_lanes(np.ones(len(phy.CARRIERS), np.float32))
STARTS = phy.frozen(
    np.r_[176, 240, phy.PREAMBLE_SAMPLES + phy.SYMBOL_SAMPLES * np.arange(phy.MOST_SYMBOLS)]
)


def symbol_starts(rows: int) -> np.ndarray:
    """Where each row's guard begins: two of long training, SIGNAL, then DATA."""
    return STARTS[:rows]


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
    lanes = read_lanes(read, lock, phy.frozen(nominal + slips), lock.carrier_offset + more_offset)
    spectra = lanes.take(phy.LANES, axis=1).astype(np.complex128)
    if slips.any():
        spectra *= np.exp(-2j * np.pi / phy.FFT_SAMPLES * np.outer(slips, phy.CARRIERS))
    return spectra


def read_lanes(read: Reader, lock: Lock, starts: np.ndarray, carrier_offset: float) -> np.ndarray:
    """All 64 bins of the symbol at each of `starts`."""
    samples = read(lock.start - EARLY_SAMPLES, starts.item(-1) + PIECE_SAMPLES)
    lanes, turn_rad = np.empty((len(starts), WHOLE), np.complex64), -2 * math.pi * carrier_offset
    _transform(
        samples, lock.dc, 1 / lock.scale, lock.mirrored, turn_rad, lock.window, starts, lanes
    )
    return lanes


@kernel
def _transform(
    samples: np.ndarray,
    dc: complex,
    gain: float,
    mirrored: bool,
    turn_rad: float,
    weights: np.ndarray,
    starts: np.ndarray,
    spectra: np.ndarray,
) -> None:
    """Fill a row of `spectra` for each of `starts`, turning `samples` by `turn_rad` each."""
    scratch = np.empty(WHOLE + len(starts), np.complex64)
    # Alternating signs move the carrier to the middle lane.
    turn, step = gain * cmath.exp(-1j * turn_rad * EARLY_SAMPLES), -cmath.exp(1j * turn_rad)
    for n in range(WHOLE):
        scratch[n] = turn
        turn *= step
    early = load(scratch, 0) * load(weights, 0)
    late = load(scratch, 0) * load(weights, WHOLE) * cmath.exp(1j * turn_rad * WHOLE)
    recentre = load(_RECENTRE, 0)
    leak = fft(early + late) * recentre * (1 / gain)
    if mirrored:
        early, late = conj(early), conj(late)
    rows, phases = len(starts), scratch[WHOLE:]
    step = cmath.exp(1j * turn_rad * phy.SYMBOL_SAMPLES)
    for row in range(rows):
        start = starts[row]
        regular = row > 0 and start - starts[row - 1] == phy.SYMBOL_SAMPLES
        phases[row] = turn = turn * step if regular else cmath.exp(1j * turn_rad * start)
        folded = (load(samples, start) - dc) * early + (load(samples, start + WHOLE) - dc) * late
        store(spectra, row * WHOLE, fft(conj(folded) if mirrored else folded) * recentre * turn)

    # Our remaining DC turns in the empty centre bin, where the sender's carrier leak rests.
    store(scratch, 0, leak)
    centre = scratch[_CENTRE] * (1 / phy.FFT_SAMPLES)
    turns = turning = resting = 0j
    for row in range(rows):
        signature = (centre * phases[row]).conjugate()
        turns += signature
        turning += signature * spectra[row, _CENTRE]
        resting += spectra[row, _CENTRE]
    # Neither is expected to be much stronger than a subcarrier.
    one, two, used = load(spectra, 0), load(spectra, WHOLE), load(_USED, 0)
    prior = total(power(one - two) * used) / (total((power(one) + power(two)) * used) + 1e-30)
    own, other = rows * (centre * centre.conjugate()).real + prior + 1e-6, rows + prior + 1e-6
    left = (other * turning - turns * resting) * (
        1 / (own * other - (turns * turns.conjugate()).real)
    )
    for row in range(rows):
        spill = leak * (left * phases[row] * (1 / phy.FFT_SAMPLES))
        store(spectra, row * WHOLE, load(spectra, row * WHOLE) - spill)
