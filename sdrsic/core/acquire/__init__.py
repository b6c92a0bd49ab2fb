"""Finding TX in RX: whether it is there, at what delay and carrier offset, and whether it loops."""

from sdrsic.core.acquire.delay import LEAST_SAMPLES, LONGEST_SEARCH, find_delay, unrelated
from sdrsic.core.acquire.loops import Looped, Survey, survey
from sdrsic.core.acquire.match import LEAST_COHERENCE, Alignment
from sdrsic.core.acquire.window import search

__all__ = [
    "LEAST_COHERENCE",
    "LEAST_SAMPLES",
    "LONGEST_SEARCH",
    "Alignment",
    "Looped",
    "Survey",
    "find_delay",
    "search",
    "survey",
    "unrelated",
]
