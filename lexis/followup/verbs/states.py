"""The list of states: adding, renaming, merging, reordering and forgetting them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Ints
from lexis.core.columns import as_list, warn_of_lookalikes
from lexis.core.errors import LexisError, listing, warn
from lexis.followup.build.states import plain_label
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import State
from lexis.followup.verbs.clocks import entries, without_false_counts


def state_label(state: Any, argument: str) -> State:
    """Check that a user's value can name a state."""
    if pd.api.types.is_list_like(state) or pd.isna(state) or not str(state).strip():
        raise LexisError(f"{argument} must be one name or number for a state, not {state!r}.")
    return plain_label(state)


def add_states(follow_up: FollowUp, labels: list[State], kind: str = "transient") -> FollowUp:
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


def relabel(follow_up: FollowUp, names: Mapping[State, State]) -> FollowUp:
    """Give states new names; those that get the same name become one."""
    layout = follow_up.layout
    if not isinstance(names, Mapping):
        raise LexisError("Give the new names as a mapping, as in relabel({'old': 'new'}).")
    new = {state: state for state in layout.states}
    for old, name in names.items():
        new[layout.state(old, "a key of relabel")] = state_label(name, "A new name")
    kinds = (layout.transient, layout.absorbing, layout.recurrent)
    every = [name for kind in kinds for name in _renamed(kind, new)]
    if mixed := [name for name in dict.fromkeys(every) if every.count(name) > 1]:
        raise LexisError(
            f"{listing(mixed)} would merge states of different kinds: transient, absorbing or "
            "recurrent. Merge only states of one kind; to end follow-up at an event, use cut "
            "with absorbing=True."
        )
    warn_of_lookalikes(_renamed(layout.states, new), "The list of states")
    relabelled = without_false_counts(follow_up, _with_names(follow_up, new))
    false = [scale for scale in layout.since if not _still_true(follow_up, relabelled, scale)]
    if false:
        warn(
            f"The scale {listing(false)} is dropped: after the merge it is no longer time since "
            "entry to a state. Use add_clock for time since the merged state."
        )
    return _without_scales(relabelled, false)


def reorder(follow_up: FollowUp, states: Any) -> FollowUp:
    """Put these states first, in this order; the others follow as they were."""
    layout = follow_up.layout
    codes = [layout.code(state, "states") for state in as_list(states)]
    if not codes or len(set(codes)) < len(codes) or isinstance(states, Mapping | set | frozenset):
        raise LexisError(
            f"reorder takes a list of states, each at most once, such as {list(layout.states)!r}; "
            f"not {states!r}. To rename or merge states, use relabel."
        )
    order = tuple(dict.fromkeys([*(layout.states[code] for code in codes), *layout.states]))
    return follow_up.recoded(
        order,
        [order.index(state) for state in layout.states],
        absorbing=tuple(state for state in order if state in layout.absorbing),
        recurrent=tuple(state for state in order if state in layout.recurrent),
        first_order=layout.states_as_made,
    )


def without_states(follow_up: FollowUp, labels: tuple[State, ...]) -> FollowUp:
    """Forget states that no record has, with the clocks that only they would start."""
    layout = follow_up.layout
    kept = {state: state for state in layout.states if state not in labels}
    idle = [scale for scale, since in layout.since.items() if not _renamed(as_list(since), kept)]
    return _with_names(_without_scales(follow_up, idle), kept)


def with_merged_states(follow_up: FollowUp, state: Ints, next_state: Ints, gone: State) -> FollowUp:
    """The records in other states, of which none is `gone`. Clocks that are then false go too."""
    merged = without_false_counts(follow_up, follow_up.with_states(state, next_state))
    false = [scale for scale in merged.layout.since if not _still_true(follow_up, merged, scale)]
    return without_states(_without_scales(merged, false), (gone,))


def _with_names(follow_up: FollowUp, new: Mapping[State, State]) -> FollowUp:
    """Rename the states wherever the layout has them. Those that `new` lacks are forgotten."""
    layout = follow_up.layout
    states = _renamed(layout.states, new)
    since = {scale: _renamed(as_list(state), new) for scale, state in layout.since.items()}
    counts = {name: _renamed(counted, new) for name, counted in layout.counts.items()}
    others = _renamed(set(layout.states) - set(layout.incident), new)
    return follow_up.recoded(
        states,
        [states.index(new[state]) if state in new else 0 for state in layout.states],
        absorbing=_renamed(layout.absorbing, new),
        recurrent=_renamed(layout.recurrent, new),
        since={scale: group if len(group) > 1 else group[0] for scale, group in since.items()},
        counts={name: group for name, group in counts.items() if group},
        first_order=_renamed(layout.first_order, new),
        incident=tuple(state for state in _renamed(layout.incident, new) if state not in others),
        weighted_for=_renamed(layout.weighted_for, new),
    )


def _renamed(states: Any, new: Mapping[State, State]) -> tuple[State, ...]:
    return tuple(dict.fromkeys(new[state] for state in states if state in new))


def _without_scales(follow_up: FollowUp, names: list[str]) -> FollowUp:
    layout = follow_up.layout
    return follow_up.with_frame(
        follow_up.frame.drop(columns=names),
        scales=tuple(scale for scale in layout.scales if scale not in names),
        since={scale: state for scale, state in layout.since.items() if scale not in names},
        splits={scale: split for scale, split in layout.splits.items() if scale not in names},
        kinds={scale: kind for scale, kind in layout.kinds.items() if scale not in names},
        dated=layout.dated.difference(names),
        limits={scale: pair for scale, pair in layout.limits.items() if scale not in names},
    )


def _still_true(before: FollowUp, after: FollowUp, scale: str) -> bool:
    """Whether a clock's state is still entered at just the times when the clock starts."""
    was_seen, _ = entries(before, before.layout.since[scale])
    seen, unseen = entries(after, after.layout.since[scale])
    return np.array_equal(was_seen, seen) and not np.isnan(after.start(scale)[unseen]).any()
