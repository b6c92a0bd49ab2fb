"""Finding the Pluto's libraries and its address, and what is said when that fails."""

import ctypes.util
import importlib.metadata
import socket
import sys

import pytest

from sdrsic.errors import InputError, RadioError
from sdrsic.radio import RadioSettings
from sdrsic.radio.pluto import library as pluto_library
from sdrsic.radio.pluto import radio as pluto


def test_an_unreachable_radio_gets_one_message():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        uri = f"ip:127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(RadioError, match=r"cannot reach a Pluto.*--uri.*macOS.*usb:"):
            pluto.PlutoRadio(RadioSettings(), uri)


def test_the_uri_comes_from_the_flag_then_the_environment_then_the_usual_address(monkeypatch):
    assert pluto_library.choose_uri(None) == "ip:192.168.2.1"
    monkeypatch.setenv("SDRSIC_PLUTO_URI", "ip:127.0.0.1:1234")
    assert pluto_library.choose_uri(None) == "ip:127.0.0.1:1234"
    assert pluto_library.choose_uri("usb:1.4.5") == "usb:1.4.5"


@pytest.mark.parametrize("uri", ["", " ", "ip:", "ip::30431", "127.0.0.1", "ip:127.0.0.1:99999"])
def test_a_uri_that_would_start_a_search_is_refused(uri):
    with pytest.raises(InputError, match="names no radio"):
        pluto_library.choose_uri(uri)


def test_a_missing_package_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "adi", None)
    with pytest.raises(RadioError, match=r"pip install '\.\[pluto\]'"):
        pluto_library.load()


@pytest.mark.parametrize(
    ("library", "binding", "words"),
    [(None, "0.25", "apt.*conda-forge"), ("m", "0.25", "needs libiio 0.x"), ("m", "1.0", "<1")],
)
def test_a_missing_or_mismatched_libiio_names_the_fix(monkeypatch, library, binding, words):
    found = library and ctypes.util.find_library(library)  # One that lacks libiio's symbols.
    monkeypatch.delitem(sys.modules, "iio", raising=False)
    monkeypatch.setattr(ctypes.util, "find_library", lambda name: found)
    monkeypatch.setattr(importlib.metadata, "version", lambda name: binding)
    with pytest.raises(RadioError, match=words):
        pluto_library.load()
