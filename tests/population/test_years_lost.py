"""Years lost against Epi and algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError
from tests.population.registers import YEAR, finnish_rates, follow, patients, sire, us_rates
from tests.support import r_answers, reference_data


def test_agrees_with_yll():
    women = reference_data("DMlate").query("sex == 'F' and dox > dodm")
    lx = lexis.Lexis(
        women.eval("a = dodm - dobth")
        .eval("b = dox - dobth")
        .assign(dead=women["dodth"].notna() * 1),
        entry={"age": "a"},
        exit={"age": "b"},
        exit_state="dead",
        entry_state=0,
    ).window(age=(40, 90))
    fit = lexis.poisson(lx, "band(age, [40, 50, 60, 70, 80, 90])")
    table = finnish_rates().table.query("sex == 1 and period == 2005")[["age", "haz"]]
    rates = lexis.ReferenceRates(table, rate="haz")
    ours = lexis.years_lost(fit, rates, {"age": [40, 50, 60, 70]}, until={"age": 90}, step=0.25)
    assert_allclose(ours["estimate"], r_answers("population")["yll"], atol=1e-4)
    solved = lexis.years_lost(fit, rates, {"age": [40, 50, 60, 70]}, until={"age": 90})
    years_alive = np.array([30, 25, 20, 10])  # at least
    assert (np.abs(solved["estimate"] - ours["estimate"]) < 1e-4 * years_alive).all()


def test_constant_rates_by_algebra():
    lx = follow(patients(300, seed=1))
    deaths = (lx["lex_next"] == 1).sum()
    rate, span = deaths / lx["lex_dur"].sum(), np.array([20.0, 25.0, 10.0, 15.0])
    lost = (1 - np.exp(-0.02 * span)) / 0.02 - (1 - np.exp(-rate * span)) / rate
    se = ((1 - np.exp(-rate * span)) / rate - span * np.exp(-rate * span)) / deaths**0.5
    given = (lexis.poisson(lx, "1"), pd.DataFrame({"rate": [0.02]}), {"age": [60, 70]})
    each = lexis.years_lost(*given, until={"age": [80, 85]})
    assert_allclose(each[["estimate", "se"]].T, [lost, se], rtol=1e-4)
    assert ((each["lower"] < lost) & (lost < each["upper"])).all()
    mean = lexis.years_lost(*given, until={"age": 80}, average=True)
    assert_allclose(mean[["estimate", "se"]].iloc[0], [lost[::2].mean(), se[::2].mean()], rtol=1e-4)


def test_the_population_loses_nothing():
    model = lexis.MultiState({("Alive", "Dead"): us_rates()})
    start = {"sex": "male", "age": [50, 70.5, 90], "period": 1990.2}
    lost = lexis.years_lost(model, us_rates(), start, until={"age": 90})
    assert_allclose(lost["estimate"], 0, atol=2e-3)


def test_an_excess_rate_is_added_to_the_population():
    fit = lexis.poisson(follow(patients(300, seed=1)), "1", excess=us_rates())
    man, grid = {"sex": "male", "age": 70, "period": 1990}, (np.arange(2000) + 0.5) / 200
    alive = lexis.expected_survival(us_rates(), man, grid)["estimate"]
    truth = 10 * (alive * -np.expm1(-np.exp(fit.params.iloc[0]) * grid)).mean()
    lost = lexis.years_lost(fit, us_rates(), man, until={"age": 80})
    assert lost["estimate"].item() == pytest.approx(truth, abs=1e-3)
    net = lexis.MultiState({(0, 1): fit, (0, "Other causes"): 0})
    with pytest.raises(LexisError, match="only at an excess rate"):
        lexis.years_lost(net, us_rates(), man, until={"age": 80})


def test_real_world_probabilities_are_near_those_of_cmp_rel():
    lx, rates, answers = sire(), finnish_rates(), r_answers("population")
    fit = lexis.poisson(lx, "ns(fot, knots=[0, 0.2, 0.6, 1.5, 4, 9]) * ns(age, df=3)", excess=rates)
    model = lexis.MultiState({(0, "Cancer"): fit, (0, "Other"): rates})
    start = lx.data.sort_values("age")[["sex", "age", "period"]][10::20]
    times = np.array(answers["days"]) / YEAR
    found = model.occupancy(start, times, average=True, states=["Cancer", "Other"])
    theirs = np.column_stack(list(answers["cmp_rel"].values())).ravel()
    # A model against a nonparametric estimate: they share their data, but not their assumptions.
    assert_allclose(found["estimate"], theirs, atol=0.005)


def test_bad_input():
    model, start = lexis.MultiState({("Alive", "Dead"): 0.1}, scales="age"), {"age": 60}
    rates = pd.DataFrame({"rate": [0.02]})
    with pytest.raises(LexisError, match="until maps"):
        lexis.years_lost(model, rates, start, until=90)
    with pytest.raises(LexisError, match="already past"):
        lexis.years_lost(model, rates, start, until={"age": 50})
    with pytest.raises(LexisError, match="model must be"):
        lexis.years_lost(0.1, rates, start, until={"age": 90})


def test_the_result_has_the_starting_age():
    model = lexis.MultiState({("Alive", "Dead"): 0.1}, scales="age")
    given = model, pd.DataFrame({"rate": [0.02]})
    each = lexis.years_lost(*given, {"age": [70, 60, 70]}, until={"age": [85, 80]})
    assert each["age_start"].tolist() == [70, 70, 60, 60, 70, 70]
    options = {"until": {"age": 80}, "average": True}
    assert lexis.years_lost(*given, {"age": [60, 60]}, **options)["age_start"].item() == 60
    assert "age_start" not in lexis.years_lost(*given, {"age": [60, 70]}, **options)


def test_whole_lifetimes_by_algebra():
    lx = follow(patients(300, seed=1))
    deaths = (lx["lex_next"] == 1).sum()
    life, reaching = lx["lex_dur"].sum() / deaths, np.exp(-0.1)
    rates = pd.DataFrame({"age": ["<70", "70+"], "rate": [0.01, 0.05]})
    given = lexis.poisson(lx, "1"), rates, {"age": [60, 75]}
    lost = lexis.years_lost(*given, until={"age": [np.inf, 80]})
    population = np.array([(1 - reaching) / 0.01 + reaching / 0.05, 20])
    assert_allclose(lost["alive_population"][::2], population, rtol=1e-12)
    assert_allclose(lost["estimate"][::2], population - life, atol=1e-4 * life)
    assert_allclose(lost["se"][::2], life / deaths**0.5, rtol=1e-3)
    assert lost["age_start"].tolist() == [60, 60, 75, 75]
    assert "extrapolation" in lost["left_out"][0]
    finite = lexis.years_lost(*given, until={"age": 80})
    assert_allclose(lost["estimate"][1::2], finite["estimate"])
    mean = lexis.years_lost(*given, until={"age": np.inf}, average=True)
    assert_allclose(mean["estimate"], lost["estimate"][::2].mean())


def test_whole_lifetimes_need_rates_without_end():
    model = lexis.MultiState({("Alive", "Dead"): 0.1}, scales="age")
    closed = pd.DataFrame({"age": ["60-69", "70-79"], "rate": [0.01, 0.05]})
    with pytest.raises(LexisError, match="nearest"):
        lexis.years_lost(model, closed, {"age": 70}, until={"age": np.inf})
    rates = lexis.ReferenceRates(closed, outside="nearest")
    lost = lexis.years_lost(model, rates, {"age": 70}, until={"age": np.inf})
    assert lost["estimate"].item() == pytest.approx(10, abs=1e-3)
    with pytest.raises(LexisError, match="infinite"):
        model.occupancy({"age": 70}, until={"age": np.inf})
    with pytest.raises(LexisError, match="infinite"):
        lexis.years_lost(model, rates, {"age": 70}, until={"age": -np.inf})
