"""`counts`, `at_entry`, `absorbing` and `until`, against closed forms and equivalent models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import lexis
from lexis import LexisError, MultiState
from tests.multistate.studies import assert_within_simulation_error, illness_death
from tests.multistate.test_standardised import three_fits
from tests.support import register

RUN = {"n": 20_000, "seed": 1}


def test_a_count_gives_what_a_state_for_each_count_does():
    def death(frame):
        return 0.1 + 0.3 * frame["n"]

    rates = {("Alive", "Attack"): 0.8, ("Alive", "Dead"): death}
    model = MultiState(rates, recurrent="Attack", counts={"n": "Attack"})
    # With attacks as a Poisson process, S(t) = exp(-a t - r (t - (1 - exp(-b t)) / b)).
    t = np.array([1.0, 3.0])
    truth = np.exp(-0.1 * t - 0.8 * (t + np.expm1(-0.3 * t) / 0.3))
    assert_within_simulation_error(model.occupancy({}, t, states="Alive", **RUN), truth)
    found = model.occupancy({"n": 2}, t, states="Alive", **RUN)
    assert_within_simulation_error(found, truth * np.exp(-0.6 * t))
    cohort = model.simulate({}, n=200, horizon=3, seed=1).add_count("again", of="Attack")
    assert cohort["n"].max() > 2
    assert (cohort["n"] == cohort["again"]).all()
    with pytest.raises(LexisError, match="'n', which follows the history"):
        model.occupancy({}, 1, method="solve")


@pytest.mark.parametrize("fit", [lexis.poisson, lexis.cox])
def test_a_fitted_count_has_the_errors_of_the_same_effect_of_the_state(fit):
    lx = register(600).add_count("n", of="Ill")
    options = {"scale": "followup"} if fit is lexis.cox else {}
    illness = fit(lx, "sex", from_state="Well", to_state="Ill", **options)
    by_state = MultiState([illness, fit(lx, "sex + lex_state", **options)])
    by_count = MultiState([illness, fit(lx, "sex + n", **options)], counts={"n": "Ill"})
    for start in ({"sex": "male"}, {"sex": "male", "lex_state": "Ill"}):
        solved, found = by_state.occupancy(start, 15), by_count.occupancy(start, 15, **RUN)
        assert (np.abs(found["estimate"] - solved["estimate"]) < 4 * found["mc_se"] + 1e-9).all()
        assert_allclose(found["se"], solved["se"], rtol=0.08)


def test_the_value_at_entry():
    def death(frame):
        return 0.2 * (frame["onset"] - 50)

    model = illness_death(0.5, 0.0, death, scales="age", at_entry={"onset": "age"})
    truth = quad(lambda u: 0.5 * np.exp(-0.5 * u - 0.2 * u * (4 - u)), 0, 4)[0]
    assert_within_simulation_error(model.occupancy({"age": 50}, 4, states="Ill", **RUN), truth)
    ill = {"age": 55, "lex_state": "Ill"}
    found = model.occupancy(ill | {"onset": 52}, 4, states="Ill")
    assert_allclose(found["estimate"], np.exp(-1.6), atol=1e-6)
    with pytest.raises(LexisError, match="when the present stay began"):
        model.occupancy(ill, 4)


def test_a_clock_is_read_before_it_restarts():
    rates = {("A", "B"): 1.0, ("B", "A"): lambda frame: 1 + frame["last"]}
    model = MultiState(rates, gap="g", at_entry={"last": "g"})
    stays = model.simulate({}, n=20, horizon=5, seed=1).data
    assert_allclose(stays["last"], stays.groupby("lex_id")["lex_dur"].shift(fill_value=0.0))


def test_absorbing_gives_the_probability_of_having_come():
    rates = {("Well", "Ill"): 0.1, ("Well", "Dead"): 0.3, ("Ill", "Well"): 1, ("Ill", "Worse"): 1}
    model = MultiState(rates | {("Worse", "Dead"): 1}, absorbing="Ill")
    assert model.states == ("Well", "Ill", "Dead")
    assert_allclose(model.occupancy({}, 2, states="Ill")["estimate"], -np.expm1(-0.8) / 4)
    fits, start = three_fits(lexis.poisson, "age"), {"age": 60}
    some, every = (MultiState(own, absorbing="Ill") for own in (fits[:2], fits))
    assert some.occupancy(start, 10).equals(every.occupancy(start, 10))


@pytest.mark.parametrize("method", ["solve", "simulate"])
def test_until_gives_each_row_its_own_time(method):
    model = MultiState({("Alive", "Dead"): 0.1}, scales="age")
    start, time = {"age": [60, 75, 80]}, np.array([30, 20, 15, 5, 10, 0])
    options = {"until": {"age": [90, 80]}, "states": "Alive", "method": method} | RUN
    years = -np.expm1(-0.1 * time) / 0.1
    for found, truth in (
        (model.occupancy(start, **options), np.exp(-0.1 * time)),
        (model.length_of_stay(start, **options), years),
        (model.length_of_stay(start, average=True, **options), years.reshape(3, 2).mean(axis=0)),
    ):
        assert (np.abs(found["estimate"] - truth) < 4 * found["mc_se"] + 1e-3).all()
        assert found["age"].tolist() == [90, 80] * (len(found) // 2)
        assert_allclose(found["time"], time if len(found) == 6 else [55 / 3, 25 / 3])
    gain = model.contrast({"age": 80}, {"age": 60}, measure="length_of_stay", **options)
    assert (np.abs(gain["estimate"] - (years[4:] - years[:2])) < 4 * gain["mc_se"] + 1e-3).all()
    cohort = model.simulate(start, n=50, until={"age": 85}, seed=1).data.query(
        "lex_next == 'Alive'"
    )
    assert_allclose(cohort["age"] + cohort["lex_dur"], 85)


@pytest.mark.parametrize(
    ("options", "start", "asked", "message"),
    [
        ({"counts": "n"}, {}, {}, "counts is a mapping"),
        ({"counts": {"n": "Sick"}}, {}, {}, "Sick"),
        ({"counts": {"age": "Ill"}}, {}, {}, "cannot follow the history"),
        ({"counts": {"n": "Ill"}}, {"n": 0.5}, {}, "missing or impossible"),
        ({"counts": {"n": "Ill"}}, {"n": 0, "lex_state": "Ill"}, {}, "with the present one"),
        ({"counts": {"n": "Ill"}}, {"n": "a"}, {}, "as numbers"),
        ({"at_entry": {"a": "year"}}, {}, {}, "year"),
        ({"absorbing": "Sick"}, {}, {}, "Sick"),
        ({"absorbing": ["Well", "Ill"]}, {}, {}, "no transition is left"),
        ({"jumps": "sum"}, {}, {}, "product"),
        ({}, {}, {"until": {"age": 70}}, "either times or until"),
        ({}, {}, {"times": None}, "either times or until"),
        ({}, {}, {"times": None, "until": 70}, "until maps"),
        ({}, {}, {"times": None, "until": {"age": 50}}, "already past 50"),
        ({}, {}, {"times": None, "until": {"age": np.nan}}, "missing"),
        ({"gap": "g"}, {}, {"times": None, "until": {"g": 5}}, "never restarts"),
    ],
)
def test_bad_input(options, start, asked, message):
    def ask():
        model = illness_death(0.1, 0.1, lambda frame: 0.2, scales="age", **options)
        model.occupancy({"age": 60} | start, **({"times": 1} | asked))

    with pytest.raises(LexisError, match=message):
        ask()
