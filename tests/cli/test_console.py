"""What a file is called, and where the output leads, must not end in a traceback."""

import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from sdrsic.cli.main import main
from sdrsic.recording import load

CAPTURE = Path(__file__).parents[2] / "captures" / "paper.npz"
AWKWARD = "\x1b[2J測定\udce9"  # Clears the screen; is not in cp1252; is not even UTF-8.


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("info {}.npz", 0),
        ("convert {}.npz {}.cf32", 0),
        ("cancel {}.npz --algorithm linear -o {}.mat", 0),
        ("cancel {}.npz {}.gone --algorithm linear", 2),
        ("capture --radio twin --samples 4096 -o {}.sigmf", 0),
        ("decode {}.gone", 2),
        ("budget {}", 2),
    ],
)
def test_a_name_is_spelt_out_on_a_narrow_console(tmp_path, monkeypatch, line, status):
    monkeypatch.chdir(tmp_path)
    shutil.copy(CAPTURE, f"{AWKWARD}.npz")
    console = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr(sys, "stderr", console)
    with pytest.raises(SystemExit) as stop:
        main(line.replace("{}", AWKWARD).split())
    console.flush()
    shown = console.buffer.getvalue()
    assert (stop.value.code or 0) == status
    assert rb"\x1b[2J\u6e2c\u5b9a\udce9" in shown
    assert b"\x1b" not in shown


def test_stdout_on_a_full_disk(tmp_path):
    line = [sys.executable, "-m", "sdrsic", "convert", CAPTURE, tmp_path / "a.mat"]
    buffered = {key: value for key, value in os.environ.items() if key != "PYTHONUNBUFFERED"}
    with Path("/dev/full").open("w") as full:
        run = subprocess.run(line, stdout=full, stderr=subprocess.PIPE, text=True, env=buffered)
    assert run.returncode == 1
    assert run.stderr.startswith("error: cannot write the output: No space left on device.")
    assert run.stderr.count("\n") == 1
    assert len(load(tmp_path / "a.mat").rx)
