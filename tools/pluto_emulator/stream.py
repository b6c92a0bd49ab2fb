"""TX that is pushed and not looped, with the RX that goes by meanwhile.

Time moves only while a client waits: for a buffer of RX, or for room in the TX queue.
"""

import numpy as np

from tools.pluto_emulator.bench import Bench
from tools.pluto_emulator.chip import Chip
from tools.pluto_emulator.rf import Receiver, path_now

USB_SAMPLES_PER_S = 5e6  # Of all channels and both ways together, at best.

_FAULT_SAMPLES = 1000


class Stream:
    def __init__(self, chip: Chip, bench: Bench, rng: np.random.Generator) -> None:
        self._chip, self._bench, self._rng = chip, bench, rng
        self._path = path_now(chip, None, bench)
        self._receiver = Receiver(self._path, rng)
        self._tx = np.empty((chip.channels, 0), np.complex64)
        self._rx = np.empty((0, chip.channels, 2), "<i2")
        self._channels = 1

    def push(self, rows: np.ndarray, channels: int, buffers: int, rx_room: int) -> None:
        """It returns once a buffer is free for the next push."""
        self._tx, self._channels = np.hstack([self._tx, rows]), channels
        if (excess := self._tx.shape[1] - (buffers - 1) * rows.shape[1]) > 0:
            self._rx = np.vstack([self._rx, self._play(excess, None)])
            self._chip.overflow |= len(self._rx) > rx_room
            self._rx = self._rx[:rx_room]  # New samples are the ones dropped.

    def read(self, samples: int, fault: str | None) -> np.ndarray:
        if fault == "underflow":  # The DAC gets zeros, and then goes on: the delay has grown.
            self._tx = np.pad(self._tx, ((0, 0), (_FAULT_SAMPLES, 0)))
            self._chip.underflow = True
        too_slow = 2 * self._channels * self._path.twin.rate_hz / USB_SAMPLES_PER_S - 1
        if lost := _FAULT_SAMPLES * (fault == "gap") + max(0, int(too_slow * samples)):
            self._play(lost, None)
            self._chip.overflow = True
        if (missing := samples - len(self._rx)) > 0:
            self._rx = np.vstack([self._rx, self._play(missing, fault)])
        block, self._rx = self._rx[:samples], self._rx[samples:]
        return block

    def _play(self, samples: int, fault: str | None) -> np.ndarray:
        path = path_now(self._chip, None, self._bench)
        if path.twins != self._path.twins or not np.array_equal(path.firs, self._path.firs):
            self._path, self._receiver = path, Receiver(path, self._rng)
        tx, self._tx = self._tx[:, :samples], self._tx[:, samples:]
        self._chip.underflow |= tx.shape[1] < samples
        return self._receiver.counts(np.pad(tx, ((0, 0), (0, samples - tx.shape[1]))), fault)
