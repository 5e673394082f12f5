"""Fine-Gray with its sandwich variance, and exact pseudo-values, for competing risks."""

from functools import partial

import numpy as np
import pandas as pd

import lexis
from benchmarks.harness import measure, measure_in_turn, measure_r

TIMES = [2, 5, 8]
CIFREG = """
suppressMessages(library(mets))
run <- timed(function() cifreg(Event(end, cause) ~ x + z + age, d, cause = 1, propodds = NULL), 3)
report(run, unname(c(run$value$coef, run$value$se.coef)))
"""


def competing_risks(n):
    rng = np.random.default_rng(n)
    x, z, age = rng.normal(size=n), rng.integers(0, 2, n), rng.uniform(40, 80, n)
    ill = rng.exponential(15 * np.exp(-0.4 * x + 0.3 * z))
    death = rng.exponential(15 * np.exp(-0.04 * (age - 60)))
    times = np.array([rng.uniform(1, 15, n), ill, death])
    return pd.DataFrame(
        {"end": times.min(axis=0), "cause": times.argmin(axis=0), "x": x, "z": z, "age": age}
    )


def follow(frame):
    return lexis.Lexis(frame, exit={"t": "end"}, exit_state="cause")


def fine_gray(lx):
    fit = lexis.fine_gray(lx, "x + z + age", to_state=1, ties="breslow", progress=False)
    return np.concatenate([fit.params, fit.bse])


def designed_fine_gray(lx):
    options = {"strata": "z", "censoring": "centre", "cluster": "family", "sampling_weights": "age"}
    fit = lexis.fine_gray(lx, "x + age", to_state=1, progress=False, **options)
    cohort = lx.data[["x", "z", "age"]]
    return fit.cumulative_incidence(cohort, TIMES, average=True, progress=False)


def with_design(frame):
    """Half enter late; there are 5 centres, and families of 4."""
    person = np.arange(len(frame))
    frame = frame.assign(
        start=person % 2 * person / len(frame), centre=person % 5, family=person // 4
    )
    late = frame.query("end > start")
    return lexis.Lexis(late, entry={"t": "start"}, exit={"t": "end"}, exit_state="cause")


def pseudo_values(lx):
    return lexis.pseudo_values(lx, TIMES, state=1, progress=False)


def run(report):
    n = report.size(100_000)
    frame = competing_risks(n)
    fine_gray(follow(frame))  # so that imports do not count as memory
    ours, peer = measure(partial(fine_gray, follow(frame)), repeats=5), measure_r(CIFREG, d=frame)
    difference = report.agree(ours.answer, peer.answer, 1e-5)
    report.faster(f"Fine-Gray, {n:,} persons", ours, "mets' cifreg", peer, difference=difference)

    frames = [competing_risks(size) for size in (n, 10 * n)]
    for name, work, prepare in [
        ("Fine-Gray", fine_gray, follow),
        (
            "Fine-Gray with late entry, strata and clusters, averaged",
            designed_fine_gray,
            with_design,
        ),
        ("Pseudo-values at 3 times", pseudo_values, follow),
    ]:
        cohorts = [prepare(frame) for frame in frames]
        small, large = measure_in_turn(*(partial(work, lx) for lx in cohorts))
        for cost in ("seconds", "megabytes"):
            what, peer_name = f"{name}, {10 * n:,} persons", f"lexis, {n:,}"
            report.at_most(what, large, peer_name, small, target=20, of=cost)
