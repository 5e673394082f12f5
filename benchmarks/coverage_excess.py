"""How often the 95% limits of an excess rate model hold the truth, in a synthetic register.

python -m benchmarks.coverage_excess [registers]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import lexis

AGES, YEARS = np.arange(40, 110), np.arange(1990, 2025)
FIRST, DECLINE, EFFECT = 0.2, 0.3, 0.4  # the excess rate is FIRST exp(EFFECT x - DECLINE t)
PERSONS, REGISTERS = 2000, 150


def population(sex, age, year):
    return 0.01 * 1.09 ** (age - 60) * 0.99 ** (year - 2000) * (1 + 0.5 * sex)


_CELLS = pd.MultiIndex.from_product([[0, 1], AGES, YEARS], names=["sex", "age", "year"]).to_frame()
RATES = lexis.ReferenceRates(_CELLS.assign(rate=population(*_CELLS.to_numpy().T)))


def patients(n, seed):
    """Up to ten years from diagnosis. The population's deaths are drawn by thinning."""
    rng = np.random.default_rng(seed)
    sex, x = rng.integers(0, 2, n), rng.normal(size=n)
    age, year, last = rng.uniform(50, 85, n), rng.uniform(1995, 2010, n), rng.uniform(3, 10, n)
    left = 1 - rng.exponential(size=n) * DECLINE / (FIRST * np.exp(EFFECT * x))
    end = np.minimum(-np.log(np.maximum(left, 1e-300)) / DECLINE, last)
    highest, time = population(sex, age + 10, year - 1), np.zeros(n)
    while (time < end).any():
        time += rng.exponential(1 / highest)
        at = np.minimum(time, end)
        dies = rng.random(n) * highest < population(sex, (age + at) // 1, (year + at) // 1)
        end = np.where(dies, at, end)
    frame = pd.DataFrame(
        {"sex": sex, "x": x, "age0": age, "year0": year, "end": end, "dead": 1 * (end < last)}
    )
    entry = {"t": 0, "age": "age0", "year": "year0"}
    return lexis.Lexis(frame, entry=entry, exit={"t": "end"}, exit_state="dead")


def covered(seed):
    lx, found = patients(PERSONS, seed), {}
    net = np.exp(FIRST / DECLINE * np.expm1(-5 * DECLINE))
    for name, formula, cluster in [
        ("log-linear", "t + x", None),
        ("sandwich", "t + x", "lex_id"),
        ("penalised", "s(t) + x", None),
    ]:
        fit = lexis.poisson(lx, formula, excess=RATES, cluster=cluster, progress=False)
        for what, limits, truth in [
            ("ratio", fit.ratios("x"), np.exp(EFFECT)),
            ("rate at 2", fit.rate({"t": 2, "x": 0}), FIRST * np.exp(-2 * DECLINE)),
            ("net survival at 5", fit.survival({"x": 0}, 5, progress=False), net),
        ]:
            found[name, what] = limits["lower"].item() < truth < limits["upper"].item()
    return pd.Series(found)


if __name__ == "__main__":
    registers = int(sys.argv[1]) if sys.argv[1:] else REGISTERS
    warnings.simplefilter("error")
    shares = pd.DataFrame(map(covered, range(registers))).mean()
    print(shares.unstack().round(3).to_string())
    print(f"{registers} registers; a share's standard error is {np.sqrt(0.0475 / registers):.3f}")
