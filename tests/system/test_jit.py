import os
import subprocess
import sys

from sdrsic.system import jit
from tests.stderr import without_compile_note


def test_compiling_is_announced_once_in_a_line_that_other_tests_ignore(cli, capsys):
    cli("--help")  # From here on, notices go to stderr.
    jit.announce.cache_clear()
    jit.announce()
    jit.announce()
    (line,) = capsys.readouterr().err.splitlines(keepends=True)
    assert without_compile_note(f"{line}error: kept\n") == "error: kept\n"


def test_a_damaged_or_full_cache_is_only_slower(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from sdrsic.system.jit import kernel\n\n@kernel\ndef twice(x):\n    return 2 * x\n"
    )
    script = """
import importlib, pathlib, resource, mine

def run():
    twice = importlib.reload(mine).twice
    print(twice(21), len(twice.stats.cache_hits))

def empty(pattern):
    (file,) = pathlib.Path("cache").rglob(pattern)
    file.write_bytes(b"")

run()
for pattern in ("*.nbi", "*.nbc"):
    empty(pattern)
    run()
    run()
empty("*.nbi")
resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
run()
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    run = subprocess.run(
        [sys.executable, "-B", "-c", script],
        cwd=tmp_path, env=environment, capture_output=True, text=True,
    )  # fmt: skip
    assert (run.stderr, run.stdout.splitlines()) == ("", [f"42 {hit}" for hit in "001010"])
