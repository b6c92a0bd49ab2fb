"""How strongly each TX channel reaches each RX channel."""

from collections.abc import Sequence

import numpy as np

from sdrsic.assess.regression import weights_for
from sdrsic.dsp.samples import excerpt, fft_size, mean_power
from sdrsic.text import table_lines
from sdrsic.units import to_db

Coupling = tuple[tuple[float | None, ...], ...]

_MOST_SAMPLES = 1 << 14
_LAGS = range(-8, 16)  # Round the strongest path of a pair.
_BEYOND_CHANCE = 3  # Times the power that as many taps would fit of anything.


def coupling_db(tx: np.ndarray, rx: np.ndarray, delay_samples: int = 0) -> Coupling:
    """A row for each RX, with the linear power gain from each TX; None where that is not heard.

    `tx` and `rx` are 1-D or (channels, samples), and RX lags by roughly `delay_samples`. The paths
    into one RX are fitted jointly, by least squares. References that are alike share their gain
    arbitrarily.
    """
    rx = np.atleast_2d(rx)
    stop = min(rx.shape[1], tx.shape[-1] + delay_samples)
    start = max(stop - _MOST_SAMPLES, delay_samples, 0)
    sent = [excerpt(row, start - delay_samples, stop - delay_samples) for row in np.atleast_2d(tx)]
    centred = [row - row.mean(dtype=complex) for row in sent]
    return tuple(_gains_db(centred, y - y.mean(dtype=complex)) for y in rx[:, start:stop])


def _gains_db(sent: list[np.ndarray], rx: np.ndarray) -> tuple[float | None, ...]:
    count, size = len(rx), fft_size(2 * len(rx))
    units = [(row / (row.std() or 1)).astype(np.complex64) for row in sent]
    spectra = [np.fft.fft(row, size).conj() for row in units]
    rows: dict[int, np.ndarray] = {}
    left = y = rx / (rx.std() or 1)
    # The strongest first, since a weak path shows only once the others are out of the way.
    while len(rows) < len(sent):
        spectrum = np.fft.fft(left, size)
        peaks = {k: abs(np.fft.ifft(spectrum * s)) for k, s in enumerate(spectra) if k not in rows}
        k = max(peaks, key=lambda k: peaks[k].max())
        delay = (int(peaks[k].argmax()) + size // 2) % size - size // 2
        rows[k] = np.array([excerpt(units[k], -delay - n, count - delay - n) for n in _LAGS])
        weights = weights_for(np.vstack([*rows.values()]), y).reshape(len(rows), -1)
        shares = {k: w @ lagged for w, (k, lagged) in zip(weights, rows.items(), strict=True)}
        left = y - sum(shares.values())
    chance = _BEYOND_CHANCE * len(_LAGS) / count * mean_power(left)
    return tuple(
        to_db(power * rx.var() / row.var()) if (power := mean_power(shares[k])) > chance else None
        for k, row in enumerate(sent)
    )


def coupling_json(coupling: Coupling) -> list[list[float | None]]:
    return [[None if gain is None else round(gain, 2) for gain in row] for row in coupling]


def coupling_cells(coupling: Coupling, rx_channels: Sequence[int] = ()) -> list[list[str]]:
    """A header and a row for each RX, numbered from 0 unless `rx_channels` says otherwise."""
    header = ["coupling, dB", *(f"TX {k}" for k in range(len(coupling[0])))]
    return [header] + [
        [f"into RX {k}", *("-" if gain is None else f"{gain:z.1f}" for gain in row)]
        for k, row in zip(rx_channels or range(len(coupling)), coupling, strict=True)
    ]


def coupling_fields(coupling: Coupling, rx_channels: Sequence[int] = ()) -> list[tuple[str, str]]:
    """The matrix as rows of a summary."""
    cells = coupling_cells(coupling, rx_channels)
    lines = table_lines([["", *row[1:]] for row in cells])
    return [(row[0], line[2:]) for row, line in zip(cells, lines, strict=True)]
