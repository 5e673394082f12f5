"""Terms that are smooth in time: how their cost grows with the cohort, and `coxph` with `tt()`."""

from functools import partial

import numpy as np

import lexis
from benchmarks.cohorts import SMOOTH, TEN_KNOTS, register_follow_up
from benchmarks.harness import measure, measure_in_turn, measure_r

POISSON = {
    "Exact fit, splines in three scales": partial(lexis.poisson, formula=SMOOTH),
    "The same with ten knots a scale": partial(lexis.poisson, formula=TEN_KNOTS),
    "By year of age": partial(lexis.poisson, formula=SMOOTH, split={"age": 1}, at="start"),
}
COX = ["ns(age, df=4)", "bmi:log(followup)", "bmi:ns(followup, df=3)"]
# Whole days, so that the ties are the same on both sides.
TT = """
library(survival)
run <- timed(function() coxph(
  Surv(days, dead) ~ male + bmi + tt(bmi), people, ties = "breslow",
  tt = function(x, t, ...) x * log(t / 365.25)
))
report(run, unname(coef(run$value)))
"""


def run(report):
    n = report.size(100_000)
    cohorts = register_follow_up(n), register_follow_up(10 * n)
    for name, fit in POISSON.items():
        large = _growth(report, name, fit, cohorts, target=11)
        report.memory_below(f"{name}, {10 * n:,} persons", large, megabytes=1000)
    n = report.size(20_000)
    cohorts = register_follow_up(n), register_follow_up(10 * n)
    for term in COX:
        fit = partial(lexis.cox, formula=f"sex + bmi + {term}", scale="followup")
        _growth(report, f"Cox with {term}", fit, cohorts, target=12)
    name = "Cox with ns(age, df=4): robust standard errors, residuals and a curve"
    _growth(report, name, _fit_and_afterwards, cohorts, target=15)
    _beside_coxph(report, report.size(5000))


def _growth(report, name, fit, cohorts, target):
    small, large = measure_in_turn(*(partial(fit, lx) for lx in cohorts), repeats=2)
    few, many = (f"{len(lx.data):,} persons" for lx in cohorts)
    report.at_most(f"{name}, {many}", large, few, small, target=target)
    return large


def _fit_and_afterwards(lx):
    fit = lexis.cox(lx, "sex + ns(age, df=4)", scale="followup", cluster="lex_id")
    return fit.residuals("dfbeta"), fit.survival({"sex": "male", "age": 60}, [5, 15])


def _beside_coxph(report, n):
    lx = register_follow_up(n)
    people = lx.data[["bmi"]].assign(
        male=1 * (lx["sex"] == "male"),
        days=np.rint(lx["lex_dur"] * 365.25),
        dead=1 * (lx["lex_next"] == "Dead"),
    )
    ours = measure(
        lambda: (
            lexis.cox(lx, "sex + bmi + bmi:log(followup)", scale="followup", ties="breslow").params
        )
    )
    theirs = measure_r(TT, people=people)
    difference = report.agree(ours.answer, theirs.answer, within=1e-6)
    work = f"Cox with bmi:log(followup), {n:,} persons"
    report.faster(work, ours, "coxph with tt()", theirs, difference=difference)
