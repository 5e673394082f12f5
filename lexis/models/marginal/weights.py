"""Risk sets in which the dead stay on, weighted by their chance of being under observation.

Somebody who dies (or has a competing event) at T counts K(t) / K(T) at a later event time t. Here
K(t) = G(t-) H(t-), where G is the Kaplan-Meier curve of censoring and H that of entry, in reversed
time (Geskus 2011); H is 1 without late entry. A cell is a stratum and a censoring group, and a
pair is a cell and a run of its stratum's slots, over which its K and its dead stay the same. The
weight is a factor of the pair times a factor of the person, so each sum over the dead is one
cumulative sum, and no data set is expanded.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints, expand_ranges, starts_of_runs, sum_by
from lexis.core.errors import LexisError, count
from lexis.core.groups import number_groups
from lexis.core.memory import require_peak
from lexis.core.ranges import Ranges
from lexis.core.risksets import RiskSets, sweep
from lexis.core.times import count_before
from lexis.models.cox.likelihood import Coverage, OneTimeEach, RiskSums
from lexis.models.marginal.censoring import (
    ProductCurve,
    after_other_exits,
    running_sums,
    slots_before_exit,
    slots_up_to,
)
from lexis.models.marginal.dependence import CensoringGroups, Covariates, Process
from lexis.models.marginal.persons import Persons, Sample

_FEW_CELLS = 1000
_STRAGGLERS = 0.04  # of a censoring group


@dataclass(frozen=True, eq=False)
class Outcomes:
    """n persons, each followed from `entry` to `exit`, with d events by person and time.

    A person's follow-up ends in one of three ways: `dead`, and so kept in the risk sets;
    `censored`; or neither, at an event that can happen only once. Each is in a `stratum`, which has
    its own baseline, and a `group`, which has its own curves of censoring and entry.
    """

    entry: Floats
    exit: Floats
    dead: Bools
    censored: Bools
    weights: Floats
    stratum: Ints
    group: Ints
    event_person: Ints
    event_time: Floats
    tolerance: float

    @property
    def origin(self) -> float:
        """The first entry."""
        return float(self.entry.min())

    @property
    def has_late_entry(self) -> bool:
        """Whether anybody enters after the origin."""
        return bool(np.ptp(self.entry) > self.tolerance)

    def has_coarse_times(self, copies: Floats) -> bool:
        """Whether it matters to the curve of censoring that tied events come before it.

        It does if the error in log G, at the average event, passes half of 1 / sqrt(events).
        """
        risk = sweep(self.entry, self.exit, self.censored, tolerance=self.tolerance)
        exposed = risk.ranges.sum_covering(self.weights)
        left = after_other_exits(risk, self.exit, self.tolerance).ranges.sum_covering(self.weights)
        censored = risk.sum_events(self.weights) * (risk.times < self.event_time.max())
        error = running_sums(censored / left - censored / exposed)
        at_events = error[count_before(risk.times, self.event_time, self.tolerance)]
        mean = np.average(at_events, weights=self.weights[self.event_person])
        return bool(mean * np.sqrt(copies[self.event_person].sum()) > 0.5)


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


class WeightedRisk:
    """The weighted risk sets of m slots; a `Coverage` for Cox's likelihood.

    It will sum up to `columns` rows of values at once. With `events_first`, as always with late
    entry, those who leave by an event are not at risk of a censoring at the same time.

    Attributes
    ----------
    slots
        The slots' times and strata, with the slot of each of the d events.
    followed
        The slots in which each person is under observation.
    dead, stay
        The persons who stay on, and 1 / K at their deaths.
    pairs, pair_groups, observed
        Each pair's slots, its group and its K. Within a cell the pairs run back in time.
    """

    def __init__(self, outcomes: Outcomes, columns: int, events_first: bool = False) -> None:
        self.outcomes, self.dead = outcomes, np.flatnonzero(outcomes.dead)
        self.slots, self.followed = _event_slots(outcomes)
        self.size, is_late = self.slots.size, outcomes.has_late_entry
        exit, tolerance, dead = outcomes.exit, outcomes.tolerance, self.dead
        groups, codes = outcomes.group[dead], _or_none(outcomes.group)
        risk = sweep(outcomes.entry, exit, outcomes.censored, codes, tolerance=tolerance)
        entries, changes = None, [(risk.strata, risk.times)]
        if is_late:
            everybody = np.ones(len(exit), dtype=bool)
            entries = sweep(-exit, -outcomes.entry, everybody, codes, tolerance=tolerance)
            changes.append((entries.strata, -entries.times))
        first, stop, self._staying, pair_dead = self._pairs(columns, changes)
        self._first, self._stop = first, stop
        self.pairs: Coverage = OneTimeEach(first, self.size)
        if (stop > first + 1).any():
            self.pairs = Ranges(first, stop, self.size)
        self.pair_groups = pair_groups = groups[pair_dead]
        pair_times = self.slots.times[first]

        at_death = slots_before_exit(risk, exit, tolerance)[dead]
        at_pair = slots_up_to(risk, pair_groups, pair_times - tolerance)
        # Without such ties the order is moot, and the errors stay Fine and Gray's.
        ordered = after_other_exits(risk, exit, tolerance) if events_first or is_late else risk
        self.events_first = is_late or bool((ordered.ranges.stop < risk.ranges.stop).any())
        if self.events_first:
            # Geskus orders tied times as event, censoring, entry.
            risk = ordered
            moved_by = (at_death, at_pair)
        else:
            # Fine and Gray's variance counts a censoring that is tied with an event as earlier.
            moved_by = (
                risk.ranges.stop[dead],
                slots_up_to(risk, pair_groups, pair_times + tolerance),
            )
        self.censoring = ProductCurve(risk, outcomes.weights, is_exact=self.events_first)
        self._curves = [(self.censoring, *moved_by)]
        emptied = np.append(0, np.cumsum(self.censoring.empties))
        self.stay = 1 / self.censoring.value(groups, at_death)
        self.observed = self.censoring.value(pair_groups, at_pair)
        self.observed *= emptied[at_pair] <= emptied[at_death][pair_dead]

        self.entering: ProductCurve | None = None
        if entries is not None:
            self.entering = ProductCurve(entries, outcomes.weights, is_exact=True)
            at_death = entries.ranges.first[dead]
            at_pair = slots_up_to(entries, pair_groups, tolerance - pair_times)
            self._curves.append((self.entering, at_death, at_pair))
            self.stay /= self.entering.value(groups, at_death)
            self.observed *= self.entering.value(pair_groups, at_pair)

    def sum_covering(self, values: Floats) -> Floats:
        """For each slot, the weighted sum over persons: (n,) or (k, n) to (..., m)."""
        by_pair = self.dead_in_pairs(values.take(self.dead, axis=-1))
        return self.followed.sum_covering(values) + self.pairs.sum_covering(by_pair)

    def sum_within(self, values: Floats) -> Floats:
        """For each person, the weighted sum over slots: (m,) or (k, m) to (..., n)."""
        sums = self.followed.sum_within(values)
        sums[..., self.dead] += self.after_death(values)
        return sums

    def dead_in_pairs(self, values: Floats) -> Floats:
        """For each pair, the weighted sum over its dead: (..., dead) to (..., pairs)."""
        return self.observed * self._staying.sum_covering(values * self.stay)

    def after_death(self, values: Floats) -> Floats:
        """For each of the dead, the weighted sum over later slots: (..., m) to (..., dead)."""
        by_pair = self.pairs.sum_within(values) * self.observed
        return self.stay * self._staying.sum_within(by_pair)

    def uncensored(self, group: int) -> Floats:
        """(m,) A group's K in each slot, where there are no strata; 0 where it has no pair."""
        own, curve = self.pair_groups == group, np.zeros(self.size)
        lengths = (self._stop - self._first)[own]
        curve[self.size - lengths.sum() :] = self.observed[own].repeat(lengths)[::-1]
        return curve

    def through_weights(self, by_dead: Floats, by_pair: Floats) -> Floats:
        """(k, n) Each person's influence, through K, on k weighted sums over the dead and slots.

        The terms of those sums come added up in both ways: as (k, dead) and as (k, pairs).
        """
        influence = np.zeros((len(by_dead), len(self.outcomes.exit)))
        for curve, at_death, at_pair in self._curves:
            size = curve.risk.size + 1
            slopes = sum_by(at_pair, by_pair, size) - sum_by(at_death, by_dead, size)
            influence += curve.influence(slopes)
        return influence

    def first_break(self) -> tuple[int, float] | None:
        """A group, and a time at which it begins anew with nobody followed, after some deaths.

        No weight carries the dead across such a break. It is the last one in that group, but for
        any that only a few stragglers come after: these are too few to move the estimate.
        """
        if self.entering is None:
            return None
        outcomes, risk = self.outcomes, self.entering.risk
        first_death = np.full(outcomes.group.max() + 1, np.inf)
        np.minimum.at(first_death, outcomes.group[self.dead], outcomes.exit[self.dead])
        after_deaths = -risk.times >= first_death[risk.strata] - outcomes.tolerance
        entered = risk.sum_events(outcomes.weights)
        totals = sum_by(risk.strata, entered, len(first_death))
        later = np.cumsum(entered) - running_sums(totals)[risk.strata]
        matters = (later > _STRAGGLERS * totals[risk.strata]) | (len(totals) == 1)
        for slot in np.flatnonzero(self.entering.empties & after_deaths & matters):
            return int(risk.strata[slot]), float(-risk.times[slot])
        return None

    def late_start(self) -> tuple[int, float] | None:
        """A group, and its first entry, before which others in its strata have died.

        The share of it that died unseen would bias its log ratio by about as much. This is let pass
        while it is under half the standard error.
        """
        own = self.outcomes
        if self.entering is None or not own.group.any():
            return None
        starts = np.full(own.group.max() + 1, np.inf)
        np.minimum.at(starts, own.group, own.entry)
        risk = sweep(own.entry, own.exit, own.dead, _or_none(own.stratum), tolerance=own.tolerance)
        hazard = running_sums(risk.sum_events(own.weights) / risk.ranges.sum_covering(own.weights))
        unseen = hazard[slots_up_to(risk, own.stratum, starts[own.group] + own.tolerance)]
        unseen -= hazard[np.searchsorted(risk.strata, own.stratum)]
        cases = own.group[own.event_person]
        events = np.bincount(cases, minlength=len(starts))
        bias = sum_by(cases, unseen[own.event_person], len(starts)) / np.maximum(events, 1)
        if not len(late := np.flatnonzero(bias * np.sqrt(events) > 0.5)):
            return None
        group = int(late[starts[late].argmax()])
        return group, float(starts[group])

    def _pairs(
        self, columns: int, changes: list[tuple[Ints, Floats]]
    ) -> tuple[Ints, Ints, Ranges, Ints]:
        """Each pair's first and stop; the pairs in which the dead count; and one of each's dead.

        `changes` has the groups and times of each curve's steps, in order of the groups.
        """
        stratum, group = self.outcomes.stratum[self.dead], self.outcomes.group[self.dead]
        cell, one = number_groups([stratum, group], len(stratum), sort=False)
        start, end = (np.searchsorted(self.slots.strata, stratum[one] + k) for k in (0, 1))
        steps = [[np.searchsorted(own, group[one] + k) for k in (0, 1)] for own, _ in changes]
        by_slot = int((end - start).sum())
        by_step = len(cell) + 2 * sum(int((high - low).sum()) for low, high in steps)
        require_peak(
            8 * (4 * columns + 10) * min(by_slot, self.size + by_step),
            f"Weights for {count(len(np.unique(group)), 'censoring group')} at "
            f"{count(self.size, 'event time')}",
            "Give censoring= columns with fewer levels, make them strata too, or round the times.",
        )
        # Keys order by cell, and then back in time. A pair is known by its first slot.
        width, joins = self.size + 1, self.followed.stop[self.dead]
        base = np.arange(len(one)) * width + self.size
        if by_slot <= self.size + by_step:
            pair_cell, back = expand_ranges(0 * end, end - start)
            first = end[pair_cell] - 1 - back
            sizes = end - start
            before = (np.cumsum(sizes) - sizes)[cell]
            staying = _FromCellStarts(before, before + end[cell] - joins, len(first))
            return first, first + 1, staying, one[pair_cell]
        found = [base[cell] - joins]
        for (low, high), (_, times) in zip(steps, changes, strict=True):
            own, step = expand_ranges(low, high)
            for slack in (-self.outcomes.tolerance, self.outcomes.tolerance):
                reached = slots_up_to(self.slots, stratum[one][own], times[step] + slack)
                found.append(base[own] - reached)
        keys = np.sort(np.concatenate(found))
        keys = keys[starts_of_runs(keys) & (self.size - keys % width < end[keys // width])]
        pair_cell, first = keys // width, self.size - keys % width
        stop = np.where(starts_of_runs(pair_cell), end[pair_cell], np.roll(first, 1))
        before = np.searchsorted(pair_cell, np.arange(len(one)))[cell]
        staying = _FromCellStarts(before, np.searchsorted(keys, found[0], side="right"), len(keys))
        return first, stop, staying, one[pair_cell]


def weigh(
    persons: Persons,
    outcomes: Outcomes,
    apart: tuple[str, ...] | None,
    covariates: Covariates,
    scale: str,
    events_first: bool,
) -> tuple[WeightedRisk, CensoringGroups]:
    """The weighted risk sets, and their censoring groups: those `apart`, or else found."""
    records = persons.records
    if apart is not None or not outcomes.dead.any():  # only the dead have weights
        groups = CensoringGroups.given(records.columns, apart or (), len(records))
    else:
        sample = Sample.of(records.weights, persons.data.account.are_copies)
        times = outcomes.entry, outcomes.exit
        process = Process(*times, outcomes.censored, outcomes.tolerance, sample)
        groups = CensoringGroups.found(process, covariates, records.columns)
        events_first |= bool(groups.codes.any()) or outcomes.has_coarse_times(sample.copies)
    outcomes = replace(outcomes, group=groups.codes)
    risk = WeightedRisk(outcomes, len(covariates.x), events_first)
    _refuse_breaks(risk, groups, scale)
    return risk, groups


def _refuse_breaks(risk: WeightedRisk, groups: CensoringGroups, scale: str) -> None:
    if (found := risk.first_break()) is not None:
        group, time = found
        fewer = ", or give censoring= fewer levels" if groups.columns else ""
        raise LexisError(
            f"All who are followed{groups.describe(group)} have left when others enter at {scale} "
            f"= {time:g}, so no weight can stand for those with a competing event until then. "
            f"Start at or after that time, with lx.window{fewer}."
        )
    if (found := risk.late_start()) is not None:
        group, time = found
        raise LexisError(
            f"Nobody is followed{groups.describe(group)} until {scale} = {time:g}, when others "
            "have had competing events, so no weight can stand for this group's. Start where all "
            f"groups are well followed, with lx.window({scale}=(start, None)); or model each rate "
            "with lexis.cox, and combine them in lexis.MultiState."
        )


def _event_slots(outcomes: Outcomes) -> tuple[RiskSets, Ranges]:
    """The slots, swept from the events and then the persons; and the persons' ranges."""
    d, cases = len(outcomes.event_time), outcomes.event_person
    risk = sweep(
        np.concatenate([outcomes.entry[cases], outcomes.entry]),
        np.concatenate([outcomes.event_time, outcomes.exit]),
        np.arange(d + len(outcomes.exit)) < d,
        _or_none(np.concatenate([outcomes.stratum[cases], outcomes.stratum])),
        tolerance=outcomes.tolerance,
    )
    first = risk.ranges.first[d:]
    np.minimum.at(first, cases, risk.ranges.first[:d])  # as the sweep does, for near ties
    return risk, Ranges(first, risk.ranges.stop[d:], risk.size)


def _or_none(codes: Ints) -> Ints | None:
    return codes if codes.any() else None


# MERGED Each person's influence on a fit with censoring weights, the weights' own error included.
#
# An influence is a derivative by the person's weight. With r = exp(beta x), S the weighted total
# of r
# in a slot and dA = events / S, the influence on a sum of c dA, were the coefficients known, is
#
#     sum of c (dN - w r dA) / S over the slots,
#
# where w is the person's censoring weight, plus what the person does to the weights of the dead.
# `RiskSums` has the same terms under Efron's ties.


def person_scores(risk: WeightedRisk, sums: RiskSums) -> Floats:
    """(p, n) Each person's part of the score, directly and through the censoring weights."""
    x, relative, dead = sums.block.x, sums.relative, risk.dead
    steps = np.vstack([sums.hazard, sums.hazard_slope])
    collected = risk.sum_within(steps)
    scores = sum_by(risk.outcomes.event_person, sums.event_scores(), len(relative))
    scores += (collected[1:] - x * collected[0]) * relative

    rates, x = (relative * sums.block.weights)[dead], x[:, dead]
    later, staying = risk.after_death(steps), risk.dead_in_pairs(np.vstack([rates, x * rates]))
    steps = risk.pairs.sum_within(steps)
    return scores + risk.through_weights(
        (later[1:] - x * later[0]) * rates, staying[0] * steps[1:] - staying[1:] * steps[0]
    )


class BaselineInfluence:
    """The influence on sums of the baseline's steps, were the coefficients known."""

    def __init__(self, risk: WeightedRisk, sums: RiskSums) -> None:
        self._risk, self._sums = risk, sums
        self._rates = (sums.relative * sums.block.weights)[risk.dead]
        self._staying = risk.dead_in_pairs(self._rates)

    def __call__(self, emphasis: Floats) -> Floats:
        """(n,) That on the sum of the steps times their (m,) `emphasis`, which is not negative."""
        risk, sums = self._risk, self._sums
        jumps = emphasis[risk.slots.event_time_index] * sums.event_influence()
        steps = emphasis * sums.hazard_variance
        influence = sum_by(risk.outcomes.event_person, jumps, len(sums.relative))
        influence -= sums.relative * risk.sum_within(steps)
        by_dead = self._rates * risk.after_death(steps)
        by_pair = self._staying * risk.pairs.sum_within(steps)
        influence -= risk.through_weights(by_dead[None], by_pair[None])[0]
        return influence
