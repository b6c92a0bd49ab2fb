"""What is kept of a residual as it goes by: all that assessing needs, in bounded memory."""

import numpy as np

from sdrsic.assess.score import PowerCurve, scored_span
from sdrsic.dsp.history import History
from sdrsic.dsp.least_squares import runs_of
from sdrsic.dsp.samples import Source, excerpt
from sdrsic.errors import InputError
from sdrsic.recording.capture import Recording

TAIL_SAMPLES = 1 << 15
_SLACK_SAMPLES = 1 << 16  # How far the end of TX may move without the meter being told.
_PROBE_STRIDE = 64
_MOST_SPANS = 1024


class Meter:
    """Takes RX and its residual in blocks of any length, in order from sample 0.

    `tx` is as the canceller is fed it, and `delay_samples` is against that. `planned` is the scored
    span if that delay holds. `error` is the residual less the far end, where that is known.
    `passed` are the spans in which the residual is RX to the bit, to the nearest 64 samples; of
    very many only the longest are kept, but `passed_samples` counts them all.
    """

    def __init__(
        self, recording: Recording, tx: Source, delay_samples: int, split: float | None = None
    ) -> None:
        self._wanted, self._tx_samples, self._samples = recording.wanted, len(tx), len(recording.rx)
        self._delay_samples, self.split = delay_samples, split
        self.planned = scored_span(len(tx), self._samples, delay_samples, split)
        if len(self.planned) < 8:
            fix = "record for longer" if split is None else "split earlier"
            raise InputError(f"too few samples of TX overlap RX to score; {fix}.")
        self.rx = PowerCurve(self._samples, self.planned)
        self.residual = PowerCurve(self._samples, self.planned)
        self.error = None if self._wanted is None else PowerCurve(self._samples, self.planned)
        self.tail = History(complex)
        self.passed: list[range] = []
        self.passed_samples = 0

    def add(
        self, start: int, rx: np.ndarray, residual: np.ndarray, delay_samples: int | None = None
    ) -> None:
        """Both begin at RX sample `start`. Give the delay as it now stands, if it can move far."""
        if not len(residual):
            return
        if delay_samples is not None:
            self._delay_samples = delay_samples
        self.rx.add(start, rx)
        self.residual.add(start, residual)
        if self.error is not None and self._wanted is not None:
            self.error.add(start, residual - excerpt(self._wanted, start, start + len(residual)))
        self._keep_tail(start, residual)
        self._note_passed(start, rx, residual)

    def _keep_tail(self, start: int, residual: np.ndarray) -> None:
        """Lost samples move the end of TX, and with it the span that is scored."""
        end = min(self._tx_samples + self._delay_samples, self._samples)
        first = max(end - TAIL_SAMPLES - _SLACK_SAMPLES, start)
        stop = min(end + _SLACK_SAMPLES, start + len(residual))
        if first < stop:
            if first != len(self.tail):
                self.tail = History(complex, first)
            self.tail.borrow(residual[first - start : stop - start])
            self.tail.forget_before(stop - TAIL_SAMPLES - 2 * _SLACK_SAMPLES)
            self.tail.settle()

    def _note_passed(self, start: int, rx: np.ndarray, residual: np.ndarray) -> None:
        probes = slice(-start % _PROBE_STRIDE, None, _PROBE_STRIDE)
        ours, theirs = residual[probes], rx[probes]
        if not ours.dtype == theirs.dtype == np.complex64:
            with np.errstate(over="ignore"):
                ours, theirs = ours.astype(np.complex64), theirs.astype(np.complex64)
        same = ours == theirs
        if not same.any():
            return
        for first, stop in (start + probes.start + _PROBE_STRIDE * runs_of(same)).tolist():
            stop = min(stop, self._samples)
            self.passed_samples += stop - first
            if self.passed and self.passed[-1].stop == first:
                first = self.passed.pop().start
            self.passed.append(range(first, stop))
        if len(self.passed) > 2 * _MOST_SPANS:
            longest = sorted(self.passed[:-1], key=len)[-_MOST_SPANS:]
            self.passed = [*sorted(longest, key=lambda span: span.start), self.passed[-1]]
