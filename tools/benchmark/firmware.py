"""Depth against multiplications, from the C that `sdrsic export` writes, compiled and run."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

import sdrsic
from sdrsic.assess.score import scored_span
from sdrsic.cli.output import print_table
from sdrsic.export.firmware import in_fixed_point, in_float
from sdrsic.units import to_db
from tools.benchmark.recordings import benchmark_capture

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-Werror"]


def compiled(source: str, folder: Path, *flags: str) -> Path:
    (folder / "model.c").write_text(source)
    command = ["cc", *STRICT, *flags, "-DSDRSIC_MAIN", "model.c", "-lm", "-o", "model"]
    subprocess.run(command, cwd=folder, check=True)
    return folder / "model"


def residual_of(program: Path, tx: np.ndarray, rx: np.ndarray) -> np.ndarray:
    paths = [program.with_name(f"{name}.cf32") for name in ("tx", "rx", "out")]
    for path, samples in zip(paths, (tx, rx), strict=False):
        samples.T.astype(np.complex64).tofile(path)
    subprocess.run([program, *paths], check=True)
    return np.fromfile(paths[2], np.complex64)


def run() -> None:
    name, capture = benchmark_capture()
    span = scored_span(len(capture.tx), len(capture.rx), 0)
    scored = slice(span.start, span.stop)

    def depth(source: str) -> str:
        with tempfile.TemporaryDirectory() as folder:
            residual = residual_of(compiled(source, Path(folder)), capture.tx, capture.rx)
        return f"{to_db(capture.rx[scored].var() / np.mean(np.abs(residual[scored]) ** 2)):.1f}"

    rows = []
    for most in (4, 8, 12, 20, 32):
        result = sdrsic.cancel(capture, "ls", freeze_after=0.9, max_weights=most)
        model = result.canceller.model
        fixed = in_fixed_point(model, 16)
        forms = (
            in_float(model),
            fixed,
            in_fixed_point(model, 12),
            in_fixed_point(model, 16, track=True),
        )
        depths = [f"{result.cancellation_db:.1f}", *(depth(form.source) for form in forms)]
        rows.append([str(result.weights), str(fixed.multiplications), *depths])
    print(f"Exported C on {name}: dB after a batch fit on 90 %")
    columns = ["Python", "float", "16 bits", "12 bits", "16 bits, tracked"]
    print_table(["weights", "multiplications", *columns], rows)
