"""Large requests, and the searches that keep ordinary ones quick."""

import sys

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

import lexis
from lexis.core import chunks
from lexis.fitting.penalised.frailty import variance_score
from lexis.fitting.penalised.smoother import Quadratic
from lexis.formula import smooths
from tests.scale.test_threads_and_progress import Terminal
from tests.support import follow, random_cohort

MODELS = pytest.mark.parametrize("model", [lexis.poisson, lexis.cox])


@MODELS
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("te(x, y, k=50)", "2,500 knots in all; the limit is 1,000"),
        ("s(x, k=10**9)", "knots in all; the limit is 1,000"),
        ("te(x, y, k=30)", "899 columns; with .* events the limit is"),
        ("s(x, by=district)", "2,250 columns; with .* events the limit is"),
        ("s(x, by=pair)", "9,000 columns"),
        ("re(lex_id) + re(pair, method='penalised')", "500 groups in all, not 1,000"),
    ],
)
def test_a_request_that_is_too_large_is_refused(model, formula, message):
    people, place = random_cohort(1, 2000), np.arange(2000)
    groups = {"district": pd.Categorical(place % 250), "pair": pd.Categorical(place // 2)}
    with pytest.raises(lexis.LexisError, match=message):
        model(follow(people.assign(y=np.sin(place), **groups)), formula)


def test_columns_that_outgrow_the_memory_are_refused(free_gigabytes):
    lx = follow(random_cohort(1, 12_000).assign(unit=pd.Categorical(np.arange(12_000) % 300)))
    free_gigabytes(1.5)
    with pytest.raises(lexis.LexisError, match="2,700 penalised columns .* would take about"):
        lexis.poisson(lx, "s(x, by=unit)")


def test_knots_that_the_data_ask_for_are_not_too_many(monkeypatch):
    monkeypatch.setattr(smooths, "_FEW_COLUMNS", 4)
    monkeypatch.setattr(smooths, "_EVENTS_A_COLUMN", 1e9)
    table = pd.DataFrame({"wave": np.linspace(0, 9, 60), "time": 1.0})
    table["deaths"] = np.round(500 * np.exp(np.sin(table["wave"])))
    fit = lexis.poisson(table, "s(wave, k=4)", events="deaths", exposure="time")
    assert len(fit.knots["s(wave, k=4)"]) > 8
    with pytest.raises(lexis.LexisError, match="the limit is 4"):
        lexis.poisson(table, "s(wave, k=8)", events="deaths", exposure="time")


@pytest.mark.parametrize("variance", [1e-4, 0.9e-3, 1.1e-3, 0.3, 4.0])
@pytest.mark.parametrize("is_gamma", [True, False])
def test_the_score_for_a_variance_is_the_likelihoods_derivative(variance, is_gamma):
    observed, expected = np.array([0.0, 1, 3, 12, 0]), np.array([0.7, 0.1, 4, 5, 0.01])

    def loglik(at):
        if is_gamma:
            return scipy.stats.nbinom.logpmf(observed, 1 / at, 1 / (1 + at * expected)).sum()
        nodes, weights = scipy.special.roots_hermitenorm(4000)
        means = expected[:, None] * np.exp(np.minimum(nodes * at**0.5, 30))
        return np.log(scipy.stats.poisson.pmf(observed[:, None], means) @ weights).sum()

    step = 1e-2 * variance if variance < 0.01 else 1e-4 * variance
    slope = (loglik(variance + step) - loglik(variance - step)) / (2 * step)
    assert variance_score(observed, expected, variance, is_gamma) == pytest.approx(slope, rel=2e-5)


def test_the_search_has_the_criterions_own_derivatives():
    rng = np.random.default_rng(1)
    x, roughness = rng.normal(size=(6, 30)), rng.uniform(size=(3, 6)) * (np.arange(6) > 0)
    beta, score, slope = rng.normal(size=(3, 6))
    model = Quadratic(beta, score, x @ x.T, roughness, np.zeros(6), np.zeros(6), slope)
    rho = np.array([1.0, 3.0, 2.0])
    gradient, curvature = model._derivatives(model.at(rho))
    for k, step in enumerate(1e-5 * np.eye(3)):
        low, high = model.at(rho - step), model.at(rho + step)
        assert gradient[k] == pytest.approx((high.criterion - low.criterion) / 2e-5, rel=1e-6)
        change = model._derivatives(high)[0] - model._derivatives(low)[0]
        assert_allclose(curvature[k], change / 2e-5, rtol=1e-6)


@MODELS
@pytest.mark.parametrize("formula", ["s(x, k=4)", "re(g, dist='gamma')"])
def test_a_long_fit_shows_progress(model, formula, monkeypatch):
    monkeypatch.setattr(chunks, "DELAY_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", Terminal())
    model(follow(random_cohort(1)), formula)
    assert "model, pass 9" in sys.stderr.getvalue()
