"""at="exact": the integral along each record, beside closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import lexis
from lexis.fitting.records import Selection
from lexis.fitting.set_up import ModelData
from lexis.models.poisson import estimate
from tests import support
from tests.support import follow, random_cohort


def censored(entry, death, limit):
    people = pd.DataFrame({"t0": entry, "t1": np.minimum(death, limit), "event": death <= limit})
    return people.query("t1 > t0")


def two_parameter_fit(people, at_event, integrals, bracket):
    """Estimates and covariance for log rate = a + b g(t), given the integrals of g^k exp(b g)."""
    events, total = people.event.sum(), at_event(people.t1[people.event]).sum()

    def sums(b):
        return integrals(people.t1.to_numpy(), b).sum(1) - integrals(people.t0.to_numpy(), b).sum(1)

    b = brentq(lambda b: total - events * sums(b)[1] / sums(b)[0], *bracket, xtol=1e-14)
    s0, s1, s2 = sums(b)
    return [np.log(events / s0), b], np.linalg.inv(events / s0 * np.array([[s0, s1], [s1, s2]]))


def test_gompertz():
    rng = np.random.default_rng(1)
    entry = rng.uniform(20, 70, 2000)
    death = np.log(np.exp(0.1 * entry) + 0.1 * rng.exponential(size=2000) / np.exp(-10)) / 0.1
    people = censored(entry, death, entry + 60 * rng.random(2000))

    def integrals(t, b):
        return np.exp(b * t) * np.array(
            [1 / b + 0 * t, t / b - 1 / b**2, t**2 / b - 2 * t / b**2 + 2 / b**3]
        )

    params, covariance = two_parameter_fit(people, lambda t: t, integrals, (0.01, 0.3))
    fit = lexis.poisson(follow(people), "t")
    assert_allclose(fit.params, params, rtol=0, atol=1e-7)
    assert_allclose(fit.cov_params(), covariance, rtol=1e-7)

    times = np.array([30, 0, 5.5])
    gradient = (
        np.exp(params[0])
        * (integrals(50 + times, params[1]) - integrals(50 + 0 * times, params[1]))[:2]
    )
    curve = fit.cumulative({"t": 50}, times)
    assert_allclose(curve["estimate"], gradient[0], rtol=1e-7)
    assert_allclose(curve["se"], np.sqrt(np.diag(gradient.T @ covariance @ gradient)), rtol=1e-6)
    assert curve[["time", "t"]].to_numpy().tolist() == [[30, 80], [0, 50], [5.5, 55.5]]


@pytest.mark.parametrize("shape", [0.3, 0.7, 1.5, 4])
@pytest.mark.parametrize("term", ["log(t)", "fp(t, 0)"])
def test_weibull_from_zero(shape, term):
    rng = np.random.default_rng(2)
    death = np.maximum(100 * rng.weibull(shape, 300), 1e-3)
    people = censored(rng.choice([0, 0, 0.01, 20], 300), death, rng.uniform(30, 300, 300))

    def integrals(t, b):
        k, log = b + 1, np.log(np.where(t > 0, t, 1))
        return t**k * np.array(
            [1 / k + 0 * t, log / k - 1 / k**2, log**2 / k - 2 * log / k**2 + 2 / k**3]
        )

    params, covariance = two_parameter_fit(people, np.log, integrals, (-0.95, 6))
    fit = lexis.poisson(follow(people), term)
    assert_allclose(fit.params, params, rtol=0, atol=1e-5)
    assert_allclose(fit.cov_params(), covariance, rtol=1e-5)
    times = np.array([0.5, 100])
    expected = np.exp(params[0]) * integrals(times, params[1])[0]
    assert_allclose(fit.cumulative({"t": 0}, times)["estimate"], expected, rtol=1e-5)


@pytest.fixture(scope="module")
def register():
    return support.register(1500, seed=4)


@pytest.mark.parametrize(
    "formula",
    [
        "ns(age, df=3) + ns(period, df=2) + ns(tfi, df=2) + lex_state + sex",
        "bs(age, df=3, degree=1) + band(period, [2000, 2007]) + sex:followup",
        "ns(followup - tfi, knots=[0, 4, 15]) + ns(log(age), knots=np.log([50, 70, 85]))"
        " + lex_state",
        "age + I(followup > 5):treated + np.maximum(age - 70, 0) + C(period // 20)",
        "band(age - followup / 2, [55, 70]):sex + sqrt(tfi) + abs(period - 2003) + lex_state",
    ],
)
def test_splitting_first_changes_nothing(register, formula):
    fit = lexis.poisson(register, formula)
    again = lexis.poisson(register.split(age=7, period=9), formula, at="exact")
    assert fit.at == "exact" and 'at="exact"' in fit.summary()
    assert_allclose(again.params, fit.params, rtol=0, atol=2e-7)
    assert_allclose(again.bse, fit.bse, rtol=1e-6)
    assert again.llf == pytest.approx(fit.llf, rel=1e-9)


def test_is_the_limit_of_finer_splits():
    lx, formula = follow(random_cohort(1)), "ns(t, df=3) + x"
    exact = lexis.poisson(lx, formula).params
    coarse, fine = (lexis.poisson(lx, formula, split={"t": w}).params for w in (2e-3, 1e-3))
    assert_allclose(fine - exact, (coarse - exact) / 2, rtol=0.02, atol=1e-7)
    assert_allclose(2 * fine - coarse, exact, atol=1e-5)


@pytest.mark.parametrize("step", ["band(t, [1])", "I(t >= 1)", "I(t > 1)", "I(1.0 * (t >= 1))"])
def test_an_event_at_an_edge_belongs_to_the_band_below(step):
    people = random_cohort(2)
    assert (people.event & np.isclose(people.t1, 1)).any()
    table = lexis.tabulate(follow(people), split={"t": [1]})
    rates = lexis.poisson(follow(people), step).rate({"t": [0.5, 1.5]})
    assert_allclose(rates["estimate"], table["estimate"])


def test_a_hidden_jump_is_reported():
    def late(t):
        return (t > 1.03) * 1.0

    with pytest.warns(lexis.LexisWarning, match="integrated only to about"):
        lexis.poisson(follow(random_cohort(2)), "late(t)")


def test_deviance_and_statsmodels(lung):
    smaller, larger = (lexis.poisson(lung, f) for f in ("age", "age + ns(tfe, df=3)"))
    assert smaller.deviance - larger.deviance == pytest.approx(2 * (larger.llf - smaller.llf))
    assert smaller.deviance == pytest.approx(lexis.poisson(lung, "age", at="start").deviance)
    theirs = larger.to_statsmodels()
    assert_allclose(theirs.params, larger.params, rtol=1e-6)
    assert_allclose(theirs.bse, larger.bse, rtol=1e-6)


@pytest.mark.parametrize(
    "term",
    [
        "band(t / 10, [0.1, 0.2])",
        "band(t / 1e6, [1e-6, 2e-6])",
        "band(np.log1p(t), np.log([2, 3]))",
    ],
)
def test_bands_in_another_unit_keep_events_at_an_edge_below_it(term):
    lx = follow(random_cohort(2))
    table = lexis.tabulate(lx, split={"t": [1, 2]})
    assert_allclose(np.exp(lexis.poisson(lx, term).params), table["estimate"])


def stage(t):
    return np.where(t < 0.75, "early", np.where(t < 2.25, "middle", "late"))


@pytest.mark.parametrize(
    "term",
    [
        "C(stage(t))",
        "C(np.floor(t % 1 * 4))",
        "I(t % 1 >= 0.5)",
        "band(t % 1, [0, 0.25])",
        "I(np.sin(2 * np.pi * t) > 0)",
        "I((t - 2) ** 2 < 1)",
    ],
)
def test_a_factor_of_time_is_cut_wherever_it_changes(term):
    lx = follow(random_cohort(2))
    fit = lexis.poisson(lx, f"{term} + x")
    middles = lx.split(t=0.25).data.eval("t = floor(4 * t + 1e-9) / 4 + 0.125")
    middles["d"] = 1 * (middles.lex_next != middles.lex_state)
    table = lexis.poisson(middles, f"{term} + x", events="d", exposure="lex_dur")
    assert_allclose(fit.params, table.params, atol=1e-8)
    assert_allclose(fit.bse, table.bse, atol=1e-8)
    rates = table.rate({"t": np.arange(0.125, 5, 0.25), "x": 0})["estimate"]
    assert_allclose(fit.cumulative({"t": 0, "x": 0}, 5)["estimate"], rates.sum() / 4, rtol=1e-8)


def test_many_seasons_in_one_record():
    fit = lexis.poisson(follow(random_cohort(2)), "np.sin(20 * np.pi * t)")
    a, b = fit.params
    assert_allclose(fit.cumulative({"t": 0}, 5)["estimate"], 5 * np.exp(a) * np.i0(b), rtol=1e-9)


def test_a_cumulative_rate_across_a_hidden_jump():
    def late(t):
        return (t > 0.999) * 1.0

    fit = lexis.poisson(follow(random_cohort(2)), "late(t)", split={"t": 1}, at="start")
    rates = fit.rate({"t": [0, 1]})["estimate"]
    assert_allclose(fit.cumulative({"t": 0}, 5)["estimate"], rates @ [0.999, 4.001], rtol=1e-5)


def test_a_likelihood_without_bound_is_refused():
    """The rate of a lone person can pile up at the event without limit."""
    people = random_cohort(2)
    people["lone"] = people.index == people.event.idxmax()
    for rows, formula in ((people[people.lone], "t"), (people, "t * lone")):
        with pytest.raises(lexis.LexisError, match="did not converge"):
            lexis.poisson(follow(rows), formula)


@pytest.mark.parametrize("seed", range(3))
def test_a_level_too_rare_for_the_pilot_sample(monkeypatch, seed):
    people = random_cohort(seed, n=300)
    rare = [
        people.query("event == 1").index[seed],
        *people.query("event == 0").t1.nlargest(2).index,
    ]
    people["rare"] = people.index.isin(rare)
    apart = lexis.poisson(follow(people[people.rare]), "t").rate({"t": [1, 2]})
    monkeypatch.setattr(estimate, "_WORTH_A_PILOT", 0)
    monkeypatch.setattr(ModelData, "thinned", without_controls)
    together = lexis.poisson(follow(people), "t * rare").rate({"t": [1, 2], "rare": True})
    assert_allclose(together[["estimate", "se"]], apart[["estimate", "se"]], rtol=1e-4)


def without_controls(data, _):
    records = data.held.records().detached()
    kept = (records.events > 0) | ~records.columns["rare"]
    return replace(data, held=Selection.of(records.select(kept).detached()))
