"""Person-time from counts, against Epi's N2Y and the lives of a simulated population."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError, LexisWarning
from tests.support import r_answers, reference_data

NAMES = {"age": "age", "period": "period", "count": "n"}


def counts(ages=range(4), periods=range(2000, 2004)):
    table = pd.MultiIndex.from_product([ages, periods], names=["age", "period"]).to_frame(False)
    return table.assign(n=1000)


def test_triangles_agree_with_epi_and_add_up_to_squares():
    table, r = reference_data("N.dk").sample(frac=1, random_state=1), r_answers("trends")
    names = {"age": "A", "period": "P", "count": "N", "by": "sex"}
    triangles = lexis.population_time(table, **names, triangles=True)
    found = triangles.query("sex == 2 and P < 1973 and A in (0, 1, 50, 98, 99)")
    found = found.sort_values(["mean_A", "mean_P"])[["mean_A", "mean_P", "person_time"]]
    assert_allclose(found, pd.DataFrame(r["triangles"]), rtol=1e-12)
    squares = lexis.population_time(table, **names)
    assert_allclose(
        squares["person_time"], triangles.groupby(["sex", "A", "P"])["person_time"].sum()
    )


@pytest.mark.parametrize("step", [1, 5])
def test_a_simulated_population(step):
    rng, size = np.random.default_rng(1), 200_000
    # Cohorts differ in size, so that a triangle given to the wrong one would show.
    born = 2000 + step * (rng.choice(10, size, p=np.tile([0.07, 0.13], 5)) - 7 + rng.random(size))
    died = born + rng.exponential(30 * step, size)
    table = counts(range(0, 6 * step, step), range(2000, 2000 + 4 * step, step))
    table["n"] = [
        ((born <= p - a) & (born > p - a - step) & (died > p)).sum()
        for a, p in zip(table["age"], table["period"], strict=True)
    ]
    found = lexis.population_time(table, **NAMES, triangles=True)
    for cell in found.query(f"0 < age < {5 * step}").itertuples():
        own = (born >= cell.cohort) & (born < cell.cohort + step)
        start = np.maximum(born[own] + cell.age, cell.period)
        end = np.minimum(np.minimum(born[own] + cell.age, cell.period) + step, died[own])
        time = np.maximum(end - start, 0)
        assert_allclose(cell.person_time, time.sum(), rtol=0.015)  # 3 errors of random birthdays
        middle = (start + end) / 2
        means = [np.average(x, weights=time) for x in (middle - born[own], middle)]
        assert_allclose([cell.mean_age, cell.mean_period], means, rtol=0, atol=0.01 * step)


def test_triangles_merge_with_events_and_are_fitted_at_their_means():
    time = lexis.population_time(
        counts(range(40, 70, 5), range(1980, 2020, 5)), **NAMES, triangles=True
    )
    rate = np.exp(-4 + 0.08 * (time["mean_age"] - 60)) * 1.02 ** (time["mean_period"] - 2000)
    cases = time[["age", "period", "cohort"]].astype(int).assign(events=rate * time["person_time"])
    fit = lexis.age_period_cohort(time.merge(cases, validate="1:1"), df=2, reference_cohort=1940)
    assert_allclose(fit.deviance, 0, atol=1e-8)
    assert_allclose(fit.effects({"age": 60})["estimate"], np.exp(-4))


def test_a_steep_last_class_gets_no_negative_time():
    table = counts().assign(n=lambda t: np.where(t["age"] == 3, 100, 1000))
    with pytest.warns(LexisWarning, match="At 'age' 3, the counts change too steeply"):
        found = lexis.population_time(table, **NAMES, triangles=True)
    assert found.query("age == 3 and period == 2000")["person_time"].tolist() == [100, 0]


def test_groups_keep_their_own_dates_and_missing_labels():
    table = pd.concat([counts().assign(g="a"), counts(periods=[1990, 1991]).assign(g=None)])
    found = lexis.population_time(table, **NAMES, by="g")
    assert found.groupby("g", dropna=False)["person_time"].sum().tolist() == [12_000, 4000]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (counts().drop(5), {}, "no count for the 'age' '1 in 2001'"),
        (counts().drop(5).assign(sex=1), {"by": "sex"}, "where sex = 1"),
        (pd.concat([counts(), counts()]), {}, "Several rows.*by="),
        (counts(periods=[2000, 2001, 2003]), {}, "'period' has unequal steps.*2001 to 2003"),
        (counts(ages=[0, 1, 5, 10]), {}, "'age' has unequal steps"),
        (counts(ages=[0, 5, 10]), {}, "5 wide, but the dates in 'period' are 1 apart"),
        (counts(periods=[2000]), {}, "only the value 2000"),
        (counts().assign(n=-1), {}, "negative"),
        (counts(ages=["0-4", "5-9"]), {}, "years as numbers"),
        (counts().iloc[:0], {}, "no rows"),
        (counts(), {"by": "age"}, "different columns"),
        (counts().assign(cohort=1), {"by": "cohort", "triangles": True}, "clashes"),
        (counts(), {"triangles": "no"}, "True or False"),
    ],
)
def test_bad_counts(table, options, message):
    with pytest.raises(LexisError, match=message):
        lexis.population_time(table, **NAMES, **options)
