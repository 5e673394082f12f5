"""How often weighted analyses cover the effects of a treatment, beside unweighted ones.

Run as `python -m benchmarks.coverage_trials [STUDIES]`. The cohort and its truths are those of
trial_simulation.py.
"""

import sys

import numpy as np
import pandas as pd

import lexis
from benchmarks import trial_simulation as simulation

PERSONS, TIME, GRACE = 2000, 3.0, 1.0
START = {"from_state": "Untreated", "to_state": "Treated"}
LIMITS = ["estimate", "lower", "upper"]
ANALYSES = [
    "Risk if never treated",
    "Rate ratio, stabilised weights",
    "Risk if treated in time, clones",
    "Risk difference, clones",
]


def analyses(lx, model=lexis.poisson):
    """A row for each: the truth, then the weighted and unweighted estimates with their limits."""
    fit, numerator = model(lx, simulation.TREATMENT_MODEL, **START), lexis.poisson(lx, "1", **START)
    never, early = simulation.true_risk(TIME), simulation.true_risk(TIME, GRACE)
    ratio = np.exp(simulation.true_log_ratio(np.exp(numerator.params.item())))
    censored = lexis.inverse_probability_weights(lx, fit)
    stabilised = lexis.inverse_probability_weights(lx, fit, numerator=numerator)
    clones = lexis.clone_censor_weight(lx, fit, {"never": None, "early": GRACE})

    def risk(lx, **options):
        return lexis.kaplan_meier(lx, times=[TIME], failure=True, **options)

    def rate_ratio(lx):
        return lexis.poisson(lx, "lex_state", to_state="Dead").ratios()

    def both(truths, analysis, lx, rows, **options):
        found = (analysis(own, **options) for own in (lx, lx.assign(weight=1.0)))
        return np.column_stack([truths, *(own[LIMITS].iloc[rows] for own in found)])

    rows = [
        both([never], risk, censored, [0]),
        both([ratio], rate_ratio, stabilised, [-1]),
        both([early, early - never], risk, clones, [1, 2], by="arm", reference="never"),
    ]
    return dict(zip(ANALYSES, np.vstack(rows), strict=True))


def main(studies=500):
    for model in (lexis.poisson, lexis.cox):
        found = [analyses(simulation.cohort(PERSONS, seed), model) for seed in range(studies)]
        truth, *columns = np.moveaxis([list(study.values()) for study in found], 2, 0)
        table = {"truth": truth.mean(axis=0)}
        for name, (estimate, lower, upper) in [("", columns[:3]), ("unweighted ", columns[3:])]:
            table[f"{name}mean"] = estimate.mean(axis=0)
            table[f"{name}coverage"] = ((lower < truth) & (truth < upper)).mean(axis=0)
        print(f"{studies} cohorts of {PERSONS} persons, treatment modelled by {model.__name__}")
        print(pd.DataFrame(table, index=ANALYSES).round(3).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
