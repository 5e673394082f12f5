"""Each mistake in a model or a question gets an error or a warning that names it."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis import MultiState
from tests.multistate.studies import WOMAN, illness_death, weibull
from tests.support import register


@cache
def fit(formula="age + sex", from_state="Well", to_state="Ill"):
    return lexis.poisson(register(), formula, from_state=from_state, to_state=to_state)


def model():
    return MultiState([fit(), fit("age + tfi + lex_state", None, "Dead")])


def with_tfi_as_covariate():
    people = pd.DataFrame({"t": [1, 2, 3, 4], "end": "Dead", "tfi": [0, 1, 0, 1]})
    lx = lexis.Lexis(people, exit={"t": "t"}, exit_state="end", entry_state="Ill")
    return lexis.poisson(lx, "tfi")


def function(rate):
    return MultiState({("A", "B"): rate}, scales="age")


CYCLE = {("A", "B"): 50, ("B", "A"): 50}
MISTAKES = {
    "no way out of 'Ill'": lambda: MultiState([fit()]),
    "pools the destinations 'Ill', 'Dead'": lambda: MultiState(
        [fit("age", "Well", ("Ill", "Dead"))]
    ),
    "Put lex_to": lambda: illness_death(fit("age", "Well", ("Ill", "Dead")), 0.1, 0.1),
    "Two fits give": lambda: MultiState([fit(), fit("age")]),
    "disagree: 'tfi' is the time since": lambda: illness_death(fit(), 0, 1, since={"tfi": "Well"}),
    "fixed covariate": lambda: illness_death(fit(), 0.1, with_tfi_as_covariate()),
    "transition is unknown": lambda: MultiState([0.1]),
    "two different states": lambda: MultiState({"A": 0.1}),
    "not str": lambda: MultiState({("A", "B"): "0.1"}),
    r"A -> B is negative, missing or infinite \(-": lambda: MultiState({("A", "B"): -0.1}),
    r"infinite \(nan": lambda: MultiState({("A", "B"): np.nan}),
    "needs 'sex', which start lacks": lambda: model().occupancy({"age": 60}, 1),
    "'sex' is missing in row 1 of reference": lambda: model().contrast(
        WOMAN, WOMAN | {"sex": ["male", None]}, 1
    ),
    "position on the time scale 'age'": lambda: model().occupancy({"sex": "male"}, 1),
    "'tfi' has a value before it begins": lambda: model().occupancy(WOMAN | {"tfi": 2}, 1),
    "'Dead', which nobody leaves": lambda: model().occupancy(WOMAN | {"lex_state": "Dead"}, 1),
    "cannot be negative": lambda: model().occupancy(WOMAN, -1),
    "row by row": lambda: model().contrast(WOMAN | {"age": [50, 60]}, WOMAN | {"age": [50] * 3}, 1),
    "no state 'ill'": lambda: model().occupancy(WOMAN, 1, states="ill"),
    "n must be a whole": lambda: model().simulate(WOMAN, n=2.5, horizon=1),
    "horizon must be": lambda: model().simulate(WOMAN, n=2, horizon=0),
    "seed must be": lambda: model().simulate(WOMAN, n=2, horizon=1, seed="a"),
    "limit for this model": lambda: model().occupancy(WOMAN, 10, step=1e-6),
    "is negative at age = 6": lambda: function(lambda f: 61 - f["age"]).occupancy(WOMAN, 5),
    "is missing at age = 6": lambda: function(
        lambda f: f["age"].where(f["age"] < 61) / 1e3
    ).simulate(WOMAN, n=5, horizon=5),
    "KeyError.*bmi": lambda: function(lambda f: f["bmi"]).occupancy(WOMAN, 5),
    "one number for each row": lambda: function(lambda f: [1, 2, 3]).occupancy(WOMAN, 5),
    "more than 20 transitions": lambda: MultiState(CYCLE, max_transitions=20).simulate(
        {}, n=3, horizon=9
    ),
    "without end": lambda: MultiState(CYCLE).length_of_stay({}, np.inf),
    "still in 'Ill'": lambda: illness_death(1, 1, 0).length_of_stay({}, np.inf),
    "no finite mean": lambda: function(lambda f: np.exp(-f["age"])).simulate(
        {"age": 0}, n=20, horizon=np.inf, seed=1
    ),
}


@pytest.mark.parametrize(("message", "mistake"), MISTAKES.items(), ids=list(MISTAKES))
def test_errors(message, mistake):
    with pytest.raises(lexis.LexisError, match=message):
        mistake()


@pytest.mark.filterwarnings("ignore:The prediction reaches")
@pytest.mark.parametrize("method", ["solve", "simulate"])
def test_no_rate_is_made_up_beyond_the_data(lung, method):
    with pytest.raises(lexis.LexisError, match="missing beyond tfe = 1022"):
        MultiState([lexis.cox(lung, "age")]).occupancy({"age": 60}, 1100, method=method)
    bands = lexis.poisson(lung, "band(tfe, [0, 300, 1050])")
    with pytest.raises(lexis.LexisError, match="no follow-up in that band"):
        MultiState([bands]).occupancy({}, 1100, method=method)


def test_no_lifetime_is_given_if_some_who_fall_ill_early_never_die():
    model = illness_death(
        0.01,
        lambda f: 0.02 * np.exp(np.minimum(0.1 * f["t"], 50)),
        lambda f: 0.3 * np.exp(np.minimum(0.05 * f["t"] - 0.1 * f["d"], 50)),
        scales="t",
        since={"d": "Ill"},
    )
    with pytest.raises(lexis.LexisError, match="still in 'Ill'.*no finite mean"):
        model.length_of_stay({"t": 0}, np.inf)


def test_an_exit_without_a_rate_is_refused_unless_it_is_0_or_renamed():
    rates = {("Well", "Ill"): fit(), ("Ill", "Dead"): fit("age", "Ill", "Dead")}
    with pytest.raises(lexis.LexisError, match=r"also have Well -> Dead.*\('Well', 'Dead'\): 0"):
        MultiState(list(rates.values()))
    for rate in ({("Well", "Dead"): 0}, {("Well", "Died well"): fit("age", "Well", "Dead")}):
        assert len(MultiState(rates | rate).transitions) == 3


def test_a_fit_given_for_another_transition_is_shown_as_such():
    assert "(fitted to Well -> Ill)" in repr(illness_death(0.1, fit(), 0.1))


def test_several_records_of_a_person_in_an_average_are_refused():
    rows = register().split(age=5).data.head(4)
    with pytest.raises(lexis.LexisError, match="several rows"):
        model().occupancy(rows, 1, average=True)


@pytest.mark.parametrize("fitter", ["poisson", "cox"])
def test_a_gap_time_must_be_declared(fitter):
    rates = {("Alive", "Attack"): weibull("g", 2, 1), ("Alive", "Dead"): 0.1}
    truth = MultiState(rates, gap="g", recurrent="Attack")
    lx = truth.simulate({"x": [0, 1]}, n=500, horizon=5, seed=1)
    attacks = lexis.poisson(lx, "log(g)", to_state="Attack")
    if fitter == "cox":
        attacks = lexis.cox(lx, "x", scale="g", to_state="Attack")
    fits = [attacks, lexis.poisson(lx, "1")]
    with pytest.raises(lexis.LexisError, match="'g' restarts.*gap='g'"):
        MultiState(fits)
    counts = [
        (m.simulate({"x": 0}, n=4000, horizon=2, seed=2)["lex_next"] == "Attack").sum()
        for m in (MultiState(fits, gap="g"), truth)
    ]
    assert counts[0] == pytest.approx(counts[1], rel=0.05)


def test_a_grid_that_is_too_coarse_is_pointed_out():
    model = MultiState({("A", "B"): 1.0, ("B", "A"): weibull("d", 2, 1e-3)}, since={"d": "B"})
    with pytest.warns(lexis.LexisWarning, match="finest grid"):
        model.occupancy({}, 10)


def test_a_tail_too_long_for_the_grid_gives_no_number():
    pareto = MultiState({("A", "B"): lambda frame: 1.5 / (1 + frame["t"])}, scales="t")
    with pytest.raises(lexis.LexisError, match="finest grid"):
        pareto.length_of_stay({"t": 0}, np.inf)


@pytest.mark.parametrize("kind", ["poisson", "cox", "strata"])
def test_a_covariate_that_changes_is_refused(kind):
    lx = register().add_count("illnesses", of="Ill")
    if kind == "poisson":
        death = lexis.poisson(lx, "age + sex + illnesses")
    elif kind == "cox":
        death = lexis.cox(lx, "sex + illnesses", scale="age")
    else:
        death = lexis.cox(lx, "sex", strata="illnesses", scale="age")
    with pytest.raises(lexis.LexisError, match="^'illnesses' changes during follow-up"):
        MultiState([fit(), death]).occupancy({**WOMAN, "illnesses": 0}, 1)


def test_one_row_as_a_series_is_shown_the_way():
    with pytest.raises(lexis.LexisError, match=r"row.to_dict\(\)"):
        model().occupancy(pd.Series(WOMAN), 1)
