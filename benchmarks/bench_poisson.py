"""Poisson models beside glm, Epi, mgcv, statsmodels and glum, and beside our own Cox model."""

import importlib.util
import sys
from dataclasses import replace

import numpy as np

import lexis
from benchmarks.cohorts import COVARIATES, SMOOTH, register_follow_up
from benchmarks.harness import measure, measure_in_turn, measure_r

LUNG = """
suppressMessages(library(Epi))
Lx <- Lexis(exit = list(tfe = time), exit.status = status == 2, data = lung, notes = FALSE)
Sx <- splitLexis(Lx, c(0, sort(unique(lung$time))), "tfe")
run <- timed(function() glm(
  lex.Xst ~ factor(tfe) + factor(sex) + age, poisson, Sx, offset = log(lex.dur)
))
report(run, unname(tail(coef(run$value), 2)))
"""
# Epi has no tolerance, so the records end a moment early to keep a death on a break below it.
REGISTER = """
suppressMessages({library(Epi); library(mgcv)})
people$smoking <- factor(people$smoking, c("never", "former", "current"))
Lx <- Lexis(
  entry = as.list(people[1:3]), duration = years - 1e-10, exit.status = dead,
  data = people[-(1:3)], notes = FALSE
)
formula <- lex.Xst ~ sex + smoking + Ns(age, knots = c(45, 60, 70, 80, 90)) +
  Ns(period, knots = c(1995, 2002, 2008, 2013)) + Ns(followup, knots = c(1, 6, 12, 20)) +
  treated + bmi + sbp + offset(log(lex.dur))
"""
EPI = """
run <- timed(function() glm(formula, poisson, splitLexis(Lx, 0:120, "age")))
report(run, unname(coef(run$value)))
"""
# The same splines in mgcv's basis. It needs some penalty and rounds the scales, so it approximates.
BAM = """
Sx <- as.data.frame(splitLexis(Lx, 0:120, "age"))
knots <- list(
  age = c(45, 60, 70, 80, 90), period = c(1995, 2002, 2008, 2013), followup = c(1, 6, 12, 20)
)
run <- timed(function() bam(
  lex.Xst ~ sex + smoking + treated + bmi + sbp + s(age, bs = "cr", k = 5, sp = 1e-6) +
    s(period, bs = "cr", k = 4, sp = 1e-6) + s(followup, bs = "cr", k = 4, sp = 1e-6) +
    offset(log(lex.dur)),
  poisson, Sx, knots = knots, discrete = TRUE, nthreads = 2
))
report(run, unname(coef(run$value)[2:7]))
"""


def run(report):
    _lung(report)
    n = report.size(100_000)
    lx = register_follow_up(n)
    _three_scales(report, lx, n)
    _factor_beside_cox(report, lx, n)


def _lung(report):
    lung = lexis.datasets.load("lung")
    split = lexis.Lexis(lung, exit={"tfe": "time"}, exit_state=lung.status == 2).split(tfe="all")
    ours = measure(lambda: lexis.poisson(split, "band(tfe) + C(sex) + age").params[-2:], repeats=10)
    theirs = measure_r(LUNG, lung=lung)
    difference = report.agree(ours.answer, theirs.answer, within=1e-6)
    work = f"Factor model, {len(split):,} lung records"
    report.faster(work, ours, "glm", theirs, target=200, difference=difference)


def _three_scales(report, lx, n):
    work = f"Splines in three scales, {n:,} persons by year of age"
    ours = measure(
        lambda: lexis.poisson(lx, SMOOTH, split={"age": 1}, at="start").params, repeats=5
    )
    exact = measure(lambda: lexis.poisson(lx, SMOOTH).params, repeats=5)
    people = lx.data[[*lx.scales, *COVARIATES.split(" + ")]]
    people = people.assign(years=lx["lex_dur"], dead=(lx["lex_next"] == "Dead").astype(int))

    def compare(peer, theirs, target=None):
        difference = report.agree(ours.answer, theirs.answer, within=1e-5)
        report.faster(work, ours, peer, theirs, target=target, difference=difference)
        report.faster("The same model, exact and unsplit", exact, peer, theirs, difference=None)

    compare("splitLexis + glm", measure_r(REGISTER + EPI, people=people), target=20)
    bam = measure_r(REGISTER + BAM, people=people)
    covariates = ours.answer[~ours.answer.index.str.startswith(("Intercept", "ns("))]
    within = 1e-3 if report.quick else 1e-5  # bam's approximation shows more in a small cohort
    difference = report.agree(covariates, bam.answer, within)
    report.faster(work, ours, "bam(discrete=TRUE), fit alone", bam, difference=difference)
    report.faster("The same model, exact and unsplit", exact, "bam", bam, difference=None)
    x, events, time = _matrix(lx.split(age=1))
    compare("statsmodels, fit alone", measure(lambda: _statsmodels(x, events, time), repeats=1))
    if importlib.util.find_spec("glum"):
        # Timed at its default tolerance, which stops at about three digits; checked at a tight one.
        columns = np.ascontiguousarray(x[:, 1:])
        default = measure(lambda: _glum(columns, events, time), repeats=5)
        converged = _glum(columns, events, time, gradient_tol=1e-9)
        compare("glum, fit alone", replace(default, answer=converged), target=1)
    else:
        print("glum is left out; add it with: pip install glum", file=sys.stderr)


def _matrix(split):
    import patsy

    x = patsy.dmatrix(SMOOTH, {**split.data, "ns": lexis.ns})
    return np.asarray(x), (split["lex_next"] == "Dead").to_numpy(float), split["lex_dur"].to_numpy()


def _statsmodels(x, events, time):
    import statsmodels.api as sm

    return sm.GLM(events, x, family=sm.families.Poisson(), exposure=time).fit().params


def _glum(x, events, time, **options):
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(family="poisson", alpha=0, **options)
    model.fit(x, events, offset=np.log(time))
    return np.append(model.intercept_, model.coef_)


def _factor_beside_cox(report, lx, n):
    def estimates(fit):
        return fit.ratios(COVARIATES.split(" + "))[["estimate", "se"]]

    formula, split = f"band(followup) + {COVARIATES}", {"followup": "all"}
    ours, cox = measure_in_turn(
        lambda: estimates(lexis.poisson(lx, formula, split=split)),
        lambda: estimates(lexis.cox(lx, COVARIATES, scale="followup", ties="breslow")),
        repeats=15,
    )
    times = len(np.unique(np.rint(lx["lex_dur"] * 365.25)))
    work = f"Factor model, {n:,} persons split at all {times:,} times"
    difference = report.agree(ours.answer, cox.answer, within=1e-8)
    report.at_most(work, ours, "our own cox", cox, target=3, difference=difference)
