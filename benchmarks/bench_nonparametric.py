"""Aalen-Johansen with errors at every time, in an illness-death model with continuous times."""

from functools import partial

import numpy as np
import pandas as pd

import lexis
from benchmarks.harness import measure_in_turn, measure_r

STATES = ["Well", "Ill", "Dead"]
TIMES = [2, 5, 8]
SURVFIT = """
library(survival)
d$to <- factor(d$to, c("none", "Ill", "Dead"))
d$from <- factor(d$from, c("Well", "Ill", "Dead"))
# timefix would merge times within 1e-8 of each other, which these are by chance.
run <- timed(function() survfit(Surv(t0, t1, to) ~ 1, d, id = id, istate = from, timefix = FALSE))
rows <- findInterval(c(2, 5, 8), run$value$time)
report(run, c(run$value$pstate[rows, ], run$value$std.err[rows, ]))
"""


def illness_death(n):
    rng = np.random.default_rng(n)
    ill, death, limit = rng.exponential(10, n), rng.exponential(20, n), rng.uniform(2, 15, n)
    first = np.minimum.reduce([ill, death, limit])
    to = np.select([first == ill, first == death], ["Ill", "Dead"], "none")
    well = pd.DataFrame({"id": np.arange(n), "t0": 0.0, "t1": first, "from": "Well", "to": to})
    later = ill + rng.exponential(5, n)
    sick = well.assign(
        t0=ill, t1=np.minimum(later, limit), to=np.where(later < limit, "Dead", "none")
    )
    return pd.concat([well, sick[to == "Ill"].assign(**{"from": "Ill"})])


def follow(frame):
    return lexis.Lexis(
        frame,
        entry={"t": "t0"},
        exit={"t": "t1"},
        entry_state="from",
        exit_state="to",
        states=STATES,
        censored="none",
        id="id",
    )


def at_times(curves):
    """The estimates and then the errors at `TIMES`, read off the whole curves."""
    rows = pd.concat(
        curve.iloc[np.searchsorted(curve["time"], TIMES, side="right") - 1]
        for _, curve in curves.groupby("state", observed=True)
    )
    return np.concatenate([rows["estimate"], rows["se"]])


def run(report):
    run_unweighted(report)
    run_weighted(report)
    run_contrasts(report)


def in_both_arms(n):
    """Everybody twice, split every year, with the same changing weights in both arms."""
    frame = illness_death(n).eval("person = id")
    lx = follow(pd.concat([frame.assign(arm=0), frame.assign(arm=1, id=frame["id"] + n)]))
    return lx.split(t=1).assign(w=lambda rows: 2 + np.sin(rows["person"] * (1 + rows["t"])))


def run_contrasts(report):
    """The covariance of two arms at every time. As they are alike, it equals their variance."""
    n = report.size(10_000)
    cohorts = [in_both_arms(size) for size in (n, 10 * n)]
    options = {"by": "arm", "reference": 0, "sampling_weights": "w", "cluster": "person"}
    for estimator in (lexis.kaplan_meier, lexis.aalen_johansen):
        small, large = measure_in_turn(
            *(partial(estimator, lx, progress=False, **options) for lx in cohorts), repeats=1
        )
        errors = large.answer.groupby("contrast")["se"].max()
        report.agree(1 + errors["difference"] / errors["none"], 1, 1e-5)
        work = f"Contrasts of {estimator.__name__}, {10 * n:,} persons in both arms"
        for cost in ("seconds", "megabytes"):
            report.at_most(work, large, f"lexis, {n:,}", small, target=15, of=cost)


def run_weighted(report):
    """Weights that differ between a person's records must leave the work near-linear."""
    n = report.size(20_000)
    cohorts = [follow(illness_death(size)) for size in (n, 10 * n)]
    rng = np.random.default_rng(n)
    cohorts = [
        lx.assign(w=lambda rows: rng.lognormal(size=len(rows)), g=lx["lex_id"] % 2)
        for lx in cohorts
    ]
    for name, analysis in {
        "Aalen-Johansen": partial(lexis.aalen_johansen, progress=False),
        "Gray's test": partial(lexis.gray_test, by="g", to_state="Ill"),
    }.items():
        small, large = measure_in_turn(
            *(partial(analysis, lx, sampling_weights="w") for lx in cohorts)
        )
        work = f"{name} with sampling weights, {10 * n:,} persons"
        report.at_most(work, large, f"lexis, {n:,}", small, target=15, of="seconds")


def run_unweighted(report):
    n = report.size(20_000)
    frame = illness_death(n)
    lexis.aalen_johansen(follow(frame), times=TIMES)  # so that imports do not count as memory
    cohorts = [follow(frame), follow(illness_death(10 * n))]
    small, large = measure_in_turn(
        *(partial(lexis.aalen_johansen, lx, progress=False) for lx in cohorts)
    )
    peer = measure_r(SURVFIT, d=frame)
    difference = report.agree(at_times(small.answer), peer.answer, 1e-6)
    work = "Aalen-Johansen with errors, {:,} persons"
    report.faster(work.format(n), small, "survfit", peer, target=10, difference=difference)
    for cost in ("seconds", "megabytes"):
        report.at_most(work.format(10 * n), large, f"lexis, {n:,}", small, target=15, of=cost)
