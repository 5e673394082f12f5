"""Standardised risks beside riskRegression's ate, and each person's curve beside predict.coxph."""

from functools import partial

import numpy as np
import pandas as pd

import lexis
from benchmarks.harness import measure, measure_in_turn, measure_r

TIMES = [2, 5]
ATE = """
suppressMessages({library(survival); library(riskRegression)})
d$treated <- factor(d$treated)
fit <- coxph(Surv(end, dead) ~ treated + x + z, d, ties = "breslow", x = TRUE, y = TRUE,
             control = coxph.control(timefix = FALSE))
run <- timed(function() ate(fit, treatment = "treated", data = d, times = c(2, 5),
                            product.limit = FALSE, verbose = FALSE), 3)
risks <- run$value$meanRisk
report(run, risks$estimate[order(risks$treatment)])
"""
COMPETING = """
suppressMessages({library(survival); library(prodlim); library(riskRegression)})
d$treated <- factor(d$treated)
fit <- CSC(Hist(end, cause) ~ treated + x + z, d, ties = "breslow",
           control = coxph.control(timefix = FALSE))
run <- timed(function() ate(fit, treatment = "treated", data = d, times = c(2, 5), cause = 1,
                            product.limit = FALSE, verbose = FALSE))
risks <- run$value$meanRisk[order(run$value$meanRisk$treatment), ]
report(run, c(risks$estimate, risks$se))
"""
EACH_TIME = [1, 2, 5]
EACH = """
library(survival)
fit <- coxph(Surv(end, dead) ~ treated + x + %s, d, ties = "%s", model = TRUE,
             control = coxph.control(timefix = FALSE))
new <- d[rep(seq_len(nrow(d)), each = 3), ]
new$end <- c(1, 2, 5)
run <- timed(function() predict(fit, new, type = "survival", se.fit = TRUE), 3)
report(run, unname(c(run$value$fit, run$value$se.fit)))
"""
# Each with what R's formula ends in, and its ties.
EACH_BESIDE_R = {
    "Cox": ("treated + x + z", {"ties": "breslow"}, ("z", "breslow")),
    "Cox with strata": ("treated + x", {"ties": "efron", "strata": "z"}, ("strata(z)", "efron")),
}
EACH_GROWING = {
    "robust Cox": (lexis.cox, "treated + x + z", {"scale": "t", "robust": True}),
    "Cox on age": (lexis.cox, "treated + x + z", {"scale": "age"}),
    "robust Cox on age": (lexis.cox, "treated + x + z", {"scale": "age", "robust": True}),
    "Poisson": (lexis.poisson, "treated + x + z + ns(t, df=3)", {}),
}
GROWING = {
    "Cox": lambda lx: lexis.cox(lx, "treated + x + z", scale="t", ties="breslow", progress=False),
    "Cox on age": lambda lx: lexis.cox(lx, "treated + x + z", scale="age", progress=False),
    "Cox with a spline in age": lambda lx: lexis.cox(
        lx, "treated + x + z + ns(age, df=3)", scale="t", progress=False
    ),
    "Poisson on two scales": lambda lx: lexis.poisson(
        lx, "treated + x + z + ns(t, df=3) + ns(age, df=3)", progress=False
    ),
}


def confounded(n):
    rng = np.random.default_rng(n)
    x, z, age = rng.normal(size=n), rng.integers(0, 2, n), rng.uniform(50, 70, n)
    treated = 1 * (rng.logistic(size=n) < x)
    death = rng.exponential(15 * np.exp(0.4 * treated - 0.6 * x + 0.3 * z))
    end = np.minimum(death, rng.uniform(1, 15, n))
    return pd.DataFrame(
        {"end": end, "dead": 1 * (end == death), "treated": treated, "x": x, "z": z, "age0": age}
    )


def follow(frame):
    return lexis.Lexis(frame, entry={"t": 0, "age": "age0"}, exit={"t": "end"}, exit_state="dead")


def risks(fit, lx, **options):
    found = lexis.g_formula(fit, lx, {"treated": [0, 1]}, TIMES, progress=False, **options)
    return found["estimate"][:4].to_numpy()


def run(report):
    one_fit(report)
    competing_fits(report)
    each_person(report)


def competing(n):
    """The frame, and the g-formula's estimates and then standard errors for the first cause."""
    frame = confounded(n)
    is_second = np.random.default_rng(1).logistic(size=n) < frame["z"] - 0.5 * frame["x"] - 0.5
    frame["cause"] = frame["dead"] * (1 + is_second)
    lx = lexis.Lexis(frame, exit={"t": "end"}, exit_state="cause")
    options = {"ties": "breslow", "progress": False}
    fits = [lexis.cox(lx, "treated + x + z", to_state=k, **options) for k in (1, 2)]
    model = lexis.MultiState(fits)

    def work():
        found = lexis.g_formula(model, lx, {"treated": [0, 1]}, TIMES, states=1, progress=False)
        return found[["estimate", "se"]][:4].to_numpy().T.ravel()

    return frame, work


def competing_fits(report):
    n = report.size(100_000)
    (frame, work), (_, larger) = competing(n // 10), competing(n)
    (ours, large), peer = measure_in_turn(work, larger), measure_r(COMPETING, d=frame)
    # ate takes survival just before each jump, and has robust standard errors, where ours are the
    # model's. Both differences shrink with the number of persons.
    difference = report.agree(ours.answer[:4], peer.answer[:4], 2 / len(frame))
    report.agree(ours.answer[4:] / peer.answer[4:], np.ones(4), 3 / len(frame) ** 0.5)
    what = "g_formula, two competing Cox fits, {:,} persons".format
    report.faster(what(n // 10), ours, "ate", peer, target=3, difference=difference)
    report.at_most(what(n), large, f"lexis, {n // 10:,}", ours, target=12)


def curves(fit, frame):
    rows = frame[["treated", "x", "z"]].assign(age=frame["age0"])
    return partial(fit.survival, rows, EACH_TIME, progress=False)


def each_person(report):
    n = report.size(100_000)
    frames = confounded(n // 10), confounded(n)
    cohorts, what = [follow(frame) for frame in frames], "A curve for each of {:,} persons, {}"
    for name, (formula, options, in_r) in EACH_BESIDE_R.items():
        fit = lexis.cox(cohorts[1], formula, scale="t", progress=False, **options)
        ours, peer = measure(curves(fit, frames[1])), measure_r(EACH % in_r, d=frames[1])
        answer = ours.answer[["estimate", "se"]].to_numpy().T.ravel()
        difference = report.agree(answer / peer.answer, np.ones(len(answer)), 1e-6)
        work = what.format(n, name)
        report.faster(work, ours, "predict.coxph", peer, target=1.5, difference=difference)
    for name, (model, formula, options) in EACH_GROWING.items():
        fits = (model(lx, formula, progress=False, **options) for lx in cohorts)
        small, large = measure_in_turn(*map(curves, fits, frames), repeats=1)
        report.at_most(what.format(n, name), large, f"lexis, {n // 10:,}", small, target=20)


def one_fit(report):
    n = report.size(100_000)
    frame = confounded(n)
    lx = follow(frame)
    fit = GROWING["Cox"](lx)
    risks(fit, lx)  # so that imports do not count as memory
    ours, peer = measure(partial(risks, fit, lx)), measure_r(ATE, d=frame)
    difference = report.agree(ours.answer, peer.answer, 1e-6)
    work = f"g_formula, Cox, {n:,} persons"
    report.faster(work, ours, "riskRegression's ate", peer, target=1, difference=difference)

    cohorts = follow(confounded(n // 10)), lx
    works = {name: [partial(risks, f(own), own) for own in cohorts] for name, f in GROWING.items()}
    works["Cox, length of stay"] = [partial(w, measure="length_of_stay") for w in works["Cox"]]
    for name, pair in works.items():
        small, large = measure_in_turn(*pair, repeats=1)
        what, peer_name = f"g_formula, {name}, {n:,} persons", f"lexis, {n // 10:,}"
        report.at_most(what, large, peer_name, small, target=20)
