"""Normal equations over many taps, without ever building their design matrix."""

from collections.abc import Sequence

import numpy as np

from sdrsic.core.basis import BasisFunction, Evaluator, Tap
from sdrsic.dsp.least_squares import runs_of, with_target


class LaggedGram:
    """Inner products between `taps`, and with a target, summed over the samples in `mask`.

    Taps are a few signals at many lags, so one cross-correlation for each pair of signals holds
    every product, but for the few samples at the mask's edges, which are put right one by one.
    `mask` must stay clear of both ends by the largest lag.
    """

    def __init__(self, evaluate: Evaluator, taps: Sequence[Tap], mask: np.ndarray) -> None:
        kinds: dict[tuple[BasisFunction, bool], int] = {}
        self._kind = np.array([kinds.setdefault((t.signal, t.conjugate), len(kinds)) for t in taps])
        self._lag = np.array([tap.lag for tap in taps])
        self._mask, self._runs = mask, runs_of(mask)
        self._values = np.empty((len(kinds), len(mask)), complex)
        for row, (signal, flip) in zip(self._values, kinds, strict=True):
            row[:] = evaluate.tap(Tap(signal, 0, flip))
        self._flat_start = self._kind * len(mask) - self._lag
        self._tables: dict[int, np.ndarray] = {}

        self._margin = max(int(np.ptp(self._lag)), int(np.abs(self._lag).max()), 1)
        self._size = max(256, 1 << (6 * self._margin - 1).bit_length())
        self._hop = self._size - 2 * self._margin
        self._starts = np.concatenate([np.arange(a, b, self._hop) for a, b in self._runs])
        self._stops = np.concatenate(
            [np.minimum(np.arange(a, b, self._hop) + self._hop, b) for a, b in self._runs]
        )
        self._spectra = np.empty((self._size, len(self._starts), len(kinds)), complex)
        for index, start in enumerate(self._starts - self._margin):
            part = self._values[:, max(start, 0) : start + self._size]
            part = np.pad(part, ((0, 0), (-start, 0))) if start < 0 else part
            self._spectra[:, index] = np.fft.fft(part, self._size).T

    def energies(self) -> np.ndarray:
        """The diagonal."""
        energy = np.empty(len(self._lag))
        for kind, values in enumerate(self._values):
            total = np.concatenate([[0], np.cumsum(values.real**2 + values.imag**2)])
            edges = total[self._runs[None] - self._lag[self._kind == kind, None, None]]
            energy[self._kind == kind] = np.diff(edges).sum(axis=(1, 2))
        return energy

    def with_target(self, target: np.ndarray) -> np.ndarray:
        """sum(conj(tap) * target) for every tap."""
        return self._correlate(target[None])[0, self._kind, self._margin - self._lag].conj()

    def rows(self, indices: np.ndarray) -> np.ndarray:
        """sum(conj(taps[index]) * tap), for each of `indices` and every tap."""
        kinds, lags = self._kind[indices], self._lag[indices, None]
        rows = np.empty((len(indices), len(self._lag)), complex)
        if new := sorted(set(kinds.tolist()) - set(self._tables)):
            self._tables.update(zip(new, self._correlate(self._values[new]), strict=True))
        for kind in set(kinds.tolist()):
            shifts = self._margin + lags[kinds == kind] - self._lag
            rows[kinds == kind] = self._tables[kind][self._kind, shifts]
        # The tables summed over the mask moved by each row's lag; move every edge back.
        offsets = np.arange(min(lags.min(), 0), max(lags.max(), 0))
        moved = (offsets < lags) * 1 - (offsets < 0)
        signs = np.tile(np.hstack([moved, -moved]), len(self._runs))
        samples = (self._runs[:, :, None] + offsets).reshape(-1, 1)
        edges = self._values.take(samples + self._flat_start, mode="clip")
        return rows + (signs * edges[:, indices].T.conj()) @ edges

    def matrix(self, target: np.ndarray) -> np.ndarray:
        """The whole Gram matrix, with `target` as its last column."""
        rows = self.rows(np.arange(len(self._lag)))
        return with_target(rows, self.with_target(target), target[self._mask])

    def _correlate(self, values: np.ndarray) -> np.ndarray:
        """[row, kind, margin + d] = sum over the mask of conj(values[row, n]) * kind[n + d]."""
        blocks = np.zeros((len(self._starts), len(values), self._size), complex)
        for block, start, stop in zip(blocks, self._starts, self._stops, strict=True):
            block[:, : stop - start] = values[:, start:stop]
        spectra = np.ascontiguousarray(np.fft.fft(blocks).conj().T)
        cross = (spectra @ self._spectra).transpose(1, 2, 0)
        return np.fft.ifft(cross)[..., : 2 * self._margin + 1]
