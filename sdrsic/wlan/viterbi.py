"""Soft decisions and the Viterbi decoder. A positive log-likelihood ratio means a 1."""

from functools import cache

import numpy as np

from sdrsic.system.inner import inner
from sdrsic.system.jit import kernel
from sdrsic.system.lanes import HALF, evens, exceeds, greater, lane, load_half, odds, store
from sdrsic.wlan import phy
from sdrsic.wlan.coding import GENERATOR_DELAYS

# A state holds the last six bits, the newest highest. These are the coder's outputs, as signs, when
# a 0 follows each even state. Both generators tap the newest and the oldest bit, so flipping either
# flips both outputs.
_SIGNS = np.array(
    [
        [2 * (sum(even >> 6 - delay for delay in delays) & 1) - 1 for even in range(0, 64, 2)]
        for delays in GENERATOR_DELAYS
    ],
    np.float32,
)
_SHORT_SIGNS = _SIGNS.astype(np.int16)
_SURE = 1e4
_FLOAT_AT_REST = np.r_[0, np.full(63, -1e9)].astype(np.float32)

# Scores of 16 bits cannot overflow: any state is reached from the best in six steps, so they lie
# within 24 * SUREST + _BARRED of each other, and they move by 2 * SUREST a step at most.
SUREST = 255
_BARRED = 8192
_STEPS_A_LEVELLING = 16
_AT_REST = np.r_[0, np.full(63, -_BARRED)].astype(np.int16)


def soft_bits(points: np.ndarray, snr: np.ndarray, rate: phy.Rate) -> np.ndarray:
    """Log-likelihood ratios of the coder's outputs, from equalised `points` (symbols, 48).

    Each bit is judged by the distance to its nearest boundary. Punctured bits get zero.
    """
    unit, bits = float(np.abs(rate.levels).min()), max(rate.carrier_bits // 2, 1)
    distance = np.ascontiguousarray(points, np.complex64).view(np.float32)  # I and Q in turn.
    # Ratios are shrunk together where they are huge, to stay within single precision's reach.
    weights = 4 * unit * snr / max(4 * unit * float(snr.max()) / _SURE, 1)
    weights = weights.astype(np.float32).repeat(2, axis=-1)
    soft = np.zeros((len(points), bits + 1, distance.shape[1]), np.float32)
    for bit in range(bits):
        distance = unit * 2 ** (bits - bit) - np.abs(distance) if bit else distance
        np.multiply(distance, weights, out=soft[:, bit])
    return soft.reshape(len(points), -1).take(_soft_places(rate), axis=1).ravel()


@cache
def _soft_places(rate: phy.Rate) -> np.ndarray:
    """Where each output of the coder lies in a symbol of `soft_bits`, which ends in zeros."""
    axis, bit = np.divmod(np.arange(rate.carrier_bits), max(rate.carrier_bits // 2, 1))
    places = np.full(2 * rate.data_bits, -1)
    places[rate.bit_sources] = (2 * np.arange(48)[:, None] + axis + 96 * bit).flat
    return places


@inner
def best_path(soft: np.ndarray, places: np.ndarray, tail_end: int, bits: np.ndarray) -> None:
    """Fill `bits` with the likeliest, fast. `soft[symbol, places]` are int16 within `SUREST`."""
    choices, scores = np.empty(len(bits), np.int64), np.empty(2 * HALF, np.int16)
    signs_a, signs_b = load_half(_SHORT_SIGNS, 0), load_half(_SHORT_SIGNS, HALF)
    low, high = load_half(_AT_REST, 0), load_half(_AT_REST, HALF)
    n = 0
    for symbol in range(len(soft)):
        for pair in range(len(places) // 2):
            branch = signs_a * soft[symbol, places[2 * pair]]
            branch += signs_b * soft[symbol, places[2 * pair + 1]]
            even, odd = evens(low, high), odds(low, high)
            even_0, odd_0, even_1, odd_1 = even + branch, odd - branch, even - branch, odd + branch
            choices[np.uint64(n)] = exceeds(odd_0, even_0) | exceeds(odd_1, even_1) << HALF
            low, high = greater(even_0, odd_0), greater(even_1, odd_1)
            n += 1
            if n % _STEPS_A_LEVELLING == 0 or n == tail_end:
                low, high = low - lane(low, 0), high - lane(low, 0)
                if n == tail_end:
                    low, high = load_half(_AT_REST, 0), load_half(_AT_REST, HALF)
    store(scores, 0, low)
    store(scores, HALF, high)
    path = 0
    for state in range(2 * HALF):
        path = state if scores[state] > scores[path] else path
    for n in range(len(bits) - 1, -1, -1):
        bits[np.uint64(n)] = path >> 5 & 1
        path = 2 * path + (choices[np.uint64(n)] >> (path & 63) & 1)


class Trellis:
    """The likeliest `bits` behind `ratios`, given that the coder is at rest after `tail_end`."""

    def __init__(self, ratios: np.ndarray, tail_end: int) -> None:
        self._tail_end = tail_end
        self._margins = np.empty((len(ratios) // 2, 64), np.float32)
        self._states = np.full(len(self._margins) + 1, -1, np.int8)
        self._choices, scores = np.empty(len(self._margins), np.int64), np.empty(64, np.float32)
        _forward(ratios, tail_end, self._margins, self._choices, scores)
        self._states[-1] = scores.argmax()
        _trace(self._choices, self._states, len(self._margins), False)
        self.bits = (self._states[1:] >> 5).astype(np.uint8)

    def detours(self, most: int, max_cost: float) -> tuple[list[int], list[float]]:
        """The steps at which other paths came nearest to winning, and their log-likelihood cost."""
        rows = np.arange(0, 64 * self._tail_end, 64)
        costs = np.abs(self._margins.take(rows + self._states[1 : self._tail_end + 1]))
        cheap = np.flatnonzero(costs < max_cost)
        steps = cheap[np.argsort(costs[cheap])[:most]]
        return steps.tolist(), costs[steps].tolist()

    def detour(self, step: int) -> np.ndarray:
        """The bits of the path that lost to the best at `step`."""
        other = self._states.copy()
        _trace(self._choices, other, step + 1, True)
        return (other[1:] >= HALF).view(np.uint8)


@kernel
def _forward(
    ratios: np.ndarray, tail_end: int, margins: np.ndarray, choices: np.ndarray, scores: np.ndarray
) -> None:
    """Fill `margins[n, state]`: by how much the parent with an oldest 1 beat the other.

    `choices` has their signs, a bit for each state: tracing back through those stays in the cache.
    """
    signs_a, signs_b = load_half(_SIGNS, 0) * 0.5, load_half(_SIGNS, HALF) * 0.5
    low = high = signs_a
    for n in range(len(margins) + 1):
        if n == 0 or n == tail_end:
            low, high = load_half(_FLOAT_AT_REST, 0), load_half(_FLOAT_AT_REST, HALF)
        if n == len(margins):
            break
        if n % _STEPS_A_LEVELLING == 0:
            low, high = low - lane(low, 0), high - lane(low, 0)
        branch = signs_a * ratios[2 * n] + signs_b * ratios[2 * n + 1]
        even, odd = evens(low, high), odds(low, high)
        even_0, odd_0, even_1, odd_1 = even + branch, odd - branch, even - branch, odd + branch
        store(margins, 2 * n * HALF, odd_0 - even_0)
        store(margins, (2 * n + 1) * HALF, odd_1 - even_1)
        choices[np.uint64(n)] = exceeds(odd_0, even_0) | exceeds(odd_1, even_1) << HALF
        low, high = greater(even_0, odd_0), greater(even_1, odd_1)
    store(scores, 0, low)
    store(scores, HALF, high)


@kernel
def _trace(choices: np.ndarray, states: np.ndarray, end: int, contrary: bool) -> None:
    """Walk back from `states[end]` until the path meets the one that `states` already holds."""
    state = states[end] + 0
    for n in range(end - 1, -1, -1):
        state = 2 * (state & 31) + ((choices[np.uint64(n)] >> state & 1) ^ contrary)
        if states[np.uint64(n)] == state:
            break
        states[np.uint64(n)], contrary = state, False
