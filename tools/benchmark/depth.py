"""How deep each canceller goes, and whether it stays there."""

from dataclasses import replace

import numpy as np

import sdrsic
from sdrsic.cli.output import print_table
from sdrsic.model import TwinSettings
from sdrsic.radio.base import RadioSettings
from sdrsic.radio.twin import TwinRadio
from sdrsic.units import from_db, to_db
from tools.benchmark.recordings import LOOPED, data_folder, load_measured

COLUMNS = {
    "ALMS": ("alms", None),
    "ANLMS": ("anlms", None),
    "auto": ("auto", None),
    "auto, frozen at 90 %": ("auto", 0.9),
    "batch fit on 90 %": ("ls", 0.9),
}


def _twin(samples: int, tx_power_dbm: float) -> sdrsic.Capture:
    settings = TwinSettings.preset("type2", tx_power_dbm=tx_power_dbm)
    return TwinRadio(RadioSettings(), settings).capture(samples)


def recordings() -> None:
    captures = load_measured(data_folder()) if data_folder().is_dir() else {}
    rows = []
    for name, capture in (captures | {"twin, Type 2, 25 dBm": _twin(100_000, 25)}).items():
        results = [sdrsic.cancel(capture, a, freeze_after=f) for a, f in COLUMNS.values()]
        auto = results[2]
        floor = (
            ""
            if auto.above_noise_db is None
            else f"{auto.cancellation_db + auto.above_noise_db:.1f}"
        )
        rows.append(
            [name, *(f"{r.cancellation_db:.1f}" for r in results), floor, str(auto.weights)]
        )
    print("Cancellation in dB")
    print_table(["", *COLUMNS, "noise floor", "auto's weights"], rows)
    if captures:
        _looped()
        _two_channels()
        _wanted_signal(captures["epfl-10dbm"])
        _under_phase_noise(captures["usrp-multitone"])


def _looped() -> None:
    for name, (where, samples) in LOOPED.items():
        capture = sdrsic.load(data_folder() / name / "pair.npz")
        before, after = (
            np.mean(np.abs(values[-samples:]) ** 2)
            for values in (capture.rx, sdrsic.cancel(capture).residual)
        )
        print(f"{name}: RX over the residual is {to_db(before / after):.1f} dB in {where}")


def _two_channels() -> None:
    for name in ("ad9361-2x2", "dualband"):
        capture = sdrsic.load(data_folder() / name / "pair.npz")
        jointly = [each.cancellation_db for each in sdrsic.cancel(capture).channels]
        pairs = map(sdrsic.Capture, capture.tx, capture.rx)
        alone = [sdrsic.cancel(pair).cancellation_db for pair in pairs]
        print(f"{name}: {np.round(jointly, 1)} dB with both TX, {np.round(alone, 1)} with one each")


def _sinrs_db(capture: sdrsic.Capture, power: float, draws: int, **settings: bool) -> list[float]:
    """With a Gaussian far end that fills half the band."""
    count, sinrs_db = len(capture.rx), []
    for seed in range(draws):
        spectrum = np.random.default_rng(seed).standard_normal((count, 2)) @ [1, 1j]
        wanted = np.fft.ifft(spectrum * (np.abs(np.fft.fftfreq(count)) < 0.25))
        wanted *= np.sqrt(power) / wanted.std()
        mixed = replace(capture, rx=capture.rx + wanted, wanted=wanted)
        sinrs_db.append(sdrsic.cancel(mixed, **settings).sinr_db)
    return sinrs_db


def _under_phase_noise(capture: sdrsic.Capture, draws: int = 5) -> None:
    for level_db in (-45, -25):
        power = capture.rx.var() * from_db(level_db)
        on, off = (_sinrs_db(capture, power, draws, phase_tracking=on) for on in (True, False))
        print(
            f"usrp-multitone with a signal at {level_db} dBc, {draws} draws: SINR "
            f"{np.mean(on):.1f} dB, at worst {min(on):.1f}; {np.mean(off):.1f} without tracking"
        )


def _wanted_signal(capture: sdrsic.Capture, draws: int = 20) -> None:
    count, noise = len(capture.rx), capture.noise
    for level_db in (15, 25):
        sinrs_db = _sinrs_db(capture, noise.var() * from_db(level_db), draws)
        print(
            f"epfl-10dbm with a signal {level_db} dB above its noise, {draws} draws: SINR "
            f"{np.mean(sinrs_db):.1f} dB, at worst {min(sinrs_db):.1f}"
        )
    alone = sdrsic.cancel(sdrsic.Capture(capture.tx, noise[:count]), delay_samples=11)
    print(f"epfl-10dbm's noise alone: {alone.cancellation_db:.2f} dB removed")


def precision(samples: int = 1 << 30, period: int = 1 << 22) -> None:
    capture = _twin(period, 20)
    rows = []
    for algorithm in ("anlms", "auto"):
        canceller = sdrsic.Canceller(algorithm)
        levels_db = []
        for _ in range(samples // period):
            residual = canceller.process(capture.tx, capture.rx)[-period // 4 :]
            levels_db.append(to_db(residual.astype(complex).var() / capture.noise.var()))
        rows.append(
            [algorithm, *(f"{v:.2f}" for v in (levels_db[0], max(levels_db), levels_db[-1]))]
        )
    print(f"Residual above the noise in dB, over {samples:,} samples of the twin in one stream")
    print_table(["", "first", "worst", "last"], rows)
