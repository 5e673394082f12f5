"""Exposure histories, beside sorting the purchases with pandas and beside Epi's addDrug.Lexis.

Also Cox models of the cumulative dose.
"""

import time
from functools import partial

import numpy as np
import pandas as pd

import lexis
from benchmarks.bench_cox import beside_pairs, growth
from benchmarks.harness import Run, measure, measure_in_turn, measure_r

PURCHASES = 20  # a person
EPI = """
library(Epi)
lx <- Lexis(entry = list(per = entry), exit = list(per = exit), id = id, data = people,
            exit.status = factor(dead, 0:1, c("Alive", "Dead")), notes = FALSE)
drug <- data.frame(lex.id = bought$id, per = bought$day, amt = bought$amount, dpt = bought$dose)
run <- timed(function() addDrug.Lexis(lx, list(x = drug), method = "dos", tnam = "per",
                                      verbose = FALSE))
report(run, c(sum(run$value$lex.dur), sum(tapply(run$value$x.cd, run$value$lex.id, max))))
"""


def cohort(n, overlapping=True, seed=1):
    """People followed for ten years, with their purchases in no order."""
    rng = np.random.default_rng(seed)
    entry = 2000 + rng.integers(0, 1000, n) / 365.25
    people = pd.DataFrame({"id": np.arange(n), "entry": entry, "exit": entry + 10})
    people["dead"] = rng.integers(0, 2, n)
    days = rng.integers(20 if overlapping else 101, 170, (n, PURCHASES)).cumsum(axis=1)
    bought = pd.DataFrame(
        {
            "id": np.repeat(people["id"].to_numpy(), PURCHASES),
            "day": (entry[:, None] + days / 365.25).ravel(),
            "amount": rng.choice([30.0, 60.0, 100.0], days.size),
            "dose": rng.choice([365.25, 730.5], days.size),
        }
    )
    return people, bought.sample(frac=1, random_state=1, ignore_index=True)


def on_a_drug(n, seed=1):
    """That cohort with exits at any time, and the drug's columns; a fifth never take it."""
    people, bought = cohort(n, seed=seed)
    rng = np.random.default_rng([seed, 1])
    death = rng.exponential(np.where(people["id"] % 5, 18, 25))
    people = people.assign(exit=people["entry"] + np.minimum(death, 10), dead=death < 10)
    lx = lexis.Lexis(
        people, entry={"per": "entry", "t": 0}, exit={"per": "exit"}, exit_state="dead", id="id"
    )
    return lx.add_exposure(
        bought[bought["id"] % 5 > 0],
        "drug",
        id="id",
        start="day",
        scale="per",
        amount="amount",
        dose="dose",
    )


def adding(people, bought, **rules):
    """The work to time."""
    lx = lexis.Lexis(
        people, entry={"per": "entry"}, exit={"per": "exit"}, exit_state="dead", id="id"
    )

    def work():
        return lx.add_exposure(
            bought, "x", id="id", start="day", amount="amount", dose="dose", **rules
        )

    return work


def totals(lx):
    return [lx["lex_dur"].sum(), lx["x_total"].groupby(lx["lex_id"]).max().sum()]


def _spline_of_dose(report, n):
    """The worst of ten seeds, each fitted once: a stall comes with some data only."""
    formula, runs = "ns(drug_total, df=3)", []
    gap = beside_pairs(report, on_a_drug(max(n // 10, 200)), formula, scale="t")
    for seed in range(10):
        lx = on_a_drug(n, seed)
        poisson = measure(partial(lexis.poisson, lx, formula), repeats=2)
        began = time.perf_counter()
        fit = lexis.cox(lx, formula, scale="t")
        runs.append((Run(time.perf_counter() - began, 0, fit.params), poisson))
    cox, poisson = max(runs, key=lambda run: run[0].seconds / run[1].seconds)
    work = f"Cox with {formula}, {n:,} persons, the worst of ten seeds"
    report.at_most(work, cox, "Poisson", poisson, target=15, difference=gap)


def run(report):
    _spline_of_dose(report, report.size(30_000))
    growth(report, "np.log1p(drug_total)", on_a_drug, report.size(5000), scale="t")
    n = report.size(100_000)
    people, bought = cohort(n)
    merged, quarter, stockpiled, sort = measure_in_turn(
        adding(people, bought),
        adding(*cohort(n // 4)),
        adding(people, bought, overlap="stockpile", grace=0.1),
        lambda: len(bought.sort_values(["id", "day"])),
    )
    size = f"{n:,} persons, {len(bought):,} purchases"
    for name, ours in (("", merged), (", stockpiled with grace", stockpiled)):
        gap = (
            report.agree(totals(ours.answer)[1], bought["amount"].sum(), 1e-9) if not name else None
        )
        report.at_most(
            f"add_exposure{name}, {size}", ours, "pandas' sort", sort, target=10, difference=gap
        )
    report.at_most(f"add_exposure, {size}", merged, "A quarter as many", quarter, target=5)

    people, bought = cohort(report.size(400), overlapping=False)
    bought = bought.sort_values(["id", "day"])
    # Epi moves purchases earlier by up to 1% of the shortest interval, so make that tiny.
    bought.loc[bought.index[0], "day"] = people["entry"][0] + 1e-7
    ours, epi = measure(adding(people, bought)), measure_r(EPI, people=people, bought=bought)
    report.faster(
        f"add_exposure, {len(people):,} persons, {len(bought):,} purchases",
        ours,
        "Epi's addDrug.Lexis",
        epi,
        difference=report.agree(totals(ours.answer), epi.answer, 1e-8),
    )
