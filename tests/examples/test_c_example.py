"""examples/c, run as its first line says."""

import os
import subprocess
import sys
from pathlib import Path

import sdrsic

ROOT = Path(__file__).parents[2]


def test_a_capture_becomes_firmware_that_cancels_it(tmp_path):
    capture = ROOT / "captures" / "run1.npz"
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    (out := tmp_path / "my build").mkdir()
    for stale in ("fitted.npz", "model.c", "model.vectors.hex", "samples-tx.ci16"):
        (out / stale).write_text("from an earlier run")
    printed = subprocess.check_output(
        ["sh", ROOT / "examples/c/run.sh", capture, out],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        text=True,
    )
    in_python = sdrsic.cancel(sdrsic.load(capture), model=out / "fitted.npz")
    assert list(tmp_path.iterdir()) == [out]
    assert float(printed.split()[-2]) > in_python.cancellation_db - 1
