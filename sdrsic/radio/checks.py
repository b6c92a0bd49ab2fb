"""Judges the levels of a capture from its samples alone. Full scale is 1.0 for I and for Q."""

from typing import NamedTuple

import numpy as np

from sdrsic.errors import RadioError
from sdrsic.units import from_db, to_db

ROUNDING_DBFS = -74.0  # Of a 12-bit ADC, which a silent RX may be too quiet to show.
FLOOR_SAMPLES = 1 << 15
LISTEN_SAMPLES = 4 * FLOOR_SAMPLES  # For a floor: long enough to outlast most Wi-Fi packets.

_CLIP_LEVEL = 0.995
_WEAK_SNR_DB = 20.0
_WEAK_LEVEL_DBFS = -45.0  # Under 30 dB above the rounding noise of 12 bits.
_WINDOW_SAMPLES = 256
_ON_AIR = 0.25  # Of TX's loudest windows.
_QUIET_SHARE = 0.2  # Of the time, at least, no neighbour is on the air.
_PACKET = 2.0  # Times the floor. A window of noise strays by about a tenth.
_RAISED = 1.15  # The same for eight windows together.
_DEAD_RAIL = 0.01  # Of the other's power. I/Q imbalance is a few percent.


class WaveformMissing(RadioError):
    """RX holds no trace of what TX sent."""

    def __init__(self, ports: str, *, crowded: bool = False) -> None:
        super().__init__(
            f"our waveform is not in what the radio received. Check the cable and attenuator (or "
            f"the antennas) from {ports}. If they are right, raise --tx-gain or --rx-gain."
            + " Another transmitter was heard, and may hide it: try another --frequency."
            * crowded
        )


class Floor(NamedTuple):
    """RX with TX silent, less the `busy_share` of it that held packets, `busy_db` above it."""

    noise: np.ndarray
    busy_share: float = 0.0
    busy_db: float = 0.0

    @property
    def power(self) -> float:
        return max(float(np.var(self.noise)), from_db(ROUNDING_DBFS))

    @property
    def warnings(self) -> list[str]:
        if not self.busy_share:
            return []
        return [
            f"another transmitter is on this frequency: with TX silent it was heard "
            f"{100 * self.busy_share:.2g} % of the time, {self.busy_db:.0f} dB above the noise. It "
            "is left out of the noise floor, but stays in the residual. Try another --frequency."
        ]


def floor_of(silent: np.ndarray) -> Floor:
    """The floor from the quiet windows of a record made with TX silent."""
    powers = window_powers(silent)
    quiet_power = max(np.quantile(powers, _QUIET_SHARE), from_db(ROUNDING_DBFS))
    busy = powers > _PACKET * quiet_power
    if not busy.any():
        return Floor(silent[:FLOOR_SAMPLES].copy())
    near = np.convolve(busy, np.ones(3), "same") > 0  # A packet's ends lie in the next windows.
    windows = silent[: len(busy) * _WINDOW_SAMPLES].reshape(len(busy), -1)
    noise = windows[~busy if near.all() else ~near].ravel()[:FLOOR_SAMPLES]
    return Floor(noise, float(busy.mean()), to_db(powers[busy].mean() / quiet_power))


def noise_of(floors: list[Floor]) -> np.ndarray:
    """A row for each, cut to one length."""
    samples = min(len(floor.noise) for floor in floors)
    return np.stack([floor.noise[:samples] for floor in floors])


def window_powers(samples: np.ndarray, length: int = _WINDOW_SAMPLES) -> np.ndarray:
    """The mean power, without DC, of each whole window, summed over any rows."""
    if samples.ndim > 1:
        return np.asarray(sum(window_powers(row, length) for row in samples))
    length = min(length, len(samples))
    windows = samples[: len(samples) // length * length].reshape(-1, length)
    return (np.abs(windows - samples.mean()) ** 2).mean(axis=1).astype(float)


def first_above(samples: np.ndarray, floor_power: float) -> int | None:
    """Where a signal first lifts `samples` off that floor, to within 2,048."""
    length = 8 * _WINDOW_SAMPLES
    for first in range(0, len(samples), LISTEN_SAMPLES):
        powers = window_powers(samples[first : first + LISTEN_SAMPLES], length)
        if len(raised := np.flatnonzero(powers > _RAISED * floor_power)):
            return first + int(raised[0]) * length
    return None


def clipped_share(rx: np.ndarray) -> float:
    """The share of samples whose I or Q is at the ADC's limit."""
    return float(np.mean(np.maximum(np.abs(rx.real), np.abs(rx.imag)) >= _CLIP_LEVEL))


def peak(samples: np.ndarray) -> float:
    return float(max(np.abs(samples.real).max(), np.abs(samples.imag).max()))


def peak_dbfs(samples: np.ndarray) -> float:
    """Of I or Q. It is finite even for silence."""
    return to_db(max(peak(samples), 1e-15) ** 2)


def level_dbfs(samples: np.ndarray) -> float:
    """Mean power without DC, against a full-scale tone."""
    return to_db(float(np.var(samples)))


def known_level_dbfs(samples: np.ndarray | None) -> float | None:
    """None for a signal that is missing or constant, as a floor under the ADC's first step is."""
    return level_dbfs(samples) if samples is not None and samples.std() else None


def heard_dbfs(tx: np.ndarray, rx: np.ndarray) -> float:
    """RX's level while TX is on the air and no neighbour is. The two need not be aligned."""
    sent = window_powers(tx)
    on_air = np.mean(sent >= _ON_AIR * np.quantile(sent, 0.999))
    return to_db(float(np.quantile(window_powers(rx), 1 - on_air * (1 - 2 * _QUIET_SHARE))))


def dead_rail(tx: np.ndarray, rx: np.ndarray) -> str | None:
    """Says so if RX's I or Q carries nothing."""
    # A waveform that lies along one axis may also arrive along one, though never without noise.
    flat = abs(np.mean(tx * tx)) > 0.5 * np.mean(np.abs(tx) ** 2)
    for name, rail, other in (("I", rx.real, rx.imag), ("Q", rx.imag, rx.real)):
        if np.var(rail) < _DEAD_RAIL * np.var(other) and not (flat and np.ptp(rail)):
            return (
                f"RX's {name} is dead: it has under a hundredth of the other rail's power, so half "
                "of the signal is missing. Power the radio off and on, to reset its I/Q correction."
            )
    return None


def level_warnings(tx: np.ndarray, rx: np.ndarray, noise: np.ndarray | None) -> list[str]:
    """What is wrong with the level of `rx`, and which gain to change."""
    if fault := dead_rail(tx, rx):
        return [fault]
    if share := clipped_share(rx):
        return [
            f"RX is clipping ({100 * share:.2g} % of samples), and a far end is lost in those "
            "samples. Lower --rx-gain, or else lower --tx-gain or add attenuation."
        ]
    level = heard_dbfs(tx, rx)
    if level < _WEAK_LEVEL_DBFS:
        return [
            f"the signal is weak: {level:.0f} dBFS uses few of the ADC's bits. Raise --rx-gain by "
            f"about {-20 - level:.0f} dB, or raise --tx-gain."
        ]
    if noise is not None and (snr_db := level - level_dbfs(noise)) < _WEAK_SNR_DB:
        return [
            f"the signal is weak: RX is only {snr_db:.0f} dB above the noise floor, so no more "
            "than that can be cancelled. Raise --tx-gain, or use less attenuation. Check the cable "
            "too: without one, a radio still hears its own leakage."
        ]
    return []
