"""`compare` takes fits that are nested, whatever their names, and refuses all others."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError
from tests.support import follow, random_cohort

MODELS = [lexis.poisson, lexis.cox]
NESTED = [
    ("x", "ns(x, df=3)"),
    ("ns(x, knots=[-2, 0, 2])", "ns(x, knots=[-2, -1, 0, 2])"),
    ("band(x, [0])", "band(x, [-1, 0, 1])"),
    ("I(g == 'a')", "g"),
    ("z", "z + x:band(t, [0, 1])"),
    ("x", "x:band(t, [0, 1])"),
    ("x + offset(0.5 * z)", "x + z"),
    ("I(x + z)", "x + z"),
]
NOT_NESTED = [
    ("x", "g"),
    ("x + z", "x + g"),
    ("ns(x, df=3)", "ns(x, df=4) + z"),
    ("x", "band(x, [-1, 0, 1])"),
    ("band(x, [0.3])", "band(x, [-1, 0, 1])"),
    ("x:log(t + 1)", "x + x:t + z"),
    ("x + offset(z)", "x + g"),
    ("s(x)", "z + g + ns(x, df=2)"),
]


@cache
def cohort():
    people = random_cohort(4, n=600)
    return follow(
        people.assign(centred=10 * people["x"] - 3, is_a=people["g"] == "a", k=people.index % 60)
    )


def without_records(fit):
    return pickle.loads(pickle.dumps(fit))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("formulas", NESTED, ids=" in ".join)
def test_nested_fits_pass(model, formulas):
    smaller, larger = model(cohort(), formulas[0]), model(cohort().split(t=0.7), formulas[1])
    test = lexis.compare(smaller, larger)
    assert_allclose(test.statistic, 2 * (larger.llf - smaller.llf))
    assert lexis.compare(without_records(smaller), without_records(larger)) == test


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("formulas", NOT_NESTED, ids=" in ".join)
def test_others_are_refused(model, formulas):
    fits = [model(cohort(), formula) for formula in formulas]
    for pair in (fits, map(without_records, fits)):
        with pytest.raises(LexisError, match=r"not nested.*aic"):
            lexis.compare(*pair)


@pytest.mark.parametrize("model", MODELS)
def test_columns_count_by_their_values(model):
    other = follow(cohort().data.rename(columns={"lex_id": "id"}).pipe(_as_given)[::-1], id="id")
    larger = model(other.split(t=0.5), "x + g")
    expected = lexis.compare(model(cohort(), "x + I(g == 'a')"), larger)
    assert_allclose(
        lexis.compare(model(cohort(), "centred + is_a"), larger).pvalue, expected.pvalue
    )
    changed = cohort().assign(x=cohort()["x"] ** 2)
    with pytest.raises(LexisError, match="not nested"):
        lexis.compare(model(changed, "x"), larger)


def _as_given(rows):
    own = rows.assign(
        t0=rows["t"], t1=rows["t"] + rows["lex_dur"], event=rows["lex_next"].astype(int)
    )
    return own[["id", "t0", "t1", "event", "x", "g"]]


def test_baselines():
    coarse, fine, other = (
        lexis.poisson(cohort(), f"band(t, {edges}) + x")
        for edges in ([0, 2], [0, 1, 2], [0, 1, 1.5, 3])
    )
    assert lexis.compare(coarse, fine).df == 1
    with pytest.raises(LexisError, match="first's 'baseline'"):
        lexis.compare(coarse, other)


def test_a_rate_model_and_one_for_the_smr():
    lx = cohort().assign(usual=np.where(cohort()["z"] == 1, 0.3, 0.5))
    smr = lexis.poisson(lx, "1", expected="usual")
    with pytest.raises(LexisError, match=r"reference rates.*aic"):
        lexis.compare(smr, lexis.poisson(lx, "x"))
    with pytest.raises(LexisError, match=r"reference rates.*aic"):
        lexis.compare(lexis.poisson(lx, "1"), lexis.poisson(lx, "x", expected="usual"))
    assert lexis.compare(smr, lexis.poisson(lx, "z")).df == 1  # a rate for each reference cell


def test_matched_sets():
    rows = random_cohort(5, n=300).assign(group=lambda rows: rows.index // 5)
    rows = rows[rows.groupby("group")["event"].transform("nunique") > 1]
    fits = {
        f: lexis.clogit(rows, f, case="event", strata="group") for f in ("x", "g", "ns(x, df=2)")
    }
    assert lexis.compare(fits["x"], fits["ns(x, df=2)"]).df == 1
    with pytest.raises(LexisError, match="not nested"):
        lexis.compare(fits["x"], fits["g"])


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("errors", [{"cluster": "k"}, {"sampling_weights": "k"}])
def test_with_a_sandwich_the_test_is_walds(model, errors):
    def fit(formula):
        return model(cohort(), formula, **errors)

    assert_allclose(lexis.compare(fit("x"), fit("x + g")).pvalue, fit("x + g").wald("g").pvalue)
    expected = fit("x + I(x ** 2) + I(x ** 3)").wald(["I(x ** 2)", "I(x ** 3)"])
    found = lexis.compare(fit("centred"), fit("I(x + x ** 2) + I(x ** 2) + I(x ** 3 - x)"))
    assert_allclose([found.statistic, found.df], [expected.statistic, 2], rtol=1e-6)
    free = fit("x + z")
    found = lexis.compare(fit("x + offset(0.5 * z)"), free)
    assert_allclose(found.statistic, ((free.params["z"] - 0.5) / free.bse["z"]) ** 2)


def test_walds_test_of_coarser_bands():
    fine = lexis.poisson(cohort(), "band(t, [0, 1, 2]) + x", cluster="k")
    step = fine.contrast(pd.DataFrame([[1, -1, 0, 0]], columns=fine.params.index)).iloc[0]
    test = lexis.compare(lexis.poisson(cohort(), "band(t, [0, 2]) + x", cluster="k"), fine)
    assert_allclose(test.pvalue, 2 * scipy.stats.norm.sf(abs(step["estimate"] / step["se"])))
    with pytest.raises(LexisError, match="Only the first fit has sandwich standard errors"):
        lexis.compare(fine, lexis.poisson(cohort(), "band(t, [0, 1, 2]) + x + z"))
