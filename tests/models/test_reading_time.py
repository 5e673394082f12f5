"""How a model reads time: a split must not change a fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError
from tests.support import register, small

AGE = "ns(age, knots=[45, 60, 75, 90])"
TABLE = {"events": "events", "exposure": "person_time"}


@pytest.fixture(scope="module")
def reg():
    return register(20_000)


@pytest.fixture(scope="module")
def us():
    return lexis.datasets.load("us_mortality").rename(columns={"year": "period"})


def test_bands_asked_for_with_split_leave_a_spline_exact(reg):
    formula = f"{AGE} + sex + lex_state + band(tfi, [1, 5])"
    fit = lexis.poisson(reg, formula, split={"tfi": [1, 5]})
    assert fit.ratios("lex_state")["estimate"].item() == pytest.approx(3.05, abs=0.005)
    assert_allclose(fit.params, lexis.poisson(reg, formula).params)
    as_in_r = lexis.poisson(reg, formula, split={"tfi": [1, 5]}, at="start")
    assert as_in_r.ratios("lex_state")["estimate"].item() == pytest.approx(1.67, abs=0.005)


def test_a_split_on_another_scale_changes_nothing():
    lung = lexis.datasets.load("lung")
    lx = lexis.Lexis(
        lung.rename(columns={"age": "years"}),
        entry={"t": 0, "age": lung["age"] * 365.25},
        exit={"t": "time"},
        exit_state="status",
        states={1: "Alive", 2: "Dead"},
    )
    fit = lexis.poisson(lx.split(age=[70 * 365.25]), "t")
    assert fit.ratio({"t": 365}, {"t": 0})["estimate"].item() == pytest.approx(1.66, abs=0.005)


@pytest.mark.parametrize("breaks", [[70], [60, 80], 5, "events"])
def test_a_split_on_the_scale_of_a_spline_changes_nothing(breaks):
    lx, formula = register(500), f"{AGE} + lex_state"
    expected = lexis.poisson(lx, formula)
    for fit in (
        lexis.poisson(lx, formula, split={"age": breaks}),
        lexis.poisson(lx.split(age=breaks), formula),
    ):
        assert fit.at == "exact" and 'at="exact"' in fit.summary()
        assert_allclose(fit.params, expected.params, rtol=1e-7)
        assert_allclose(fit.bse, expected.bse, rtol=1e-7)
        assert fit.llf == pytest.approx(expected.llf, abs=1e-6)


def test_the_rate_at_70_is_that_of_the_unsplit_register(reg):
    fit = lexis.poisson(reg.split(age=5), "age")
    assert fit.rate({"age": 70})["estimate"].item() == pytest.approx(0.0224, abs=5e-4)


def test_there_is_no_automatic_reading(lung):
    with pytest.raises(LexisError, match="at.*'auto'"):
        lexis.poisson(lung, "tfe", at="auto")


@pytest.mark.parametrize("at", ["start", "end", "exact"])
@pytest.mark.parametrize("term", ["I(age > 65)", "I(age >= 65)", "I(~(age <= 65))"])
def test_a_record_covers_its_exit_and_not_its_entry(at, term):
    lx = small([(60, 62, 1)] + [(60, 68, 1)] * 4 + [(60, 70, 0)] * 5)
    fit = lexis.poisson(lx, term.replace("age", "t"), split={"t": [65, 67]}, at=at)
    assert_allclose(fit.rate({"t": [62, 68]})["estimate"], [1 / 47, 4 / 37])


def test_cox_reads_a_comparison_after_the_start_too(reg):
    lx, options = reg.split(age=[65]), {"scale": "followup"}
    at_starts = lexis.cox(lx, "I(age > 65)", at="start", **options)
    assert_allclose(at_starts.params, lexis.cox(reg, "I(age > 65)", **options).params)


def test_bands_are_the_users_own_after_add_rates(reg, us):
    split = {"age": [30, 60, 80]}
    fit = lexis.poisson(reg.add_rates(us), "band(age)", split=split, expected="expected_rate")
    assert_allclose(np.exp(fit.params), [0.872, 1.064, 0.893], atol=5e-4)
    assert_allclose(np.exp(fit.params), lexis.smr(reg, us, split=split)["estimate"])


@pytest.mark.parametrize(
    ("term", "told"),
    [
        ("band(age, [30, 45, 65])", "changes at 45.0, 65.0, inside"),
        ("I(age > 60)", "Write >= for >"),
    ],
)
def test_a_factor_that_does_not_follow_a_tables_bands(reg, term, told):
    table = lexis.tabulate(reg, split={"age": 10})
    with pytest.raises(LexisError, match=told):
        lexis.poisson(table, term, **TABLE)
    old = table.query("age >= 70")
    rate = lexis.poisson(table, term, **TABLE, at="start").rate({"age": 70})["estimate"]
    assert_allclose(rate, old["events"].sum() / old["person_time"].sum())


def test_smr_table_with_both_expected_and_exposure(reg, us):
    table = lexis.smr(reg, us, by="sex")
    with pytest.raises(LexisError, match="leave out exposure="):
        lexis.poisson(table, "sex", events="observed", exposure="person_time", expected="expected")
    fit = lexis.poisson(table, "0 + sex", events="observed", expected="expected")
    assert_allclose(np.exp(fit.params), table["estimate"])


@pytest.mark.parametrize(
    ("model", "smaller", "larger", "told"),
    [
        (lexis.poisson, {}, {"split": {"age": 5}, "at": "start"}, "read time differently"),
        (
            lexis.poisson,
            {"split": {"age": 10}, "at": "start"},
            {"split": {"age": 5}, "at": "start"},
            "differently split",
        ),
        (lexis.cox, {"scale": "followup"}, {"scale": "followup", "at": "start"}, "differently"),
        (lexis.cox, {"scale": "followup"}, {"scale": "period"}, "different baseline scales"),
        (lexis.cox, {"scale": "followup"}, {"scale": "followup", "ties": "breslow"}, "ties"),
    ],
)
def test_unlike_likelihoods_are_not_compared(model, smaller, larger, told):
    lx = register(1000)
    with pytest.raises(LexisError, match=told):
        lexis.compare(model(lx, "age", **smaller), model(lx, "age + sex", **larger))


def test_a_step_function_compares_with_either_reading(reg):
    smaller = lexis.poisson(reg, "sex", split={"age": 5})
    test = lexis.compare(smaller, lexis.poisson(reg, "sex + age"))
    assert test == lexis.compare(lexis.poisson(reg, "sex"), lexis.poisson(reg, "sex + age"))


@pytest.mark.parametrize("breaks", [5, [1995, 2000, 2005], pd.to_datetime(["2000", "2005"])])
def test_a_whole_year_and_its_first_day_are_in_one_band(reg, breaks):
    fit = lexis.poisson(reg, "band(period)", split={"period": breaks})
    inside = fit.rate({"period": [2002, 2007]})["estimate"]
    for new in ([2000, 2005], pd.to_datetime(["2000-01-01", "2005-01-01"])):
        assert_allclose(fit.rate({"period": new})["estimate"], inside)


def test_predictions_at_too_many_times_are_refused(lung, free_gigabytes):
    free_gigabytes(4)
    with pytest.raises(LexisError, match="10,000,000 times.*fewer times"):
        lexis.poisson(lung, "ns(tfe, df=3)").survival({}, np.linspace(0, 900, 10**7))
