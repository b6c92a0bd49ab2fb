import json
import subprocess
import sys

import numpy as np
import pytest

from sdrsic.errors import InputError
from sdrsic.radio import soapy_args

TWIN = ("capture", "--radio", "twin", "--samples", 5000)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_captures_take_the_next_free_number(cli, tmp_path):
    first = cli(*TWIN)
    assert "captures/run1.npz" in first.out
    assert "simulated" in first.out
    (tmp_path / "captures" / "run9.npz").write_bytes(b"mine")
    assert json.loads(cli(*TWIN, "--json", "--force").out)["file"] == "captures/run10.npz"
    assert (tmp_path / "captures" / "run9.npz").read_bytes() == b"mine"


def test_a_capture_opens_with_numpy_alone_and_follows_its_options(cli):
    options = ("--sample-rate", "80M", "--preset", "type1", "--tx-power", 25, "--wanted-power", -80)
    for name, seed in (("a.npz", 1), ("b.npz", 1), ("c.npz", 2)):
        assert cli(*TWIN, *options, "--seed", seed, "-o", name).status == 0
    with np.load("a.npz") as a, np.load("b.npz") as b, np.load("c.npz") as c:
        assert set(a) >= {"tx", "rx", "noise", "wanted", "sample_rate", "meta"}
        assert (len(a["rx"]), a["sample_rate"]) == (5000, 80e6)
        assert json.loads(str(a["meta"]))["settings"]["tx_power_dbm"] == 25
        assert np.array_equal(a["rx"], b["rx"])
        assert not np.array_equal(a["rx"], c["rx"])


def test_only_force_overwrites(cli, tmp_path):
    path = tmp_path / "mine.npz"
    path.write_bytes(b"mine")
    refused = cli(*TWIN, "-o", path)
    assert (refused.status, path.read_bytes()) == (2, b"mine")
    assert "--force" in refused.err
    assert cli(*TWIN, "-o", path, "--force").status == 0
    assert path.stat().st_size > 5000


def test_a_clipping_twin_gets_a_warning(cli):
    assert "Lower --rx-gain" in cli(*TWIN, "--rx-gain", 40).err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("capture",), "--radio twin"),
        (("capture", "--radio", "hackrf"), "Choose twin, pluto"),
        ((*TWIN, "-o", f"{__file__}/run.npz"), "is a file"),
        ((*TWIN, "--uri", "ip:127.0.0.1:1"), "--uri is for"),
        ((*TWIN, "--args", "driver=sdrsic_emulator"), "--args is for"),
        ((*TWIN, "--tx-gain", "nan"), "--tx-gain must be"),
    ],
)
def test_wrong_usage_names_the_fix_and_leaves_nothing(cli, tmp_path, arguments, words):
    result = cli(*arguments)
    assert result.status == 2
    assert words in result.err
    assert not list(tmp_path.iterdir())


def test_usrp_is_short_for_the_uhd_driver():
    assert soapy_args("usrp", None) == "driver=uhd"
    assert soapy_args("usrp", "serial=31C9237") == "driver=uhd,serial=31C9237"
    assert soapy_args("soapy", "driver=lime") == "driver=lime"
    with pytest.raises(InputError, match="--radio soapy"):
        soapy_args("usrp", "driver=lime")


def test_the_twin_needs_no_radio_library(tmp_path):
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['adi', 'iio', 'sdrsic.radio.soapy']))\n"
        "from sdrsic.cli.main import main; main()"
    )
    subprocess.run([sys.executable, "-c", script, *map(str, TWIN)], check=True)
    assert (tmp_path / "captures" / "run1.npz").exists()


def test_values_without_their_suffix_get_a_hint(cli, tmp_path):
    flags = ("--sample-rate", 20, "--frequency", 2.4, "--samples", 1000)
    err = cli("capture", "--radio", "twin", *flags, "-o", tmp_path / "run.npz").err
    assert ("Did you mean 20M?" in err, "Did you mean 2.4G?" in err) == (True, True)


def test_send_takes_a_captures_tx_whole_and_at_its_rate(cli, tmp_path):
    tx = np.random.default_rng(0).normal(0, 0.1, 600_000).astype("f4").view("c8")
    np.savez(mine := tmp_path / "mine.npz", tx=tx, rx=tx[::-1], sample_rate=5e6)
    flags = ("capture", "--radio", "twin", "--send", mine, "--force", "-o")
    assert cli(*flags, tmp_path / "run.npz").status == 0
    with np.load(tmp_path / "run.npz") as saved:
        assert (np.array_equal(saved["tx"], tx), saved["sample_rate"]) == (True, 5e6)
    assert "Resample" in cli(*flags, tmp_path / "run.npz", "--sample-rate", "20M").err
    assert cli(*flags, mine).status == 2
