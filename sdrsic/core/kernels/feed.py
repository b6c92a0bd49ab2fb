"""Copying the caller's blocks into the histories, a block ahead of the samples being cancelled.

A block may lie in main memory. Copied at once, it costs a third as much as cancelling it; asked
for early and copied bit by bit, it arrives while the arithmetic runs.
"""

from typing import Any

from sdrsic.core.kernels.layout import CALL, FEED, SUB_BLOCK
from sdrsic.system.inner import inner
from sdrsic.system.lanes import store
from sdrsic.system.memory import LINE_BYTES
from sdrsic.system.native import WIDTH
from sdrsic.system.pointers import floats_at, integers_at, prefetch, record_at
from sdrsic.system.vectors import load

_feed_at, _CALL_BYTES, _FEED_BYTES = record_at(FEED), CALL.itemsize, FEED.itemsize
SAMPLE_BYTES = 8
_EARLY_BYTES = 2048  # A block takes longer to cancel than main memory takes to answer.


@inner
def samples_of(array: int) -> int:
    return integers_at(array)[0]


@inner
def feed_of(plan: Any, number: int) -> Any:
    return _feed_at(plan.call + _CALL_BYTES + number * _FEED_BYTES)


@inner
def begin(feed: Any, samples: int) -> None:
    """Make sure of the first `samples` from `feed.first` on."""
    if feed.count:
        feed.block = samples_of(feed.block)
        end = feed.first + samples * SAMPLE_BYTES
        _copy(feed, max(end + -end % LINE_BYTES - feed.place, 0) // SAMPLE_BYTES)


@inner
def anticipate(plan: Any, places: bool) -> None:
    """Ask for a sub-block of what is to be copied, or of its places: both at once would stall."""
    for number in range(plan.feeds):
        feed = feed_of(plan, number)
        if feed.count:
            early = floats_at((feed.place if places else feed.block) + _EARLY_BYTES)
            for i in range(0, 2 * SUB_BLOCK, LINE_BYTES // 4):
                prefetch(early, i)


@inner
def fetch(plan: Any, samples: int) -> None:
    """Copy so many more of every feed, or all that are left."""
    for number in range(plan.feeds):
        _copy(feed_of(plan, number), samples)


@inner
def _copy(feed: Any, samples: int) -> None:
    samples = min(samples, feed.count)
    source, place, whole = floats_at(feed.block), floats_at(feed.place), 2 * samples & -WIDTH
    for i in range(0, whole, WIDTH):
        store(place, i, load(source, i))
    for i in range(whole, 2 * samples):
        place[i] = source[i]
    feed.block += samples * SAMPLE_BYTES
    feed.place += samples * SAMPLE_BYTES
    feed.count -= samples
