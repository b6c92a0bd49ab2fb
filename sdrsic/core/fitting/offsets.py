"""Guesses about the oscillators: a second sample clock, and offset tuning."""

from dataclasses import replace

import numpy as np

from sdrsic.core.basis import TX
from sdrsic.core.fitting.coarse import CoarseFit
from sdrsic.core.fitting.drift import is_line, rotates_fast
from sdrsic.core.fitting.lead_in import block_sums
from sdrsic.core.resampling import MOST_HALF_TAPS
from sdrsic.core.samples import fft_size

_TIMING_BLOCK = 256
_CLOCK_ROUNDS = 8
_MOST_PPM, _LEAST_REACH = 200, 6
_CLEAR = 0.7  # A guess must leave less than this share of the error.
_LEAST_TURNS = 16  # Over the lead-in. The weights follow an image that turns more slowly.
_LINE = (
    40  # A spectral line is this many times what a bin holds by chance; chance reaches about 20.
)


def without_needless_offset(turning: CoarseFit) -> CoarseFit:
    """A chirp's delay passes for a carrier offset, so there is none unless it fits better."""
    if not rotates_fast(turning.lead_in, turning.front_end.cfo_rad):
        return turning
    still = turning.redone(replace(turning.front_end, cfo_rad=0.0))
    kept = still.drift.known.sum() >= turning.drift.known.sum()
    return (
        still
        if kept and still.error < 1.02 * turning.error and not still.front_end.cfo_rad
        else turning
    )


def with_clock_offset(plain: CoarseFit, known_ppm: float) -> CoarseFit:
    """`plain`, or a sketch in which TX is resampled, if the delay moves along a line.

    A short lead-in cannot show that, so an offset that is known already is the start.
    """
    if plain.lead_in.tonal:  # A tone's delay cannot be told from its phase.
        return plain
    # With too little room for a resampler, a stream must hold samples back; and TX ends too soon.
    room, mask = -plain.lead_in.least_lag - 2, plain.lead_in.mask
    reach = min(room, MOST_HALF_TAPS) if room >= _LEAST_REACH else MOST_HALF_TAPS
    mask = mask if reach <= room else mask & np.roll(mask, -2 * reach)
    if known_ppm:
        plain = plain.redone(
            replace(plain.front_end, clock_offset_ppm=known_ppm, resampler_half_taps=reach), mask
        )
    best, (rate, time, left, weight) = plain, _timing(plain)
    for _ in range(_CLOCK_ROUNDS):
        ppm = best.front_end.clock_offset_ppm + 1e6 * rate
        promised = rate**2 * (weight @ time**2) / best.lead_in.samples
        worth = 0.002 if plain.front_end.cfo_rad else 0.1  # Two radios rarely share a clock.
        if promised < worth * best.error or abs(ppm) > _MOST_PPM:
            break
        best = best.redone(
            replace(best.front_end, clock_offset_ppm=ppm, resampler_half_taps=reach), mask
        )
        rate, time, left, weight = _timing(best)
    # Lost samples make the delay step, which a line fits too, but not well.
    steady = is_line(1e-6 * (best.front_end.clock_offset_ppm - known_ppm), time, left, weight)
    needed = 1.0 if plain.front_end.cfo_rad else _CLEAR
    return best if steady and best.error < needed * plain.error else plain


def _timing(coarse: CoarseFit) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The slope of the timing error; and each block's time, weighted error off it, and weight."""
    driftless = coarse.driftless
    size = fft_size(len(driftless.y))
    rise = np.fft.ifft(np.fft.fft(coarse.prediction, size) * 2j * np.pi * np.fft.fftfreq(size))
    p, d = coarse.prediction * driftless.mask, rise[: len(driftless.y)] * driftless.mask

    def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return block_sums(a.conj() * b, _TIMING_BLOCK)

    # Each block has a gain of its own, so only the derivative's part across p counts.
    energy = inner(p, p).real + 1e-30
    gain, shared = inner(p, driftless.y) / energy, inner(p, d)
    late = ((inner(d, driftless.y) - shared.conj() * gain) * gain.conj()).real
    weight = (
        np.maximum(inner(d, d).real - np.abs(shared) ** 2 / energy, 0) * np.abs(gain) ** 2 + 1e-30
    )
    time = _TIMING_BLOCK * (
        np.arange(len(weight)) - np.average(np.arange(len(weight)), weights=weight)
    )
    rate = late @ time / (weight @ time**2 + 1e-30)
    return float(rate), time, late - weight * (rate * time + late.sum() / weight.sum()), weight


def with_offset_tuning(plain: CoarseFit) -> CoarseFit:
    """`plain`, or a sketch in the mixer's own front_end, if an image of TX turns against it.

    Under offset tuning by f, the image is conj(x) turning at -2f, and the leak a tone at -f.
    """
    driftless = plain.driftless
    if driftless.tonal:  # Any other tone would pass for a tone's image.
        return plain
    error = (driftless.y - plain.drift.scale * plain.prediction) * driftless.mask
    mirrored = error * driftless.evaluate(TX)
    size = 2 * fft_size(len(error))
    spectrum = np.abs(np.fft.fft(mirrored, size)) ** 2
    cycles = np.fft.fftfreq(size)[spectrum.argmax()]
    share = spectrum.max() / (np.vdot(error, error).real * driftless.samples + 1e-300)
    if (
        share < max(_LINE / driftless.samples / driftless.occupancy, 1e-3)
        or abs(cycles) * driftless.samples < _LEAST_TURNS
    ):
        return plain
    image_rad, image = _line_near(mirrored, 2 * np.pi * cycles)
    leak_rad, leak = max(
        (_line_near(error, image_rad / 2 + half) for half in (0, -np.sign(image_rad) * np.pi)),
        key=lambda line: line[1],
    )
    # The image gives the frequency but for half the band, which the leak settles, if there is one.
    lo_offset_rad = -leak_rad if leak > 4 * image else -image_rad / 2
    if leak > 0.1 * image and abs(leak_rad) > np.pi / 2 > abs(lo_offset_rad):
        lo_offset_rad -= np.sign(lo_offset_rad) * np.pi
    cfo_rad = (plain.front_end.cfo_rad - lo_offset_rad + np.pi) % (2 * np.pi) - np.pi
    tuned = plain.redone(replace(plain.front_end, lo_offset_rad=lo_offset_rad, cfo_rad=cfo_rad))
    return tuned if tuned.error < 0.9 * plain.error else plain


def _line_near(values: np.ndarray, turn_rad: float) -> tuple[float, float]:
    """The turn a sample, near this one, of the strongest line in `values`, and its strength."""
    time = np.arange(len(values)) - len(values) / 2
    sums = block_sums(values * np.exp(-1j * turn_rad * time), 64)
    nudges = np.linspace(-2, 2, 801) / len(values)
    strengths = np.abs(np.exp(-1j * np.outer(nudges, time[::64])) @ sums) ** 2
    return float(turn_rad + nudges[strengths.argmax()]), float(strengths.max())
