"""Columns fixed at entry, against a loop over persons."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from lexis import Lexis, LexisError, LexisWarning

ORIGIN = pd.Timestamp("2003-12-01")
LOOPS = {
    "any": lambda values: len(values) > 0,
    "count": len,
    "last": lambda values: values[-1] if values else np.nan,
    "mean": lambda values: np.mean(values) if values else np.nan,
    "min": lambda values: min(values, default=np.nan),
    "max": lambda values: max(values, default=np.nan),
}


def dated(days):
    return ORIGIN + pd.to_timedelta(days, unit="D")


def looped(rows, entries, take, within):
    rows = sorted(rows.dropna().to_numpy().tolist())
    return [
        LOOPS[take]([x for i, day, x in rows if i == own and entry - within <= day // 1 <= entry])
        for own, entry in entries.items()
    ]


def tables(hours=False):
    rng = np.random.default_rng(1)
    people = pd.DataFrame({"id": rng.permutation(40), "day": np.arange(10, 50)})
    rows = pd.DataFrame({"id": rng.integers(3, 43, 900), "day": rng.integers(-20, 70, 900)})
    rows = rows.drop_duplicates()
    rows["day"] += hours * rng.integers(0, 24, len(rows)) / 24
    rows["x"] = np.where(rng.random(len(rows)) < 0.1, np.nan, rng.normal(size=len(rows)))
    return people, rows


def from_dates(people, **options):
    dates = {"birth": "1950-01-01", "entry": dated(people["day"]), "end": "2005-01-01"}
    return Lexis.from_dates(people, **dates, events={}, id="id", **options)


@pytest.mark.parametrize("take", LOOPS)
@pytest.mark.parametrize("within", [None, 0, 10])
def test_numbers_after_a_split_and_a_cut(take, within):
    people, rows = tables()
    lx = Lexis(people, entry={"t": "day"}, exit={"t": 100}, exit_state=0, id="id")
    lx = lx.split(t=7).cut(60, 1)
    made = lx.add_history(rows, "h", id="id", time="day", value="x", take=take, within=within)
    entries = people.set_index("id")["day"]
    expected = looped(rows, entries, take, np.inf if within is None else within)
    np.testing.assert_allclose(made["h"], lx["lex_id"].map(pd.Series(expected, entries.index)))
    pd.testing.assert_frame_equal(made.data.drop(columns="h"), lx.data)


@pytest.mark.parametrize("unit", ["days", "years"])
@pytest.mark.parametrize("hours", [False, True])
@pytest.mark.parametrize("how", ["own", "start", "window"])
@pytest.mark.parametrize("first", [30, 31, 40])  # 31 December, 1 January, and a plain day
def test_the_whole_day_of_entry_counts_and_no_later_one(unit, hours, how, first):
    people, rows = tables(hours)
    lx = from_dates(people, unit=unit, start=dated(first) if how == "start" else None)
    if how == "window":
        lx = lx.window(period=(dated(first), None))
    entries = people.set_index("id")["day"].clip(lower=0 if how == "own" else first)
    table, within = rows.assign(day=dated(rows["day"])), dt.timedelta(days=10)
    for take in ("count", "last"):
        options = {"value": "x", "take": take, "within": within, "scale": "period"}
        made = lx.add_history(table, "h", id="id", time="day", **options)
        np.testing.assert_allclose(made["h"], looped(rows, entries, take, 10))


def history(rows, lx=None, **options):
    lx = lx or Lexis({"t1": [5, 5]}, exit={"t": "t1"}, exit_state=0)
    table = pd.DataFrame(rows, columns=["id", "at", "x"])
    return lx.add_history(table, "h", id="id", time="at", **options)["h"]


def test_an_entry_with_an_hour_does_not_see_the_rest_of_its_day():
    people = pd.DataFrame({"id": [1, 2], "day": [0.5, 0]})
    rows = [(i, dated(day), day) for i in (1, 2) for day in (0, 0.25, 0.75, 1)]
    last = history(rows, from_dates(people), value="x", take="last", scale="period")
    assert last.tolist() == [0.25, 0.75]


def test_text_dates_and_an_empty_table():
    rows = [(1, -3, "never"), (1, -2, "former"), (1, -1, None), (1, 1, "current")]
    assert history(rows, value="x", take="last").fillna("?").tolist() == ["former", "?"]
    assert history(rows, take="count").tolist() == [3, 0]
    assert history(rows, value="at", take="min").tolist() == [-3, pd.NA]
    assert history([]).tolist() == [False, False]
    for take in ("last", "mean", "max"):
        assert history([], value="x", take=take).isna().all()


def test_only_a_tie_for_the_last_value_is_refused():
    rows = [(1, -2, 1.0), (1, -2, 2.0), (1, 0, 3.0), (1, 0, 3.0), (1, 1, 4.0), (1, 1, 5.0)]
    assert history(rows, value="x", take="last")[0] == 3
    with pytest.raises(LexisError, match=r"different values .*\(id 1\)"):
        history(rows[:2], value="x", take="last")


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (1, {"take": "last"}, "as value="),
        (1, {"take": "sum"}, "take must be one of"),
        ("a", {"take": "max", "value": "x"}, "needs numbers"),
        (False, {"value": "x"}, "counts rows"),
        (1, {"within": -1}, "positive"),
        (1, {"within": dt.timedelta(days=1)}, "no unit"),
    ],
)
def test_bad_options(x, options, message):
    with pytest.raises(LexisError, match=message):
        history([(1, 0, x)], **options)


def test_slips_with_dates():
    lx = from_dates(pd.DataFrame({"id": [1], "day": [0]}))
    with pytest.raises(LexisError, match="within=365 would be in years"):
        history([(1, ORIGIN, 1)], lx, within=365, scale="period")
    with pytest.raises(LexisError, match="code for 'never'"):
        history([(1, "1900-01-01", 1)], lx, scale="period")
    with pytest.raises(LexisError, match="times since entry"):
        history([(1, 3, 1)], lx, scale="period")
    with pytest.warns(LexisWarning, match="time is missing"):
        history([(1, ORIGIN, 1), (1, None, 1)], lx, scale="period")
