"""Random exposure histories in whole days, and their expansion day by day, by plain loops."""

from functools import cache

import numpy as np
import pandas as pd

import lexis

COLUMNS = ["x", "x_ever", "x_dose", "x_time", "x_total", "x_since", "x_off"]
FIRST_DAY = pd.Timestamp("2001-03-01")


@cache
def histories(n=60, seed=0):
    """People, and their purchases in no order: overlapping, touching, tied and before entry."""
    rng = np.random.default_rng(seed)
    entry = rng.integers(0, 40, n)
    people = pd.DataFrame(
        {
            "id": np.arange(n) + 1,
            "entry": entry,
            "exit": entry + rng.integers(5, 120, n),
            "dead": rng.random(n) < 0.7,
            "z": rng.integers(0, 2, n),
        }
    )
    who = rng.integers(0, n - n // 6, 4 * n)
    rows = pd.DataFrame(
        {
            "id": who + 1,
            "start": rng.integers(-4, people["exit"].to_numpy()[who] // 5 + 1) * 5,
            "days": rng.choice([5, 10, 13, 20], len(who)),
            "dose": rng.choice([0.25, 1.0, 2.0], len(who)),
        }
    )
    return people, rows.assign(stop=rows["start"] + rows["days"], amount=rows.days * rows.dose)


def follow(people):
    return lexis.Lexis(
        people, entry={"t": "entry"}, exit={"t": "exit"}, exit_state="dead", id="id", unit="days"
    )


def exposed(people, rows, **rules):
    return follow(people).add_exposure(
        rows, "x", id="id", start="start", amount="amount", dose="dose", **rules
    )


def exposed_from_dates(people, rows, milligrams=1.0):
    """The same in years, from dates."""

    def date(days):
        return FIRST_DAY + pd.to_timedelta(days, unit="D")

    dated = people.assign(entry=date(people["entry"]), exit=date(people["exit"]))
    lx = lexis.Lexis(dated, entry={"t": "entry"}, exit={"t": "exit"}, exit_state="dead", id="id")
    rows = rows.assign(
        start=date(rows["start"]), stop=date(rows["stop"]), amount=rows["amount"] * milligrams
    )
    return lx.add_exposure(rows, "x", id="id", start="start", stop="stop", amount="amount")


def day_by_day(people, rows, grace=0, lag=0, overlap="merge"):
    """A row for each day of follow-up, with the values as the day begins."""
    days = []
    for person in people.itertuples():
        own = rows[rows["id"] == person.id].sort_values(["start", "dose"], ascending=[True, False])
        doses, covered, free = {}, set(), -np.inf
        for row in own.itertuples():
            begin = max(row.start, free) if overlap == "stockpile" else row.start
            free = begin + row.days
            for day in range(begin + lag, free + lag):
                doses[day] = doses.get(day, 0.0) + row.dose
            covered |= set(range(begin + lag, free + lag + grace))
        time, total, since, off = 0.0, 0.0, np.nan, np.nan
        for day in range(-50, person.exit):
            dose = doses.get(day, 0.0)
            if dose:
                since, off = np.nan_to_num(since), 0.0
            if day >= person.entry:
                values = day in covered, since >= 0, dose, time, total, since, off
                event = person.dead and day == person.exit - 1
                days.append((person.id, day, person.z, event, *values))
            time, total, since, off = time + (dose > 0), total + dose, since + 1, off + (not dose)
    return pd.DataFrame(days, columns=["lex_id", "t", "z", "event", *COLUMNS])


def later(days, part):
    """The days' values when this `part` of each has passed."""
    on = days["x_dose"] > 0
    return days.assign(
        t=days["t"] + part,
        x_time=days["x_time"] + part * on,
        x_total=days["x_total"] + part * days["x_dose"],
        x_since=days["x_since"] + part,
        x_off=days["x_off"] + part * ~on,
    )


def assert_right(records, days, columns=COLUMNS):
    """Each record starts with the values that the expansion has at that moment."""
    day = np.floor(records["t"].to_numpy() + 1e-9)
    found = days.set_index(["lex_id", "t"], drop=False).loc[
        list(zip(records["lex_id"], day.astype(int), strict=True))
    ]
    expected = later(found, records["t"].to_numpy() - day)
    np.testing.assert_allclose(
        records[columns].to_numpy(float), expected[columns].to_numpy(float), atol=1e-9
    )
