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
    printed = subprocess.check_output(
        ["sh", ROOT / "examples/c/run.sh", capture],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        text=True,
    )
    in_python = sdrsic.cancel(sdrsic.load(capture), model=tmp_path / "fitted.npz")
    assert float(printed.split()[-2]) > in_python.cancellation_db - 1
