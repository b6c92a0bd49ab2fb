"""Designing the linear predictor of phase noise, from blocks that the kernel collects.

The normal equations R c = r (Makhoul, "Linear prediction: a tutorial review", Proc. IEEE 63(4),
1975) would predict the far end too, and take it away. But phase noise lies only in quadrature with
the interference, and all else as much in phase. So we solve R_q c = r_q - r_i, which is our own.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sdrsic.core.kernels.layout import PHASE_BATCH, PHASE_TAPS
from sdrsic.core.model import PhaseFilter
from sdrsic.core.tuning import TUNING

_T = TUNING.filtering.phase_design

# The filter is a sum of single taps and of decays. Few samples, or a loud far end, support only a
# few of them, so several sets compete.
_DECAYS = np.array(_T.decays) ** np.arange(PHASE_TAPS)[:, None]
_SHAPES = np.hstack([np.eye(PHASE_TAPS, _T.single_taps), _DECAYS]).astype(np.float32)
_COUNT = _SHAPES.shape[1]
_TAPS, _TAILS = list(range(_T.single_taps)), list(range(_T.single_taps, _COUNT))
_SETS = [*([tail] for tail in _TAILS), _TAILS[::2], _TAPS[:2] + _TAILS, _TAPS + _TAILS[2:]]
_USED = np.array([np.isin(range(_COUNT), used) for used in _SETS])

_SUMS = np.dtype(
    [
        # For each half of the blocks: the normal equations, and the weight that went into them.
        ("gram", "f8", (2, _COUNT, _COUNT)), ("match", "f8", (2, _COUNT)), ("weight", "f8", 2),
        ("covariances", "f8", (2, _COUNT, _COUNT)),  # In quadrature, and in phase.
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
        batch, doublings = min(blocks, PHASE_BATCH), (blocks - _T.dense_blocks) // PHASE_BATCH
        stride = 1 if doublings < 0 else _T.first_stride_blocks << min(doublings, 16)
        return max(batch, _T.first_batch_blocks), min(stride, _T.longest_stride_blocks)

    def learn(self, error: np.ndarray, v: np.ndarray) -> PhaseFilter | None:
        """Take in blocks, one a row, of the residual and of the prediction at about unit power.

        Returns a filter if one made from each half of all the blocks pays on the other half.
        """
        sums, z, power = self.sums, error * v.conj(), v.real**2 + v.imag**2
        if self.counts[0] >= _T.dense_blocks:
            sums.reshape(1).view(float)[:] *= _T.memory
        self.counts[0] += len(v)
        weight = self._weights(error, v, power)
        # Whether there is more in quadrature than in phase at all is far quicker to see.
        slow = z.reshape(len(z), -1, _T.summed_samples).sum(axis=2) * weight[:, None] ** 0.5
        sums["excess"] += (slow.imag**2 - slow.real**2).sum()
        sums["excess_variance"] += ((slow.imag**2 - slow.real**2) ** 2).sum() / self._occupancy / 2
        sums["noise"] += (z.real**2).sum(axis=1) @ weight
        if not sums["excess"] > _T.sure_sigmas * sums["excess_variance"] ** 0.5:
            return None
        share = np.clip(_T.fade_ratio * sums["noise"] / sums["excess"], *_T.fade_shares)
        fade = float(share * power.mean())
        self._add(z, power, fade, weight, error)
        return self._designed(fade)

    def _weights(self, error: np.ndarray, v: np.ndarray, power: np.ndarray) -> np.ndarray:
        """Blocks with a far end count for less. Those of a bare carrier count for nothing, since a
        tag's reply to it cannot be told from phase noise."""
        levels = (error.real**2 + error.imag**2).mean(axis=1).astype(float) + 1e-14
        usual = float(np.sort(levels)[round(_T.usual_quantile * (len(levels) - 1))])
        self.counts[1] = usual = min(usual, _T.usual_rise_ratio * self.counts[1] or usual)
        carrier = np.abs(v.mean(axis=1)) ** 2 > _T.carrier_share * power.mean(axis=1)
        return ~carrier / np.maximum(usual, levels / _T.loud_ratio) ** 2

    def _add(
        self, z: np.ndarray, power: np.ndarray, fade: float, weight: np.ndarray, error: np.ndarray
    ) -> None:
        sums, now, measured = self.sums, np.s_[:, PHASE_TAPS:], z / (power + np.float32(fade))
        parts = np.array([measured.imag, measured.real])[..., :-1]
        pasts = sliding_window_view(parts, PHASE_TAPS, axis=2).reshape(-1, PHASE_TAPS)
        quadrature, in_phase = (pasts @ _SHAPES[::-1].copy()).reshape(2, len(z), -1, _COUNT)
        # An error in the phase costs in proportion to the power that it rotates.
        grams = (quadrature * power[now][..., None]).swapaxes(1, 2) @ quadrature
        matches = (z.imag[now][:, None] @ quadrature - z.real[now][:, None] @ in_phase)[:, 0]
        shares = weight * (np.arange(len(weight)) // 2 % 2 == [[0], [1]])  # Of each half.
        sums["gram"] += (shares @ grams.reshape(len(weight), -1)).reshape(2, _COUNT, _COUNT)
        sums["match"] += shares @ matches
        sums["weight"] += shares.sum(axis=1) * quadrature.shape[1]
        for part, rows in enumerate((quadrature, in_phase)):
            sums["covariances"][part] += np.tensordot(weight, rows.swapaxes(1, 2) @ rows, 1)
        sums["residual"] += (np.abs(error[now]) ** 2).sum(axis=1) @ weight
        sums["samples"] += quadrature.shape[1] * weight.sum() ** 2 / (weight @ weight + 1e-300)

    def _designed(self, fade: float) -> PhaseFilter | None:
        sums, weight = self.sums, self.sums["weight"].sum()
        if not (sums["weight"] > 0).all():
            return None
        # One solution for each set, from each half of the blocks and from both.
        grams, matches = (np.array([*sums[name], sums[name].sum(0)]) for name in ("gram", "match"))
        loading = (_T.ridge * grams + 1e-300) * np.eye(_COUNT)
        masks = _USED[:, None, :, None]
        systems = grams * masks * masks.swapaxes(2, 3) + loading
        mixes = np.linalg.solve(systems, matches[..., None] * masks)
        crossed = mixes[:, 1::-1]  # Each half's is tried on the other.
        gains = (crossed * (2 * matches[:2, :, None] - grams[:2] @ crossed)).sum(axis=(1, 2, 3))
        removed, mix = gains.max() / weight, mixes[gains.argmax(), 2, :, 0]
        residual = sums["residual"] / weight
        by_chance = residual / (self._occupancy * sums["samples"])
        worthwhile = min(_T.least_share * residual, _T.least_rad2)
        if removed < max(worthwhile, _T.sure_sigmas**2 * by_chance):
            return None
        power, noise = (float(mix @ each @ mix / weight) for each in sums["covariances"])
        return PhaseFilter(_shortened(_SHAPES @ mix), power, noise, fade)


def _shortened(taps: np.ndarray) -> np.ndarray:
    """With its negligible tail summed into one tap, since the kernel stops at the last."""
    tails = np.cumsum(np.abs(taps[::-1]))[::-1]
    last = min(int((tails > _T.tail_share * tails[0]).sum()), len(taps) - 1)
    return np.r_[taps[:last], taps[last:].sum(), np.zeros(len(taps) - last - 1)]
