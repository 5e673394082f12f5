"""The scores of the tests that compare groups (numbered from 0), and their covariances."""

from dataclasses import dataclass

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints, starts_of_runs, sum_by
from lexis.core.matched import small_strata
from lexis.core.memory import require_peak
from lexis.core.ranges import Ranges
from lexis.core.risksets import RiskSets, sweep
from lexis.nonparametric.spells import Spells

FEWER_GROUPS = "Band a continuous variable with pd.cut, or use lexis.cox."


@dataclass(frozen=True, eq=False)
class Scores:
    """(groups,) scores that sum to 0, and their covariance if the groups do not differ."""

    score: Floats
    covariance: Floats


class _Tally:
    """Weighted counts, as (groups, slots) arrays. A test holds `copies` of that size."""

    def __init__(self, spells: Spells, risk: RiskSets, copies: int) -> None:
        self.spells, self.risk = spells, risk
        self.groups = int(spells.group.max()) + 1
        self.require_rows(copies * risk.size + 3 * self.groups)
        if spells.sampled:
            # Entries less exits would leave rounding where nobody is at risk.
            members = map(self._members, range(self.groups))
            self.at_risk = np.array([r.sum_covering(spells.mass[rows]) for rows, r in members])
        else:
            change = self._cells(risk.ranges.first) - self._cells(risk.ranges.stop)
            self.at_risk = np.cumsum(change, axis=1)[:, :-1]

    def require_rows(self, length: int) -> None:
        """Refuse a test that cannot hold this many numbers for each group."""
        require_peak(8 * self.groups * length, f"Comparing {self.groups:,} groups", FEWER_GROUPS)

    def events(self, marked: Bools) -> Floats:
        return self._cells(self.risk.ranges.stop, marked)[:, 1:]

    def covariance(self, group: int, expected: Floats, *effects: tuple[Bools, Floats]) -> Floats:
        """What the persons of one group add to the covariance of the scores.

        Being at risk takes `expected` from the scores, and each kind of marked event adds its
        effect. All are (groups, slots).
        """
        rows, ranges = self._members(group)
        residuals = -ranges.sum_within(np.vstack([np.abs(expected).sum(axis=0), expected]))[1:]
        for marked, effect in effects:
            residuals[:, marked[rows]] += effect[:, ranges.stop[marked[rows]] - 1]
        residuals *= self.spells.influence_factor[rows]
        persons, member = np.unique(self.spells.person[rows], return_inverse=True)
        by_person = sum_by(member, residuals, len(persons))
        return by_person @ by_person.T

    def _members(self, group: int) -> tuple[Ints, Ranges]:
        rows, ranges = np.flatnonzero(self.spells.group == group), self.risk.ranges
        return rows, Ranges(ranges.first[rows], ranges.stop[rows], ranges.size)

    def _cells(self, position: Ints, rows: Bools | slice = slice(None)) -> Floats:
        width = self.risk.size + 1
        cells = self.spells.group[rows] * width + position[rows]
        return sum_by(cells, self.spells.mass[rows], self.groups * width).reshape(-1, width)


def logrank_scores(spells: Spells, event: Bools, robust: bool) -> Scores:
    """Observed less expected events; the covariance is hypergeometric, or else by person."""
    risk = sweep(spells.entry, spells.exit, event, spells.stratum, tolerance=spells.tolerance)
    tally = _Tally(spells, risk, copies=3)
    at_risk, events = tally.at_risk.sum(axis=0), risk.sum_events(spells.mass)
    share = tally.at_risk / at_risk
    score = tally.events(event).sum(axis=1) - share @ events
    if not robust:
        spread = events * (at_risk - events) / np.maximum(at_risk - 1, 1)
        return Scores(score, np.diag((share * spread).sum(axis=1)) - (share * spread) @ share.T)
    tally.require_rows(3 * len(spells) + 2 * risk.size)
    member = spells.group == np.arange(tally.groups)[:, None]
    rate = events / at_risk
    expected = risk.ranges.sum_within(np.vstack([rate, share * rate]))
    residuals = expected[1:] - member * expected[0]
    residuals[:, event] += member[:, event] - share[:, risk.event_slots]
    residuals *= spells.influence_factor
    cluster = spells.person
    sets = small_strata(cluster, spells.stratum, None if spells.sampled else spells.weight)
    if sets is not None:
        cluster = sets[np.cumsum(starts_of_runs(cluster)) - 1]
        if not spells.sampled:  # the copies in a set are not independent
            residuals *= np.where(np.bincount(sets)[cluster] > 1, np.sqrt(spells.mass), 1.0)
    by_person = sum_by(cluster, residuals, int(cluster.max()) + 1)
    return Scores(score, by_person @ by_person.T)


def gray_scores(spells: Spells, cause: Bools, competing: Bools, robust: bool) -> Scores:
    """Observed less expected events under one subdistribution hazard (Gray 1988, rho = 0)."""
    tally = _Tally(spells, spells.risk_sets(cause | competing), copies=10)
    at_risk, events, others = tally.at_risk, tally.events(cause), tally.events(competing)
    survival = np.cumprod(1 - _ratio(events + others, at_risk), axis=1)
    alive = _before(survival, 1)
    incidence = np.cumsum(alive * _ratio(events, at_risk), axis=1)
    # The numbers that would be followed if nobody had had an event; then, no event of this cause.
    uncensored = _ratio(at_risk, alive)
    exposed = uncensored * (1 - _before(incidence, 0))
    total, pooled = uncensored.sum(axis=0), events.sum(axis=0)
    score = (events - pooled * _ratio(exposed, exposed.sum(axis=0))).sum(axis=1)
    covariance = np.zeros((tally.groups, tally.groups))
    if robust:
        # The derivatives of the scores. An event counts itself, and moves the later `exposed`
        # through the odds of a competing event against none. The last term of `expected` is the
        # share of the pooled events that one more person at risk takes on.
        share, pooled_rate = (_ratio(v, exposed.sum(axis=0)) for v in (exposed, pooled))
        for r, unit in enumerate(np.eye(tally.groups)):
            direct = unit[:, None] - share
            later = _ratio(_sum_after(direct * pooled_rate * uncensored[r]), uncensored[r])
            per_rival = -later * _ratio(1 - incidence[r], survival[r])
            per_event = per_rival + later
            expected = per_event * events[r] + per_rival * others[r]
            expected = _ratio(expected + direct * pooled_rate * exposed[r], at_risk[r])
            effects = (cause, direct + per_event), (competing, per_rival)
            covariance += tally.covariance(r, expected, *effects)
        return Scores(score, covariance)

    step = _ratio(pooled, total)
    free = 1 - np.cumsum(step)
    hazard = _ratio(step, free + step)
    for r, unit in enumerate(np.eye(tally.groups)):
        direct = uncensored * (unit[:, None] - _ratio(uncensored[r], total))
        later = _sum_after(direct * hazard)
        odds = _ratio(free, survival[r])
        own, rival = direct + (1 - odds) * later, odds * later
        own_spread = _ratio(step, uncensored[r]) * _tie_factor(pooled, total * alive[r])
        rival_spread = _ratio(others[r], uncensored[r] ** 2) * _tie_factor(others[r], at_risk[r])
        covariance += (own * own_spread) @ own.T + (rival * rival_spread) @ rival.T
    return Scores(score, covariance)


def ghosh_lin_scores(spells: Spells, counted: Bools, fatal: Bools) -> Scores:
    """The steps of each group's mean count less those of all, weighted as in the log-rank test."""
    risk = spells.risk_sets(counted | fatal)
    tally = _Tally(spells, risk, copies=10)
    at_risk = tally.at_risk
    rate, mortality = (_ratio(tally.events(marked), at_risk) for marked in (counted, fatal))
    alive = _before(np.cumprod(1 - mortality, axis=1), 1)
    score, covariance = np.zeros(tally.groups), np.zeros((tally.groups, tally.groups))
    for r, unit in enumerate(np.eye(tally.groups)):
        weight = at_risk * (unit[:, None] - at_risk[r] / at_risk.sum(axis=0)) * alive[r]
        score += weight @ rate[r]
        # What one more event, or one more death, at each time would do to the scores.
        per_event = _ratio(weight, at_risk[r])
        per_death = -_ratio(_sum_after(weight * rate[r]), at_risk[r] * (1 - mortality[r]))
        expected = per_event * rate[r] + per_death * mortality[r]
        covariance += tally.covariance(r, expected, (counted, per_event), (fatal, per_death))
    return Scores(score, covariance)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """0 where there is nobody to divide by."""
    result = np.zeros(np.broadcast_shapes(top.shape, bottom.shape))
    np.divide(top, bottom, out=result, where=bottom != 0)
    return result


def _before(values: Floats, start: float) -> Floats:
    return np.concatenate([np.full((len(values), 1), float(start)), values[:, :-1]], axis=1)


def _sum_after(values: Floats) -> Floats:
    return _before(np.cumsum(values[:, ::-1], axis=1), 0)[:, ::-1]


def _tie_factor(events: Floats, at_risk: Floats) -> Floats:
    return 1 - _ratio(np.maximum(events - 1, 0), at_risk - 1)
