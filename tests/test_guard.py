"""A recorder replaces the real call behind the guard, so even a broken guard reaches nothing."""

import ctypes
import ctypes.util
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from radio_guard import Guarded, Refused


@pytest.fixture
def behind(monkeypatch):
    """Put a recorder behind a guarded function; gives the list of calls that reach it."""

    def replace(guarded):
        assert isinstance(guarded, Guarded)
        calls = []
        monkeypatch.setattr(guarded, "target", lambda *arguments: calls.append(arguments))
        return calls

    return replace


def symbol(library, name):
    return getattr(ctypes.CDLL(ctypes.util.find_library(library)), name)


@pytest.mark.parametrize(
    ("library", "name", "argument", "allowed"),
    [
        ("iio", "iio_create_context_from_uri", b"ip:127.0.0.1:40000", True),
        ("iio", "iio_create_context_from_uri", b"ip:192.168.2.1", False),
        ("iio", "iio_create_context_from_uri", b"ip:192.0.2.1:40000", False),
        ("iio", "iio_create_context_from_uri", b"ip:pluto.local", False),
        ("iio", "iio_create_context_from_uri", b"ip:127.0.0.1", False),
        ("iio", "iio_create_context_from_uri", b"ip:", False),
        ("iio", "iio_create_context_from_uri", b"usb:", False),
        ("iio", "iio_create_network_context", None, False),
        ("iio", "iio_create_default_context", None, False),
        ("iio", "iio_create_scan_context", None, False),
        ("iio", "iio_context_clone", None, False),
        ("SoapySDR", "SoapySDRDevice_makeStrArgs", b"driver=sdrsic_test, fault=none", True),
        ("SoapySDR", "SoapySDRDevice_makeStrArgs", b"driver=sdrsic_test,addr=192.0.2.1", False),
        ("SoapySDR", "SoapySDRDevice_makeStrArgs", b"driver=sdrsic_test,driver=uhd", False),
        ("SoapySDR", "SoapySDRDevice_makeStrArgs", b"driver=uhd", False),
        ("SoapySDR", "SoapySDRDevice_makeStrArgs", b"", False),
        ("SoapySDR", "SoapySDRDevice_make", None, False),
        ("SoapySDR", "SoapySDRDevice_enumerate", None, False),
        ("SoapySDR", "SoapySDRDevice_enumerateStrArgs", b"driver=sdrsic_test", False),
    ],
)
def test_only_emulators_reach_a_library(behind, refused_attempts, library, name, argument, allowed):
    function = symbol(library, name)
    calls = behind(function)
    if allowed:
        function(argument)
    else:
        with pytest.raises(Refused):
            function(argument)
    assert calls == [(argument,)] * allowed
    assert len(refused_attempts()) == (not allowed)


@pytest.mark.parametrize("method", ["connect", "connect_ex", "sendto"])
def test_only_loopback_reaches_a_socket(behind, refused_attempts, method):
    calls = behind(getattr(socket.socket, method))
    with socket.socket() as sock:
        for host in ("192.0.2.1", "radio.invalid"):
            with pytest.raises(Refused):
                getattr(sock, method)((host, 9))
        getattr(sock, method)(("127.0.0.1", 9))
    assert [peer for _, peer in calls] == [("127.0.0.1", 9)]
    assert len(refused_attempts()) == 2


def test_no_name_is_looked_up(behind, refused_attempts):
    calls = behind(socket.getaddrinfo)
    with pytest.raises(Refused):
        socket.create_connection(("radio.invalid", 9))
    assert calls == []
    assert refused_attempts()


SWALLOWS = """
import iio, radio_guard
assert isinstance(iio._create_scan_context, radio_guard.Guarded)
iio._create_scan_context.target = lambda *arguments: exit("the call got through")
try:
    iio.scan_contexts()
except radio_guard.Refused:
    pass
"""


def test_an_attempt_swallowed_in_a_subprocess_still_fails_its_test(tmp_path):
    (tmp_path / "test_sly.py").write_text(
        "import os, subprocess, sys\n"
        "def test_sly():\n"
        f"    command = [sys.executable, '-c', {SWALLOWS!r}]\n"
        "    subprocess.run(command, env={'PATH': os.environ['PATH']}, check=True)\n"
    )
    root = str(Path(__file__).parent.parent)
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-p", "tests.guard", "-p", "no:cacheprovider"],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": root, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 1
    assert "the guard refused:\niio_create_scan_context" in run.stdout
    assert "CalledProcessError" not in run.stdout
