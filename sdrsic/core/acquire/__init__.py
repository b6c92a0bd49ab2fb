"""Finding TX in RX: whether it is there, at what delay and carrier offset, and whether it loops."""

from sdrsic.core.acquire.delay import LEAST_SAMPLES, LONGEST_SEARCH, find_delay
from sdrsic.core.acquire.loops import Survey, survey
from sdrsic.core.acquire.match import Alignment
from sdrsic.core.acquire.window import look
from sdrsic.core.samples import Looped

__all__ = [
    "LEAST_SAMPLES",
    "LONGEST_SEARCH",
    "Alignment",
    "Looped",
    "Survey",
    "find_delay",
    "look",
    "survey",
]
