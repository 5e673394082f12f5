"""Age-period-cohort models against Epi's apc.fit, and between the forms that data may take."""

import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError, LexisWarning
from tests.support import r_answers, reference_data, register

LIMITS = ["estimate", "lower", "upper"]
KNOTS = {"age": [50, 65, 75, 85], "period": [1995, 2003, 2011], "cohort": [1920, 1932, 1950]}
AT = {"age": [50, 70, 85], "period": [1996, 2004, 2012], "cohort": [1922, 1935, 1955]}


@cache
def danish():
    table = reference_data("testisDK").query("15 <= A < 65")
    knots = {
        "age": [18, 24, 30, 38, 48, 60],
        "period": [1950, 1965, 1980, 1993],
        "cohort": [1900, 1925, 1940, 1950, 1968],
    }
    return lexis.age_period_cohort(
        table.assign(A=table["A"] + 0.5, P=table["P"] + 0.5),
        age="A",
        period="P",
        events="D",
        exposure="Y",
        knots=knots,
        reference_cohort=1940,
    )


def follow_up(**options):
    people = lexis.datasets.register(1500, seed=1)
    dates = {"birth": "birth", "entry": "entry", "exit": "exit"}
    return lexis.Lexis.from_dates(people, **dates, events={"Dead": "death"}, id="id", **options)


def fitted(data, year=1, **options):
    knots = {scale: np.multiply(at, year) for scale, at in KNOTS.items()}
    return lexis.age_period_cohort(data, knots=knots, reference_cohort=1935 * year, **options)


@cache
def exact():
    return fitted(follow_up())


def numbers(fit, year=1):
    at = {scale: np.multiply(x, year) for scale, x in AT.items()}
    return np.vstack([fit.effects(at, per=year)[LIMITS], fit.drift()[LIMITS]])


def grid(ages=range(40, 80, 5), periods=range(1980, 2020, 5)):
    """Expected counts under a pure drift of 2% a year."""
    table = pd.MultiIndex.from_product([ages, periods], names=["age", "period"]).to_frame(False)
    table += 2.5
    rate = np.exp(-6 + 0.08 * (table["age"] - 60)) * 1.02 ** (table["period"] - 2000)
    return table.assign(events=1e5 * rate, person_time=1e5)


@pytest.mark.parametrize("scale", ["age", "period", "cohort"])
def test_effects_agree_with_epi(scale):
    r = r_answers("trends")[scale]
    found = danish().effects().query("effect == @scale").iloc[::7]
    for name in ["at", *LIMITS]:
        assert_allclose(found[name], r[name], rtol=1e-8)


def test_drift_and_models_agree_with_epi():
    r, models = r_answers("trends"), danish().models()
    assert_allclose(danish().drift()[LIMITS].iloc[0], r["drift"], rtol=1e-8)
    models = models.loc[[name.lower() for name in r["models"]]]
    assert_allclose(models["deviance"], r["deviance"], rtol=1e-10)
    assert models["df"].tolist() == r["df"]


def test_a_pure_drift_goes_to_the_cohorts():
    fit = lexis.age_period_cohort(grid(), df=3, reference_cohort=1940)
    effects = fit.effects().set_index(["effect", "at"])["estimate"]
    assert_allclose(fit.drift()["estimate"], 1.02)
    assert_allclose(effects["period"], 1)
    assert_allclose(effects["cohort"], 1.02 ** (effects["cohort"].index - 1940))
    assert_allclose(fit.effects({"age": 60}, per=10)["estimate"], 10 * np.exp(-6))


def test_the_effects_multiply_to_the_fitted_rate():
    at = {"age": [60, 80], "period": [1999, 2010], "cohort": [1939, 1930]}
    product = exact().effects(at)["estimate"].to_numpy().reshape(3, 2).prod(axis=0)
    rates = exact().rate({"age": at["age"], "period": at["period"]})
    assert_allclose(product, rates["estimate"], rtol=1e-10)


def test_the_drift_of_follow_up_is_weighted_by_its_person_time():
    pieces = follow_up().split({"period": 0.25}).data
    time = pieces["lex_dur"].to_numpy()
    at = {"period": pieces["period"] + time / 2, "cohort": pieces["period"] - pieces["age"]}
    lines = {
        scale: np.polyfit(x - 2000, np.log(exact().effects({scale: x})["estimate"]), 1, w=time**0.5)
        for scale, x in at.items()
    }
    assert_allclose(lines["period"], 0, atol=2e-5)  # the error of the midpoint rule
    assert_allclose(np.exp(lines["cohort"][0]), exact().drift()["estimate"], rtol=1e-10)


def test_splits_cuts_days_and_pickles_change_nothing():
    expected = numbers(exact())
    assert_allclose(numbers(fitted(register(1500).split({"age": 10}))), expected, rtol=1e-6)
    assert_allclose(numbers(fitted(follow_up(unit="days"), 365.25), 365.25), expected, rtol=1e-6)
    assert_allclose(numbers(pickle.loads(pickle.dumps(exact()))), expected)


@pytest.mark.parametrize(("unit", "year"), [("years", 1), ("days", 365.25)])
def test_a_tabulation_is_read_at_its_midpoints(unit, year):
    table = lexis.tabulate(follow_up(unit=unit), split={"age": 5 * year, "period": year})
    by_hand = pd.DataFrame(table[["events", "person_time"]].to_dict("list")).assign(
        age=table["age"] / year + 2.5,
        period=table["period"] / year + 0.5,
        person_time=table["person_time"] / year,
    )
    assert_allclose(numbers(fitted(table, year), year), numbers(fitted(by_hand)), rtol=1e-7)


def test_midpoints_are_not_moved_twice_and_lost_breaks_are_noticed():
    table = lexis.tabulate(follow_up(), split={"age": 5, "period": 5})
    expected = numbers(fitted(table))
    moved = table.assign(age=table["age"] + 2.5, period=table["period"] + 2.5)
    with pytest.raises(LexisError, match="'age_end' do not fit"):
        fitted(moved)
    ends = ["age_end", "period_end"]
    assert_allclose(numbers(fitted(moved.drop(columns=ends))), expected)
    assert_allclose(numbers(fitted(moved, at="start")), expected)
    with pytest.raises(LexisError, match="left edges.*'age_end'.*at='start'"):
        fitted(table.drop(columns=ends))
    labels = table["age"].map(lambda age: f"{age:g}-{age + 4:g}")
    assert_allclose(numbers(fitted(table.assign(age=labels))), expected)


def test_open_bands():
    table = lexis.tabulate(follow_up(), split={"age": range(25, 90, 5), "period": 1})
    with pytest.raises(LexisError, match="from 85 to inf is open.*'mean_age'"):
        fitted(table)
    given, closed = table.eval("mean_age = age + 2.5"), table.eval("age_end = age + 5")
    assert_allclose(numbers(fitted(given)), numbers(fitted(closed)))
    with pytest.raises(LexisError, match="'mean_age' lies outside"):
        fitted(table.eval("mean_age = age - 1"))
    with pytest.raises(LexisError, match="breaks that cover all"):
        fitted(lexis.tabulate(follow_up(), split={"age": range(50, 120, 5), "period": 1}))


def test_the_models_are_those_of_poisson():
    smaller = lexis.poisson(follow_up(), f"ns(age, knots={KNOTS['age']}) + period")
    test, models = lexis.compare(smaller, exact()), exact().models()
    change = models.loc["age-drift"] - models.loc["age-period-cohort"]
    assert_allclose(change[["deviance", "df"]], [test.statistic, test.df], atol=1e-6)
    assert_allclose(models.loc["age-drift", "pvalue"], test.pvalue, rtol=1e-5)


def test_awkward_names_and_empty_cells():
    table = pd.concat([grid(), grid().iloc[:1].assign(age=120, events=0, person_time=0)])
    table = table.rename(columns={"age": "age at risk", "period": "class"})
    fit = lexis.age_period_cohort(table, age="age at risk", period="class", df=2)
    assert_allclose(fit.drift()["estimate"], 1.02)
    assert fit.models().loc["age", "df"] == 64 - 3


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (grid(ages=[40, 45, 50]), {}, "3 distinct ages.*df=2 or less"),
        (grid(periods=[2000]), {}, "1 distinct period.*use lexis.poisson"),
        (grid().query("period - age == 1940"), {}, "1 distinct cohort"),
        (grid(), {"reference_cohort": 1800}, "outside the cohorts.*1905 to 1975"),
        (grid(), {"reference_cohort": np.nan}, "outside the cohorts"),
        (grid(), {"reference_cohort": [1940]}, "one time of birth"),
        (grid(), {"knots": [1, 2]}, "must be a dict"),
        (grid(), {"knots": {"cohorts": [1, 2]}}, "Did you mean 'cohort'"),
        (grid(), {"knots": {"age": [50, 50]}}, "distinct, finite"),
        (grid(), {"knots": {"cohort": [10, 20, 30]}}, "lie outside the data"),
        (grid(), {"knots": {"age": [43, 43.5, 44, 44.5, 45]}}, "cannot estimate"),
        (grid(), {"df": 0}, "df"),
        (grid(), {"age": "period", "period": "age"}, "no age in years"),
        (grid(), {"age": "period"}, "both name"),
        (grid(), {"events": "D"}, "no column 'D'"),
        (grid().assign(events=0), {}, "no events"),
        (grid().assign(age="young"), {}, "either numbers or dates"),
        (grid().assign(event_variance=1.0), {}, "sampling weights"),
        (grid().assign(person_time=np.arange(64)), {}, "events but no person-time"),
    ],
)
def test_bad_tables(table, options, message):
    with pytest.raises(LexisError, match=message):
        lexis.age_period_cohort(table, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": "Ill"}, "columns of a table"),
        ({"age": "tfi"}, "time since a state"),
        ({"period": "per"}, "no time scale 'per'"),
    ],
)
def test_bad_follow_up(options, message):
    with pytest.raises(LexisError, match=message):
        lexis.age_period_cohort(register(1500), **options)


def test_effects_far_from_the_data_warn():
    with pytest.warns(LexisWarning, match="far outside"):
        exact().effects({"period": 2050})


def test_the_figure_is_in_years_whatever_the_unit():
    rates, ratios = lexis.plot.age_period_cohort(fitted(follow_up(unit="days"), 365.25))
    drawn = {"age": rates.lines[0], "cohort": ratios.lines[0], "period": ratios.lines[1]}
    for scale, line in drawn.items():
        expected = exact().effects({scale: line.get_xdata()}, per=1000)["estimate"]
        assert_allclose(line.get_ydata(), expected, rtol=1e-6)
    assert "1,000 person-years" in rates.get_ylabel() and "1935" in rates.get_title()
    with pytest.raises(LexisError, match="pair of axes"):
        lexis.plot.age_period_cohort(exact(), ax=rates)
    with pytest.raises(LexisError, match="not DataFrame"):
        lexis.plot.age_period_cohort(exact().effects())
    plt.close("all")
