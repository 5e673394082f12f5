"""Frailties with weights, from a later start, in residuals, and with few groups."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError
from tests.penalised.test_marginal import BOTH, NUMBERS, TYPICAL, pairs

GAMMA = "x + re(pair, dist='gamma')"
models = pytest.mark.parametrize("model", [lexis.poisson, lexis.cox])
dists = pytest.mark.parametrize("dist", ["normal", "gamma"])


def remade(lx, entry=None, repeats=1, **columns):
    rows = lx.data[["pair", "x", "lex_dur"]].assign(dead=1 * (lx["lex_dur"] < 5), **columns)
    rows = rows.loc[rows.index.repeat(repeats)].rename(columns={"lex_dur": "time"})
    return lexis.Lexis(rows, entry=entry or {"t": 0}, duration="time", exit_state="dead")


def hospitals(size):
    """Six of them, with x shared within each and z not."""
    rng, g = np.random.default_rng(0), np.arange(6 * size) // size
    z = np.arange(6 * size) % 2
    time = rng.exponential(1 / np.array([0.7, 0.8, 0.95, 1.05, 1.2, 1.4])[g])
    rows = pd.DataFrame({"g": g, "x": g % 2, "z": z, "end": time, "dead": 1, "w": 1.0 + z})
    return lexis.Lexis(rows, entry={"t": 0}, exit={"t": "end"}, exit_state="dead", entry_state=0)


def multiple(found):
    return (np.log(found["upper"] / found["estimate"]) * found["estimate"] / found["se"]).item()


@models
@dists
def test_weights_beside_a_frailty(model, dist):
    lx, terms = pairs(200, 0.2, dist), f"x + re(pair, dist='{dist}')"
    lx = lx.assign(w=1 + lx["pair"] % 3)
    with pytest.raises(LexisError, match=r"too small for sampling_weights=.*cluster=.*strata="):
        model(lx, terms, sampling_weights="w")
    copies, repeated = (
        model(lx, terms, frequency_weights="w"),
        model(remade(lx, None, lx["w"]), terms),
    )
    assert_allclose(copies.ratios("x"), repeated.ratios("x"), rtol=1e-3)
    lx, terms = hospitals(300), f"x + z + re(g, dist='{dist}')"
    large, scaled = (model(lx, terms, sampling_weights=unit * lx["w"]) for unit in (1, 100))
    assert_allclose(large.ratios(["x", "z"]), scaled.ratios(["x", "z"]), rtol=1e-4)
    assert large.params["z"] == pytest.approx(0, abs=0.1)


@models
def test_a_later_start_is_refused_on_a_scale_that_the_formula_lacks(model):
    lx = pairs(300, 0.2, "gamma")
    fit, later = model(lx, GAMMA), lx.window(t=(3, 5))
    for ask in (
        lambda: fit.survival({"x": 0, "t": 3}, 2),
        lambda: pickle.loads(pickle.dumps(fit)).survival({"x": 0, "t": 3}, 2),
        lambda: fit.survival({**BOTH, "t": 3}, 2, average=True),
        lambda: lexis.g_formula(fit, later, BOTH, 2),
        lambda: lexis.pseudo_residuals(fit, later, [4]),
        lambda: model(later, GAMMA).survival({"x": 0, "t": 4}, 1),
    ):
        with pytest.raises(LexisError, match="less frail"):
            ask()
    assert 0 < fit.survival({"x": 0, "t": 3, "pair": TYPICAL}, 1)["estimate"].item() < 1
    assert 0 < model(later, GAMMA).survival({"x": 0, "t": 3}, 1)["estimate"].item() < 1


@pytest.mark.parametrize("entry", [{"age": "a"}, {"t": 0, "age": "a"}, {"t": 0, "age": 50}])
def test_entry_at_any_age_is_no_later_start(entry):
    lx = remade(pairs(300, 0.2, "gamma"), entry, a=np.linspace(40, 70, 600))
    fit = lexis.poisson(lx, GAMMA)
    right = fit.survival(BOTH, 2)
    assert_allclose(fit.survival({**BOTH, "t": 0, "age": 60}, 2)[NUMBERS], right[NUMBERS])
    assert_allclose(lexis.g_formula(fit, lx, BOTH, 2)["estimate"][:2], 1 - right["estimate"])


@models
@dists
def test_pseudo_residuals_average_over_small_groups(model, dist):
    lx = pairs(3000, 0.2, dist)
    fit = model(lx, f"x + re(pair, dist='{dist}')")
    found = lexis.pseudo_residuals(fit, lx, [4]).groupby("x")
    assert_allclose(found["residual"].mean(), 0, atol=0.012)
    assert_allclose(found["predicted"].max(), fit.survival(BOTH, 4)["estimate"])


def test_pseudo_residuals_keep_the_effects_of_a_few_large_groups():
    lx = hospitals(2000)
    found = lexis.pseudo_residuals(lexis.poisson(lx, "re(g)"), lx, [1])
    assert_allclose(found.groupby("g")["residual"].mean(), 0, atol=0.02)


@models
@dists
def test_an_exposure_of_six_large_groups_has_students_test(model, dist):
    lx, t = hospitals(3000).window(t=(0, 2)), scipy.stats.t.ppf(0.975, 4)
    fit = model(lx, f"x + z + re(g, dist='{dist}')")
    rates = np.log(np.bincount(lx["g"], lx["lex_next"] == 1) / np.bincount(lx["g"], lx["lex_dur"]))
    student = scipy.stats.ttest_ind(rates[1::2], rates[::2])
    for own in (fit, pickle.loads(pickle.dumps(fit))):
        ratio = own.ratio({"x": 1}, {"x": 0})
        limits = np.log(ratio[["lower", "upper"]].iloc[0])
        assert_allclose(limits, student.confidence_interval(), atol=0.02)
        assert multiple(ratio) == pytest.approx(t, abs=0.01)
        assert multiple(own.ratio({"z": 1}, {"z": 0})) == pytest.approx(1.96, abs=0.001)
    assert_allclose(np.log(fit.ratios("x")[["lower", "upper"]].iloc[0]), limits)
    assert fit.wald("x").pvalue == pytest.approx(student.pvalue, abs=0.02)
    assert multiple(fit.cumulative({"x": 1, "z": 0}, 1)) == pytest.approx(t, abs=0.25)
    assert multiple(fit.cumulative({"x": 1, "z": 0, "g": 1}, 1)) == pytest.approx(1.96, abs=0.02)
    risks = lexis.g_formula(fit, lx, BOTH, 1).iloc[2]
    assert (risks["upper"] - risks["estimate"]) / risks["se"] == pytest.approx(t, abs=0.1)
    plain = model(lx, f"x + z + re(g, dist='{dist}', method='penalised')")
    assert multiple(plain.ratio({"x": 1}, {"x": 0})) == pytest.approx(1.96, abs=0.001)


@dists
def test_the_intercept_of_six_large_groups_has_t_limits(dist):
    fit = lexis.poisson(hospitals(3000), f"x + re(g, dist='{dist}')")
    low, high = fit.conf_int().loc["Intercept"]
    half = (high - low) / 2 / fit.bse["Intercept"]
    assert half == pytest.approx(scipy.stats.t.ppf(0.975, 4), abs=0.21)
