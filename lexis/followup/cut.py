"""Moving people to a state at one time each."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.errors import LexisError, listing
from lexis.followup.changes import (
    Changes,
    Rules,
    apply_changes,
    state_label,
    time_since,
    with_states,
)
from lexis.followup.clocks import check_new_scale, with_clock
from lexis.followup.person_times import time_per_person
from lexis.followup.records import FollowUp, State
from lexis.followup.ties import settle


def cut(
    follow_up: FollowUp,
    when: Any,
    state: State,
    *,
    scale: str | None,
    new_scale: str | None = None,
    split_states: bool = False,
    absorbing: bool = False,
    rules: Rules,
) -> FollowUp:
    """Move each person to `state` at the time `when`."""
    scale, state = follow_up.layout.scale(scale), state_label(state, "state")
    found = time_per_person(follow_up, when, scale, "when", rules.before_entry)
    follow_up = with_states(follow_up, [state], "absorbing" if absorbing else "transient")
    if new_scale is not None:
        check_clock_from_cut(follow_up, new_scale, state)
    code = follow_up.layout.code(state, "state")
    changes = Changes.at(scale, [found], np.full(len(found.person), code))
    limits = common_limits(follow_up, {state: when})
    follow_up, changes = settle(follow_up, changes, rules, limits=limits)
    follow_up = apply_changes(follow_up, changes, rules.later)
    if new_scale is not None:
        follow_up = with_clock(follow_up, new_scale, state, time_since(follow_up, changes), scale)
    return _split_absorbing(follow_up, state) if split_states else follow_up


def common_limits(follow_up: FollowUp, events: Mapping[State, Any]) -> tuple[State, ...]:
    """The states whose time is one value for everybody, such as an age, not people's events."""

    def is_personal(when: Any) -> bool:
        if isinstance(when, str):
            return any(part.strip() in follow_up.frame.columns for part in [when, *when.split("-")])
        return pd.api.types.is_list_like(when)

    return tuple(state for state, when in events.items() if not is_personal(when))


def check_clock_from_cut(follow_up: FollowUp, name: Any, state: State) -> None:
    """Time since the cut must also be time since entry to the state."""
    check_new_scale(follow_up, name)
    layout, counts = follow_up.layout, follow_up.transition_counts
    code = layout.code(state, "a state with a new scale")
    if state in layout.absorbing:
        raise LexisError(
            f"{listing([state])} is absorbing, so there is no time since it. Leave out {name!r}."
        )
    if counts[code].any() or counts[:, code].any():
        raise LexisError(
            f"People already enter {listing([state])}, so time since this cut is not time since "
            f"that state. Cut without the new scale, then use add_clock({name!r}, since=...)."
        )


def _split_absorbing(follow_up: FollowUp, state: State) -> FollowUp:
    """Give the absorbing exits from `state` names of their own, such as Dead(Ill)."""
    if state not in follow_up.layout.transient:
        raise LexisError(f"Nobody stays in {listing([state])}, so leave out split_states.")
    suffix = f"({state})"
    names = {s: f"{s}{suffix}" for s in follow_up.layout.absorbing if not str(s).endswith(suffix)}
    follow_up = with_states(follow_up, list(names.values()), "absorbing")
    states = follow_up.layout.states
    renamed = np.array([states.index(names.get(s, s)) for s in states])[follow_up.next_state]
    inside = follow_up.state == states.index(state)
    return follow_up.with_states(follow_up.state, np.where(inside, renamed, follow_up.next_state))
