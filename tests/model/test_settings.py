import dataclasses
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sdrsic
from sdrsic.cli.twin_options import TwinOptions
from sdrsic.errors import InputError
from sdrsic.model import Twin, TwinSettings, load_twin, save_twin

ROOT = Path(__file__).parents[2]
FIXTURE = ROOT / "tests" / "fixtures" / "twin-v1.toml"
TEXT = '# Bänk\npreset = "type1"\ntx_power_dbm =\xa012.5\nchannel_profile_db = [0, -3]\n'
NAMES = [field.name for field in dataclasses.fields(TwinSettings)]


@pytest.fixture
def read(tmp_path):
    def load(content):
        path = tmp_path / "twin.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_twin(path)

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_file_reads_alike_however_an_editor_saved_it(read, encoding, newline):
    expected = TwinSettings.preset("type1", tx_power_dbm=12.5, channel_profile_db=(0, -3))
    assert read(TEXT.replace("\n", newline).encode(encoding)) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "sets no parameter"),
        ("tx_power = 3", "did you mean tx_power_dbm"),
        ('tx_power_dbm = "3 dBm"', "must be a number"),
        ("tx_power_dbm = true", "must be a number"),
        ("tx_power_dbm = nan", "must be from"),
        ("\ntx_power_dbm = 12,5", "line 2"),
        ("adc_bits = 11.5", "whole number"),
        ("shared_lo = 1", "true or false"),
        ("channel_profile_db = []", "must list"),
        ('preset = "type3"', "type1 or type2"),
        ('model = "paper"\ndc_dbc = -20', "physical model"),
        ('model = "fitted"', "fit-twin"),
        ("[response]\ninput_peak = 1", "fit-twin again"),
        ("[tx]\npower = 1", "no parameter 'tx'"),
        ("format_version = 2\nnew_thing = 1", "upgrade sdrsic"),
        ("sample_rate_hz = 1e11", "lower the rate"),
        ("offset_tuning_hz = 30e6", "half the sample rate"),
        ("x = " + "[" * 5000, "not valid TOML"),
        (b"PK\3\4\0\0", "no twin file"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_bad_file_is_named_with_cause_and_fix(read, content, message):
    with pytest.raises(InputError, match=f"twin.toml: .*{message}"):
        read(content)


@given(
    name=st.sampled_from(NAMES),
    value=st.floats() | st.integers(-300, 300) | st.booleans() | st.lists(st.floats(-50, 0)),
)
def test_a_value_is_refused_or_else_runs_and_survives_saving(tmp_path_factory, name, value):
    try:
        settings = TwinSettings(waveform="white").replace(**{name: value})
        twin = Twin(settings, np.random.default_rng(0))
    except InputError:
        return
    assert np.isfinite(twin.process(np.full(64, 0.3j))).all()
    path = tmp_path_factory.mktemp("twin") / "twin.toml"
    save_twin(settings, path)
    assert load_twin(path) == settings


def test_flags_override_the_file_and_keep_the_rest(tmp_path):
    path = tmp_path / "twin.toml"
    path.write_text("tx_power_dbm = 1\nadc_bits = 10\nrf_separation_db = 5")
    settings = TwinOptions(twin=path, preset="type1", tx_power=0).settings()
    assert settings == TwinSettings.preset("type1", tx_power_dbm=0, adc_bits=10)


def test_the_oscillators_faults_have_flags(cli, tmp_path):
    flags = "--synthesizer-noise 0.4 --synthesizer-corner 50k --clock-offset -20 "
    flags += "--offset-tuning -5M --carrier-offset 0 --radio twin --samples 2000"
    assert cli("capture", *flags.split(), "-o", tmp_path / "a.npz").status == 0
    assert TwinSettings(**sdrsic.load(tmp_path / "a.npz").meta["twin"]) == TwinSettings(
        synthesizer_noise_deg=0.4,
        synthesizer_corner_hz=50e3,
        clock_offset_ppm=-20,
        offset_tuning_hz=-5e6,
    )


def test_a_version_1_file_keeps_its_meaning():
    twin = Twin(load_twin(FIXTURE), np.random.default_rng(0))
    rx = twin.process(np.array([0.25j, 0, 0, 0, 0, 0]))
    x = 0.5j  # TX over the input peak.
    echo = [0, 0, 0.3 * x, (0.1 - 0.2j) * x - 0.04j * x * 0.25, 0, 0]
    np.testing.assert_allclose(rx, np.array(echo) + 0.01 - 0.02j, atol=1e-5)


def test_the_manual_lists_every_parameter():
    manual = (ROOT / "docs" / "twin.md").read_text()
    assert [name for name in NAMES if f"`{name}`" not in manual] == []
