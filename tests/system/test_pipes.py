import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import sdrsic
from sdrsic.system.pipes import is_pipe
from tests.stderr import without_compile_note

RUN1 = Path(__file__).parents[2] / "captures" / "run1.npz"


def test_cancel_writes_cf32_to_stdout_and_all_else_to_stderr():
    command = [sys.executable, "-m", "sdrsic", "cancel", RUN1, "-o", "-", "--json"]
    run = subprocess.run(command, capture_output=True, check=True)
    expected = sdrsic.cancel(sdrsic.load(RUN1)).residual
    np.testing.assert_array_equal(np.frombuffer(run.stdout, "<c8"), expected)
    assert json.loads(without_compile_note(run.stderr.decode()))["samples"] == len(expected)


def test_a_fifo_that_closes_early_ends_cancel_with_a_message(cli, tmp_path):
    os.mkfifo(fifo := tmp_path / "fifo")

    def read_a_little():
        with fifo.open("rb") as file:
            return file.read(800)

    with ThreadPoolExecutor() as pool:
        read = pool.submit(read_a_little)
        run = cli("cancel", RUN1, "-o", fifo)
    assert (run.status, "has closed it" in run.err, len(read.result())) == (1, True, 800)


def test_several_recordings_cannot_share_a_pipe(cli):
    assert "several files" in cli("cancel", RUN1, RUN1.with_name("paper.npz"), "-o", "-").err


@pytest.mark.parametrize("name", ["NUL", "nul", r"\\.\NUL", r"\\.\pipe\residual"])
def test_windows_devices_are_pipes_by_name_alone(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    assert not is_pipe(Path(name))
    monkeypatch.setattr(sys, "platform", "win32")
    assert is_pipe(Path(name))
    assert not is_pipe(Path(f"my{name}"))
