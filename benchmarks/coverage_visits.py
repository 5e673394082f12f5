"""Bias and coverage when onset is seen only at visits, beside two ways of making up its date.

python -m benchmarks.coverage_visits [cohorts]
"""

import sys

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid, trapezoid

import lexis

PERSONS, COHORTS, YEARS = 1500, 150, 12.0
PAIRS = ONSET, WELL_DEAD, ILL_DEAD = ("Well", "Ill"), ("Well", "Dead"), ("Ill", "Dead")
SPLINES = dict(zip(PAIRS, ["ns(age, df=3) + x", "age + x", "age + ns(tfi, df=3) + x"], strict=True))
SMOOTHS = dict(zip(PAIRS, ["s(age) + x", "age + x", "age + s(tfi) + x"], strict=True))


def onset(age, x):
    return 0.05 * np.exp(0.08 * (age - 75) - 0.0015 * (age - 75) ** 2 + 0.5 * x)


def death_when_well(age, x):
    return 0.03 * np.exp(0.09 * (age - 75) + 0.2 * x)


def death_when_ill(age, tfi, x):
    return 0.08 * np.exp(0.06 * (age - 75) + 1.0 * (1 - np.exp(-tfi / 4)) + 0.3 * x)


def waits(rate, n, rng):
    """The time to an event whose rate is `rate(time)`, or infinity after YEARS."""
    grid = np.linspace(0, YEARS, 121)
    total = cumulative_trapezoid(rate(grid[:, None] + np.zeros(n)), grid, axis=0, initial=0)
    level, each = rng.exponential(size=n), np.arange(n)
    step = (total < level).sum(axis=0).clip(max=120)
    low, high = total[step - 1, each], total[step, each]
    return np.where(level < high, grid[step - 1] + grid[1] * (level - low) / (high - low), np.inf)


def persons(n, seed):
    """People who enter at 60 to 80, and are examined every two to four years."""
    rng = np.random.default_rng(seed)
    age, x, end = rng.uniform(60, 80, n), rng.integers(0, 2, n), rng.uniform(8, YEARS, n)
    ill = waits(lambda t: onset(age + t, x), n, rng)
    death = waits(lambda t: death_when_well(age + t, x), n, rng)
    start = np.minimum(ill, YEARS)
    later = waits(lambda t: death_when_ill(age + start + t, t, x), n, rng)
    ill = np.where(ill < death, ill, np.inf)
    death = np.where(np.isfinite(ill), ill + later, death)
    exit = np.minimum(death, end)
    visits = rng.uniform(2, 4, (6, n)).cumsum(axis=0)
    well = np.where(visits < np.minimum(ill, exit), visits, 0).max(axis=0)
    seen = np.where((visits >= ill) & (visits < exit), visits, np.inf).min(axis=0)
    frame = pd.DataFrame({"age0": age, "x": x, "exit": exit, "well": well, "ill": seen})
    frame["onset"] = np.where(ill < exit, ill, np.nan)
    return frame.replace(np.inf, np.nan).assign(status=np.where(death < end, "Dead", "Well"))


def follow_up(frame):
    entry = {"t": 0, "age": "age0"}
    return lexis.Lexis(
        frame, entry=entry, exit={"t": "exit"}, entry_state="Well", exit_state="status"
    )


def from_visits(lx, formulas, **options):
    columns = {"last_well": "well", "first_ill": "ill", "scale": "t", "new_scale": "tfi"}
    return lexis.interval_censored(lx, formulas, **columns | options, progress=False)


def from_dates(lx, formulas, when):
    """Three Poisson fits that take `when` for the onset."""
    cut = lx.cut(when, "Ill", scale="t", new_scale="tfi")
    return {
        pair: lexis.poisson(cut, formula, transitions=[pair], progress=False)
        for pair, formula in formulas.items()
    }


def true_occupancy(age, x, years):
    """Well, ill and dead, by the trapezoidal rule."""
    u = np.linspace(0, years, 2001)
    well = np.exp(
        -cumulative_trapezoid(onset(age + u, x) + death_when_well(age + u, x), u, initial=0)
    )
    tfi = (years - u) * np.linspace(0, 1, 401)[:, None]
    alive = np.exp(-trapezoid(death_when_ill(age + u + tfi, tfi, x), tfi, axis=0))
    ill = trapezoid(well * onset(age + u, x) * alive, u)
    return [well[-1], ill, 1 - well[-1] - ill]


TRUTH = {
    "Onset rate at 70": onset(70, 0),
    "Onset rate at 80": onset(80, 0),
    "Onset rate ratio": np.exp(0.5),
    "Mortality when well, at 80": death_when_well(80, 0),
    "Mortality at 80, 2 years after onset": death_when_ill(80, 2, 0),
    "Mortality at 80, 5 years after onset": death_when_ill(80, 5, 0),
    **dict(zip(["Well at 78", "Ill at 78", "Dead by 78"], true_occupancy(70, 0, 8), strict=True)),
}


def estimates(fits):
    """A row for each of TRUTH."""
    frames = [
        fits[ONSET].rate({"age": [70, 80], "x": 0}),
        fits[ONSET].ratios("x"),
        fits[WELL_DEAD].rate({"age": 80, "x": 0}),
        fits[ILL_DEAD].rate({"age": 80, "tfi": [2, 5], "x": 0}),
        lexis.MultiState(fits).occupancy({"age": 70, "x": 0}, 8, progress=False),
    ]
    return np.vstack([frame[["estimate", "lower", "upper"]] for frame in frames])


def one_cohort(seed):
    frame = persons(PERSONS, seed)
    lx = follow_up(frame.assign(middle=(frame["well"] + frame["ill"]) / 2))
    return {
        "`ns()`": estimates(from_visits(lx, SPLINES)),
        "`s()`": estimates(from_visits(lx, SMOOTHS)),
        "Visit's date": estimates(from_dates(lx, SPLINES, "ill")),
        "Midpoint": estimates(from_dates(lx, SPLINES, "middle")),
    }


def main(cohorts=COHORTS):
    found, truth = [one_cohort(seed) for seed in range(cohorts)], np.array([*TRUTH.values()])
    columns = {}
    for method in found[0]:
        value, lower, upper = np.array([own[method] for own in found]).transpose(2, 0, 1)
        errors, covered = np.log(value / truth), ((lower <= truth) & (truth <= upper)).mean(axis=0)
        bias, noise = np.expm1(errors.mean(axis=0)), errors.std(axis=0) / np.sqrt(cohorts)
        columns[method] = [
            f"{100 * b:+.1f} ({100 * e:.1f}); {100 * c:.0f}"
            for b, e, c in zip(bias, noise, covered, strict=True)
        ]
    print(f"Bias in % (its simulation error); coverage in %. {cohorts} cohorts of {PERSONS:,}.")
    print(f"| Quantity | {' | '.join(columns)} |\n|{' --- |' * (1 + len(columns))}")
    for row in zip(TRUTH, *columns.values(), strict=True):
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
