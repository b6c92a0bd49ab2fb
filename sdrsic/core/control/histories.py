"""The recent samples of one RX channel's stream: each row of TX, RX, and the `adapt` mask."""

import copy

import numpy as np

from sdrsic.core.kernels.layout import BLOCK
from sdrsic.core.tuning import TUNING
from sdrsic.dsp.history import History
from sdrsic.dsp.least_squares import runs_of


class Histories:
    """`adapt` is one where RX may be learnt from. It is None while all that is kept may be."""

    def __init__(self, dtype: np.dtype, rows: int = 1) -> None:
        self.tx, self.rx = tuple(History(dtype) for _ in range(rows)), History(dtype)
        self.adapt: History | None = None

    def clear(self) -> None:
        for history in (*self.tx, self.rx):
            history.clear()
        self.adapt = None

    def copy(self) -> "Histories":
        other = copy.copy(self)
        other.tx, other.rx = tuple(row.copy() for row in self.tx), self.rx.copy()
        other.adapt = None if self.adapt is None else self.adapt.copy()
        return other

    def add_mask(self, adapt: np.ndarray | None, samples: int) -> None:
        """For the next so many samples of RX."""
        if self.adapt is None:
            self.adapt = History.of(np.ones(len(self.rx) - self.rx.oldest, "f4"), self.rx.oldest)
        self.adapt.borrow(np.ones(samples, "f4") if adapt is None else adapt.astype("f4"))
        self.adapt.settle()

    def forget_before(self, tx_index: int, rx_index: int) -> None:
        for row in self.tx:
            row.forget_before(tx_index)
        self.rx.forget_before(rx_index)
        if self.adapt is not None:
            self.adapt.forget_before(rx_index)
            if self.usable(range(self.rx.oldest, len(self.adapt))).all():
                self.adapt = None

    def usable(self, span: range) -> np.ndarray:
        if self.adapt is None:
            return np.ones(len(span), bool)
        return self.adapt[span.start : span.stop] > 0

    def longest_usable(self, span: range, least: int) -> range:
        """Of `span`; all of it if no run of usable samples is that long."""
        runs = [span[a:b] for a, b in runs_of(self.usable(span)) if b - a >= least]
        return max(runs, key=len, default=span)

    def until_silent(self, span: range, delay: int) -> range:
        """`span`, less the whole blocks at its end in which no TX is on the air."""
        sent = (row[span.start - delay : span.stop - delay] for row in self.tx)
        power = sum((np.abs(row) ** 2)[len(span) % BLOCK :].reshape(-1, BLOCK) for row in sent)
        power = np.sum(power, axis=1)
        silent = np.argmax(power[::-1] >= TUNING.control.search.silent_share * power.max())
        return range(span.start, span.stop - BLOCK * int(silent))

    def latest(self, samples: int, now: int) -> range:
        """The span up to `now` that holds so many usable samples, or as many as there are."""
        if self.adapt is None:
            return range(now)[-samples:]
        used = np.flatnonzero(self.usable(range(self.rx.oldest, now)))[-samples:] + self.rx.oldest
        return range(int(used[0]), int(used[-1]) + 1) if len(used) else range(now, now)
