"""What a new user types, on every command that it applies to."""

import json
from pathlib import Path

import numpy as np
import pytest
import typer

from sdrsic.cli.main import COMMANDS, app
from sdrsic.cli.spelling import parse_count
from sdrsic.model import load_twin
from sdrsic.recording import load

CAPTURES = Path(__file__).parents[2] / "captures"
PAPER = CAPTURES / "paper.npz"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "words", [["-h"], ["help"], ["help", "info"], *([c, "-h"] for c in COMMANDS)]
)
def test_short_help(cli, words):
    result = cli(*words)
    assert (result.status, "Usage" in result.out) == (0, True)


@pytest.mark.parametrize("text", ["1500000", "1.5e6", "1.5M", "1500k", "1,500,000", "1_500_000"])
def test_counts(text):
    assert parse_count(text) == 1_500_000


@pytest.mark.parametrize("text", ["1.5", "1,5", "1e-3", "1.0005k", "M", "nan", "inf", "1e999", ""])
def test_what_is_no_count(text):
    with pytest.raises(typer.BadParameter, match="no whole number"):
        parse_count(text)


def test_every_whole_number_of_every_command_is_a_count():
    group = typer.main.get_command(app)
    options = [option for name in COMMANDS for option in group.get_command(None, name).params]
    whole = [option for option in options if option.type.name.startswith("int")]
    assert {"--samples", "--lead-in", "--trials"} <= {option.opts[0] for option in whole}
    assert all(option.type.convert("8.192k", option, None) == 8192 for option in whole)


def test_counts_and_names_in_use(cli):
    words = "--radio TWIN --preset Type1 --model PAPER --waveform White --samples 12k --json"
    made = json.loads(cli("Capture", *words.split(), "-o", "A.npz").out)
    assert (made["samples"], made["settings"]["model"]) == (12_000, "paper")
    result = cli("cancel", "A.npz", "--algorithm", "ANLMS", "--swap-iq", "BOTH", "--json")
    entry = json.loads(result.out)
    assert entry["algorithm"] == "anlms"
    for key in ("tx_gain_db", "rx_gain_db", "tx_power_dbm"):
        assert entry[key] == made["settings"][key]
    assert cli("capture", "--radio", "twin", "--samples", "0k").status == 2


def test_the_name_of_a_variable_keeps_its_case(cli):
    np.savez("a.npz", X=np.ones(9, complex), x=np.ones(7, complex))
    signals = json.loads(cli("info", "a.npz", "--tx-var", "X", "--json").out)["signals"]
    assert {each["name"]: each["role"] for each in signals} == {"X": "tx", "x": "rx"}


def test_choices_in_a_twin_file_in_any_case():
    Path("a.toml").write_text('preset = "Type1"\nwaveform = "WLAN"\nmodel = "Physical"')
    twin = load_twin("a.toml")
    assert twin == twin.preset("type1", waveform="wlan", model="physical")


@pytest.mark.parametrize(
    ("word", "advice"),
    [("cancle", "`sdrsic cancel`"), ("xyzzy", "capture, cancel"), (PAPER, "`sdrsic cancel /")],
)
def test_a_mistyped_command(cli, word, advice):
    result = cli(word)
    assert (result.status, advice in result.err) == (2, True)


@pytest.mark.parametrize("command", ["info", "decode", "convert -o b.npz"])
def test_a_rate_that_lacks_its_unit(cli, command):
    np.ones(99, np.complex64).tofile("a.cf32")
    assert "write --sample-rate 20M" in cli(*command.split(), "a.cf32", "--sample-rate", 20).err
    assert "means" not in cli(*command.split(), "a.cf32", "--sample-rate", "20M").err


@pytest.mark.parametrize("command", ["cancel", "compare", "fit-twin"])
def test_two_files_where_tx_and_rx_were_meant(cli, command):
    load(PAPER).save("a.cf32")
    result = cli(command, "a-rx.cf32", "a-tx.cf32")
    assert result.status == 2
    assert "--tx a-tx.cf32 --rx a-rx.cf32" in result.err
    assert result.err.count("a-tx.cf32") == 1


def test_an_error_among_several_files_names_its_file_once(cli):
    np.ones(99, np.complex64).tofile("a.cf32")
    result = cli("cancel", "a.cf32", "absent.npz", "--json")
    assert (result.err.count("a.cf32"), result.err.count("absent.npz")) == (1, 1)


def test_missing_folders_are_made_but_not_by_a_run_that_fails(cli):
    assert cli("cancel", PAPER, "-o", "out/{name}.npz", "--algorithm", "alms").status == 0
    assert cli("export", "out/paper.npz", "-o", "c/deep/a.json").status == 0
    assert cli("convert", PAPER, "-o", "no/a.ci8").status == 2
    made = {str(path) for path in Path().rglob("*")}
    assert made == {"out", "out/paper.npz", "c", "c/deep", "c/deep/a.json"}


def test_the_manuals_budget_and_that_of_a_fitted_twin(cli):
    assert cli("budget", "--twin", CAPTURES / "bench.toml", "--step", 0.1).status == 0
    assert cli("fit-twin", PAPER, "-o", "mine.toml").status == 0
    result = cli("budget", "--twin", "mine.toml")
    assert (result.status, "fitted twin" in result.err) == (2, True)
