"""The recent part of a stream, in one piece of memory that a kernel can read."""

from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from sdrsic.core.samples import excerpt

_SLACK = 1024  # A kernel reads on to the end of its tile, past the last sample that has come.


class History:
    """Samples by their index in the stream. Those before `oldest` are forgotten, and read as zeros.

    Its owner moves `oldest` on, and memory then stays bounded.
    """

    def __init__(self, dtype: DTypeLike, start: int = 0, room: int = 0) -> None:
        self.oldest = self.stop = start
        self._hold(np.zeros(room + 16 * _SLACK, dtype), start)

    @classmethod
    def of(cls, samples: np.ndarray, start: int) -> Self:
        history = cls(samples.dtype, start, len(samples))
        history.append(samples)
        return history

    def clear(self) -> None:
        """Begin a new stream in the same memory: fresh pages cost more than cancelling does."""
        self.oldest = self.stop = 0
        self._hold(self._data, 0)

    def copy(self) -> Self:
        return self.of(self[self.oldest : self.stop], self.oldest)

    def __len__(self) -> int:
        return self.stop

    def __getitem__(self, span: slice) -> np.ndarray:
        kept = self._data[self.oldest - self._first : self.stop - self._first]
        return excerpt(kept, span.start - self.oldest, span.stop - self.oldest)

    def append(self, block: np.ndarray) -> None:
        stop = self.stop + len(block)
        if stop > self._room:
            self._move(self.oldest, stop)
        if block.dtype is self._data.dtype:
            self._data[self.stop - self._first : stop - self._first] = block
        else:
            with np.errstate(over="ignore"):  # It becomes infinite, and is reported as that.
                self._data[self.stop - self._first : stop - self._first] = block
        self.stop = stop

    def forget_before(self, index: int) -> None:
        self.oldest = min(max(self.oldest, index), self.stop)

    def address(self, start: int, stop: int) -> int:
        """Of sample `start`, with room up to `stop`. Samples that have not come read as zeros."""
        if start < self._first or stop > self._room:
            self._move(min(start, self.oldest), max(stop, self.stop))
        if stop > self.stop:
            self._data[self.stop - self._first : stop - self._first] = 0
        return self._address + start * self._item_bytes

    def _move(self, start: int, stop: int) -> None:
        kept, data = self[start : self.stop], self._data
        if 2 * (stop - start) + _SLACK > len(data):  # Half is left free, so moves are rare.
            data = np.zeros(3 * (stop - start) + _SLACK, data.dtype)
        data[: len(kept)] = kept
        self._hold(data, start)

    def _hold(self, data: np.ndarray, first: int) -> None:
        self._data, self._first, self._room = data, first, first + len(data) - _SLACK
        self._item_bytes = data.itemsize
        self._address = data.ctypes.data - first * data.itemsize
