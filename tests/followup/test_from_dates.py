import datetime as dt

import numpy as np
import pandas as pd
import pytest

from lexis import Lexis, LexisError, LexisWarning, to_years
from tests.followup.cohorts import days, left_out, register

PERSON = {"born": "1950-01-01", "in": "2000-01-01", "out": None, "died": "2001-01-01"}


def dated(columns=None, **options):
    usual = {"birth": "born", "entry": "in", "exit": "out", "events": {"Dead": "died"}}
    return Lexis.from_dates(PERSON | (columns or {}), **usual | options)


@pytest.mark.parametrize(
    "form",
    [
        str,
        dt.date.fromisoformat,
        dt.datetime.fromisoformat,
        to_years,
        lambda text: pd.Timestamp(text, tz="Europe/Copenhagen"),
        *(lambda text, unit=unit: np.datetime64(text, unit) for unit in ("D", "s", "ms", "ns")),
    ],
)
def test_dates_in_any_form_wherever_a_time_is_taken(form):
    lx = dated({name: form(day) for name, day in PERSON.items() if day}, end=form("2005-01-01"))
    assert lx["age"][0] == pytest.approx(18262 / 365.25, abs=1e-11)
    split = lx.split(period=[form(f"{year}-01-01") for year in (2000, 2001, 2002)])
    # Decimal years stand as they are, as in Epi. A date of 1 January is in its year.
    assert days(split) == ([366] if form is to_years else [365.125, 0.875])
    february = form("2000-02-01")
    table = {"id": [1], "on": [february], "x": [1]}
    assert days(lx.window(period=(february, None))) == [335]
    for cut in (
        lx.cut(february, "Ill", scale="period"),
        lx.cut_events(table, id="id", time="on", state="Ill", scale="period"),
        lx.add_covariates(table, id="id", time="on", scale="period"),
    ):
        assert days(cut) == [31, 335]


def test_the_end_of_the_study_censors():
    lx = dated({"in": "2020-01-01", "died": "2020-03-01"}, end="2020-01-31")
    assert (days(lx), lx["lex_next"].tolist(), lx.absorbing) == ([30], ["Alive"], ("Dead",))


def test_a_late_start_leaves_followup_counting_from_entry():
    lx = dated(start="2000-02-01")
    assert (days(lx), lx["followup"][0]) == ([335.5], 30.5 / 365.25)


def test_ties():
    assert dated({"out": "2001-01-01"}, end="2001-01-01")["lex_next"][0] == "Dead"
    assert dated(events={"Z": "died", "A": "died"}, priority=["A"])["lex_next"][0] == "A"
    assert dated(events={"Dead": "died", "Left": "2000-06-01"})["lex_next"][0] == "Left"


def test_an_event_after_the_exit_is_reported():
    lx = dated({"out": "2000-02-01"})
    assert (days(lx), lx["lex_next"][0]) == ([31], "Alive")
    assert left_out(lx) == {"event after the exit: censored at the exit": 1}


@pytest.mark.parametrize("far", ["9999-12-31", dt.date(2999, 12, 31), pd.Timestamp.max, 9999.0])
@pytest.mark.parametrize("columns", [["out"], ["died"], ["out", "died"]])
def test_placeholders_mean_still_followed(far, columns):
    person = {"died": None} | dict.fromkeys(columns, far)
    ended = dated(person, end="2000-02-01")
    with pytest.raises(LexisError, match=f"id 1.*'{columns[0]}'.*still followed.*end="):
        dated(person)
    assert (days(ended), ended["lex_next"][0]) == ([31], "Alive")
    assert len(ended.assign(ill=far).cut("ill", "Ill", scale="period")) == 1


def test_the_constructor_refuses_placeholders_too():
    with pytest.raises(LexisError, match="until 9999-12-31"):
        Lexis(PERSON, entry={"period": "in"}, exit={"period": "9999-12-31"}, exit_state=[0])


def test_people_without_follow_up_are_excluded_with_the_reason():
    people = {
        "in": [2002, 2002, 2002, 1998, 2011, 2002.0],
        "out": [2005, 2005, 2001, 2000, 2012, 2002.0],
        "died": [None, 2001, None, 2000, None, 2002.0],
    }
    with pytest.warns(LexisWarning, match="2 rows with no follow-up.*id 2.*id 3"):
        lx = dated(people, start=2000, end=2010, min_duration=0)
    assert lx.left_out[["rows", "events"]].sum().tolist() == [5, 3]
    assert lx["lex_id"].tolist() == [1]
    assert lx.excluded["reason"].str.removeprefix("no follow-up: ").to_dict() == {
        1: "event before entry",
        2: "exit before entry",
        3: "ended by the start of the study",
        4: "entry at or after the end of the study",
        5: "exit equals entry",
    }
    with pytest.warns(LexisWarning, match="2 rows"):
        kept = dated(people, start=2000, end=2010)
    assert (days(kept)[1:], kept["lex_next"].tolist()) == ([0.5, 0.5], ["Alive", "Dead", "Dead"])
    assert len(dated(start="2002-01-01")) == 0


def test_spells_of_one_person():
    people = {"id": "a", "in": ["2000-07-01", "2000-01-01"], "out": [None, "2000-02-01"]}
    lx = dated(people, id="id")
    assert (days(lx), lx["lex_next"].tolist()) == ([31, 184], ["Alive", "Dead"])


def test_equal_spans_of_days_are_equal_numbers():
    lx = register()
    assert (lx["lex_dur"] == (lx["exit"] - lx["entry"]).dt.days / 365.25).all()


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"born": None}, {}, "birth is missing.*'born'"),
        ({"born": "2000-06-01"}, {}, "starts before birth.*id 1"),
        ({"died": None}, {}, "Nothing ends the follow-up.*end="),
        ({"died": 20010101}, {}, "'died' has 20010101.*neither a date"),
        ({"born": 50}, {}, "'born' has 50"),
        ({"died": "01/02/2001"}, {}, "'died'.*'01/02/2001' in 1 row"),
        ({"age": 50}, {}, "overwrite.*scales="),
        ({}, {"scales": ("a", "a", "b")}, "three different names"),
        ({}, {"events": "died"}, "events must give"),
        ({}, {"events": {"Dead": "dead"}}, "no column 'dead'"),
        ({}, {"entry_state": "Dead"}, "entry_state must be"),
        ({"state": "Ill"}, {"entry_state": "state"}, "entry_state must be"),
        ({}, {"start": 2005, "end": 2001}, "start must be before end"),
        ({}, {"end": "31/12/2005"}, "'31/12/2005'"),
    ],
)
def test_bad_input_is_named(columns, options, message):
    with pytest.raises(LexisError, match=message):
        dated(columns, **options)
