"""How often the 95% limits of `g_formula` cover the risks of the population behind a cohort.

Run as `python -m benchmarks.coverage_adjusted [COHORTS]`. The covariate is strong, so that limits
which leave out its sampling (``variance="model"``) fall short.
"""

import sys

import numpy as np
import pandas as pd

import lexis

PERSONS, TIME = 300, 3.0
ROWS = ["untreated", "treated", "difference", "ratio"]


def rates(treated, x):
    return 0.15 * np.exp(1.5 * x - 0.7 * treated), 0.08 * np.exp(0.3 * x + 0.2 * treated)


def truth(competing):
    x, share = np.polynomial.hermite_e.hermegauss(80)
    risks = []
    for treated in (0, 1):
        own, other = rates(treated, x)
        total = own + competing * other
        risks.append(share @ (own / total * -np.expm1(-total * TIME)) / share.sum())
    return np.array([*risks, risks[1] - risks[0], risks[1] / risks[0]])


def cohort(rng, competing):
    x = rng.normal(size=PERSONS)
    treated = 1 * (rng.logistic(size=PERSONS) < 0.5 * x)
    waits = [rng.exponential(1 / rate) for rate in rates(treated, x)]
    ends = np.array([rng.uniform(1, 10, PERSONS), *waits[: 1 + competing]])
    frame = pd.DataFrame({"end": ends.min(0), "cause": ends.argmin(0), "treated": treated, "x": x})
    return lexis.Lexis(frame, exit={"t": "end"}, exit_state="cause")


def covered(seed, truths):
    rng = np.random.default_rng(seed)
    one, two = cohort(rng, False), cohort(rng, True)
    cox = lexis.cox(one, "treated + x")
    causes = lexis.MultiState([lexis.cox(two, "treated + x", to_state=k) for k in (1, 2)])
    analyses = {
        "Poisson": (lexis.poisson(one, "treated + x"), one, {}),
        "Cox": (cox, one, {}),
        "two Cox fits": (causes, two, {"states": 1}),
        "Cox, model only": (cox, one, {"variance": "model"}),
    }
    hits = {}
    for name, (model, lx, options) in analyses.items():
        found, true = (
            lexis.g_formula(model, lx, {"treated": [0, 1]}, TIME, **options),
            truths[lx is two],
        )
        hits[name] = ((found["lower"] <= true) & (true <= found["upper"])).to_numpy()
    return pd.DataFrame(hits, index=ROWS)


def main(cohorts=300):
    truths = [truth(False), truth(True)]
    shares = sum(covered(seed, truths).astype(float) for seed in range(cohorts)) / cohorts
    error = np.sqrt(0.95 * 0.05 / cohorts)
    print(f"{cohorts:,} cohorts of {PERSONS:,} persons; simulation error {error:.1%}")
    print(shares.map("{:.1%}".format).to_string())
    if (shares.drop(columns="Cox, model only") - 0.95).abs().max(axis=None) > 3.5 * error:
        sys.exit("Some limits do not have their nominal coverage.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
