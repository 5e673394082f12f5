"""How often 95% confidence intervals hold a linear or an additive effect of a dose.

python -m benchmarks.coverage_additive [cohorts]

Each cohort of 300 is followed to its 20th event, with a rate that rises with age. Six in ten have a
dose. A missing limit, as Wald's is for an infinite estimate, counts as a miss.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import lexis

PERSONS, EVENTS, SLOPE, RATE = 300, 20, 0.05, 0.01
DESIGNS = [("linear", 0.0), ("linear", 0.3), ("linear", 1.5), ("additive", 0.005)]


def cohort(form, effect, seed):
    rng = np.random.default_rng(seed)
    dose = rng.exponential(2, PERSONS) * (rng.random(PERSONS) < 0.6)
    age, draws = rng.uniform(50, 70, PERSONS), rng.exponential(size=PERSONS)
    if form == "linear":
        at_entry = RATE * np.exp(SLOPE * (age - 60)) * (1 + effect * dose)
        death = np.log1p(SLOPE * draws / at_entry) / SLOPE
    else:
        at_entry, rise = RATE * (1 + SLOPE * (age - 60)) + effect * dose, RATE * SLOPE
        death = (np.sqrt(at_entry**2 + 2 * rise * draws) - at_entry) / rise
    end = np.sort(death)[EVENTS - 1]
    frame = pd.DataFrame({"a": age, "end": np.minimum(death, end), "dead": death <= end})
    times = {"entry": {"t": 0, "age": "a"}, "exit": {"t": "end"}}
    return lexis.Lexis(frame.assign(dose=dose), **times, exit_state="dead")


def main(cohorts=600):
    warnings.filterwarnings("ignore", "The estimate of .* is infinite|.* on the boundary")
    rows = []
    for form, effect in DESIGNS:
        for seed in range(cohorts):
            lx = cohort(form, effect, seed)
            if form == "linear":
                fit = lexis.poisson(lx, "age", linear="dose")
            else:
                fit = lexis.poisson(lx, "age + dose", link="identity")
            for method in ("wald", "profile"):
                lower, upper = _limits(fit, form, method)
                shares = lower < effect < upper, effect <= lower, upper <= effect, np.isinf(upper)
                rows.append((form, effect, method, *shares))
    keys = ["form", "effect", "method"]
    found = pd.DataFrame(rows, columns=[*keys, "covers", "too high", "too low", "open"])
    print((100 * found.groupby(keys, sort=False).mean()).round(1).to_string())


def _limits(fit, form, method):
    if form == "additive":
        return fit.differences("dose", method=method).iloc[0][["lower", "upper"]]
    return fit.ratios("dose", method=method).iloc[0][["lower", "upper"]] - 1


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
