"""One finite burst: the noise before it, and the stretch of RX that holds it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdrsic.radio import checks
from sdrsic.radio.continuity import SEGMENT_SAMPLES, judge
from sdrsic.radio.follower import burst_starts
from sdrsic.radio.levels import coupled_powers, likely_pairs
from sdrsic.radio.soapy.binding import OVERFLOW
from sdrsic.radio.soapy.duplex import running
from sdrsic.radio.soapy.faults import Mistimed, broken_by
from sdrsic.radio.soapy.frontend import Frontend
from sdrsic.radio.streaming import ATTEMPTS, Broken
from sdrsic.radio.waveform import LAG_SAMPLES, Waveform

SHORTEST_SAMPLES = 1 << 14

_BEFORE_SAMPLES = 4096  # Of noise put before what was heard, so that the burst's edge shows.
_TAIL_SAMPLES = SEGMENT_SAMPLES + LAG_SAMPLES  # Checked past what is kept, so no slip hides there.
_SHORT_DELAY_SAMPLES = 1024
_TRIES_IN_A_CROWD = 3
_PLAINLY_HEARD = 10.0  # Times the noise.


@dataclass(frozen=True, eq=False)
class Burst:
    """`tx` has a row for each transmitter; `rx` and `floors` have one for each open RX.

    `powers` are those of each TX (a column) in each RX (a row), and `None` where the
    waveform did not come back; `rx` is then only a sample of what was heard. `delay_samples` is
    from the DAC to the ADC, which only a timed burst can measure. `retries` says why attempts
    failed.
    """

    tx: np.ndarray
    rx: np.ndarray
    floors: list[checks.Floor]
    retries: tuple[str, ...]
    powers: np.ndarray | None = None
    pair: tuple[int, int] = (0, 0)  # The loudest (RX, TX), of the antennas.
    delay_samples: int | None = None

    @property
    def heard(self) -> bool:
        return self.powers is not None

    @property
    def floor(self) -> checks.Floor:
        return self.floors[self.pair[0]]

    @property
    def power(self) -> float:
        """Of our own signals, in the RX that `floor` is for."""
        return 0.0 if self.powers is None else float(self.powers[self.pair[0]].sum())


class _Exchange(NamedTuple):
    """`heard` is some noise and then RX from the burst's start, until `gap` if there was one.

    `doubt` is a fault that the device reported, and that counts only if the samples bear it out.
    """

    floors: list[checks.Floor]
    heard: np.ndarray
    gap: Broken | None
    doubt: Broken | None
    timed: bool


def warm_up_samples(frontend: Frontend) -> int:
    """How much of a burst is thrown away while the transmitter comes on."""
    return max(4096, round(frontend.settle_s / 50 * frontend.rate_hz))


def send_burst(
    frontend: Frontend, source: Waveform, samples: int, rng: np.random.Generator
) -> Burst:
    """Send and receive `samples` without a gap. What goes unheard is tried in other ways."""
    skipped = warm_up_samples(frontend)
    length = source.covering(max(samples, SHORTEST_SAMPLES)) + _TAIL_SAMPLES
    waveform = source.burst(skipped, length, rng, frontend.rate_hz)
    for _ in range(_TRIES_IN_A_CROWD):
        burst = _send_whole(frontend, waveform, skipped, samples)
        if burst.heard or not burst.floor.busy_share:
            break
    frontend.timed_tx_heard |= burst.delay_samples is not None
    if not burst.heard and frontend.timed_tx and not frontend.timed_tx_heard:
        frontend.timed_tx = False
        burst = _send_whole(frontend, waveform, skipped, samples)
        # One at the edge of hearing says nothing against the clock.
        frontend.timed_tx = burst.power < _PLAINLY_HEARD * burst.floor.power
    return burst


def _send_whole(frontend: Frontend, waveform: np.ndarray, skipped: int, samples: int) -> Burst:
    """A burst that breaks is sent again, a bounded number of times."""
    sent = waveform[:, skipped:-LAG_SAMPLES]
    retries: list[str] = []
    while True:
        try:
            exchange = _exchange(frontend, waveform, len(retries))
            pairs = likely_pairs(frontend.settings)
            if not (placed := _place(frontend, waveform, skipped, exchange, pairs)):
                rx = exchange.heard[:, _BEFORE_SAMPLES + skipped :][:, :samples]
                return Burst(sent[:, :samples], rx, exchange.floors, tuple(retries), pair=pairs[0])
            found, power = placed
            powers = np.array([[power]])
            if len(exchange.heard) > 1:
                powers = coupled_powers(sent, exchange.heard[:, found:][:, : sent.shape[1]])
            pair = max(pairs, key=powers.__getitem__)
            delay = found - skipped - _BEFORE_SAMPLES if exchange.timed else None
            lag = delay if delay is not None and 0 <= delay <= _SHORT_DELAY_SAMPLES else LAG_SAMPLES
            tx, rx = sent[:, :samples], exchange.heard[:, found - lag :][:, :samples]
            return Burst(tx, rx, exchange.floors, tuple(retries), powers, pair, delay)
        except Broken as fault:
            retries.append(fault.cause)
            if len(retries) == ATTEMPTS:
                raise fault.for_good() from fault
            if len(retries) == ATTEMPTS - 1 and isinstance(fault, Mistimed):
                frontend.timed_tx = False  # The last attempt relies on correlation alone.


def _place(
    frontend: Frontend,
    waveform: np.ndarray,
    skipped: int,
    exchange: _Exchange,
    pairs: list[tuple[int, int]],
) -> tuple[int, float] | None:
    """Where sample `skipped` was heard, and how loud. Raises unless all after it was heard too."""
    floors, rows, gap, doubt, _ = exchange
    fault = gap
    candidates = (
        (start, waveform[tx, skipped:-LAG_SAMPLES], rows[rx])
        for rx, tx in pairs
        for start in burst_starts(waveform[tx], rows[rx], floors[rx].power)
    )
    for start, sent, heard in candidates:
        found = start + skipped
        overlap = min(len(sent), len(heard) - found)
        if found < LAG_SAMPLES or overlap < SEGMENT_SAMPLES:
            continue
        # A Pluto reports no loss at all, and others can miss one, so the samples have the last say.
        continuity = judge(sent[:overlap], heard[found : found + overlap])
        if not continuity.heard:
            continue
        if overlap < len(sent):
            if not gap:
                frontend.extra_delay_samples = found  # Listen that much longer from now on.
            raise gap or doubt or Broken("the burst came back outside the time allowed for it")
        if continuity.whole:
            return found, continuity.power
        fault = doubt or Broken("samples went missing unreported, leaving a gap")
    if fault:
        raise fault
    return None


def _exchange(frontend: Frontend, waveform: np.ndarray, attempt: int) -> _Exchange:
    samples = waveform.shape[1]
    with running(frontend, attempt) as duplex:
        silent = duplex.buffer(checks.LISTEN_SAMPLES)
        for part in np.hsplit(silent, 4):  # Gaps between the parts do no harm.
            duplex.receive(part)
        start = duplex.transmit(waveform)
        heard = duplex.buffer(_BEFORE_SAMPLES + samples + duplex.longest_delay_samples)
        duplex.skip_to(start)
        if duplex.position != start:
            raise broken_by(OVERFLOW, "RX")
        count, gap = duplex.receive_until_gap(heard[:, _BEFORE_SAMPLES:])
        if gap and count < samples:
            raise gap
        doubt = duplex.finish()
    floors = [checks.floor_of(row) for row in silent]
    heard[:, :_BEFORE_SAMPLES] = [np.resize(floor.noise, _BEFORE_SAMPLES) for floor in floors]
    return _Exchange(floors, heard[:, : _BEFORE_SAMPLES + count], gap, doubt, duplex.timed)
