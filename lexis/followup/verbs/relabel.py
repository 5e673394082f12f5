"""Renaming, merging and reordering states."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lexis.core.columns import as_list, warn_of_lookalikes
from lexis.core.errors import LexisError, listing, warn
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import State
from lexis.followup.verbs.changes import state_label
from lexis.followup.verbs.clocks import entries, without_false_counts


def relabel(follow_up: FollowUp, names: Mapping[State, State]) -> FollowUp:
    """Give states new names; those that get the same name become one."""
    layout = follow_up.layout
    if not isinstance(names, Mapping):
        raise LexisError("Give the new names as a mapping, as in relabel({'old': 'new'}).")
    new = {state: state for state in layout.states}
    for old, name in names.items():
        new[layout.states[layout.code(old, "a key of relabel")]] = state_label(name, "A new name")
    transient, absorbing, recurrent = (
        _renamed(kind, new) for kind in (layout.transient, layout.absorbing, layout.recurrent)
    )
    every = transient + absorbing + recurrent
    if mixed := [name for name in dict.fromkeys(every) if every.count(name) > 1]:
        raise LexisError(
            f"{listing(mixed)} would merge states of different kinds: transient, absorbing or "
            "recurrent. Merge only states of one kind; to end follow-up at an event, use cut "
            "with absorbing=True."
        )
    states = _renamed(layout.states, new)
    warn_of_lookalikes(states, "The list of states")
    since = {scale: _renamed(as_list(state), new) for scale, state in layout.since.items()}
    relabelled = follow_up.recoded(
        states,
        [states.index(new[state]) for state in layout.states],
        absorbing=absorbing,
        recurrent=recurrent,
        since={scale: group if len(group) > 1 else group[0] for scale, group in since.items()},
        counts={name: _renamed(counted, new) for name, counted in layout.counts.items()},
        first_order=_renamed(layout.first_order, new),
    )
    return _without_false_clocks(follow_up, without_false_counts(follow_up, relabelled))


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


def _renamed(states: Any, new: Mapping[State, State]) -> tuple[State, ...]:
    return tuple(dict.fromkeys(new[state] for state in states))


def _without_false_clocks(before: FollowUp, after: FollowUp) -> FollowUp:
    """Drop each clock whose state is now entered at other times than the clock starts."""
    layout = after.layout
    false = [scale for scale in layout.since if not _still_true(before, after, scale)]
    if not false:
        return after
    warn(
        f"The scale {listing(false)} is dropped: after the merge it is no longer time since entry "
        "to a state. Use add_clock for time since the merged state."
    )
    return _without_scales(after, false)


def without_states(follow_up: FollowUp, labels: tuple[State, ...]) -> FollowUp:
    """Forget states that no record has, with the clocks that only they would start."""
    layout = follow_up.layout

    def others(states: Any) -> tuple[State, ...]:
        return tuple(state for state in states if state not in labels)

    states, since = others(layout.states), {s: others(as_list(g)) for s, g in layout.since.items()}
    follow_up = _without_scales(follow_up, [scale for scale, group in since.items() if not group])
    return follow_up.recoded(
        states,
        [states.index(state) if state in states else 0 for state in layout.states],
        absorbing=others(layout.absorbing),
        recurrent=others(layout.recurrent),
        since={s: group if len(group) > 1 else group[0] for s, group in since.items() if group},
        counts={name: others(group) for name, group in layout.counts.items() if others(group)},
        first_order=others(layout.first_order),
    )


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
    was_seen, _ = entries(before, before.layout.since[scale])
    seen, unseen = entries(after, after.layout.since[scale])
    return np.array_equal(was_seen, seen) and not np.isnan(after.start(scale)[unseen]).any()
