"""What predictions take, give, refuse and warn of."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import lexis
from lexis import LexisError, LexisWarning
from tests import support


@pytest.fixture(scope="module")
def register():
    return support.register(3000, seed=2)


@pytest.fixture(scope="module")
def fit(register):
    return lexis.poisson(
        register, "ns(age, df=3) + period + ns(tfi, knots=[0, 2, 9]) + lex_state + sex"
    )


ILL = {"age": 60, "period": 2000, "lex_state": "Ill", "sex": "male"}


def test_a_rate_needs_the_time_since_a_state(fit):
    with pytest.raises(LexisError, match="'tfi', the time since 'Ill'. Add it to new, as 0"):
        fit.rate(ILL)


def test_all_scales_run_together(fit):
    def rate(t):
        return fit.rate(ILL | {"age": 60 + t, "period": 2000 + t, "tfi": 1 + t})["estimate"].item()

    result = fit.cumulative(ILL | {"tfi": 1}, [10])
    knots = [1, 8, *(fit.knots["ns(age, df=3)"] - 60)]
    expected = quad(rate, 0, 10, points=[k for k in knots if 0 < k < 10])[0]
    assert result["estimate"].item() == pytest.approx(expected, rel=1e-10)
    assert result[["age", "period", "tfi"]].to_numpy().tolist() == [[70, 2010, 11]]


def test_a_clock_runs_only_once_its_state_is_entered(fit):
    start = ILL | {"lex_state": ["Well", "Ill"]}
    result = fit.cumulative(start, [5])
    assert_allclose(result["tfi"], [np.nan, 5])
    well = ILL | {"lex_state": "Well", "tfi": 0}
    expected = quad(
        lambda t: fit.rate(well | {"age": 60 + t, "period": 2000 + t})["estimate"].item(), 0, 5
    )
    assert result["estimate"][0] == pytest.approx(expected[0], rel=1e-7)
    pd.testing.assert_frame_equal(result, fit.cumulative(start | {"tfi": 0}, [5]))


def test_a_clock_that_may_or_may_not_run(register):
    with pytest.raises(LexisError, match="neither 'tfi' nor lex_state"):
        lexis.poisson(register, "tfi + I(tfi > 0)").cumulative({}, 1)
    assert lexis.poisson(register, "tfi", from_state="Ill").survival({}, 2)["tfi"].item() == 2


def test_no_value_depends_on_the_others(fit):
    together = fit.survival(ILL | {"age": [60, 71]}, [9, 0, 2.5, 9], level=0.9)
    assert together["profile"].tolist() == [0] * 4 + [1] * 4
    for row in together.itertuples():
        alone = fit.survival(ILL | {"age": [60, 71][row.profile]}, row.time, level=0.9)
        assert_allclose(alone[["estimate", "se", "lower", "upper"]], [row[-4:]], rtol=1e-12)
    assert together.iloc[1, -4:].tolist() == [1, 0, 1, 1]


def test_survival_is_refused_only_where_an_exit_is_ignored(register, fit):
    lexis.poisson(register, "age").survival({"age": 60}, 5)
    with pytest.raises(LexisError, match="also leave for 'Ill'"):
        fit.survival(ILL | {"lex_state": "Well"}, 5)
    with pytest.raises(LexisError, match="also leave for 'Dead'"):
        lexis.poisson(register, "age", to_state="Ill").survival({"age": 60}, 5)


def test_variables_cancel_unless_an_interaction_ties_them(register, fit):
    ratio = fit.ratio({"sex": "male"}, {"sex": "female"})
    assert_allclose(ratio.iloc[:, -4:], fit.ratios("sex"))
    tied = lexis.poisson(register, "age * sex + bmi")
    assert_allclose(tied.ratio({"bmi": 26}, {"bmi": 25}).iloc[:, -4:], tied.ratios("bmi"))
    with pytest.raises(LexisError, match="'age' does not cancel"):
        tied.ratio({"sex": "male"}, {"sex": "female"})
    with pytest.raises(LexisError, match="row by row"):
        tied.ratio({"bmi": [1, 2, 3]}, {"bmi": [1, 2]})


def test_dates_are_positions_on_the_calendar(fit):
    by_date = fit.survival(ILL | {"period": "2001-05-01"}, 3)
    pd.testing.assert_frame_equal(
        by_date, fit.survival(ILL | {"period": lexis.to_years("2001-05-01")}, 3)
    )


def test_bad_rows_to_predict_for(fit):
    sex = "male"  # noqa: F841 - a variable must not stand in for a missing column
    with pytest.raises(LexisError, match="needs 'sex'"):
        fit.rate({"age": 60, "period": 2000, "tfi": 0, "lex_state": "Ill"})
    with pytest.raises(LexisError, match="level 'Male'"):
        fit.survival(ILL | {"sex": "Male"}, 1)
    with pytest.raises(LexisError, match="position on the time scale 'age'"):
        fit.survival({k: v for k, v in ILL.items() if k != "age"}, 1)
    with pytest.raises(LexisError, match="'age' is missing in row 1"):
        fit.rate(ILL | {"age": [60, None], "tfi": 0})
    with pytest.raises(LexisError, match="cannot be negative"):
        fit.cumulative(ILL, [-1])
    with pytest.warns(LexisWarning, match="period = 2025, far outside"):
        fit.cumulative(ILL | {"period": 2010}, 15)


def test_a_band_without_follow_up_has_no_rate(lung):
    fit = lexis.poisson(lung, "band(tfe)", split={"tfe": 350})
    with pytest.warns(LexisWarning, match="band without follow-up"):
        assert fit.survival({}, [1000, 1060])["estimate"].isna().tolist() == [False, True]


def test_a_split_shifts_a_smooth_rate_only_if_it_is_read_at_the_start(register):
    def at_70(lx, **options):
        return lexis.poisson(lx, "age", **options).rate({"age": 70})["estimate"].item()

    assert at_70(register.split(age=5)) == pytest.approx(at_70(register), rel=1e-8)
    shifted = at_70(register, split={"age": 1}, at="start")
    assert shifted / at_70(register) == pytest.approx(1.04, abs=0.01)


def test_a_fit_pickles_and_ignores_later_changes(lung):
    knots, centre = [0, 100, 500], {"age": 60}
    fit = lexis.poisson(
        lung, "lexis.ns(tfe, knots=knots) + I(age - centre['age']) + center(sex)", split={"tfe": 5}
    )
    new = {"tfe": [50, 300], "age": 70, "sex": 1}
    before = fit.rate(new)
    knots[1], centre["age"] = 400, 0
    copy = pickle.loads(pickle.dumps(fit))
    for each in (fit, copy):
        pd.testing.assert_frame_equal(each.rate(new), before)
    assert_allclose(fit.to_statsmodels().params, fit.params, rtol=1e-7)


def test_a_scale_named_time_keeps_both_columns():
    lung = lexis.datasets.load("lung")
    lx = lexis.Lexis(lung, exit={"time": "time"}, exit_state=lung.status == 2)
    row = lexis.poisson(lx, "time").survival({"time": 100}, 50)
    assert row[["time", "time_position"]].to_numpy().tolist() == [[50, 150]]


COUNTS = {"events": "events", "exposure": "person_time", "scales": "age"}


def test_a_smooth_rate_on_a_table_is_read_at_the_midpoints(register):
    table = lexis.tabulate(register, split={"age": 10})
    fit, on_edges = (lexis.poisson(table, "age", **COUNTS, at=at) for at in ("exact", "start"))
    by_hand = table.assign(age=table.age + 5).drop(columns="age_end")
    assert_allclose(fit.params, lexis.poisson(by_hand, "age", **COUNTS, at="start").params)
    rate, shifted = (each.rate({"age": 60})["estimate"] for each in (fit, on_edges))
    assert_allclose(shifted / rate, np.exp(5 * fit.params["age"]))


def test_a_tables_last_band_is_within_its_follow_up(register):
    table = lexis.tabulate(register, split={"age": [60, 70, 80]})
    with pytest.raises(LexisError, match="from -inf to 60 is open"):
        lexis.poisson(table, "age", **COUNTS)
    with pytest.raises(LexisError, match="the band below the first break"):
        lexis.poisson(table, "age", **COUNTS, at="start")
    fit = lexis.poisson(table[1:], "band(age)", **COUNTS)
    assert_allclose(fit.cumulative({"age": 60}, 30)["estimate"], 10 * table.estimate[1:].sum())


@pytest.mark.parametrize(
    "matrix", [[["a", 1]], {"age": "a"}, {"age": [1, 2], "Intercept": [1] * 3}]
)
def test_contrasts_that_are_no_matrix(lung, matrix):
    with pytest.raises(LexisError):
        lexis.poisson(lung, "age").contrast(matrix)
