"""Illness and death from three spline models, simulated and solved, beside Epi's `simLexis`."""

from dataclasses import replace
from functools import partial

import numpy as np

import lexis
from benchmarks.cohorts import register_follow_up, with_illness
from benchmarks.harness import measure, measure_apart, measure_r, measure_release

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
STANDARDISED = """
lx = with_illness(register_follow_up({n}))
well = dict(scale="followup", from_state="Well")
fits = [lexis.cox(lx, COVARIATES, **well, to_state=to) for to in ("Ill", "Dead")]
model = lexis.MultiState([*fits, lexis.cox(lx, COVARIATES, scale={ill!r}, from_state="Ill")])
rows = lx.data.query("followup == 0 and lex_state == 'Well'").head({persons})
"""
AVERAGE = "model.occupancy(rows, [5, 10], average=True)[['estimate', 'se']]"


def standardise(report):
    """Three Cox fits. The release takes profile after profile, so it is timed on a fiftieth."""
    n, persons = (1000, 100) if report.quick else (5000, 2000)
    for ill, clock, target in (("followup", "entry", 30), ("tfi", "illness", None)):
        few, whole = (
            STANDARDISED.format(n=n, persons=k, ill=ill) for k in (persons // 50, persons)
        )
        alike, release = measure_release(few, AVERAGE, repeats=1)
        difference = report.agree(alike.answer, release.answer, within=1e-6)
        ours, release = (
            measure_apart(whole, AVERAGE, 1),
            replace(release, seconds=50 * release.seconds),
        )
        work = f"Three Cox fits over {persons:,} persons; death when ill by time since {clock}"
        peer = f"the release on {persons // 50}, times 50"
        report.faster(work, ours, peer, release, target=target, difference=difference)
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
    work = "One profile solved at 101 times, with limits"
    report.faster(work, ours, "simLexis", theirs, target=20, difference=difference)

    many = report.size(1_000_000)
    ours = measure(lambda: model.simulate(START, n=many, horizon=HORIZON, seed=1), repeats=1)
    report.memory_below(f"Simulating {many:,} persons", ours, megabytes=2000)
