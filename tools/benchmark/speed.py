"""Samples a CPU second through `Canceller.process`, beside the peers on the same samples."""

import os
import platform
import subprocess
import sys
import time
from functools import partial

import numpy as np

import sdrsic
from sdrsic.assess.score import scored_span
from sdrsic.cli.output import print_table
from sdrsic.units import to_db
from tools.benchmark import peers
from tools.benchmark.recordings import benchmark_capture

SAMPLES, PEER_SAMPLES, BLOCK_SAMPLES = 1 << 23, 1_000_000, 4096
_PASSES = 50  # Several seconds: a neighbour on a shared host is often busy for one or two.
PAPER = {"algorithm": "anlms", "taps": peers.TAPS, "imd_taps": peers.IMD_TAPS}
_HEADER = ["", "weights", "dB", "MS/s", "C LMS, MS/s", "x C LMS", "median"]
CASES = {
    "auto": {"algorithm": "auto"},
    "ANLMS": PAPER,
    "textbook ANLMS": PAPER | {"textbook": True},
}


def _stream(
    canceller: sdrsic.Canceller, tx: np.ndarray, rx: np.ndarray, block: int = BLOCK_SAMPLES
) -> np.ndarray:
    canceller.restart()
    for start in range(0, rx.shape[-1], block):
        canceller.process(tx[..., start : start + block], rx[..., start : start + block])
    return rx


def _repeated() -> tuple[str, int, np.ndarray, np.ndarray]:
    name, capture = benchmark_capture()
    once = len(capture.rx)
    tx, rx = (np.resize(v[:once], SAMPLES).astype(np.complex64) for v in (capture.tx, capture.rx))
    return name, once, tx, rx


def _radio(channels: int, period: int = 1 << 19) -> tuple[np.ndarray, np.ndarray]:
    """TX and RX, with 8 taps for each pair, an image, a cubic and 0.5 degrees of phase noise."""
    rng = np.random.default_rng(0)
    tx, _, noise = map(
        np.array, zip(*(_simulated(rng, period) for _ in range(channels)), strict=True)
    )
    u = tx + (0.02 + 0.01j) * tx.conj()
    sent = np.roll(u * (1 - (0.02 - 0.006j) * np.abs(u) ** 2), 12, axis=-1)
    taps = rng.standard_normal((channels, channels, 8, 2)) @ [1, 1j] * 0.6 ** np.arange(8)
    leak = _filtered(sent, taps).sum(axis=1)
    rx = leak / leak.std(axis=-1, keepdims=True) * [_phase_noise(rng, period) for _ in leak] + noise
    return tuple(np.tile(v, SAMPLES // period).squeeze().astype(np.complex64) for v in (tx, rx))


def _filtered(values: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Circularly, so that what is periodic stays so."""
    return np.fft.ifft(np.fft.fft(values) * np.fft.fft(response, values.shape[-1]))


def _phase_noise(rng: np.random.Generator, samples: int) -> np.ndarray:
    phase = _filtered(rng.standard_normal(samples), np.exp(-np.arange(400) / 32)).real
    return np.exp(1j * np.radians(0.5) * phase / phase.std())


def radios() -> None:
    """What a radio with two synthesizers gives. The peer has a filter for each RX channel."""
    rows = []
    for case, channels in (("one channel", 1), ("two by two", 2)):
        tx, rx = _radio(channels)
        canceller = sdrsic.Canceller().fit(tx[..., :32_768], rx[..., :32_768])
        left = canceller.process(tx[..., : 1 << 19], rx[..., : 1 << 19])[..., 1 << 18 :]
        weights = channels * peers.PLAIN_LMS_WEIGHTS
        work = partial(_stream, canceller, tx, rx)
        turns = peers.beside_plain_lms(work, SAMPLES, _PASSES // channels, weights) / [1, channels]
        rows.append(_row(case, len(canceller.weights), to_db(rx.var() / left.var()), turns))
    processor = os.environ.get("NUMBA_CPU_NAME", "this processor")
    print(f"auto on simulated radios, in blocks of {BLOCK_SAMPLES:,}, compiled for {processor}")
    print_table(_HEADER, rows)


def _row(case: str, weights: int, depth_db: float, turns: np.ndarray) -> list[str]:
    (speed, peer_speed), usual = turns.max(axis=0), np.median(turns[:, 0] / turns[:, 1])
    figures = f"{speed / 1e6:.3g}", f"{peer_speed / 1e6:.1f}", f"{speed / peer_speed:.3g}"
    return [case, str(weights), f"{depth_db:.2f}", *figures, f"{usual:.3g}"]


def run() -> None:
    radios()
    if platform.machine() == "x86_64":  # Most laptops have AVX2 and no more.
        print(flush=True)
        avx2 = os.environ | {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}
        subprocess.run([sys.executable, "-m", __name__], env=avx2, check=True)
    print()
    recording()
    fit()


def fit() -> None:
    name, capture = benchmark_capture()
    work = partial(sdrsic.Canceller().fit, capture.tx, capture.rx)
    fits, peer_speed = peers.beside_plain_lms(work, 1).max(axis=0)
    millions = peer_speed / fits / 1e6
    print(f"fit on all of {name}: {1e3 / fits:.0f} ms, {millions:.1f} million C LMS samples")


def recording() -> None:
    name, once, tx, rx = _repeated()
    span = scored_span(once, once, 0)
    scored = slice(span.start, span.stop)

    def row(case: str, weights: int, residual: np.ndarray, turns: np.ndarray) -> list[str]:
        depth_db = to_db(rx[scored].var() / np.mean(np.abs(residual[scored]) ** 2))
        return _row(case, weights, depth_db, turns)

    rows, first_lag = [], 0
    for case, settings in CASES.items():
        canceller = sdrsic.Canceller(**settings).fit(tx[: once // 2], rx[: once // 2])
        first = canceller.process(tx[: once + 256], rx[:once])
        first_lag = canceller.delay_samples
        turns = peers.beside_plain_lms(partial(_stream, canceller, tx, rx), SAMPLES, _PASSES)
        rows.append(row(case, len(canceller.weights), first, turns))
    weights = 2 * (peers.TAPS + peers.IMD_TAPS)
    for case, peer, count in (
        ("liquid-dsp eqlms_cccf", partial(peers.liquid, weights=weights), PEER_SAMPLES),
        ("padasip NLMS", partial(peers.padasip, first_lag=first_lag), once),
        ("NumPy batch fit", partial(peers.numpy_batch, first_lag=first_lag), PEER_SAMPLES),
    ):
        work = partial(peer, tx[:count], rx[:count])
        rows.append(row(case, weights, work(), peers.beside_plain_lms(work, count)))
    print(f"Speed on {name}, repeated, in blocks of {BLOCK_SAMPLES:,}; dB on its first pass")
    print_table(_HEADER, rows)


def blocks() -> None:
    name, once, tx, rx = _repeated()
    canceller = sdrsic.Canceller().fit(tx[: once // 2], rx[: once // 2])
    sizes = 1 << 16, BLOCK_SAMPLES, 256
    passes = [
        [peers.timed(partial(_stream, canceller, tx, rx, n)) for n in sizes] for _ in range(30)
    ]
    best = np.max(passes, axis=0)
    print(f"auto on {name}, by the size of its blocks")
    rows = [
        [f"{n:,}", f"{v / 1e6:.1f}", f"{v / best[0]:.2f}"] for n, v in zip(sizes, best, strict=True)
    ]
    print_table(["samples", "MS/s", "share"], rows)


def _simulated(rng: np.random.Generator, samples: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """TX that fills 0.4 of the band, what a mild amplifier makes of it, and noise 60 dB down."""
    spectrum, noise = rng.standard_normal((2, samples, 2)) @ [1, 1j]
    tx = np.fft.ifft(spectrum * (np.abs(np.fft.fftfreq(samples)) < 0.2))
    tx /= tx.std()
    return tx, np.roll(tx * (1 - 0.02 * np.abs(tx) ** 2), 40), noise * 1e-3 / np.sqrt(2)


def paths() -> None:
    """The stages that only some radios need. Every signal is periodic, so repeats with no seam."""
    rng, period = np.random.default_rng(0), 1 << 19
    tx, leak, noise = _simulated(rng, period)
    decay = np.exp(-np.arange(2000) / 250)
    tail = rng.standard_normal((2000, 2)) @ [1, 1j] * decay
    cases = {
        "a short channel": leak,
        "phase noise of 0.5 degrees": leak * _phase_noise(rng, period),
        "an echo at 4,000 samples": leak + 0.05 * np.roll(leak, 4000),
        "a tail of 2,000 taps": leak + _filtered(leak, 0.1 * tail / np.linalg.norm(tail)),
        "a carrier offset": leak * np.exp(2j * np.pi * np.arange(period) / 16),
    }
    rows = []
    for case, received in cases.items():
        sent, received = (
            np.resize(v, SAMPLES).astype(np.complex64) for v in (tx, received + noise)
        )
        canceller = sdrsic.Canceller().fit(sent[:32_768], received[:32_768])
        left = canceller.process(sent[: 2 * period], received[:period])[period // 2 :]
        speed = max(peers.timed(partial(_stream, canceller, sent, received)) for _ in range(15))
        above_db = to_db(left.var() / noise.var())
        rows.append([case, str(len(canceller.weights)), f"{above_db:.1f}", f"{speed / 1e6:.1f}"])
    print("auto on simulated paths")
    print_table(["", "weights", "dB above noise", "MS/s"], rows)


def stalls(block: int = 4096, sample_rate_hz: float = 20e6) -> None:
    """The longest call by the clock, on a stream that comes in real time and changes channel."""
    rng, period = np.random.default_rng(0), 1 << 19
    tx, leak, noise = _simulated(rng, period)
    channels = [leak + 0.3j * np.roll(leak, lag) + noise for lag in (2, 9, 17)]
    tx, channels = tx.astype(np.complex64), [each.astype(np.complex64) for each in channels]
    sdrsic.Canceller().process(tx[:16_384], channels[0][:16_384])  # Loads the kernel.
    rows = []
    for background in (False, True):
        canceller, times_s, began_s = (
            sdrsic.Canceller(background=background),
            [],
            time.perf_counter(),
        )
        for rx in channels:
            for start in range(0, 40 * period, block):
                span = slice(start % period, start % period + block)
                time.sleep(
                    max(began_s + len(times_s) * block / sample_rate_hz - time.perf_counter(), 0)
                )
                called_s = time.perf_counter()
                residual = canceller.process(tx[span], rx[span])
                times_s.append(time.perf_counter() - called_s)
        above_db = to_db(residual.var() / noise.var())
        figures = (f"{1e3 * value:.2f}" for value in np.quantile(times_s, [0.5, 0.999, 1]))
        rows.append([str(background), *figures, f"{above_db:.1f}"])
    print(f"Calls of {block:,} samples at 20 MS/s, through a first fit and two changes of channel")
    print_table(["background", "median ms", "99.9 %", "worst", "ends dB above noise"], rows)


if __name__ == "__main__":
    radios()
