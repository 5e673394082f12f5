"""What a model was fitted to, and what was left out, summed over the parts of a cohort.

`DataSummary` has the totals. Its `FollowUpPatterns` say how the clocks and covariates behave from
one of a person's records to the next, which decides what a prediction may assume of them.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, add_fields, starts_of_runs
from lexis.core.errors import LexisError, count, listing, name_ids, warn
from lexis.fitting.records import Selection
from lexis.followup.accrual import running_in
from lexis.followup.columns import value_changes
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import State
from lexis.followup.transitions import has_repeats
from lexis.followup.verbs.clocks import not_yet_begun

_ENOUGH_PERSONS = 5  # for a pattern among them to be no accident


@dataclass(frozen=True)
class Totals:
    """Sums over source rows, each counted once even if it is stacked. Events and time are weighted.

    `signature` tells apart sets of persons that happen to have the same totals.
    """

    records: int = 0
    persons: int = 0
    events: float = 0.0
    person_time: float = 0.0
    signature: float = 0.0
    some_ids: tuple[Any, ...] = ()

    __add__ = add_fields

    def describe(self, unit: str) -> str:
        """In words; `unit` is "person", or "row" for a table."""
        time = self.person_time
        time = round(time, 1) if time >= 1000 else float(f"{time:.5g}")
        return (
            f"{count(self.persons, unit)}, {count(self.events, 'event')}, person-time {time:,.15g}"
        )


@dataclass(frozen=True)
class FollowUpPatterns:
    """What was seen in the follow-up. Each is a set, so the parts of a cohort add up.

    Attributes
    ----------
    late, restarting
        The ordinary scales on which somebody begins elsewhere than at 0, and those that go back.
    running, waiting
        Each (time-since-state scale, state) in which it has begun for somebody, and has not.
    partly_begun
        The model's clocks that have begun in some of its records and not in others.
    marks, false_marks
        Each (such clock, column) that tells in which it has, and each that does not.
    first_states
        The states in which persons begin.
    changing
        The covariates that change during follow-up.
    set_on_arrival
        Those that get their value when a person comes to the states at risk, as age at illness.
    entries
        Each (scale, position) at which all come under risk; the position is inf if they differ.
    again
        In partitions, the number of persons who are `at_risk_again`.
    """

    late: frozenset[str] = frozenset()
    restarting: frozenset[str] = frozenset()
    running: frozenset[tuple[str, State]] = frozenset()
    waiting: frozenset[tuple[str, State]] = frozenset()
    partly_begun: frozenset[str] = frozenset()
    marks: frozenset[tuple[str, str]] = frozenset()
    false_marks: frozenset[tuple[str, str]] = frozenset()
    first_states: frozenset[State] = frozenset()
    changing: frozenset[str] = frozenset()
    set_on_arrival: frozenset[str] = frozenset()
    entries: frozenset[tuple[str, float]] = frozenset()
    again: int = 0

    __add__ = add_fields


@dataclass(frozen=True)
class DataSummary:
    """The data behind a fit.

    Attributes
    ----------
    lacking
        The columns whose missing values caused `left_out`.
    are_copies
        Whether the weights, if any, count copies of records. Sampling weights never do.
    weights_argument
        "frequency_weights" or "sampling_weights", if either was given.
    ranges
        The first entry and last exit in use, on each scale of the model.
    size, cases
        The records in use, as often as they are stacked, and those of them with an event.
    squared_weights
        Their sum over the events.
    stacked
        The transitions whose time at risk a model with `lex_to` counts.
    unstacked, dead_ends
        What such a model leaves out for want of a destination, and the states that it is in.
    waiting, clock
        What is no time at risk, since the baseline's scale has yet to begin; and that scale.
    recurs
        Whether anybody has the same event twice.
    """

    used: Totals
    left_out: Totals
    lacking: tuple[str, ...]
    is_weighted: bool
    are_copies: bool
    ranges: Mapping[str, tuple[float, float]]
    size: int
    cases: int
    squared_weights: float
    unit: str = "row"
    course: FollowUpPatterns = field(default_factory=FollowUpPatterns)
    stacked: tuple[tuple[State, State], ...] = ()
    unstacked: Totals = Totals()
    dead_ends: tuple[State, ...] = ()
    weights_argument: str = ""
    waiting: Totals = Totals()
    clock: str = ""
    recurs: bool = False

    def __add__(self, other: "DataSummary") -> "DataSummary":
        return DataSummary(
            self.used + other.used,
            self.left_out + other.left_out,
            tuple(dict.fromkeys(self.lacking + other.lacking)),
            self.is_weighted or other.is_weighted,
            self.are_copies and other.are_copies,
            {
                scale: (min(low, other.ranges[scale][0]), max(high, other.ranges[scale][1]))
                for scale, (low, high) in self.ranges.items()
            },
            self.size + other.size,
            self.cases + other.cases,
            self.squared_weights + other.squared_weights,
            self.unit,
            self.course + other.course,
            self.stacked,
            self.unstacked + other.unstacked,
            tuple(dict.fromkeys(self.dead_ends + other.dead_ends)),
            self.weights_argument,
            self.waiting + other.waiting,
            self.clock or other.clock,
            self.recurs or other.recurs,
        )

    @property
    def kind_of_weights(self) -> str:
        """How the weights were taken, or nothing."""
        if not self.are_copies:
            return "sampling weights"
        return "frequencies, which count copies of a record" if self.is_weighted else ""

    @property
    def omission(self) -> str:
        """What was left out and why, or nothing."""
        waiting = f"{self.waiting.describe(self.unit)}, before {self.clock!r} begins"
        return "; and ".join(filter(None, [self.losses, waiting if self.waiting.records else ""]))

    @property
    def losses(self) -> str:
        """The part of that which was time at risk."""
        reasons = (
            (self.left_out, f"for missing {listing(self.lacking)}"),
            (self.unstacked, f"in {listing(self.dead_ends)}, where lex_to has no destination"),
        )
        label = "id" if self.unit == "person" else "row"
        return "; and ".join(
            f"{lost.describe(self.unit)}, {why}"
            + (f" ({name_ids(list(lost.some_ids[:6]), label)})" if lost.some_ids else "")
            for lost, why in reasons
            if lost.records
        )

    def report(self, purpose: str = "the fit") -> None:
        """Warn of what was left out, and refuse to go on without events."""
        if not self.used.events:
            why = f" once {self.omission} are left out" if self.omission else ""
            raise LexisError(f"There are no events for {purpose}{why}. Check the data.")
        if self.losses:
            remedy = " Leave such states out of from_state=, or fit each to_state= by itself."
            warn(f"Left out of {purpose}: {self.losses}.{remedy if self.dead_ends else ''}")


def summarise(selection: Selection, follow_up: FollowUp | None = None) -> DataSummary:
    """The summary of one part of a cohort, or of a table."""
    used = np.full(len(selection.source.duration), selection.rows is None)
    used[selection.rows if selection.rows is not None else []] = True
    where = True if selection.rows is None else used
    clock, waiting = _waiting(selection, follow_up)
    lacking = {name: m & selection.at_risk & ~waiting for name, m in selection.missing.items()}
    lacking = {name: rows for name, rows in lacking.items() if rows.any()}
    ranges = {}
    for scale in running_in(selection.source.starts):
        start = selection.source.starts[scale]
        end = start + _last_width(start) if follow_up is None else follow_up.end(scale)
        ranges[scale] = (
            float(np.fmin.reduce(start, initial=np.inf, where=where)),
            float(np.fmax.reduce(end, initial=-np.inf, where=where)),
        )
    weights, weighting = selection.source.weights, selection.weighting
    account = DataSummary(
        used=_totals(selection, None if selection.rows is None else used),
        left_out=_lost(selection, np.any(list(lacking.values()), axis=0)) if lacking else Totals(),
        lacking=tuple(lacking),
        is_weighted=weighting is not None and bool(np.any(weights != 1, where=where)),
        are_copies=weighting is None or weighting.are_copies,
        weights_argument=weighting.argument if weighting else "",
        ranges=ranges,
        size=len(selection),
        cases=int(np.count_nonzero(selection.events)),
        squared_weights=float(
            np.sum(selection.source.events * (1 if weighting is None else weights**2), where=where)
        ),
    )
    if follow_up is None:
        return account
    if waiting.any():
        account = replace(account, waiting=_totals(selection, waiting), clock=clock)
    if (lost := selection.unstacked) is not None:
        states = tuple(follow_up.layout.states[k] for k in np.unique(follow_up.state[lost]))
        account = replace(
            account, stacked=selection.stacked, unstacked=_lost(selection, lost), dead_ends=states
        )
    # A model of several transitions takes moves to different states as different events.
    apart = bool(selection.stacked) or "lex_state" in selection.source.columns
    recurs = has_repeats(follow_up, used & (selection.source.events > 0), apart)
    course = _patterns(follow_up, selection, used)
    return replace(account, unit="person", course=course, recurs=recurs)


def _waiting(selection: Selection, follow_up: FollowUp | None) -> tuple[str, Any]:
    """A baseline's time since a state, and the records at risk before it begins."""
    if follow_up is not None and (clocks := selection.missing.keys() & follow_up.layout.since):
        [scale] = clocks
        return scale, selection.at_risk & not_yet_begun(follow_up, scale)
    return "", np.False_


def _lost(selection: Selection, marked: Bools) -> Totals:
    return replace(
        _totals(selection, marked), some_ids=tuple(selection.source.ids[marked].unique()[:6])
    )


def _last_width(edges: Floats) -> float:
    """The width of a table's last band, taken to be that of the one before."""
    return float(np.diff(np.unique(edges[np.isfinite(edges)])[-2:]).sum())


def _totals(selection: Selection, marked: Bools | None) -> Totals:
    """The totals of the marked source rows, or of all."""
    index = slice(None) if marked is None else np.flatnonzero(marked)
    duration, events = selection.source.duration[index], selection.source.events[index]
    persons = int(starts_of_runs(selection.source.person[index]).sum())
    if selection.weighting is not None:
        weights = selection.source.weights[index]
        duration, events = duration * weights, events * weights
    with_event = selection.source.ids[index][events > 0]
    return Totals(
        len(duration), persons, float(events.sum()), float(duration.sum()), _signature(with_event)
    )


def _signature(ids: Any) -> float:
    # Hashes cut to 24 bits add up exactly, in any order.
    hashes = pd.util.hash_pandas_object(pd.Series(ids), index=False, categorize=False)
    return float((hashes.to_numpy() >> np.uint64(40)).sum())


def _patterns(follow_up: FollowUp, selection: Selection, used: Bools) -> FollowUpPatterns:
    """The patterns in one part of a cohort, whose `used` records are those in the model."""
    layout, first = follow_up.layout, follow_up.first_of_person
    later = np.flatnonzero(used & ~first)

    def states(marked: Bools) -> list[State]:
        return [s for k, s in enumerate(layout.states) if (marked & (follow_up.state == k)).any()]

    late, restarting = set(), set()
    for scale in (selection.source.starts.keys() & layout.scales) - layout.since.keys():
        start = selection.source.starts[scale]
        lowest = start[later - 1] + follow_up.duration[later - 1] - 2 * layout.tolerance
        if (first & ((start > layout.tolerance) | (start < -layout.tolerance))).any():
            late.add(scale)
        if (start[later] < lowest).any():
            restarting.add(scale)
    unbegun = {scale: np.isnan(follow_up.start(scale)) for scale in layout.since}
    clocks = [name for name in (*layout.since, *layout.accruing) if name in selection.source.starts]
    sides = {
        s: (
            used & np.isnan(selection.source.starts[s]),
            used & ~np.isnan(selection.source.starts[s]),
        )
        for s in clocks
    }
    partly = {s: _marks(selection, *both) for s, both in sides.items() if all(map(np.any, both))}
    covariates = (
        [name for name in selection.source.columns if name != "lex_state"] if len(later) else []
    )
    return FollowUpPatterns(
        frozenset(late),
        frozenset(restarting),
        frozenset((scale, state) for scale in unbegun for state in states(~unbegun[scale])),
        frozenset((scale, state) for scale in unbegun for state in states(unbegun[scale])),
        frozenset(partly),
        frozenset((s, name) for s in partly for name in partly[s]),
        frozenset(
            (s, name) for s in partly for name in {*selection.source.columns, "lex_to"} - partly[s]
        ),
        frozenset(states(first)),
        frozenset(name for name in covariates if _changes(selection, name, later)),
        frozenset(_set_on_arrival(follow_up, selection, covariates, later)),
        frozenset(_entries(follow_up, used)),
    )


def _entries(follow_up: FollowUp, used: Bools) -> Iterator[tuple[str, float]]:
    layout, rows = follow_up.layout, np.flatnonzero(follow_up.first_of_person)
    if not used.all():
        rows = np.flatnonzero(used)
        rows = rows[np.diff(follow_up.person[rows], prepend=-1) != 0]
    for scale in layout.scales if len(rows) else ():
        start = follow_up.start(scale)[rows]
        start = np.nan_to_num(start) if scale in layout.since else start
        yield scale, float(start.max()) if np.ptp(start) <= 2 * layout.tolerance else np.inf


def _numbers(values: Any) -> Any:
    return values.codes if isinstance(values, pd.Categorical) else values


def _marks(selection: Selection, waiting: Bools, begun: Bools) -> set[str]:
    """The factors whose levels say that a clock has begun, and the dummies that together do."""
    factors, dummies, told = set(), set(), np.zeros(int(begun.sum()), dtype=bool)
    for name, values in selection.source.columns.items():
        before, after = _numbers(values)[waiting], _numbers(values)[begun]
        if (before == before[0]).all() and (differs := after != before[0]).any():
            dummies.add(name)
            told |= differs
        elif before.dtype.kind in "iu" and not np.isin(after, before).any():
            factors.add(name)
    if selection.destinations is not None:
        codes, is_late = _numbers(selection.destinations), begun[selection.rows]
        if not np.isin(codes[is_late], codes[~is_late]).any():
            factors.add("lex_to")
    return factors | dummies if told.all() else factors


def _changes(selection: Selection, name: str, later: Any) -> bool:
    values = _numbers(selection.source.columns[name])
    differing = later[(values[1:] != values[:-1])[later - 1]]
    if name in selection.missing:
        differing = differing[~selection.missing[name][differing - 1]]
    return bool(len(differing) and value_changes(values)[differing].any())


def _set_on_arrival(
    follow_up: FollowUp, selection: Selection, covariates: list[str], later: Any
) -> list[str]:
    """Covariates that are missing until then or for all others, or that copy a scale then."""
    arrivals = later[~selection.at_risk[later - 1]]
    if not len(arrivals):
        return []
    at_risk, person = selection.at_risk, follow_up.person
    entries = np.flatnonzero(follow_up.first_of_person)[person[arrivals]]
    others = np.flatnonzero(np.bincount(person, at_risk)[person] == 0)

    def is_missing_before(name: str) -> bool:
        missing = selection.missing.get(name)
        return missing is not None and any(
            len(rows) >= _ENOUGH_PERSONS and missing[rows].all() for rows in (arrivals - 1, others)
        )

    def copies(values: Any, scale: Floats) -> bool:
        if values.dtype.kind not in "if" or len(arrivals) < _ENOUGH_PERSONS:
            return False
        then, at_entry = (np.std(values[arrivals] - scale[rows]) for rows in (arrivals, entries))
        return bool(then < at_entry / 2)

    return [
        name
        for name in covariates
        if is_missing_before(name)
        or any(
            copies(selection.source.columns[name], follow_up.start(s))
            for s in follow_up.layout.scales
        )
    ]


def at_risk_again(selection: Selection, tolerance: float, ignored: str | None = None) -> Ints:
    """The records with an event after which the person goes on as if there had been none.

    A model that knows of earlier events, by a state, a clock or a covariate, has no such records.
    """
    rows = np.flatnonzero(selection.at_risk)
    ended, after = rows[:-1], rows[1:]
    person = selection.source.person
    again = (selection.source.events[ended] > 0) & (person[ended] == person[after])
    ended, after = ended[again], after[again]
    alike = np.ones(len(ended), dtype=bool)
    for name, values in selection.source.columns.items():
        if name != ignored:
            alike &= np.asarray(values[ended] == values[after], dtype=bool)
    for start in selection.source.starts.values():
        reached = start[ended] + selection.source.duration[ended] - tolerance
        alike &= (start[after] >= reached) | np.isnan(start[after])
    found: Ints = ended[alike]
    return found
