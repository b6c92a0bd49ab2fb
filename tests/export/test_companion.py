"""Why the block cannot be used. tests/examples has the case in which it can."""

import importlib.util

import pytest


@pytest.mark.parametrize(
    ("first_line", "advice"),
    [(None, "apt install gnuradio"), ("#!/usr/bin/env python9", "python9 -m venv --system-site")],
)
def test_a_python_without_gnu_radio_is_told_the_fix(cli, tmp_path, monkeypatch, first_line, advice):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    for name in ("grcc", "python9") if first_line else ():
        (tmp_path / name).write_text(first_line)
        (tmp_path / name).chmod(0o755)
    run = cli("gnuradio")
    assert run.status == 1
    assert advice in run.err


def test_a_gnu_radio_that_does_not_load_is_quoted(cli, tmp_path, monkeypatch):
    (tmp_path / "gnuradio.py").write_text("raise ImportError('libvolk.so is missing')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    message = cli("gnuradio").err
    assert "libvolk.so is missing" in message
    assert "-m venv --system-site-packages" in message
