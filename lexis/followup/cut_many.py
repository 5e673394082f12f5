"""Several events, each at most once a person, with states that remember them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Ints
from lexis.core.errors import LexisError, check_choice, listing, unknown
from lexis.core.options import HistoryNames
from lexis.followup.changes import (
    Changes,
    Rules,
    apply_changes,
    state_label,
    time_since,
    with_states,
)
from lexis.followup.clocks import with_clock
from lexis.followup.cut import check_clock_from_cut, common_limits
from lexis.followup.person_times import time_per_person
from lexis.followup.records import FollowUp, State
from lexis.followup.ties import settle, with_whole_days
from lexis.followup.timeline import count_earlier, person_ids

History = tuple[State, ...]


def cut_many(
    follow_up: FollowUp,
    events: Mapping[State, Any],
    *,
    scale: str | None,
    history: str = "order",
    new_scales: Any = None,
    rules: Rules,
) -> FollowUp:
    """Move each person at each of `{state: when}`."""
    scale = follow_up.layout.scale(scale)
    check_choice("history", history, HistoryNames)
    if not isinstance(events, Mapping) or not events:
        raise LexisError("Give each state its times, as in cut_many({'A': 'a', 'B': 'b'}).")
    labels = [state_label(state, "Each key of cut_many") for state in events]
    found = [
        time_per_person(follow_up, when, scale, f"when[{state!r}]", rules.before_entry)
        for state, when in events.items()
    ]
    follow_up = with_states(follow_up, labels)
    clocks = _clocks(follow_up, labels, new_scales)

    plain = follow_up.layout.states
    codes = np.repeat([plain.index(label) for label in labels], [len(f.person) for f in found])
    follow_up, changes = settle(
        follow_up,
        with_whole_days(follow_up, Changes.at(scale, found, codes), listed=True),
        rules,
        combine_ties=history != "last",
        limits=common_limits(follow_up, events),
    )
    which, histories = _histories(follow_up, changes, labels, history)
    names = _names(histories, history)
    follow_up = with_states(follow_up, names)
    named = np.array([follow_up.layout.states.index(name) for name in names], dtype=int)
    result = apply_changes(follow_up, replace(changes, state=named[which]), rules.later)

    changes = _renumbered(changes, follow_up, result) if clocks else changes
    for name, state in clocks.items():
        clock = time_since(result, changes.select(changes.state == plain.index(state)))
        holding = [label for label, past in zip(names, histories, strict=True) if state in past]
        result = with_clock(result, name, _starting_states(result, state, holding), clock, scale)
    return result


def _clocks(follow_up: FollowUp, labels: list[State], new_scales: Any) -> dict[str, State]:
    """`{scale: state}`, from `{state: scale}` or from a name for each state."""
    if new_scales is None:
        return {}
    if not isinstance(new_scales, Mapping):
        if not isinstance(new_scales, list | tuple) or len(new_scales) != len(labels):
            raise LexisError("new_scales must be {state: name}, or a list with a name a state.")
        new_scales = dict(zip(labels, new_scales, strict=True))
    for state, name in new_scales.items():
        if state not in labels:
            raise unknown("state", state, labels, "(given as a key of new_scales={state: name})")
        check_clock_from_cut(follow_up, name, state)
    if len(set(new_scales.values())) < len(new_scales):
        raise LexisError("new_scales gives two states the same name. Give each its own.")
    return {name: state for state, name in new_scales.items()}


def _histories(
    follow_up: FollowUp, changes: Changes, labels: list[State], history: str
) -> tuple[Ints, list[History]]:
    """Each change's position in a list of the distinct histories that the changes complete."""
    layout = follow_up.layout
    histories: list[History] = [(state,) for state in layout.states]
    which = changes.state.astype(int)
    if history != "last":
        steps = np.flatnonzero(layout.among(layout.transient)[changes.state])
        rank = count_earlier(changes.person[steps], np.ones(len(steps), dtype=bool))
        for depth in range(1, int(rank.max(initial=0)) + 1):
            now, before = steps[rank == depth], steps[np.flatnonzero(rank == depth) - 1]
            pairs, pair = np.unique(
                which[before] * len(layout.states) + which[now], return_inverse=True
            )
            which[now] = len(histories) + pair
            past, latest = np.divmod(pairs, len(layout.states))
            histories += [histories[a] + histories[b] for a, b in zip(past, latest, strict=True)]
    if history == "set":
        histories = [h if len(h) == 1 else tuple(sorted(h, key=labels.index)) for h in histories]
    return which, histories


def _names(histories: list[History], history: str) -> list[State]:
    joint = "-" if history == "order" else "+"
    names = [past[0] if len(past) == 1 else joint.join(map(str, past)) for past in histories]
    meanings = dict(zip(names, histories, strict=True))
    if clashes := [n for n, past in zip(names, histories, strict=True) if meanings[n] != past]:
        raise LexisError(
            f"The state {listing(clashes)} would stand for two different histories. Choose names "
            f"without {joint!r}, or relabel the existing state."
        )
    return names


def _renumbered(changes: Changes, before: FollowUp, after: FollowUp) -> Changes:
    """The changes of the persons who are left, under their new numbers."""
    if len(after.excluded) == len(before.excluded):
        return changes
    left = pd.Index(after.ids[after.first_of_person])
    person = left.get_indexer(pd.Index(person_ids(before, changes.person)))
    return replace(changes, person=person).select(person >= 0)


def _starting_states(follow_up: FollowUp, state: State, holding: list[State]) -> State:
    """`state`; or, if the event also leads to states such as B-A, all states that include it."""
    layout = follow_up.layout
    inside = layout.among(tuple(holding))
    entered = follow_up.transition_counts[~inside].any(axis=0) & inside
    entered[layout.states.index(state)] = False
    return tuple(s for s in layout.states if s in holding) if entered.any() else state
