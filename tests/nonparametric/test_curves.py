"""Small cases worked by hand, what must change nothing, and bad input."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis import LexisError, LexisWarning
from tests.nonparametric.studies import follow, from_records, study
from tests.support import small

CURVES = {
    "kaplan_meier": lexis.kaplan_meier,
    "nelson_aalen": lexis.nelson_aalen,
    "aalen_johansen": lexis.aalen_johansen,
    "mean_count": partial(lexis.mean_count, to_state="Ill"),
}
every_curve = pytest.mark.parametrize("estimator", CURVES.values(), ids=CURVES)


def histories(*rows, **options):
    return from_records(pd.DataFrame(rows, columns=["id", "t0", "t1", "from", "to"]), **options)


def test_near_ties_are_ties():
    lx = small([(0, 0.1 + 0.2, 1), (0, 0.3, 0), (0, 1, 0)])
    assert lexis.kaplan_meier(lx, times=[0.3, 1])["estimate"].tolist() == pytest.approx([2 / 3] * 2)


def test_an_entrant_at_an_event_time_is_not_at_risk_for_it():
    curve = lexis.kaplan_meier(small([(0, 2, 1), (0, 5, 0), (2, 5, 0)]))
    assert curve[["time", "estimate", "at_risk"]].to_numpy().tolist() == [
        [0, 1, 2],
        [2, 0.5, 2],
        [5, 0.5, 2],
    ]
    assert curve["se"].tolist() == pytest.approx([0, 0.125**0.5, 0.125**0.5])
    assert list(curve) == ["time", "estimate", "se", "lower", "upper", "at_risk"]
    assert curve.attrs["steps"]


@pytest.mark.parametrize("entry", [1, 2])
def test_a_risk_set_that_empties_points_to_origin(entry):
    lx = small([(0, 1, 1), (entry, 3, 1), (entry, 4, 0)])
    with pytest.raises(LexisError, match="from 1.*origin="):
        lexis.kaplan_meier(lx, times=[1, 3])
    with pytest.raises(LexisError, match="origin="):
        lexis.aalen_johansen(lx)
    assert lexis.kaplan_meier(lx, times=3, origin=2)["estimate"].tolist() == [0.5]
    assert lexis.kaplan_meier(lx, times=0.5)["estimate"].tolist() == [1]


@every_curve
def test_a_hole_or_an_early_origin_is_refused(estimator):
    lx = histories((1, 0, 1, "Well", "none"), (2, 2, 4, "Well", "Ill"), (2, 4, 5, "Ill", "none"))
    with pytest.raises(LexisError, match="empty.*from 1"):
        estimator(lx)
    with pytest.raises(LexisError, match="empty.*from 1.5"):
        estimator(lx, origin=1.5)
    estimator(lx, origin=2)


@every_curve
def test_a_whole_curve_ends_at_a_hole_in_its_tail(estimator):
    rows = [(k, 0, k / 10, "Well", "Ill") for k in range(1, 21)]
    rows += [(k, k / 10, 3, "Ill", "none") for k in range(1, 21)] + [(0, 0, 3, "Well", "none")]
    whole, lx = histories(*rows), histories(*rows, (21, 4, 5, "Well", "none"))
    with pytest.warns(LexisWarning, match="nobody at risk .on 't': from 3"):
        curve = estimator(lx)
    assert curve["estimate"].isna().equals(curve["time"] > 3)
    assert curve["estimate"].dropna().tolist() == estimator(whole)["estimate"].tolist()


def test_tied_causes_are_not_jittered():
    curve = lexis.aalen_johansen(small([(0, 1, 1), (0, 1, 2), (0, 2, 1), (0, 3, 0)]), times=[1, 2])
    assert curve["estimate"].tolist() == [0.5, 0.25, 0.25, 0.5, 0.25, 0.25]
    assert "steps" not in curve.attrs


def test_a_competing_exit_points_to_aalen_johansen():
    lx = small([(0, 1, 1), (0, 1, 2), (0, 2, 1), (0, 3, 0)])
    with pytest.raises(LexisError, match=r"leave for 2 \(id 2\).*aalen_johansen"):
        lexis.kaplan_meier(lx, to_state=1, times=2)
    assert lexis.kaplan_meier(lx.censor(state=2), times=2)["estimate"].item() == 0.375


def test_curves_that_are_no_probabilities_are_refused():
    lx = follow("plain", gap=True)
    with pytest.raises(LexisError, match="leave for 'Well', 'Ill'"):
        lexis.kaplan_meier(lx, scale="gap")
    for estimator in (lexis.kaplan_meier, lexis.aalen_johansen, CURVES["mean_count"]):
        with pytest.raises(LexisError, match="'lex_state' changes during follow-up"):
            estimator(lx, scale="t", by="lex_state", origin=1, times=2)
    with pytest.raises(LexisError, match="Nobody is followed in 'Ill'"):
        lexis.mean_count(lx.query("lex_state == 'Well'"), to_state="Ill", scale="t", times=2)
    for refused in (CURVES["mean_count"], lexis.aalen_johansen):
        with pytest.raises(LexisError, match="'gap' restarts"):
            refused(lx, scale="gap")


def test_an_origin_does_not_hide_a_restart():
    lx = histories((1, 0, 1, "Well", "Ill"), (1, 1, 9, "Ill", "Dead"), gap=True)
    for refused in (CURVES["mean_count"], lexis.aalen_johansen):
        with pytest.raises(LexisError, match="'gap' restarts"):
            refused(lx, scale="gap", origin=2)


def test_a_recurrent_event_that_restarts_the_clock_ends_a_stay():
    rows = [(1, 0, 1, "Well", "Fit"), (1, 1, 4, "Well", "Dead"), (2, 0, 2, "Well", "Fit")]
    lx = histories(*rows, states=["Well", "Fit", "Dead"], recurrent="Fit", gap=True)
    stays = lexis.aalen_johansen(lx, scale="gap", times=3)
    assert stays["estimate"].tolist() == pytest.approx([0, 2 / 3, 1 / 3])
    assert lexis.aalen_johansen(lx, scale="t", times=3)["state"].tolist() == ["Well", "Dead"]


def test_a_state_in_which_nobody_is_followed_is_refused():
    with pytest.raises(LexisError, match="'Ill'.*well occupied, from 0 on"):
        lexis.aalen_johansen(follow("plain"), start_state="Ill", times=2, markov=True)


@every_curve
def test_no_curve_is_carried_past_follow_up(estimator):
    with pytest.warns(LexisWarning, match="Follow-up ends before.*for g = 0"):
        curve = estimator(follow("plain"), by="g", times=[99, 2])
    missing = curve[["estimate", "se", "lower", "upper"]].isna()
    assert missing.eq(curve["time"] == 99, axis=0).all(axis=None)


def test_a_curve_is_known_for_ever_once_everybody_has_died():
    lx = small([(0, t, 1 + t % 2) for t in range(1, 8)])
    np.testing.assert_equal(
        lexis.kaplan_meier(lx, times=9).iloc[0].tolist(), [9, 0, 0, 0, np.nan, 0]
    )
    stay = lexis.length_of_stay(lx, 9)
    assert stay.loc[0, ["estimate", "se"]].tolist() == pytest.approx([4, 2 / 7**0.5])
    assert stay["estimate"].sum() == pytest.approx(9)
    last = lexis.aalen_johansen(small([(0, t, 1) for t in range(1, 50)]), times=60)
    np.testing.assert_equal(last.iloc[1, 2:].tolist(), [1, 0, np.nan, 1, 0])
    with pytest.warns(LexisWarning, match="Follow-up ends before"):
        assert lexis.length_of_stay(small([(0, 1, 1), (0, 2, 0)]), 3)["estimate"].isna().all()


def test_follow_up_without_events():
    lx = histories((1, 0, 2, "Well", "none"), (2, 0, 3, "Ill", "none"))
    assert lexis.kaplan_meier(lx)["estimate"].tolist() == [1, 1, 1]
    assert lexis.mean_count(lx, to_state="Ill")["estimate"].tolist() == [0, 0, 0]
    stay = lexis.length_of_stay(lx, 2)
    assert stay["estimate"].tolist() == [1, 1, 0, 0]
    assert stay["se"][0] == pytest.approx(2 * 0.125**0.5)
    with pytest.raises(LexisError, match="no events"):
        lexis.nelson_aalen(lx)


@every_curve
def test_splitting_order_ids_and_units_change_nothing(estimator):
    frame = study("late_and_mixed")[0]
    expected = estimator(follow("late_and_mixed"), by="g")
    changed = frame.sample(frac=1, random_state=0).set_axis([0] * len(frame))
    changed = changed.assign(id=changed["id"].astype(str), t0=changed["t0"] * 7 + 1990)
    changed = changed.assign(t1=changed["t1"] * 7 + 1990).convert_dtypes()
    result = estimator(follow("late_and_mixed", changed).split(t=0.35), by="g")
    result["time"] = (result["time"] - 1990) / 7
    pd.testing.assert_frame_equal(result, expected, check_dtype=False, rtol=0, atol=1e-9)


@every_curve
def test_no_value_depends_on_the_other_times(estimator):
    lx, times = follow("late"), [3.3, 0.0, 1.0, 3.3]
    together = estimator(lx, times=times)
    assert together["time"][:4].tolist() == times
    for time in times:
        rows = together[together["time"] == time].drop_duplicates().reset_index(drop=True)
        pd.testing.assert_frame_equal(rows, estimator(lx, times=time), check_exact=True)


def test_probabilities_sum_to_one_within_their_limits():
    curve = lexis.aalen_johansen(follow("late_and_mixed"))
    np.testing.assert_allclose(curve.groupby("time")["estimate"].sum(), 1)
    assert curve.eval("0 <= lower <= estimate <= upper <= 1").all()
    narrow = lexis.aalen_johansen(follow("late_and_mixed"), level=0.5)
    assert (narrow["upper"] < curve["upper"])[curve["se"] > 0].all()


@pytest.mark.parametrize("dtype", ["object", "string", "category"])
def test_missing_values_form_a_group(dtype):
    g = pd.Series(["b", None, "a", None], dtype=dtype)
    lx = small([(0, 1, 1), (0, 1, 1), (0, 2, 0), (0, 2, 0)], g=g)
    curve = lexis.kaplan_meier(lx, by="g", times=1)
    assert curve["estimate"].tolist() == [1, 0, 0.5]
    assert curve["g"].isna().tolist() == [False, False, True]


def test_groups_that_start_late_or_end_early_are_named():
    lx = small([(0, 2, 1), (0, 3, 0), (1, 6, 0)], g=["a", "a", "b"])
    with pytest.warns(LexisWarning, match="no estimate for g = 'a'"):
        assert set(lexis.kaplan_meier(lx, by="g", origin=4)["g"]) == {"b"}
    with pytest.raises(LexisError, match=r"from 0 on 't' for g = 'b'.*origin= \(1 or more"):
        lexis.length_of_stay(lx, 3, by="g")


def test_dates_are_positions_on_a_calendar_scale():
    rows = {"out": [2001, 2003, 2005], "dead": [1, 1, 0]}
    lx = lexis.Lexis(rows, entry={"t": 2000}, exit={"t": "out"}, exit_state="dead", unit="years")
    curve = lexis.kaplan_meier(lx, origin="2002-01-01", times=["2004-01-01"])
    assert curve["estimate"].tolist() == [0.5]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "sexx"}, "no column 'sexx'"),
        ({"by": "at_risk"}, "clashes"),
        ({"by": np.zeros(228)}, "names of columns"),
        ({"scale": "age"}, "no time scale 'age'"),
        ({"times": [1, np.nan]}, "times"),
        ({"times": []}, "times"),
        ({"times": "2001-01-01"}, "no unit"),
        ({"times": 5, "origin": 10}, "before origin"),
        ({"origin": 5000}, "Nobody is followed after"),
        ({"origin": [1, 2]}, "one position"),
        ({"level": 95}, "level"),
    ],
)
def test_bad_arguments(lung, options, message):
    for estimator in (lexis.kaplan_meier, lexis.nelson_aalen, lexis.aalen_johansen):
        with pytest.raises(LexisError, match=message):
            estimator(lung.assign(at_risk=1), **options)


def test_bad_states_and_horizons(lung):
    with pytest.raises(LexisError, match="cannot be start_state"):
        lexis.aalen_johansen(lung, start_state="Dead")
    with pytest.raises(LexisError, match="not a length of time"):
        lexis.length_of_stay(small([(50, 70, 1)]), 10)
    with pytest.raises(LexisError, match="needs a Lexis object"):
        lexis.kaplan_meier(lung.data)


@every_curve
@pytest.mark.parametrize(
    ("by", "message"),
    [("t", "runs during a record"), ("lex_next", "the future"), (["g", "lex_dur"], "the future")],
)
def test_groups_rest_neither_on_the_split_nor_on_the_outcome(estimator, by, message):
    with pytest.raises(LexisError, match=message):
        estimator(follow("late"), by=by)


def test_estimated_starting_shares_have_binomial_errors():
    rows = [(k, 0, 2, ["Well", "Ill"][k % 2], "none") for k in range(1, 100)]
    frame = pd.DataFrame([(0, 0, 1, "Well", "Dead"), *rows], columns=["id", "a", "b", "from", "to"])
    lx = lexis.Lexis(
        frame,
        entry={"t": "a"},
        exit={"t": "b"},
        entry_state="from",
        exit_state="to",
        censored="none",
    )
    ill = lexis.aalen_johansen(lx, times=[0, 2]).query("state == 'Ill'")
    np.testing.assert_allclose(ill[["estimate", "se"]], [[0.5, 0.05]] * 2)


def test_a_cumulative_hazard_in_whole_years_has_a_binomial_variance():
    lx = small([(0, 1, 1)] * 40 + [(0, 2, 1)] * 30 + [(0, 2, 0)] * 30)
    se = [lexis.nelson_aalen(lx, times=[2], robust=r)["se"][0] for r in (None, False)]
    binomial, poisson = 0.4 * 0.6 / 100 + 0.5 * 0.5 / 60, 40 / 100**2 + 30 / 60**2
    np.testing.assert_allclose(se, np.sqrt([binomial, poisson]))
