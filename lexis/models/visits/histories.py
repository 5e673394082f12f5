"""The histories that agree with a person's visits, as nodes of a quadrature.

A history is an onset at one Gauss-Legendre node between the two visits, or none before the exit.
Each has a *slot*, and so has each person, for the time and events that are certain.

The integrals of a rate up to each possible onset use those same nodes: they are the integrals of
the polynomial through them (Gauss collocation, which is as accurate as the rule itself). So does
the integral of mortality from there on, unless it depends on the time since onset. Then each
history has a path of its own.

The interval is cut wherever the integrand is not smooth in the onset u. Beside the kinks of the
formulas, that is where the time from u to the exit, or to a jump in mortality, is at a kink.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy

from lexis.core.arrays import Floats, Ints, run_heads, starts_of_runs, sum_by
from lexis.core.errors import LexisError
from lexis.fitting.records import Records, clock_readings
from lexis.followup.accrual import only
from lexis.followup.cutter import Pieces
from lexis.followup.person_times import person_time_keys
from lexis.formula.columns import take_rows
from lexis.formula.design import Design
from lexis.formula.kinks import Kink
from lexis.models.visits.persons import TIME, Persons, Stays
from lexis.predict.paths import ELAPSED, Paths, gauss_legendre

_FLATTENING_POWER = 8
_OVERSHOOT = 0.1  # expected events


class Nodes(NamedTuple):
    """The nodes on each piece: of certain time, of possible onsets, and of the path from each."""

    certain: int
    unseen: int
    nested: int


@dataclass(frozen=True)
class Points:
    """m moments or events: their slots, records and times, and the design's (m, p) columns."""

    slot: Ints
    record: Ints
    times: Mapping[str, Floats]
    columns: Floats


@dataclass(frozen=True)
class TimeAtRisk:
    """Nodes that each add their `exposure` to one of so many `slots`."""

    points: Points
    exposure: Floats
    slots: int

    def integrals(self, rate: Floats) -> tuple[Floats, Floats]:
        """Each slot's cumulative rate, and its (slots, p) gradient."""
        expected, slot = rate * self.exposure, self.points.slot
        gradient = summed(slot, expected, self.points.columns, self.slots)
        return sum_by(slot, expected, self.slots), gradient

    def expected_time(self, chance: Floats) -> Floats:
        """The person-time at each node, where each slot has this chance."""
        return chance[self.points.slot] * self.exposure


@dataclass(frozen=True)
class TimeInInterval(TimeAtRisk):
    """The possible onsets, as the time before each of them or, if `is_after`, after it.

    `person` is that of each piece. The histories without an onset come next among the slots, and
    `whole` marks the last piece of each of these.
    """

    person: Ints
    whole: Ints
    nodes: int
    is_after: bool = False

    def integrals(self, rate: Floats) -> tuple[Floats, Floats]:
        """Each slot's cumulative rate, and its (slots, p) gradient."""
        columns, size = self.points.columns, len(rate)
        parts = np.hstack([np.ones((size, 1)), columns]) * (rate * self.exposure)[:, None]
        found = np.zeros((self.slots, parts.shape[1]))
        found[:size], through = self._running(parts, self.is_after)
        if not self.is_after:
            found[size : size + len(self.whole)] = through[self.whole]
        if found[:, 0].min() < -_OVERSHOOT:  # a wild step, whose rate no polynomial follows
            found[:, 0] = np.nan
        return found[:, 0], found[:, 1:]

    def expected_time(self, chance: Floats) -> Floats:
        """A node is before the onset as often as the onset is after it."""
        size = len(self.exposure)
        share = self._running(chance[:size, None], not self.is_after)[0].ravel()
        if not self.is_after:
            never = chance[size : size + len(self.whole)]
            by_person = np.bincount(self.person[self.whole], never, self.person[-1] + 1)
            share += np.repeat(by_person[self.person], self.nodes)
        return np.asarray(share * self.exposure)

    def _running(self, parts: Floats, backwards: bool) -> tuple[Floats, Floats]:
        """The sums of each person's (m, q) parts up to each node, and through each piece."""
        order = slice(None, None, -1 if backwards else 1)
        pieces = parts[order].reshape(len(self.person), self.nodes, -1)
        totals = np.ones(self.nodes) @ pieces
        before = np.cumsum(totals, axis=0) - totals
        before -= before[run_heads(starts_of_runs(self.person[order]))]
        running = _collocation(self.nodes) @ pieces + before[:, None]
        return running.reshape(parts.shape)[order], (before + totals)[order]


@cache
def _collocation(n: int) -> Floats:
    """(n, n) The share of each node's weight that lies before each node."""
    legendre = np.polynomial.legendre
    place = legendre.leggauss(n)[0]
    integrals = legendre.legval(place, legendre.legint(np.eye(n), lbnd=-1)).T
    return np.asarray((integrals * (np.arange(n) + 0.5)) @ legendre.legvander(place, n - 1).T)


def summed(group: Ints, weights: Floats, rows: Floats, size: int) -> Floats:
    """(size, p) The weighted sums of (m, p) rows by group."""
    entries = weights, group, np.arange(len(group) + 1)
    return np.asarray(scipy.sparse.csc_array(entries, shape=(size, len(group))) @ rows)


@dataclass(frozen=True)
class Transition:
    """The time at risk of a transition, and its events."""

    time: list[TimeAtRisk]
    events: list[Points]

    def observed(self, slots: int) -> Floats:
        """(slots, p) The columns at each slot's event."""
        found = np.zeros((slots, self.events[0].columns.shape[1]))
        for points in self.events:
            found[points.slot] = points.columns
        return found


@dataclass(frozen=True, eq=False)
class Histories:
    """Those of some persons, with the `person` and the log of the quadrature weight of each."""

    persons: Persons
    person: Ints
    log_weight: Floats
    transitions: list[Transition]

    @property
    def slots(self) -> int:
        """The histories', and then the persons'."""
        return len(self.person) + len(self.persons)

    @cached_property
    def size(self) -> int:
        """About how many bytes it takes."""
        points = [p for t in self.transitions for p in (*t.events, *(o.points for o in t.time))]
        return 8 * sum(p.columns.size + len(p.slot) * (3 + len(p.times)) for p in points)


def histories_of(
    persons: Persons, designs: Sequence[Design], clock: str, nodes: Nodes
) -> Histories:
    """For the designs of onset and, if any, of death when well and when ill, with its `clock`."""
    everybody, well, seen = np.arange(len(persons)), persons.well, persons.seen_ill
    has_deaths, latest = len(designs) > 1, np.nan_to_num(persons.ill)
    is_open = (well < latest) & (seen | has_deaths)  # without deaths, later time says nothing
    onset, exposure, intervals = _onsets(persons, np.flatnonzero(is_open), designs, clock, nodes)
    never, nodes_at = np.flatnonzero(is_open & ~seen), np.arange(len(exposure))
    person = np.append(onset.owner, never)
    own = len(person) + everybody
    make = _Maker(persons, clock, len(person) + len(persons))
    whole = np.searchsorted(intervals, never, side="right") - 1

    def in_interval(design: Design, is_after: bool = False) -> list[TimeAtRisk]:
        if not len(exposure):
            return []
        points = make.points(design, nodes_at, onset.record, onset.starts)
        shape = intervals, whole, nodes.unseen, is_after
        return [TimeInInterval(points, exposure, make.slots, *shape)]

    before = persons.between(everybody, -np.inf, well)
    is_last = np.roll(starts_of_runs(before.owner), -1)
    exact = before.select(is_last & (well == persons.ill)[before.owner])
    unseen = in_interval(designs[0])
    transitions = [
        Transition(
            [make.time(designs[0], before, own, nodes.certain), *unseen],
            [make.at_ends(designs[0], exact, own), *(time.points for time in unseen)],
        )
    ]
    if has_deaths:
        _, when_well, when_ill = designs
        # Whoever is never seen ill dies well in the history without an onset, if they have others.
        dying, slot = np.flatnonzero(persons.died & ~seen), own.copy()
        slot[never] = len(exposure) + np.arange(len(never))
        time = [make.time(when_well, before, own, nodes.certain), *in_interval(when_well)]
        transitions.append(Transition(time, [make.deaths(when_well, dying, slot[dying])]))

        is_nested = clock in when_ill.scales
        known = np.flatnonzero(seen & ~(is_open & is_nested))
        after = make.after(known, latest[known])
        time = [make.time(when_ill, after, own[known], nodes.certain)]
        dying = known[persons.died[known]]
        events = [make.deaths(when_ill, dying, own[dying], -latest[dying])]
        if is_nested:
            after = make.after(onset.owner, onset.starts[TIME], least=0.0)
            time.append(make.time(when_ill, after, nodes_at, nodes.nested))
        else:
            time += in_interval(when_ill, is_after=True)
        at = np.flatnonzero((persons.died & (is_nested | ~seen))[onset.owner])
        events.append(make.deaths(when_ill, onset.owner[at], at, -onset.starts[TIME][at]))
        transitions.append(Transition(time, events))
    return Histories(persons, person, np.pad(np.log(exposure), (0, len(never))), transitions)


@dataclass(frozen=True)
class _Maker:
    """Reads designs along the stays of some persons."""

    persons: Persons
    clock: str
    slots: int

    def points(
        self, design: Design, slot: Ints, record: Ints, times: Mapping[str, Floats]
    ) -> Points:
        times = {scale: times[scale] for scale in design.scales}
        if not len(slot):
            return Points(slot, record, times, np.empty((0, len(design.names))))
        # A record that cannot be at risk may have a level that the design has never seen.
        is_used = np.bincount(record, minlength=len(self.persons.records)) > 0
        used = self.persons.records.select(is_used)
        with used.naming_ids():
            values = design.on(used.columns, len(used))
            columns = values.along((np.cumsum(is_used) - 1)[record], times).matrix()
        if np.isnan(columns.sum()):
            raise LexisError(
                f"Some possible onsets put time in a band of {design.formula!r} that holds no "
                "other follow-up. Widen the outer bands."
            )
        return Points(slot, record, times, np.ascontiguousarray(columns.T))

    def after(self, person: Ints, onset: Floats, least: float | None = None) -> Stays:
        """The stays from these onsets to the exit, with the time since onset."""
        stays = self.persons.between(person, onset, 0.0, least)
        since = stays.starts[TIME] - onset[stays.owner]
        return replace(stays, starts={**stays.starts, self.clock: since})

    def time(self, design: Design, stays: Stays, slot: Ints, nodes: int) -> TimeAtRisk:
        stays = replace(stays, starts=only(stays.starts, design.scales))
        moments = _paths(self.persons, stays, design.kinks).nodes(
            1 if design.is_stepwise else nodes
        )
        slot, record = slot[stays.owner][moments.record], stays.record[moments.record]
        points = self.points(design, slot, record, moments.times)
        return TimeAtRisk(points, moments.exposure, self.slots)

    def deaths(self, design: Design, person: Ints, slot: Ints, ill: Floats | None = None) -> Points:
        """At the exits of persons who have been `ill` for so long."""
        records, last = self.persons.records, self.persons.last[person]
        starts, each = take_rows(records.starts, last), np.arange(len(last))
        return self.at_ends(design, Stays(each, last, starts, records.duration[last]), slot, ill)

    def at_ends(
        self, design: Design, stays: Stays, slot: Ints, ill: Floats | None = None
    ) -> Points:
        """An event belongs to the band that it ends, so extrapolate from just before it."""
        step, readings = np.minimum(3 * self.persons.tolerance, stays.duration / 3), []
        for k in (1, 2):
            times = clock_readings(stays.starts, stays.duration - k * step)
            if ill is not None:
                times[self.clock] = ill - k * np.minimum(step, ill / 1000)
            readings.append(self.points(design, slot[stays.owner], stays.record, times))
            if design.is_stepwise:
                return readings[0]
        return replace(readings[0], columns=2 * readings[0].columns - readings[1].columns)


def _paths(persons: Persons, stays: Stays, kinks: Sequence[Kink]) -> Paths:
    needed = {name for kink in kinks for name in kink.argument.variables} - set(stays.starts)
    columns = take_rows(persons.records.columns, stays.record, needed)
    return Paths.smooth(columns, stays.starts, stays.duration, kinks, persons.tolerance)


def _onsets(
    persons: Persons, who: Ints, designs: Sequence[Design], clock: str, nodes: Nodes
) -> tuple[Stays, Floats, Ints]:
    """The possible onsets, as stays of no length; their weights; and the person of each piece."""
    well, latest, tolerance = persons.well[who], np.nan_to_num(persons.ill[who]), persons.tolerance
    stays, last = persons.between(who, well, latest, least=0.0), designs[-1]
    stays = stays.select(stays.duration > tolerance / 4)
    of_clock = [kink for kink in last.kinks if clock in kink.argument.variables]
    kinks = [kink for design in designs for kink in design.kinks if kink not in of_clock]
    if of_clock and len(who):
        owner, time = _kinks_in_onset(persons, who, last, of_clock, clock)
        keys = person_time_keys(stays.owner, stays.starts[TIME])
        stay = np.maximum(np.searchsorted(keys, person_time_keys(owner, time), "right") - 1, 0)
        inside = stays.owner[stay] == owner
        cut = Pieces.whole(stays.starts, stays.duration)
        cut = cut.cut_at(TIME, stay[inside], time[inside], tolerance)
        stays = Stays(stays.owner[cut.record], stays.record[cut.record], cut.starts, cut.duration)
    paths = _paths(persons, stays, kinks)
    moments, pieces = paths.nodes(nodes.unseen), paths.pieces
    times, exposure = dict(moments.times), moments.exposure
    if any(_is_steep_at_onset(kink, clock) for kink in of_clock):
        # As in `Paths.nodes`, but towards an onset just before the exit.
        at = np.flatnonzero(pieces.starts[TIME] + pieces.duration > -tolerance)
        (place, weight), length = gauss_legendre(nodes.unseen), pieces.duration[at, None]
        left = length * (1 - place) ** _FLATTENING_POWER
        starts = {name: start[at, None] for name, start in pieces.starts.items() if name != ELAPSED}
        offset = length - np.maximum(left, np.minimum(3 * tolerance, length / 3))
        for name, values in (clock_readings(starts, offset) | {TIME: -left}).items():
            times[name].reshape(-1, nodes.unseen)[at] = values
        exposure.reshape(-1, nodes.unseen)[at] = weight * _FLATTENING_POWER * left / (1 - place)
    person = who[stays.owner]
    onsets = Stays(person[moments.record], stays.record[moments.record], times, 0 * exposure)
    return onsets, exposure, person[pieces.record]


def _is_steep_at_onset(kink: Kink, clock: str) -> bool:
    if not kink.steep or set(kink.argument.variables) != {clock}:
        return False
    return bool(kink.argument({clock: np.zeros(1)})[0] == kink.points[0])


def _kinks_in_onset(
    persons: Persons, who: Ints, design: Design, of_clock: list[Kink], clock: str
) -> tuple[Ints, Floats]:
    """The onsets from which a kink of the `clock` falls at the exit, or at a jump in mortality.

    Gives each one's position in `who`, and its time.
    """
    knots = design.knots.values()
    sharp = [k for k in design.kinks if not any(np.array_equal(k.points, own) for own in knots)]
    well, latest = persons.well[who], np.nan_to_num(persons.ill[who])
    stays = persons.between(who, well, 0.0)
    pieces = _paths(persons, stays, [k for k in sharp if k not in of_clock and not k.steep]).pieces
    owner, ends = stays.owner[pieces.record], clock_readings(pieces.starts, pieces.duration)
    rows = take_rows(persons.records.columns, stays.record[pieces.record]) | ends
    is_exit, found = np.roll(starts_of_runs(owner), -1), []
    for marked, kinks in ((is_exit, of_clock), (~is_exit, [k for k in of_clock if k in sharp])):
        # There the other scales stand still, and the clock runs on as the onset goes back.
        own, end = owner[marked], ends[TIME][marked]
        least = np.maximum(end - latest[own], 0.0)
        length = end - well[own] - least
        cut = Paths.smooth(
            take_rows(rows, marked), {clock: least}, length, kinks, persons.tolerance
        ).pieces
        found.append((own[cut.record], end[cut.record] - cut.starts[clock]))
    return np.concatenate([own for own, _ in found]), np.concatenate([time for _, time in found])


def as_records(persons: Persons, points: Points, time: Floats, events: Floats) -> Records:
    """A record for each point, with this person-time and these events."""
    records, each = persons.records.select(points.record), np.arange(len(time))
    return replace(records, starts=points.times, duration=time, events=events, row=each)
