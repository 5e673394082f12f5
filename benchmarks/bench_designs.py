"""Sequential trials beside the same stacked in R, and how they and matched cohorts grow."""

import numpy as np

import lexis
from benchmarks import trial_simulation as simulation
from benchmarks.harness import measure, measure_in_turn, measure_r

STEP, TRIALS = 0.25, 12
STARTS = STEP * np.arange(TRIALS)
# Each trial is taken from all persons at once, and each copy is one row.
STACKED_IN_R = f"""
library(survival)
analyse <- function() {{
  last <- rows[!duplicated(rows$id, fromLast = TRUE), ]
  treated <- rows[rows$state == 1, ]
  began <- treated[!duplicated(treated$id), ]
  trials <- do.call(rbind, lapply({STEP} * 0:{TRIALS - 1}, function(at) {{
    own <- rbind(
      rows[rows$state == 0 & rows$start <= at & rows$stop > at, ],
      began[began$start > at - {STEP} & began$start <= at & last$stop[began$id] > at, ]
    )
    transform(own, time = last$stop[id] - at, dead = last$next.[id] == 2, trial = at)
  }}))
  fit <- coxph(
    Surv(time, dead) ~ state + severe + old + strata(trial), trials, cluster = id, timefix = FALSE
  )
  unname(c(coef(fit), sqrt(diag(vcov(fit)))))
}}
run <- timed(analyse)
report(run, run$value)
"""


def run(report):
    _beside_r(report)
    n = report.size(50_000)
    few, many = simulation.cohort(max(n // 10, 200), 1), simulation.cohort(n, 1)
    for work, design in [
        (f"{TRIALS} sequential trials, to a Cox fit", assigned),
        ("4 weighted sequential trials, to a Poisson fit", weighted),
        ("A weighted matched cohort with 5 controls, to a risk difference", matched),
    ]:
        small, large = measure_in_turn(
            *(lambda d=design, c=c: d(c) for c in (few, many)), repeats=3
        )
        for of in ("seconds", "megabytes"):
            title = f"{work}, {n:,} persons"
            report.at_most(title, large, "a tenth of the persons", small, target=13, of=of)


def _treatment(lx):
    return lexis.poisson(lx, simulation.TREATMENT_MODEL, from_state="Untreated", to_state="Treated")


def assigned(lx):
    trials = lexis.sequential_trials(lx, "Treated", STARTS)
    fit = lexis.cox(trials, "arm + severe + old", scale="trial_time", strata="trial")
    return np.append(fit.params, fit.bse)


def weighted(lx):
    trials = lexis.sequential_trials(lx, "Treated", STARTS[:4], fit=_treatment(lx))
    return lexis.poisson(trials, "arm + severe + old").params


def matched(lx):
    sets = lexis.matched_cohort(lx, "Treated", match=["severe", "old"], fit=_treatment(lx), seed=1)
    return lexis.kaplan_meier(sets, scale="index_time", by="arm", reference=0, times=2)


def _beside_r(report):
    rows = simulation.histories(n := report.size(20_000), 1)
    ours = measure(lambda: assigned(simulation.follow_up(rows)))
    theirs = measure_r(STACKED_IN_R, rows=rows)
    difference = report.agree(ours.answer, theirs.answer, 1e-5)
    work = f"{TRIALS} sequential trials of {n:,} persons, to a Cox fit by person"
    report.faster(work, ours, "stacked in R, and coxph", theirs, target=1, difference=difference)
