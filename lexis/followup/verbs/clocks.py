"""Time since, and the number of, entries to a state.

An entry is seen when a record ends in it, and unseen when a person turns up in the state at entry
or after a gap. A clock holds the time since the latest of either kind, and runs on after the person
has left the state. A tuple of states counts as one state.
"""

from typing import Any

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints, run_heads
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, count, listing, name_ids, warn
from lexis.followup.build.times import check_scale_name
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import RESERVED_COLUMNS, Layout, State
from lexis.followup.person_times import count_earlier


def add_clock(follow_up: FollowUp, name: str, since: State, from_entry: bool = False) -> FollowUp:
    """Add a scale for the time since the latest entry to a state, or recurrent event."""
    layout = follow_up.layout
    check_new_scale(follow_up, name)
    since = layout.state(since, "since")
    _refuse_absorbing(layout, [since])
    for scale, state in layout.since.items():
        if state == since:  # it knows of entries before the follow-up too
            return with_clock(follow_up, name, since, follow_up.start(scale), scale)

    after_seen, unseen = entries(follow_up, since)
    if not from_entry and (unknown := _entered_earlier(follow_up, unseen)).any():
        raise LexisError(
            f"The entry to {listing([since])} was not seen in "
            f"{count(int(unknown.sum()), 'record')} ({name_ids(follow_up.ids[unknown])}), so the "
            "time since then is unknown. If the date is known, use cut with new_scale=, "
            "before any window. To count from where these records start, pass from_entry=True."
        )
    clock = _run_clock(follow_up, after_seen, np.where(unseen, 0.0, np.nan))
    return with_clock(follow_up, name, since, clock, layout.ordering_scale)


def _entered_earlier(follow_up: FollowUp, unseen: Bools) -> Bools:
    """Where everybody starts in the state, they enter it then, unless a window begins there."""
    if not np.array_equal(unseen, follow_up.first_of_person):
        return unseen
    layout, cut_off = follow_up.layout, np.zeros(len(follow_up), dtype=bool)
    for scale, (low, _) in layout.limits.items():
        slack = layout.tolerance + layout.day / 2 * (scale in layout.dated)
        cut_off |= (follow_up.start(scale) <= low + slack) & (low != 0)
    return unseen & cut_off


def add_count(follow_up: FollowUp, name: str, of: Any) -> FollowUp:
    """Add a column with the number of entries to some states up to each record's start."""
    layout = follow_up.layout
    _check_new_name(follow_up, name)
    states = [layout.state(state, "of") for state in dict.fromkeys(as_list(of))]
    if not states:
        raise LexisError(f"of is empty. Choose from {listing(layout.states, 15)}.")
    _refuse_absorbing(layout, states)
    frame = follow_up.frame.copy(deep=False)
    frame[name] = _entries_so_far(follow_up, tuple(states))
    return follow_up.with_frame(frame, counts={**layout.counts, name: tuple(states)})


def recount(before: FollowUp, after: FollowUp) -> FollowUp:
    """Keep the counts true when the same records are given other states."""
    frame = after.frame.copy(deep=False)
    for name, states in after.layout.counts.items():
        # A count may include entries in follow-up that has since been removed.
        frame[name] = frame[name] + _entries_so_far(after, states) - _entries_so_far(before, states)
    return after.with_frame(frame)


def without_false_counts(before: FollowUp, after: FollowUp) -> FollowUp:
    """A count whose state is merged with another keeps its values, as a plain column."""
    counts = {
        name: states
        for name, states in after.layout.counts.items()
        if np.array_equal(
            _entries_so_far(after, states), _entries_so_far(before, before.layout.counts[name])
        )
    }
    return after.with_frame(after.frame, counts=counts)


def _entries_so_far(follow_up: FollowUp, states: tuple[State, ...]) -> Ints:
    entered = np.sum([marks for state in states for marks in entries(follow_up, state)], axis=0)
    so_far: Ints = count_earlier(follow_up.person, entered) + entered
    return so_far


def entries(follow_up: FollowUp, since: State) -> tuple[Bools, Bools]:
    """Mark the records that follow a seen entry, and those that begin with an unseen one."""
    member = follow_up.layout.among(tuple(as_list(since)))
    inside, later = member[follow_up.state], ~follow_up.first_of_person
    after_seen = later & np.roll(member[follow_up.next_state] & ~inside, 1)
    return after_seen, inside & ~(later & np.roll(member[follow_up.state_after], 1))


def reset_clocks(before: FollowUp, after: FollowUp, time_in_state: Floats) -> FollowUp:
    """Keep the clocks true when the same records are given other states.

    `time_in_state` is how long a newly given state has lasted at each record's start.
    """
    frame = after.frame.copy(deep=False)
    for scale, since in after.layout.since.items():
        (was_seen, was_unseen), (seen, unseen) = entries(before, since), entries(after, since)
        changed = np.isin(after.person, after.person[(was_seen != seen) | (was_unseen != unseen)])
        if changed.any():
            old = before.start(scale)
            known = np.where(after.first_of_person | (unseen & was_unseen), old, np.nan)
            known = np.where(unseen & ~was_unseen, time_in_state, known)
            frame[scale] = np.where(changed, _run_clock(after, seen, known), old)
    moved = [s for s in after.layout.since if not frame[s].equals(after.frame[s])]
    splits = {scale: split for scale, split in after.layout.splits.items() if scale not in moved}
    if len(splits) < len(after.layout.breaks):
        warn(
            f"The new transitions restart {listing(s for s in moved if s in after.layout.breaks)}, "
            "so the records are no longer split at its breaks. Split on it again."
        )
    return after.with_frame(frame, splits=splits)


def with_clock(
    follow_up: FollowUp, name: str, since: State, clock: Floats, read_on: str
) -> FollowUp:
    """Add a time-since-state scale, measured along the scale `read_on`, after the other scales."""
    layout, frame = follow_up.layout, follow_up.frame.copy(deep=False)
    frame.insert(len(layout.scales) + 1, name, clock)
    dated = read_on in layout.dated and not layout.timed
    return follow_up.with_frame(
        frame,
        scales=(*layout.scales, name),
        since={**layout.since, name: since},
        kinds={**layout.kinds, name: "duration"},
        dated=layout.dated | {name} if dated else layout.dated,
    )


def check_new_scale(follow_up: FollowUp, name: Any) -> None:
    """Refuse a name that a new time scale cannot have."""
    check_scale_name(name)
    _check_new_name(follow_up, name)


def _run_clock(follow_up: FollowUp, after_seen: Bools, known: Floats) -> Floats:
    """Run on from 0 at each seen entry, and from each reading that is `known` at a start."""
    scale = follow_up.layout.ordering_scale
    start = follow_up.start(scale)
    gap = np.where(follow_up.continues, 0.0, start - np.roll(follow_up.end(scale), 1))
    reading = np.where(after_seen & np.isnan(known), gap, known)
    anchors = follow_up.first_of_person | ~np.isnan(reading)
    anchor = run_heads(anchors)
    clock: Floats = reading[anchor] + (start - start[anchor])
    return clock


def _check_new_name(follow_up: FollowUp, name: Any) -> None:
    if not isinstance(name, str) or name in follow_up.frame.columns or name in RESERVED_COLUMNS:
        raise LexisError(f"{name!r} is taken or is not a name. Choose one that no column has.")


def _refuse_absorbing(layout: Layout, states: list[State]) -> None:
    if final := [state for state in states if state in layout.absorbing]:
        raise LexisError(
            f"{listing(final)} is absorbing, so no follow-up comes after it. "
            f"Choose from {listing(layout.transient + layout.recurrent, 15)}."
        )


def not_yet_begun(follow_up: FollowUp, scale: str) -> Bools:
    """Marks the records before a time since a state; in that state, a missing one is unknown."""
    starters = tuple(as_list(follow_up.layout.since.get(scale)))
    before: Bools = np.isnan(follow_up.start(scale))
    return before & ~follow_up.layout.among(starters)[follow_up.state]
