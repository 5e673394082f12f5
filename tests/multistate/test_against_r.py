"""Diabetes and Steno 2 beside Epi's simLexis (tests/reference/multistate.R), within its error."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from tests.models.test_against_r import diabetes, steno  # noqa: F401
from tests.support import r_answers

R = r_answers("multistate")


def assert_as_simlexis(theirs, model, start, **options):
    shares = np.ravel(theirs["shares"])
    found = model.occupancy(start, theirs["times"], **options)
    error = np.sqrt(found["estimate"] * (1 - found["estimate"]) / theirs["n"] + found["mc_se"] ** 2)
    assert (np.abs(found["estimate"] - shares) < 3.5 * error).all()
    living = [state for state in model.states if state != "Dead"]
    states = {state: state for state in living} | {"Alive": living}
    stay = model.length_of_stay(start, theirs["times"][-1] + 1, states=states, **options)
    error = np.sqrt(np.square(theirs["stay_sd"]) / theirs["n"] + stay["mc_se"] ** 2)
    assert (np.abs(stay["estimate"] - theirs["stay"]) < 3.5 * error).all()
    return stay.set_index("state")


@pytest.mark.parametrize("method", ["solve", "simulate"])
def test_diabetes(diabetes, method):  # noqa: F811
    lx = diabetes.split(dur=0.5)
    terms = "ns(age, knots=[40, 60, 75, 90]) + ns(dur, knots=[0, 1, 4, 9]) + I(per - 2000) + sex"
    fits = [
        lexis.poisson(lx, terms, from_state="DM", to_state=to, at="start") for to in ("Ins", "Dead")
    ]
    fits.append(
        lexis.poisson(lx, terms + " + ns(tfi, knots=[0, 1, 5])", from_state="Ins", at="start")
    )
    start = {"per": 1995, "age": 60, "sex": "M"}
    model = lexis.MultiState(fits)
    assert_as_simlexis(R["diabetes"], model, start, method=method, n=30_000, seed=1)


@pytest.fixture(scope="module")
def steno_model(steno):  # noqa: F811
    """In this perturbed file nobody dies without an event."""
    terms = "lex_state + allo + sex + ns(tfb, knots=[0, 5, 10, 18]) + age"
    events = lexis.poisson(steno, terms, from_state=["0", "1", "2"], to_state=["1", "2", "3"])
    return lexis.MultiState([events, lexis.poisson(steno, terms, from_state=["1", "2", "3"])])


@pytest.mark.filterwarnings("ignore:The prediction reaches age")
def test_steno_standardised(steno, steno_model):  # noqa: F811
    assert len(steno_model.transitions) == 6
    entrants = steno.data.drop_duplicates("lex_id").assign(lex_state="0")
    groups = {group: entrants.assign(allo=group) for group in ("Int", "Conv")}
    years = {
        group: assert_as_simlexis(R["steno"][group], steno_model, start, average=True)
        for group, start in groups.items()
    }
    options = {"measure": "length_of_stay", "average": True}
    options["states"] = {"0": "0", "Alive": ["0", "1", "2", "3"]}
    gained = steno_model.contrast(*groups.values(), 20, **options)
    expected = (years["Int"]["estimate"] - years["Conv"]["estimate"])[["0", "Alive"]]
    assert_allclose(gained["estimate"], expected, atol=1e-10)
    simulated = steno_model.contrast(
        *groups.values(), 20, method="simulate", n=30_000, seed=1, **options
    )
    assert_allclose(simulated["se"], gained["se"], rtol=0.05)


def test_steno_by_sex_and_age(steno_model):
    people = pd.MultiIndex.from_product([["F", "M"], [45, 50, 55, 60, 65]], names=["sex", "age"])
    people, states = people.to_frame(index=False), {"0": "0", "Alive": ["0", "1", "2", "3"]}
    for group, theirs in R["steno_woman_of_60"].items():
        woman = assert_as_simlexis(theirs, steno_model, {"sex": "F", "age": 60, "allo": group})
        table = steno_model.length_of_stay(people.assign(allo=group), 20, states=states)
        limits = ["lower", "estimate", "upper"]
        assert_allclose(table.query("profile == 3")[limits], woman.loc[list(states), limits])
        assert (np.diff(table.assign(a=0, b=20)[["a", *limits, "b"]]) > 0).all()
