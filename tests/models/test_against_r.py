"""Poisson fits beside R's glm, ci.pred, ci.exp and vcovCL (tests/reference/poisson.R)."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from tests.support import r_answers, reference_data

R = r_answers("poisson")
LIMITS = ["estimate", "lower", "upper"]


def assert_same_covariance(ours, upper_triangle):
    theirs = np.zeros(ours.shape)
    theirs[np.tril_indices(len(ours))] = upper_triangle  # R lists it column by column
    theirs += np.tril(theirs, -1).T
    se = np.sqrt(np.diag(theirs))
    assert_allclose(ours / np.outer(se, se), theirs / np.outer(se, se), atol=1e-6)


def assert_same_fit(fit, theirs):
    assert_allclose(fit.params, np.array(theirs["coef"], dtype=float), rtol=1e-6, atol=1e-8)
    known = fit.params.notna()
    assert_same_covariance(fit.cov_params().loc[known, known].to_numpy(), theirs["cov"])
    assert fit.deviance == pytest.approx(theirs["deviance"], rel=1e-9)


def assert_same_test(test, theirs):
    assert (test.statistic, test.df) == pytest.approx(theirs, rel=1e-6)


@pytest.fixture(scope="module")
def diabetes():
    people = reference_data("DMlate").query("dox > dodm")
    people = people.assign(
        doins=people.doins.where(people.doins < people.dox),
        dead=np.where(people.dodth.notna(), "Dead", "DM"),
        birth_year=np.floor(people.dobth),
    )
    lx = lexis.Lexis(
        people,
        entry={"per": "dodm", "age": "dodm - dobth", "dur": 0},
        exit={"per": "dox"},
        exit_state="dead",
        entry_state="DM",
    )
    return lx.cut("doins", "Ins", scale="per", new_scale="tfi")


DIABETES = (
    "lex_state + sex + ns(age, knots=[50, 65, 75, 85, 92]) + ns(dur, knots=[0, 1, 4, 9])"
    " + ns(tfi, knots=[0, 1, 5])"
)
YEARLY = {"split": {"age": 1}, "at": "start"}


@pytest.mark.parametrize("hold_the_split", [True, False])
def test_diabetes_on_three_scales(diabetes, hold_the_split):
    if hold_the_split:
        fit = lexis.poisson(diabetes.split(age=1), DIABETES, at="start")
    else:
        fit = lexis.poisson(diabetes, DIABETES, **YEARLY)
    assert_same_fit(fit, R["diabetes"])
    new = {"age": [55, 70, 80], "dur": [0.5, 5, 10], "tfi": [0.2, 2, 7], "sex": "M"}
    new["lex_state"] = "Ins"
    assert_allclose(fit.rate(new)[LIMITS], R["diabetes"]["rate"], rtol=1e-6)
    reference = new | {"tfi": np.nan, "lex_state": "DM", "sex": "F"}
    assert_allclose(fit.ratio(new, reference)[LIMITS], R["diabetes"]["ratio"], rtol=1e-6)


@pytest.mark.parametrize(
    ("cluster", "name"), [("lex_id", "sandwich"), ("birth_year", "by_birth_year")]
)
def test_sandwich_errors(diabetes, cluster, name):
    fit = lexis.poisson(diabetes, DIABETES, **YEARLY, cluster=cluster)
    assert_same_covariance(fit.cov_params().to_numpy(), R["diabetes"][name])
    assert_allclose(fit.bse**2, np.diag(fit.cov_params()), rtol=1e-9)


def test_a_term_derived_from_two_scales(diabetes):
    smaller = lexis.poisson(diabetes, DIABETES, **YEARLY)
    with pytest.warns(lexis.LexisWarning, match="aliased"):  # the linear part of dur - tfi
        larger = lexis.poisson(diabetes, DIABETES + " + ns(dur - tfi, knots=[0, 2, 7])", **YEARLY)
    theirs, known = R["diabetes"]["time_to_insulin"], larger.params.notna().to_numpy()
    assert known.sum() == 7  # R's others depend on which column it drops
    assert_allclose(larger.params[known], np.array(theirs["coef"], dtype=float)[known], rtol=1e-6)
    assert_same_covariance(larger.cov_params().to_numpy()[:7, :7], theirs["cov"][:28])
    assert larger.deviance == pytest.approx(theirs["deviance"], rel=1e-9)
    assert_same_test(lexis.compare(smaller, larger), R["diabetes"]["time_to_insulin"]["test"])


def test_mortality_after_progression_and_the_markov_test():
    people = lexis.datasets.load("mgus2")
    month = people.ptime - 0.5 * (people.ptime == people.futime)
    people["progression"] = month.where(people.pstat == 1) / 12
    lx = lexis.Lexis(
        people, exit={"t": people.futime / 12}, exit_state="death", states={0: "MGUS", 1: "Dead"}
    )
    lx = lx.cut("progression", "PCM", scale="t", new_scale="r").split(t=0.5)
    lx = lx.assign(pcm=(lx["lex_state"] == "PCM").astype(int))
    markov = "sex + ns(t, knots=[0, 1, 5, 15]) + pcm + age"
    full = lexis.poisson(
        lx, markov + " + ns(r, knots=[0, 1, 4]) + ns(t - r, knots=[1, 6, 14]):pcm", at="start"
    )
    theirs = R["progression"]
    assert_same_fit(full, theirs)
    assert_same_test(lexis.compare(lexis.poisson(lx, markov, at="start"), full), theirs["markov"])
    new = {"t": [3, 8, 12], "r": [0.5, 2, 4], "pcm": 1, "age": 70, "sex": "F"}
    assert_allclose(full.rate(new)[LIMITS], theirs["rate"], rtol=1e-6)
    assert_allclose(full.ratio(new, new | {"r": 0, "pcm": 0})[LIMITS], theirs["ratio"], rtol=1e-6)


@pytest.fixture(scope="module")
def steno():
    people = reference_data("steno2")
    dates = [name for name in people.columns if name.startswith("do")]
    people[dates] = people[dates].apply(lexis.to_years)
    people["doEnd"] = people.doDth.fillna(people.doEnd)
    for event in ("doCVD1", "doCVD2", "doCVD3"):  # perturbing the dates put some after the end
        people[event] = people[event].where(people[event] < people.doEnd)
    lx = lexis.Lexis(
        people,
        entry={"per": "doBase", "age": "doBase - doBth", "tfb": 0},
        exit={"per": "doEnd"},
        exit_state=np.where(people.doDth.notna(), "Dead", "0"),
        entry_state="0",
    )
    events = {str(k): f"doCVD{k}" for k in (1, 2, 3)}
    return lx.cut_many(events, scale="per", history="last").split(tfb=0.25)


@pytest.mark.parametrize(
    ("name", "transitions"),
    [
        ("steno_death", {"from_state": ["1", "2", "3"]}),
        ("steno_events", {"from_state": ["0", "1", "2"], "to_state": ["1", "2", "3"]}),
    ],
)
def test_steno(steno, name, transitions):
    formula = "lex_state + allo + sex + ns(tfb, knots=[0, 5, 10, 18]) + age"
    fit = lexis.poisson(steno, formula, at="start", **transitions)
    assert_same_fit(fit, R[name])
    new = pd.DataFrame({"tfb": [2, 10, 15], "lex_state": ["1", "1", "2"], "age": [57, 65, 70]})
    new = new.assign(allo="Int", sex="M")
    assert_allclose(fit.rate(new)[LIMITS], R[name]["rate"], rtol=1e-6)
    assert_allclose(fit.ratio(new, new.assign(allo="Conv"))[LIMITS], R[name]["ratio"], rtol=1e-6)
    larger = lexis.poisson(steno, formula + " + lex_state:allo", at="start", **transitions)
    assert_same_test(lexis.compare(fit, larger), R[name]["interaction"])


def test_steno_death_with_the_state_in_which_nobody_dies(steno):
    with pytest.warns(lexis.LexisWarning, match="lex_state.* is infinite"):
        fit = lexis.poisson(
            steno, "lex_state + allo + sex + ns(tfb, knots=[0, 5, 10, 18]) + age", at="start"
        )
    new = {"tfb": [2, 10, 15, 1], "lex_state": list("1120"), "age": [57, 65, 70, 60]}
    rates = fit.rate(new | {"allo": "Int", "sex": "M"})[LIMITS]
    assert_allclose(rates, [*R["steno_death"]["rate"], [0, np.nan, np.nan]], rtol=1e-6)


def test_spline_bases():
    x = [-3, 0, 0.4, 2, 7.5, 30, 41]
    assert_allclose(lexis.ns(x, knots=[0, 1, 5, 12, 30]), R["ns"], atol=1e-11)
    assert_allclose(lexis.ns(x, knots=[30, 0, 5], ref=4), R["ns_ref"], atol=1e-11)
    assert_allclose(lexis.bs(x, knots=[1, 5], lower_bound=0, upper_bound=30), R["bs"], atol=1e-10)
