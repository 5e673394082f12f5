"""What the defaults cost, beside the options that give R's numbers: at most twice the time."""

from functools import partial

import numpy as np

import lexis
from benchmarks.cohorts import COVARIATES, SMOOTH, register_follow_up
from benchmarks.harness import measure_in_turn
from benchmarks.known_truths import episodes, first_event, follow


def jobs(n):
    """`{work: (call, the options for R's number)}`."""
    rng, x = np.random.default_rng(1), np.arange(n) % 2
    register = register_follow_up(n)
    extra = {"z": rng.normal(size=n), "centre": rng.integers(20, size=n)}
    counts = episodes(rng, x, 0.5 * rng.gamma(1, 1, n), 0.1, rng.uniform(1, 8, n), **extra)
    first = follow(first_event(rng, x, 0.2, 0.1, rng.uniform(0, 20 - 16 * x), **extra))
    by_z = follow(first_event(rng, x, 0.2, 0.1, rng.exponential(5 * np.exp(extra["z"])), **extra))
    ill, plain, one_curve = {"to_state": "Ill"}, {"robust": False}, {"censoring": []}
    fits = [lexis.cox(first, "x + z", to_state=to) for to in ("Ill", "Dead")]

    def occupancy(**options):
        return lexis.MultiState(fits, **options).occupancy({"x": 1, "z": 0}, [1, 3])

    return {
        "Competing Cox fits, solved": (occupancy, {"jumps": "exponential"}),
        "A spline on a split by year of age": (
            partial(lexis.poisson, register, SMOOTH, split={"age": 1}),
            {"at": "start"},
        ),
        "Cox, tied days": (
            partial(lexis.cox, register, COVARIATES, scale="followup"),
            {"ties": "breslow"},
        ),
        "Poisson, recurrent events": (partial(lexis.poisson, counts, "x + z + t", **ill), plain),
        "Cox, recurrent events": (partial(lexis.cox, counts, "x + z", **ill), plain),
        "A table, recurrent events": (
            partial(lexis.tabulate, counts, by="x", split={"t": 1}, **ill),
            plain,
        ),
        "Log-rank, recurrent events": (partial(lexis.logrank, counts, "x", **ill), plain),
        "Cox, 20 clusters": (
            partial(lexis.cox, counts, "x + z", cluster="centre", **ill),
            {"small_sample": False},
        ),
        "Fine-Gray, censoring by a factor": (
            partial(lexis.fine_gray, first, "x + z", **ill),
            one_curve,
        ),
        "Fine-Gray, censoring by a number": (
            partial(lexis.fine_gray, by_z, "x + z", **ill),
            one_curve,
        ),
    }


def run(report):
    n = report.size(100_000)
    for work, (call, options) in jobs(n).items():
        theirs, ours = measure_in_turn(partial(call, **options), call, repeats=5)
        beside = ", ".join(f"{name}={value!r}" for name, value in options.items())
        report.at_most(f"{work}, {n:,} persons", ours, beside, theirs, target=2)
