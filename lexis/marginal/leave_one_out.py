"""Exact jackknife pseudo-values for survival and competing risks, without refitting.

Leaving a person out takes one from each risk set until that person's exit, and nothing after it.
So every leave-one-out curve follows one and the same thinned curve up to the exit, takes one step
of its own there, and from then on has the increments of the full curve.
"""

import numpy as np

from lexis.core.arrays import Bools, Floats
from lexis.core.risksets import sweep
from lexis.core.tolerance import count_up_to
from lexis.marginal.censoring import running_sums


def jackknife(
    origin: float,
    exit: Floats,
    event: Bools,
    gain: Floats,
    times: Floats,
    area: bool,
    tolerance: float,
    copies: Floats,
) -> Floats:
    """(n, times) Pseudo-values of the mean gain by each time, or of the `area` under it.

    All n persons start at `origin`. Those with an `event` receive their `gain` at `exit`, so gains
    of 1 for one cause and 0 for the others give its cumulative incidence. Each person stands
    for a whole number of `copies`, of which one is left out.
    """
    n = len(exit)
    risk = sweep(np.full(n, origin), exit, event, tolerance=tolerance)
    at_risk, total = risk.ranges.sum_covering(copies), copies.sum()
    events, gains = risk.sum_events(copies), risk.sum_events(gain * copies)
    others = np.maximum(at_risk - 1, 1)
    survival = _product(events / at_risk)
    thinned = _product(np.minimum(events / others, 1))

    rows, slots, stop = risk.event_rows, risk.event_slots, risk.ranges.stop
    survived = stop - event
    own_step = thinned[slots] * (gains[slots] - gain[rows]) / others[slots]
    left = thinned[survived]
    left[rows] *= 1 - (events - 1)[slots] / others[slots]
    share = np.divide(left, survival[stop], out=np.zeros(n), where=survival[stop] > 0)

    values = np.empty((n, len(times)))
    for k, (time, passed) in enumerate(
        zip(times, count_up_to(risk.times, times, tolerance), strict=True)
    ):
        worth = np.maximum(time - risk.times, 0) if area else 1.0 * (np.arange(risk.size) < passed)
        steps = survival[:-1] * gains / at_risk * worth
        onward = np.append(np.cumsum(steps[::-1])[::-1], 0.0)
        without = running_sums(thinned[:-1] * gains / others * worth)[survived]
        without[rows] += own_step * worth[slots]
        without += share * onward[stop]
        values[:, k] = onward[0] + (total - 1) * (onward[0] - without)
    return values


def _product(shares: Floats) -> Floats:
    # Pseudo-values multiply rounding by n, and 1 - share would lose the digits of a small share.
    with np.errstate(divide="ignore"):
        return np.exp(running_sums(np.log1p(-shares)))
