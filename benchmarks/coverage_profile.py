"""How often Wald's and the profile likelihood's 95% confidence intervals hold a rate ratio.

python -m benchmarks.coverage_profile [cohorts]

Each cohort of 200 is followed to its 20th event, with a rate that rises with age. A missing limit,
as Wald's is for a level without events, counts as a miss.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import lexis

PERSONS, EVENTS, SLOPE = 200, 20, 0.05
DESIGNS = [(0.5, 2.0), (0.15, 3.0), (0.5, 0.2)]  # the share exposed, and the rate ratio


def cohort(share, ratio, seed):
    rng = np.random.default_rng(seed)
    x, age = 1 * (np.arange(PERSONS) < share * PERSONS), rng.uniform(50, 70, PERSONS)
    at_entry = 0.01 * ratio**x * np.exp(SLOPE * (age - 60))
    death = np.log1p(SLOPE * rng.exponential(size=PERSONS) / at_entry) / SLOPE
    end = np.sort(death)[EVENTS - 1]
    frame = pd.DataFrame({"x": x, "a": age, "end": np.minimum(death, end), "dead": death <= end})
    return lexis.Lexis(frame, entry={"t": 0, "age": "a"}, exit={"t": "end"}, exit_state="dead")


def main(cohorts=1000):
    warnings.filterwarnings("ignore", "The estimate of .* is infinite")
    rows = []
    for share, ratio in DESIGNS:
        for seed in range(cohorts):
            lx = cohort(share, ratio, seed)
            fits = {
                "poisson": lexis.poisson(lx, "age + x"),
                "cox": lexis.cox(lx, "a + x", scale="t"),
            }
            for model, fit in fits.items():
                for method in ("wald", "profile"):
                    lower, upper = fit.ratios("x", method=method).iloc[0][["lower", "upper"]]
                    shares = lower < ratio < upper, ratio <= lower, upper <= ratio, np.isnan(upper)
                    rows.append((share, ratio, model, method, *shares))
    keys = ["exposed", "ratio", "model", "method"]
    found = pd.DataFrame(rows, columns=[*keys, "covers", "too high", "too low", "missing"])
    print((100 * found.groupby(keys, sort=False).mean()).round(1).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
