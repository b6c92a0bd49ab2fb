"""How often "limited by" is right, on simulated captures that have one known cause each.

The waveform, length, channel, noise and strength of the cause are drawn at random, and half of the
captures have a noise recording. Where the canceller removes the cause, the truth is the noise.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import signal

import sdrsic
from sdrsic import wlan
from sdrsic.assess.score import scored_span
from sdrsic.cli.output import print_table
from sdrsic.dsp.samples import delayed, mean_power
from sdrsic.units import from_db, to_db

DRAWS = 20
OUTCOMES = ("right", "unknown", "wrong")
NOISE = {"noise floor", "noise or another signal"}
SIGNAL = {"another signal", "noise or another signal"}
FROZEN = {"algorithm": "ls", "basis": "anlms"}


class Bench:
    """A linear leak of unit power, and the level at which a cause is to be added."""

    def __init__(self, seed: list[int]) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.samples = int(rng.integers(10_000, 60_000))
        self.time = np.linspace(0, 1, self.samples)
        self.waveform = self.pick(self.gaussian, self.frames, self.qpsk)
        self.tx, self.channel = self.waveform(), self.new_channel()
        self.leak = self.heard(self.tx)
        noise_db = rng.uniform(-60, -50)
        self.noise_rms = from_db(noise_db / 2)
        self.level = from_db((noise_db + rng.uniform(8, 28)) / 2)

    def pick(self, *choices: Any) -> Any:
        return choices[self.rng.integers(len(choices))]

    def white(self) -> np.ndarray:
        return self.rng.standard_normal((self.samples, 2)) @ [1, 1j] / 2**0.5

    def gaussian(self) -> np.ndarray:
        taps = signal.firwin(101, self.rng.uniform(0.2, 0.8))
        return unit(np.convolve(self.white(), taps, "same"))

    def frames(self) -> np.ndarray:
        """Two calls give frames in step, with the same preambles and pilots."""
        return unit(wlan.traffic(self.samples, self.rng, oversampling=2).astype(complex))

    def qpsk(self) -> np.ndarray:
        symbols = 1j ** self.rng.integers(4, size=self.samples // 4 + 1)
        return unit(signal.resample_poly(symbols, 4, 1)[: self.samples])

    def new_channel(self) -> np.ndarray:
        return np.r_[np.zeros(8), self.white()[:4] * [0.1, 0, 0.3, 0.1] + [0, 1, 0, 0]]

    def heard(self, sent: np.ndarray) -> np.ndarray:
        return signal.lfilter(self.channel, 1, sent)

    def other_tx(self, sent: np.ndarray) -> np.ndarray:
        return self.rng.uniform(0.1, 0.7) * signal.lfilter(self.new_channel(), 1, sent)


def unit(values: np.ndarray) -> np.ndarray:
    return values / mean_power(values) ** 0.5


@dataclass
class Case:
    """RX less its noise, the verdicts that are true of it, and how it is cancelled."""

    heard: np.ndarray
    truth: set[str]
    settings: dict[str, Any] = field(default_factory=dict)
    in_noise_recording: np.ndarray | float = 0.0
    rail: float = np.inf


def noise_alone(b: Bench) -> Case:
    return Case(b.leak, NOISE, b.pick({}, FROZEN, {"algorithm": "ls"}))


def far_end(b: Bench) -> Case:
    other = np.roll(b.pick(b.gaussian, b.frames, b.qpsk)(), b.rng.integers(500, 1500))
    return Case(b.leak + b.level * other, SIGNAL, b.pick({}, FROZEN))


def far_end_in_the_noise_recording(b: Bench) -> Case:
    level = b.noise_rms * from_db(b.rng.uniform(4, 20) / 2)
    during, before = (level * np.roll(b.frames(), 700) for _ in range(2))
    return Case(b.leak + during, SIGNAL, b.pick({}, FROZEN), before)


def second_tx(b: Bench) -> Case:
    return Case(b.leak + b.other_tx(b.waveform()), SIGNAL, b.pick({}, {}, FROZEN))


def second_band(b: Bench) -> Case:
    """Its envelope modulates ours in a shared amplifier."""
    envelope = np.abs(b.pick(b.gaussian, b.qpsk)()) ** 2
    turn = np.exp(2j * np.pi * b.rng.random())
    heard = b.heard(b.tx * (1 + b.level * turn * unit(envelope - 1)))
    return Case(heard, SIGNAL | {"unmodelled distortion"}, b.pick({}, FROZEN))


def echo(b: Bench) -> Case:
    delay, settings = b.pick((b.rng.integers(4700, 7000), {}), (b.rng.integers(80, 3000), FROZEN))
    return Case(b.leak + b.level * delayed(b.leak, int(delay)), {"echo"}, settings)


def compression(b: Bench) -> Case:
    drive = np.abs(b.tx) / from_db(b.rng.uniform(2, 8) / 2)
    sent = b.tx / (1 + drive**4) ** 0.25 * np.exp(0.3j * drive**2 / (1 + drive**2))
    settings = b.pick({"algorithm": "linear"}, {"algorithm": "alms"}, FROZEN)
    return Case(b.heard(sent), {"unmodelled distortion"}, settings)


def iq_image(b: Bench) -> Case:
    settings = b.pick({"algorithm": "linear"}, FROZEN | {"basis": "linear"})
    return Case(b.heard(b.tx + b.level * b.tx.conj()), {"unmodelled distortion"}, settings)


def adc_clipping(b: Bench) -> Case:
    rail = np.quantile(np.abs(b.leak.real), b.rng.uniform(0.95, 0.995))
    return Case(b.leak, {"clipping"}, b.pick({"algorithm": "anlms"}, FROZEN), rail=rail)


def phase_noise(b: Bench) -> Case:
    phase = signal.lfilter([1], [1, 10 ** b.rng.uniform(-2, 0) - 1], b.white().real)
    return Case(b.leak * np.exp(1j * b.level * unit(phase)), {"phase noise"}, b.pick({}, FROZEN))


def moving_reflector(b: Bench) -> Case:
    turn = np.exp(2j * np.pi * b.rng.uniform(0.3, 6) * b.time)
    heard = b.leak + b.level * turn * delayed(b.leak, int(b.rng.integers(1, 4)))
    return Case(heard, {"drift"}, b.pick(FROZEN, {"freeze_after": 0.6}, {"algorithm": "anlms"}))


def poor_step(b: Bench) -> Case:
    step = b.pick({"mu": b.rng.uniform(1, 3) / b.samples}, {"step": b.rng.uniform(0.4, 0.6)})
    settings = {"algorithm": "alms", "textbook": True, "taps": 8, "delay_samples": 6} | step
    return Case(b.leak, {"unsettled weights"}, settings)


def dc_step(b: Bench) -> Case:
    return Case(b.leak + b.level * (b.time > 0.7), {"DC offset"}, FROZEN)


KINDS: tuple[Callable[[Bench], Case], ...] = (
    noise_alone,
    far_end,
    far_end_in_the_noise_recording,
    second_tx,
    second_band,
    echo,
    compression,
    iq_image,
    adc_clipping,
    phase_noise,
    moving_reflector,
    poor_step,
    dc_step,
)


def trial(kind: Callable[[Bench], Case], draw: int) -> tuple[str, sdrsic.Result]:
    """One of `OUTCOMES`, and the result that it judges. Even draws have a noise recording."""
    bench = Bench([KINDS.index(kind), draw])
    case, noise = kind(bench), bench.noise_rms * bench.white()
    rx = np.clip((case.heard + noise).view(float), -case.rail, case.rail).view(complex)
    silent = None if draw % 2 else bench.noise_rms * bench.white() + case.in_noise_recording
    result = sdrsic.cancel(sdrsic.Capture(bench.tx, rx, noise=silent), **case.settings)

    span = scored_span(bench.samples, bench.samples, 0)
    left, floor = (mean_power(v[span.start : span.stop]) for v in (result.residual, noise))
    truth = set(case.truth)
    if to_db(left / floor) < 3:  # Most of the residual is noise.
        truth |= NOISE
    elif silent is not None and not np.any(case.in_noise_recording):
        truth -= NOISE  # A clean recording rules the receiver's noise out.
    cause = result.limit.cause
    return "right" if cause in truth else "unknown" if cause == "unknown" else "wrong", result


def run() -> None:
    counts = {
        kind.__name__.replace("_", " "): Counter(trial(kind, draw)[0] for draw in range(DRAWS))
        for kind in KINDS
    }
    total = sum(counts.values(), Counter())
    rows = [[name, *(str(each[key]) for key in OUTCOMES)] for name, each in counts.items()]
    shares = [f"{100 * total[key] / total.total():.1f} %" for key in OUTCOMES]
    print(f"Verdicts on {total.total()} simulated captures with one cause each")
    print_table(["cause", *OUTCOMES], [*rows, ["all", *shares]])
