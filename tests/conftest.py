"""Fixtures that the whole suite shares."""

import os
import signal
from pathlib import Path
from types import SimpleNamespace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

from tests.stderr import without_compile_note

pytest_plugins = ["tests.guard"]

# A shell's background job inherits SIGINT ignored, and so would every process that a test starts.
signal.signal(signal.SIGINT, signal.default_int_handler)

ROOT = Path(__file__).parent.parent

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of other people's recordings, which is never part of the project."""
    folder = Path(os.environ.get("SDRSIC_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no recordings in {folder}; set SDRSIC_DATA")
    return folder


@pytest.fixture(scope="session", autouse=True)
def _no_waiting_for_hardware():
    """An emulator settles and locks at once. A test's own subprocess keeps the real waits."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sdrsic.radio.pluto.radio._SETTLE_S", 0)
        patch.setattr("sdrsic.radio.base._fresh_seed", lambda: 0)  # So that tests repeat.
        patch.setattr("sdrsic.radio.soapy.frontend._SECOND_LOCK_S", 0.01)
        yield


@pytest.fixture
def cli(capsys):
    """Run `sdrsic` in this process; gives its `status`, `out` and `err`."""
    from sdrsic.cli.main import main

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=stop.value.code or 0, out=out, err=without_compile_note(err))

    return run


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _skip_fails_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _skip_fails_in_ci((yield))


def _skip_fails_in_ci(report):
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"a skipped test is a failure in CI: {report.longrepr}"
    return report
