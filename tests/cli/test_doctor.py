"""The guard fails any test here in which `doctor` scans or contacts a radio that was not named."""

import sys

import pytest

from sdrsic.errors import RadioError
from sdrsic.radio import soapy
from sdrsic.radio.pluto import library as pluto_library
from tests.radio.soapy.bench import DRIVERS, bench  # noqa: F401
from tools.pluto_emulator import context as c
from tools.pluto_emulator.bench import Bench
from tools.pluto_emulator.server import Emulator

# ruff: noqa: F811


def test_it_reports_both_stacks_and_contacts_nothing(cli, monkeypatch):
    with Emulator() as emulator:
        monkeypatch.setenv("SDRSIC_PLUTO_URI", emulator.uri)
        result = cli("doctor")
    assert (result.status, emulator.writes) == (0, [])
    assert all(words in result.out for words in ("pyadi-iio", "back ends", "SoapySDR"))


def test_a_missing_library_is_a_finding_and_no_failure(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "adi", None)
    result = cli("doctor")
    assert result.status == 0
    assert "pip install '.[pluto]'" in result.out


def test_one_stack_failing_to_scan_does_not_hide_the_other(cli, monkeypatch):
    def fail():
        raise RadioError("no daemon")

    monkeypatch.setattr(pluto_library, "scan", fail)
    monkeypatch.setattr(soapy, "scan", lambda: ["driver=lime,serial=7"])
    out = cli("doctor", "--scan").out
    assert "no daemon" in out
    assert '--args "driver=lime,serial=7"' in out


@pytest.mark.parametrize(
    ("fault", "status", "findings"),
    [
        (None, 0, ["came back exactly", "RF loopback passed (simulated)"]),
        ("bare", 0, ["not offered", "RF loopback passed"]),
        ("no-loopback", 0, ["inconclusive", "RF loopback passed, with warnings"]),
        ("no-cable", 1, ["came back exactly", "Check the cable"]),
        ("dead-rail", 1, ["came back exactly", "RX's I is dead"]),
        ("bit-errors", 1, ["digital loopback changed"]),
    ],
)
def test_the_pluto_self_test_tells_the_radio_from_its_cable(cli, fault, status, findings):
    with Emulator(Bench(fault=fault)) as emulator:
        result = cli("doctor", "--uri", emulator.uri)
    assert result.status == status
    assert all(words in result.out + result.err for words in findings)
    assert not emulator.radiating
    assert {text for key, text in emulator.writes if key == c.LOOPBACK} <= {"0", "1"}
    assert emulator.chip.number(c.LOOPBACK) == 0


@pytest.mark.parametrize("like", DRIVERS)
def test_the_soapy_self_test_passes_and_shows_the_settings(bench, cli, like):
    result = cli("doctor", "--args", bench.args(like))
    assert result.status == 0
    assert all(words in result.out for words in ("RF loopback passed", "emulator", "sample_rate"))
    assert ("with warnings" in result.out) == (like == "bare")
    bench.assert_silent(like)


@pytest.mark.parametrize(
    ("keys", "words"), [({"loss_db": 200}, "TX/RX to the RX port RX2"), ({"fault": "busy"}, "busy")]
)
def test_a_failed_soapy_self_test_is_one_error_after_the_report(bench, cli, keys, words):
    result = cli("doctor", *bench.flags("uhd", **keys), "--sample-rate=2M")
    assert (result.status, len(result.err.splitlines())) == (1, 1)
    assert words in result.err
    assert "SoapySDR modules" in result.out
