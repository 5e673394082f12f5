"""The one way that persons are moved to other states: for `cut`, `cut_many` and `cut_events`.

`settle` (in ties.py) decides which changes count. `apply_changes` then cuts the records at them,
and gives each piece the state of the latest change up to its start. Both look at a person's whole
follow-up and never at one record, which is why an earlier split makes no difference.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, starts_of_runs
from lexis.core.columns import warn_of_lookalikes
from lexis.core.errors import LexisError, check_choice, count, listing, name_ids
from lexis.core.fields import take_fields
from lexis.core.options import Later
from lexis.followup.build import with_reason
from lexis.followup.clocks import recount, reset_clocks
from lexis.followup.person_times import PersonTimes
from lexis.followup.records import FollowUp, State
from lexis.followup.states import plain_label
from lexis.followup.timeline import Spots, cut_at_times, in_force, run_heads

_ENDED_BY_ENTRY = "no follow-up: in an absorbing state at entry"


@dataclass(frozen=True)
class Rules:
    """What the user has declared of ties, events at entry, later moves and early times."""

    tie_shift: Any = None
    min_duration: Any = None
    later: Later | None = None
    before_entry: bool = False

    def __post_init__(self) -> None:
        if self.later is not None:
            check_choice("later", self.later, Later)


@dataclass(frozen=True)
class Changes:
    """`person[j]` goes to the state with the code `state[j]` at `time[j]` on `scale`."""

    scale: str
    person: Ints
    time: Floats
    part_of_day: Floats
    state: Ints

    @classmethod
    def at(cls, scale: str, times: Sequence[PersonTimes], state: Ints) -> "Changes":
        """The changes at several sets of times, one after another."""
        names = ("person", "time", "part_of_day")
        person, time, part = (np.concatenate([getattr(t, name) for t in times]) for name in names)
        return cls(scale, person, time, part, state)

    def __len__(self) -> int:
        return len(self.person)

    def select(self, which: Any) -> "Changes":
        """The changes that a mask or an index picks."""
        return take_fields(self, which, "scale")


def state_label(state: Any, argument: str) -> State:
    """Check that a user's value can name a state."""
    if pd.api.types.is_list_like(state) or pd.isna(state) or not str(state).strip():
        raise LexisError(f"{argument} must be one name or number for a state, not {state!r}.")
    return plain_label(state)


def with_states(follow_up: FollowUp, labels: list[State], kind: str = "transient") -> FollowUp:
    """Add the labels that are new as "transient", "recurrent" or "absorbing" states."""
    layout = follow_up.layout
    known = [label for label in labels if label in layout.states]
    if kind != "transient" and (wrong := [s for s in known if s not in getattr(layout, kind)]):
        raise LexisError(f"The state {listing(wrong)} exists and is not {kind}. Use another name.")
    new = tuple(label for label in dict.fromkeys(labels) if label not in layout.states)
    if not new:
        return follow_up
    place = len(layout.states)
    while kind != "absorbing" and place and layout.states[place - 1] in layout.absorbing:
        place -= 1
    states = (*layout.states[:place], *new, *layout.states[place:])
    warn_of_lookalikes(states, "The list of states")
    kinds = {} if kind == "transient" else {kind: getattr(layout, kind) + new}
    return follow_up.recoded(states, [states.index(state) for state in layout.states], **kinds)


def apply_changes(follow_up: FollowUp, changes: Changes, later: Later | None) -> FollowUp:
    """Make settled changes. Absorbing exits and recurrent events that were there before stand."""
    if not len(changes):
        return follow_up
    layout = follow_up.layout
    if (changes.part_of_day > 0).any():
        follow_up = follow_up.with_frame(follow_up.frame, timed=True)
    cut, spots = cut_at_times(follow_up, changes.scale, changes.person, changes.time)
    latest = in_force(cut, changes.person, spots, ~layout.among(layout.recurrent)[changes.state])
    moved, final = latest >= 0, layout.among(layout.absorbing)
    stands = layout.among(layout.absorbing + layout.recurrent)[cut.next_state]
    if later == "keep":
        stands |= cut.state != cut.next_state
        last_move = run_heads(cut.first_of_person | starts_of_runs(cut.state))
        moved &= (run_heads(starts_of_runs(latest)) >= last_move) | final[changes.state[latest]]
    state = np.where(moved, changes.state[latest], cut.state)
    next_state = np.where(stands | ~moved, cut.next_state, state)
    ends = _last_at_its_time(spots)
    next_state[spots.record[ends]] = changes.state[ends]

    ended = final[state]
    overridden = (cut.state != cut.next_state) & (next_state != cut.next_state) & ~ended
    cut = _noting_overridden(cut, overridden, later)
    changed = recount(cut, cut.with_states(state, next_state))
    if layout.since:
        time_in_state = cut.start(changes.scale) - _time_of_entry(changes)[latest]
        changed = reset_clocks(cut, changed, np.maximum(time_in_state, 0.0))
    return _without_ended(cut, changed, ended) if ended.any() else changed


def time_since(follow_up: FollowUp, changes: Changes) -> Floats:
    """Time since each person's one change, on records that are cut at it; missing before it."""
    origin = np.full(int(follow_up.first_of_person.sum()), np.nan)
    origin[changes.person] = changes.time
    elapsed = follow_up.start(changes.scale) - origin[follow_up.person]
    tolerance = follow_up.layout.tolerance
    return np.where(elapsed > tolerance, elapsed, np.where(elapsed >= -tolerance, 0.0, np.nan))


def _last_at_its_time(spots: Spots) -> Ints:
    seen = np.flatnonzero(spots.seen)
    return seen[np.roll(starts_of_runs(spots.record[seen]), -1)]


def _time_of_entry(changes: Changes) -> Floats:
    """A change to the state that a person is already in starts nothing."""
    enters = starts_of_runs(changes.person) | starts_of_runs(changes.state)
    return changes.time[run_heads(enters)]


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
    gone, events = ended & cut.first_of_person, ended & (cut.state != cut.next_state)
    kept = changed.subset(~ended).noting(_ENDED_BY_ENTRY, gone.sum(), gone.sum())
    kept = kept.noting("follow-up after an absorbing state", ended.sum(), events.sum())
    if not gone.any():
        return kept
    rows = cut.frame.loc[gone].drop(columns=cut.layout.own_columns[1:])
    rows = with_reason(rows, _ENDED_BY_ENTRY)
    return replace(kept, excluded=pd.concat([cut.excluded, rows]) if len(cut.excluded) else rows)
