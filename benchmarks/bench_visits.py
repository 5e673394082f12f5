"""Illness and death with onset seen at visits: beside msm, and as the cohort grows."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.coverage_visits import PAIRS, SPLINES, follow_up, from_visits, persons
from benchmarks.harness import measure, measure_in_turn, measure_r

CONSTANT = dict.fromkeys(PAIRS, "z")
GROWING = {
    "constant rates": CONSTANT,
    "splines of age and duration": SPLINES,
    "smooths of age and duration": dict(
        zip(PAIRS, ["s(age) + x", "age + x", "age + s(tfi) + x"], strict=True)
    ),
}
# msm is timed at its own tolerance, which stops early, and compared at a stricter one.
MSM = """
library(msm)
fit <- function(...) msm(
  state ~ t, id, panel, qmatrix = rbind(c(0, 0.05, 0.03), c(0, 0, 0.15), 0), covariates = ~z,
  center = FALSE, deathexact = 3, censor = 99, censor.states = 1:2,
  control = list(fnscale = nrow(panel), ...)
)
run <- timed(fit)
exact <- fit(reltol = 1e-14, maxit = 1000)
report(run, unname(c(exact$estimates, sqrt(diag(exact$covmat)), -exact$minus2loglik / 2)))
"""


def cohort(n):
    frame = persons(n, n)
    return frame.assign(z=(frame["age0"] - 70) / 10)


def panel(frame):
    """The fewest rows that tell msm the same: entry, the two visits, and the exit."""
    last = np.select([frame["status"] == "Dead", frame["ill"].notna()], [3, 2], 99)
    times = [(0.0, 1), (frame["well"].where(frame["well"] > 0), 1), (frame["ill"], 2)]
    rows = [frame[["z"]].assign(t=t, state=state) for t, state in [*times, (frame["exit"], last)]]
    return pd.concat(rows).dropna().rename_axis("id").reset_index().sort_values(["id", "t"])


def answers(lx, formulas):
    fit = from_visits(lx, formulas)
    return fit.params.to_numpy(), fit.bse.to_numpy(), fit.llf


def run(report):
    frame = cohort(n := report.size(3000))
    ours = measure(partial(answers, follow_up(frame), CONSTANT))
    peer = measure_r(MSM, panel=panel(frame))
    (beta, se, llf), as_in_msm = ours.answer, [0, 2, 4, 1, 3, 5]
    difference = report.agree([*beta[as_in_msm], *se[as_in_msm], llf], peer.answer, 1e-4)
    work = f"Onset seen at visits, a continuous covariate, {n:,} persons"
    report.faster(work, ours, "msm", peer, target=10, difference=difference)

    sizes = report.size(25_000), report.size(100_000)
    cohorts = [follow_up(cohort(size)) for size in sizes]
    for name, formulas in GROWING.items():
        works = [partial(answers, lx, formulas) for lx in cohorts]
        small, large = measure_in_turn(*works, repeats=1)
        work = f"Onset seen at visits, {name}, {sizes[1]:,} persons"
        report.memory_below(work, large, megabytes=1000)
        report.at_most(work, large, f"lexis, {sizes[0]:,}", small, target=5)
