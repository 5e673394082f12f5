"""Any number of transitions a person, from a long table."""

import difflib
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Ints, starts_of_runs
from lexis.core.columns import as_frame, as_list, sorted_labels
from lexis.core.errors import LexisError, count, name_ids, unknown
from lexis.followup.changes import Changes, Rules, apply_changes, state_label, with_states
from lexis.followup.person_times import times_in_table
from lexis.followup.records import FollowUp, State
from lexis.followup.states import plain_label, require_few_states
from lexis.followup.ties import settle, with_whole_days
from lexis.followup.timeline import locate, moments, person_ids


def cut_events(
    follow_up: FollowUp,
    events: Any,
    *,
    id: Any,
    time: Any,
    state: Any,
    scale: str | None,
    recurrent: Any = False,
    absorbing: Any = (),
    rules: Rules,
) -> FollowUp:
    """Move the person of each row to its state at its time."""
    scale, table = follow_up.layout.scale(scale), as_frame(events, "events")
    follow_up, found = times_in_table(
        follow_up, table, id, time, scale, before_entry=rules.before_entry
    )
    which, labels = _destinations(table, id, time, state)
    final = _among(labels, absorbing, "absorbing")
    if isinstance(recurrent, bool | np.bool_):
        ending = (*final, *follow_up.layout.absorbing)
        recurrent = [label for label in labels if recurrent and label not in ending]
    follow_up = with_states(follow_up, final, "absorbing")
    follow_up = with_states(follow_up, _among(labels, recurrent, "recurrent"), "recurrent")
    follow_up = with_states(follow_up, labels)

    codes = np.array([follow_up.layout.states.index(label) for label in labels], dtype=int)
    changes = with_whole_days(follow_up, Changes.at(scale, [found], codes[which[found.row]]))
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
    which, distinct = pd.factorize(table[state])
    require_few_states(len(distinct), f"The table's column {state!r}")
    found = [plain_label(label) for label in distinct]
    blank = [k for k, label in enumerate(found) if not str(label).strip()]
    if (absent := np.isin(which, [-1, *blank])).any():
        raise LexisError(
            f"The table's column {state!r} is missing in {count(int(absent.sum()), 'row')} "
            f"({name_ids(table[id][absent])}). Fill in the state, or drop these rows."
        )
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
    moment = np.cumsum(moments(changes.person, changes.time, layout.tolerance), dtype=np.intp)
    repeat: Bools = np.array(pd.Index(moment * len(layout.states) + changes.state).duplicated())
    final, event = (layout.among(s)[changes.state] for s in (layout.absorbing, layout.recurrent))
    spots = locate(follow_up, changes.scale, changes.person, changes.time)
    matters = ~repeat & ~spots.late & (spots.seen | ~event)
    moves = np.flatnonzero(~repeat & ~spots.late & ~final & ~event)
    own = follow_up.state[spots.record[moves]]
    repeat[moves[_ends_of_touching_stays(changes.select(moves), moment[moves], own)]] = True
    matters &= ~repeat
    unclear = np.flatnonzero(matters)[pd.Index((2 * moment + final)[matters]).duplicated()]
    if len(unclear):
        raise LexisError(
            f"A person has different events at the same time in {count(len(unclear), 'place')} "
            f"({name_ids(person_ids(follow_up, changes.person[unclear]))}), and a record can end "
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
