"""Pohar Perme's estimator against relsurv; and it and crude probabilities as the cohort grows."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import lexis
from benchmarks.harness import measure, measure_in_turn, measure_r

YEAR = 365.241  # as in relsurv
DAYS = np.array([365, 1826, 3652])
RS_SURV = """
suppressMessages(library(relsurv))
YEAR <- 365.241; at <- c(365, 1826, 3652)
daily <- tapply(rates$rate, list(age = rates$age, year = rates$period, sex = rates$sex), sum) / YEAR
attributes(daily) <- c(attributes(daily), list(dimid = c("age", "year", "sex"), type = c(2, 2, 1),
  cutpoints = list(0:109 * YEAR, (1940:2014 - 1970) * YEAR, NULL), class = "ratetable"))
d <- transform(d, age = age * YEAR, year = (period - 1970) * YEAR)
run <- timed(function() rs.surv(Surv(days, dead) ~ 1, d, ratetable = daily, add.times = at,
                                rmap = list(age = age, year = year, sex = sex)))
report(run, run$value$surv[match(at, run$value$time)])
"""


def patients(n):
    rng = np.random.default_rng(n)
    age = rng.uniform(40, 85, n)
    death = rng.exponential(1 / (0.08 + 0.015 * np.exp(0.09 * (age - 60))))
    end = rng.uniform(1, 15, n)
    return pd.DataFrame(
        {
            "sex": rng.choice(["female", "male"], n),
            "age": age,
            "period": rng.uniform(1985, 2000, n),
            "days": np.ceil(YEAR * np.minimum(death, end)),
            "dead": (death < end).astype(int),
        }
    )


def follow(frame):
    entry = {"fot": 0, "age": "age", "period": "period"}
    return lexis.Lexis(frame, entry=entry, exit={"fot": frame["days"] / YEAR}, exit_state="dead")


def pohar_perme(lx, rates):
    """The whole curve, as rs.surv gives it, read at three times."""
    curve = lexis.relative_survival(lx, rates, scale="fot")
    return curve["estimate"].to_numpy()[np.searchsorted(curve["time"], (DAYS + 0.5) / YEAR) - 1]


def crude_deaths(lx, rates):
    """The two whole curves, with standard errors by person; and their sum at the end."""
    curves = lexis.crude_probabilities(lx, rates, scale="fot", robust=True)
    return curves.groupby("state")["estimate"].last().sum()


def run(report):
    n = report.size(100_000)
    table = lexis.datasets.load("us_mortality").rename(columns={"year": "period"})
    work, frame = partial(pohar_perme, rates=lexis.ReferenceRates(table)), patients(n)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A few old persons")  # in the curve's last days
        work(follow(frame))  # so that imports do not count as memory
        ours = measure(partial(work, follow(frame)))
        small, large = measure_in_turn(*(partial(work, follow(patients(k))) for k in (n, 10 * n)))
    peer = measure_r(RS_SURV, d=frame, rates=table)
    # In a small cohort the last exit before a time may be days earlier.
    difference = report.agree(ours.answer, peer.answer, 2e-3 if report.quick else 1e-4)
    name = f"Pohar Perme, {n:,} persons"
    report.faster(name, ours, "relsurv's rs.surv", peer, target=30, difference=difference)
    for cost in ("seconds", "megabytes"):
        name = f"Pohar Perme, {10 * n:,} persons"
        report.at_most(name, large, f"lexis, {n:,}", small, target=15, of=cost)

    crude = partial(crude_deaths, rates=lexis.ReferenceRates(table))
    cohorts = [follow(patients(k)) for k in (n, 10 * n)]
    small, large = measure_in_turn(*(partial(crude, lx) for lx in cohorts))
    report.agree(
        large.answer, 1 - lexis.kaplan_meier(cohorts[1], scale="fot")["estimate"].min(), 1e-9
    )
    name = f"Crude probabilities, {10 * n:,} persons"
    report.at_most(name, large, f"lexis, {n:,}", small, target=15, of="seconds")
