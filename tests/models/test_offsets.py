"""An offset is a column whose coefficient is 1, in every fit and prediction."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis.models.cox import solve
from lexis.models.poisson import estimate
from tests.cox.cohorts import designed
from tests.support import follow, r_answers

R = r_answers("designs")["offsets"]
NEW = {"x": 0.5, "z": 1, "o": 2.5}


@pytest.fixture(scope="module")
def lx():
    return follow(designed(), id="id")


def assert_as_in_r(fit, name):
    assert_allclose(fit.params, R[name]["coef"], rtol=1e-8)
    assert_allclose(fit.bse, R[name]["se"], rtol=1e-7)


def test_poisson_is_glm(lx):
    fit = lexis.poisson(lx, "offset(o) + x + z")
    assert_as_in_r(fit, "poisson")
    assert_allclose(fit.deviance, R["poisson"]["deviance"])
    assert_allclose(fit.aic, 6 - 2 * fit.llf)
    assert_allclose(fit.rate(NEW).loc[0, ["estimate", "se"]], R["poisson"]["rate"])
    assert_allclose(fit.to_statsmodels().params, fit.params)
    assert_allclose(fit.contrast([0, 1, 0])["se"], fit.bse["x"])
    assert_allclose(fit.ratio({"o": 3}, {"o": 1}).loc[0, ["estimate", "se"]], [np.exp(2), 0])
    assert list(fit.cov_params()) == list(fit.ratios().index) == ["Intercept", "x", "z"]
    assert fit.summary().count("offset") == 1
    assert_allclose(pickle.loads(pickle.dumps(fit)).params, fit.params)
    table = designed().eval("y = t1 - t0")
    options = {"events": "event", "exposure": "y"}
    assert_as_in_r(
        lexis.poisson(table, "x + z + offset(o / 4) + offset(.75 * o)", **options), "poisson"
    )


def test_cox_is_coxph(lx):
    fit, r = lexis.cox(lx, "x + z + offset(o)", ties="efron"), R["cox"]
    assert_as_in_r(fit, "cox")
    assert_allclose([fit.llnull, fit.loglik(fit.params)], r["loglik"])
    assert_allclose(fit.tests()["statistic"], r["tests"])
    assert fit.tests()["df"].tolist() == [2, 2, 2]
    assert_allclose(fit.residuals()[:8], r["martingale"])
    assert_allclose(fit.residuals("dfbeta")[:8], r["dfbeta"])
    assert list(fit.residuals("schoenfeld")) == ["x", "z"]
    assert_allclose(fit.check_ph("identity")["statistic"], r["zph"])
    curve = fit.survival({**NEW, "t": 0}, [5, 12])
    assert_allclose(curve[["estimate", "se"]].T, [r["survival"], r["survival_se"]])
    weighted = lexis.cox(
        lx.split(t=4), "x + z + offset(o)", sampling_weights="w", cluster="home", ties="breslow"
    )
    assert_as_in_r(weighted, "cox_weighted")


def test_clogit_is_that_of_r():
    table = designed().eval("set = id % 20")
    assert_as_in_r(lexis.clogit(table, "x + z + offset(o)", case="event", strata="set"), "clogit")


def test_an_offset_runs_with_time(lx):
    assert_as_in_r(lexis.cox(lx, "x + offset(z * log(t))", ties="breslow"), "cox_in_time")
    fit = lexis.poisson(lx, "x + offset(0.05 * z * t)", split={"t": 1}, at="start")
    assert_as_in_r(fit, "poisson_in_time")
    people = designed()
    exact = lexis.poisson(lx, "offset(0.1 * t)")
    rate = people.event.sum() / (10 * (np.exp(0.1 * people.t1) - np.exp(0.1 * people.t0))).sum()
    assert_allclose(np.exp(exact.params), rate)
    assert_allclose(exact.cumulative({"t": 0}, 10)["estimate"], rate * 10 * (np.e - 1))


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    ("model", "terms"),
    [
        (lexis.poisson, "band(t, [0, 5, 10])"),
        (lexis.poisson, "ns(t, df=3) + z:t"),
        (lexis.poisson, "s(t) + s(o)"),
        (lexis.poisson, "re(home, dist='gamma') + z"),
        (lexis.cox, "z"),
        (lexis.cox, "z:log(t)"),
        (lexis.cox, "s(o) + re(g)"),
        (lexis.cox, "re(home, dist='gamma') + z"),
    ],
)
def test_an_offset_of_a_covariate_only_moves_its_coefficient(lx, model, terms, large, monkeypatch):
    if large:  # the routes by pilots, warm starts and panels
        monkeypatch.setattr(estimate, "_WORTH_A_PILOT", 0)
        monkeypatch.setattr(solve, "_LARGE", 0)
        monkeypatch.setattr(solve, "_THINNING", 2)
        monkeypatch.setattr("lexis.models.cox.risk_table.has_many_pairs", lambda _: True)
    plain, moved = (model(lx, f"{terms} + x{more}") for more in ("", " + offset(0.3 * x)"))
    # The searches for a smoothness start from different places, and stop early in large data.
    close = {"atol": 2e-3 if "s(o)" in terms or "re(" in terms else 1e-6, "rtol": 0}
    assert_allclose(moved.params + 0.3 * (moved.params.index == "x"), plain.params, **close)
    assert_allclose(moved.bse, plain.bse, **close)
    assert_allclose(moved.aic, plain.aic, atol=10 * close["atol"])
    curves = [f.survival({**NEW, "t": 0}, [5, 12])[["estimate", "se"]] for f in (plain, moved)]
    assert_allclose(*curves, **close)
    if model is lexis.cox:
        assert_allclose(moved.check_ph("rank"), plain.check_ph("rank"), **close)


@pytest.mark.parametrize("model", [lexis.poisson, lexis.cox])
def test_multistate_predictions_have_the_offset(lx, model):
    fits = [model(lx, "x" + more) for more in ("", " + offset(0.3 * x)")]
    start = {"x": 1.5, "t": 0}
    shares = [lexis.MultiState([f]).occupancy(start, [5, 12])[["estimate", "se"]] for f in fits]
    assert_allclose(*shares, rtol=1e-6)
    assert lexis.compare(model(lx, "offset(0.3 * x)"), fits[0]).df == 1


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + offset(log(lex_dur))", "count twice"),
        ("x + offset(log(days / 1000))", "count twice"),
        ("x * offset(o)", "no interactions"),
        ("I(2 * offset(o))", "term by itself"),
        ("offset(o, x)", "takes one"),
        ("offset(C(g))", "one number for each row"),
        ("offset(z > 0)", "one number for each row"),
        ("offset(ns(x, df=2))", "one number for each row"),
        ("offset(s(x))", "stand alone"),
        ("offset(log(z))", r"missing or infinite.*ids"),
    ],
)
def test_bad_offsets(formula, message):
    lx = follow(designed().eval("days = (t1 - t0) * 365.25").round({"days": 0})).split(t=5)
    for model in (lexis.poisson, lexis.cox):
        with pytest.raises(lexis.LexisError, match=message):
            model(lx, formula)


def test_what_an_argument_brings_is_no_offset(lx):
    table = {"d": [3, 5], "pyrs": [10.0, 30.0], "copy": [1.0, 3.0]}
    for name in ("pyrs", "copy"):
        with pytest.raises(lexis.LexisError, match="count twice"):
            lexis.poisson(table, f"offset(log({name}))", events="d", exposure="pyrs")
    with pytest.raises(lexis.LexisError, match="count twice"):
        lexis.poisson(lx, "offset(log(w))", expected="w")
    with pytest.raises(lexis.LexisError, match="no coefficient"):
        lexis.cox(lx, "x + offset(o)").wald("o")
