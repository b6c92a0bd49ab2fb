"""examples/gnuradio, in the system's GNU Radio. tools/test runs this in its second venv."""

import ast
import subprocess
import sys
from pathlib import Path

import numpy as np

import sdrsic
from tests.scenes import NOISE_DB, Scene, db, lag, leak, power

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples" / "gnuradio"
TWO_BY_TWO = {
    "id: cancel_files": "id: two",
    "{algorithm:": "{tx_ports: '2', rx_ports: '2', algorithm:",
    "- [rx_source, '0', canceller, '1']": """- [tx_source, '0', canceller, '1']
- [rx_source, '0', canceller, '2']
- [rx_source, '0', canceller, '3']
- [canceller, '1', spare, '0']""",
    "- name: printer": "- {name: spare, id: blocks_null_sink, parameters: {}, states: {}}\n"
    "- name: printer",
}


def test_companions_flowgraphs_compile_and_the_one_for_files_reaches_the_floor(
    cli, tmp_path, monkeypatch
):
    monkeypatch.setenv("GRC_HIER_PATH", str(tmp_path / "blocks"))
    assert "run `sdrsic gnuradio`" in cli("doctor").out
    assert cli("gnuradio").status == 0
    two_by_two = (EXAMPLES / "cancel_files.grc").read_text()
    for old, new in TWO_BY_TWO.items():
        two_by_two = two_by_two.replace(old, new)
    (tmp_path / "two.grc").write_text(two_by_two)
    graphs = [EXAMPLES / "cancel_files.grc", EXAMPLES / "usrp.grc", tmp_path / "two.grc"]
    subprocess.run(["grcc", "-o", tmp_path, *graphs], check=True)
    # Never run: UHD's blocks search for devices.
    usrp = ast.unparse(ast.parse((tmp_path / "cancel_usrp.py").read_text()))
    assert "background=True" in usrp
    assert "self.connect((self.usrp_source, 0), (self.canceller, 1))" in usrp
    two = (tmp_path / "two.py").read_text()
    assert "tx_ports=2, rx_ports=2" in two
    assert "self.connect((self.rx_source, 0), (self.canceller, 3))" in two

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


def test_a_python_without_gnu_radio_is_told_which_to_use():
    run = subprocess.run([sys.executable, "-S", EXAMPLES / "flowgraph.py"], capture_output=True)
    assert run.returncode == 1
    assert b"--system-site-packages" in run.stderr
    assert b"Traceback" not in run.stderr


def test_the_script_prints_the_depth_that_the_library_finds():
    capture = ROOT / "captures" / "run1.npz"
    command = [sys.executable, EXAMPLES / "flowgraph.py", capture]
    *_, state, depth_db, _ = subprocess.check_output(command, text=True, timeout=300).split()
    assert state == "cancelling"
    assert float(depth_db) > sdrsic.cancel(sdrsic.load(capture)).cancellation_db - 1.5
