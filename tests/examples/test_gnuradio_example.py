"""examples/gnuradio, in the system's GNU Radio. tools/test runs this in its second venv."""

import subprocess
import sys
from pathlib import Path

import numpy as np

import sdrsic
from tests.scenes import NOISE_DB, Scene, db, lag, leak, power

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples" / "gnuradio"


def test_companions_flowgraph_reaches_the_floor_when_tx_starts_idle(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("GRC_HIER_PATH", str(tmp_path / "blocks"))
    assert "run `sdrsic gnuradio`" in cli("doctor").out
    assert cli("gnuradio").status == 0
    subprocess.run(["grcc", "-o", tmp_path, EXAMPLES / "cancel_files.grc"], check=True)

    scene = Scene.seeded(3, samples=150_000)
    scene.tx[:50_000] = 0
    capture = scene.capture(lag(leak(scene.tx, scene.h), 300))
    for name in ("tx", "rx"):
        getattr(capture, name).astype(np.complex64).tofile(tmp_path / f"{name}.cf32")
    # As Companion runs it: on the system's Python, with no venv in sight.
    printed = subprocess.check_output(
        ["/usr/bin/python3", "cancel_files.py"],
        cwd=tmp_path,
        text=True,
        timeout=300,
    )
    residual = np.fromfile(tmp_path / "residual.cf32", np.complex64)
    assert len(residual) == len(capture.rx)
    assert db(power(residual[-15_000:])) < NOISE_DB + 1.5
    assert "cancelling" in printed


def test_the_script_prints_the_depth_that_the_library_finds():
    capture = ROOT / "captures" / "run1.npz"
    command = [sys.executable, EXAMPLES / "flowgraph.py", capture]
    *_, state, depth_db, _ = subprocess.check_output(command, text=True, timeout=300).split()
    assert state == "cancelling"
    assert float(depth_db) > sdrsic.cancel(sdrsic.load(capture)).cancellation_db - 1.5
