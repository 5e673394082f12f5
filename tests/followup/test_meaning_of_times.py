"""Time differences, far dates, hours, single precision and times on the wrong scale."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis import Lexis, LexisError
from tests.followup.cohorts import assert_same, days, left_out, one, records

DAY = pd.Timedelta(days=1)
PEOPLE = lexis.datasets.register(300, seed=1)
ILL = PEOPLE.dropna(subset="illness")


def register(**options):
    usual = {"birth": "birth", "entry": "entry", "exit": "exit", "events": {"Dead": "death"}}
    return Lexis.from_dates(PEOPLE, id="id", **usual | options)


def dated(columns, **options):
    frame = pd.DataFrame({"born": "1950-01-01", **columns})
    return Lexis.from_dates(frame, birth="born", entry="in", events={"Dead": "died"}, **options)


def patients(exits=(100, 200), **options):
    frame = {"days": exits, "dead": 1, "dx": "2000-01-01", "tx": ["2000-03-21", "2000-02-20"]}
    return Lexis(pd.DataFrame(frame), exit={"t": "days"}, exit_state="dead", **options)


def visits(time):
    return {"id": [1], "time": [time], "x": [1]}


def test_a_difference_of_dates_cuts_follow_up_in_days():
    treated = patients(unit="days").cut("tx - dx", "Tx")
    assert treated.summary()["person_time"].iloc[:2].tolist() == [130, 170]


LENGTHS = {
    "cut": lambda day, **unit: patients(**unit).cut(30 * day, "Tx"),
    "cut_many": lambda day, **unit: patients(**unit).cut_many({"Tx": 30 * day}),
    "cut_events": lambda day, **unit: patients(**unit).cut_events(
        visits(30 * day), id="id", time="time", state="Tx"
    ),
    "tie_shift": lambda day, **unit: patients(**unit).cut([100, 50], "Tx", tie_shift=2 * day),
    "add_covariates": lambda day, **unit: patients(**unit).add_covariates(
        visits(30 * day), id="id", time="time"
    ),
    "lag": lambda day, **unit: patients(**unit).add_covariates(
        visits(10), id="id", time="time", lag=5 * day
    ),
    "window": lambda day, **unit: patients(**unit).window(t=(None, 150 * day)),
    "breaks": lambda day, **unit: patients(**unit).split(t=[30 * day]),
    "width": lambda day, **unit: patients(**unit).split(t=60 * day),
    "min_duration": lambda day, **unit: patients((0, 200), min_duration=2 * day, **unit),
}


@pytest.mark.parametrize("verb", LENGTHS)
@pytest.mark.parametrize("day", [DAY, dt.timedelta(days=1), np.timedelta64(24, "h")])
def test_every_time_difference_is_in_the_unit_or_refused(verb, day):
    assert_same(LENGTHS[verb](day, unit="days"), LENGTHS[verb](1))
    with pytest.raises(LexisError, match="time difference.*no unit.*unit='days'"):
        LENGTHS[verb](day)


@pytest.mark.parametrize("name", ["age", "per", "x"])
def test_no_name_or_size_gives_a_unit(name):
    frame = pd.DataFrame({"a": [1990.0, 1995], "b": [2000.0, 2010], "dead": 1})
    times = {"entry": {name: "a"}, "exit": {name: "b"}, "exit_state": "dead"}
    for when in (DAY, "1996-01-01"):
        with pytest.raises(LexisError, match="no unit"):
            Lexis(frame, **times).split({name: [when]})
    lx = Lexis(frame, **times, kinds={name: "calendar"})
    assert (lx.unit, len(lx.split({name: ["1996-01-01"]}))) == ("years", 4)


@pytest.mark.parametrize(("unit", "year"), [("days", 365.25), ("months", 12), ("years", 1)])
def test_a_unit_multiplies_every_scale(unit, year):
    def history(lx):
        lx = lx.cut("illness", "Ill", scale="period", new_scale="tfi")
        return lx.window(period=("2000-01-01", None)).data[[*lx.scales, "lex_dur"]]

    assert (register().unit, register(unit=unit).unit) == ("years", unit)
    np.testing.assert_allclose(history(register(unit=unit)) / year, history(register()), atol=1e-9)


def test_the_display_names_a_unit_other_than_years():
    assert "person-time 300 days\n" in repr(patients(unit="days"))
    assert "person-time 300\n" in repr(patients(unit="years"))


def test_numbers_that_seem_to_be_in_another_unit_are_refused():
    frame = pd.DataFrame({"years": [40, 60], "days": [14_610, 21_915], "stay": 5 * DAY, "dead": 1})
    with pytest.raises(LexisError, match="'age' has values such as 14610.*unit='days'"):
        Lexis(frame, entry={"age": "days"}, duration="stay", exit_state="dead")
    with pytest.raises(LexisError, match="looks like years.*multiply it by 365.25"):
        Lexis(frame, entry={"age": "years"}, duration="stay", exit_state="dead", unit="days")
    infants = {"entry": {"age": "years"}, "unit": "days", "kinds": {"age": "age"}}
    assert Lexis(frame, duration="stay", exit_state="dead", **infants)["age"].tolist() == [40, 60]
    with pytest.raises(LexisError, match="unit.*'weeks'"):
        patients(unit="hours")


ON_THE_CALENDAR = {
    "cut": lambda lx, time: lx.cut(time, "Ill", scale="period"),
    "add_covariates": lambda lx, time: lx.add_covariates(
        visits(time), id="id", time="time", scale="period"
    ),
    "window": lambda lx, time: lx.window(period=(None, time)),
    "kaplan_meier": lambda lx, time: lexis.kaplan_meier(lx, scale="period", times=[time]),
    "split": lambda lx, time: lx.split(period=[time]),
}


@pytest.mark.parametrize("verb", ["cut", "add_covariates"])
@pytest.mark.parametrize("unit", ["years", "days"])
@pytest.mark.parametrize(("time", "told"), [(30 * DAY, "before entry"), (20050101, "no decimal")])
def test_events_at_what_is_no_calendar_time_are_refused(verb, unit, time, told):
    with pytest.raises(LexisError, match=told):
        ON_THE_CALENDAR[verb](register(unit=unit), time)


@pytest.mark.parametrize("verb", ["window", "kaplan_meier", "split"])
@pytest.mark.parametrize(("time", "told"), [(30 * DAY, "lengths of time"), (20050101, "yyyymmdd")])
def test_what_is_no_calendar_time_is_refused_on_the_calendar(verb, time, told):
    with pytest.raises(LexisError, match=told):
        ON_THE_CALENDAR[verb](register(), time)


@pytest.mark.parametrize("verb", ["cut", "add_covariates", "window", "kaplan_meier"])
def test_decimal_years_are_refused_on_a_calendar_in_days(verb):
    with pytest.raises(LexisError, match="decimal years, but 'period' is calendar time in days"):
        ON_THE_CALENDAR[verb](register(unit="days"), 2005)


def test_a_huge_limit_is_no_date():
    assert_same(register().window(period=(0, 99_999_999)), register())


SHIFTED = {
    "born": ["2080-01-01", "2100-01-01"],
    "in": ["2130-01-01", "2160-01-01"],
    "ill": ["2130-01-11", "2160-01-11"],
    "died": ["2130-02-01", "2160-02-01"],
}


@pytest.mark.parametrize("form", [pd.to_datetime, lexis.to_years])
@pytest.mark.parametrize(
    ("when", "scale"), [("ill", "period"), ("ill - born", "age"), ("ill - in", "followup")]
)
def test_dates_shifted_for_privacy_are_no_placeholders(form, when, scale):
    lx = dated({name: form(dates) for name, dates in SHIFTED.items()})
    assert (days(lx), lx["lex_next"].tolist()) == ([31, 31], ["Dead", "Dead"])
    assert days(lx.cut(when, "Ill", scale=scale)) == [10, 21, 10, 21]


def test_shifted_dates_in_the_constructor():
    lx = Lexis(SHIFTED, entry={"t": "in"}, exit={"t": "died"}, exit_state=[1, 1])
    assert days(lx.cut("ill", "Ill")) == [10, 21, 10, 21]
    lx = Lexis(SHIFTED, exit={"t": "died - in"}, exit_state=[1, 1])
    assert days(lx.cut("ill - in", "Ill")) == [10, 21, 10, 21]


@pytest.mark.parametrize("never", ["2999-12-31", "9999-12-31"])
@pytest.mark.parametrize(("when", "scale"), [("ill", "period"), ("ill - born", "age")])
def test_a_placeholder_among_shifted_dates(never, when, scale):
    far = {"ill": [never, "2160-01-11"], "died": ["2130-02-01", never]}
    lx = dated(SHIFTED | far, end="2160-03-01").cut(when, "Ill", scale=scale)
    assert (days(lx), lx["lex_next"].tolist()) == ([31, 10, 50], ["Dead", "Ill", "Ill"])


ADMITTED = {"born": "1950-01-01", "in": ["2000-01-01 10:00"], "died": "2000-01-01"}


@pytest.mark.parametrize(
    "scales",
    [
        None,
        {"entry": {"t": "in"}, "exit": {"t": "died"}},
        {"exit": {"t": "died - in"}},
        {"entry": {"age": "in - born"}, "exit": {"age": "died - born"}},
    ],
)
def test_dead_on_the_date_of_an_admission_at_ten(scales):
    options = {"min_duration": DAY / 2, "unit": "days"}
    if scales is None:
        lx = dated(ADMITTED, **options)
    else:
        lx = Lexis(pd.DataFrame(ADMITTED), exit_state=[1], **scales, **options)
    assert (lx["lex_dur"].tolist(), lx.summary()["events"].sum()) == ([0.5], 1)


def test_an_exit_at_an_earlier_hour_is_before_entry():
    frame = pd.DataFrame(ADMITTED | {"died": "2000-01-01 09:00"})
    with pytest.raises(LexisError, match="exit is before entry"):
        Lexis(frame, entry={"t": "in"}, exit={"t": "died"}, exit_state=[1], min_duration=DAY)


@pytest.mark.parametrize(
    ("when", "scale"), [("ill", "period"), ("ill - born", "age"), ("ill - in", "followup")]
)
def test_an_event_at_some_hour_of_the_last_day_counts(when, scale):
    ill = ["2000-01-11 09:00", "2000-01-12 09:00"]
    lx = dated({"in": "2000-01-01", "died": None, "ill": ill}, end="2000-01-11")
    lx = lx.cut(when, "Ill", scale=scale)
    assert (days(lx), lx["lex_next"].tolist()) == ([10, 10], ["Ill", "Alive"])


ONE_DAY = {"in": ["2003-05-01"], "hour": "2003-05-05 16:00", "date": "2003-05-05", "died": None}


@pytest.mark.parametrize("exit", [None, "date"])
@pytest.mark.parametrize("listed", [("hour", "date"), ("date", "hour")])
def test_a_date_and_an_hour_of_it_need_a_priority(listed, exit):
    events = dict(zip(["Relapse", "Dead"], listed, strict=True))
    given = {"birth": 1950, "entry": "in", "exit": exit, "events": events}
    with pytest.raises(LexisError, match="same date.*priority="):
        Lexis.from_dates(pd.DataFrame(ONE_DAY), **given)
    for first in events:
        assert (
            Lexis.from_dates(pd.DataFrame(ONE_DAY), **given, priority=first)["lex_next"][0] == first
        )


@pytest.mark.parametrize(
    ("first", "second", "states"),
    [
        ("hour", "date", ["A-B", "A-B"]),
        ("date", "hour", ["A", "A-B", "A-B"]),
        ("hour", "2003-05-05 09:00", ["B", "B-A", "B-A"]),
        ("2003-05-06 09:00", "date", ["B", "B-A", "B-A"]),
    ],
)
def test_a_date_and_an_hour_of_it_keep_their_order_in_cut_many(first, second, states):
    lx = dated(ONE_DAY, end="2004-01-01").cut_many({"A": first, "B": second}, scale="period")
    assert lx["lex_next"].tolist() == states


def test_a_death_with_no_hour_is_not_before_the_events_of_its_day():
    times = ["2003-05-05", "2003-05-05 16:00", "2003-05-05 09:00"]
    table = {"id": [1] * 3, "t": times, "to": ["Dead", "Relapse", "Ill"]}
    lx = dated(ONE_DAY | {"id": 1}, end="2004-01-01", id="id")
    options = {"scale": "period", "tie_shift": DAY / 24}
    events = lx.cut_events(table, id="id", time="t", state="to", **options)
    many = lx.cut_many(dict(zip(table["to"], times, strict=True)), history="last", **options)
    for cut in (events, many):
        assert cut["lex_next"].tolist() == ["Ill", "Relapse", "Dead"]


def test_follow_up_from_a_date_starts_at_its_midnight():
    lx = dated(ONE_DAY | {"in": ["2003-05-05"]}, end="2004-01-01")
    assert lx.cut("hour", "Ill", scale="period")["lex_state"].tolist() == ["Alive", "Ill"]
    assert lx.cut("date", "Ill", scale="period")["lex_state"].tolist() == ["Ill"]


def test_a_death_on_new_years_day_and_breaks_at_dates():
    lx = dated({"in": "2000-06-01", "died": ["2000-12-31", "2001-01-01"]})
    for edge, events in (("2001-01-02", [2]), ("2001-01-01", [1, 1]), ("2000-12-31", [0, 2])):
        assert lexis.tabulate(lx, split={"period": [edge]})["events"].tolist() == events


def test_a_window_ends_as_the_study_does():
    columns = {"in": "2000-01-01", "died": ["2000-12-31 15:00", "2001-01-01 00:30"]}
    windowed = dated(columns).window(period=(None, "2000-12-31"))
    assert (days(windowed), windowed["lex_next"].tolist()) == ([365, 365], ["Dead", "Alive"])
    assert_same(windowed, dated(columns, end="2000-12-31"))


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_times_stored_in_single_precision(kind):
    times = np.float32([0.3, 0.3, 1.1]).astype(kind)
    lx = Lexis({"time": times, "dead": [1, 1, 0]}, exit={"t": "time"}, exit_state="dead")
    assert lexis.kaplan_meier(lx, times=0.3)["estimate"][0] == pytest.approx(1 / 3)
    for edge in (0.3, times[0]):
        assert lexis.tabulate(lx, split={"t": [0, edge]})["events"].tolist() == [2, 0]
        assert lx.window(t=(None, edge))["lex_next"].tolist() == [1, 1, 0]


def test_time_since_entry_runs_on_through_a_second_spell():
    spells = {"id": 1, "in": [2003.0, 2001.0], "out": [2005.0, 2002.0], "died": 2005.0}
    lx = dated(spells, exit="out", id="id")
    assert (lx["followup"].tolist(), lx["lex_next"].tolist()) == ([0, 2], ["Alive", "Dead"])


@pytest.mark.parametrize(
    "verb",
    [
        lambda lx, table: lx.cut("illness - entry", "Ill", scale="age"),
        lambda lx, table: lx.cut_many({"Ill": "illness - entry"}, scale="age"),
        lambda lx, table: lx.cut_events(table, id="id", time="t", state="Ill", scale="age"),
        lambda lx, table: lx.add_covariates(table, id="id", time="t", scale="age"),
    ],
)
def test_durations_on_the_age_scale_are_refused(verb):
    table = pd.DataFrame({"id": ILL["id"], "t": ILL["illness"] - ILL["entry"], "x": 1})
    told = "'age' starts at 32.5.*name a scale that starts at 0|not count from.*scale='period'"
    with pytest.raises(LexisError, match=told):
        verb(register(), table)


@pytest.mark.parametrize("when", [18, "dx - birth"])
def test_ages_that_truly_precede_entry_draw_no_warning(when):
    lx = register().assign(dx=lambda rows: rows["entry"] - 700 * DAY)
    assert set(lx.cut(when, "Ill", scale="age")["lex_state"]) == {"Ill"}


@pytest.mark.parametrize(
    "limited",
    [
        lambda: register(end="2007-01-01"),
        lambda: register().window(period=(None, "2007-01-01")),
        lambda: register().censor("2007-01-01", scale="period"),
    ],
)
def test_events_after_the_users_own_end_draw_no_warning(limited):
    lx = limited()
    for cut in (
        lx.cut("illness", "Ill", scale="period"),
        lx.cut_many({"Ill": "illness - birth"}, scale="age"),
        lx.cut_events(ILL, id="id", time="illness", state="Ill", scale="period", recurrent=True),
    ):
        assert cut.summary().loc["Alive", "Ill"] == (ILL["illness"] <= "2007-01-01").sum() > 0


def test_an_event_after_a_persons_exit_but_within_the_study_is_told():
    columns = {"in": "2000-01-01", "died": "2001-01-01", "ill": ["2002-01-01", "2009-01-01"]}
    cut = dated(columns, end="2005-01-01").cut("ill", "Ill", scale="period")
    assert left_out(cut) == {"'Ill' after the exit": 1}
    assert "Left out: 'Ill' after the exit (1 row, 1 event)" in repr(cut)


def test_events_of_those_whom_the_user_removed_draw_no_warning():
    def falls(lx, table):
        return lx.cut_events(table, id="id", time="illness", state="Ill", scale="period")

    men = register().query("sex == 'male'")
    assert falls(men, ILL).summary().loc["Alive", "Ill"] == (ILL["sex"] == "male").sum()
    assert falls(men, pd.concat([ILL, ILL[:1].assign(id=9999)])).left_out["rows"].tolist() == [1]


def test_a_count_follows_later_events():
    def falls(lx, *times):
        table = {"id": [1] * len(times), "time": times}
        return lx.cut_events(table, id="id", time="time", state="Fall", recurrent=True)

    lx = falls(one(), 2).add_count("n", of="Fall")
    assert falls(lx, 4, 6)["n"].tolist() == [0, 1, 2, 3]
    assert falls(lx.window(t=(3, None)), 4)["n"].tolist() == [1, 2]
    ill = one().cut(5, "Ill").add_count("n", of="Ill").relabel({"Ill": "Sick"}).cut(2, "Sick")
    assert [(row[0], row[-1]) for row in records(ill, "n")] == [(0, 0), (2, 1), (5, 1)]


PACKED = {"born": [19500101, 19600101], "in": [19990115, 19990700], "died": [20000115, 20010600]}


@pytest.mark.parametrize(
    "use",
    [
        lambda: Lexis(PACKED, entry={"t": "in"}, exit={"t": "died"}, exit_state=[1, 1]),
        lambda: Lexis(PACKED, exit={"t": "died - in"}, exit_state=[1, 1]),
        lambda: Lexis(PACKED, exit={"t": 900}, exit_state=[1, 1]).cut("died - in", "Ill"),
        lambda: dated(PACKED),
    ],
)
def test_dates_written_as_numbers_are_never_subtracted(use):
    with pytest.raises(LexisError, match=r"column '\w+' has \d{8} .*yyyymmdd.*pd.to_datetime"):
        use()


def test_milliseconds_are_no_dates():
    times = [20000115, 18_456_789, 21_987_654, 7_000_000]
    assert Lexis({"ms": times}, exit={"t": "ms"}, exit_state=[1] * 4)["lex_dur"].tolist() == times
