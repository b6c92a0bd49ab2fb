"""Keeping what is unsteady out of a fit: dropouts, jumps, glitches, far-end bursts and drift."""

from dataclasses import dataclass, replace

import numpy as np

from sdrsic.core.fitting.gram import gram_of, loaded
from sdrsic.core.fitting.lead_in import LeadIn, block_sums
from sdrsic.core.model import DC
from sdrsic.core.signals import TX, taps_of

_BLOCK = 128
_GLITCH_MARGIN = 24


def without_dropouts(lead_in: LeadIn) -> LeadIn:
    """Drop stretches where RX is dead while TX is on: zero weights would fit them perfectly."""
    size = _BLOCK // 2
    sent, heard = (
        block_sums(np.abs(v) ** 2, size) - np.abs(block_sums(v, size)) ** 2 / size
        for v in (lead_in.evaluate(TX), lead_in.y)
    )
    inside = block_sums(lead_in.mask.astype(int), size) == size
    dead = inside & (sent > 0.1 * size) & (heard < 0.003 * sent)
    near = np.repeat(np.convolve(dead, np.ones(3), "same") > 0, size)[: len(lead_in.y)]
    mask = lead_in.mask & ~near
    return replace(lead_in, mask=mask) if mask.sum() >= 4 * _BLOCK else lead_in


def one_channel(lead_in: LeadIn) -> LeadIn:
    """Where the channel jumps or samples were lost, keep the better side."""
    segments = _segments(lead_in, 16, 512)
    if len(segments) < 3:
        return lead_in
    taps = (*taps_of(TX, lead_in.lags(-5, 6)), DC)
    rows = [*map(lead_in.evaluate.tap, taps), lead_in.y]
    grams = np.array([gram_of(rows, span[None]) for span in segments])
    # Take each segment's own DC out, and let it have its own gain below: both may drift.
    grams = grams - grams[:, :, -2:-1] * grams[:, -2:-1, :] / grams[:, -2:-1, -2:-1]
    inner, cross, energy = grams[:, :-2, :-2], grams[:, :-2, -1], grams[:, -1, -1].real
    sent = inner[:, 0, 0].real

    def errors(gram: np.ndarray, products: np.ndarray) -> np.ndarray:
        weights = np.linalg.solve(loaded(gram, 1e-6), products)
        predicted = np.einsum("i,sij,j->s", weights.conj(), inner, weights).real
        explained = np.abs(cross @ weights.conj()) ** 2 / np.maximum(predicted, 1e-30)
        return np.maximum(energy - explained, 1e-5 * energy.mean())

    pooled = _precision(sent, errors(inner.sum(axis=0), cross.sum(axis=0)))
    choices = [_quietest(sent, errors(*own)) for own in zip(inner, cross, strict=True)]
    precision, keep = max(choices, key=lambda choice: choice[0])
    return _keeping(lead_in, segments[keep]) if precision > 3 * pooled else lead_in


def without_glitches(lead_in: LeadIn, prediction: np.ndarray) -> LeadIn:
    """Drop the few places where RX is nothing like `prediction`: least squares would chase them."""
    error = np.abs(lead_in.y - prediction) ** 2 * lead_in.mask
    typical = np.sort(error[lead_in.mask])[lead_in.samples * 9 // 10]
    wild = error > np.maximum(100 * typical, 0.1 * np.maximum(np.abs(prediction) ** 2, 1))
    near = np.convolve(wild, np.ones(2 * _GLITCH_MARGIN + 1), "same") > 0
    few = 0 < near.sum() < lead_in.samples // 20
    return replace(lead_in, mask=lead_in.mask & ~near) if few else lead_in


def without_bursts(lead_in: LeadIn, prediction: np.ndarray) -> LeadIn:
    """Drop stretches so much noisier than the rest that the fit is better without them."""
    segments = _segments(lead_in, 64, 256)
    if len(segments) < 3:
        return lead_in
    error = np.abs(lead_in.y - prediction) ** 2
    # A quantile sees a far end, but not the rare peaks that a richer model has yet to explain.
    noise = np.array([np.sort(error[a:b])[(b - a) * 4 // 5] for a, b in segments]) + 1e-14
    sent = np.array([prediction[a:b].var() for a, b in segments])
    precision, keep = _quietest(sent, noise)
    return _keeping(lead_in, segments[keep]) if precision > 3 * _precision(sent, noise) else lead_in


def _segments(lead_in: LeadIn, most: int, least_samples: int) -> np.ndarray:
    used = np.flatnonzero(lead_in.mask)
    count = min(most, len(used) // least_samples)
    parts = np.array_split(used, max(count, 1))
    return np.array([(part[0], part[-1] + 1) for part in parts])


def _keeping(lead_in: LeadIn, spans: np.ndarray) -> LeadIn:
    mask = np.zeros_like(lead_in.mask)
    for start, stop in spans:
        mask[start:stop] = True
    return replace(lead_in, mask=mask & lead_in.mask)


def _precision(sent: np.ndarray, noise: np.ndarray) -> float:
    """Inverse variance of a least-squares fit over segments with these signal and noise powers."""
    return float(sent.sum() ** 2 / max(sent @ noise, 1e-300))


def _quietest(sent: np.ndarray, noise: np.ndarray) -> tuple[float, np.ndarray]:
    """The segments, at least two, that give the most precise fit; near-equals are kept too."""
    choices = [noise <= 2 * level for level in np.sort(noise)[1:]]
    keep = max(choices, key=lambda choice: _precision(sent[choice], noise[choice]))
    return _precision(sent[keep], noise[keep]), keep


@dataclass(frozen=True, eq=False)
class Drift:
    """y = gain * steady + dc, sample by sample. `rotation_rad` is the carrier offset in `gain`."""

    gain: np.ndarray
    dc: np.ndarray
    rotation_rad: float

    def removed_from(self, y: np.ndarray) -> np.ndarray:
        return (y - self.dc) / self.gain


def carrier_offset_rad(lead_in: LeadIn, prediction: np.ndarray) -> float:
    """The steady turn of RX against `prediction`, in radians a sample; zero unless it is clear."""
    mask = lead_in.mask
    y, p = (np.where(mask, v - v[mask].mean(), 0) for v in (lead_in.y, prediction))
    size = 32
    products = block_sums(y * p.conj(), size)
    index: np.ndarray = np.arange(len(products))
    padded = 8 << len(products).bit_length()
    turn = 2 * np.pi * np.fft.fftfreq(padded)[np.abs(np.fft.fft(products, padded)).argmax()]
    weight = block_sums(np.abs(p) ** 2, size) + 1e-30
    index = index - weight @ index / weight.sum()
    for _ in range(3):
        level = products * np.exp(-1j * turn * index)
        phase = (level / (level.sum() or 1)).imag * weight.sum()
        turn += phase @ index / (weight @ index**2)
    # Wandering phase has a slope too: ask for a line that explains most of the movement.
    group = max(len(products) // 16, 1)
    wander = (block_sums(phase, group) ** 2 / block_sums(weight, group)).sum()
    return float(turn / size) if turn**2 * (weight @ index**2) > 10 * wander else 0.0


def measure_drift(lead_in: LeadIn, prediction: np.ndarray, rotation_rad: float) -> Drift:
    """The slow gain and DC that best take `prediction`, which has no DC, to RX."""
    mask, y = lead_in.mask, lead_in.y
    index = np.arange(len(y))
    turn = np.exp(1j * rotation_rad * (index - index[mask].mean()))
    p = np.where(mask, prediction * turn, 0)
    counts, energies = block_sums(mask.astype(float), _BLOCK), block_sums(np.abs(p) ** 2, _BLOCK)
    gain, dc = np.ones(len(y), complex), np.zeros(len(y), complex)
    for _ in range(2):
        dc += _smooth(block_sums(mask * (y - gain * p - dc), _BLOCK), counts, len(y))
        products = block_sums((y - gain * p - dc) * p.conj(), _BLOCK)
        gain += _smooth(products.real, energies, len(y))
        gain += 1j * _smooth(products.imag, energies, len(y))
    # A gain near zero means that the prediction failed, not that the channel faded.
    return Drift(np.where(np.abs(gain) > 0.2, gain, 1) * turn, dc, rotation_rad)


def _smooth(sums: np.ndarray, weights: np.ndarray, samples: int) -> np.ndarray:
    """A weighted moving average of block means, as wide as best predicts a block left out."""
    index = np.arange(len(sums))
    floor = 1e-3 * weights.mean() + 1e-300
    mean = sums.sum() / (weights.sum() + floor)
    sums = sums - mean * weights
    least_loss, best = 0.0, np.zeros_like(sums)
    for width in (32, 16, 8, 4, 2):
        kernel = np.exp(-0.5 * (np.arange(-4 * width, 4 * width + 1) / width) ** 2)
        total, weight = (np.convolve(v, kernel)[4 * width : -4 * width] for v in (sums, weights))
        weight = weight + floor
        guess = (total - sums) / (weight - weights)
        loss = float((weights * np.abs(guess) ** 2 - 2 * (guess.conj() * sums).real).sum())
        if loss < 1.05 * least_loss:
            least_loss, best = loss, total / weight
    return mean + np.interp(np.arange(samples), (index + 0.5) * _BLOCK, best)
