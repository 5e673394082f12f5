"""How the clocks and covariates of a model behave from one of a person's records to the next."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.fields import add_fields
from lexis.followup.constancy import value_changes
from lexis.followup.records import FollowUp, State
from lexis.models.data.selection import Selection

_ENOUGH_PERSONS = 5  # for a pattern among them to be no accident


@dataclass(frozen=True)
class Course:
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


def course_of(follow_up: FollowUp, selection: Selection, used: Bools) -> Course:
    """The course of one part of a cohort, whose `used` records are those in the model."""
    layout, first = follow_up.layout, follow_up.first_of_person
    later = np.flatnonzero(used & ~first)

    def states(marked: Bools) -> list[State]:
        return [s for k, s in enumerate(layout.states) if (marked & (follow_up.state == k)).any()]

    late, restarting = set(), set()
    for scale in (selection.starts.keys() & layout.scales) - layout.since.keys():
        start = selection.starts[scale]
        lowest = start[later - 1] + follow_up.duration[later - 1] - 2 * layout.tolerance
        if (first & ((start > layout.tolerance) | (start < -layout.tolerance))).any():
            late.add(scale)
        if (start[later] < lowest).any():
            restarting.add(scale)
    unbegun = {scale: np.isnan(follow_up.start(scale)) for scale in layout.since}
    clocks = [name for name in (*layout.since, *layout.accruing) if name in selection.starts]
    sides = {
        s: (used & np.isnan(selection.starts[s]), used & ~np.isnan(selection.starts[s]))
        for s in clocks
    }
    partly = {s: _marks(selection, *both) for s, both in sides.items() if all(map(np.any, both))}
    covariates = [name for name in selection.columns if name != "lex_state"] if len(later) else []
    return Course(
        frozenset(late),
        frozenset(restarting),
        frozenset((scale, state) for scale in unbegun for state in states(~unbegun[scale])),
        frozenset((scale, state) for scale in unbegun for state in states(unbegun[scale])),
        frozenset(partly),
        frozenset((s, name) for s in partly for name in partly[s]),
        frozenset((s, name) for s in partly for name in {*selection.columns, "lex_to"} - partly[s]),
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
    for name, values in selection.columns.items():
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
    values = _numbers(selection.columns[name])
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
        or any(copies(selection.columns[name], follow_up.start(s)) for s in follow_up.layout.scales)
    ]


def at_risk_again(selection: Selection, tolerance: float, ignored: str | None = None) -> Ints:
    """The records with an event after which the person goes on as if there had been none.

    A model that knows of earlier events, by a state, a clock or a covariate, has no such records.
    """
    rows = np.flatnonzero(selection.at_risk)
    ended, after = rows[:-1], rows[1:]
    person = np.cumsum(selection.first_of_person)
    again = (selection.event_rows[ended] > 0) & (person[ended] == person[after])
    ended, after = ended[again], after[again]
    alike = np.ones(len(ended), dtype=bool)
    for name, values in selection.columns.items():
        if name != ignored:
            alike &= np.asarray(values[ended] == values[after], dtype=bool)
    for start in selection.starts.values():
        reached = start[ended] + selection.duration[ended] - tolerance
        alike &= (start[after] >= reached) | np.isnan(start[after])
    found: Ints = ended[alike]
    return found
