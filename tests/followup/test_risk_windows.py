"""Risk windows, against a loop over days."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

from lexis import Lexis, LexisError, LexisWarning
from lexis.followup.verbs.risk_windows import USUAL_DAYS
from tests.followup.cohorts import one

DAYS = {"day 0": (0, 0), "risk": (0, 28), "before": (-14, -1), "late": (20, 60)}
ORIGIN = pd.Timestamp("2003-11-01")


def level(day, doses, days=DAYS):
    inside = (k for k, (a, b) in days.items() if any(a <= day - dose <= b for dose in doses))
    return next(inside, "none")


def dated(days):
    return ORIGIN + pd.to_timedelta(days, unit="D")


def series(seed, n=40):
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"id": rng.permutation(n), "first": rng.integers(0, 60, n)})
    people["last"] = people["first"] + rng.integers(1, 150, n)
    doses = pd.DataFrame({"id": rng.integers(5, n, 2 * n), "day": rng.integers(-40, 220, 2 * n)})
    doses = pd.concat([doses, doses[:5]], ignore_index=True)
    daily = [(i, day) for i, a, b in people.to_numpy() for day in range(a + 1, b + 1)]
    return people, doses, pd.DataFrame(daily, columns=["id", "day"])


@pytest.mark.parametrize("unit", ["numbers", "days", "months", "years"])
def test_time_and_events_are_those_of_a_loop_over_days(unit):
    people, doses, daily = series(1)
    own = doses.groupby("id")["day"].agg(list)
    daily["level"] = [level(day, own.get(i, [])) for i, day in daily.to_numpy()]
    events = daily.sample(frac=0.3, random_state=1)
    counted = Counter(zip(events["id"], events["level"], strict=True))
    if unit == "numbers":
        times = {"entry": {"period": "first"}, "exit": {"period": "last"}}
        lx = Lexis(people, **times, exit_state=0, id="id", unit="days").split(period=17)
    else:
        people = people.assign(first=dated(people["first"]), last=dated(people["last"]))
        dates = {"birth": "2003-01-01", "entry": "first", "exit": "last"}
        lx = Lexis.from_dates(people, **dates, events={}, id="id", unit=unit).split(period="all")
        doses, events = (each.assign(day=dated(each["day"])) for each in (doses, events))
    where = {"id": "id", "time": "day", "scale": "period"}
    fever = {"state": "Fever", "recurrent": True}
    day = {"months": 12 / 365.25, "years": 1 / 365.25}.get(unit, 1)
    for result in (
        lx.cut_events(events, **fever, **where).add_windows(doses, "w", days=DAYS, **where),
        lx.add_windows(doses, "w", days=DAYS, **where).cut_events(events, **fever, **where),
    ):
        data = result.data
        assert data["w"].cat.categories.tolist() == ["none", *DAYS]
        time = data.groupby(["lex_id", "w"], observed=True)["lex_dur"].sum() / day
        assert time.to_dict() == pytest.approx(daily.groupby(["id", "level"]).size().to_dict())
        ill = data[data["lex_next"] == "Fever"]
        assert Counter(zip(ill["lex_id"], ill["w"], strict=True)) == counted


@pytest.mark.parametrize("at_entry", [False, True])
@pytest.mark.parametrize(("event_hour", "dose_hour"), [(0, 0), (0, 15), (9, 0), (9, 15)])
def test_both_days_are_inside_also_at_entry_and_with_hours(at_entry, event_hour, dose_hour):
    # Each of 70 days in turn is that of the event, 31 December among them.
    after = np.tile([-15, -14, -1, 0, 28, 29], 70)
    day = np.repeat(np.arange(70), 6)
    people = pd.DataFrame({"died": dated(day + event_hour / 24)})
    entry = dated(day - (0 if at_entry else 100))
    lx = Lexis.from_dates(people, birth="1950-01-01", entry=entry, events={"Dead": "died"})
    doses = pd.DataFrame({"id": people.index + 1, "date": dated(day - after + dose_hour / 24)})
    data = lx.add_windows(doses, "w", id="id", time="date", scale="period").data
    expected = ["none", "before", "before", "risk", "risk", "none"] * 70
    assert data.loc[data["lex_next"] == "Dead", "w"].tolist() == expected


@pytest.mark.parametrize("recurrent", [False, True])
@pytest.mark.parametrize("after", [-15, -14, -2, -1, 0, 27, 28, 29])
def test_an_event_at_entry_never_gets_the_next_days_level(after, recurrent):
    # The second child's window always opens on the day after entry, but its event comes later.
    people = pd.DataFrame({"id": ["a", "b"], "dose": dated([-after, 1]), "event": dated([0, 5])})
    dates = {"birth": "2003-01-01", "entry": ORIGIN, "exit": dated(90)}
    lx = Lexis.from_dates(people, **dates, events={}, id="id")
    where = {"id": "id", "scale": "period"}

    def cut(lx):
        kind = {"recurrent": True} if recurrent else {"absorbing": "Fever"}
        return lx.cut_events(people, **where, time="event", state="Fever", **kind)

    def add(lx):
        return lx.add_windows(people, "w", **where, time="dose")

    def levels(lx):
        return lx.data.loc[lx["lex_next"] == "Fever", "w"].tolist()

    own, following = (level(day, [0], USUAL_DAYS) for day in (after, after + 1))
    assert levels(add(cut(lx))) == [own, "risk"]
    later = add(lx).split(age=0.1).window(age=(0, 1))
    if own == following:
        assert levels(cut(later)) == [own, "risk"]
    else:
        with pytest.raises(LexisError, match=r"'w' changes on the next day \(id '?a'?\)"):
            cut(later)


def child():
    return Lexis({"day": [365, 365]}, exit={"age": "day"}, exit_state=0, unit="days")


def test_an_event_in_a_window_that_was_left_out_does_not_move_to_the_next():
    lx = windows(USUAL_DAYS).query("w != 'before'")
    events = pd.DataFrame({"id": 1, "day": [99, 100]})
    fever = {"id": "id", "time": "day", "state": "Fever", "recurrent": True}
    with pytest.raises(LexisError, match="the last day of a gap"):
        lx.cut_events(events, **fever)
    assert (lx.cut_events(events, **fever, min_duration=0)["lex_next"] == "Fever").sum() == 1


def windows(days, lx=None, at=(100, np.nan), name="w"):
    doses = pd.DataFrame({"id": [1, 2], "at": at})
    return (lx or child()).add_windows(doses, name, id="id", time="at", days=days)


def test_open_sides_and_a_missing_date():
    lx = windows({"risk": (0, 28), "after": (0, None), "before": (-np.inf, -1)})
    expected = [[99, "before"], [29, "risk"], [237, "after"], [365, "none"]]
    assert lx.data[["lex_dur", "w"]].to_numpy().tolist() == expected
    assert lx.left_out["rows"].tolist() == [1]
    assert windows(DAYS, at=[np.nan] * 2)["w"].tolist() == ["none"] * 2


@pytest.mark.parametrize(
    ("days", "message"),
    [
        ({"risk": (28, 0)}, "ends on day 0, before it begins on day 28"),
        ({"before": (-1, -14)}, "before it begins"),
        ({"risk": (1, 0)}, "before it begins"),
        ({"risk": (0, 0.5)}, "whole numbers"),
        ({"risk": (0, np.nan)}, "whole numbers"),
        ({"risk": 28}, "first day, last day"),
        ({"none": (0, 1)}, "other than 'none'"),
        ((0, 28), "must name each window"),
    ],
)
def test_bad_windows(days, message):
    with pytest.raises(LexisError, match=message):
        windows(days)


def test_slips():
    with pytest.raises(LexisError, match="unit='days'"):
        windows(DAYS, one())
    with pytest.raises(LexisError, match="already has 'age'"):
        windows(DAYS, name="age")
    with pytest.warns(LexisWarning, match="No follow-up lies in any window"):
        windows(DAYS, at=[5000, 6000])
