"""Formulas: the time bases, and the columns and names that trip patsy on its own."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError, LexisWarning
from tests.support import follow, random_cohort


@pytest.fixture(scope="module")
def people():
    return random_cohort(0, n=200)


def coefficients(people, formula):
    return lexis.poisson(follow(people), formula).params.to_numpy()


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(
    "options", [{"df": 5}, {"knots": [0.01, 0.02, 30], "include_intercept": True}]
)
def test_bs_is_patsys(degree, options):
    x = np.append(np.random.default_rng(0).exponential(20, 100), [0, 0.005, 0.015])
    theirs = patsy.bs(x, degree=degree, **options)
    assert_allclose(lexis.bs(x, degree=degree, **options), theirs, atol=1e-12)


def test_fractional_polynomials():
    x = np.array([0.5, 2.0])
    expected = np.column_stack([1 / (x + 1), np.log(x + 1), np.log(x + 1) ** 2, (x + 1) ** 2])
    assert_allclose(lexis.fp(x, [-1, 0, 0, 2], shift=1), expected)


def test_ns_remembers_its_knots_in_statsmodels(people):
    from lexis import ns  # noqa: F401 - the formula reads it

    fit = smf.ols("t1 ~ ns(x, df=3)", people).fit()
    assert_allclose(fit.predict(people.head(2)), fit.fittedvalues[:2])


def test_automatic_knots_lie_at_the_events_whatever_the_split(people):
    lx = follow(people)
    expected = np.quantile(people.t1[people.event == 1], [0.125, 0.375, 0.625, 0.875])
    for data in (lx, lx.split(t=0.7)):
        fit = lexis.poisson(data, "ns(t, df=3)", at="start")
        assert_allclose(fit.knots["ns(t, df=3)"], expected)


def test_tied_knots_move_to_the_distinct_values(people):
    people = people.assign(dose=np.where(people.index % 5, 0, people.index % 7))
    knots = lexis.poisson(follow(people), "ns(dose, df=2)").knots["ns(dose, df=2)"]
    distinct = people.dose[people.event == 1].unique()
    assert_allclose(knots, np.quantile(distinct, [1 / 6, 1 / 2, 5 / 6]))


@pytest.mark.parametrize("dtype", ["int8", "uint8", "Int64", "Float32", "object", "int64[pyarrow]"])
def test_number_types_do_not_matter(people, dtype):
    whole = (people.x * 20 + 60).round().astype(int)
    expected = coefficients(people.assign(x=whole), "I(x * x)")
    assert_allclose(coefficients(people.assign(x=whole.astype(dtype)), "I(x * x)"), expected)


@pytest.mark.parametrize(
    ("column", "dtype"), [("z", "Int8"), ("z", "boolean"), ("g", "string"), ("g", "category")]
)
def test_missing_values_of_any_type_are_left_out(people, column, dtype):
    holed = people.assign(**{column: people[column].astype(dtype).mask(people.index < 5)})
    with pytest.warns(LexisWarning, match=f"5 persons.*missing '{column}'"):
        assert_allclose(coefficients(holed, column), coefficients(people[5:], column))


def test_columns_named_like_functions(people):
    log = "not a function"  # noqa: F841 - must not hide the formula's own
    renamed = people.rename(columns={"x": "I", "g": "C", "z": "my z"})
    assert_allclose(
        coefficients(renamed, "C(C) + I(I ** 2) + log(1 + Q('my z'))"),
        coefficients(people, "C(g) + I(x ** 2) + log(1 + z)"),
    )


def test_methods_and_the_callers_functions_work(people):
    def doubled(x):
        return 2 * x

    fit = lexis.poisson(
        follow(people), "g.isin(['a', 'b']) + doubled(x) + z.map(lambda v: v + 0.0)"
    )
    assert_allclose(fit.params, coefficients(people.assign(x=2 * people.x), "I(g != 'c') + x + z"))


@pytest.mark.parametrize(
    "formula",
    [
        "I(x - x.mean())",
        "I(x > np.median(x))",
        "pd.qcut(x, 3)",
        "x.rank()",
        "x.cumsum()",
        "I(x + outside)",
    ],
)
def test_a_term_must_not_depend_on_other_rows(people, formula):
    outside = np.arange(len(people))  # noqa: F841 - the formula reads it
    with pytest.raises(LexisError, match="from that row alone|cannot be evaluated"):
        lexis.poisson(follow(people), formula)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("ns(x)", "either knots"),
        ("ns(x, 4)", "two or more distinct knots"),
        ("ns(x, knots=[1, 1, 2])", "distinct knots"),
        ("ns(x, knot=[1, 2])", "wrong arguments"),
        ("ns(x, df=0)", "whole number from 1"),
        ("ns(g, df=2)", "needs numbers"),
        ("ns(x, knots=np.quantile(x, [0.1, 0.9]))", "Only the first argument"),
        ("bs(t, knots=[0, 1, 99])", "inner knots"),
        ("bs(t, df=5, degree=4)", "1, 2 or 3"),
        ("band(x)", "Give the breaks"),
        ("C(g, levels=['a', 'b'])", "does not list 'c'"),
        ("spline(x)", "no function 'spline'"),
        ("people", "no column 'people'"),
        ("day", "lexis.to_years"),
        ("stray", r"'stray' should hold numbers, but has 'n/a' in 1 row \(row 3\).*id 4"),
        ("text", "numbers as text"),
    ],
)
def test_bad_formulas(people, formula, message):
    text = people.x.round(1).astype(str)
    people = people.assign(
        day=pd.Timestamp("2000-01-01"), text=text, stray=text.mask(people.index == 3, "n/a")
    )
    with pytest.raises(LexisError, match=message):
        coefficients(people, formula)


def test_labels_that_are_numbers_or_look_alike(people):
    coded = people.assign(g=people.g.map({"a": "01", "b": "02", "c": "3x"}))
    assert_allclose(coefficients(coded, "C(g)"), coefficients(people, "g"))
    with pytest.warns(LexisWarning, match="differ only in case or spaces"):
        coefficients(people.assign(g=people.g.replace("c", "A ")), "g")
    with pytest.warns(LexisWarning, match="only the level 'a'"):
        coefficients(people.assign(g="a"), "g + x")
