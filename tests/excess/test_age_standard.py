"""Age-standardised net survival from an excess fit."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError
from tests.excess.cohorts import follow, persons, rates

STANDARD = {"<60": 1, "60-69": 2, "70+": 5}
LIMITS = ["estimate", "se", "lower", "upper"]


@cache
def fitted(formula):
    frame = persons()
    lx = follow(frame.assign(group=np.digitize(frame["age0"], [60, 70])))
    return lx, lexis.poisson(lx, formula, excess=rates())


def test_constant_rates_in_groups_by_algebra():
    lx, fit = fitted("0 + C(group)")
    found = fit.survival(lx.data, 5, average=True, standard=STANDARD)
    cumulative, weights = 5 * np.exp(fit.params.to_numpy()), np.array([1, 2, 5]) / 8
    parts = weights * np.exp(-cumulative)
    se = np.sqrt(((parts * cumulative * fit.bse.to_numpy()) ** 2).sum())
    assert_allclose(found[["estimate", "se"]].iloc[0], [parts.sum(), se], rtol=1e-8)
    assert found["lower"].item() < parts.sum() < found["upper"].item()
    assert found.attrs["label"].quantity == "age-standardised net survival"
    free = lexis.relative_survival(lx, rates(), scale="t", times=5, standard=STANDARD)
    assert abs(free["estimate"].item() - parts.sum()) < free["se"].item()


def test_it_is_a_mean_over_repeated_rows():
    _, fit = fitted("ns(t, df=2) + age + x")
    rows = pd.DataFrame({"age": [52.0, 59, 60, 75, 40], "x": [0, 1, -1, 2, 0]})
    expected = fit.survival(rows.iloc[[0, 1, 2, 2, 3, 3, 3, 3]], [1, 5], average=True)[LIMITS]
    weights = {70: 2, 0: 0, 50: 1, 60: 1}
    labels = rows.assign(band=["50-54", "55-59", "60-69", "70+", "<50"])
    for start, age in [(rows, None), (rows.assign(a=rows["age"]), "a"), (labels, "band")]:
        found = fit.survival(start, [1, 5], average=True, standard=weights, age=age)
        assert_allclose(found[LIMITS], expected, rtol=1e-9)


def test_a_later_start_is_grouped_by_the_age_at_the_origin():
    _, fit = fitted("ns(t, df=2) + age + x")
    rows = pd.DataFrame({"age": [61, 63], "t": 2, "x": [0, 1]})
    found = fit.survival(rows, 3, average=True, standard={0: 3, 60: 1})
    assert_allclose(found[LIMITS], fit.survival(rows.iloc[[0, 0, 0, 1]], 3, average=True)[LIMITS])


def test_ages_in_days_and_a_cox_fit():
    frame = persons().eval("age0 = age0 * 365.25").eval("end = end * 365.25")
    timing = {"entry": {"t": 0, "age": "age0"}, "exit": {"t": "end"}, "unit": "days"}
    lx = lexis.Lexis(frame, **timing, entry_state="Alive", exit_state="dead")
    fit = lexis.cox(lx, "x", scale="t")
    found = fit.survival(lx.data, 1000, average=True, standard=STANDARD)["estimate"].item()
    each = fit.survival(lx.data, 1000)["estimate"]
    means = each.groupby(np.digitize(lx.data["age"] / 365.25, [60, 70])).mean()
    assert found == pytest.approx(means @ [1, 2, 5] / 8, rel=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"standard": "icss1"}, "No row of start is in the standard's age group 15"),
        ({"standard": {60: 1}}, "no group for rows"),
        ({"standard": "world"}, "icss1"),
        ({"standard": STANDARD, "age": "agee"}, "agee"),
        ({"standard": STANDARD, "age": "wide"}, "no group for rows"),
        ({"standard": STANDARD, "average": False}, "average=True"),
        ({"age": "age"}, "standard="),
    ],
)
def test_bad_input(options, message):
    lx, fit = fitted("0 + C(group)")
    with pytest.raises(LexisError, match=message):
        fit.survival(lx.data.assign(wide="50-79"), 5, **{"average": True} | options)
