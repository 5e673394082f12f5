"""Cox's model on a million rows, beside R's `coxph` and `phreg`, and PyPI's `survival`.

Also how its time grows with a term that is steep at each person's own entry.
"""

import sys
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd

import lexis
from benchmarks.cohorts import COVARIATES, register_follow_up
from benchmarks.harness import measure, measure_in_turn, measure_r
from lexis.models.cox import panels

COXPH = """
library(survival)
run <- timed(function() coxph(
  {outcome} ~ male + former + current + treated + bmi + sbp, people, ties = "{ties}"
))
report(run, unname(c(coef(run$value), sqrt(diag(vcov(run$value))))))
"""
PHREG = """
suppressMessages(library(mets))
run <- timed(function() phreg({outcome} ~ male + former + current + treated + bmi + sbp, people))
report(run, unname(coef(run$value)))
"""


def run(report):
    growth(report, "sex + sex:log(followup)", register_follow_up, report.size(10_000), scale="age")
    n = report.size(1_000_000)
    lx = register_follow_up(n)
    # The peers get numbers ready to use, and times in whole days, whose ties need no tolerance.
    columns = {"male": lx["sex"] == "male"}
    columns |= {level: lx["smoking"] == level for level in ("former", "current")}
    x = pd.DataFrame(columns | {name: lx[name] for name in ("treated", "bmi", "sbp")}, dtype=float)
    for scale, late in (("followup", False), ("age", True)):
        entry, exit = (np.rint(t * 365.25) for t in (lx[scale], lx[scale] + lx["lex_dur"]))
        people = x.assign(entry=entry, exit=exit, dead=(lx["lex_next"] == "Dead").astype(int))
        for ties in ("breslow", "efron"):
            work = f"Cox, {n:,} rows, {'late' if late else 'no late'} entry, {ties.title()} ties"
            ours = measure(lambda scale=scale, ties=ties: _lexis(lx, scale, ties))
            outcome = "Surv(entry, exit, dead)" if late else "Surv(exit, dead)"
            theirs = measure_r(COXPH.format(outcome=outcome, ties=ties), people=people)
            difference = report.agree(ours.answer, theirs.answer, within=1e-7)
            report.faster(work, ours, "coxph", theirs, target=10, difference=difference)
            if ties == "breslow":  # it breaks ties by the order of the rows
                theirs = measure_r(PHREG.format(outcome=outcome), people=people)
                difference = report.agree(ours.answer[:6], theirs.answer, within=1e-3)
                report.faster(work, ours, "mets' phreg", theirs, difference=difference)
            if theirs := _rust(people, list(x), late, ties):
                difference = report.agree(ours.answer, theirs.answer, within=1e-7)
                report.faster(
                    work, ours, "survival (Rust)", theirs, target=4, difference=difference
                )


def growth(report, formula, cohort, n, **options):
    """Ten times the persons of `cohort(n)`, with robust standard errors."""
    options |= {"robust": True}
    gap = beside_pairs(report, cohort(max(n // 2, 200)), formula, **options)
    fits = (partial(estimates, cohort(size), formula, **options) for size in (n, 10 * n))
    small, large = measure_in_turn(*fits, repeats=1)
    work = f"Cox with {formula} on {options['scale']}, {10 * n:,} persons"
    report.at_most(work, large, f"{n:,} persons", small, target=15, difference=gap)


def beside_pairs(report, lx, formula, **options):
    """How far the interpolated fit is from one that lists each record at each event time."""
    answers = []
    for many in (0, np.inf):
        with mock.patch.object(panels, "MANY_PAIRS", many):
            answers.append(estimates(lx, formula, **options))
    return report.agree(*answers, within=1e-6)


def estimates(lx, formula, **options):
    fit = lexis.cox(lx, formula, **options)
    return np.concatenate([fit.params, fit.bse])


def _lexis(lx, scale, ties):
    return estimates(lx, COVARIATES, scale=scale, ties=ties)


def _rust(people, names, late, ties):
    """The run of its fit to a ready matrix, which is its fastest way; None if it is absent."""
    try:
        from survival.regression import coxph_fit
    except ImportError:
        print("The Rust peer is left out; add it with: pip install survival", file=sys.stderr)
        return None
    exit, dead = people["exit"].to_numpy(), people["dead"].to_numpy()
    x, entry = np.ascontiguousarray(people[names]), people["entry"].to_numpy() if late else None

    def work():
        fit = coxph_fit(exit, dead, x, entry=entry, method=ties)
        return np.concatenate([fit.coefficients, np.sqrt(np.diag(fit.var))])

    return measure(work, repeats=1)
