"""Where a prediction starts, and how a user's function is read."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import lexis
from lexis import MultiState
from tests.multistate.studies import illness_death


def death(frame):
    return 0.02 + 0.05 * frame["tfi"]


PROGRESSIVE = {("Well", "Ill"): 0.1, ("Well", "Dead"): death, ("Ill", "Dead"): death}
RECOVERY = PROGRESSIVE | {("Ill", "Well"): 1e-12}


def backwards(rates):
    return dict(reversed(rates.items()))


@pytest.mark.parametrize("rates", [PROGRESSIVE, RECOVERY])
@pytest.mark.parametrize("order", [dict, backwards])
def test_the_order_of_the_states_starts_no_clock(rates, order):
    model = MultiState(order(rates), since={"tfi": "Ill"})
    found = model.occupancy({"lex_state": "Well", "tfi": np.nan}, 10, states="Well", seed=1).iloc[0]
    assert found["estimate"] == pytest.approx(np.exp(-1.2), abs=1e-4 + 4 * found["mc_se"])


def test_a_clock_that_cannot_have_begun_may_be_left_out():
    model = MultiState(backwards(PROGRESSIVE), since={"tfi": "Ill"})
    found = model.occupancy({"lex_state": "Well"}, 10, states="Well")
    assert found["estimate"][0] == pytest.approx(np.exp(-1.2), abs=1e-4)


def test_a_clock_that_may_have_begun_is_needed():
    model = MultiState(backwards(RECOVERY), since={"tfi": "Ill"})
    with pytest.raises(lexis.LexisError, match="whether those in 'Well' have been in 'Ill'"):
        model.simulate({"lex_state": "Well"}, n=5, horizon=1, seed=1)
    cohort = model.simulate({"lex_state": "Well", "tfi": np.nan}, n=5, horizon=1, seed=1)
    assert cohort.data.drop_duplicates("lex_id")["tfi"].isna().all()


@pytest.mark.parametrize(
    ("rates", "missed"),
    [
        ({("Ill", "Dead"): 0.3, ("Well", "Ill"): 0.1}, "Well"),
        ({("Well", "Ill"): 0.1, ("ill", "Dead"): 0.3}, "ill"),
    ],
)
def test_a_default_state_that_misses_part_of_the_model_is_pointed_out(rates, missed):
    with pytest.warns(lexis.LexisWarning, match=f"'{missed}' cannot be reached"):
        MultiState(rates).occupancy({}, 1)


def test_a_function_with_a_default_for_its_clock():
    def dying(frame):
        return np.where(frame.get("tfi", np.zeros(len(frame))) > 1, 0.5, 0.1)

    def ill_since(s):
        return 0.1 * np.exp(-0.12 * s - 0.1 * (10 - s) - 0.4 * max(9 - s, 0))

    found = illness_death(0.1, 0.02, dying, since={"tfi": "Ill"}).occupancy({}, 10, states="Ill")
    assert found["estimate"][0] == pytest.approx(quad(ill_since, 0, 10, points=[9])[0], abs=1e-4)


def test_a_functions_series_is_matched_by_label():
    model = MultiState({("A", "B"): lambda f: 0.1 * f.sort_values("t")["t"]}, scales="t")
    found = model.occupancy({"t": [5, 0]}, 2, states="A")
    assert_allclose(found["estimate"], np.exp([-1.2, -0.2]), atol=1e-4)


def test_a_sum_of_states_may_be_named_by_a_tuple():
    found = illness_death(0.1, 0.2, 0.2).occupancy({}, 5, states={("Well", "Ill"): ["Well", "Ill"]})
    assert found["estimate"].tolist() == pytest.approx([np.exp(-1)], abs=1e-4)


def test_mistakes():
    model = MultiState({("A", "B"): lambda f: math.exp(f["g"])}, gap="g")
    with pytest.raises(lexis.LexisError, match="whole columns"):
        model.occupancy({}, 1)
    with pytest.raises(lexis.LexisError, match="'g' is negative"):
        model.occupancy({"g": -1}, 1)
    with pytest.raises(lexis.LexisError, match="average must be True or False"):
        model.occupancy({}, 1, average="sex")
