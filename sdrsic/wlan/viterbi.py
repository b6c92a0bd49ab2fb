"""Soft decisions and the Viterbi decoder. A positive log-likelihood ratio means a 1."""

import numpy as np

from sdrsic.system.jit import inner, kernel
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
    unit = float(np.abs(rate.levels).min())
    axes = [points.real] if rate.carrier_bits == 1 else [points.real, points.imag]
    distances = []
    for distance in axes:
        distances.append(distance)
        for fold in range(rate.carrier_bits // 2 - 1, 0, -1):
            distance = unit * 2**fold - np.abs(distance)
            distances.append(distance)
    received = np.stack(distances, axis=2) * (4 * unit * snr)[:, :, None]
    # Ratios are shrunk together where they are huge, to stay within single precision's reach.
    received /= max(np.abs(received).max() / _SURE, 1)
    ratios = np.zeros((len(points), 2 * rate.data_bits), np.float32)
    ratios[:, rate.bit_sources] = received.reshape(len(points), -1)
    return ratios.ravel()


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
        scores = np.empty(64, np.float32)
        _forward(ratios, tail_end, self._margins, scores)
        self._states[-1] = scores.argmax()
        _trace(self._margins, self._states, len(self._margins), False)
        self.bits = (self._states[1:] >> 5).astype(np.uint8)

    def detours(self, most: int, max_cost: float) -> list[tuple[float, np.ndarray]]:
        """The cheapest departures from the best path: their log-likelihood cost and bit flips."""
        states = self._states[1 : self._tail_end + 1]
        costs = np.abs(self._margins[np.arange(len(states)), states])
        found = []
        for step in np.argsort(costs)[:most]:
            if costs[step] < max_cost:
                other = self._states.copy()
                _trace(self._margins, other, int(step) + 1, True)
                found.append((float(costs[step]), (other[1:] >> 5).astype(np.uint8) ^ self.bits))
        return found


@kernel
def _forward(ratios: np.ndarray, tail_end: int, margins: np.ndarray, scores: np.ndarray) -> None:
    """Fill `margins[n, state]`: by how much the parent with an oldest 1 beat the other."""
    signs_a, signs_b = load_half(_SIGNS, 0) * 0.5, load_half(_SIGNS, HALF) * 0.5
    low = high = signs_a
    for n in range(len(margins) + 1):
        if n == 0 or n == tail_end:
            low, high = load_half(_FLOAT_AT_REST, 0), load_half(_FLOAT_AT_REST, HALF)
        if n == len(margins):
            break
        low, high = low - lane(low, 0), high - lane(low, 0)
        branch = signs_a * ratios[2 * n] + signs_b * ratios[2 * n + 1]
        even, odd = evens(low, high), odds(low, high)
        even_0, odd_0, even_1, odd_1 = even + branch, odd - branch, even - branch, odd + branch
        store(margins, 2 * n * HALF, odd_0 - even_0)
        store(margins, (2 * n + 1) * HALF, odd_1 - even_1)
        low, high = greater(even_0, odd_0), greater(even_1, odd_1)
    store(scores, 0, low)
    store(scores, HALF, high)


@kernel
def _trace(margins: np.ndarray, states: np.ndarray, end: int, contrary: bool) -> None:
    """Walk back from `states[end]` until the path meets the one that `states` already holds."""
    for n in range(end - 1, -1, -1):
        state = states[n + 1]
        oldest = (margins[n, state] > 0) != (contrary and n == end - 1)
        parent = 2 * (state & 31) + oldest
        if states[n] == parent:
            break
        states[n] = parent
