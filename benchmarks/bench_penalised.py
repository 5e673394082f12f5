"""Automatic smoothing beside mgcv's `bam`, and a gamma frailty beside `coxph`."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

import lexis
from benchmarks.bench_poisson import REGISTER
from benchmarks.cohorts import COVARIATES, register_follow_up
from benchmarks.harness import measure, measure_in_turn, measure_r

SMOOTHS = f"s(age) + s(period) + s(followup) + {COVARIATES}"
BAM = """
splitting <- system.time(Sx <- as.data.frame(splitLexis(Lx, 0:120, "age")))[["elapsed"]]
run <- timed(function() bam(
  lex.Xst ~ sex + smoking + treated + bmi + sbp + s(age, bs = "cr") + s(period, bs = "cr") +
    s(followup, bs = "cr") + offset(log(lex.dur)),
  poisson, Sx, discrete = TRUE, nthreads = 2
))
report(run, c(splitting, unname(coef(run$value)[2:7])))
"""
BAM_BY = """
Sx <- as.data.frame(splitLexis(Lx, 0:120, "age"))
Sx <- transform(Sx, g = factor(g), age = age + lex.dur / 2)
run <- timed(function() bam(
  lex.Xst ~ g + s(age, by = g, bs = "cr") + offset(log(lex.dur)),
  poisson, Sx, knots = list(age = knots$age), discrete = TRUE, nthreads = 2
))
# bam holds the weights fixed while it chooses the smoothness, which shows where events are few.
# gam does not, and so the check is against gam: level by level, in tenths of a year.
fine <- as.data.frame(splitLexis(Lx, seq(0, 120, 0.1), "age"))
fine$age <- floor(10 * fine$age + 1e-6) / 10 + 0.05
fine <- aggregate(cbind(lex.Xst, lex.dur) ~ g + age, fine, sum)
curves <- sapply(split(fine, fine$g), function(own) {
  model <- lex.Xst ~ s(age, bs = "cr") + offset(log(lex.dur))
  fit <- gam(model, poisson, own, knots = as.list(knots), method = "REML")
  predict(fit, data.frame(age = unique(new$age), lex.dur = 1))
})
report(run, as.vector(t(curves)))
"""
COXPH = """
library(survival)
run <- timed(function() coxph(Surv(time, dead) ~ x + z + frailty(group), people, ties = "breslow"))
report(run, unname(c(coef(run$value), run$value$history[[1]]$theta)))
"""


def run(report):
    n = report.size(100_000)
    _three_smooths(report, n)
    for levels in (20, 50):
        _curves_by_level(report, 5_000, 3 if report.quick else levels)
    for variance in (0.5, 0.002):
        _gamma_frailty(report, n, variance)


def _for_r(lx, *columns):
    people = lx.data[[*lx.scales, *COVARIATES.split(" + "), *columns]]
    return people.assign(years=lx["lex_dur"], dead=(lx["lex_next"] == "Dead").astype(int))


def _three_smooths(report, n):
    def fit(lx):
        return np.log(lexis.poisson(lx, SMOOTHS).ratios()["estimate"][1:])

    lx = register_follow_up(n)
    ours, large = measure_in_turn(
        partial(fit, lx), partial(fit, register_follow_up(10 * n)), repeats=2
    )
    bam = measure_r(REGISTER + BAM, people=_for_r(lx))
    # bam reads the scales at each year's start, and has its own knots.
    difference = report.agree(ours.answer, bam.answer[1:], within=2e-2 if report.quick else 2e-3)
    work, both = f"Three smooths, {n:,} persons", replace(bam, seconds=bam.seconds + bam.answer[0])
    report.faster(work, ours, "splitLexis + bam", both, target=8, difference=difference)
    report.faster(work, ours, "bam, fit alone", bam, target=3, difference=difference)
    report.at_most(f"Three smooths, {10 * n:,} persons", large, f"{n:,} persons", ours, target=11)


def _curves_by_level(report, n, levels):
    lx = register_follow_up(n).assign(g=pd.Categorical(np.arange(n) % levels))
    new = pd.DataFrame({"age": np.repeat([70.0, 80.0], levels), "g": [*range(levels)] * 2})
    ours = measure(partial(lexis.poisson, lx, "s(age, by=g)"), repeats=2)
    knots = pd.DataFrame({"age": next(iter(ours.answer.knots.values()))})
    bam = measure_r(REGISTER + BAM_BY, people=_for_r(lx, "g"), knots=knots, new=new)
    difference = report.agree(np.log(ours.answer.rate(new)["estimate"]), bam.answer, within=5e-3)
    work = f"A curve for each of {levels} levels, {n:,} persons"
    report.faster(work, ours, "bam, fit alone", bam, target=1, difference=difference)


def _gamma_frailty(report, n, variance):
    rng = np.random.default_rng(1)
    group, x, z = np.arange(n) // 10, rng.normal(size=n), rng.integers(0, 2, n)
    frailty = rng.gamma(1 / variance, variance, n // 10)[group] if variance else 1.0
    rate = 0.1 * frailty * np.exp(0.3 * x - 0.5 * z)
    death, limit = rng.exponential(1 / rate), rng.uniform(1, 15, n)
    days = np.ceil(365 * np.minimum(death, limit))
    people = pd.DataFrame(
        {"time": days, "dead": 1 * (death < limit), "x": x, "z": z, "group": group}
    )
    lx = lexis.Lexis(people, exit={"t": "time"}, exit_state="dead")

    def fit():
        found = lexis.cox(lx, "x + z + re(group, dist='gamma')", ties="breslow")
        return [*found.params, found.smooths()["variance"].item()]

    ours, theirs = measure(fit), measure_r(COXPH, people=people)
    difference = report.agree(ours.answer, theirs.answer, within=1e-2)  # coxph's search is rough
    work = f"Gamma frailty of variance {variance:g}, {n // 10:,} groups among {n:,} persons"
    report.faster(work, ours, "coxph", theirs, target=30, difference=difference)
