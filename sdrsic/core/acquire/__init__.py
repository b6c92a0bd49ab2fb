"""Finding TX in RX: whether it is there, at what delay and carrier offset, and whether it loops."""

from sdrsic.core.acquire.ambiguity import search
from sdrsic.core.acquire.delay import find_delay, unrelated
from sdrsic.core.acquire.loops import Looped, Survey, survey
from sdrsic.core.acquire.match import Alignment
from sdrsic.core.acquire.references import reference_delays, search_references
from sdrsic.core.tuning import TUNING

LEAST_COHERENCE = TUNING.acquisition.match.least_coherence
LEAST_SAMPLES = TUNING.acquisition.delay.least_samples
LONGEST_SEARCH = TUNING.acquisition.delay.farthest_samples

__all__ = [
    "LEAST_COHERENCE",
    "LEAST_SAMPLES",
    "LONGEST_SEARCH",
    "Alignment",
    "Looped",
    "Survey",
    "find_delay",
    "reference_delays",
    "search",
    "search_references",
    "survey",
    "unrelated",
]
