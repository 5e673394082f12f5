"""Moving people to other states, at the times of their events.

`cut` takes one event, `cut_many` several with states that remember them, and `cut_events` a long
table with any number. Each reads its times as `Changes`, and leaves the rest to changes.py.
"""

import difflib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, starts_of_runs
from lexis.core.columns import as_frame, as_list, sorted_labels
from lexis.core.errors import LexisError, check_choice, count, listing, name_ids, unknown
from lexis.core.options import HistoryNames
from lexis.followup.build.states import factorize_states
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import State
from lexis.followup.person_times import (
    count_earlier,
    locate,
    starts_of_ties,
    time_per_person,
    times_in_table,
)
from lexis.followup.verbs.changes import Changes, Rules, apply_changes, settle, with_whole_days
from lexis.followup.verbs.clocks import check_new_scale, with_clock
from lexis.followup.verbs.states import add_states, state_label

History = tuple[State, ...]


def cut(
    follow_up: FollowUp,
    when: Any,
    state: State,
    scale: str | None,
    new_scale: str | None,
    split_states: bool,
    absorbing: bool,
    rules: Rules,
) -> FollowUp:
    """Move each person to `state` at the time `when`."""
    scale, state = follow_up.layout.scale(scale), state_label(state, "state")
    found = time_per_person(follow_up, when, scale, "when", rules.before_entry)
    follow_up = add_states(follow_up, [state], "absorbing" if absorbing else "transient")
    if new_scale is not None:
        _check_clock_from_cut(follow_up, new_scale, state)
    code = follow_up.layout.code(state, "state")
    changes = Changes.of([found], np.full(len(found.person), code))
    limits = _common_limits(follow_up, {state: when})
    follow_up, changes = settle(follow_up, changes, rules, limits)
    follow_up = apply_changes(follow_up, changes, rules.later)
    if new_scale is not None:
        follow_up = with_clock(follow_up, new_scale, state, _time_since(follow_up, changes), scale)
    return _split_absorbing(follow_up, state) if split_states else follow_up


def _common_limits(follow_up: FollowUp, events: Mapping[State, Any]) -> tuple[State, ...]:
    """The states whose time is one value for everybody, such as an age, not people's events."""

    def is_personal(when: Any) -> bool:
        if isinstance(when, str):
            return any(part.strip() in follow_up.frame.columns for part in [when, *when.split("-")])
        return pd.api.types.is_list_like(when)

    return tuple(state for state, when in events.items() if not is_personal(when))


def _check_clock_from_cut(follow_up: FollowUp, name: Any, state: State) -> None:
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


def _time_since(follow_up: FollowUp, changes: Changes) -> Floats:
    """Time since each person's one change, on records that are cut at it; missing before it."""
    origin = np.full(follow_up.n_persons, np.nan)
    origin[changes.person] = changes.time
    elapsed = follow_up.start(changes.scale) - origin[follow_up.person]
    tolerance = follow_up.layout.tolerance
    return np.where(elapsed > tolerance, elapsed, np.where(elapsed >= -tolerance, 0.0, np.nan))


def _split_absorbing(follow_up: FollowUp, state: State) -> FollowUp:
    """Give the absorbing exits from `state` names of their own, such as Dead(Ill)."""
    if state not in follow_up.layout.transient:
        raise LexisError(f"Nobody stays in {listing([state])}, so leave out split_states.")
    suffix = f"({state})"
    names = {s: f"{s}{suffix}" for s in follow_up.layout.absorbing if not str(s).endswith(suffix)}
    follow_up = add_states(follow_up, list(names.values()), "absorbing")
    states = follow_up.layout.states
    renamed = np.array([states.index(names.get(s, s)) for s in states])[follow_up.next_state]
    inside = follow_up.state == states.index(state)
    return follow_up.with_states(follow_up.state, np.where(inside, renamed, follow_up.next_state))


def cut_events(
    follow_up: FollowUp,
    events: Any,
    id: Any,
    time: Any,
    state: Any,
    scale: str | None,
    recurrent: Any,
    absorbing: Any,
    rules: Rules,
) -> FollowUp:
    """Move the person of each row to its state at its time."""
    scale, table = follow_up.layout.scale(scale), as_frame(events, "events")
    follow_up, found = times_in_table(follow_up, table, id, time, scale, rules.before_entry)
    which, labels = _destinations(table, id, time, state)
    final = _among(labels, absorbing, "absorbing")
    if isinstance(recurrent, bool | np.bool_):
        ending = (*final, *follow_up.layout.absorbing)
        recurrent = [label for label in labels if recurrent and label not in ending]
    follow_up = add_states(follow_up, final, "absorbing")
    follow_up = add_states(follow_up, _among(labels, recurrent, "recurrent"), "recurrent")
    follow_up = add_states(follow_up, labels)

    codes = np.array([follow_up.layout.states.index(label) for label in labels], dtype=int)
    changes = with_whole_days(follow_up, Changes.of([found], codes[which[found.row]]))
    follow_up, changes = settle(follow_up, _without_repeats(follow_up, changes), rules)
    return apply_changes(follow_up, changes, rules.later)


def _destinations(table: pd.DataFrame, id: Any, time: Any, state: Any) -> tuple[Ints, list[State]]:
    """Each row's position in the sorted list of the table's states."""
    state = state_label(state, "state")
    if state not in table.columns:
        others = [str(name) for name in table.columns if name not in (id, time)]
        if near := difflib.get_close_matches(str(state), others, n=1, cutoff=0.8):
            raise LexisError(
                f"The table has no column {state!r}, so that would be the state of every row. "
                f"Did you mean the column {near[0]!r}? If not, leave that column out of the table."
            )
        return np.zeros(len(table), dtype=int), [state]
    which, found = factorize_states(table[state], table[id], f"The table's column {state!r}")
    labels = sorted_labels(found)
    place = {label: k for k, label in enumerate(labels)}
    return np.array([place[label] for label in found], dtype=int)[which], labels


def _among(labels: list[State], asked: Any, argument: str) -> list[State]:
    for label in as_list(asked):
        if label not in labels:
            raise unknown("state", label, labels, f"in the table (given as {argument})")
    return [label for label in labels if label in as_list(asked)]


def _without_repeats(follow_up: FollowUp, changes: Changes) -> Changes:
    """Drop repeated moves, and refuse ties that only the order of the rows could settle."""
    layout = follow_up.layout
    changes = changes.select(np.lexsort((changes.time, changes.person)))
    moment = np.cumsum(
        starts_of_ties(changes.person, changes.time, layout.tolerance), dtype=np.intp
    )
    repeat: Bools = np.array(pd.Index(moment * len(layout.states) + changes.state).duplicated())
    final, event = (layout.among(s)[changes.state] for s in (layout.absorbing, layout.recurrent))
    at = locate(follow_up, changes)
    matters = ~repeat & ~at.late & (at.seen | ~event)
    moves = np.flatnonzero(~repeat & ~at.late & ~final & ~event)
    own = follow_up.state[at.record[moves]]
    repeat[moves[_ends_of_touching_stays(changes.select(moves), moment[moves], own)]] = True
    matters &= ~repeat
    unclear = np.flatnonzero(matters)[pd.Index((2 * moment + final)[matters]).duplicated()]
    if len(unclear):
        raise LexisError(
            f"A person has different events at the same time in {count(len(unclear), 'place')} "
            f"({name_ids(follow_up.person_ids[changes.person[unclear]])}), and a record can end "
            "in only one. Keep one of them, or date the first a little earlier."
        )
    return changes.select(~repeat | event)


def _ends_of_touching_stays(moves: Changes, moment: Ints, own: Ints) -> Ints:
    """The moves that end a stay at the moment when the next begins.

    Such a move leads back to the follow-up's `own` state, or else to one that nobody's rows begin
    with. The same pair outside a stay is a stay of no length, and remains a tie.
    """
    size, first = np.bincount(moment)[moment], starts_of_runs(moves.person)
    pairs = np.flatnonzero(size == 2).reshape(-1, 2)
    states = moves.state[pairs]
    leads_out = states == own[pairs]
    opening = np.isin(states, moves.state[first & (size == 1)])
    leads_out = np.where(leads_out.any(axis=1, keepdims=True), leads_out, ~opening)
    clear = leads_out.sum(axis=1) == 1
    pairs, leads_out = pairs[clear], leads_out[clear]
    ends, state_after = pairs[leads_out], moves.state.copy()
    state_after[pairs[:, 1]] = moves.state[pairs[~leads_out]]
    in_a_stay = ~first[pairs[:, 0]] & (state_after[pairs[:, 0] - 1] != moves.state[ends])
    return np.asarray(ends[in_a_stay])


def cut_many(
    follow_up: FollowUp, events: Any, scale: str | None, history: str, new_scales: Any, rules: Rules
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
    follow_up = add_states(follow_up, labels)
    clocks = _clocks(follow_up, labels, new_scales)

    plain = follow_up.layout.states
    codes = np.repeat([plain.index(label) for label in labels], [len(f.person) for f in found])
    changes = with_whole_days(follow_up, Changes.of(found, codes), listed=True)
    limits = _common_limits(follow_up, events)
    follow_up, changes = settle(follow_up, changes, rules, limits, combine_ties=history != "last")
    which, histories = _histories(follow_up, changes, labels, history)
    names = _names(histories, history)
    follow_up = add_states(follow_up, names)
    named = np.array([follow_up.layout.states.index(name) for name in names], dtype=int)
    result = apply_changes(follow_up, replace(changes, state=named[which]), rules.later)

    changes = _renumbered(changes, follow_up, result) if clocks else changes
    for name, state in clocks.items():
        clock = _time_since(result, changes.select(changes.state == plain.index(state)))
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
        _check_clock_from_cut(follow_up, name, state)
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
    left = pd.Index(after.person_ids)
    person = left.get_indexer(pd.Index(before.person_ids[changes.person]))
    return replace(changes, person=person).select(person >= 0)


def _starting_states(follow_up: FollowUp, state: State, holding: list[State]) -> State:
    """`state`; or, if the event also leads to states such as B-A, all states that include it."""
    layout = follow_up.layout
    inside = layout.among(tuple(holding))
    entered = follow_up.transition_counts[~inside].any(axis=0) & inside
    entered[layout.states.index(state)] = False
    return tuple(s for s in layout.states if s in holding) if entered.any() else state
