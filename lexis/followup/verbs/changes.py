"""The one way that persons are moved to other states: for `cut`, `cut_many` and `cut_events`.

1. `settle` decides which changes count, and when. An event at entry is put a little after it, and
   one at the time of another transition a little before that; one after the exit is dropped.
2. `apply_changes` cuts the records at them, and gives each piece the state of the latest change up
   to its start.

Both look at a person's whole follow-up and never at one record, which is why an earlier split makes
no difference.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, run_heads, starts_of_runs
from lexis.core.errors import LexisError, check_choice, count, listing, name_ids
from lexis.core.options import Later
from lexis.followup.build.rows import just_before, read_step, time_at_entry, with_excluded
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import State
from lexis.followup.person_times import (
    Locations,
    PersonTimes,
    count_earlier,
    cut_at_times,
    in_force,
    locate,
    outside_limits,
    starts_of_ties,
)
from lexis.followup.verbs.clocks import recount, reset_clocks

_ENDED_BY_ENTRY = "no follow-up: in an absorbing state at entry"
_FEW_PERSONS = 10


@dataclass(frozen=True)
class Rules:
    """What the user has declared of ties, events at entry, later moves and early times."""

    tie_shift: Any
    min_duration: Any
    later: Later | None
    before_entry: bool

    def __post_init__(self) -> None:
        if self.later is not None:
            check_choice("later", self.later, Later)


@dataclass(frozen=True)
class Changes(PersonTimes):
    """The times at which persons go to the states with the codes `state`."""

    state: Ints

    @classmethod
    def of(cls, times: Sequence[PersonTimes], state: Ints) -> "Changes":
        """The changes at several sets of times, one after another."""
        names = ("row", "person", "time", "part_of_day")
        arrays = {name: np.concatenate([getattr(each, name) for each in times]) for name in names}
        return cls(times[0].scale, state=state, **arrays)


def settle(
    follow_up: FollowUp,
    changes: Changes,
    rules: Rules,
    limits: tuple[State, ...] = (),
    combine_ties: bool = False,
) -> tuple[FollowUp, Changes]:
    """Sort the changes by person and time, and drop those that cannot count, which are noted.

    Tied changes keep their order, but an absorbing one comes last. With `combine_ties` those to
    transient states may stay tied, because the caller will make one state of them. The states in
    `limits` begin at one time for everybody, such as an age: no person's event is lost with them.
    """
    layout = follow_up.layout
    final, event = layout.among(layout.absorbing), layout.among(layout.recurrent)
    is_limit = layout.among(limits)

    # Events at entry move a little later; what follows the exit or a death is dropped.
    changes = _after_entry(follow_up, changes, ((final | event) & ~is_limit)[changes.state], rules)
    changes = _in_order(changes, final[changes.state], layout.tolerance)
    at = locate(follow_up, changes)
    _refuse_two_endings(follow_up, changes, final[changes.state] & at.seen)
    late = at.late | (count_earlier(changes.person, final[changes.state]) > 0)
    noted = _noting(follow_up, changes, late & ~is_limit[changes.state], "after the exit")
    changes = changes.select(~late)

    # Ties are set apart. Of those that remain, only the last change stands.
    at = locate(follow_up, changes)
    if rules.tie_shift is None:
        changes, at = _set_apart(follow_up, changes, at, rules, combine_ties, is_limit)
    elif shift := read_step(layout, rules.tie_shift, "tie_shift"):
        changes, at = _shifted(follow_up, changes, at, rules, shift)
    lost = _blocked(follow_up, changes, at, rules)
    hidden = at.seen & (_later_ties(changes) > 0)
    if combine_ties:
        last = np.arange(len(changes)) + _later_ties(changes)
        hidden &= (final | event)[changes.state[last]] | event[changes.state]
    lost |= hidden
    personal = ~is_limit[changes.state]
    noted = _noting(noted, changes, lost & personal, "at the time of another transition")

    # Outside the follow-up a recurrent event is lost, but a state holds from the next record.
    missed = ~at.seen & event[changes.state]
    inside = ~outside_limits(follow_up, changes, at)
    noted = _noting(noted, changes, missed & inside, "before entry or in a gap")
    unseen = ~at.seen & inside & personal & layout.among(layout.transient)[changes.state]
    noted = _noting(noted, changes, unseen, "by entry or in a gap: the state holds from then")
    noted = noted.with_frame(noted.frame, incident=_incident(follow_up, changes, at))
    return noted, changes.select(~lost & ~missed)


def _incident(follow_up: FollowUp, changes: Changes, at: Locations) -> tuple[State, ...]:
    """The states that somebody enters just at entry, and that nobody may have been in before."""
    layout = follow_up.layout
    is_earlier = changes.time < follow_up.start(changes.scale)[at.record] - layout.tolerance
    known = layout.among(layout.incident)
    given = np.isin(np.arange(len(known)), follow_up.state[~follow_up.continues]) & ~known
    known[changes.state[~at.seen]] = True
    known[changes.state[~at.seen & is_earlier]] = False
    return tuple(s for s, is_new in zip(layout.states, known & ~given, strict=True) if is_new)


def with_whole_days(follow_up: FollowUp, changes: Changes, listed: bool = False) -> Changes:
    """A date with no hour ties with the last change that day that would precede it in a tie.

    An absorbing change comes last, and the others in their order if the user `listed` them.
    """
    if not ((part_of_day := changes.part_of_day) > 0).any():
        return changes
    layout, person, time = follow_up.layout, changes.person, changes.time
    final = layout.among(layout.absorbing)[changes.state]
    rank = final * len(changes) + (np.arange(len(changes)) if listed else 0)
    seen = locate(follow_up, changes).seen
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


def _stays(follow_up: FollowUp, scale: str) -> tuple[Floats, Floats]:
    """When each record's stay begins and ends: at entries, events and exits, never at a split."""
    first = ~follow_up.continues | np.roll(follow_up.is_event, 1)
    return follow_up.start(scale)[run_heads(first)], follow_up.end(scale)[_run_tails(first)]


def _run_tails(first: Bools) -> Ints:
    """For each element, the position of the last of its run; runs begin at those marked."""
    tails: Ints = np.flatnonzero(np.roll(first, -1))[np.cumsum(first) - 1]
    return tails


def _after_entry(follow_up: FollowUp, changes: Changes, among: Bools, rules: Rules) -> Changes:
    """Put events at entry a little later. A transient state needs none of that: it just holds."""
    layout, scale = follow_up.layout, changes.scale
    length = read_step(layout, rules.min_duration, "min_duration")
    if length == 0 or not among.any():
        return changes
    at = locate(follow_up, changes)
    early = follow_up.start(scale)[at.record] - changes.time
    # A date with no hour is the whole day, so it is not before an entry at 10:00.
    slack = (layout.day - 2 * layout.tolerance) * (layout.timed & (changes.part_of_day == 0))
    rows = among & ~at.seen & ~at.late & (early <= layout.tolerance + slack)
    rows &= ~outside_limits(follow_up, changes, at)
    if not rows.any():
        return changes
    _refuse_next_days_window(follow_up, at.record[rows])
    begin, end = _stays(follow_up, scale)
    if length is None:
        _refuse_index_events(follow_up, changes, rows)
        length = time_at_entry(layout, np.append(end - begin, changes.time - begin[at.record]))
    # The event must come before the end of the first stay, and before the person's other changes.
    upcoming = np.full(changes.person.max() + 1, np.inf)
    np.minimum.at(upcoming, changes.person[at.seen], changes.time[at.seen])
    entry, upcoming = begin[at.record], upcoming[changes.person]
    room = np.minimum(end[at.record], np.where(upcoming > entry, upcoming, np.inf)) - entry
    later = entry + np.where(length < room - 2 * layout.tolerance, length, room / 2)
    return replace(changes, time=np.where(rows, later, changes.time))


def _refuse_next_days_window(follow_up: FollowUp, records: Ints) -> None:
    """These records begin on the day of an event, but hold the risk window of the day after."""
    for name in () if follow_up.layout.timed else follow_up.layout.windows:
        ids, changes = follow_up.ids[records], "may change"
        # Saving and copying persons lose the times of the changes.
        scale, points = follow_up.window_changes.get(name, ("", None))
        if points is not None and scale in follow_up.layout.scales:
            entries = pd.DataFrame({"id": ids, "entry": follow_up.start(scale)[records]})
            both, changes = entries.merge(points, on="id"), "changes"
            ids = both["id"][(both["entry"] - both["time"]).abs() <= follow_up.layout.tolerance]
        if len(ids):
            raise LexisError(
                "An event is on the day of entry, or the last day of a gap, and the window "
                f"{name!r} {changes} on the next day ({name_ids(ids)}). The event would get that "
                "day's level. Cut at the events before add_windows; or leave out such events with "
                "min_duration=0."
            )


def _refuse_index_events(follow_up: FollowUp, changes: Changes, at_entry: Bools) -> None:
    layout = follow_up.layout
    rows = at_entry & layout.among(layout.recurrent)[changes.state]
    persons, everybody = np.unique(changes.person[rows]), follow_up.n_persons
    if len(persons) >= _FEW_PERSONS and len(persons) > everybody / 2:
        raise LexisError(
            f"{len(persons):,} of the {count(everybody, 'person')} have the event "
            f"{listing([layout.states[changes.state[rows][0]]])} at entry "
            f"({name_ids(follow_up.person_ids[persons])}), so it seems to be what began their "
            "follow-up. Leave such events out with min_duration=0, or count them by giving "
            "min_duration= a length."
        )


def _refuse_two_endings(follow_up: FollowUp, changes: Changes, ends: Bools) -> None:
    twice = ends & np.roll(ends, 1) & ~starts_of_ties(changes.person, changes.time)
    if (twice := twice & (changes.state != np.roll(changes.state, 1))).any():
        k = int(np.argmax(twice))
        raise LexisError(
            f"{listing(follow_up.layout.states[s] for s in changes.state[k - 1 : k + 1])} both end "
            f"the follow-up at one time ({name_ids(follow_up.person_ids[changes.person[twice]])})."
            " Cut at one and then at the other, which counts; or make one of the times missing."
        )


def _in_order(changes: Changes, final: Bools, tolerance: float) -> Changes:
    """Sort the changes, and give tied ones exactly the same time."""
    if (np.diff(changes.person) > 0).all():
        return changes
    order = np.lexsort((changes.time, changes.person))
    first = starts_of_ties(changes.person[order], changes.time[order], tolerance)
    moment = np.cumsum(first) - 1
    time = changes.time[order][first][moment]
    return replace(changes.select(order[np.lexsort((order, final[order], moment))]), time=time)


def _later_ties(changes: Changes) -> Ints:
    """How many of the same person's changes follow each one at the same time."""
    return _run_tails(starts_of_ties(changes.person, changes.time)) - np.arange(len(changes))


def _blocked(follow_up: FollowUp, changes: Changes, at: Locations, rules: Rules) -> Bools:
    """Mark the changes at the time of a transition that the follow-up already has."""
    layout = follow_up.layout
    state, next_state = follow_up.state[at.record], follow_up.next_state[at.record]
    event = layout.among(layout.recurrent)
    tied = at.record_end & (state != next_state)
    blocked: Bools = tied & ~((next_state == changes.state) & ~event[changes.state])
    if rules.later == "keep":
        return blocked
    # A move between transient states cannot stand once an earlier change has overridden it.
    moment = starts_of_ties(changes.person, changes.time)
    moved = count_earlier(changes.person, ~event[changes.state])[run_heads(moment)] > 0
    return blocked & ~(moved & layout.among(layout.transient)[next_state])


def _set_apart(
    follow_up: FollowUp,
    changes: Changes,
    at: Locations,
    rules: Rules,
    combine_ties: bool,
    is_limit: Bools,
) -> tuple[Changes, Locations]:
    """Put each tied event just before the transitions that it must precede.

    What happens at a limit belongs to the time before it, so a limit goes just after instead.
    """
    layout, later = follow_up.layout, _later_ties(changes)
    last = np.arange(len(changes)) + later
    blocked = _blocked(follow_up, changes, at, rules)
    if not (blocked.any() or later.any()):
        return changes, at
    head = run_heads(starts_of_ties(changes.person, changes.time))
    final, event = (layout.among(s)[changes.state] for s in (layout.absorbing, layout.recurrent))
    if combine_ties:
        has_event = np.bincount(head, event, len(head))[head] > 0
        later = np.where(has_event, later, final[last] & (later > 0))
    # Each change goes one step back for every transition that it must precede.
    steps = (later + blocked[last]) * at.seen
    limit = is_limit[changes.state]
    joins_event = combine_ties & (np.bincount(head, ~limit & ~final, len(head))[head] > 0)
    goes_on = ~layout.among(layout.absorbing)[follow_up.next_state[at.record]] & ~final[last]
    alone = limit & ~joins_event
    steps = np.where(alone, -1 * (blocked & goes_on & at.seen), steps)
    # All the steps of one tie fit into a tenth of a day, or half the time since the last change.
    begin, end = _stays(follow_up, changes.scale)
    step = just_before(layout, np.concatenate([begin, end, changes.time]))
    follows = count_earlier(changes.person, np.ones(len(changes), dtype=bool))[head] > 0
    earlier = np.where(follows, changes.time[head - 1], -np.inf)
    room = changes.time - np.fmax(begin[at.record], earlier)
    most = np.zeros(len(changes), dtype=int)
    np.maximum.at(most, head, np.abs(steps))
    shift = np.minimum(step, room / 2) / np.maximum(most[head], 1)
    if (crowded := (steps != 0) & (shift <= 2 * layout.tolerance)).any():
        raise LexisError(
            f"Tied events ({name_ids(follow_up.person_ids[changes.person[crowded]])}) have no "
            "room before them. Date them apart, or leave them out with tie_shift=0."
        )
    changes = replace(changes, time=changes.time - np.where(steps != 0, steps * shift, 0.0))
    changes = _in_order(changes, final, layout.tolerance)
    changes = changes.select(~locate(follow_up, changes).late)
    return changes, locate(follow_up, changes)


def _shifted(
    follow_up: FollowUp, changes: Changes, at: Locations, rules: Rules, shift: float
) -> tuple[Changes, Locations]:
    """Move each tied change earlier, by one `shift` for every transition that it must precede."""
    tolerance, later = follow_up.layout.tolerance, _later_ties(changes)
    if shift <= 2 * tolerance:
        raise LexisError(f"tie_shift={shift:g} is too small to tell times apart. Choose a larger.")
    blocked = _blocked(follow_up, changes, at, rules)[np.arange(len(changes)) + later]
    steps = (later + blocked) * at.seen
    shifted = replace(changes, time=changes.time - steps * shift)
    new = locate(follow_up, shifted)
    events = np.append(0, np.cumsum(follow_up.is_event))
    passed = events[at.record] > events[new.record]
    passed |= ~starts_of_ties(shifted.person, shifted.time, tolerance)
    if (passed := passed & (steps > 0)).any():
        raise LexisError(
            f"tie_shift={shift:g} would move an event to or before an earlier one "
            f"({name_ids(follow_up.person_ids[changes.person[passed]])}). Choose a smaller shift."
        )
    return shifted, new


def _noting(follow_up: FollowUp, changes: Changes, marked: Bools, when: str) -> FollowUp:
    for code, n in zip(*np.unique(changes.state[marked], return_counts=True), strict=True):
        follow_up = follow_up.noting(f"{listing([follow_up.layout.states[code]])} {when}", n, n)
    return follow_up


def apply_changes(follow_up: FollowUp, changes: Changes, later: Later | None) -> FollowUp:
    """Make settled changes. Absorbing exits and recurrent events that were there before stand."""
    if not len(changes):
        return follow_up
    layout = follow_up.layout
    if (changes.part_of_day > 0).any():
        follow_up = follow_up.with_frame(follow_up.frame, timed=True)
    # Each piece is in the state of the latest change up to its start, if there is one.
    cut, at = cut_at_times(follow_up, changes)
    latest = in_force(cut, changes.person, at, ~layout.among(layout.recurrent)[changes.state])
    moved, final = latest >= 0, layout.among(layout.absorbing)
    stands = layout.among(layout.absorbing + layout.recurrent)[cut.next_state]
    if later == "keep":
        stands |= cut.is_event
        last_move = run_heads(cut.first_of_person | starts_of_runs(cut.state))
        moved &= (run_heads(starts_of_runs(latest)) >= last_move) | final[changes.state[latest]]
    state = np.where(moved, changes.state[latest], cut.state)
    next_state = np.where(stands | ~moved, cut.next_state, state)
    seen = np.flatnonzero(at.seen)
    ends = seen[np.roll(starts_of_runs(at.record[seen]), -1)]  # the last of any tied changes
    next_state[at.record[ends]] = changes.state[ends]

    # Counts and clocks follow the new states, and follow-up stops in an absorbing one.
    ended = final[state]
    overridden = cut.is_event & (next_state != cut.next_state) & ~ended
    cut = _noting_overridden(cut, overridden, later)
    changed = recount(cut, cut.with_states(state, next_state))
    if layout.since:
        # A change to the state that a person is already in starts nothing.
        entry = run_heads(starts_of_runs(changes.person) | starts_of_runs(changes.state))
        time_in_state = cut.start(changes.scale) - changes.time[entry[latest]]
        changed = reset_clocks(cut, changed, np.maximum(time_in_state, 0.0))
    return _without_ended(cut, changed, ended) if ended.any() else changed


def _noting_overridden(cut: FollowUp, lost: Bools, later: Later | None) -> FollowUp:
    states, n = listing(cut.layout.states[s] for s in np.unique(cut.next_state[lost])), lost.sum()
    if n and later is None:
        raise LexisError(
            f"The cut comes before {count(int(n), 'transition')} to {states} that the follow-up "
            f"has ({name_ids(cut.ids[lost])}). Say whether these people still move on, with "
            "later='keep', or stay in the new state, with later='drop'. For states that remember "
            "both events, make them in one call of cut_many."
        )
    return cut.noting(f"{states} after the state of a later cut", n, n)


def _without_ended(cut: FollowUp, changed: FollowUp, ended: Bools) -> FollowUp:
    """Drop the follow-up after a move to an absorbing state."""
    gone, events = ended & cut.first_of_person, ended & cut.is_event
    kept = changed.subset(~ended).noting(_ENDED_BY_ENTRY, gone.sum(), gone.sum())
    kept = kept.noting("follow-up after an absorbing state", ended.sum(), events.sum())
    if not gone.any():
        return kept
    kept = with_excluded(kept, cut.frame.loc[gone], _ENDED_BY_ENTRY)
    return kept.noting_lost(cut, _ENDED_BY_ENTRY)
