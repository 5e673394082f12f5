"""How often pooled 95% confidence intervals hold the truth, after the recipe's imputation.

python -m benchmarks.coverage_pooling [studies]
"""

import sys

import numpy as np
import pandas as pd

import lexis

TREATED, MARKER, RATE = 0.7, 1.8, 0.05
PERSONS, IMPUTATIONS, STUDIES = 600, 10, 400


def follow(table):
    return lexis.Lexis(table, exit={"time": "t"}, exit_state="died")


def study(seed):
    """Whether each interval covers. The marker is missing most in treated survivors."""
    rng = np.random.default_rng(seed)
    marker, noise = rng.normal(size=(2, PERSONS))
    treated = 1 * (marker + rng.normal(size=PERSONS) > 0)
    wait = rng.exponential(1 / (RATE * TREATED**treated * MARKER**marker))
    people = pd.DataFrame({"treated": treated, "t": wait.clip(max=10), "died": 1 * (wait < 10)})
    lost = rng.random(PERSONS) < np.where((treated == 1) & (wait >= 10), 0.6, 0.2)
    curve = lexis.nelson_aalen(follow(people))
    hazard = np.interp(people["t"], curve["time"], curve["estimate"])
    x = np.column_stack([np.ones(PERSONS), treated, people["died"], hazard, noise])
    beta, (squares,), *_ = np.linalg.lstsq(x[~lost], marker[~lost], rcond=None)
    root, fits = np.linalg.cholesky(np.linalg.inv(x[~lost].T @ x[~lost])), []
    for _ in range(IMPUTATIONS):
        sd = np.sqrt(squares / rng.chisquare((~lost).sum() - len(beta)))
        drawn = rng.normal(x @ (beta + sd * root @ rng.normal(size=len(beta))), sd)
        filled = people.assign(marker=np.where(lost, drawn, marker), noise=noise)
        fits.append(lexis.cox(follow(filled), "treated + marker + noise"))
    fit = lexis.pool(fits)
    complete = follow(people.assign(marker=marker)[~lost])
    found = [
        fit.ratios(["treated", "marker"]),
        fit.survival({"treated": 1, "marker": 1, "noise": 0}, 5),
        lexis.cox(complete, "treated + marker").ratios("treated"),
    ]
    lower, upper = pd.concat(found)[["lower", "upper"]].to_numpy().T
    truth = [TREATED, MARKER, np.exp(-5 * RATE * TREATED * MARKER), TREATED]
    return [*((lower < truth) & (truth < upper)), fit.wald("noise").pvalue > 0.05]


if __name__ == "__main__":
    studies = int(sys.argv[1]) if sys.argv[1:] else STUDIES
    names = ["treatment", "marker", "survival", "treatment, complete cases", "true null accepted"]
    covered = pd.DataFrame(map(study, range(studies)), columns=names).mean()
    print((100 * covered).round(1).to_string())
