"""Exposure histories against a day-by-day expansion, and against Epi."""

import datetime as dt
import pickle

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis import LexisError
from lexis.files.epi import write_epi
from lexis.followup.lexis import follow_up_of
from tests.exposure_histories import (
    COLUMNS,
    assert_right,
    day_by_day,
    exposed,
    exposed_from_dates,
    follow,
    histories,
)
from tests.support import r_answers

PEOPLE, ROWS = histories()
DAYS, LX = day_by_day(PEOPLE, ROWS), exposed(PEOPLE, ROWS)


@pytest.mark.parametrize("overlap", ["merge", "stockpile"])
@pytest.mark.parametrize(("grace", "lag", "seed"), [(0, 0, 1), (7, 0, 2), (5, 11, 3)])
def test_every_day_agrees_with_the_expansion(overlap, grace, lag, seed):
    people, rows = histories(30, seed)
    rules = {"grace": grace, "lag": lag, "overlap": overlap}
    lx, days = exposed(people, rows, **rules), day_by_day(people, rows, **rules)
    daily = lx.split(t=1).data
    assert len(daily) == len(days)
    assert_right(daily, days)
    assert daily["lex_next"].astype(bool).tolist() == days["event"].tolist()
    pd.testing.assert_frame_equal(exposed(people, rows[::-1], **rules).data, lx.data)


@pytest.mark.parametrize("overlap", ["merge", "stockpile"])
def test_later_purchases_change_nothing_before_them(overlap):
    whole, known = (
        exposed(PEOPLE, rows, grace=9, overlap=overlap).window(t=(None, 50)).data
        for rows in (ROWS, ROWS[ROWS["start"] < 50])
    )
    pd.testing.assert_frame_equal(whole, known)


def test_all_ways_to_give_a_length_agree():
    for given in (
        {"stop": "stop", "dose": "dose"},
        {"stop": "stop", "amount": "amount"},
        {"duration": "days", "amount": "amount"},
        {"duration": "span", "dose": "dose"},
    ):
        rows = ROWS.assign(span=pd.to_timedelta(ROWS["days"], unit="D"))
        lx = follow(PEOPLE).add_exposure(rows, "x", id="id", start="start", **given)
        pd.testing.assert_frame_equal(lx.data, LX.data)


def test_dates_give_the_same_in_years_and_whole_amounts_stay_whole():
    records = exposed_from_dates(PEOPLE, ROWS, milligrams=1000).data
    records["t"] = ((records["t"] - lexis.to_years("2001-03-01")) * 365.25 - 0.625).round(6)
    assert (records["x_total"] % 250 == 0).all()
    records[["x_time", "x_since", "x_off"]] *= 365.25
    records["x_total"] /= 1000
    records["x_dose"] /= 1000 * 365.25
    assert_right(records, DAYS)


VISITS = pd.DataFrame({"id": PEOPLE["id"], "day": PEOPLE["entry"] + 2.5, "v": 1.0})
VERBS = {
    "split": lambda lx: lx.split(t=7.3),
    "thresholds": lambda lx: lx.split(x_total=3.3, x_time=[4.5], x_off=2.5, x_since=9.1, t=11),
    "window": lambda lx: lx.window(t=(22.5, 71.5)),
    "cut": lambda lx: lx.cut(33.5, "Ill", new_scale="ill").split(ill=3.1).relabel({"Ill": "Bad"}),
    "cut_many": lambda lx: lx.cut_many({"A": 20.5, "B": 41.5}),
    "cut_events": lambda lx: lx.cut_events(VISITS, id="id", time="day", state="V", recurrent=True),
    "covariates": lambda lx: lx.add_covariates(VISITS, id="id", time="day"),
    "rates": lambda lx: lx.add_rates(
        lexis.ReferenceRates({"t": [0, 33.3, 200], "rate": 0.01}, per=1, unit="days")
    ),
    "exposure": lambda lx: lx.add_exposure(VISITS, "y", id="id", start="day", duration=1.7),
    "pandas": lambda lx: (
        lx.query("z == 1").assign(w=1).merge(VISITS, left_on="lex_id", right_on="id")
    ),
    "pickle": lambda lx: pickle.loads(pickle.dumps(lx)),
    "coarsen": lambda lx: lx.split(t=3).coarsen(),
}


@pytest.mark.parametrize("verb", VERBS)
def test_columns_are_right_after_a_verb_and_go_on_accruing(verb):
    lx = VERBS[verb](LX)
    assert_right(lx.data, DAYS)
    assert_right(lx.split(t=4.7).data, DAYS)


def test_exposure_can_be_added_to_records_with_gaps():
    gappy = follow(PEOPLE).split(t=10).query("t % 20 < 10")
    lx = gappy.add_exposure(
        pd.concat([ROWS, ROWS[:1].assign(id=999)]).query("start < 5"),
        "x",
        id="id",
        start="start",
        stop="stop",
        dose="dose",
    )
    assert_right(lx.data, day_by_day(PEOPLE, ROWS.query("start < 5")))


def test_a_split_cuts_at_the_crossing_and_coarsen_undoes_it():
    split = LX.split(x_total=[5, 12.5])
    records = split.data
    end = records["x_total"] + records["x_dose"] * records["lex_dur"]
    for threshold in (5, 12.5):
        assert not ((records["x_total"] < threshold) & (end > threshold + 1e-9)).any()
    assert records["lex_dur"].sum() == pytest.approx(len(DAYS), rel=1e-14)
    pd.testing.assert_frame_equal(split.coarsen().data, LX.data)


def test_selected_and_resampled_columns_still_accrue():
    assert_right(LX.split(x_off=3)[["x_total"]].split(t=4.7).data, DAYS, ["x_total", "x_dose"])
    assert LX.split(x_off=3)[["z"]].breaks == {}
    drawn = LX.assign(who=LX["lex_id"]).resample(1).split(t=4.7).data
    assert_right(drawn.assign(lex_id=drawn["who"]), DAYS)
    assert_right(LX.stack(), DAYS)


def test_columns_accrue_after_saving_and_after_r(tmp_path):
    split = LX.split(x_total=[5])
    split.save(tmp_path / "x.parquet")
    split.to_epi(tmp_path / "x.rds")
    for back in (lexis.load(tmp_path / "x.parquet"), lexis.read_epi(tmp_path / "x.rds")):
        assert_right(back.split(t=4.7).data, DAYS)
        assert back.breaks["x_total"].tolist() == [5]


def test_values_that_r_copied_to_new_records_are_refused(tmp_path):
    split = follow_up_of(LX.assign(copied=LX["x_total"]).split(t=10))
    write_epi(split.with_frame(split.frame.eval("x_total = copied")), tmp_path / "x.rds")
    with pytest.raises(LexisError, match="cut in R.*'x_total'.*accruing=False"):
        lexis.read_epi(tmp_path / "x.rds")
    back = lexis.read_epi(tmp_path / "x.rds", accruing=False)
    assert not follow_up_of(back).layout.accruing


def test_an_empty_table_exposes_nobody():
    records = exposed(PEOPLE, ROWS[:0], overlap="stockpile").data
    assert_right(records, day_by_day(PEOPLE, ROWS[:0]))
    assert len(records) == len(PEOPLE)


def test_agrees_with_epi():
    r = r_answers("exposure")
    lx = lexis.Lexis(
        pd.DataFrame(r["people"]), entry={"day": "entry"}, exit={"day": "exit"}, exit_state="dead"
    )
    ours = lx.add_exposure(
        pd.DataFrame(r["bought"]), "x", id="lex.id", start="day", amount="amt", dose="dpt"
    ).data.fillna({"x_since": 0})
    names = ["lex_id", "day", "lex_dur", "x", "x_since", "x_time", "x_total"]
    theirs = pd.DataFrame(r["records"])
    ours, theirs = ours[ours["lex_dur"] > 0.5], theirs[theirs["lex.dur"] > 0.5]
    # Epi begins a first purchase 1e-8 days early here, and doses are up to 2 a day.
    np.testing.assert_allclose(ours[names].to_numpy(float), theirs.to_numpy(float), 0, 2.1e-8)


ONE = pd.DataFrame({"id": [3], "start": PEOPLE["entry"][2], "n": 30.0})


@pytest.mark.parametrize(
    ("n", "given", "message"),
    [
        (-30, {"stop": "n"}, "before its start.*id 3"),
        (-1, {"amount": "n"}, "amount 'n' is negative.*id 3"),
        (np.nan, {"amount": "n"}, "amount 'n' is missing.*id 3"),
        ("many", {"amount": "n"}, "must hold numbers"),
        (0, {"amount": 5, "dose": "n"}, "dose is 0.*id 3"),
        (0, {"amount": 5, "duration": "n"}, "in no time.*id 3"),
        (np.nan, {"amount": 5, "stop": "n"}, "gives no dose.*id 3"),
        (np.nan, {"stop": "n"}, "stop 'n' is missing.*id 3.*end of the study"),
        (np.nan, {"last_day": "n"}, "last_day 'n' is missing.*id 3"),
        (ONE["start"] - 1, {"last_day": "n"}, "before its start.*id 3"),
        (ONE["start"], {"stop": "n"}, "at its start.*id 3.*last_day="),
        (1, {"stop": "n", "last_day": "n"}, "not both"),
        (1, {"duration": 1, "unit": "day"}, "unit must be"),
        (1, {}, "how long"),
        (1, {"stop": "n", "duration": 1}, "not both"),
        (1, {"duration": 1, "amount": 1, "dose": 1}, "one of the three"),
        (1, {"duration": 1, "lag": -1}, "lag"),
        (1, {"duration": "days"}, "days"),
        (1, {"duration": 1, "overlap": "add"}, "overlap"),
    ],
)
def test_bad_input_is_refused(n, given, message):
    with pytest.raises(LexisError, match=message):
        follow(PEOPLE).add_exposure(ONE.assign(n=n), "x", id="id", start="start", **given)


@pytest.mark.parametrize(
    ("change", "given", "message"),
    [
        ({"n": 0}, {"duration": "n"}, "covers no time"),
        ({"start": 900}, {"duration": 1}, "starts after the exit"),
    ],
)
def test_rows_that_expose_no_follow_up_are_counted(change, given, message):
    lx = follow(PEOPLE.assign(exit=800, dead=PEOPLE["id"] < 9))
    result = lx.add_exposure(ONE.assign(**change), "x", id="id", start="start", **given)
    assert message in result.left_out["reason"].item()
    assert result.left_out["rows"].tolist() == [1]
    assert not result["x_ever"].any()
    assert result["lex_dur"].sum() == pytest.approx(lx["lex_dur"].sum())


def test_the_columns_are_protected():
    for name in COLUMNS[2:]:
        with pytest.raises(LexisError, match="cannot be overwritten"):
            LX.assign(**{name: 0})
    with pytest.raises(LexisError, match="already has"):
        LX.add_exposure(ROWS, "x", id="id", start="start", stop="stop")
    with pytest.raises(LexisError, match="accrues"):
        lexis.kaplan_meier(LX, by="x_total")
    with pytest.raises(LexisError, match="not a time"):
        LX.split(x_total=dt.timedelta(days=3))


@pytest.mark.parametrize("out", ["Home", "Discharged"])
def test_stays_that_touch_run_on(out):
    lx = lexis.Lexis(
        pd.DataFrame({"end": [50.0], "to": "Dead"}),
        exit={"t": "end"},
        entry_state="Home",
        exit_state="to",
    )
    moves = pd.DataFrame(
        {"id": 1, "t": [5, 10, 10, 20, 20, 30], "to": ["A", out, "A", "A", out, out]}
    )
    for rows in (moves, moves[::-1]):
        cut = lx.cut_events(rows, id="id", time="t", state="to").coarsen()
        assert cut.data[["t", "lex_state"]].to_numpy().tolist() == [
            [0, "Home"],
            [5, "A"],
            [30, out],
        ]
    with pytest.raises(LexisError, match="same time"):  # a stay of no length
        lx.cut_events(moves.assign(t=[5, 10, 15, 25, 20, 25]), id="id", time="t", state="to")


def test_a_transfer_goes_straight_to_the_next_stay():
    lx = lexis.Lexis(
        pd.DataFrame({"end": [50.0], "to": "Dead"}),
        exit={"t": "end"},
        entry_state="Home",
        exit_state="to",
    )
    moves = pd.DataFrame({"id": 1, "t": [5, 10, 10, 20], "to": ["A", "B", "Home", "Home"]})
    cut = lx.cut_events(moves, id="id", time="t", state="to")
    assert cut["lex_state"].tolist() == ["Home", "A", "B", "Home"]


@pytest.mark.parametrize(
    ("baseline", "new"), [([1, 2], 2.5), (["a", "b"], "c"), (pd.Categorical(["a", "b"]), "c")]
)
def test_a_baseline_value_holds_until_the_first_measurement(baseline, new):
    lx = follow(PEOPLE[:2].assign(v=baseline))
    visit = VISITS[:1].assign(v=new)
    updated = lx.add_covariates(visit, id="id", time="day")
    assert updated["v"].tolist() == [baseline[0], new, baseline[1]]
    with pytest.raises(LexisError, match="no baseline value"):
        updated.add_covariates(visit, id="id", time="day")
    with pytest.raises(LexisError, match="Convert one"):
        lx.add_covariates(visit.assign(v=True), id="id", time="day")
