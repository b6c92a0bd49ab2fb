"""The stream tags that the block reads. All but `adapt` are gr-uhd's."""

import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pmt

Time = tuple[int, float]  # Whole seconds and a fraction: one float would lose samples.

_log = logging.getLogger(__name__)


class Piece(NamedTuple):
    """Samples, a row for each port, and the tags on the first of them; `tx_eob` is on the last."""

    samples: np.ndarray
    tags: dict[str, Any]


def _time(value: Any) -> Time:
    seconds, fraction = value
    return int(seconds) + math.floor(fraction), fraction % 1


def _positive(value: Any) -> Any:
    if not 0 < value < math.inf:
        raise ValueError
    return value


def _flag(value: Any) -> bool:
    return {0: False, 1: True}[value]


_READERS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "adapt": (_flag, "true or false"),
    "tx_sob": (_flag, "true or false"),
    "tx_eob": (_flag, "true or false"),
    "tx_time": (_time, "a tuple of whole seconds and a fraction"),
    "rx_time": (_time, "a tuple of whole seconds and a fraction"),
    "rx_rate": (_positive, "a positive number"),
    "packet_len": (_positive, "a positive number"),
}


class TagReader:
    """Cuts samples at their tags. A tag that cannot be read is ignored, with one warning."""

    def __init__(self, length_tag: str) -> None:
        self._keys = {key: key for key in _READERS if key != "packet_len"}
        self._keys[length_tag] = "packet_len"
        self._warned: set[str] = set()

    def pieces(self, samples: np.ndarray, tags: Iterable[tuple[int, Any]]) -> list[Piece]:
        """Each of `tags` comes with the index of its sample."""
        found: defaultdict[int, dict[str, Any]] = defaultdict(dict)
        for index, tag in tags:
            if key := self._keys.get(str(tag.key)):
                found[index].update(self._read(key, tag))
        ends = {index + 1 for index, values in found.items() if values.pop("tx_eob", False)}
        return [
            Piece(samples[:, start:stop], {**found[start], "tx_eob": stop in ends})
            for start, stop in pairwise(sorted({0, samples.shape[1], *found, *ends}))
        ]

    def _read(self, key: str, tag: Any) -> dict[str, Any]:
        read, expected = _READERS[key]
        try:
            return {key: read(pmt.to_python(tag.value))}
        except (ArithmeticError, LookupError, TypeError, ValueError):
            if key not in self._warned:
                _log.warning(
                    "sdrsic ignores the tag %s: %s is not %s", tag.key, tag.value, expected
                )
            self._warned.add(key)
            return {}
