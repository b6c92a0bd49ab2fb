"""Pairs each block of RX with the stretch of the looping waveform that caused it."""

import numpy as np

from sdrsic.radio.checks import PROBE_SAMPLES
from sdrsic.radio.soapy.burst import locate
from sdrsic.radio.waveform import LAG_SAMPLES

SEGMENT_SAMPLES = 2048

_NEAR_SAMPLES = 1 << 14
_SAME_SHAPE = 0.95  # A slip of one sample gives 0.9 on twice oversampled frames.


class Follower:
    """Knows `offset`, such that RX at position p echoes `waveform[(p - offset) % period]`.

    Time stamps cannot vouch for it: TX may slip unreported, and some radios have none.
    """

    def __init__(self, waveform: np.ndarray, longest_samples: int) -> None:
        self.period = len(waveform)
        self.offset = 0
        # Unrolled past its end, so that every stretch is a slice and none a copy.
        self._loop = np.resize(waveform, self.period + longest_samples + 3 * _NEAR_SAMPLES)
        self._sums = np.cumsum(self._loop, dtype=np.complex128)
        self._energies = np.cumsum(np.abs(self._loop) ** 2, dtype=np.float64)
        self._gain: float | None = None
        self._shape = np.zeros(3, complex)

    def expect(self, offset: int) -> None:
        """A new run begins, probably near this offset."""
        self.offset, self._gain = offset, None

    def tx_for(self, position: int, samples: int) -> np.ndarray:
        return self._loop[(position - self.offset + LAG_SAMPLES) % self.period :][:samples]

    def holds(self, position: int, rx: np.ndarray) -> bool:
        """Whether every segment of `rx` has its share of the waveform. It costs one product."""
        if self._gain is None:
            return False
        gains = self._gains(position, rx)
        if not gains.min(initial=np.inf) > 0.6 * self._gain:
            return False
        # A slip of one sample costs too little gain to show there, but it moves the echo.
        last = len(rx) - SEGMENT_SAMPLES
        shape = self._echo_shape(position + last, rx[last:])
        if abs(np.vdot(self._shape, shape)) < _SAME_SHAPE:
            return False
        self._gain = float(gains.mean())
        return True

    def find(self, position: int, rx: np.ndarray) -> bool:
        """Set `offset` by correlation, from the end of `rx`, which is past any slip within it."""
        probe, position = rx[-PROBE_SAMPLES:], position + len(rx) - PROBE_SAMPLES
        near = (position - self.offset - _NEAR_SAMPLES) % self.period
        for first, length in ((near, 2 * _NEAR_SAMPLES), (0, self.period)):
            found = locate(probe, self._loop[first:][: length + PROBE_SAMPLES])
            if found is not None:
                self.offset = position - first - found
                self._gain = float(self._gains(position, probe).mean())
                # From its start, so that a slip inside the probe sends us searching once more.
                self._shape = self._echo_shape(position, probe[:SEGMENT_SAMPLES])
                return True
        return False

    def _echo_shape(self, position: int, rx: np.ndarray) -> np.ndarray:
        """The correlation at `offset` and a sample to each side of it, as a unit vector."""
        first = (position - self.offset - 1) % self.period
        echo = np.correlate(self._loop[first:][: len(rx) + 2], rx - rx.mean())
        return np.asarray(echo / (np.linalg.norm(echo) + 1e-30))

    def _gains(self, position: int, rx: np.ndarray) -> np.ndarray:
        first = (position - self.offset - 1) % self.period + 1
        edges = slice(first - 1, first + len(rx), SEGMENT_SAMPLES)
        energies = np.diff(self._energies[edges])
        sent = self._loop[first:][: len(rx)].reshape(-1, SEGMENT_SAMPLES)
        products = np.einsum("...n,...n", sent.conj(), rx.reshape(-1, SEGMENT_SAMPLES))
        products -= rx[:PROBE_SAMPLES].mean() * np.diff(self._sums[edges]).conj()  # RX's DC
        on_air = energies > 0.3 * energies.mean()
        return np.abs(products[on_air]) / energies[on_air]
