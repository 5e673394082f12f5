"""Cohorts of patients, and their populations' rates."""

from functools import cache

import numpy as np
import pandas as pd

import lexis
from tests.support import reference_data

YEAR = 365.241  # as in relsurv


@cache
def us_rates():
    table = lexis.datasets.load("us_mortality").rename(columns={"year": "period"})
    return lexis.ReferenceRates(table, outside="nearest")


@cache
def finnish_rates():
    table = reference_data("popmort").rename(columns={"year": "period", "agegroup": "age"})
    return lexis.ReferenceRates(table, rate="haz", outside="nearest")


def follow(frame):
    entry = {"fot": 0, "age": "age", "period": "period"}
    return lexis.Lexis(frame, entry=entry, exit={"fot": "time"}, exit_state="dead", entry_state=0)


@cache
def sire():
    data = reference_data("sire", parse_dates=["bi_date", "dg_date", "ex_date"])
    frame = pd.DataFrame(
        {
            "sex": data["sex"],
            "age": (data["dg_date"] - data["bi_date"]).dt.days / YEAR,
            "period": 1970 + (data["dg_date"] - pd.Timestamp("1970-01-01")).dt.days / YEAR,
            "time": (data["ex_date"] - data["dg_date"]).dt.days / YEAR,
            "dead": (data["status"] > 0).astype(int),
        }
    )
    return follow(frame[frame["time"] > 0])


@cache
def finnish_life_table():
    table = reference_data("finland_popmort").rename(columns={"year": "period"})
    return lexis.ReferenceRates(table, survival="prob", age="age", outside={"age": "nearest"})


@cache
def localised_colon_cancer():
    data = reference_data("finland_colon", parse_dates=["dx"]).query("localised == 1")
    period = 1970 + (data["dx"] - pd.Timestamp("1970-01-01")).dt.days / YEAR
    return data.assign(period=period, time=data["days"] / YEAR)


def patients(n, seed, censor=True):
    """They die at the US rates, plus 0.1 exp(0.03 (age at diagnosis - 60)) a year."""
    rng = np.random.default_rng(seed)
    male, age, period = rng.integers(0, 2, n), rng.uniform(40, 80, n), rng.uniform(1985, 2000, n)
    table = us_rates().table.sort_values(["sex", "age", "period"])["rate"].to_numpy()
    table = table.reshape(2, 110, 75)
    death = rng.exponential(10 * np.exp(-0.03 * (age - 60)))
    # Thinning: of candidates at the rate 1, each is a death with the table's rate as its chance.
    time, rows = np.zeros(n), np.arange(n)
    while len(rows):
        time[rows] += rng.exponential(size=len(rows))
        rows = rows[time[rows] < np.minimum(death[rows], 14)]
        now = time[rows]
        rate = table[
            male[rows], (age[rows] + now).astype(int), (period[rows] + now).astype(int) - 1940
        ]
        dies = rng.random(len(rows)) < rate
        death[rows[dies]], rows = now[dies], rows[~dies]
    end = rng.uniform(2, 14, n) if censor else np.full(n, 14.0)
    sex = np.array(["female", "male"])[male]
    columns = {"time": np.minimum(death, end), "dead": (death < end).astype(int)}
    return pd.DataFrame({"sex": sex, "age": age, "period": period, **columns})
