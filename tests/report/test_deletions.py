"""drop1 and compare, against R and against refits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lexis
from tests.support import follow, r_answers, random_cohort

PEOPLE = random_cohort(5, 300).assign(unit=lambda d: d.index % 30, r=0.1, w=lambda d: 1 + d.z)
LX = follow(PEOPLE)
BANDS = "band(tfe, [0, 200, 400])"


@pytest.fixture(scope="module")
def incomplete(lung):
    data = lung.data
    return lung.assign(
        ecog=data["ph.ecog"].clip(upper=2), loss=data["wt.loss"], set=data.index // 6
    )


def assert_as_r(tests, name):
    for column, expected in r_answers("deletions")[name].items():
        assert_allclose(tests[column], expected[: len(tests)], rtol=1e-7)
    assert set(tests["test"]) == {"likelihood ratio"}


@pytest.mark.filterwarnings("ignore:Left out")
def test_drop1_equals_rs_on_the_same_records(incomplete):
    lx = incomplete
    tests = lexis.poisson(lx, f"{BANDS} + loss + C(ecog) * C(sex)").drop1()
    assert tests.index.tolist() == [BANDS, "loss", "C(ecog):C(sex)"]
    assert_as_r(tests, "bands")
    formula = "ns(tfe, knots=[50, 300, 700]) + loss + C(sex) * age"
    split = lx.query("ecog == ecog").split(tfe=100)
    assert_as_r(lexis.poisson(split, formula, at="start").drop1(), "spline")
    assert_as_r(lexis.cox(lx, "loss + C(ecog) + C(sex) * age", ties="efron").drop1(), "cox")
    rows = lx.data.assign(dead=lx.data["lex_next"] == "Dead")
    assert_as_r(lexis.clogit(rows, "loss + C(ecog)", case="dead", strata="set").drop1(), "clogit")


def test_compare_equals_rs_anova(incomplete):
    lx = incomplete.query("ecog == ecog and loss == loss")
    formulas = ["1", BANDS, f"{BANDS} + C(ecog)", f"{BANDS} + C(ecog) + loss"]
    fits = [lexis.poisson(lx, formula) for formula in formulas]
    tests = lexis.compare(*fits)
    assert tests.index.tolist() == formulas and np.isnan(tests["pvalue"].iloc[0])
    assert tests["aic"].tolist() == [fit.aic for fit in fits]
    assert_as_r(tests[1:], "anova")
    with pytest.raises(lexis.LexisError, match=r"Comparing 'band.* with '1 .*smaller fit first"):
        lexis.compare(fits[0], fits[1], lexis.poisson(lx, "1"))


@pytest.mark.parametrize(
    ("model", "terms", "options"),
    [
        (lexis.poisson, ["ns(t, df=3)", "x", "g"], {}),
        (lexis.poisson, ["fp(t, [0])", "band(t, [0, 2])", "x"], {}),
        (lexis.poisson, ["band(t):g", "x"], {"split": {"t": [0, 1]}, "frequency_weights": "w"}),
        (lexis.poisson, ["band(t)", "x"], {"split": {"t": "events"}}),
        (lexis.poisson, ["0 + g", "x"], {"expected": "r"}),
        (lexis.poisson, ["ns(t, df=2)", "x"], {"excess": "r"}),
        (lexis.cox, ["x:log(t)", "g"], {"strata": "z"}),
        (lexis.cox, ["x"], {"frequency_weights": "w", "ties": "efron"}),
    ],
)
@pytest.mark.parametrize("offset", ["", " + offset(0.3 * z)"])
def test_drop1_equals_a_refit(model, terms, options, offset):
    fit = model(LX, " + ".join(terms) + offset, **options)
    tests = fit.drop1()
    assert len(tests) == len(terms) and set(tests["test"]) == {"likelihood ratio"}
    for term, (_, row) in zip(terms, tests.iterrows(), strict=True):
        rest = " + ".join(other for other in terms if other != term) or "1"
        smaller = model(LX, rest + offset, **options)
        assert_allclose(row["statistic"], 2 * (fit.llf - smaller.llf), atol=1e-6)
        assert row["df"] == fit.params.count() - smaller.params.count()


def test_the_baseline_leaves_what_other_terms_need():
    fit = lexis.poisson(LX, "g + g:band(t, [0, 1]) + x")
    expected = lexis.compare(lexis.poisson(LX, "g + x"), fit)
    assert_allclose(fit.drop1().iloc[0, :3].tolist(), list(vars(expected).values()), rtol=1e-7)
    robust = lexis.poisson(LX, fit.formula, cluster="unit").drop1()
    assert robust["test"].tolist() == ["none", "wald"]


@pytest.mark.parametrize(
    ("terms", "whole"),
    [
        (["g:x", "C(z):x"], "x + g:x + C(z):x"),
        (["C(g, Sum):ns(x, df=2)", "C(z):ns(x, df=2)"], "ns(x, df=2) + (g + C(z)):ns(x, df=2)"),
        (["g:I(x > 0)", "g:C(z)"], "g + g:I(x > 0) + g:C(z)"),
        (["I(x > 0):g", "C(z):g"], "g + g:I(x > 0) + g:C(z)"),
        (["I(t > 1):x", "g:x"], "x + I(t > 1):x + g:x"),
    ],
)
@pytest.mark.parametrize("model", [lexis.poisson, lexis.cox])
def test_a_term_leaves_the_margin_that_it_shares(model, terms, whole):
    fit = model(LX, " + ".join(terms) + " + offset(0.3 * z)")
    for rest, (_, row) in zip(terms[::-1], fit.drop1().iterrows(), strict=True):
        expected = lexis.compare(model(LX, rest + " + offset(0.3 * z)"), fit)
        assert_allclose(row[:3].tolist(), list(vars(expected).values()), rtol=1e-6)
    shared, apart = (model(LX, f, cluster="unit").drop1() for f in (" + ".join(terms), whole))
    assert set(shared["test"]) == {"wald"}
    assert_allclose(shared.iloc[:, :3], apart.iloc[:, :3], rtol=1e-6)


def test_sandwich_errors_give_wald_tests():
    fit = lexis.poisson(LX, "band(t, [0, 1]) + g + x", cluster="unit")
    tests = fit.drop1()
    assert set(tests["test"]) == {"wald"}
    assert_allclose(tests["pvalue"], [fit.wald(term).pvalue for term in tests.index])
    rates = lexis.poisson(LX, "0 + g", cluster="unit").drop1()
    assert_allclose(rates["pvalue"], lexis.poisson(LX, "g", cluster="unit").wald("g").pvalue)


def test_penalised_terms_have_their_own_tests():
    fit = lexis.cox(LX, "s(x, k=5) + re(unit) + z + z:re(g)")
    tests = fit.drop1()
    assert tests["test"].tolist() == ["wald, approximate"] + 2 * ["variance, approximate"]
    assert_allclose(np.sort(tests["pvalue"]), np.sort(fit.smooths()["pvalue"]))


def test_a_term_that_another_repeats_has_no_freedom():
    with pytest.warns(lexis.LexisWarning, match="aliased"):
        tests = lexis.cox(LX, "x + I(2 * x) + z").drop1()
    assert tests["df"].tolist() == [0, 0, 1] and tests["pvalue"].isna().sum() == 2
