"""The fast averages, against each person's own curve and against algebra."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis.predict import averages as kernel
from lexis.predict.curves import read_start, steps_of, warning_of_gaps
from lexis.predict.rate_model import rate_model_of

TIMES = [1.5, 0, 0.4]
HALF_YEARS = {"t": 0.5}
FITS = {
    "cox": lambda lx: lexis.cox(lx, "a + x", scale="t"),
    "late entry": lambda lx: lexis.cox(lx, "a * x", scale="age"),
    "strata": lambda lx: lexis.cox(lx, "x", scale="t", strata="a", ties="efron"),
    "sandwich": lambda lx: lexis.cox(lx, "a + x", scale="age", cluster="centre"),
    "second scale": lambda lx: lexis.cox(lx, "a * t - t + x + ns(age, df=3)", scale="t"),
    "bands": lambda lx: lexis.cox(lx, "a + x + I(age > 52)", scale="t"),
    "split": lambda lx: lexis.cox(lx.split(age=1), "a + x + age", scale="t", at="start"),
    "frailty": lambda lx: lexis.cox(lx, "a + s(x) + re(centre)", scale="age"),
    "poisson": lambda lx: lexis.poisson(lx, "ns(t, df=3) * a + x + age"),
    "weibull": lambda lx: lexis.poisson(lx, "log(t) + a + x"),
    "pieces": lambda lx: lexis.poisson(lx, "band(t) + a + x", split=HALF_YEARS, cluster="centre"),
}


@cache
def follow_up(n=500):
    rng = np.random.default_rng(5)
    x, a, centre = rng.normal(size=n), rng.integers(0, 2, n), rng.integers(0, 40, n)
    death = rng.exponential(3 * np.exp(0.5 * a - 0.6 * x + 0.4 * np.sin(centre)))
    frame = pd.DataFrame({"x": x, "a": a, "centre": centre, "age0": rng.uniform(50, 53, n)})
    frame = frame.assign(end=np.minimum(death, 3), dead=1 * (death < 3))
    return lexis.Lexis(frame, entry={"t": 0, "age": "age0"}, exit={"t": "end"}, exit_state="dead")


@cache
def fitted(name):
    return FITS[name](follow_up())


@pytest.mark.parametrize("name", FITS)
def test_an_average_is_the_mean_of_the_curves(name):
    fit, rows = fitted(name), follow_up().data.head(110)
    for curve in (fit.survival, fit.cumulative):
        mean = curve(rows, TIMES, average=True)
        assert mean["time"].tolist() == TIMES
        each = curve(rows, TIMES)["estimate"].to_numpy().reshape(-1, len(TIMES))
        assert_allclose(mean["estimate"], each.mean(axis=0), rtol=2e-8)
        alone = curve(rows.head(1), TIMES, average=True).iloc[:, -4:]
        assert_allclose(alone, curve(rows.head(1), TIMES).iloc[:, -4:], rtol=1e-9)


@pytest.mark.parametrize("name", FITS)
def test_errors_are_those_of_the_sum_of_every_persons_gradient(name, monkeypatch):
    monkeypatch.setattr(kernel, "_NUMBERS_AT_ONCE", 20_000)  # so that there are several chunks
    fit, rows = fitted(name), follow_up().data.head(110)
    rows = rows.assign(centre=3)  # several groups would be averaged over the frailty
    model, weights, gradients = rate_model_of(fit), np.arange(1, 111) / 6105, []
    for value in (0, 1):
        profiles = read_start(model, rows.assign(a=value))
        with warning_of_gaps() as on_gap:
            stays = steps_of(profiles, np.arange(110), np.array([0, 1.5]))
            each = model.rate(profiles.frame, on_gap).increments(stays, "long")
        lever = (weights * np.exp(-np.bincount(each.stay, each.size)))[each.stay] * each.size
        of_levels = np.bincount(each.slopes.slot, lever, model.levels)
        gradients.append(np.append(of_levels, each.slopes.columns @ lever))
    expected = model.variance(np.array([*gradients, gradients[1] - gradients[0]]))
    found = lexis.g_formula(
        fit, rows, {"a": [0, 1]}, [0.4, 1.5], variance="model", sampling_weights=weights
    )
    assert_allclose(found.query("time == 1.5")["se"][:3], np.sqrt(expected), rtol=1e-6)


@pytest.mark.parametrize("name", ["cox", "late entry", "second scale", "sandwich"])
def test_a_cox_length_of_stay_is_the_area_under_the_steps(name):
    fit, person = fitted(name), follow_up().data.head(1).assign(a=1)
    steps = fit.survival(person).query("time < 1.5")
    area = steps["estimate"] @ np.diff(np.append(steps["time"], 1.5))
    found = lexis.g_formula(fit, person, {"a": 1}, [1.5, 0.2], measure="length_of_stay")
    assert_allclose(found["estimate"][0], area, rtol=1e-10)


def test_a_cox_length_of_stay_has_the_variance_of_algebra():
    fit = lexis.cox(follow_up(), "1", scale="t", strata="a")
    steps = fit.cumulative({"a": 1}).query("time < 2")
    beyond = np.cumsum((np.exp(-steps["estimate"]) * np.diff([*steps["time"], 2]))[::-1])[::-1]
    variance = beyond.to_numpy() ** 2 @ np.diff([0, *steps["se"] ** 2])
    found = lexis.g_formula(fit, follow_up(), {"a": 1}, 2, measure="length_of_stay")
    assert_allclose(found["se"], np.sqrt(variance), rtol=1e-10)


def test_an_exponential_length_of_stay_has_its_closed_form():
    fit, rows = lexis.poisson(follow_up(), "a + x"), follow_up().data
    found = lexis.g_formula(fit, rows, {"a": [0, 1]}, [0, 2, 40], measure="length_of_stay")
    for row in found.query("contrast == 'none'").itertuples():
        x = np.array([np.ones(len(rows)), np.full(len(rows), row.a), rows["x"]])
        rate = np.exp(fit.params.to_numpy() @ x)
        area = -np.expm1(-rate * row.time) / rate
        gradient = (x * (row.time * np.exp(-rate * row.time) - area)).mean(axis=1)
        variance = gradient @ fit.cov_params() @ gradient + area.var() / len(rows)
        assert_allclose([row.estimate, row.se], [area.mean(), np.sqrt(variance)], rtol=1e-7)


@pytest.mark.parametrize("name", ["poisson", "pieces"])
def test_a_poisson_length_of_stay_is_that_of_the_multistate_solver(name):
    fit, rows = fitted(name), follow_up().data.head(4).assign(a=1)
    asked = {"measure": "length_of_stay", "variance": "model"}
    solved = lexis.g_formula(lexis.MultiState([fit]), rows, {"a": [0, 1]}, 2, states=0, **asked)
    found = lexis.g_formula(fit, rows, {"a": [0, 1]}, 2, **asked)
    assert_allclose(found[["estimate", "se"]], solved[["estimate", "se"]], rtol=1e-4)


@pytest.mark.parametrize("method", ["breslow", "kalbfleisch-prentice"])
def test_an_average_cox_curve_has_its_own_times(method):
    fit, rows = fitted("cox"), follow_up().data
    mean = fit.survival(rows, average=True, method=method)
    assert mean.attrs["steps"] and list(mean)[:3] == ["time", "t", "estimate"]
    assert_allclose(mean["time"], fit.survival(rows.head(1))["time"])
    some = mean.iloc[[1, 100, -1]]
    each = fit.survival(rows, some["time"], method=method).groupby("time")["estimate"].mean()
    assert_allclose(some["estimate"], each, atol=1e-9)
    few = fit.survival(rows, some["time"], average=True, method=method)
    assert_allclose(some["se"], few["se"], rtol=1e-7)


def test_an_average_from_many_starts_needs_times_and_refuses_repeated_persons():
    with pytest.raises(lexis.LexisError, match="Give times="):
        fitted("late entry").survival(follow_up().data, average=True)
    with pytest.raises(lexis.LexisError, match="several rows"):
        fitted("cox").cumulative(follow_up().split(t=[1]).data, 1, average=True)


def test_a_second_scale_costs_far_fewer_terms_than_there_are_jumps():
    lx = follow_up(3000)
    model = rate_model_of(lexis.cox(lx, "a + x + ns(age, df=3)", scale="t"))
    profiles = read_start(model, lx.data.head(20))
    stays = steps_of(profiles, np.arange(20), np.array([0, 2.5]))
    with warning_of_gaps() as on_gap:
        rate = model.rate(profiles.frame, on_gap)
        cheap, full = (rate.summation(nodes).sums(stays) for nodes in (5, None))
    assert cheap.of_parts.nnz < full.of_parts.nnz / 10
    assert_allclose(cheap.total, full.total, rtol=1e-7)
