"""The score, and the learning curve that it is read from."""

from bisect import bisect

import numpy as np

from sdrsic.dsp.samples import Source, mean_power

GUARD_SAMPLES = 32  # The last samples depend on TX from beyond the recording.
_WIDE_SAMPLES = 2048  # From this width, a call for each bin costs less than the sum.
_READ_SAMPLES = 1 << 16
_SETTLED = 1.26  # 1 dB.


def scored_span(
    tx_samples: int, rx_samples: int, delay_samples: int, split: float | None = None
) -> range:
    """The last tenth of RX less its final 32 samples, or of the span in which TX is on the air.

    With a `split`, it is all that follows that fraction.
    """
    stop = tx_samples + delay_samples
    length = stop - max(delay_samples, 0)
    if stop >= rx_samples:
        stop = length = rx_samples
    start = stop - length // 10 if split is None else int(split * rx_samples)
    return range(start, stop - GUARD_SAMPLES)


def energy_of(samples: np.ndarray) -> float:
    """Summed in the samples' own precision, which is quick, unless that is too narrow for it."""
    energy = float(np.vdot(samples, samples).real)
    within_single_precision = 1e-25 < energy < 1e35
    return energy if within_single_precision else mean_power(samples) * len(samples)


def variance(samples: Source, span: range) -> float:
    """Of `samples` over `span`, read a piece at a time."""
    centre = np.mean(samples[span.start : min(span.stop, span.start + 4096)], dtype=complex)
    total, energy = 0j, 0.0
    for start in range(span.start, span.stop, _READ_SAMPLES):
        piece = samples[start : min(start + _READ_SAMPLES, span.stop)] - centre
        total += piece.sum()
        energy += mean_power(piece) * len(piece)
    return float(energy / len(span) - abs(total / len(span)) ** 2)


class PowerCurve:
    """The power of a stream in a few thousand bins, so that its size does not grow with length.

    Bins are short at the start, where a canceller converges, and meet the ends of `exact`.
    """

    def __init__(self, samples: int, exact: range) -> None:
        early = range(0, min(samples, 1 << 16), 64 if samples < 1 << 15 else 256)
        late = range(1 << 16, samples, max(256, samples // 2048))
        self.edges = np.array(sorted({*early, *late, exact.start, exact.stop, samples}))
        self._edges = self.edges.tolist()
        self._energy = np.zeros(len(self.edges) - 1)
        self._width_changes = (np.flatnonzero(np.diff(self.edges, 2, append=0)) + 1).tolist()

    def add(self, start: int, block: np.ndarray) -> None:
        edges, changes, at, stop = self._edges, self._width_changes, start, start + len(block)
        while at < stop:
            index = bisect(edges, at) - 1
            width, count = min(edges[index + 1], stop) - at, 1
            if at == edges[index] and width < _WIDE_SAMPLES:
                count = min(changes[bisect(changes, index)] - index, (stop - at) // width)
            piece = block[at - start : at - start + count * width]
            if count > 1:  # Narrow bins of one width are the rows of one matrix.
                parts = np.ascontiguousarray(piece, complex).view(float).reshape(count, -1)
                self._energy[index : index + count] += np.einsum("ij,ij->i", parts, parts)
            else:
                self._energy[index] += energy_of(piece)
            at += count * width

    @property
    def energy(self) -> float:
        return float(self._energy.sum())

    @property
    def power(self) -> np.ndarray:
        return self._energy / np.diff(self.edges)

    def mean(self, span: range) -> float:
        """Over the whole bins inside `span`."""
        first = min(int(np.searchsorted(self.edges, span.start)), len(self._energy) - 1)
        last = max(int(np.searchsorted(self.edges, span.stop, "right")) - 1, first + 1)
        return float(self._energy[first:last].sum() / (self.edges[last] - self.edges[first]))

    def settles_at(self, start: int, final_power: float) -> int:
        """The first sample from which the next thousand or so are within 1 dB of `final_power`."""
        total = np.concatenate([[0], np.cumsum(self._energy[::-1])])[::-1]
        ahead = np.minimum(np.searchsorted(self.edges, self.edges[:-1] + 1024), len(total) - 1)
        level = (total[:-1] - total[ahead]) / (self.edges[ahead] - self.edges[:-1])
        settled = (level <= _SETTLED * final_power) & (self.edges[:-1] >= start)
        return int(self.edges[settled.argmax() if settled.any() else -1])
