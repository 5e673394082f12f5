"""Frailties integrated out: in the likelihood, in the errors, and in predictions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError
from lexis.fitting.penalised.frailty import normal_posterior
from tests.support import r_answers

NUMBERS, BOTH, TYPICAL = ["estimate", "se"], {"x": [0, 1]}, "none (effect 0)"


def pairs(size, rate, dist):
    """A ratio of 2 and a frailty of variance 1, for five years."""
    rng, pair = np.random.default_rng(0), np.arange(2 * size) // 2
    frailty = rng.gamma(1, 1, size) if dist == "gamma" else rng.lognormal(0, 1, size)
    x = rng.integers(0, 2, 2 * size)
    time = rng.exponential(1 / (rate * frailty[pair] * 2.0**x))
    rows = pd.DataFrame({"pair": pair, "x": x, "end": time.clip(0, 5), "dead": 1 * (time < 5)})
    return lexis.Lexis(rows, exit={"t": "end"}, exit_state="dead")


def test_a_normal_frailty_is_glmers_with_many_nodes():
    spells, theirs = lexis.datasets.load("bladder1").query("stop > start"), r_answers("frailties")
    lx = lexis.Lexis(
        spells.assign(again=spells["status"] == 1),
        entry={"t": "start"},
        exit={"t": "stop"},
        exit_state="again",
        recurrent=[True],
        id="id",
    )
    fit = lexis.poisson(lx, "treatment + number + re(lex_id)")
    assert_allclose(fit.params, theirs["coef"], atol=1e-4)
    assert_allclose(fit.bse, theirs["se"], rtol=1e-3)
    assert fit.smooths()["variance"].item() == pytest.approx(theirs["spread"] ** 2, rel=3e-4)
    error = 2 * theirs["spread"] * theirs["spread_se"]
    assert fit._parameters.frailty.variance_error == pytest.approx(error, rel=2e-3)


@pytest.mark.parametrize("model", [lexis.poisson, lexis.cox])
def test_rare_events_in_pairs(model):
    fit = model(pairs(10_000, 0.02, "normal"), "x + re(pair)")
    assert fit.smooths()["variance"].item() == pytest.approx(1, abs=0.1)
    typical = fit.cumulative({"x": 0, "pair": TYPICAL}, 5)
    assert typical["estimate"].item() / 5 == pytest.approx(0.02, abs=0.0015)


@pytest.mark.parametrize("model", [lexis.poisson, lexis.cox])
def test_risks_in_pairs_are_the_populations(model):
    lx = pairs(10_000, 0.2, "gamma")
    fit = model(lx, "x + re(pair, dist='gamma')")
    risks = lexis.g_formula(fit, lx, BOTH, 5)[:2]
    assert_allclose(risks["estimate"], [1 / 2, 2 / 3], atol=0.005)
    assert_allclose(risks["se"], 0.005, atol=0.0004)
    survival = fit.survival(BOTH, 5)
    assert_allclose(1 - survival["estimate"], risks["estimate"], rtol=1e-9)
    assert_allclose(survival["se"], risks["se"], rtol=1e-6)
    with pytest.raises(LexisError, match="Leave out 'pair'"):
        fit.survival(lx.data[["x", "pair"]], 5, average=True)
    states = lexis.MultiState([fit])
    with pytest.raises(LexisError, match="cannot average over a frailty"):
        states.occupancy({"x": 0}, 5)
    with pytest.raises(LexisError, match="too small or too many"):
        lexis.g_formula(states, lx, BOTH, 5)


@pytest.mark.parametrize("dist", ["normal", "gamma"])
def test_every_error_is_the_delta_methods_on_the_marginal_likelihood(dist):
    lx = pairs(300, 0.2, dist)
    x, time = (lx[name].to_numpy().reshape(-1, 2) for name in ("x", "lex_dur"))
    dead, u = time < 5, np.linspace(-40, 8, 600)

    def mean(values, variance):
        law = scipy.stats.loggamma(1 / variance, np.log(variance))
        weights = (law if dist == "gamma" else scipy.stats.norm(0, variance**0.5)).pdf(u)
        return values @ weights / weights.sum()

    def loglik(p):
        rate = np.exp(p[0] + p[1] * x)
        given = np.outer(dead.sum(1), u) - np.outer((rate * time).sum(1), np.exp(u))
        return np.log(rate[dead]).sum() + np.log(mean(np.exp(given), p[2])).sum()

    def slopes(f, p):
        return np.array([(f(p + h) - f(p - h)) / 2e-4 for h in 1e-4 * np.eye(3)])

    fit = lexis.poisson(lx, f"x + re(pair, dist='{dist}')")
    best = np.append(fit.params, fit.smooths()["variance"])
    covariance = np.linalg.inv(-slopes(lambda p: slopes(loglik, p), best))
    assert_allclose(covariance @ slopes(loglik, best), 0, atol=3e-4)
    assert_allclose(fit.cov_params(), covariance[:2, :2], rtol=2e-3)

    def of(f, x):
        return lambda p: mean(f(np.exp(p[0] + p[1] * x + u)), p[2])

    def both(f, weights):
        return lambda p: weights[0] * of(f, 0)(p) + weights[1] * of(f, 1)(p)

    stay = lexis.g_formula(fit, lx, BOTH, 3, measure="length_of_stay", variance="model")
    for found, truth in [
        (fit.rate({"x": 1}), of(lambda r: r, 1)),
        (fit.difference({"x": 1}, {"x": 0}), both(lambda r: r, [-1, 1])),
        (fit.cumulative({"x": 1}, 3), of(lambda r: 3 * r, 1)),
        (fit.cumulative(BOTH, 3, average=True), both(lambda r: 3 * r, [0.5, 0.5])),
        (fit.survival({"x": 1}, 3), of(lambda r: np.exp(-3 * r), 1)),
        (pickle.loads(pickle.dumps(fit)).survival({"x": 1}, 3), of(lambda r: np.exp(-3 * r), 1)),
        (fit.survival(BOTH, 3, average=True), both(lambda r: np.exp(-3 * r), [0.5, 0.5])),
        (stay[2:3], both(lambda r: -np.expm1(-3 * r) / r, [-1, 1])),
        (fit.rate({"x": 0, "pair": TYPICAL}), lambda p: np.exp(p[0])),
    ]:
        gradient = slopes(truth, best)
        assert found["estimate"].item() == pytest.approx(truth(best), rel=1e-6)
        assert found["se"].item() == pytest.approx((gradient @ covariance @ gradient) ** 0.5, 2e-3)


@pytest.mark.parametrize("dist", ["normal", "gamma"])
def test_coxs_model_is_the_poisson_model_with_a_band_for_each_time(dist):
    lx, terms = pairs(100, 0.2, dist), f"x + re(pair, dist='{dist}')"
    cox = lexis.cox(lx, terms, ties="breslow")
    poisson = lexis.poisson(lx, f"band(t) + {terms}", split={"t": "all"})
    assert_allclose(cox.ratios("x"), poisson.ratios("x"), rtol=1e-3)
    assert_allclose(*(fit.survival(BOTH, 5)[NUMBERS] for fit in (cox, poisson)), rtol=2e-3)
    with pytest.raises(LexisError, match="less frail"):
        cox.survival({"x": 0, "t": 2}, 1)


def test_effects_with_columns_and_slopes_are_averaged_together():
    lx = pairs(3000, 0.2, "gamma")
    rng, site = np.random.default_rng(1), lx["pair"].to_numpy() % 12
    z = rng.normal(size=len(site))
    time = lx["lex_dur"] * np.exp(rng.normal(0, 0.5, 12)[site] + rng.normal(0, 0.4, 12)[site] * z)
    rows = lx.data[["pair", "x"]].assign(site=site, z=z, end=time, dead=1 * (lx["lex_dur"] < 5))
    lx = lexis.Lexis(rows, exit={"t": "end"}, exit_state="dead")
    fit = lexis.poisson(lx, "x + re(site) + re(site):z + re(pair, dist='gamma')")
    of_site, of_slope, of_pair = fit.smooths()["variance"]
    assert min(of_site, of_slope) > 0.05
    start = pd.DataFrame({"x": 0, "z": [0.0, 2.0]})
    spread, u = np.sqrt(of_site + of_slope * start[["z"]].to_numpy() ** 2), np.linspace(-9, 9, 500)
    rates, weights = (
        np.exp(fit.params["Intercept"] + spread * u),
        scipy.special.softmax(-(u**2) / 2),
    )
    assert_allclose(fit.rate(start)["estimate"], rates @ weights, rtol=1e-7)
    survival = (1 + of_pair * 3 * rates) ** (-1 / of_pair) @ weights
    assert_allclose(fit.survival(start, 3)["estimate"], survival, rtol=1e-7)
    assert_allclose(fit.survival(start, 3, average=True)["estimate"], survival.mean(), rtol=1e-7)


def test_two_effects_in_small_groups_are_refused():
    with pytest.raises(LexisError, match="only one can be"):
        lexis.poisson(pairs(200, 0.2, "normal"), "re(pair) + re(pair // 2)")


@pytest.mark.parametrize("variance", [1e-8, 0.3, 4])
@pytest.mark.parametrize("groups", [40, 20_000], ids=["one by one", "from the lattice"])
def test_the_integrals_are_those_of_a_fine_grid(variance, groups):
    observed, expected = np.arange(groups) % 4.0, np.geomspace(1e-5, 30, groups)
    some = np.linspace(0, groups - 1, 38).astype(int)
    found = np.array(normal_posterior(observed, expected, variance))[:, some]
    z = np.linspace(-10, 14, 4001)[:, None]
    u, density = z * variance**0.5, scipy.stats.norm.pdf(z) * (z[1] - z[0])
    weights = density * np.exp(observed[some] * u - expected[some] * np.exp(u))
    mean = np.average(np.exp(u) + 0 * weights, 0, weights)
    spread = np.average((np.exp(u) - mean) ** 2, 0, weights)
    assert_allclose(found[:2], np.log([weights.sum(axis=0), mean]), atol=1e-6)
    assert_allclose(found[2], mean**2 / spread, rtol=1e-4)


@pytest.mark.parametrize("dist", ["normal", "gamma"])
def test_the_mean_of_six_well_known_groups_has_t_limits(dist):
    table = pd.DataFrame({"g": range(6), "d": [7000, 8000, 9500, 10500, 12000, 14000], "y": 1e5})
    fit = lexis.poisson(table, f"re(g, dist='{dist}')", events="d", exposure="y", scales=[])
    for found in (fit.rate(), fit.cumulative({}, 1), fit.cumulative({}, 1, average=True)):
        width = np.log(found["upper"] / found["estimate"]) * found["estimate"] / found["se"]
        assert width.item() == pytest.approx(scipy.stats.t.ppf(0.975, 5), abs=0.04)
