"""Several references: which is the primary, and the delay of each other one.

A weak one is found by successive interference cancellation: those already found are fitted to RX
jointly, by least squares, and the search is repeated on the residual.
"""

import logging
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sdrsic.core.acquire.ambiguity import search
from sdrsic.core.acquire.match import Alignment
from sdrsic.core.tuning import TUNING
from sdrsic.dsp.arrays import centred, derotated, scaled
from sdrsic.dsp.history import History
from sdrsic.dsp.samples import Source, excerpt

_T = TUNING.acquisition.references
_log = logging.getLogger("sdrsic")

References = tuple[Source, ...]


def primary(detections: Iterable[Alignment | None]) -> Alignment | None:
    """Of one detection for each reference, the most coherent among those that begin first."""
    found = [replace(each, reference=k) for k, each in enumerate(detections) if each]
    early = min((each.detected_from for each in found), default=0) + _T.together_samples
    first = (each for each in found if each.detected_from <= early)
    return max(first, key=lambda each: each.coherence, default=None)


def search_references(
    txs: References, rx: Source, span: range, delays: range, **options: Any
) -> Alignment | None:
    """`search`, for the primary of `txs`."""
    return primary(search(tx, rx, span, delays, **options) for tx in txs)


def reference_delays(
    txs: References, rx: Source, span: range, found: Alignment, delays: range | None = None
) -> tuple[int | None, ...]:
    """Each reference's delay, or None if it is silent or undetected at the start of `rx[span]`.

    All share the carrier offset of the primary, which is `found`. Unless given, `delays` are those
    near its delay.
    """
    near, span = found.delay_samples, span[: _T.span_samples]
    delays = range(near - _T.apart_samples, near + _T.apart_samples) if delays is None else delays
    span = range(max(span.start, 0), min(span.stop, len(rx)))
    known = {found.reference: near}
    alike: dict[int, int] = {}
    if len(txs) > 1 and len(span) >= TUNING.acquisition.delay.least_samples and delays:
        y = left = received(rx, span, found)
        find = partial(search, span=span, delays=delays, near=near, conjugated=False, on_tune=True)
        for attempt in range(len(txs)):
            count, placed = len(known), History(np.complex64, span.start)
            placed.borrow(left)
            for k in sorted(set(range(len(txs))) - set(known)):
                if other := find(txs[k], placed):
                    # In RX itself, a faint match may be only what it shares with a stronger one.
                    sure = attempt or other.coherence > _T.sure_ratio * found.coherence
                    (known if sure else alike)[k] = other.delay_samples
            if len(known) == len(txs) or (attempt and len(known) == count):
                break
            rows = regressors([(txs[k], span.start - at) for k, at in known.items()], len(y))
            left = y - least_squares(rows, y) @ rows
    result = tuple(map((alike | known).get, range(len(txs))))
    _log.debug("delays of the references in RX %s: %s", span, result)
    return result


def received(rx: Source, span: range, found: Alignment) -> np.ndarray:
    """`rx[span]` without the carrier offset and the conjugation that were `found`."""
    y = derotated(scaled("RX", rx, span), found.carrier_offset_cycles)
    return y.conj() if found.conjugated else y


def regressors(paths: list[tuple[Source, int]], count: int) -> np.ndarray:
    """The rows of a short FIR filter on each source, whose given sample is the first at lag 0."""
    late, size = _T.late_taps, _T.late_taps + count + _T.early_taps
    sent = [scaled("TX", excerpt(tx, at - late, at - late + size), range(size)) for tx, at in paths]
    return sliding_window_view(np.array([*map(centred, sent)]), count, 1).reshape(-1, count)


def least_squares(rows: np.ndarray, y: np.ndarray) -> np.ndarray:
    gram = rows.conj() @ rows.T
    loading = _T.ridge_ratio * gram.diagonal().real.max(initial=1) * np.eye(len(gram))
    return np.linalg.solve(gram + loading, rows.conj() @ y).astype(np.complex64)
