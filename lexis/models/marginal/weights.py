"""Risk sets in which the dead stay on, weighted by their chance of being under observation.

Somebody who dies (or has a competing event) at T counts K(t) / K(T) at a later event time t. Here
K(t) = G(t-) H(t-), where G is the Kaplan-Meier curve of censoring and H that of entry, in reversed
time (Geskus 2011); H is 1 without late entry. A cell is a stratum and a censoring group, and a
pair is a cell and a run of its stratum's event times, over which its K and its dead stay the same.
The weight is a factor of the pair times a factor of the person, so each sum over the dead is one
cumulative sum, and no data set is expanded.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from lexis.core.arrays import Floats, Ints, expand_ranges, starts_of_runs, sum_by
from lexis.core.errors import LexisError, count
from lexis.core.groups import number_groups
from lexis.core.memory import require_peak
from lexis.core.ranges import Ranges
from lexis.core.risksets import RiskSets, sweep
from lexis.core.times import count_before
from lexis.formula.columns import Rows
from lexis.models.cox.likelihood import Coverage, OneTimeEach
from lexis.models.marginal.censoring import CensoringGroups, Covariates
from lexis.nonparametric.product_limit import (
    GroupedProductLimit,
    after_other_exits,
    position_at,
    position_before_exit,
    running_sums,
)
from lexis.nonparametric.spells import Spells

# How a person's follow-up ends. One who has an event that can happen only once is none of the dead.
CENSORED, DEAD, HAD_EVENT = 0, 1, 2

_FEW_CELLS = 1000
_STRAGGLERS = 0.04  # of a censoring group


def weighted_risk_sets(
    persons: Spells,
    events: Spells,
    apart: tuple[str, ...] | None,
    covariates: Covariates,
    rows: Rows,
    events_first: bool,
) -> tuple["WeightedRisk", CensoringGroups]:
    """The weighted risk sets, and their censoring groups: those `apart`, or else found."""
    if apart is not None or not (persons.next_state == DEAD).any():  # only the dead have weights
        groups = CensoringGroups.given(rows, apart or (), len(persons))
    else:
        groups = CensoringGroups.found(persons.with_events(~persons.moves), covariates, rows)
        events_first |= bool(groups.codes.any()) or _has_coarse_times(persons, events)
    weights = persons.mass / persons.mass.mean()
    persons = replace(persons, group=groups.codes, weight=weights, sampled=True)
    return WeightedRisk(persons, events, len(covariates.x), events_first), groups


def _has_coarse_times(persons: Spells, events: Spells) -> bool:
    """Whether it matters to the curve of censoring that tied events come before it.

    It does if the error in log G, at the average event, passes half of 1 / sqrt(events).
    """
    risk, weights = persons.risk_sets(~persons.moves), persons.mass
    at_risk = risk.ranges.sum_covering(weights)
    left = after_other_exits(risk, persons).ranges.sum_covering(weights)
    censored = risk.sum_events(weights) * (risk.times < events.exit.max())
    error = running_sums(censored / left - censored / at_risk)
    at_events = error[count_before(risk.times, events.exit, persons.tolerance)]
    mean = np.average(at_events, weights=weights[events.person])
    return bool(mean * np.sqrt(persons.copies[events.person].sum()) > 0.5)


class WeightedRisk:
    """The weighted risk sets of m event times, in the form that Cox's likelihood takes.

    The n `persons` have a spell each, which ends as `CENSORED`, `DEAD` or `HAD_EVENT`. Each is in
    a stratum, which has its own baseline, and a group, which has its own curves of censoring and
    entry. The d `events` are the spells that end in one, with their persons' positions.

    It will sum up to `columns` rows of values at once. With `events_first`, as always with late
    entry, those who leave by an event are not at risk of a censoring at the same time.

    Attributes
    ----------
    events, cases
        The event times with their strata, and the person of each of the d events.
    followed
        The event times at which each person is under observation.
    dead, stay
        The persons who stay on, and 1 / K at their deaths.
    pairs, pair_groups, observed
        Each pair's event times, its group and its K. Within a cell the pairs run back in time.
    """

    def __init__(self, persons: Spells, events: Spells, columns: int, events_first: bool) -> None:
        self.persons, self.cases = persons, events.person
        self.dead = dead = np.flatnonzero(persons.next_state == DEAD)
        self.events, self.followed = _event_times(persons, events)
        self.size, is_late, tolerance = self.events.size, persons.has_late_entry, persons.tolerance
        groups, risk = persons.group[dead], persons.risk_sets(~persons.moves, persons.group)
        entries, changes = None, [(risk.strata, risk.times)]
        if is_late:
            backward = persons.reversed()
            entries = backward.risk_sets(backward.moves, persons.group)
            changes.append((entries.strata, -entries.times))
        first, stop, self._staying, pair_dead = self._pairs(columns, changes)
        self._first, self._stop = first, stop
        self.pairs: Coverage = OneTimeEach(first, self.size)
        if (stop > first + 1).any():
            self.pairs = Ranges(first, stop, self.size)
        self.pair_groups = pair_groups = groups[pair_dead]
        pair_times = self.events.times[first]

        at_death = position_before_exit(risk, persons)[dead]
        at_pair = position_at(risk, pair_groups, pair_times - tolerance)
        # Without such ties the order is moot, and the variance stays Fine and Gray's.
        ordered = after_other_exits(risk, persons) if events_first or is_late else risk
        self.events_first = is_late or bool((ordered.ranges.stop < risk.ranges.stop).any())
        if self.events_first:
            # Geskus orders tied times as event, censoring, entry.
            risk = ordered
            moved_by = (at_death, at_pair)
        else:
            # Fine and Gray's variance counts a censoring that is tied with an event as earlier.
            moved_by = (
                risk.ranges.stop[dead],
                position_at(risk, pair_groups, pair_times + tolerance),
            )
        self.censoring = GroupedProductLimit(risk, persons.mass, is_exact=self.events_first)
        self._curves = [(self.censoring, *moved_by)]
        emptied = np.append(0, np.cumsum(self.censoring.empties))
        self.stay = 1 / self.censoring.value(groups, at_death)
        self.observed = self.censoring.value(pair_groups, at_pair)
        self.observed *= emptied[at_pair] <= emptied[at_death][pair_dead]

        self.entering: GroupedProductLimit | None = None
        if entries is not None:
            self.entering = GroupedProductLimit(entries, persons.mass, is_exact=True)
            at_death = entries.ranges.first[dead]
            at_pair = position_at(entries, pair_groups, tolerance - pair_times)
            self._curves.append((self.entering, at_death, at_pair))
            self.stay /= self.entering.value(groups, at_death)
            self.observed *= self.entering.value(pair_groups, at_pair)

    def sum_covering(self, values: Floats) -> Floats:
        """For each event time, the weighted sum over persons: (n,) or (k, n) to (..., m)."""
        by_pair = self.dead_in_pairs(values.take(self.dead, axis=-1))
        return self.followed.sum_covering(values) + self.pairs.sum_covering(by_pair)

    def sum_within(self, values: Floats) -> Floats:
        """For each person, the weighted sum over event times: (m,) or (k, m) to (..., n)."""
        sums = self.followed.sum_within(values)
        sums[..., self.dead] += self.after_death(values)
        return sums

    def dead_in_pairs(self, values: Floats) -> Floats:
        """For each pair, the weighted sum over its dead: (..., dead) to (..., pairs)."""
        return self.observed * self._staying.sum_covering(values * self.stay)

    def after_death(self, values: Floats) -> Floats:
        """For each of the dead, the weighted sum over later times: (..., m) to (..., dead)."""
        by_pair = self.pairs.sum_within(values) * self.observed
        return self.stay * self._staying.sum_within(by_pair)

    def uncensored(self, group: int) -> Floats:
        """(m,) A group's K at each event time, without strata; 0 where it has no pair."""
        own, curve = self.pair_groups == group, np.zeros(self.size)
        lengths = (self._stop - self._first)[own]
        curve[self.size - lengths.sum() :] = self.observed[own].repeat(lengths)[::-1]
        return curve

    def through_weights(self, by_dead: Floats, by_pair: Floats) -> Floats:
        """(k, n) Each person's influence, through K, on k sums over the dead and the event times.

        The terms of those sums come added up in both ways: as (k, dead) and as (k, pairs).
        """
        influence = np.zeros((len(by_dead), len(self.persons)))
        for curve, at_death, at_pair in self._curves:
            size = curve.risk.size + 1
            slopes = sum_by(at_pair, by_pair, size) - sum_by(at_death, by_dead, size)
            influence += curve.influence(slopes)
        return influence

    def refuse_breaks(self, groups: CensoringGroups, scale: str) -> None:
        """Refuse a group that begins anew with nobody followed, after some deaths.

        No weight carries the dead across such a break. It names the last one in that group, but for
        any that only a few stragglers come after: these are too few to move the estimate.
        """
        if self.entering is None:
            return
        persons, risk = self.persons, self.entering.risk
        first_death = np.full(persons.group.max() + 1, np.inf)
        np.minimum.at(first_death, persons.group[self.dead], persons.exit[self.dead])
        after_deaths = -risk.times >= first_death[risk.strata] - persons.tolerance
        entered = risk.sum_events(persons.mass)
        totals = sum_by(risk.strata, entered, len(first_death))
        later = np.cumsum(entered) - running_sums(totals)[risk.strata]
        matters = (later > _STRAGGLERS * totals[risk.strata]) | (len(totals) == 1)
        for step in np.flatnonzero(self.entering.empties & after_deaths & matters):
            fewer = ", or give censoring= fewer levels" if groups.columns else ""
            raise LexisError(
                f"All who are followed{groups.describe(risk.strata[step])} have left when others "
                f"enter at {scale} = {-risk.times[step]:g}, so no weight can stand for those with "
                "a competing event until then. Start at or after that time, with "
                f"lx.window{fewer}."
            )

    def refuse_late_starts(self, groups: CensoringGroups, scale: str) -> None:
        """Refuse a group before whose first entry others in its strata have died.

        The share of it that died unseen would bias its log ratio by about as much. This is let pass
        while it is under half the standard error.
        """
        own, cases = self.persons, self.cases
        if self.entering is None or not own.group.any():
            return
        starts = np.full(own.group.max() + 1, np.inf)
        np.minimum.at(starts, own.group, own.entry)
        risk = own.risk_sets(own.next_state == DEAD, own.stratum)
        hazard = running_sums(risk.sum_events(own.mass) / risk.ranges.sum_covering(own.mass))
        unseen = hazard[position_at(risk, own.stratum, starts[own.group] + own.tolerance)]
        unseen -= hazard[np.searchsorted(risk.strata, own.stratum)]
        events = np.bincount(own.group[cases], minlength=len(starts))
        bias = sum_by(own.group[cases], unseen[cases], len(starts)) / np.maximum(events, 1)
        if len(late := np.flatnonzero(bias * np.sqrt(events) > 0.5)):
            group = int(late[starts[late].argmax()])
            raise LexisError(
                f"Nobody is followed{groups.describe(group)} until {scale} = {starts[group]:g}, "
                "when others have had competing events, so no weight can stand for this group's. "
                f"Start where all groups are well followed, with lx.window({scale}=(start, None)); "
                "or model each rate with lexis.cox, and combine them in lexis.MultiState."
            )

    def _pairs(
        self, columns: int, changes: list[tuple[Ints, Floats]]
    ) -> tuple[Ints, Ints, Ranges, Ints]:
        """Each pair's first and stop; the pairs in which the dead count; and one of each's dead.

        `changes` has the groups and times of each curve's steps, in order of the groups.
        """
        stratum, group = self.persons.stratum[self.dead], self.persons.group[self.dead]
        cell, one = number_groups([stratum, group], len(stratum), sort=False)
        start, end = (np.searchsorted(self.events.strata, stratum[one] + k) for k in (0, 1))
        steps = [[np.searchsorted(own, group[one] + k) for k in (0, 1)] for own, _ in changes]
        by_time = int((end - start).sum())
        by_step = len(cell) + 2 * sum(int((high - low).sum()) for low, high in steps)
        require_peak(
            8 * (4 * columns + 10) * min(by_time, self.size + by_step),
            f"Weights for {count(len(np.unique(group)), 'censoring group')} at "
            f"{count(self.size, 'event time')}",
            "Give censoring= columns with fewer levels, make them strata too, or round the times.",
        )
        joins = self.followed.stop[self.dead]
        if by_time <= self.size + by_step:  # as with many strata: a pair for each event time
            pair_cell, back = expand_ranges(0 * end, end - start)
            first = end[pair_cell] - 1 - back
            sizes = end - start
            before = (np.cumsum(sizes) - sizes)[cell]
            staying = _FromCellStarts(before, before + end[cell] - joins, len(first))
            return first, first + 1, staying, one[pair_cell]
        # As with many groups: a new pair only where the cell's K steps, or one of its dead joins.
        # Keys order by cell, and then back in time. A pair is known by its first event time.
        width = self.size + 1
        base = np.arange(len(one)) * width + self.size
        found = [base[cell] - joins]
        for (low, high), (_, times) in zip(steps, changes, strict=True):
            own, step = expand_ranges(low, high)
            for slack in (-self.persons.tolerance, self.persons.tolerance):
                reached = position_at(self.events, stratum[one][own], times[step] + slack)
                found.append(base[own] - reached)
        keys = np.sort(np.concatenate(found))
        keys = keys[starts_of_runs(keys) & (self.size - keys % width < end[keys // width])]
        pair_cell, first = keys // width, self.size - keys % width
        stop = np.where(starts_of_runs(pair_cell), end[pair_cell], np.roll(first, 1))
        before = np.searchsorted(pair_cell, np.arange(len(one)))[cell]
        staying = _FromCellStarts(before, np.searchsorted(keys, found[0], side="right"), len(keys))
        return first, stop, staying, one[pair_cell]


def _event_times(persons: Spells, events: Spells) -> tuple[RiskSets, Ranges]:
    """The risk sets, swept from the events and then the persons; and the persons' ranges."""
    d, cases = len(events), events.person
    strata = np.concatenate([persons.stratum[cases], persons.stratum])
    risk = sweep(
        np.concatenate([persons.entry[cases], persons.entry]),
        np.concatenate([events.exit, persons.exit]),
        np.arange(d + len(persons)) < d,
        strata if strata.any() else None,
        tolerance=persons.tolerance,
    )
    first = risk.ranges.first[d:]
    np.minimum.at(first, cases, risk.ranges.first[:d])  # as the sweep does, for near ties
    return risk, Ranges(first, risk.ranges.stop[d:], risk.size)


class _FromCellStarts(Ranges):
    """Ranges that each begin with their cell. A few cells are summed apart, so nothing cancels."""

    def sum_covering(self, values: Floats) -> Floats:
        """For each pair, the sum over the dead that count in it."""
        if not 1 < len(self._starts) <= _FEW_CELLS:
            return super().sum_covering(values)
        last = np.where(self.stop > self.first, self.stop - 1, self.size)
        sums = sum_by(last, values, self.size + 1)[..., :-1]
        for cell in np.split(sums, self._starts[1:], axis=-1):
            np.cumsum(cell[..., ::-1], axis=-1, out=cell[..., ::-1])
        return sums

    @cached_property
    def _starts(self) -> Ints:
        return np.flatnonzero(np.bincount(self.first))
