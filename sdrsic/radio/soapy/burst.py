"""One finite burst: the noise before it, and the stretch of RX that holds it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdrsic.radio import checks
from sdrsic.radio.soapy.binding import OVERFLOW
from sdrsic.radio.soapy.duplex import running
from sdrsic.radio.soapy.faults import ATTEMPTS, Broken, Mistimed, broken_by
from sdrsic.radio.soapy.frontend import Frontend
from sdrsic.radio.waveform import LAG_SAMPLES, Waveform

NOISE_SAMPLES = 1 << 15

_TAIL_SAMPLES = 2048
_SHORT_DELAY_SAMPLES = 1024
_SEARCH_SAMPLES = 1 << 17
_CHECK_SAMPLES = 1 << 20


@dataclass(frozen=True, eq=False)
class Burst:
    """`rx` is `None` where the waveform did not come back. `retries` holds why attempts failed.

    `delay_samples` is from the DAC to the ADC, which only a timed burst can measure.
    """

    tx: np.ndarray
    rx: np.ndarray | None
    noise: np.ndarray
    delay_samples: int | None
    retries: tuple[str, ...]


class _Exchange(NamedTuple):
    """`heard` is RX from the burst's start, until `gap` if there was one.

    `doubt` is a fault that the device reported, and that counts only if the samples bear it out.
    """

    noise: np.ndarray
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
    """Send and receive `samples` without a gap, trying a bounded number of times."""
    skipped = warm_up_samples(frontend)
    length = max(samples, 2 * checks.PROBE_SAMPLES) + _TAIL_SAMPLES
    waveform = source.burst(skipped, length, rng, frontend.rate_hz)
    retries: list[str] = []
    while True:
        try:
            noise, heard, gap, doubt, timed = _exchange(frontend, waveform, len(retries))
            sent = waveform[skipped:-LAG_SAMPLES]
            found = locate(sent[: checks.PROBE_SAMPLES], heard)
            if found is None and not gap:
                return Burst(sent[:samples], None, noise, None, tuple(retries))
            if found is None or not LAG_SAMPLES <= found <= len(heard) - len(sent):
                if found and not gap:
                    frontend.extra_delay_samples = found  # Listen that much longer from now on.
                raise gap or doubt or Broken("the burst came back outside the time allowed for it")
            if not _is_steady(sent, heard[found:]):
                raise doubt or Broken("samples went missing unreported, leaving a gap")
            delay = found - skipped if timed else None
            keep_timing = delay is not None and 0 <= delay <= _SHORT_DELAY_SAMPLES
            rx = heard[skipped if keep_timing else found - LAG_SAMPLES :]
            return Burst(sent[:samples], rx[:samples], noise, delay, tuple(retries))
        except Broken as fault:
            retries.append(fault.cause)
            if len(retries) == ATTEMPTS:
                raise fault.for_good() from fault
            if len(retries) == ATTEMPTS - 1 and isinstance(fault, Mistimed):
                frontend.timed_tx = False  # The last attempt relies on correlation alone.


def locate(probe: np.ndarray, signal: np.ndarray) -> int | None:
    """Where in `signal` the probe starts. It searches piece by piece, to stop early."""
    for first in range(0, len(signal) - len(probe) + 1, _SEARCH_SAMPLES):
        piece = signal[first : first + _SEARCH_SAMPLES + len(probe) + LAG_SAMPLES]
        try:
            peak = checks.best_match(checks.correlate(probe, piece), ports="")
        except checks.WaveformMissing:
            continue
        if peak < _SEARCH_SAMPLES + LAG_SAMPLES // 2:  # Else it may be the flank of a later peak.
            return first + peak
    return None


def _exchange(frontend: Frontend, waveform: np.ndarray, attempt: int) -> _Exchange:
    noise = np.empty(NOISE_SAMPLES, np.complex64)
    with running(frontend, attempt) as duplex:
        duplex.receive(noise)
        start = duplex.transmit(waveform)
        heard = np.empty(len(waveform) + duplex.longest_delay_samples, np.complex64)
        duplex.skip_to(start)
        if duplex.position != start:
            raise broken_by(OVERFLOW, "RX")
        count, gap = duplex.receive_until_gap(heard)
        if gap and count < len(waveform):
            raise gap
        doubt = duplex.finish()
    return _Exchange(noise, heard[:count], gap, doubt, duplex.timed)


def _is_steady(sent: np.ndarray, heard: np.ndarray) -> bool:
    """A Pluto reports no loss at all, and others can miss one, so the samples have the last say."""
    for first in range(0, len(sent), _CHECK_SAMPLES):
        span = slice(max(0, first - checks.PROBE_SAMPLES), min(len(sent), first + _CHECK_SAMPLES))
        if checks.find_slip(sent[span], heard[span], 0) is not None:
            return False
    return True
