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
CARRIED = {"sampling_weights": "weight", "cluster": "person"}
LIMITS = ["estimate", "lower", "upper"]


def analyses(lx, model=lexis.poisson):
    """A row for each: the truth, then the weighted and unweighted estimates with their limits."""
    fit, numerator = model(lx, simulation.TREATMENT_MODEL, **START), lexis.poisson(lx, "1", **START)
    never, early = simulation.true_risk(TIME), simulation.true_risk(TIME, GRACE)
    ratio = np.exp(simulation.true_log_ratio(np.exp(numerator.params.item())))
    censored = lexis.inverse_probability_weights(lx, fit)
    stabilised = lexis.inverse_probability_weights(lx, fit, numerator=numerator)
    clones = lexis.clone_censor_weight(lx, fit, {"never": None, "early": GRACE})

    def risk(lx, weights, **options):
        options |= {"times": [TIME], "failure": True, **CARRIED, "sampling_weights": weights}
        return lexis.kaplan_meier(lx, **options)

    def rate_ratio(lx, weights):
        options = {"to_state": "Dead", **CARRIED, "sampling_weights": weights}
        return lexis.poisson(lx, "lex_state", **options).ratios()

    def both(truth, analysis, lx, **options):
        found = (analysis(lx.assign(one=1.0), w, **options) for w in ("weight", "one"))
        return np.hstack([truth, *(own[LIMITS].iloc[-1] for own in found)])

    def difference(lx, weights):
        found = risk(lx, weights, by="arm", reference="never")
        return found[found["contrast"] == "difference"]

    return {
        "Risk if never treated": both(never, risk, censored),
        "Rate ratio, stabilised weights": both(ratio, rate_ratio, stabilised),
        "Risk if treated in time, clones": both(early, risk, clones, by="arm"),
        "Risk difference, clones": both(early - never, difference, clones),
    }


def main(studies=500):
    for model in (lexis.poisson, lexis.cox):
        found = [analyses(simulation.cohort(PERSONS, seed), model) for seed in range(studies)]
        truth, *columns = np.moveaxis([list(study.values()) for study in found], 2, 0)
        table = {"truth": truth.mean(axis=0)}
        for name, (estimate, lower, upper) in [("", columns[:3]), ("unweighted ", columns[3:])]:
            table[f"{name}mean"] = estimate.mean(axis=0)
            table[f"{name}coverage"] = ((lower < truth) & (truth < upper)).mean(axis=0)
        print(f"{studies} cohorts of {PERSONS} persons, treatment modelled by {model.__name__}")
        print(pd.DataFrame(table, index=list(found[0])).round(3).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
