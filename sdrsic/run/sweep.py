"""Stepping a radio's TX gain upwards, and what each canceller leaves at every step."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from sdrsic.errors import DivergenceError, InputError, RadioError
from sdrsic.radio.base import Radio
from sdrsic.radio.checks import (
    WaveformMissing,
    clipped_share,
    known_level_dbfs,
    level_dbfs,
    peak_dbfs,
)
from sdrsic.recording import Capture
from sdrsic.run.offline import cancel

ALGORITHMS = ("linear", "alms", "anlms", "auto")

_MOST_STEPS = 1000
_HIGHEST_PEAK_DBFS = -1.0  # Peaks differ by about this much from one capture to the next.
_CHOSEN_PEAK_DBFS = -6.0  # Where we set the RX gain, its last stages stay clear of compression.
_MOST_UNHEARD_DB = 30.0  # Past this, power that RX does not hear is going somewhere else.

Opener = Callable[[float, float | None], AbstractContextManager[Radio]]
Row = dict[str, Any]


def parse_gains_db(text: str) -> list[float]:
    """The gains that FIRST:LAST:STEP names, lowest first."""
    try:
        first_db, last_db, step_db = map(float, text.split(":"))
        steps = abs((last_db - first_db) / step_db)
    except (ValueError, ZeroDivisionError):
        steps = math.nan
    if not (math.isfinite(steps) and math.isfinite(step_db)):
        raise InputError(f"--tx-gain is {text!r}; write FIRST:LAST:STEP in dB, like -40:-10:5.")
    if steps >= _MOST_STEPS:
        raise InputError(f"--tx-gain {text} is over {_MOST_STEPS:,} steps; take larger ones.")
    step_db = math.copysign(step_db, last_db - first_db)
    return sorted(round(first_db + n * step_db, 6) + 0.0 for n in range(int(steps + 1e-6) + 1))


@dataclass
class Sweep:
    """`open_radio` takes a TX and an RX gain. Each step opens it anew, so TX is off in between.

    With no `rx_gain_db`, the radio picks one where it first hears TX, and that is lowered as RX
    fills the ADC. `stopped` says why the sweep ended short of its last gain.
    """

    open_radio: Opener
    gains_db: Sequence[float]
    samples: int
    rx_gain_db: float | None = None
    stopped: str | None = None

    def captures(self) -> Iterator[tuple[float, Capture | None]]:
        """Each gain with its capture, or with None while TX is too weak for the radio to find."""
        last: tuple[float, Capture] | None = None
        for gain_db in self.gains_db:
            if last is None:
                capture = self._first(gain_db)
            else:
                capture = self._next(gain_db, *last)
                if capture is None:
                    self.stopped = f"RX would clip at a TX gain of {gain_db:g} dB"
                    return
            if capture is not None:
                if clipped_share(capture.rx):
                    self.stopped = f"RX clipped at a TX gain of {gain_db:g} dB"
                    return
                last = gain_db, capture
            yield gain_db, capture

    def _first(self, gain_db: float) -> Capture | None:
        try:
            return self._capture(gain_db, self.rx_gain_db)
        except WaveformMissing as missing:
            later_db = [later for later in self.gains_db if later > gain_db]
            if later_db and later_db[0] - self.gains_db[0] <= _MOST_UNHEARD_DB:
                return None
            raise RadioError(f"up to a TX gain of {gain_db:g} dB, {missing}") from None

    def _next(self, gain_db: float, last_gain_db: float, last: Capture) -> Capture | None:
        """None if RX would clip, judging by the step before."""
        expected_dbfs = peak_dbfs(last.rx) + gain_db - last_gain_db
        rx_gain_db = self.rx_gain_db
        if rx_gain_db is None:
            rx_gain_db = last.meta["settings"].get("rx_gain_db")
            if rx_gain_db is not None and expected_dbfs > _CHOSEN_PEAK_DBFS:
                lower_db = rx_gain_db - math.ceil(expected_dbfs - _CHOSEN_PEAK_DBFS)
                try:
                    return self._capture(gain_db, lower_db)
                except InputError:  # Its range ends here. Any other cause will come up again.
                    pass
        return None if expected_dbfs > _HIGHEST_PEAK_DBFS else self._capture(gain_db, rx_gain_db)

    def _capture(self, tx_gain_db: float, rx_gain_db: float | None) -> Capture:
        with self.open_radio(tx_gain_db, rx_gain_db) as radio:
            return radio.capture(self.samples)


def measure_channels(gain_db: float, capture: Capture) -> list[Row]:
    """A row for each RX, which names its channel if there are several."""
    if capture.rx.ndim == 1:
        return [measure(gain_db, capture)]
    return [{"channel": k} | measure(gain_db, capture.channel(k)) for k in range(len(capture.rx))]


def measure(gain_db: float, capture: Capture) -> Row:
    """One row of the table. A canceller that cannot find TX in RX leaves its cells None."""
    settings = capture.meta["settings"]
    read_back_db = settings.get("tx_gain_db")
    rx_dbfs, noise_dbfs = level_dbfs(capture.rx), known_level_dbfs(capture.noise)
    row: Row = {
        "tx_gain_db": gain_db if read_back_db is None else read_back_db,
        "tx_power_dbm": settings.get("tx_power_dbm"),
        "rx_gain_db": settings.get("rx_gain_db"),
        "rx_dbfs": rx_dbfs,
        "peak_dbfs": peak_dbfs(capture.rx),
        "noise_dbfs": noise_dbfs,
    }
    for unit in ("dbfs", "cancellation_db", "sinr_db"):
        row |= dict.fromkeys(f"{name}_{unit}" for name in ALGORITHMS)
    for name in ALGORITHMS:
        try:
            result = cancel(capture, name)
        except (InputError, DivergenceError) as error:
            row["note"] = str(error)
            continue
        left_dbfs = rx_dbfs - result.cancellation_db
        if noise_dbfs is not None and result.above_noise_db is not None:
            left_dbfs = noise_dbfs + result.above_noise_db  # This leaves a known far end out.
        row[f"{name}_dbfs"], row[f"{name}_sinr_db"] = left_dbfs, result.sinr_db
        row[f"{name}_cancellation_db"] = result.cancellation_db
    note = row.pop("note", None)
    rounded = {key: None if value is None else round(float(value), 2) for key, value in row.items()}
    return rounded | {"simulated": bool(capture.meta["simulated"]), "note": note}
