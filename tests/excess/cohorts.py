"""Patients with a known excess rate, the sire data, and a direct maximisation."""

from functools import cache

import numpy as np
import pandas as pd
import scipy

import lexis
from tests.support import reference_data

TABLE = pd.DataFrame(
    [(sex, age, 0.01 * 1.08 ** (age - 60) * (1 + sex)) for sex in (0, 1) for age in range(40, 100)],
    columns=["sex", "age", "rate"],
)


def rates(**options):
    return lexis.ReferenceRates(TABLE, **options)


@cache
def persons(n=1500, seed=1):
    """Those with spared = 1 die less often than the population."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "id": np.arange(n),
            "age0": rng.uniform(50, 80, n),
            "sex": rng.integers(0, 2, n),
            "x": rng.normal(size=n),
            "spared": 1 * (rng.random(n) < 0.2),
            "w": rng.integers(1, 4, n),
            "centre": rng.integers(0, 30, n),
        }
    )
    rate = 0.012 * 1.08 ** (frame["age0"] - 60) * (1 + frame["sex"]) + 0.1 * np.exp(frame["x"] / 2)
    death = rng.exponential(1 / np.where(frame["spared"], 0.01, rate))
    return frame.assign(end=np.minimum(death, 8), dead=np.where(death < 8, "Dead", "Alive"))


def follow(frame):
    return lexis.Lexis(
        frame,
        entry={"t": 0, "age": "age0"},
        exit={"t": "end"},
        entry_state="Alive",
        exit_state="dead",
        id="id",
    )


@cache
def patients():
    return follow(persons())


@cache
def sire():
    """Five years from diagnosis, and the population's rates."""
    frame = reference_data("sire", parse_dates=["bi_date", "dg_date", "ex_date"])
    frame = frame[frame["dg_date"] < frame["ex_date"]]
    birth, entry, end = (
        1970 + (frame[name] - pd.Timestamp("1970")).dt.days / 365.25
        for name in ("bi_date", "dg_date", "ex_date")
    )
    frame = frame.assign(
        age0=entry - birth,
        year0=entry,
        end=np.minimum(end - entry, 5),
        dead=1 * ((frame["status"] > 0) & (end - entry <= 5)),
        old=1 * (frame["dg_age"] >= 70),
    )
    entries = {"t": 0, "age": "age0", "year": "year0"}
    lx = lexis.Lexis(frame, entry=entries, exit={"t": "end"}, exit_state="dead")
    table = reference_data("popmort").rename(columns={"agegroup": "age"})
    return lx, lexis.ReferenceRates(table, rate="haz", outside={"age": "nearest"}), frame, table


def maximised(loglik, start):
    """The maximum of a sum of terms, its numerical covariance, and each term's score there."""

    def scores(beta):  # by complex steps, which are exact
        return np.array([loglik(beta + 1e-30j * unit).imag / 1e-30 for unit in np.eye(len(beta))])

    def gradient(beta):
        return scores(beta).sum(axis=1)

    near = scipy.optimize.minimize(lambda b: -loglik(b).sum(), start, jac=lambda b: -gradient(b)).x
    for _ in range(3):
        steps = 1e-5 * np.eye(len(near))
        covariance = np.linalg.inv(
            [(gradient(near - h) - gradient(near + h)) / 2e-5 for h in steps]
        )
        near = near + covariance @ gradient(near)
    return near, covariance, scores(near)
