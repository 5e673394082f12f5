"""Illness and death from three spline models, simulated and solved, beside Epi's `simLexis`."""

from functools import partial

import numpy as np

import lexis
from benchmarks.cohorts import COVARIATES, register_follow_up, with_illness
from benchmarks.harness import measure, measure_r

TERMS = "ns(age, knots=[45, 60, 75, 90]) + ns(followup, knots=[0, 4, 10, 20]) + sex"
START = {"age": 55, "sex": "male"}
HORIZON, COMPARED_AT = 20, [5, 10, 19]
SIMLEXIS = """
suppressMessages(library(Epi))
set.seed(1)
lx <- Lexis(entry = list(age = people$age, followup = 0), duration = lex_dur,
            exit.status = factor(lex_next, c("Well", "Dead")), data = people[-1], notes = FALSE)
lx <- cutLexis(lx, lx$ill_at, "followup", "Ill", new.scale = "tfi", precursor.states = "Well")
split <- splitLexis(lx, 0:30, "followup")
terms <- ~ Ns(age, knots = c(45, 60, 75, 90)) + Ns(followup, knots = c(0, 4, 10, 20)) + sex
rate <- function(formula, state) {{
  glm(update(terms, formula), poisson, split[split$lex.Cst == state, ], offset = log(lex.dur))
}}
rates <- list(
  Well = list(Ill = rate(lex.Xst == "Ill" ~ ., "Well"), Dead = rate(lex.Xst == "Dead" ~ ., "Well")),
  Ill = list(Dead = rate(lex.Xst == "Dead" ~ . + Ns(tfi, knots = c(0, 2, 6, 12)), "Ill"))
)
start <- split[1, c(timeScales(split), "lex.Cst", "sex")]
start[1, c("age", "followup", "tfi")] <- c(55, 0, NA)
start[1, c("lex.Cst", "sex")] <- c("Well", "male")
run <- timed(function() simLexis(rates, start, N = {n}, t.range = 20, n.int = 101))
counts <- nState(run$value, at = c(5, 10, 19), from = 0, time.scale = "followup")
report(run, as.vector(t(counts[, c("Well", "Ill", "Dead")])) / {n})
"""


def standardise(report):
    """Three Cox fits, averaged over a quarter of the persons and over all."""
    n, persons = (1000, 100) if report.quick else (5000, 2000)
    lx = with_illness(register_follow_up(n))
    rows = lx.data.query("followup == 0 and lex_state == 'Well'")
    cox = partial(lexis.cox, lx, COVARIATES)
    well = [cox(scale="followup", from_state="Well", to_state=to) for to in ("Ill", "Dead")]
    for scale, since in (("followup", "entry"), ("tfi", "illness")):
        model = lexis.MultiState([*well, cox(scale=scale, from_state="Ill")])
        few, ours = (
            measure(partial(model.occupancy, rows.head(k), [5, 10], average=True), repeats=1)
            for k in (persons // 4, persons)
        )
        work = f"Three Cox fits over {persons:,} persons; death when ill by time since {since}"
        report.at_most(work, ours, f"{persons // 4:,} persons", few, target=5)
        report.memory_below(work, ours, megabytes=500)


def study():
    """The model, and the follow-up as R needs it."""
    lx = register_follow_up(5000)
    people = lx.data[["age", "lex_dur", "lex_next", "sex"]]
    people = people.assign(ill_at=(lx["illness"] - lx["entry"]).dt.days / 365.25)
    lx = with_illness(lx).split(followup=1)
    rate = partial(lexis.poisson, lx, at="start")  # as R's glm reads time
    fits = [rate(TERMS, from_state="Well", to_state=to) for to in ("Ill", "Dead")]
    fits.append(rate(TERMS + " + ns(tfi, knots=[0, 2, 6, 12])", from_state="Ill"))
    return lexis.MultiState(fits), people


def run(report):
    standardise(report)
    model, people = study()
    n = report.size(10_000)
    theirs = measure_r(SIMLEXIS.format(n=n), people=people)
    simulation_error = 4 * np.sqrt(0.25 / n)

    ours = measure(lambda: model.simulate(START, n=n, horizon=HORIZON, seed=1), repeats=7)
    shares = lexis.occupancy(ours.answer, COMPARED_AT)["estimate"]
    difference = report.agree(shares, theirs.answer, within=np.sqrt(2) * simulation_error)
    work = f"Simulating {n:,} persons from three spline models"
    report.faster(work, ours, "simLexis", theirs, target=200, difference=difference)

    ours = measure(lambda: model.occupancy(START, np.arange(101) / 5))
    shares = ours.answer["estimate"][ours.answer["time"].isin(COMPARED_AT)]
    difference = report.agree(shares, theirs.answer, within=simulation_error)
    work = "One profile solved at 101 times, with confidence intervals"
    report.faster(work, ours, "simLexis", theirs, target=20, difference=difference)

    many = report.size(1_000_000)
    ours = measure(lambda: model.simulate(START, n=many, horizon=HORIZON, seed=1), repeats=1)
    report.memory_below(f"Simulating {many:,} persons", ours, megabytes=2000)
