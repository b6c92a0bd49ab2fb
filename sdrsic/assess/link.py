"""What cancelling does for the link: the far end's packets, before and after."""

import itertools
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import median
from typing import Any

import numpy as np

from sdrsic.core.acquire import find_delay
from sdrsic.errors import InputError
from sdrsic.recording.capture import Recording, Samples
from sdrsic.recording.metadata import number
from sdrsic.recording.signal import channels_of
from sdrsic.text import counted
from sdrsic.wlan import phy
from sdrsic.wlan.ownership import OwnFrames
from sdrsic.wlan.receiver import LEAST_OVERSAMPLING, Frame, iter_frames
from sdrsic.wlan.width import find_oversampling, likely_oversamplings

__all__ = ["LinkReport", "Reception", "assess_link"]

_LISTED_FRAMES = 100
_PLOTTED_FRAMES = 10
_PLOTTED_POINTS = 4000


@dataclass(frozen=True, eq=False)
class Reception:
    """What decodes from one signal.

    `received` counts the intact frames that are not ours, and `frames` lists the first hundred.
    `evm_db` is their median. `points` are equalised subcarriers of the last few, for a plot.
    `damaged` frames failed their FCS, and `own` ones are our transmitter's.
    """

    received: int
    damaged: int
    own: int
    evm_db: float | None
    packet_error_rate: float | None
    frames: tuple[Frame, ...] = field(repr=False)
    points: np.ndarray = field(repr=False)

    def to_json(self) -> dict[str, Any]:
        return {
            "received": self.received,
            "damaged": self.damaged,
            "own": self.own,
            "evm_db": None if self.evm_db is None else round(self.evm_db, 2),
            "packet_error_rate": self.packet_error_rate,
            "frames": [frame.to_json() for frame in self.frames],
        }

    def describe(self) -> str:
        parts = [counted(self.received, "frame")]
        if self.packet_error_rate is not None:
            parts.append(f"packet error rate {100 * self.packet_error_rate:.3g} %")
        if self.evm_db is not None:
            parts.append(f"EVM {self.evm_db:.1f} dB")
        others = [
            f"{n:,} {what}"
            for n, what in ((self.damaged, "damaged"), (self.own, "of our own"))
            if n
        ]
        return ", ".join(parts) + (f" (not counted: {', '.join(others)})" if others else "")


@dataclass(frozen=True, eq=False)
class LinkReport:
    """`sent` counts the far end's frames that lie wholly in the recording, where that is known."""

    sent: int | None
    before: Reception
    after: Reception

    def to_json(self) -> dict[str, Any]:
        return {"sent": self.sent, "before": self.before.to_json(), "after": self.after.to_json()}

    def fields(self) -> list[tuple[str, str]]:
        """Rows for a summary."""
        sent = [] if self.sent is None else [("far end sent", f"{self.sent:,} whole frames")]
        return [
            *sent,
            ("far end before", self.before.describe()),
            ("far end after", self.after.describe()),
        ]


def assess_link(
    recording: Recording, residual: Samples, *, on_progress: Callable[[float], None] | None = None
) -> LinkReport:
    """Decode `recording.rx` and its `residual`, leaving out every frame that TX holds.

    The packet error rate needs the truth: the twin's `meta["far_end"]`, or else `wanted`. Of
    several RX channels, give one: `recording.channel(k)`.
    """
    if len(channels_of(recording.rx)) > 1:
        raise InputError("a link has one RX; give recording.channel(k) and residual[k].")
    oversampling = stated_oversampling(recording.meta)
    if oversampling is None:
        guesses = likely_oversamplings(recording.sample_rate_hz)
        tx = channels_of(recording.tx)[0]
        found = find_oversampling(residual, guesses) or find_oversampling(tx, guesses)
        oversampling = found or guesses[0]
    scorer = LinkScorer(recording, oversampling)
    report = on_progress or (lambda _: None)
    before = scorer.receive(recording.rx, lambda done: report(done / 2))
    after = scorer.receive(residual, lambda done: report((1 + done) / 2))
    return LinkReport(scorer.sent, before, after)


def stated_oversampling(meta: dict[str, Any]) -> float | None:
    """The far end's, if the twin noted it."""
    truth = meta.get("far_end")
    stated = number(truth.get("oversampling")) if isinstance(truth, dict) else None
    return stated if stated and LEAST_OVERSAMPLING <= stated <= phy.MAX_OVERSAMPLING else None


class LinkScorer:
    """Scores any number of signals of one recording, decoding its TX and its truth once."""

    def __init__(self, recording: Recording, oversampling: float) -> None:
        self._rate_hz = recording.sample_rate_hz or oversampling * phy.CHANNEL_WIDTH_HZ
        self._width_hz = self._rate_hz / oversampling
        self._own = OwnFrames(
            channels_of(recording.tx), oversampling, recorded=_recorded(recording)
        )
        self._truth = _scheduled(recording.meta.get("far_end"), len(recording.rx))
        if self._truth is None and recording.wanted is not None:
            self._truth = self._heard_in(recording.wanted, oversampling)
        self.sent = self._truth.count if self._truth else None

    def receive(
        self, samples: Samples, on_progress: Callable[[float], None] | None = None
    ) -> Reception:
        first: list[Frame] = []
        last: deque[np.ndarray] = deque(maxlen=_PLOTTED_FRAMES)
        evms_db: list[float] = []
        damaged = own = delivered = 0
        for frame in iter_frames(
            samples, self._rate_hz, channel_width_hz=self._width_hz, on_progress=on_progress
        ):
            if frame in self._own:
                own += 1
            elif not frame.fcs_ok:
                damaged += 1
            else:
                evms_db.append(frame.evm_db)
                delivered += bool(self._truth and self._truth.holds(frame))
                last.append(frame.points[:_PLOTTED_POINTS])
                if len(first) < _LISTED_FRAMES:
                    first.append(frame)
        points = np.concatenate([np.zeros(0, np.complex64), *last])
        return Reception(
            received=len(evms_db),
            damaged=damaged,
            own=own,
            evm_db=median(evms_db) if evms_db else None,
            packet_error_rate=max(self.sent - delivered, 0) / self.sent if self.sent else None,
            frames=tuple(first),
            points=points[:: len(points) // _PLOTTED_POINTS + 1].copy(),
        )

    def _heard_in(self, wanted: Samples, oversampling: float) -> "_Truth | None":
        frames = iter_frames(wanted, oversampling, channel_width_hz=1)
        checks = [frame.psdu[-4:] for frame in frames if frame.fcs_ok]
        known = set(checks)
        return _Truth(len(checks), lambda frame: frame.psdu[-4:] in known) if checks else None


def _recorded(recording: Recording) -> list[range]:
    """The spans of RX that hear the recorded TX. Across a gap, some of that TX is missing."""
    tx = channels_of(recording.tx)[0]
    try:
        delay = find_delay(tx, recording.rx).delay_samples
    except InputError:
        return []
    gaps = sorted(int(gap["sample"]) for gap in recording.meta.get("gaps") or [])
    return [range(a + delay, b + delay) for a, b in itertools.pairwise([0, *gaps, len(tx)])]


@dataclass(frozen=True)
class _Truth:
    count: int
    holds: Callable[[Frame], bool]


def _scheduled(truth: Any, samples: int) -> _Truth | None:
    """The twin's far end sends one frame each period. Metadata of any other shape is ignored."""
    if not isinstance(truth, dict):
        return None
    first, period = number(truth.get("first_sample")), number(truth.get("period_samples"))
    if first is None or period is None or period < 1 or first < 0:
        return None
    count = max(math.floor((samples - first) / period), 0)

    def holds(frame: Frame) -> bool:
        place = round((frame.start_sample - first) / period)
        return frame.sender == truth.get("address") and 0 <= place < count

    return _Truth(count, holds)
