"""Soft decisions and the Viterbi decoder. A positive log-likelihood ratio means a 1."""

import numpy as np

from sdrsic.system.jit import kernel
from sdrsic.wlan import phy
from sdrsic.wlan.coding import GENERATOR_DELAYS

# A state holds the last six bits, the newest lowest. These are the coder's outputs, as signs, when
# a 0 follows each of the first 32. Both generators tap the newest and the oldest bit, so flipping
# either flips both outputs.
_SIGNS = np.array(
    [
        [2 * (sum(state << 1 >> delay for delay in delays) & 1) - 1 for state in range(32)]
        for delays in GENERATOR_DELAYS
    ],
    np.float32,
)
_SURE = 1e4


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


class Trellis:
    """The likeliest `bits` behind `ratios`, given that the coder is at rest after `tail_end`."""

    def __init__(self, ratios: np.ndarray, tail_end: int) -> None:
        self._tail_end = tail_end
        self._margins = np.empty((len(ratios) // 2, 2, 32), np.float32)
        self._states = np.full(len(self._margins) + 1, -1, np.int8)
        last = int(_forward(ratios, _SIGNS, tail_end, self._margins).argmax())
        self._states[-1] = last
        _trace(self._margins, self._states, len(self._margins), False)
        self.bits = (self._states[1:] & 1).astype(np.uint8)

    def detours(self, most: int, max_cost: float) -> list[tuple[float, np.ndarray]]:
        """The cheapest departures from the best path: their log-likelihood cost and bit flips."""
        states = self._states[1 : self._tail_end + 1]
        costs = np.abs(self._margins[np.arange(len(states)), states & 1, states >> 1])
        found = []
        for step in np.argsort(costs)[:most]:
            if costs[step] < max_cost:
                other = self._states.copy()
                _trace(self._margins, other, int(step) + 1, True)
                found.append((float(costs[step]), (other[1:] & 1).astype(np.uint8) ^ self.bits))
        return found


@kernel
def _forward(
    ratios: np.ndarray, signs: np.ndarray, tail_end: int, margins: np.ndarray
) -> np.ndarray:
    """Fill `margins[n, bit, state]`: by how much the parent with an oldest 1 beat the other."""
    scores = np.empty(64, np.float32)
    fresh = np.empty((2, 32), np.float32)
    for n in range(len(margins)):
        if n == 0 or n == tail_end:
            for state in range(64):
                scores[state] = -1e9 if state else 0
        first, second = np.float32(0.5) * ratios[2 * n], np.float32(0.5) * ratios[2 * n + 1]
        base = scores[0]
        for state in range(32):
            branch = first * signs[0, state] + second * signs[1, state]
            low, high = scores[state] - base, scores[state + 32] - base
            margins[n, 0, state] = (high - branch) - (low + branch)
            margins[n, 1, state] = (high + branch) - (low - branch)
            fresh[0, state] = max(low + branch, high - branch)
            fresh[1, state] = max(low - branch, high + branch)
        for state in range(32):
            scores[2 * state], scores[2 * state + 1] = fresh[0, state], fresh[1, state]
    if tail_end == len(margins):
        scores[0] = np.inf
    return scores


@kernel
def _trace(margins: np.ndarray, states: np.ndarray, end: int, contrary: bool) -> None:
    """Walk back from `states[end]` until the path meets the one that `states` already holds."""
    for n in range(end - 1, -1, -1):
        state = states[n + 1]
        oldest = (margins[n, state & 1, state >> 1] > 0) != (contrary and n == end - 1)
        parent = (state >> 1) + 32 * oldest
        if states[n] == parent:
            break
        states[n] = parent
