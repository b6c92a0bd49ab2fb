"""What sdrsic is measured against. Each peer returns its residual."""

import ctypes
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

TAPS, IMD_TAPS = 5, 4
PLAIN_LMS_WEIGHTS = 64
_PASSES = 9


def timed(work: Callable[[], np.ndarray]) -> float:
    """Samples a CPU second in one pass."""
    started_s = time.process_time()
    return len(work()) / (time.process_time() - started_s)


def beside_liquid(
    speed: Callable[[], float], tx: np.ndarray, rx: np.ndarray, weights: int
) -> tuple[float, float]:
    """The best of `speed`, and liquid-dsp's."""
    ours, theirs = _in_turns(speed, lambda: liquid(tx, rx, weights), _PASSES).max(axis=0)
    return ours, theirs


def beside_plain_lms(
    work: Callable[[], object],
    samples: int,
    passes: int = _PASSES,
    weights: int = PLAIN_LMS_WEIGHTS,
) -> np.ndarray:
    """Samples a CPU second of `work`, which handles `samples` a call, and of the plain C LMS.

    There is a row for each pass.
    """
    # An LMS costs the same whatever the samples are.
    tx, noise = np.random.default_rng(0).standard_normal((2, 1_000_000, 2)) @ [1, 1j]
    peer = plain_lms(tx, tx + 0.01 * noise, weights)

    def speed() -> float:
        started_s = time.process_time()
        work()
        return samples / (time.process_time() - started_s)

    return _in_turns(speed, peer, passes)


def _in_turns(
    speed: Callable[[], float], peer: Callable[[], np.ndarray], passes: int
) -> np.ndarray:
    """A shared host's pace wanders, so they take turns."""
    peer()
    return np.array([(speed(), timed(peer)) for _ in range(passes)])


@cache
def _library(weights: int = PLAIN_LMS_WEIGHTS) -> ctypes.CDLL:
    """Built for the same processor as our kernel."""
    processor = os.environ.get("NUMBA_CPU_NAME", "native")
    with tempfile.TemporaryDirectory() as folder:
        compiled, built = Path(folder) / "peers.o", Path(folder) / "peers.so"
        flags = ["-O3", f"-march={processor}", f"-DWEIGHTS={weights}", "-ffast-math", "-fPIC", "-w"]
        subprocess.run(
            ["gcc", *flags, "-c", Path(__file__).with_suffix(".c"), "-o", compiled], check=True
        )
        # Linked apart: given -ffast-math, the linker would flush denormals for all of Python.
        subprocess.run(["gcc", "-shared", compiled, "-lliquid", "-o", built], check=True)
        return ctypes.CDLL(str(built))


def plain_lms(tx: np.ndarray, rx: np.ndarray, weights: int) -> Callable[[], np.ndarray]:
    """A call that runs only the C loop: splitting TX and making room are not charged to it."""
    run = _library(weights).plain_lms
    padded = np.pad(tx, (weights - 1, 0))
    rx = (rx - rx.mean()).astype(np.complex64)  # It has no DC term.
    residual = np.empty_like(rx)
    arrays = padded.real.astype(np.float32), padded.imag.astype(np.float32), rx, residual
    step = ctypes.c_float(0.2 / (weights * np.mean(np.abs(tx) ** 2)))

    def work() -> np.ndarray:
        run(ctypes.c_long(len(rx)), step, *(ctypes.c_void_p(a.ctypes.data) for a in arrays))
        return residual

    return work


def liquid(tx: np.ndarray, rx: np.ndarray, weights: int) -> np.ndarray:
    """A linear filter with no DC term, so it is given RX without its mean."""
    rx = rx - rx.mean()
    residual = np.empty_like(rx)
    pointers = (ctypes.c_void_p(values.ctypes.data) for values in (tx, rx, residual))
    _library().liquid_lms(weights, ctypes.c_long(len(rx)), *pointers)
    return residual


def _paper_basis(tx: np.ndarray, first_lag: int) -> np.ndarray:
    cubic = tx * np.abs(tx) ** 2
    columns = [np.roll(tx, first_lag + lag) for lag in range(TAPS)]
    columns += [np.roll(cubic, first_lag + lag) for lag in range(IMD_TAPS)]
    return np.array([*columns, *np.conj(columns), np.ones_like(tx)]).T


def padasip(tx: np.ndarray, rx: np.ndarray, first_lag: int) -> np.ndarray:
    """It is real only; an augmented filter is two real ones over both parts of each tap."""
    from padasip.filters import FilterNLMS

    half = _paper_basis(tx, first_lag)[:, : TAPS + IMD_TAPS]
    rows = np.hstack([half.real, half.imag, np.ones((len(tx), 1))])
    real, imag = (
        FilterNLMS(rows.shape[1], mu=0.5, w="zeros").run(part, rows)[1]
        for part in (rx.real, rx.imag)
    )
    return real + 1j * imag


def numpy_batch(tx: np.ndarray, rx: np.ndarray, first_lag: int) -> np.ndarray:
    """Least squares on the first half, by the normal equations, then applied to all."""
    rows = _paper_basis(tx, first_lag)
    first = rows[: len(rx) // 2].astype(complex)
    weights = np.linalg.solve(first.conj().T @ first, first.conj().T @ rx[: len(first)])
    return rx - rows @ weights.astype(rx.dtype)
