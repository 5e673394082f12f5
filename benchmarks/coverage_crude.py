"""How often the 95% confidence intervals of `crude_probabilities` hold the truth.

python -m benchmarks.coverage_crude [registers]
"""

import sys

import numpy as np

import lexis
from benchmarks.coverage_excess import DECLINE, EFFECT, FIRST, RATES, patients, population

PERSONS, REGISTERS, TIMES, STEP = 500, 1000, [1, 5], 0.05


def truth(n=200_000):
    """Excess, then Expected, at the times: the true rates integrated for many patients."""
    rng = np.random.default_rng(0)
    sex, x = rng.integers(0, 2, n), rng.normal(size=n)
    age, year = rng.uniform(50, 85, n), rng.uniform(1995, 2010, n)
    alive, steps = np.ones(n), []
    for t in np.arange(STEP / 2, max(TIMES), STEP):
        excess = FIRST * np.exp(EFFECT * x - DECLINE * t)
        rates = np.array([excess, population(sex, (age + t) // 1, (year + t) // 1)])
        dying = alive * -np.expm1(-STEP * rates.sum(axis=0))
        steps.append((dying * rates / rates.sum(axis=0)).mean(axis=1))
        alive -= dying
    return np.cumsum(steps, axis=0)[[round(t / STEP) - 1 for t in TIMES]].T.ravel()


def main(registers=REGISTERS):
    true, held = truth(), {False: [], True: []}
    for seed in range(1, registers + 1):
        lx = patients(PERSONS, seed)
        for robust, hits in held.items():
            found = lexis.crude_probabilities(lx, RATES, scale="t", times=TIMES, robust=robust)
            hits.append((found["lower"] < true) & (true < found["upper"]))
    shares = {f"robust={robust}": 100 * np.mean(hits, axis=0) for robust, hits in held.items()}
    print(found[["state", "time"]].assign(**shares).round(1).to_string(index=False))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
