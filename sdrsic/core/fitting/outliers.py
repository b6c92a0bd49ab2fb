"""Keeping what is unsteady out of a fit: dropouts, changes, glitches and far-end bursts."""

from dataclasses import replace

import numpy as np

from sdrsic.core.basis import TX, taps_of
from sdrsic.core.fitting.gram import gram_of, solve
from sdrsic.core.fitting.lead_in import LeadIn, block_sums
from sdrsic.core.model import DC
from sdrsic.core.tuning import TUNING

_BLOCK = 128
_GLITCH_MARGIN = 24
_CLEAR, _FADED = (
    0.3,
    0.35,
)  # The share of RX that TX clearly explains; and of that gain, too little.


def without_dropouts(lead_in: LeadIn, cfo_rad: float) -> LeadIn:
    """Drop stretches where TX is on but surely not in RX at this delay, though elsewhere it is.

    RX may be dead there, which zero weights would fit perfectly, or it may have lost samples.
    """
    size, x = 2 * _BLOCK, lead_in.evaluate(TX) * lead_in.mask
    y = lead_in.y * np.exp(-1j * cfo_rad * np.arange(len(x))) * lead_in.mask

    def inner(a: np.ndarray, b: np.ndarray, size: int = size) -> np.ndarray:
        return (
            block_sums(a.conj() * b, size) - block_sums(a.conj(), size) * block_sums(b, size) / size
        )

    sent, heard, match = inner(x, x).real + 1e-30, inner(y, y).real, np.abs(inner(x, y))
    on_air = sent > 0.1 * size
    clear = on_air & (match**2 > _CLEAR * sent * heard)
    lost = np.zeros(len(sent), bool)
    # A sweep may well run into the receiver's stop band.
    if clear.sum() >= 2 and not lead_in.tonal and len(x) < 2 * TUNING.fitting.lead_in.usual_samples:
        usual = _FADED * np.median(match[clear] / sent[clear])
        lost = (
            on_air
            & (match / sent < usual)
            & (heard / sent / size < usual**2 * lead_in.occupancy / 2)
        )
    flat = inner(lead_in.y, lead_in.y, size // 4).real < 1e-12
    dead = np.repeat(flat & (inner(x, x, size // 4).real > 0.025 * size), size // 4)[: len(x)]
    gone = np.repeat(lost, size)[: len(x)]
    mask = lead_in.mask & ~_widened(gone, size) & ~_widened(dead, size // 4)
    return replace(lead_in, mask=mask) if mask.sum() >= 4 * _BLOCK else lead_in


def _widened(mask: np.ndarray, samples: int) -> np.ndarray:
    total = np.cumsum(np.pad(mask, (samples + 1, samples)))
    return total[2 * samples + 1 :] > total[: -2 * samples - 1]


def one_channel(lead_in: LeadIn) -> LeadIn:
    """Where the channel jumps or samples were lost, keep the better side."""
    segments = _segments(lead_in, 16, 512)
    if len(segments) < 3 or lead_in.tonal:  # Each stretch of a sweep is a channel of its own.
        return lead_in
    taps = (*taps_of(TX, lead_in.lags(-5, 6)), DC)
    rows = [*map(lead_in.evaluate.tap, taps), lead_in.y]
    grams = np.array([gram_of(rows, span[None]) for span in segments])
    # Take each segment's own DC out, and let it have its own gain below: both may drift.
    grams = grams - grams[:, :, -2:-1] * grams[:, -2:-1, :] / grams[:, -2:-1, -2:-1]
    inner, cross, energy = grams[:, :-2, :-2], grams[:, :-2, -1], grams[:, -1, -1].real
    sent = inner[:, 0, 0].real

    def errors(gram: np.ndarray, products: np.ndarray) -> np.ndarray:
        weights = solve(gram, products, 1e-6)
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
    share = 10 if lead_in.tonal else 0.1  # A hop rings in a way that little else can teach.
    wild = error > np.maximum(100 * typical, share * np.maximum(np.abs(prediction) ** 2, 1))
    near = _widened(wild, _GLITCH_MARGIN)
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
