"""Samples a CPU second through `Canceller.process`, beside the peers on the same samples."""

from functools import partial

import numpy as np

import sdrsic
from sdrsic.assess.score import scored_span
from sdrsic.cli.output import print_table
from sdrsic.core.signals import Curve, Filter, Product, in_order
from sdrsic.units import to_db
from tools.benchmark import peers
from tools.benchmark.recordings import benchmark_capture

SAMPLES, PEER_SAMPLES, BLOCK_SAMPLES = 8_000_000, 1_000_000, 1 << 16
PAPER = {"algorithm": "anlms", "taps": peers.TAPS, "imd_taps": peers.IMD_TAPS}
CASES = {
    "textbook ANLMS": PAPER | {"textbook": True},
    "ANLMS": PAPER,
    "auto": {"algorithm": "auto"},
}


def multiply_adds(canceller: sdrsic.Canceller) -> float:
    """A sample's worth in single precision: the basis, the filter, and the gradient."""
    stream = canceller._stream
    taps = stream.shape.taps
    filtering = 4 * len({(tap.signal, tap.lag) for tap in taps})
    basis = 0
    for signal in in_order(taps):
        if isinstance(signal, Product):
            basis += 4
        elif isinstance(signal, Filter | Curve):
            basis += (4 if isinstance(signal, Filter) else 2) * len(signal.coefficients)
    if stream.settings.textbook:  # Doubles: half as many fit in a vector.
        return 2 * (basis + 2 * filtering)
    if stream.settings.algorithm == "auto":  # Trackers, and a gradient on one tile in eight.
        return basis + 1.125 * filtering + 20
    return basis + 2 * filtering


def run() -> None:
    name, capture = benchmark_capture()
    once = len(capture.rx)
    tx, rx = (np.resize(v[:once], SAMPLES).astype(np.complex64) for v in (capture.tx, capture.rx))
    peer_tx, peer_rx = tx[:PEER_SAMPLES], rx[:PEER_SAMPLES]
    span = scored_span(once, once, 0)
    scored = slice(span.start, span.stop)

    def depth(residual: np.ndarray) -> str:
        return f"{to_db(rx[scored].var() / np.mean(np.abs(residual[scored]) ** 2)):.1f}"

    rows, first_lag = [], 0
    for case, settings in CASES.items():
        canceller = sdrsic.Canceller(**settings).fit(tx[: once // 2], rx[: once // 2])
        first = canceller.process(tx[: once + 256], rx[:once])
        first_lag = canceller.delay_samples if "textbook" in settings else first_lag

        def stream(canceller: sdrsic.Canceller = canceller) -> np.ndarray:
            canceller.restart()
            for start in range(0, SAMPLES, BLOCK_SAMPLES):
                block = slice(start, start + BLOCK_SAMPLES)
                canceller.process(tx[block], rx[block])
            return rx

        weights = len(canceller.weights)
        residual = peers.liquid(peer_tx, peer_rx, weights)
        timing = partial(peers.timed, stream)
        speed, peer_speed = peers.beside_liquid(timing, peer_tx, peer_rx, weights)
        limit = peers.multiply_adds_per_s() / multiply_adds(canceller)
        ratios = f"{speed / peer_speed:.1f}", f"{limit / 1e6:.0f}", f"{100 * speed / limit:.0f} %"
        rows.append([case, str(weights), depth(first), f"{speed / 1e6:.1f}", *ratios])
        peer = ["  liquid-dsp eqlms_cccf", str(weights), depth(residual), f"{peer_speed / 1e6:.2f}"]
        rows.append([*peer, "1.0", "", ""])

    weights = 2 * (peers.TAPS + peers.IMD_TAPS)
    for label, peer, samples in (
        ("padasip NLMS", peers.padasip, once),
        ("NumPy batch fit", peers.numpy_batch, PEER_SAMPLES),
    ):
        work = partial(peer, tx[:samples], rx[:samples], first_lag)
        residual, timing = work(), partial(peers.timed, work)
        speed, peer_speed = peers.beside_liquid(timing, peer_tx, peer_rx, weights)
        ratio = f"{speed / peer_speed:.2g}"
        rows.append([label, str(weights), depth(residual), f"{speed / 1e6:.2f}", ratio, "", ""])

    print(f"Speed on {name}, repeated, in blocks of {BLOCK_SAMPLES:,}; dB on its first pass")
    print(f"This core peaks at {peers.multiply_adds_per_s() / 1e9:.0f} G multiply-adds a second")
    print_table(["", "weights", "dB", "MS/s", "x liquid", "limit MS/s", "share"], rows)
