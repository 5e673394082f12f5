"""Risk sets in which the dead stay on, weighted by their chance of not yet being censored.

Somebody who dies (or has a competing event) at T counts G(t-) / G(T-) at a later event time t,
where G is the Kaplan-Meier curve of censoring. That is a factor of the slot times a factor of the
person, so each sum over the dead is one cumulative sum, and no data set is expanded.
"""

from dataclasses import dataclass

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints, sum_by
from lexis.core.ranges import Ranges
from lexis.core.risksets import sweep
from lexis.core.tolerance import count_before


@dataclass(frozen=True, eq=False)
class Outcomes:
    """n persons, each followed from `origin` to `exit`, with d events by person and time.

    A person's follow-up ends in one of three ways: `dead`, and so kept in the risk sets;
    `censored`; or neither, at an event that can happen only once.
    """

    origin: float
    exit: Floats
    dead: Bools
    censored: Bools
    event_person: Ints
    event_time: Floats
    tolerance: float


class WeightedRisk:
    """The weighted risk sets of m event times; a `SlotCoverage` for Cox's likelihood.

    Attributes
    ----------
    times, event_slots
        (m,) The event times, and (d,) the slot of each event.
    followed
        The slots in which each person is under observation.
    censoring
        The risk sets of the censorings. Whoever has an event at such a time is in them.
    uncensored
        (m,) G just before each slot.
    stay
        (n,) 1 / G just before the death, and 0 for the others.
    """

    def __init__(self, outcomes: Outcomes) -> None:
        exit, tolerance = outcomes.exit, outcomes.tolerance
        d = len(outcomes.event_time)
        ends = np.concatenate([outcomes.event_time, exit])
        entry = np.full(len(ends), outcomes.origin)
        risk = sweep(entry, ends, np.arange(len(ends)) < d, tolerance=tolerance)
        self.outcomes, self.times, self.event_slots = outcomes, risk.times, risk.event_slots
        self.followed = Ranges(risk.ranges.first[d:], risk.ranges.stop[d:], risk.size)
        self.censoring = censoring = sweep(entry[d:], exit, outcomes.censored, tolerance=tolerance)
        self._exposed = censoring.ranges.count()
        self._censoring_rate = censoring.event_counts() / self._exposed
        curve = np.append(1.0, np.cumprod(1 - self._censoring_rate))
        self.uncensored: Floats = curve[count_before(censoring.times, risk.times, tolerance)]
        self.slots_before_censoring = count_before(risk.times, censoring.times, tolerance)

        passed = censoring.ranges.stop
        tied = np.append(-np.inf, censoring.times)[passed] >= exit - tolerance
        self.stay: Floats = outcomes.dead / curve[passed - tied]

    @property
    def size(self) -> int:
        """The number of slots."""
        return len(self.times)

    def sum_covering(self, values: Floats) -> Floats:
        """For each slot, the weighted sum over persons: (n,) or (k, n) to (..., m)."""
        died = sum_by(self.followed.stop, values * self.stay, self.size + 1)[..., :-1]
        return self.followed.sum_covering(values) + self.uncensored * np.cumsum(died, axis=-1)

    def sum_within(self, values: Floats) -> Floats:
        """For each person, the weighted sum over slots: (m,) or (k, m) to (..., n)."""
        after_death = self.onward(values).take(self.followed.stop, axis=-1)
        return self.followed.sum_within(values) + self.stay * after_death

    def onward(self, values: Floats) -> Floats:
        """The sums of G times `values` from each slot on, and then 0: (..., m + 1)."""
        sums = np.zeros((*values.shape[:-1], self.size + 1))
        sums[..., :-1] = np.cumsum((values * self.uncensored)[..., ::-1], axis=-1)[..., ::-1]
        return sums

    def dead_per_exposed(self, values: Floats) -> Floats:
        """At each censoring time: `values` times `stay` over earlier deaths, per person exposed."""
        ranges = self.censoring.ranges
        died = sum_by(ranges.stop, values * self.stay, ranges.size + 1)[..., :-1]
        return np.cumsum(died, axis=-1) / self._exposed

    def expected_censoring(self, values: Floats) -> Floats:
        """`values` at the censoring times, times the rate of censoring there."""
        return values * self._censoring_rate

    def censoring_residuals(self, values: Floats) -> Floats:
        """For each person, the integral of (k, censoring times) by the censoring martingale."""
        censoring = self.censoring
        residuals = -running_sums(self.expected_censoring(values))[:, censoring.ranges.stop]
        residuals[:, censoring.event_rows] += values[:, censoring.event_slots]
        return residuals


def running_sums(steps: Floats) -> Floats:
    """Cumulative sums along the last axis, led by 0."""
    return np.cumsum(np.insert(steps, 0, 0.0, axis=-1), axis=-1)
