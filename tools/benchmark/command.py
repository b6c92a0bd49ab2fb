"""The whole `sdrsic` command, as the operating system accounts for it."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import sdrsic
from sdrsic.cli.output import print_table
from sdrsic.recording import stream_writer
from tools.benchmark import peers
from tools.benchmark.recordings import benchmark_capture

# A child's peak memory starts from its parent's, so a bare interpreter starts the command.
_LAUNCHER = """
import os, sys
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
sys.exit(status != 0)
"""


@dataclass(frozen=True)
class Usage:
    cpu_s: float
    wall_s: float
    peak_mb: float
    output: str


def measure(*arguments: object, passes: int = 3) -> Usage:
    """The pass that took the least CPU time."""
    command = [Path(sys.executable).with_name("sdrsic"), *map(str, arguments)]
    usages = []
    for _ in range(passes):
        started_s = time.perf_counter()
        printed = subprocess.check_output(
            [sys.executable, "-S", "-c", _LAUNCHER, *command], text=True
        )
        wall_s = time.perf_counter() - started_s
        output, _, last = printed.rstrip().rpartition("\n")
        cpu_s, peak_mb = map(float, last.split())
        usages.append(Usage(cpu_s, wall_s, peak_mb, output))
    return min(usages, key=lambda usage: usage.cpu_s)


def write_repeated(path: Path, capture: sdrsic.Capture, samples: int) -> None:
    tx, rx = (v[: len(capture.rx)].astype(np.complex64) for v in (capture.tx, capture.rx))
    with stream_writer(path, names=("tx", "rx"), overwrite=True) as writer:
        for start in range(0, samples, len(rx)):
            writer.write(tx=tx[: samples - start], rx=rx[: samples - start])
    os.sync()


def whole_command(samples: int = 40_000_000) -> None:
    name, capture = benchmark_capture()
    tx, rx = (np.resize(v, 1_000_000).astype(np.complex64) for v in (capture.tx, capture.rx))
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        files = {f"{name}, repeated": Path(folder) / "a.npz", "twin": Path(folder) / "b.npz"}
        write_repeated(Path(folder) / "a.npz", capture, samples)
        measure("capture", "--radio", "twin", "--samples", samples, "-o", files["twin"], passes=1)
        os.sync()
        for source, path in files.items():
            for options in ("anlms --taps 5 --imd-taps 4", "anlms", "auto"):
                arguments = ["cancel", path, "--json", "--algorithm", *options.split()]
                cancel = partial(measure, *arguments, passes=1)
                weights = json.loads(cancel().output)["weights"]
                speed, peer_speed = peers.beside_liquid(
                    lambda cancel=cancel: samples / cancel().cpu_s, tx, rx, weights
                )
                figures = (
                    f"{samples / speed:.2f}",
                    f"{speed / 1e6:.1f}",
                    f"{speed / peer_speed:.1f}",
                )
                rows.append([f"{source}: {options}", str(weights), *figures])
    print(f"`sdrsic cancel` on {samples:,} samples, start-up, fitting and reading included")
    print_table(["", "weights", "CPU s", "MS/s", "x liquid"], rows)
    for arguments in (["--help"], ["cancel", "captures/run1.npz"]):
        print(f"sdrsic {' '.join(arguments)}: {measure(*arguments).wall_s:.2f} s")


def length() -> None:
    name, capture = benchmark_capture()
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path, out = Path(folder) / "long.npz", Path(folder) / "residual.npz"
        for samples in (10_000_000, 40_000_000, 100_000_000):
            write_repeated(path, capture, samples)
            usage = measure("cancel", path, "--json", "-o", out, "--force")
            rows.append([f"{samples:,}", f"{usage.cpu_s:.2f}", f"{usage.peak_mb:.0f}"])
    print(f"`sdrsic cancel -o` on {name}, repeated")
    print_table(["samples", "CPU s", "peak MB"], rows)
