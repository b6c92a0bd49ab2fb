import pytest

from sdrsic.run.pace import Trial, keep_pace


def pace(load_of_100, *, fixed_load=0.0, most_cost_db=6.0):
    """Time grows with the weights, and the residual as their inverse."""

    def trial(weights):
        return Trial(None, weights, fixed_load + load_of_100 * weights / 100, 1 / weights)

    return keep_pace(trial(100), trial, most_cost_db)


def test_the_largest_model_that_keeps_up_is_chosen_and_its_cost_is_stated():
    assert pace(0.5).to_json()["weights"] == 100
    assert (chosen := pace(1.2)).chosen.weights == 49
    assert chosen.cost_db == pytest.approx(3.1, abs=0.01)


def test_a_model_that_only_just_keeps_up_beats_one_that_does_not():
    assert pace(0.5, fixed_load=0.6).chosen.weights == 49


@pytest.mark.parametrize("hopeless", [{"fixed_load": 2.0}, {"most_cost_db": 1.0}])
def test_no_depth_is_given_up_where_it_would_not_help(hopeless):
    assert pace(1.2, **hopeless).cost_db == 0
