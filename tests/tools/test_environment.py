"""tools/environment.sh, against an apt-get that only pretends."""

import os
import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "tools" / "environment.sh"
LOCKED = "E: Could not get lock /var/lib/apt/lists/lock. It is held by process 7 (apt-get)"


@pytest.mark.parametrize(
    ("complaint", "status", "calls"),
    [(LOCKED, 0, "update update update install"), ("E: Unable to locate package", 1, "update")],
)
def test_apt_is_tried_again_only_while_it_is_locked(tmp_path, complaint, status, calls):
    log = tmp_path / "calls"
    for name, body in {
        "apt-get": f"echo $2 >>{log}; [ $(wc -l <{log}) -gt 2 ] || ! echo '{complaint}' >&2",
        "sudo": 'exec "$@"',
        "sleep": "",
    }.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    run = subprocess.run(
        ["bash", "-euc", f". {SCRIPT}; system_packages no-such-package"],
        env=os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"},
        capture_output=True,
        text=True,
    )
    assert (run.returncode, log.read_text().split()) == (status, calls.split())
    assert (complaint if status else "waiting") in run.stderr
