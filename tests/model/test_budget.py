import json

import pytest

from sdrsic.model import TwinSettings, link_budget
from sdrsic.model.forecast import forecast
from sdrsic.reproduce import components


def test_type_2_at_25_dbm_worked_by_hand():
    budget = link_budget(TwinSettings.preset("type2", tx_power_dbm=25))
    expected = {
        "interference_dbm": 25 - 30 - 20,
        "image_dbm": -25 - 25 + 3.01,
        "imd_dbm": -25 + 2 * (25 - 27 - 20) + 7.78,
        "imd_image_dbm": -61.22 - 25,
        "thermal_dbm": -89 - 15,
        "quantisation_dbm": -25 - (6.02 * 12 + 4.76 - 10),
        "rx_gain_db": 7 + 25 - 25 - 6,
    }
    assert {name: getattr(budget, name) for name in expected} == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("preset", "power_dbm"), [("type1", -5), ("type2", 25)])
def test_each_simulated_component_has_its_budgeted_power(preset, power_dbm):
    rows = components.measure(preset, power_dbm, trials=100, seed=0)
    assert len(rows) == 7
    for row in rows:
        assert row["simulated_dbm"] == pytest.approx(row["theory_dbm"], abs=0.4), row


@pytest.mark.parametrize(
    ("preset", "power_dbm", "limits"),
    [
        ("type1", 5, ["thermal noise"] * 4),
        ("type2", 15, ["PA distortion"] + ["quantisation noise"] * 3),
        ("type1", 25, ["PA distortion"] + ["thermal noise"] * 3),
    ],
)
def test_the_forecast_names_what_limits_each_canceller(preset, power_dbm, limits):
    result = forecast(TwinSettings.preset(preset, tx_power_dbm=power_dbm))
    assert [each.limited_by for each in result.cancellers.values()] == limits


def test_the_command_prints_json_and_words(cli):
    flags = ("budget", "--preset", "type2", "--tx-power", 25)
    result = json.loads(cli(*flags, "--json").out)
    assert result["budget"]["quantisation_dbm"] == pytest.approx(-92, abs=0.01)
    assert result["cancellers"]["ideal"]["sinr_db"] == pytest.approx(2.73, abs=0.01)
    assert result["step_bounds"]["alms_mean_square"] == pytest.approx(1 / 0.3, rel=0.01)
    assert "limited by quantisation noise: add RF isolation" in cli(*flags).out


def test_an_unstable_step_gives_no_figure(cli):
    cancellers = json.loads(cli("budget", "--step", 0.5, "--json").out)["cancellers"]
    assert cancellers["anlms"]["sinr_db"] is None
    assert cancellers["alms"]["sinr_db"] < 5


def test_what_the_budget_leaves_out_is_said():
    settings = TwinSettings(lo_linewidth_hz=10, tx_power_dbm=35, rx_gain_db=30)
    said = " ".join(forecast(settings).warnings)
    assert all(word in said for word in ("lo_linewidth_hz", "PA saturates", "ADC clips"))


@pytest.mark.parametrize("flags", [("--step", 1), ("--preset", "x"), ("--tx-power", "nan")])
def test_bad_options_exit_with_status_2(cli, flags):
    result = cli("budget", *flags)
    assert (result.status, result.out) == (2, "")
    assert result.err.startswith("error:")
