"""The product-limit curves of censoring and of late entry, and each person's influence on them.

A curve has a step at each of its slots, which are ordered by group and then by time. A position
counts the slots that have passed, so it names a group as well as a time.
"""

from dataclasses import replace

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.ranges import Ranges
from lexis.core.risksets import RiskSets


class ProductCurve:
    """The Kaplan-Meier curve of each group in `risk`, for persons with these weights.

    The influence of a step on the curve's logarithm is Nelson and Aalen's, as Fine and Gray have
    it, unless `is_exact`.

    Attributes
    ----------
    exposed, rate
        (slots,) The weight at risk, and the share of it that has the event.
    divisor
        (slots,) What a person's martingale is divided by, for the influence on the logarithm.
    empties
        (slots,) Marks the steps that everybody at risk takes. They are left out of `value`.
    """

    def __init__(self, risk: RiskSets, weights: Floats, is_exact: bool) -> None:
        self.risk = risk
        self.exposed = risk.ranges.sum_covering(weights)
        self.rate = risk.sum_events(weights) / self.exposed
        self.empties: Bools = risk.event_counts() == risk.ranges.count()
        lost = np.where(self.empties, 0.0, self.rate)
        self._logs = running_sums(np.log1p(-lost))
        self.divisor = self.exposed * (1 - lost) if is_exact else self.exposed

    def value(self, groups: Ints, positions: Ints) -> Floats:
        """The curve of each of these groups, at a position in it."""
        starts = np.searchsorted(self.risk.strata, np.arange(groups.max(initial=0) + 1))
        return np.exp(self._logs[positions] - self._logs[starts][groups])

    def residuals(self, values: Floats) -> Floats:
        """For each person, the integral of (k, slots) values by the martingale."""
        risk = self.risk
        expected = running_sums(values * self.rate)
        residuals = -expected.take(risk.ranges.stop, axis=1)
        if risk.ranges.first.any():
            residuals += expected.take(risk.ranges.first, axis=1)
        residuals[:, risk.event_rows] += values[:, risk.event_time_index]
        return residuals

    def influence(self, slopes: Floats) -> Floats:
        """(k, n) Each person's influence on k functions of ratios within the curves.

        `slopes` (k, slots + 1) are their derivatives by the curve's logarithm at each position.
        They add up to 0 in each group, so what lies beyond a step is minus what lies before it.
        """
        return self.residuals(np.cumsum(slopes[:, :-1], axis=1) / self.divisor)


def slots_up_to(risk: RiskSets, groups: Ints, times: Floats) -> Ints:
    """The position of each time within its group: after the slots at or before it."""
    if not groups.any() and not risk.strata.any():
        return np.searchsorted(risk.times, times, side="right")
    grid = np.unique(risk.times)

    def keys(codes: Ints, values: Floats) -> Ints:
        return codes * (len(grid) + 1) + np.searchsorted(grid, values, side="right")

    return np.searchsorted(keys(risk.strata, risk.times), keys(groups, times), side="right")


def slots_before_exit(risk: RiskSets, exit: Floats, tolerance: float) -> Ints:
    """The position of each person just before the exit."""
    first, stop = risk.ranges.first, risk.ranges.stop
    tied = (np.append(-np.inf, risk.times)[stop] >= exit - tolerance) & (stop > first)
    before: Ints = stop - tied
    return before


def after_other_exits(risk: RiskSets, exit: Floats, tolerance: float) -> RiskSets:
    """The same slots, without those who leave just then for another reason."""
    stop = slots_before_exit(risk, exit, tolerance)
    stop[risk.event_rows] = risk.ranges.stop[risk.event_rows]
    return replace(risk, ranges=Ranges(risk.ranges.first, stop, risk.size))


def running_sums(steps: Floats) -> Floats:
    """Cumulative sums along the last axis, led by 0."""
    sums = np.zeros((*steps.shape[:-1], steps.shape[-1] + 1))
    np.cumsum(steps, axis=-1, out=sums[..., 1:])
    return sums
