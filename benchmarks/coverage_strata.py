"""How often the 95% confidence intervals of a case series cover its true rate ratios.

Run as `python -m benchmarks.coverage_strata [STUDIES]`.
"""

import sys

import numpy as np
import pandas as pd

from benchmarks.bench_strata import analyse, case_series

CASES, TRUTH = 500, np.log([1, 3])


def main(studies=500):
    fits = [analyse(case_series(CASES, seed), "ns(age, df=3)")[:, :2] for seed in range(studies)]
    estimate, se = np.swapaxes(fits, 0, 1)
    found = {
        "coverage": (np.abs(estimate - TRUTH) < 1.96 * se).mean(axis=0),
        "geometric mean": np.exp(estimate.mean(axis=0)),
    }
    print(pd.DataFrame(found, index=["before the dose (1)", "after it (3)"]).round(3))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
