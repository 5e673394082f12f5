"""A check of a case series: that its events do not end the observation, at once or soon after.

If they do, they pile up at the end of the time at risk, whatever the person's age then. So the
events in the last twentieth of each person's time are set against the fitted rate's integral there.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Floats, starts_of_runs
from lexis.core.errors import count, warn
from lexis.fitting.newton import Solution
from lexis.fitting.records import Records
from lexis.fitting.set_up import ModelData
from lexis.followup.accrual import gain, running_in
from lexis.models.poisson.likelihood import baseline_of
from lexis.models.poisson.model import PoissonModel

_NUMBERS_IN_A_BATCH = 4_000_000
_LAST_SHARE, _SLIVER = 0.05, 1e-3  # of a person's time at risk
_TOO_MANY, _BY_CHANCE = 1.5, 1e-4


def warn_of_late_events(data: ModelData, model: PoissonModel, solution: Solution) -> str:
    """For follow-up with a rate for each small set. Returns the finding in words, or nothing."""
    work = partial(_near_the_end, model, solution.beta, baseline_of(solution).at(solution.beta))
    size = _NUMBERS_IN_A_BATCH // (len(solution.beta) + 10)
    observed, expected = data.total(work, size, whole_persons=True)
    chance = scipy.special.gammainc(observed / data.weight_unit, expected / data.weight_unit)
    if not (observed > _TOO_MANY * expected and chance < _BY_CHANCE):
        return ""
    finding = (
        f"{count(round(observed), 'event')} fall at or near the end of the person's follow-up, "
        f"where the model expects {expected:,.1f}"
    )
    warn(
        f"{finding}. If events end or shorten follow-up, as deaths do, a rate for each person or "
        "small set biases the ratios. Follow each person to the planned end, or use "
        "lexis.cox(strata=) for matched sets. If they do not, the model lacks a rise with time."
    )
    return finding


def _near_the_end(model: PoissonModel, beta: Floats, log_rates: Floats, records: Records) -> Floats:
    """The observed and the expected events in the last part of each person's time at risk."""
    opens = starts_of_runs(records.person)
    person, time = np.cumsum(opens) - 1, records.duration * starts_of_runs(records.row)
    whole = np.bincount(person, time)[person]
    left = whole - pd.Series(time).groupby(person).cumsum().to_numpy()
    # Events may be dated by the month, say, so the part is a whole number of such steps.
    steps = left[(records.events > 0) & (left > _SLIVER * whole)]
    last = _LAST_SHARE * whole
    last = np.ceil(last / steps.min()) * steps.min() if len(steps) else last
    inside = np.flatnonzero(left < last * (1 - _SLIVER))
    tail = records.select(inside)
    skipped = np.maximum(tail.duration - (last - left)[inside], 0.0)
    starts = {s: tail.starts[s] + gain(tail.starts, s, skipped) for s in running_in(tail.starts)}
    tail = replace(tail, starts={**tail.starts, **starts}, duration=tail.duration - skipped)
    sums = model.sums(beta, log_rates, model.ready(model.piece_batch(tail)))
    return np.array([tail.events @ tail.weights, sums.expected.sum()])
