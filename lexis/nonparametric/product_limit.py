"""The product limit S[j] = (1 - h[1]) ... (1 - h[j]), within tests, weights and pseudo-values.

The curves that users ask for, with their standard errors, come from `integral.py`. Here the event
times are ordered by group and then by time, and a position counts those that have passed, so it
names a group as well as a time.
"""

from dataclasses import replace

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.ranges import Ranges
from lexis.core.risksets import RiskSets
from lexis.nonparametric.spells import Spells


def running_sums(steps: Floats) -> Floats:
    """Cumulative sums along the last axis, led by 0."""
    sums = np.zeros((*steps.shape[:-1], steps.shape[-1] + 1))
    np.cumsum(steps, axis=-1, out=sums[..., 1:])
    return sums


def product_limit(hazard: Floats) -> Floats:
    """(..., m + 1) S before the first of the (..., m) steps, and after each."""
    # Pseudo-values multiply rounding by n, and 1 - h would lose the digits of a small h.
    with np.errstate(divide="ignore"):
        return np.exp(running_sums(np.log1p(-np.minimum(hazard, 1))))


class GroupedProductLimit:
    """The product limit of each group in `risk`, at m event times, for persons with these weights.

    A person's influence on log S(t) is minus the sum, until t, of dM / Y, where dM = dN - h is the
    person's martingale and Y the weight at risk. That is Nelson and Aalen's, as Fine and Gray
    (1999) have it. If `is_exact`, the divisor is Y (1 - h), which gives the true derivative.

    Attributes
    ----------
    at_risk, hazard
        (m,) The weight at risk, and the share of it that has the event.
    divisor
        (m,) What a person's martingale is divided by, for the influence on the logarithm.
    empties
        (m,) Marks the steps that everybody at risk takes. They are left out of `value`.
    """

    def __init__(self, risk: RiskSets, weights: Floats, is_exact: bool) -> None:
        self.risk = risk
        self.at_risk = risk.ranges.sum_covering(weights)
        self.hazard = risk.sum_events(weights) / self.at_risk
        self.empties: Bools = risk.event_counts() == risk.ranges.count()
        lost = np.where(self.empties, 0.0, self.hazard)
        self._logs = running_sums(np.log1p(-lost))
        self.divisor = self.at_risk * (1 - lost) if is_exact else self.at_risk

    def value(self, groups: Ints, positions: Ints) -> Floats:
        """The curve of each of these groups, at a position in it."""
        starts = np.searchsorted(self.risk.strata, np.arange(groups.max(initial=0) + 1))
        return np.exp(self._logs[positions] - self._logs[starts][groups])

    def residuals(self, values: Floats) -> Floats:
        """For each person, the integral of (k, m) values by the martingale."""
        risk = self.risk
        expected = running_sums(values * self.hazard)
        residuals = -expected.take(risk.ranges.stop, axis=1)
        if risk.ranges.first.any():
            residuals += expected.take(risk.ranges.first, axis=1)
        residuals[:, risk.event_rows] += values[:, risk.event_time_index]
        return residuals

    def influence(self, slopes: Floats) -> Floats:
        """(k, n) Each person's influence on k functions of ratios within the curves.

        `slopes` (k, m + 1) are their derivatives by the curve's logarithm at each position.
        They add up to 0 in each group, so what lies beyond a step is minus what lies before it.
        """
        return self.residuals(np.cumsum(slopes[:, :-1], axis=1) / self.divisor)


def position_at(risk: RiskSets, groups: Ints, times: Floats) -> Ints:
    """The position of each time within its group: after the event times at or before it."""
    if not groups.any() and not risk.strata.any():
        return np.searchsorted(risk.times, times, side="right")
    grid = np.unique(risk.times)

    def keys(codes: Ints, values: Floats) -> Ints:
        return codes * (len(grid) + 1) + np.searchsorted(grid, values, side="right")

    return np.searchsorted(keys(risk.strata, risk.times), keys(groups, times), side="right")


def position_before_exit(risk: RiskSets, spells: Spells) -> Ints:
    """The position of each person just before the exit."""
    first, stop = risk.ranges.first, risk.ranges.stop
    tied = (np.append(-np.inf, risk.times)[stop] >= spells.exit - spells.tolerance) & (stop > first)
    before: Ints = stop - tied
    return before


def after_other_exits(risk: RiskSets, spells: Spells) -> RiskSets:
    """The same risk sets, without those who leave just then for another reason."""
    stop = position_before_exit(risk, spells)
    stop[risk.event_rows] = risk.ranges.stop[risk.event_rows]
    return replace(risk, ranges=Ranges(risk.ranges.first, stop, risk.size))
