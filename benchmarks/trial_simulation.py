"""A cohort whose confounder changes over time and is changed by treatment, and its known truths.

People move between `severe` 0 and 1. Severe disease raises the rates of treatment and of death, and
treatment both lowers the rate of death and relieves the disease. `old` is fixed. Given `old` all
rates are constant, so whatever would happen under a strategy is a matrix exponential.
"""

import numpy as np
import pandas as pd
from scipy.linalg import expm

import lexis

END, SEVERE_AT_ENTRY, OLD = 4.0, 0.3, 0.5
TREATMENT_MODEL = "severe + old"


def change_rate(severe, treated):
    return np.where(severe, 0.2 + 0.4 * treated, 0.35 - 0.2 * treated)


def treatment_rate(severe, old):
    return 0.15 * 3.5**severe * 0.8**old


def death_rate(severe, treated, old):
    return 0.04 * 5.0**severe * 0.7**treated * 1.5**old


def histories(persons, seed):
    """A row for each stretch in which nothing changes. Follow-up ends between 2 and `END`."""
    rng = np.random.default_rng(seed)
    id, now, treated = np.arange(1, persons + 1), np.zeros(persons), np.zeros(persons, dtype=int)
    old, severe = (1 * (rng.random(persons) < share) for share in (OLD, SEVERE_AT_ENTRY))
    end, parts = np.minimum(rng.uniform(2, 10, persons), END), []
    while len(id):
        rates = [
            change_rate(severe, treated),
            treatment_rate(severe, old) * (1 - treated),
            death_rate(severe, treated, old),
        ]
        with np.errstate(divide="ignore"):
            times = np.vstack([now + rng.exponential(size=(3, len(id))) / rates, end])
        what, until = times.argmin(axis=0), times.min(axis=0)
        after = np.where(what == 2, 2, treated | (what == 1))
        stretch = {"id": id, "start": now, "stop": until, "state": treated, "next": after}
        parts.append(pd.DataFrame(stretch | {"severe": severe, "old": old}))
        kept = (id, until, after, severe ^ (what == 0), old, end)
        id, now, treated, severe, old, end = (values[what < 2] for values in kept)
    return pd.concat(parts).sort_values(["id", "start"], ignore_index=True)


def follow_up(rows):
    """The histories on the scale `t`, in the states Untreated, Treated and Dead."""
    states = {0: "Untreated", 1: "Treated", 2: "Dead"}
    times = {"entry": {"t": "start"}, "exit": {"t": "stop"}}
    lx = lexis.Lexis(rows, **times, entry_state="state", exit_state="next", states=states, id="id")
    return lx[["severe", "old"]]


def cohort(persons, seed):
    return follow_up(histories(persons, seed))


def generator(old, start_rate=0.0):
    """Among the living, in the order (untreated, treated) x (mild, severe)."""
    treated, severe = np.repeat([0, 1], 2), np.tile([0, 1], 2)
    rates = np.zeros((4, 4))
    rates[np.arange(4), np.arange(4) ^ 1] = change_rate(severe, treated)
    rates[[0, 1], [2, 3]] = start_rate
    return rates - np.diag(rates.sum(axis=1) + death_rate(severe, treated, old))


def _at_entry():
    mild_or_severe = np.array([1 - SEVERE_AT_ENTRY, SEVERE_AT_ENTRY, 0, 0])
    return [(0, (1 - OLD) * mild_or_severe), (1, OLD * mild_or_severe)]


def true_risk(time, grace=None):
    """That of death if nobody is treated, or all are at a uniform time within `grace`."""
    alive = 0.0
    for old, share in _at_entry():
        rates = generator(old)
        if grace is None:
            alive += (share @ expm(rates * time)).sum()
            continue
        # The corner of this exponential integrates over the time of the start (Van Loan 1978).
        within, joined = min(time, grace), rates + np.eye(4, k=2) / grace
        then = share @ expm(joined * within) * np.repeat([1 - within / grace, 1], 2)
        alive += (then @ expm(rates * (time - within))).sum()
    return 1 - alive


def true_log_ratio(start_rate):
    """Of the crude death rates, treated to untreated, if all start at this rate at random."""
    place, weight = np.polynomial.legendre.leggauss(20)
    times = np.append(1 + place, 2 + (END - 2) * (1 + place) / 2)
    weights = np.append(weight, weight * (END - 2) / 2) * np.minimum((10 - times) / 8, 1)
    time, deaths = np.zeros((2, 4))
    for old, share in _at_entry():
        own = weights @ (share @ expm(generator(old, start_rate) * times[:, None, None]))
        time, deaths = time + own, deaths - own * generator(old).sum(axis=1)
    return np.diff(np.log(deaths.reshape(2, 2).sum(axis=1) / time.reshape(2, 2).sum(axis=1))).item()
