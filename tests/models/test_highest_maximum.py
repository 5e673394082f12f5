"""Likelihoods with several maxima, against searches of likelihoods written out here."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit, xlogy

import lexis
from lexis.fitting.newton import NoConvergence, maximize
from lexis.models.poisson import estimate
from lexis.models.poisson.forms import estimate as linear_estimate
from tests.models.test_additive import LX

COUNTS = {"events": "d", "exposure": "y"}
FALL = 1.920729


def dosed(seed):
    rng, n = np.random.default_rng(seed), 24
    table = pd.DataFrame({"g": rng.integers(0, 2, n), "z": rng.choice([0, 0.5, 1, 2, 4], n)})
    table = table.assign(w=rng.normal(size=n).round(1), y=rng.uniform(0.5, 2, n))
    slope = [0, 0.1, 0.5, 1][seed // 3 % 4]
    return table.assign(d=rng.poisson(table["y"] * [1, 3, 20][seed % 3] * (1 + slope * table["z"])))


def modified_fit(table):
    return lexis.poisson(table, "g", linear="z", modifiers="w", **COUNTS)


def on_a_grid(table):
    """The log-likelihood by the sign and the size of the largest excess, and by the modifier."""
    z, w, d, y, g = (table[name].to_numpy() for name in "zwdyg")
    size = np.linspace(-14, 14, 281)[:, None, None]
    shape = z * np.exp(np.sinh(np.linspace(-5, 5, 201))[:, None] * w)
    factor = 1 + np.array([np.exp(size), -expit(size)]) * shape / shape.max(axis=1, keepdims=True)
    loglik = xlogy(d, factor).sum(axis=-1)
    for own in (g == 0, g == 1):
        loglik += d[own].sum() * (np.log(d[own].sum() / (factor[..., own] @ y[own])) - 1)
    return loglik


@pytest.mark.filterwarnings("ignore:The maximum is on the boundary")
@pytest.mark.parametrize("seed", [2, 27, 48, 52])
def test_modifiers_reach_the_highest_maximum(seed):
    table = dosed(seed)
    assert -1e-6 < modified_fit(table).llf - on_a_grid(table).max() < 0.005


@pytest.mark.parametrize("seed", [1, 15, 37])
def test_modifiers_that_are_best_at_infinity_are_refused(seed):
    loglik = on_a_grid(table := dosed(seed))
    assert loglik[..., [0, -1]].max() > loglik.max() - 1e-4
    with pytest.raises(lexis.LexisError, match="one extreme of the modifiers"):
        modified_fit(table)


def test_a_slope_whose_strata_have_doses_of_other_sizes():
    z = np.array([[0, 0.5, 0.34], [0, 0.02, 0.04], [0, 76, 3.7], [0, 0.15, 0.52]])
    y = np.array([[1.9, 1.8, 1.9], [1.9, 1.8, 0.5], [2, 0.8, 1.5], [0.6, 1.3, 1.5]])
    d = np.array([[1, 6, 3], [3, 1, 0], [0, 0, 1], [0, 1, 2]])
    table = pd.DataFrame({"g": np.repeat(range(4), 3), "z": z.flat, "y": y.flat, "d": d.flat})
    slopes = np.append(np.linspace(-0.0131, 0, 50), np.geomspace(1e-3, 1e3, 20_000))
    factor = 1 + slopes[:, None, None] * z
    loglik = (d * np.log(factor / (factor * y).sum(axis=2, keepdims=True))).sum(axis=(1, 2))
    assert loglik[0] > loglik[1]  # a lesser maximum, on the boundary
    fit = lexis.poisson(table, "C(g)", linear="z", **COUNTS)
    assert fit.params["z"] == pytest.approx(slopes[loglik.argmax()], rel=1e-3)
    assert fit.conf_int().loc["z", "lower"] == pytest.approx(-1 / 76)


def test_a_climb_that_comes_to_rest_on_its_way_to_infinity_is_refused():
    with pytest.raises(lexis.LexisError, match="one extreme of the modifiers"):
        lexis.poisson(LX, "age + dose", linear="sex", modifiers="I(site % 3)")


def faint(seed):
    rng, n = np.random.default_rng(seed), 30
    table = pd.DataFrame({name: rng.integers(0, 2, n) for name in "ab"})
    table = table.assign(**{name: rng.normal(size=n).round(1) for name in "xv"})
    table["y"] = rng.uniform(0.5, 2, n) * [1, 1, 4, 20][seed % 4]
    table["p"] = 0.15 * np.exp(rng.normal(size=n))
    return table.assign(d=rng.poisson(table["y"] * (table["p"] + 0.15 * np.exp(0.3 * table["x"]))))


def excess_fit(table):
    return lexis.poisson(table, "a + b + x + v", excess="p", **COUNTS)


def highest_excess(table, held=None, value=0.0):
    columns = table.assign(one=1.0)[["one", "a", "b", "x", "v"]]
    offset = value * columns.pop(held).to_numpy() if held else 0.0
    x, (d, y, p) = columns.to_numpy(), (table[name].to_numpy() for name in "dyp")

    def loss(beta):
        excess = np.exp(np.minimum(x @ beta + offset, 50))
        return y @ excess - d @ np.log(p + excess), (y - d / (p + excess)) * excess @ x

    starts = np.random.default_rng(0).normal(size=(40, x.shape[1]))
    starts *= np.resize([1, 3, 8], (40, 1))
    starts[:, 0] -= (starts @ x.T + offset).max(axis=1)
    return -min(minimize(loss, start, jac=True, method="L-BFGS-B").fun for start in starts)


@pytest.mark.filterwarnings("ignore:The estimate of")
@pytest.mark.parametrize("seed", [48, 84, 153, 156, 157])
def test_an_excess_rate_reaches_the_highest_maximum(seed):
    table = faint(seed)
    assert excess_fit(table).llf == pytest.approx(highest_excess(table), abs=0.005)


def test_an_excess_rate_is_found_though_the_first_climb_fails(monkeypatch):
    calls = itertools.count()

    def failing_once(*given, **options):
        if not next(calls):
            raise NoConvergence("the information matrix became singular")
        return maximize(*given, **options)

    monkeypatch.setattr("lexis.models.poisson.estimate.maximize", failing_once)
    assert excess_fit(faint(3)).llf == pytest.approx(highest_excess(faint(3)), abs=1e-6)


@pytest.mark.parametrize("seed", [5, 16, 21, 32, 40])
def test_an_excess_that_falls_on_a_few_events_is_refused(seed):
    with pytest.raises(lexis.LexisError, match="all the excess falls on a few events"):
        excess_fit(faint(seed))


@pytest.mark.filterwarnings("ignore:The estimate of")
@pytest.mark.parametrize(("seed", "name"), [(17, "a"), (50, "a")])
def test_profile_limits_take_the_highest_of_the_other_coefficients(seed, name):
    fit = excess_fit(table := faint(seed))
    limits = fit.ratios(name, method="profile")[["lower", "upper"]].to_numpy().ravel()
    limits = np.log(limits[(limits > 0) & (limits < np.inf)])
    assert len(limits)
    for limit in limits:
        assert fit.llf - highest_excess(table, name, limit) == pytest.approx(FALL, abs=0.005)


def test_a_profile_that_rises_above_the_fit_is_an_error(monkeypatch):
    monkeypatch.setattr(estimate, "_may_be_lesser", lambda *_: False)
    fit = excess_fit(table := faint(32))
    assert fit.llf < highest_excess(table) - 1
    with pytest.raises(lexis.LexisError, match="rises above the fit"):
        fit.conf_int(method="profile")


def test_a_clear_excess_takes_one_climb(monkeypatch):
    for module in (estimate, linear_estimate):
        monkeypatch.setattr(module, "highest", lambda *_: pytest.fail("it searched"))
    table = faint(3)
    table["d"] = 200 * table["y"] * (table["p"] + 0.15 * np.exp(0.3 * table["x"]))
    table = table.assign(d=table["d"].round(), y=200 * table["y"])
    assert excess_fit(table).params["x"] == pytest.approx(0.3, abs=0.01)
    assert modified_fit(dosed(11)).params["z"] == pytest.approx(1, abs=0.3)


def test_one_plus_the_slope_is_labelled_wherever_it_is_shown():
    fit = lexis.poisson(dosed(11), "g", linear="z", **COUNTS)
    assert "(1 + slope * z)" in str(fit.summary())
    for own in (fit, lexis.pool([fit, lexis.poisson(dosed(23), "g", linear="z", **COUNTS)])):
        ratios = own.ratios(["z", "g"])
        assert ratios.loc["z", "estimate"] == pytest.approx(1 + own.params["z"])
        assert "(1 + slope for 'z')" in str(ratios)
        names = [label.get_text() for label in lexis.plot.forest(ratios).get_yticklabels()]
        assert names == ["z (1 + slope)", "g"]
    assert "slope" not in str(fit.ratios("g"))
