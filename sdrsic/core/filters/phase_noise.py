"""Learning the filter that predicts phase noise, from blocks that the kernel sets aside.

A filter fitted to minimise the residual would predict the far end too, and take it away. But phase
noise lies across the interference only, and all else as much along it as across. So what the filter
predicts across, less what it predicts along, is phase noise, and it is fitted to that.
"""

import numpy as np

from sdrsic.core.fitting.gram import solve
from sdrsic.core.kernels.layout import PHASE_BATCH, PHASE_TAPS
from sdrsic.core.model import PhaseFilter

# It must remove this share of the residual (0.09 dB); or, as most of that may be a far end, this
# share of the interference.
_LEAST_SHARE, _LEAST_RAD2 = 0.02, 3e-6
_SURE = 3.5  # Standard deviations.
_FADES = 0.005, 0.15  # The more noise beside the phase noise, the less a weak sample counts.
# Oscillators do not change, so after the first blocks it takes one in ever more.
_FIRST_BATCH, _DENSE_BLOCKS, _LONGEST_STRIDE = 4, 512, 1024
_MEMORY = 1 - 1 / 8

# The filter is a sum of single taps and of decays. Few samples, or a loud far end, support only a
# few of them, so several sets compete.
_SINGLES = 10
_SHAPES = np.hstack(
    [
        np.eye(PHASE_TAPS, _SINGLES),
        np.array([0.5, 0.75, 0.88, 0.95]) ** np.arange(PHASE_TAPS)[:, None],
    ]
).astype(np.float32)
_COUNT = _SHAPES.shape[1]
_SETS = [[10], [11], [12], [13], [10, 12], [0, 1, 10, 11, 12, 13], [*range(_SINGLES), 12, 13]]

_SUMS = np.dtype(
    [
        # For each half of the blocks: the normal equations, and the weight that went into them.
        ("gram", "f8", (2, _COUNT, _COUNT)), ("match", "f8", (2, _COUNT)), ("weight", "f8", 2),
        ("across", "f8", (_COUNT, _COUNT)), ("along", "f8", (_COUNT, _COUNT)),
        ("residual", "f8"), ("samples", "f8"),
        ("excess", "f8"), ("excess_variance", "f8"), ("noise", "f8"),
    ]
)  # fmt: skip


class PhaseLearner:
    """`sums` and `counts` are all of its memory."""

    def __init__(self, occupancy: float) -> None:
        self._occupancy = occupancy
        self.sums, self.counts = np.zeros((), _SUMS), np.zeros(2)

    @property
    def schedule(self) -> tuple[int, int]:
        """How many blocks it wants next, and how far apart."""
        blocks = int(self.counts[0])
        doublings = min((blocks - _DENSE_BLOCKS) // PHASE_BATCH + 3, 16) * (blocks >= _DENSE_BLOCKS)
        return min(max(blocks, _FIRST_BATCH), PHASE_BATCH), min(1 << doublings, _LONGEST_STRIDE)

    def learn(self, error: np.ndarray, v: np.ndarray) -> PhaseFilter | None:
        """Take in blocks, one a row, of the residual and of the prediction at about unit power.

        Returns a filter if one made from each half of all the blocks pays on the other half.
        """
        sums, z, power = self.sums, error * v.conj(), v.real**2 + v.imag**2
        if self.counts[0] >= _DENSE_BLOCKS:
            sums.reshape(1).view(float)[:] *= _MEMORY
        self.counts[0] += len(v)
        weight = self._weights(error, v, power)
        # Whether there is more across than along at all is far quicker to see.
        slow = z.reshape(len(z), -1, 8).sum(axis=2) * weight[:, None] ** 0.5
        sums["excess"] += (slow.imag**2 - slow.real**2).sum()
        sums["excess_variance"] += ((slow.imag**2 - slow.real**2) ** 2).sum() / self._occupancy / 2
        sums["noise"] += (z.real**2).sum(axis=1) @ weight
        if not sums["excess"] > _SURE * sums["excess_variance"] ** 0.5:
            return None
        fade = float(np.clip(8 * sums["noise"] / sums["excess"], *_FADES) * power.mean())
        self._add(z, power, fade, weight, error)
        return self._designed(fade)

    def _weights(self, error: np.ndarray, v: np.ndarray, power: np.ndarray) -> np.ndarray:
        """Blocks with a far end count for less. Those of a bare carrier count for nothing, since a
        tag's reply to it cannot be told from phase noise."""
        levels = (error.real**2 + error.imag**2).mean(axis=1).astype(float) + 1e-14
        usual = float(np.quantile(levels, 0.4))
        self.counts[1] = usual = min(usual, 1.25 * self.counts[1] or usual)
        carrier = np.abs(v.mean(axis=1)) ** 2 > 0.5 * power.mean(axis=1)
        return ~carrier / np.maximum(usual, levels / 3) ** 2

    def _add(
        self, z: np.ndarray, power: np.ndarray, fade: float, weight: np.ndarray, error: np.ndarray
    ) -> None:
        sums, now, measured = self.sums, np.s_[:, PHASE_TAPS:], z / (power + np.float32(fade))
        across, along = (
            np.lib.stride_tricks.sliding_window_view(part[:, :-1], PHASE_TAPS, axis=1).copy()
            @ _SHAPES[::-1].copy()
            for part in (measured.imag, measured.real)
        )
        # An error in the phase costs in proportion to the power that it turns.
        grams = (across * power[now][..., None]).swapaxes(1, 2) @ across
        matches = (z.imag[now][:, None] @ across - z.real[now][:, None] @ along)[:, 0]
        for half in range(2):
            share = weight * (np.arange(len(weight)) // 2 % 2 == half)
            sums["gram"][half] += np.tensordot(share, grams, 1)
            sums["match"][half] += share @ matches
            sums["weight"][half] += share.sum() * across.shape[1]
        for name, rows in (("across", across), ("along", along)):
            sums[name] += np.tensordot(weight, rows.swapaxes(1, 2) @ rows, 1)
        sums["residual"] += (np.abs(error[now]) ** 2).sum(axis=1) @ weight
        sums["samples"] += across.shape[1] * weight.sum() ** 2 / (weight @ weight + 1e-300)

    def _designed(self, fade: float) -> PhaseFilter | None:
        sums, weight = self.sums, self.sums["weight"].sum()
        if not (sums["weight"] > 0).all():
            return None

        def made(gram: np.ndarray, match: np.ndarray, used: list[int]) -> np.ndarray:
            mix = np.zeros(_COUNT)
            mix[used] = solve(gram[np.ix_(used, used)], match[used], 1e-5)
            return mix

        def removed_from_other_half(used: list[int]) -> float:
            halves = list(zip(sums["gram"], sums["match"], strict=True))
            mixes = [made(*half, used) for half in halves[::-1]]
            return sum(
                m @ (2 * match - gram @ m) for m, (gram, match) in zip(mixes, halves, strict=True)
            )

        removed, used = max((removed_from_other_half(used) / weight, used) for used in _SETS)
        residual = sums["residual"] / weight
        by_chance = residual / (self._occupancy * sums["samples"])
        if removed < max(min(_LEAST_SHARE * residual, _LEAST_RAD2), _SURE**2 * by_chance):
            return None
        mix = made(sums["gram"].sum(axis=0), sums["match"].sum(axis=0), used)
        power, noise = (float(mix @ sums[name] @ mix / weight) for name in ("across", "along"))
        return PhaseFilter(_SHAPES @ mix, power, noise, fade)
