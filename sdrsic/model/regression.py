"""Least squares over the shapes of a response, with each one's span chosen by validation."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sdrsic.dsp.least_squares import fit, squared_error
from sdrsic.model.response import SHAPES, shape

REACH = 32  # Lags on each side of the delay, at most.

_REACHES = {"x": REACH, "x*": 8, "x|x|^2": 8}
_OTHER_REACH = 4
_BLOCK_SAMPLES = 128
_FOLDS = 3
_GOLDEN = (5**0.5 - 1) / 2
_RIDGES = np.logspace(-12, -3, 10)  # Keep the weights tame where TX has no power.
_SPANS = (0, 1, 2, 4, 8, 12, 16, 32)
_SLACK = 0.003  # The smaller model wins if its error is within this share of the best.


def fit_terms(x: np.ndarray, y: np.ndarray) -> tuple[dict[str, np.ndarray], complex]:
    """Taps by shape, centred on the delay, and DC. `y[n]` lines up with `x[n + REACH]`."""
    reaches = {name: _REACHES.get(name, _OTHER_REACH) for name in SHAPES}
    widths = [2 * reach + 1 for reach in reaches.values()]
    centres = dict(zip(SHAPES, np.cumsum(widths) - np.array(widths) // 2 - 1, strict=True))
    folds = _grams(x, y, reaches)
    whole = folds.sum(axis=0)
    splits = [(whole - fold, fold) for fold in folds]

    def columns(spans: dict[str, int]) -> np.ndarray:
        runs = [np.arange(-span, span + 1) + centres[name] for name, span in spans.items()]
        return np.concatenate([*runs, [sum(widths)]])

    def error(spans: dict[str, int], ridge: float) -> float:
        index = columns(spans)
        return sum(
            squared_error(held_out, index, fit(training, index, ridge))
            for training, held_out in splits
        )

    # Prune from the full model: grown term by term, it lets one shape stand in for another.
    spans = dict(reaches)
    ridge = min(_RIDGES, key=lambda each: error(spans, each))
    for name in [*reversed(SHAPES)] * 2:
        options = [] if name == "x" else [{key: spans[key] for key in spans if key != name}]
        options += [spans | {name: span} for span in _SPANS if span <= reaches[name]]
        errors = np.array([error(option, ridge) for option in options])
        spans = options[np.argmax(errors <= (1 + _SLACK) * errors.min())]

    spans = {name: spans[name] for name in SHAPES if name in spans}
    weights = fit(whole, columns(spans), ridge)
    *taps, dc = np.split(weights, np.cumsum([2 * span + 1 for span in spans.values()]))
    return dict(zip(spans, taps, strict=True)), complex(dc[0])


def _grams(x: np.ndarray, y: np.ndarray, reaches: dict[str, int]) -> np.ndarray:
    """A Gram matrix of [regressors, 1, y] for each fold.

    Blocks are dealt out by the golden ratio: each fold then shares the drift, and none can lock on
    to the symbol period and take all the symbol edges, which alone show the channel out of band.
    """
    lagged = [
        sliding_window_view(shape(name, x)[REACH - reach :], 2 * reach + 1)[: len(y), ::-1]
        for name, reach in reaches.items()
    ]
    lagged += [np.ones((len(y), 1)), y[:, None]]
    size = sum(part.shape[1] for part in lagged)
    grams = np.zeros((_FOLDS, size, size), complex)
    for block, start in enumerate(range(0, len(y), _BLOCK_SAMPLES)):
        rows = np.hstack([part[start : start + _BLOCK_SAMPLES] for part in lagged])
        grams[int(block * _GOLDEN % 1 * _FOLDS)] += rows.conj().T @ rows
    return grams
