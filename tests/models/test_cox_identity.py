"""The Poisson model with a factor for time is Cox's model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lexis
from tests.support import follow, r_answers, random_cohort, small

LIMITS = ["estimate", "lower", "upper"]
KNOTS = [0, 25, 100, 500, 1000]
# B. Carstensen's lectures: age, then women against men.
COX = [[1.017158, 0.9989388, 1.035710], [0.5989574, 0.4313720, 0.8316487]]
SPLINE = [[1.016189, 0.9980329, 1.034676], [0.5998287, 0.4319932, 0.8328707]]
# The spline model's published limits come from the iteration before glm's last. With one more
# iteration R gives these, which differ in the sixth digit.
R_SPLINE = r_answers("poisson")["lung"]


def seven_digits(frame):
    return [[float(f"{value:.7g}") for value in row] for row in np.asarray(frame)]


@pytest.mark.parametrize("time", ["band(tfe)", "C(tfe)", "0 + C(tfe)"])
def test_lung_with_a_factor_for_time(lung, time):
    fit = lexis.poisson(lung.split(tfe="all"), f"{time} + age + C(sex)")
    assert seven_digits(fit.ratios(["age", "sex"])[LIMITS]) == COX
    bands = fit.params.drop(["age", "C(sex)[T.2]"])
    assert (len(bands), np.isneginf(bands).sum()) == (186, 47)
    assert fit.rate({"tfe": 92, "age": 60, "sex": 1})["estimate"].item() > 0
    empty = float(bands.index[np.isneginf(bands)][0].split("[")[1][:-1])
    assert fit.rate({"tfe": empty, "age": 60, "sex": 1})["estimate"].item() == 0


def test_lung_with_a_spline(lung):
    fit = lexis.poisson(lung.split(tfe="all"), "ns(tfe, knots=KNOTS) + age + C(sex)", at="start")
    ratios = fit.ratios(["age", "sex"])[LIMITS]
    assert seven_digits(R_SPLINE["stopped"])[0] == SPLINE[0]
    assert_allclose(R_SPLINE["stopped"], SPLINE, atol=5e-7)
    assert [row[0] for row in seven_digits(ratios)] == [row[0] for row in SPLINE]
    assert_allclose(ratios, R_SPLINE["converged"], rtol=1e-9)
    rates = fit.rate({"tfe": np.arange(5, 800, 10), "age": 60, "sex": 2})["estimate"]
    by_midpoints = np.exp(-10 * rates.cumsum()).to_numpy()[19::20]
    assert by_midpoints.round(4).tolist() == [0.7756, 0.5089, 0.3153, 0.1892]
    integrated = fit.survival({"age": 60, "sex": 2}, times=[200, 400, 600, 800])["estimate"]
    assert_allclose(integrated, by_midpoints, atol=2e-4)


def test_lung_split_at_deaths_alone_is_near_cox_but_not_equal(lung):
    split = lung.split(tfe="events")
    ratios = lexis.poisson(split, "band(tfe) + age + C(sex)").ratios(["age", "sex"])
    assert len(split) == 16081
    assert seven_digits(ratios[["estimate"]]) == [[1.017332], [0.5984794]]


def test_reproduce_cox(lung):
    table = lexis.reproduce_cox(lung, "age + C(sex)", knots=KNOTS, at="start")
    assert list(table.columns) == ["model", "term", "estimate", "se", "lower", "upper"]
    rows = table.set_index(["model", "term"])[LIMITS]
    spline = seven_digits(R_SPLINE["converged"])
    for model, published in {"Cox": COX, "Poisson-factor": COX, "Poisson-spline": spline}.items():
        assert seven_digits(rows.loc[model].loc[["age", "C(sex)[T.2]"]]) == published


def test_reproduce_cox_fits_the_spline_exactly(lung):
    table = lexis.reproduce_cox(lung, "age + C(sex)", knots=KNOTS).set_index(["model", "term"])
    exact = lexis.poisson(lung, "ns(tfe, knots=KNOTS) + age + C(sex)").ratios(["sex", "age"])
    assert_allclose(table.loc["Poisson-spline"], exact, rtol=1e-9)
    assert seven_digits(table.loc["Cox", LIMITS][::-1]) == COX


@pytest.mark.parametrize("term", ["x:I(slope * t)", "x:log(t)", "x:band(t, [1.03])", "x:I(t > 1)"])
def test_reproduce_cox_with_an_effect_that_changes_with_time(term):
    slope, lx = 2, follow(random_cohort(1))  # noqa: F841 - the formula reads it
    table = lexis.reproduce_cox(lx, f"z + {term}").set_index("model")[LIMITS]
    expected = lexis.cox(lx, f"z + {term}", ties="breslow").ratios()[LIMITS]
    assert_allclose(table.loc["Cox"], expected, rtol=1e-8)
    assert_allclose(table.loc["Poisson-factor"], expected, rtol=1e-8)


def test_reproduce_cox_reads_such_an_effect_at_the_start_if_asked():
    lx = follow(random_cohort(1))
    table = lexis.reproduce_cox(lx, "x + x:t", at="start").set_index("model")[LIMITS]
    expected = lexis.cox(lx.split(t="all"), "x + x:t", ties="breslow", at="start").ratios()[LIMITS]
    assert_allclose(table.loc["Cox"], expected, rtol=1e-8)
    assert_allclose(table.loc["Poisson-factor"], expected, rtol=1e-8)


@pytest.mark.parametrize(("where", "coefficient"), [("all", -0.346574), ("events", -0.143841)])
def test_four_people(where, coefficient):
    lx = small([(0, 2, 1), (0, 3, 1), (0, 4, 0), (0, 1, 0)], x=[1, 0, 1, 0])
    assert round(lexis.poisson(lx.split(t=where), "band(t) + x").params["x"], 6) == coefficient


def test_tied_deaths_give_breslow():
    lx = small([(0, 1, 1)] * 3 + [(0, 2, 0)] * 3, x=[1, 1, 0, 1, 0, 0])
    assert lexis.poisson(lx.split(t="all"), "band(t) + x").params["x"] == pytest.approx(np.log(2))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("strata", [None, "z"])
def test_equals_cox_with_ties_and_late_entry(seed, strata):
    lx = follow(random_cohort(seed, n=30 + 40 * seed))
    cox = lexis.cox(lx, "x + g", strata=strata, ties="breslow")
    formula = "band(t):C(z) + x + g" if strata else "band(t) + x + g"
    for fit in (
        lexis.poisson(lx.split(t="all"), formula),
        lexis.poisson(lx, formula, split={"t": "all"}),
        lexis.poisson(lx, formula, split={"t": "all"}, at="start"),
        lexis.poisson(lx, formula, split={"t": "all"}, at="end"),
    ):
        assert_allclose(fit.params[cox.params.index], cox.params, rtol=0, atol=1e-8)
        assert_allclose(fit.bse[cox.params.index], cox.bse, rtol=0, atol=1e-8)


@pytest.mark.parametrize("cluster", [None, "lex_id"])
def test_curves_and_errors_equal_breslows(lung, cluster):
    start, times = {"age": [60, 75], "sex": [2, 1]}, [310, 5, 883, 92]
    fit = lexis.poisson(lung, "band(tfe) + age + C(sex)", split={"tfe": "all"}, cluster=cluster)
    cox = lexis.cox(lung, "age + C(sex)", cluster=cluster, ties="breslow")
    assert_allclose(fit.bse[cox.bse.index], cox.bse, rtol=1e-8)
    columns = ["estimate"] if cluster else ["estimate", "se"]
    assert_allclose(fit.survival(start, times)[columns], cox.survival(start, times)[columns], 1e-8)


@pytest.mark.parametrize("formula", ["band(age, [60, 70]) + sex", "0 + C(sex)", "~ age"])
def test_reproduce_cox_codes_covariates_alike_in_all_three(lung, formula):
    table = lexis.reproduce_cox(lung, formula).pivot(index="term", columns="model")["estimate"]
    assert_allclose(table["Poisson-factor"], table["Cox"], rtol=1e-8)
    assert_allclose(table["Poisson-spline"], table["Cox"], rtol=0.03)
