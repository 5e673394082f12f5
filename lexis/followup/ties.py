"""Which changes of state count: those within follow-up that no other transition stands against."""

from dataclasses import replace
from typing import Any

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.errors import LexisError, count, listing, name_ids, warn
from lexis.followup.changes import Changes
from lexis.followup.records import FollowUp, State
from lexis.followup.timeline import (
    Spots,
    count_earlier,
    locate,
    moments,
    outside_limits,
    person_ids,
    run_heads,
)


def settle(
    follow_up: FollowUp,
    changes: Changes,
    tie_shift: Any,
    *,
    combine_ties: bool = False,
    limits: tuple[State, ...] = (),
) -> Changes:
    """Sort the changes by person and time, and drop, with a warning, those that cannot count.

    Tied changes keep their order, but an absorbing one comes last. With `combine_ties` they all
    count, because the caller will make one state of them. The states in `limits` begin at one
    time for everybody, so it is no loss when a person leaves before it.
    """
    layout = follow_up.layout
    shift = None if tie_shift is None else layout.span(tie_shift, "tie_shift")
    final, event = layout.among(layout.absorbing), layout.among(layout.recurrent)
    changes = _in_order(changes, final[changes.state], layout.tolerance)
    spots = locate(follow_up, changes.scale, changes.person, changes.time)
    late = spots.late | (count_earlier(changes.person, final[changes.state]) > 0)
    fate = "dated after the end of follow-up, and not counted"
    _report(follow_up, changes, late & ~layout.among(limits)[changes.state], fate)
    changes = changes.select(~late)

    spots = locate(follow_up, changes.scale, changes.person, changes.time)
    if shift is not None:
        changes, spots = _shifted(follow_up, changes, spots, shift)
    lost = _blocked(follow_up, changes, spots)
    hidden = spots.seen & (_later_ties(changes) > 0)
    if combine_ties:
        last = np.arange(len(changes)) + _later_ties(changes)
        hidden &= (final | event)[changes.state[last]] | event[changes.state]
    lost |= hidden
    fate = "at the time of another transition, which stands. To count both, give tie_shift="
    _report(follow_up, changes, lost, fate)

    missed = ~spots.seen & event[changes.state]
    inside = ~outside_limits(follow_up, changes.scale, changes.time, spots)
    _report(follow_up, changes, missed & inside, "before entry or in a gap, and not counted")
    in_gap = ~spots.seen & ~missed & ~follow_up.first_of_person[spots.record]
    in_gap &= ~follow_up.continues[spots.record] & inside
    fate = "in a gap in the follow-up: the state holds after the gap, but no transition is counted"
    _report(follow_up, changes, in_gap, fate)
    return changes.select(~lost & ~missed)


def with_whole_days(
    follow_up: FollowUp, changes: Changes, part_of_day: Floats, listed: bool = False
) -> Changes:
    """A date with no hour ties with the last change that day that would precede it in a tie.

    An absorbing change comes last, and the others in their order if the user `listed` them.
    """
    if not (part_of_day > 0).any():
        return changes
    layout, person, time = follow_up.layout, changes.person, changes.time
    final = layout.among(layout.absorbing)[changes.state]
    rank = final * len(changes) + (np.arange(len(changes)) if listed else 0)
    seen = locate(follow_up, changes.scale, person, time).seen
    order, moved = np.lexsort((time, person)), time.copy()
    dates, step = np.flatnonzero((seen & (part_of_day == 0))[order]), 1
    while len(dates := dates[dates + step < len(order)]):
        date, other = order[dates], order[dates + step]
        same_day = person[other] == person[date]
        same_day &= time[other] - time[date] < layout.day - layout.tolerance
        tied = same_day & seen[other] & (part_of_day[other] > 0) & (rank[other] < rank[date])
        moved[date[tied]] = time[other[tied]]
        dates, step = dates[same_day], step + 1
    return replace(changes, time=moved)


def _in_order(changes: Changes, final: Bools, tolerance: float) -> Changes:
    """Sort the changes, and give tied ones exactly the same time."""
    if (np.diff(changes.person) > 0).all():
        return changes
    order = np.lexsort((changes.time, changes.person))
    first = moments(changes.person[order], changes.time[order], tolerance)
    moment = np.cumsum(first) - 1
    time = changes.time[order][first][moment]
    return replace(changes.select(order[np.lexsort((order, final[order], moment))]), time=time)


def _later_ties(changes: Changes) -> Ints:
    """How many of the same person's changes follow each one at the same time."""
    first = moments(changes.person, changes.time, 0.0)
    last = np.flatnonzero(np.roll(first, -1))
    later: Ints = last[np.cumsum(first) - 1] - np.arange(len(changes))
    return later


def _blocked(follow_up: FollowUp, changes: Changes, spots: Spots) -> Bools:
    """Mark the changes at the time of a transition that the follow-up already has."""
    layout = follow_up.layout
    state, next_state = follow_up.state[spots.record], follow_up.next_state[spots.record]
    event = layout.among(layout.recurrent)
    tied = spots.at_end & (state != next_state)
    agrees = (next_state == changes.state) & ~event[changes.state]
    # A move between transient states cannot stand once an earlier change has overridden it.
    moment = moments(changes.person, changes.time, 0.0)
    moved = count_earlier(changes.person, ~event[changes.state])[run_heads(moment)] > 0
    blocked: Bools = tied & ~agrees & ~(moved & layout.among(layout.transient)[next_state])
    return blocked


def _shifted(
    follow_up: FollowUp, changes: Changes, spots: Spots, shift: float
) -> tuple[Changes, Spots]:
    """Move each tied change earlier, by one `shift` for every transition that it must precede."""
    tolerance, later = follow_up.layout.tolerance, _later_ties(changes)
    if shift <= 2 * tolerance:
        raise LexisError(f"tie_shift={shift:g} is too small to tell times apart. Choose a larger.")
    blocked = _blocked(follow_up, changes, spots)[np.arange(len(changes)) + later]
    steps = (later + blocked) * spots.seen
    shifted = replace(changes, time=changes.time - steps * shift)
    new = locate(follow_up, changes.scale, shifted.person, shifted.time)
    events = np.append(0, np.cumsum(follow_up.state != follow_up.next_state))
    passed = events[spots.record] > events[new.record]
    passed |= ~moments(shifted.person, shifted.time, tolerance)
    if (passed := passed & (steps > 0)).any():
        raise LexisError(
            f"tie_shift={shift:g} would move an event to or before an earlier one "
            f"({name_ids(person_ids(follow_up, changes.person[passed]))}). Choose a smaller shift."
        )
    return shifted, new


def _report(follow_up: FollowUp, changes: Changes, marked: Bools, fate: str) -> None:
    if marked.any():
        states = [follow_up.layout.states[code] for code in np.unique(changes.state[marked])]
        warn(
            f"{count(n := int(marked.sum()), 'event')} {listing(states)} "
            f"({name_ids(person_ids(follow_up, changes.person[marked]))}) "
            f"{'is' if n == 1 else 'are'} {fate}."
        )
