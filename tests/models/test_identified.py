"""What the data do not determine is missing or refused; what they do is kept."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError, LexisWarning
from tests.penalised.test_frailties import recurrences


@pytest.fixture(scope="module")
def lx():
    rng, n = np.random.default_rng(0), 1500
    rows = pd.DataFrame({"born": rng.uniform(1920, 1950, n), "age0": rng.uniform(50, 70, n)})
    rows = rows.assign(x=rng.normal(size=n), male=rng.integers(0, 2, n), g=rng.integers(0, 3, n))
    rows = rows.assign(female=1 - rows["male"], end=rng.exponential(5, n), dead=1)
    entry = {"age": "age0", "period": rows["born"] + rows["age0"]}
    return lexis.Lexis(rows, entry=entry, duration="end", exit_state="dead")


@pytest.mark.parametrize("terms", ["age + period + born", "born + period + age"])
def test_age_period_and_cohort_have_no_slopes_in_any_order(lx, terms):
    with pytest.warns(LexisWarning, match="aliased"):
        fit = lexis.poisson(lx, f"{terms} + x")
    smaller = lexis.poisson(lx, "age + period + x")
    assert fit.params.isna().to_dict() == {n: n in terms for n in fit.params.index}
    assert fit.ratios(["age", "period", "born"]).isna().all(axis=None)
    assert_allclose(fit.ratios("x"), smaller.ratios("x"), rtol=1e-6)
    drift = fit.contrast({"period": 1, "born": 1})
    assert_allclose(drift, smaller.contrast({"period": 1}), rtol=1e-6)
    assert fit.contrast({"period": 1}).isna().all(axis=None)
    with pytest.raises(LexisError, match="aliased"):
        fit.wald("period")


@pytest.mark.parametrize("model", [lexis.poisson, partial(lexis.cox, scale="age")])
def test_a_redundant_dummy_stops_nothing(lx, model):
    with pytest.warns(LexisWarning, match="'male', 'female' is aliased"):
        fit = model(lx, "male + female + x")
    assert fit.params.dropna().index.tolist() == ["x"]
    found = fit.ratio({"male": 1, "female": 0}, {"male": 0, "female": 1})
    assert_allclose(found[["estimate", "se"]], model(lx, "male + x").ratios("male").iloc[:, :2])


def test_an_empty_reference_cell_leaves_the_test_of_interaction(lx):
    some = lx.query("male == 1 or g > 0")
    tests = []
    for male in ("C(male)", "C(female)"):
        with pytest.warns(LexisWarning, match="aliased"):
            tests.append(lexis.poisson(some, f"{male} * C(g)").wald(f"{male}:C(g)"))
    assert tests[0].df == tests[1].df == 1
    assert tests[0].statistic == pytest.approx(tests[1].statistic)


def pairs(size):
    rng, x = np.random.default_rng(1), np.arange(2 * size) % 2
    time = rng.exponential(5 * 2.0**x)
    rows = pd.DataFrame({"pair": np.arange(2 * size) // 2, "x": x, "dead": 1 * (time < 5)})
    return lexis.Lexis(rows.assign(end=time.clip(0, 5)), exit={"t": "end"}, exit_state="dead")


@pytest.mark.parametrize(
    ("model", "size", "formula"),
    [
        (lexis.poisson, 20_000, "band(t, [0]):C(pair) + x"),
        (lexis.poisson, 20_000, "C(pair) + x"),
        (lexis.poisson, 200, "C(pair) + x"),
        (lexis.cox, 200, "C(pair) + x"),
    ],
)
def test_a_level_for_each_pair_is_refused(model, size, formula):
    with pytest.raises(LexisError, match="strata="):
        model(pairs(size).split(t=2), formula)


def test_pairs_with_a_band_for_each_event_time_are_coxs_strata():
    lx = pairs(40)
    fit = lexis.poisson(lx, "band(t):C(pair) + x", split={"t": "all"})
    assert fit.params["x"] == pytest.approx(lexis.cox(lx, "x", strata="pair").params["x"])


def test_a_level_for_each_person_in_a_case_series_is_the_conditional_estimate():
    lx = recurrences(300, 0.5).split(t=[1])
    late = lx.data.query("lex_next == 'Event'")["t"] >= 1
    fit = lexis.poisson(lx, "band(t, [0]):C(lex_id) + I(1.0 * (t >= 1))", at="start")
    assert np.exp(fit.params.iloc[-1]) == pytest.approx(late.sum() / 2 / (~late).sum())


def test_no_curve_passes_through_an_excess_rate_held_at_zero():
    rng, n = np.random.default_rng(2), 20_000
    ill = rng.exponential(1 / -np.log(0.8), n)
    time = np.minimum(np.where(ill < 1, ill, np.inf), rng.exponential(10, n))
    rows = pd.DataFrame({"end": time.clip(0, 12), "dead": 1 * (time < 12), "population": 0.1})
    lx = lexis.Lexis(rows, exit={"t": "end"}, exit_state="dead")
    with pytest.warns(LexisWarning, match="excess rate is 0"):
        fit = lexis.poisson(lx, "band(t)", split={"t": 1}, excess="population")
    assert fit.survival({"t": 0}, 1)["estimate"].item() == pytest.approx(0.8, abs=0.01)
    for curve in (fit.survival, fit.cumulative):
        for average in (False, True):
            with pytest.raises(LexisError, match="held at 0 at t = .*relative_survival"):
                curve({"t": 0}, 12, average=average)
