"""How often sequential trials and matched cohorts cover the truth, beside naive analyses.

Run as `python -m benchmarks.coverage_designs [STUDIES]`. The cohort is that of trial_simulation.py,
whose rates do not change with time. So a risk depends only on the state at time zero, and the
truths are matrix exponentials. The naive analyses have neither weights nor adjustment.
"""

import sys

import numpy as np
import pandas as pd
from scipy.linalg import expm

import lexis
from benchmarks import trial_simulation as simulation

PERSONS, TIME = 1500, 2.0
STARTS = np.arange(11) / 10
LAST_INDEX_TIME = 1.0
LIMITS = ["estimate", "lower", "upper"]
SEVERE = np.array([0, 1])


def _by_age():
    """For each value of `old`: who is there at entry, and their rates of starting treatment."""
    for old, chance in enumerate([1 - simulation.OLD, simulation.OLD]):
        share = chance * np.array([1 - simulation.SEVERE_AT_ENTRY, simulation.SEVERE_AT_ENTRY])
        yield old, share, simulation.treatment_rate(SEVERE, old)


def _risks(rates):
    return 1 - expm(rates * TIME).sum(axis=1)


def true_effect_at_entry(may_start_later):
    """The risk if all start at entry, less that if none does then, or ever."""
    effect = 0.0
    for old, share, start_rate in _by_age():
        risks = _risks(simulation.generator(old, start_rate * may_start_later))
        effect += share @ (risks[2:] - risks[:2])
    return effect


def true_effect_in_starters():
    """The risk in those who start by `LAST_INDEX_TIME`, less theirs had they never started."""
    starters, effect = 0.0, 0.0
    for old, share, start_rate in _by_age():
        waiting = simulation.generator(old, start_rate)[:2, :2]
        time = share @ np.linalg.solve(waiting, expm(waiting * LAST_INDEX_TIME) - np.eye(2))
        risks = _risks(simulation.generator(old))
        starters += time @ start_rate
        effect += time * start_rate @ (risks[2:] - risks[:2])
    return effect / starters


def _difference(found):
    return found.loc[found["contrast"] == "difference", LIMITS].iloc[-1]


def _crude(lx, **options):
    options |= {"scale": lx.scales[-1], "by": "arm", "reference": 0}
    return _difference(lexis.kaplan_meier(lx, times=[TIME], failure=True, **options))


def _adjusted(trials):
    formula = "arm * severe + (arm + severe) * trial_time + old"
    fit = lexis.poisson(trials.window(trial_time=(0, TIME)), formula)
    return _difference(lexis.g_formula(fit, trials.query("trial == 0"), {"arm": [0, 1]}, [TIME]))


def analyses(lx, starts=STARTS):
    """A row for each: the truth, then the right and the naive estimate with their limits."""
    lx = lx.window(t=(None, max(*starts, LAST_INDEX_TIME) + TIME))
    fit = lexis.poisson(lx, simulation.TREATMENT_MODEL, from_state="Untreated", to_state="Treated")
    assigned = lexis.sequential_trials(lx, "Treated", starts)
    followed = lexis.sequential_trials(lx, "Treated", starts, fit=fit)
    matched, unmatched = (
        lexis.matched_cohort(lx, "Treated", seed=0, **options).query(
            f"t - index_time < {LAST_INDEX_TIME}"
        )
        for options in ({"match": ["severe", "old"], "fit": fit}, {})
    )
    rows = {
        "Trials: now or not now": (true_effect_at_entry(True), _adjusted(assigned), assigned),
        "Trials: now or never": (true_effect_at_entry(False), _adjusted(followed), followed),
        "Matched: now or never": (true_effect_in_starters(), _crude(matched), unmatched),
    }
    return {
        name: np.hstack([truth, right, _crude(naive, sampling_weights=1)])
        for name, (truth, right, naive) in rows.items()
    }


def main(studies=1000):
    found = [analyses(simulation.cohort(PERSONS, seed)) for seed in range(studies)]
    truth, *columns = np.moveaxis([list(study.values()) for study in found], 2, 0)
    table = {"truth": truth[0]}
    for name, (estimate, lower, upper) in [("", columns[:3]), ("naive ", columns[3:])]:
        table[f"{name}mean"] = estimate.mean(axis=0)
        table[f"{name}sd"] = estimate.std(axis=0)
        table[f"{name}coverage"] = ((lower < truth) & (truth < upper)).mean(axis=0)
    print(f"Differences in the risk at {TIME:g}, in {studies} cohorts of {PERSONS} persons")
    print(pd.DataFrame(table, index=list(found[0])).round(3).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
