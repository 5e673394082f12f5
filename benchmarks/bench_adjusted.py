"""Standardised risks from a Cox fit, beside riskRegression's ate, and how their cost grows."""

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
