"""A pytest plugin that keeps the suite away from real radios and from other machines.

An attempt at a radio's default address, at any address beyond loopback, or at device discovery is
stopped before the library or the socket sees it, and fails the test, even where the exception is
swallowed or raised in a subprocess. The rules are in guard_site/radio_guard.py.
"""

import os
import sys
import tempfile
from pathlib import Path

import pytest

sys.path.insert(0, str(Path(__file__).parent / "guard_site"))

import radio_guard

_LOG = pytest.StashKey[Path]()


def pytest_configure(config):
    if "iio" in sys.modules and not isinstance(sys.modules["iio"]._new_uri, radio_guard.Guarded):
        raise pytest.UsageError("another plugin loaded libiio before the guard; disable it with -p")
    handle, name = tempfile.mkstemp(prefix="sdrsic-guard-")
    os.close(handle)
    config.stash[_LOG] = Path(name)
    config.add_cleanup(Path(name).unlink)
    os.environ[radio_guard.LOG_VARIABLE] = name
    os.environ.pop("SDRSIC_PLUTO_URI", None)  # It names the developer's own radio.
    radio_guard.install()


def _take_attempts(config):
    log = config.stash[_LOG]
    attempts = log.read_text().splitlines()
    if attempts:
        log.write_text("")
    return attempts


def _fail_on_attempts(config, report):
    if attempts := _take_attempts(config):
        report.outcome = "failed"
        report.longrepr = "\n".join(["the guard refused:", *attempts, str(report.longrepr or "")])
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _fail_on_attempts(item.config, (yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _fail_on_attempts(collector.config, (yield))


@pytest.fixture
def refused_attempts(request):
    """For tests of the guard itself: returns the attempts so far, and forgives them."""
    return lambda: _take_attempts(request.config)
