"""The one way that persons are moved to other states: for `cut`, `cut_many` and `cut_events`.

`settle` (in ties.py) decides which changes count. `apply_changes` then cuts the records at them,
and gives each piece the state of the latest change up to its start. Both look at a person's whole
follow-up and never at one record, which is why an earlier split makes no difference.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, starts_of_runs
from lexis.core.columns import warn_of_lookalikes
from lexis.core.errors import LexisError, count, listing, name_ids, warn
from lexis.followup.build import with_reason
from lexis.followup.clocks import recount, reset_clocks
from lexis.followup.records import FollowUp, State
from lexis.followup.states import plain_label
from lexis.followup.timeline import Spots, cut_at_times, in_force, run_heads


@dataclass(frozen=True)
class Changes:
    """`person[j]` goes to the state with the code `state[j]` at `time[j]` on `scale`."""

    scale: str
    person: Ints
    time: Floats
    state: Ints

    def __len__(self) -> int:
        return len(self.person)

    def select(self, which: Any) -> "Changes":
        """The changes that a mask or an index picks."""
        return Changes(self.scale, self.person[which], self.time[which], self.state[which])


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


def apply_changes(follow_up: FollowUp, changes: Changes) -> FollowUp:
    """Make settled changes. Absorbing exits and recurrent events that were there before stand."""
    if not len(changes):
        return follow_up
    layout = follow_up.layout
    cut, spots = cut_at_times(follow_up, changes.scale, changes.person, changes.time)
    latest = in_force(cut, changes.person, spots, ~layout.among(layout.recurrent)[changes.state])
    moved = latest >= 0
    state = np.where(moved, changes.state[latest], cut.state)
    stands = ~moved | layout.among(layout.absorbing + layout.recurrent)[cut.next_state]
    next_state = np.where(stands, cut.next_state, state)
    ends = _last_at_its_time(spots)
    next_state[spots.record[ends]] = changes.state[ends]

    ended = layout.among(layout.absorbing)[state]
    _warn_of_overridden(cut, (cut.state != cut.next_state) & (next_state != cut.next_state), ended)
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


def _warn_of_overridden(cut: FollowUp, replaced: Bools, ended: Bools) -> None:
    if (lost := replaced & ~ended).any():
        states = [cut.layout.states[code] for code in np.unique(cut.next_state[lost])]
        warn(
            f"The cut overrides {count(int(lost.sum()), 'later transition')} to {listing(states)} "
            f"({name_ids(cut.ids[lost])}): these people stay in the new state. To keep both "
            "events, make them in one call of cut_many or cut_events."
        )


def _without_ended(cut: FollowUp, changed: FollowUp, ended: Bools) -> FollowUp:
    """Drop the follow-up after a move to an absorbing state."""
    gone = ended & cut.first_of_person
    warn(
        f"Follow-up ends in an absorbing state, so what came after is left out: "
        f"{cut.describe(ended)}."
        + (" Those with no follow-up left are in lx.excluded." if gone.any() else "")
    )
    kept = changed.subset(~ended)
    if not gone.any():
        return kept
    rows = cut.frame.loc[gone].drop(columns=cut.layout.own_columns[1:])
    rows = with_reason(rows, "no follow-up: in an absorbing state at entry")
    return replace(kept, excluded=pd.concat([cut.excluded, rows]) if len(cut.excluded) else rows)
