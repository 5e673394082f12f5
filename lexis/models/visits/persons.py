"""Each person's follow-up and visits as arrays, and the checks that they fit together."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints, expand_ranges, starts_of_runs, take_fields
from lexis.core.errors import LexisError, collected_warnings, count, name_ids
from lexis.fitting.clusters import NEARLY_ALL
from lexis.fitting.records import Records
from lexis.followup.accrual import gain, running_in
from lexis.followup.follow_up import FollowUp
from lexis.followup.person_times import refuse_unstarted, time_per_person

# A scale that is 0 at each person's exit, so that times near it keep their digits.
TIME = "lex_time"
_FEW = 10  # persons


@dataclass(frozen=True)
class Stays:
    """Parts of records, each of which belongs to the `owner`-th stretch that was asked for."""

    owner: Ints
    record: Ints
    starts: Mapping[str, Floats]
    duration: Floats

    def select(self, which: Any) -> "Stays":
        """Those that an index or a mask picks."""
        return take_fields(self, which)


@dataclass(frozen=True, eq=False)
class Persons:
    """Unbroken follow-up to death or censoring, with the deaths as its events.

    `well` and `ill` are each person's two visits on `TIME`; `ill` is NaN if never seen ill.
    """

    records: Records
    well: Floats
    ill: Floats
    tolerance: float

    @classmethod
    def of(cls, records: Records, well: Floats, ill: Floats, tolerance: float) -> "Persons":
        """Join the records that only a split has parted, since each would need its own nodes."""
        begins = starts_of_runs(records.person)
        for values in records.columns.values():
            begins[1:] |= np.asarray(values[1:] != values[:-1])
        for name, reached in advanced(records.starts, records.duration).items():
            start = records.starts[name]
            begins[1:] |= ~np.isclose(start[1:], reached[:-1], 0, tolerance, equal_nan=True)
        heads = np.flatnonzero(begins)
        duration, events = (np.add.reduceat(v, heads) for v in (records.duration, records.events))
        joined = replace(records.select(heads), duration=duration, events=events)
        return cls(joined, well, ill, tolerance)

    def __len__(self) -> int:
        return len(self.well)

    @cached_property
    def first(self) -> Ints:
        """Each person's first record."""
        return np.flatnonzero(starts_of_runs(self.records.person))

    @cached_property
    def last(self) -> Ints:
        """Each person's last record."""
        return np.flatnonzero(np.roll(starts_of_runs(self.records.person), -1))

    @property
    def weights(self) -> Floats:
        """Each person's weight."""
        return self.records.weights[self.first]

    @property
    def died(self) -> Bools:
        """Marks those who died."""
        return self.records.events[self.last] > 0

    @property
    def seen_ill(self) -> Bools:
        """Marks those who were seen ill."""
        return ~np.isnan(self.ill)

    def select(self, which: Ints, factor: Floats | float = 1.0) -> "Persons":
        """Some persons, each standing for `factor` times as many."""
        person, rows = expand_ranges(self.first[which], self.last[which] + 1)
        records = self.records.select(rows).reweighted(np.broadcast_to(factor, len(which))[person])
        return Persons(records, self.well[which], self.ill[which], self.tolerance)

    def between(self, person: Ints, begin: Any, end: Any, least: float | None = None) -> Stays:
        """The follow-up of `person[i]` from `begin[i]` to `end[i]`, in parts above `least`."""
        records = self.records
        starts = records.starts[TIME]
        ends = np.roll(starts, -1)
        ends[self.last] = 0.0
        owner, record = expand_ranges(self.first[person], self.last[person] + 1)
        low = np.maximum(starts[record], np.broadcast_to(begin, len(person))[owner])
        length = np.minimum(ends[record], np.broadcast_to(end, len(person))[owner]) - low
        kept = np.flatnonzero(length > (self.tolerance if least is None else least))
        record, low = record[kept], low[kept]
        # A stay in a record's last instant must not be read in the band that follows.
        latest = np.maximum(records.duration[record] - 3 * self.tolerance, 0.0)
        own = {name: values[record] for name, values in records.starts.items()}
        own = advanced(own, np.minimum(low - starts[record], latest))
        return Stays(owner[kept], record, own | {TIME: low}, length[kept])


def advanced(starts: Mapping[str, Floats], elapsed: Floats) -> dict[str, Floats]:
    """The `starts` a while later. A clock that has not begun stays missing."""
    return {**starts} | {n: starts[n] + gain(starts, n, elapsed) for n in running_in(starts)}


def read_visits(
    follow_up: FollowUp, last_well: Any, first_ill: Any, scale: str
) -> tuple[Floats, Floats, Floats]:
    """Each person's last well visit, first ill visit and exit, on the scale."""
    refuse_unstarted(follow_up, scale, "a visit")
    first, tolerance = follow_up.first_of_person, follow_up.layout.tolerance
    entry, exit = follow_up.start(scale)[first], follow_up.end(scale)[np.roll(first, -1)]

    def refuse(marked: Bools, problem: str, remedy: str) -> None:
        if marked.any():
            who = f"{count(int(marked.sum()), 'person')} ({name_ids(follow_up.person_ids[marked])})"
            raise LexisError(f"{problem} for {who}.", remedy)

    refuse(
        np.bincount(follow_up.person, ~first & ~follow_up.continues) > 0,
        "The follow-up has a gap, in which onset or death would go unrecorded,",
        "Keep each person's follow-up until the first gap.",
    )
    # Without the limits, a visit after the end of the study is refused, not taken for none.
    unlimited, visits = follow_up.with_frame(follow_up.frame, limits={}), []
    for what, given in (("last_well", last_well), ("first_ill", first_ill)):
        with collected_warnings():
            found = time_per_person(unlimited, given, scale, what, before_entry=True)
        visit = np.full(len(entry), np.nan)
        visit[found.person] = found.time
        check = f"Check that the times are on the scale {scale!r}."
        early = "Whoever was ill before entry must be left out."
        if what == "last_well":
            early = (
                "If these persons are known to be well at entry, make it missing. If not, start "
                "everybody's follow-up at a visit at which they were well."
            )
        refuse(visit < entry - tolerance, f"{what} is before entry", f"{check} {early}")
        refuse(
            visit > exit + tolerance,
            f"{what} is after the exit",
            f"{check} If the follow-up was cut short, take both columns anew from the visits "
            "within it. Moving a later visit back to the exit would bias the rates.",
        )
        for edge in (entry, exit):
            visit = np.where(np.abs(visit - edge) <= tolerance, edge, visit)
        visits.append(visit)
    well, ill = np.where(np.isnan(visits[0]), entry, visits[0]), visits[1]
    never, unexamined = np.isnan(ill), np.isnan(visits[0]) & np.isnan(ill)
    if unexamined.sum() > max(NEARLY_ALL * never.sum(), _FEW):
        refuse(
            unexamined,
            "Hardly anybody who is never seen ill is known to have stayed well, so the rate of "
            "onset would come from the cases alone: both visits are missing",
            "Give last_well for them too: their last visit, or their exit if any onset would have "
            "been known, or their entry if they never came.",
        )
    refuse(
        ill < well - tolerance,
        "first_ill is before last_well",
        "The model has no recovery: give the last well visit before the first ill one.",
    )
    refuse(
        ill == entry,
        "first_ill is at entry",
        "Everybody is taken to be well at entry, so leave out those who were ill by then.",
    )
    return np.where(ill <= well + tolerance, ill, well), ill, exit
