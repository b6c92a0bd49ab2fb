"""Samples a CPU second through `Canceller.process`, beside the peers on the same samples."""

import time
from functools import partial

import numpy as np

import sdrsic
from sdrsic.assess.score import scored_span
from sdrsic.cli.output import print_table
from sdrsic.units import to_db
from tools.benchmark import peers
from tools.benchmark.recordings import benchmark_capture

SAMPLES, PEER_SAMPLES, BLOCK_SAMPLES = 8_000_000, 1_000_000, 1 << 16
_PASSES = 100  # About ten seconds: a neighbour on a shared host is often busy for several.
PAPER = {"algorithm": "anlms", "taps": peers.TAPS, "imd_taps": peers.IMD_TAPS}
CASES = {
    "auto": {"algorithm": "auto"},
    "ANLMS": PAPER,
    "textbook ANLMS": PAPER | {"textbook": True},
}


def _stream(
    canceller: sdrsic.Canceller, tx: np.ndarray, rx: np.ndarray, block: int = BLOCK_SAMPLES
) -> np.ndarray:
    canceller.restart()
    for start in range(0, len(rx), block):
        canceller.process(tx[start : start + block], rx[start : start + block])
    return rx


def _repeated() -> tuple[str, int, np.ndarray, np.ndarray]:
    name, capture = benchmark_capture()
    once = len(capture.rx)
    tx, rx = (np.resize(v[:once], SAMPLES).astype(np.complex64) for v in (capture.tx, capture.rx))
    return name, once, tx, rx


def run() -> None:
    name, once, tx, rx = _repeated()
    span = scored_span(once, once, 0)
    scored = slice(span.start, span.stop)

    def row(case: str, weights: int, residual: np.ndarray, turns: np.ndarray) -> list[str]:
        (speed, peer_speed), usual = turns.max(axis=0), np.median(turns[:, 0] / turns[:, 1])
        depth_db = to_db(rx[scored].var() / np.mean(np.abs(residual[scored]) ** 2))
        figures = f"{speed / 1e6:.3g}", f"{peer_speed / 1e6:.1f}", f"{speed / peer_speed:.3g}"
        return [case, str(weights), f"{depth_db:.2f}", *figures, f"{usual:.3g}"]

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
    print_table(["", "weights", "dB", "MS/s", "C LMS, MS/s", "x C LMS", "median"], rows)


def blocks() -> None:
    name, once, tx, rx = _repeated()
    canceller = sdrsic.Canceller().fit(tx[: once // 2], rx[: once // 2])
    sizes = BLOCK_SAMPLES, 4096, 256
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

    def filtered(values: np.ndarray, response: np.ndarray) -> np.ndarray:
        return np.fft.ifft(np.fft.fft(values) * np.fft.fft(response, period))

    decay = np.exp(-np.arange(2000) / 250)
    tail = rng.standard_normal((2000, 2)) @ [1, 1j] * decay
    phase = filtered(rng.standard_normal(period), np.exp(-np.arange(400) / 32)).real
    cases = {
        "a short channel": leak,
        "phase noise of 0.5 degrees": leak * np.exp(0.009j * phase / phase.std()),
        "an echo at 4,000 samples": leak + 0.05 * np.roll(leak, 4000),
        "a tail of 2,000 taps": leak + filtered(leak, 0.1 * tail / np.linalg.norm(tail)),
        "a carrier offset": leak * np.exp(2j * np.pi * np.arange(period) / 16),
    }
    rows = []
    for case, received in cases.items():
        sent, received = (
            np.resize(v, SAMPLES).astype(np.complex64) for v in (tx, received + noise)
        )
        canceller = sdrsic.Canceller().fit(sent[:32_768], received[:32_768])
        left = canceller.process(sent[: 2 * period], received[:period])[period // 2 :]
        speed = max(peers.timed(partial(_stream, canceller, sent, received)) for _ in range(5))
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
