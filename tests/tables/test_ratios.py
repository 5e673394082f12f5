import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from tests.support import r_answers, register

# Coronary deaths among British doctors (Doll and Hill 1966).
DOCTORS = pd.DataFrame(
    {
        "smoker": [0] * 5 + [1] * 5,
        "age": [35, 45, 55, 65, 75] * 2,
        "events": [2, 12, 28, 28, 31, 32, 104, 206, 186, 102],
        "person_time": [18790, 10673, 5710, 2585, 1462, 52407, 43248, 28612, 12663, 5317],
    }
)


@pytest.mark.parametrize("case", range(8))
def test_exact_limits_are_those_of_poisson_test(case):
    theirs = r_answers("ratios")
    events = [theirs["counts"][group][case] for group in "ab"]
    table = pd.DataFrame({"g": list("ab"), "events": events, "person_time": [2801, 1902]})
    found = lexis.rate_ratios(table, "g", reference="b", level=0.9).iloc[0]
    for limit in ("lower", "upper"):
        assert found[limit] == pytest.approx(float(theirs[limit][case]), rel=1e-10)


def test_the_doctors_have_the_published_ratios():
    assert lexis.rate_ratios(DOCTORS, "smoker")["estimate"].round(2).tolist() == [1, 1.72]
    adjusted = lexis.rate_ratios(DOCTORS, "smoker", over="age").iloc[1]
    assert adjusted[["estimate", "lower", "upper"]].round(2).tolist() == [1.42, 1.15, 1.76]


def test_adjusted_limits_cover_in_sparse_strata():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"g": np.repeat([0, 1], 150), "s": np.tile(range(150), 2)})
    table["person_time"] = rng.uniform(0.1, 1, 300)
    means = table["person_time"] * np.tile(rng.uniform(0.2, 1, 150), 2) * (1 + table["g"])
    found = pd.concat(
        lexis.rate_ratios(table.assign(events=rng.poisson(means)), "g", over="s")[1:]
        for _ in range(200)
    )
    assert ((found["lower"] < 2) & (found["upper"] > 2)).mean() == pytest.approx(0.95, abs=0.045)


def test_ratios_of_smrs():
    us = lexis.datasets.load("us_mortality").rename(columns={"year": "period"})
    smrs = lexis.smr(register(), us, by="lex_state")
    ratios = lexis.rate_ratios(smrs, "lex_state", reference="Ill")
    assert_allclose(ratios["estimate"], smrs["estimate"] / smrs["estimate"][1])


def test_missing_groups_and_strata_are_kept():
    table = DOCTORS.assign(smoker=DOCTORS["smoker"].replace(1, np.nan))
    table["age"] = table["age"].replace(35, np.nan)
    assert_allclose(
        lexis.rate_ratios(table, "smoker", over="age").iloc[:, 1:],
        lexis.rate_ratios(DOCTORS, "smoker", over="age").iloc[:, 1:],
    )


def test_groups_with_no_stratum_in_common_have_no_ratio():
    with pytest.warns(lexis.LexisWarning, match=r"no ratio for \(smoker 1\)"):
        found = lexis.rate_ratios(DOCTORS.iloc[[0, 1, 8, 9]], "smoker", over="age")
    assert np.isnan(found["estimate"][1])


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (DOCTORS, {"reference": 2}, "given as reference"),
        (DOCTORS, {"over": "smoker"}, "not also in over"),
        (DOCTORS[:5], {}, "two groups"),
        (DOCTORS.assign(person_time=0), {}, "events but no person_time"),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(lexis.LexisError, match=message):
        lexis.rate_ratios(table, "smoker", **options)


def test_the_ends_of_bands_are_kept_and_are_no_strata():
    table = DOCTORS.assign(age_end=DOCTORS["age"] + 10)
    by_age = lexis.rate_ratios(table, "age", over="smoker")
    assert by_age["age_end"].tolist() == [45, 55, 65, 75, 85]
    assert by_age.drop(columns="age_end").equals(lexis.rate_ratios(DOCTORS, "age", over="smoker"))
    assert lexis.rate_ratios(table, ["age", "age_end"], over="smoker").equals(by_age)
    followed = lexis.rate_ratios(register(), "age", split={"age": [50, 70, 80]}, to_state="Dead")
    assert list(followed)[:3] == ["age", "age_end", "events"]
    # A last band may end at each group's own oldest age.
    table.loc[9, "age_end"] = 80
    adjusted = lexis.rate_ratios(table, "smoker", over=["age", "age_end"])
    assert adjusted.equals(lexis.rate_ratios(DOCTORS, "smoker", over="age"))


def test_groups_with_other_bands_are_refused():
    table = DOCTORS.assign(age_end=DOCTORS["age"] + 10).drop(1)
    table.loc[0, "age_end"] = 55
    with pytest.raises(lexis.LexisError, match="'age' from 35 ends at 45 in some rows and at 55"):
        lexis.rate_ratios(table, "smoker", over="age")
