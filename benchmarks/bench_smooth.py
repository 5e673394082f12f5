"""Terms that are smooth in time, beside the release; and how their cost grows with the cohort."""

import numpy as np

import lexis
from benchmarks.cohorts import register_follow_up
from benchmarks.harness import measure, measure_apart, measure_r, measure_release

COHORT = "lx = register_follow_up({})"
POISSON = {
    "Exact fit, splines in three scales": ("SMOOTH", 2.5),
    "The same with ten knots a scale": ("TEN_KNOTS", 7),
    "By year of age": ("SMOOTH, split=dict(age=1), at='start'", None),
}
COX = {"ns(age, df=4)": 15, "bmi:log(followup)": 5, "bmi:ns(followup, df=3)": 5}
AFTERWARDS = """[
    *(fit := lexis.cox(lx, 'sex + ns(age, df=4)', scale='followup', cluster='lex_id')).bse,
    fit.residuals('dfbeta').std().sum(),
    *fit.survival(dict(sex='male', age=60), [5, 15])['se'],
]""".replace("\n", "")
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
    for name, (arguments, target) in POISSON.items():
        work = f"lexis.poisson(lx, {arguments}).params"
        large = _compare(report, name, work, n, target, growth=11)
        report.memory_below(f"{name}, {10 * n:,} persons", large, megabytes=1000)
    for term, target in COX.items():
        work = f"lexis.cox(lx, 'sex + bmi + {term}', scale='followup').params"
        _compare(report, f"Cox with {term}", work, report.size(20_000), target, growth=12)
    name = "Cox with ns(age, df=4): robust errors, residuals and a curve"
    _compare(report, name, AFTERWARDS, report.size(20_000), None, growth=15, repeats=1)
    _beside_coxph(report, report.size(5000))


def _compare(report, name, work, n, target, growth, repeats=2):
    ours, release = measure_release(COHORT.format(n), work, repeats, rounds=repeats)
    difference = report.agree(ours.answer, release.answer, within=1e-6)
    job = f"{name}, {n:,} persons"
    report.faster(job, ours, "the release", release, target=target, difference=difference)
    large = measure_apart(COHORT.format(10 * n), work)
    report.at_most(f"{name}, {10 * n:,} persons", large, f"{n:,} persons", ours, target=growth)
    return large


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
