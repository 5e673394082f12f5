"""Columns at entry from a long table, beside sorting its rows with pandas; and risk windows."""

import datetime as dt

import numpy as np
import pandas as pd

import lexis
from benchmarks.harness import measure, measure_in_turn

ROWS = 50  # a person
ORIGIN = pd.Timestamp("2005-01-01")
YEAR = dt.timedelta(days=365)


def cohort(n):
    """People with dates of entry, and their laboratory values in no order, on different days."""
    rng = np.random.default_rng(1)
    entry = ORIGIN + pd.to_timedelta(rng.integers(0, 2000, n), "D")
    people = pd.DataFrame({"id": np.arange(n), "entry": entry})
    days = rng.integers(1, 160, (n, ROWS)).cumsum(axis=1).ravel() - 1000
    labs = pd.DataFrame(
        {
            "id": np.repeat(np.arange(n), ROWS),
            "date": ORIGIN + pd.to_timedelta(days, "D"),
            "x": rng.normal(size=n * ROWS),
        }
    )
    dates = {"birth": "1950-01-01", "entry": "entry", "end": "2015-01-01"}
    lx = lexis.Lexis.from_dates(people, **dates, events={}, id="id")
    return lx, labs.sample(frac=1, random_state=1, ignore_index=True)


def adding(lx, labs, take):
    """The work to time."""
    options = {"within": YEAR, "value": "x", "take": take, "scale": "period"}
    return lambda: lx.add_history(labs, "h", id="id", time="date", **options)["h"]


def by_pandas(lx, ordered, take):
    before = lx["entry"].to_numpy()[ordered["id"]] - ordered["date"]
    recent = ordered[before.between(dt.timedelta(0), YEAR)]
    return recent.groupby("id")["x"].agg(take).reindex(lx["lex_id"])


def run(report):
    n = report.size(100_000)
    lx, labs = cohort(n)
    takes = ("last", "count", "mean")
    sort, tenth, *runs = measure_in_turn(
        lambda: labs.sort_values(["id", "date"]),
        adding(*cohort(n // 10), "last"),
        *(adding(lx, labs, take) for take in takes),
    )
    for take, ours in zip(takes, runs, strict=True):
        theirs = by_pandas(lx, sort.answer, take)
        gap = report.agree(ours.answer.fillna(0), theirs.fillna(0), within=1e-12)
        work = f"`add_history`, {take}, {n:,} persons with {len(labs):,} rows"
        report.at_most(work, ours, "Sorting them with pandas", sort, target=3, difference=gap)
    report.at_most("`add_history`, last", runs[0], "A tenth of the persons", tenth, target=15)

    n = report.size(300_000)
    children = lexis.Lexis({"day": np.full(n, 730)}, exit={"age": "day"}, exit_state=0, unit="days")
    first = np.random.default_rng(1).integers(20, 300, n)
    doses = pd.DataFrame({"id": np.tile(np.arange(n) + 1, 2), "day": np.append(first, first + 90)})
    ours = measure(lambda: children.add_windows(doses, "w", id="id", time="day"), repeats=1)
    time = ours.answer.data.groupby("w", observed=True)["lex_dur"].sum()
    report.agree(time[["before", "risk"]], [2 * 14 * n, 2 * 29 * n], within=0)
    report.memory_below(f"`add_windows`, {n:,} persons with two doses", ours, megabytes=400)
