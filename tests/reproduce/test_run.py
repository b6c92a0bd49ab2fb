import csv
import json

import pytest

FIGURES = [
    "component_powers", "weight_error", "sinr", "digital_attenuation", "departures",
    "condition_number", "convergence", "packet_error_rate",
]  # fmt: skip


def test_every_figure_is_drawn_with_its_numbers(cli, tmp_path):
    result = cli("reproduce", "-o", tmp_path / "new", "--trials", 1, "--jobs", 1, "--json")
    assert list(json.loads(result.out)["findings"]) == FIGURES
    assert "theory 9.90, printed 4.64" in result.out
    for name in FIGURES:
        assert (tmp_path / "new" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert len((tmp_path / "new" / f"{name}.csv").read_text().splitlines()) > 10
    with (tmp_path / "new" / "sinr.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 2 * 7 * 2 * 2
    for row in rows:
        assert float(row["simulated_sinr_db"]) == pytest.approx(float(row["theory_sinr_db"]), abs=2)


def test_the_numbers_depend_on_the_seed_and_not_on_the_jobs(cli, tmp_path):
    def numbers(*flags):
        assert cli("reproduce", "-o", tmp_path, "--only", "components", *flags).status == 0
        return (tmp_path / "component_powers.csv").read_text()

    alone = numbers("--trials", 2, "--jobs", 1)
    assert numbers("--trials", 2, "--jobs", 2) == alone
    assert numbers("--trials", 2, "--jobs", 1, "--seed", 1) != alone


@pytest.mark.parametrize("flags", [("--trials", 0), ("--only", "x"), ("--jobs", 0), ("--seed", -1)])
def test_bad_options_are_refused_before_anything_is_made(cli, tmp_path, flags):
    assert cli("reproduce", "-o", tmp_path / "new", *flags).status == 2
    assert not (tmp_path / "new").exists()


def test_a_file_in_place_of_the_folder_is_left_alone(cli, tmp_path):
    (tmp_path / "taken").write_text("mine")
    assert "cannot make the folder" in cli("reproduce", "-o", tmp_path / "taken").err
    assert (tmp_path / "taken").read_text() == "mine"
