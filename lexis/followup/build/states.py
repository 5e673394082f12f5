"""From the constructor's state arguments to each row's state and next state."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lexis.core.arrays import Ints
from lexis.core.columns import as_list, per_row, sorted_labels, warn_of_lookalikes
from lexis.core.errors import LexisError, count, listing, name_ids, unknown
from lexis.core.memory import require_memory
from lexis.followup.layout import State

_NO_EVENT = re.compile(r"0|alive|cens|censor.*", re.IGNORECASE)
_ENDED = re.compile(r"(dead|death|died|deceased|event|fail|failed|failure)(\b|_).*", re.IGNORECASE)
_AT_RISK = re.compile(
    r"0|(alive|well|healthy|cens|censor\w*|at.risk|no|none|.*free)((\b|_).*)?", re.IGNORECASE
)
# In a column of this name, 1 is no event. "cens" and "censor" are in use for both codings.
_MARKS_CENSORING = re.compile(r"cnsr|(is_?)?(censored|alive)|survived", re.IGNORECASE)
# A count for each pair of states, and the copies that are made of that table.
_BYTES_PER_PAIR = 32
# {code: name}, if the user gave `states`.
_Names: TypeAlias = dict[State, State] | None


@dataclass(frozen=True)
class Moves:
    """Each row's state and next state, as positions in `states`."""

    state: Ints
    next_state: Ints
    states: tuple[State, ...]
    absorbing: tuple[State, ...]
    recurrent: tuple[State, ...] = ()


@dataclass(frozen=True)
class _Coded:
    """A column of states: each row's position among the distinct `values`."""

    index: Ints
    values: list[State]
    source: str


def plain_label(value: Any) -> State:
    """A label as a Python value, so that 1.0 and NumPy's 1 are both the state 1."""
    if isinstance(value, np.generic):
        value = value.item()
    return int(value) if isinstance(value, float) and value.is_integer() else value


def factorize_states(labels: "pd.Series[Any]", ids: Any, source: str) -> tuple[Ints, list[State]]:
    """Each row's position among the distinct states of a column, and those states."""
    index, distinct = pd.factorize(labels)
    # A column of ids would give so many states that their transitions cannot be counted.
    require_memory(
        _BYTES_PER_PAIR * len(distinct) ** 2,
        f"{source} has {len(distinct):,} different values, and a table of the transitions between "
        "them",
        "Give the column that holds the states, not an id or a time.",
    )
    values = [plain_label(label) for label in distinct]
    blank = [k for k, label in enumerate(values) if not str(label).strip()]
    if (absent := np.isin(index, [-1, *blank])).any():
        raise LexisError(
            f"{source} is missing in {count(int(absent.sum()), 'row')} "
            f"({name_ids(ids[absent])}). Fill in the state, or drop these rows."
        )
    return index, values


def read_moves(
    frame: pd.DataFrame,
    ids: Any,
    exit_state: Any,
    entry_state: Any,
    states: Any,
    censored: Any,
    recurrent: Any,
) -> Moves:
    """Name, order and check the states."""
    names = _names_by_code(states)
    says_censored = censored is not None
    censored = [plain_label(code) for code in as_list(censored)]
    exits = _read_column(frame, ids, exit_state, "exit_state")
    if _per_row(frame, entry_state):
        entries = _read_column(frame, ids, entry_state, "entry_state")
    else:
        one = _entry_by_codes(exits, names, censored) if entry_state is None else entry_state
        entries = _Coded(np.zeros(len(frame), dtype=int), [plain_label(one)], "entry_state")
        names = _with_entry_state(names, entries.values[0], entry_state is None or bool(censored))

    is_censored = [v in censored or (names or {}).get(v, v) in censored for v in exits.values]
    entry_names = [_name(entries, k, names, ids) for k in range(len(entries.values))]
    exit_names = [None if c else _name(exits, k, names, ids) for k, c in enumerate(is_censored)]
    if names is None:
        ordered = _default_order(entry_names, [name for name in exit_names if name is not None])
    else:
        # A code that only says "censored" is no state, even if it has a name.
        unused = {n for c, n in names.items() if c in censored or n in censored}
        unused -= {*entry_names, *exit_names}
        ordered = tuple(name for name in dict.fromkeys(names.values()) if name not in unused)
    warn_of_lookalikes(ordered, "The list of states")
    if names is None and not says_censored:
        _refuse_uncensored(entry_names, exits, ids)
    if entry_state is None and len(ordered) == 1 and 0 < sum(is_censored) < len(is_censored):
        raise LexisError(
            f"Everybody would start in {listing(ordered)}, the only state, so that no exit is an "
            "event. Name the state in which people start, as in entry_state='Alive'."
        )

    if entry_state is None:
        _refuse_doubtful_entry(entries.values[0], exits, exit_state, names or {}, censored)

    events = _recurrent_events(recurrent, names, ordered, entry_names)
    place = {name: k for k, name in enumerate(ordered)}
    state = np.array([place[name] for name in entry_names], dtype=int)[entries.index]
    codes = [-1 if name is None else place[name] for name in exit_names]
    next_state = np.array(codes, dtype=int)[exits.index]
    absorbing = tuple(s for s in ordered if s not in entry_names and s not in events)
    return Moves(state, np.where(next_state < 0, state, next_state), ordered, absorbing, events)


def _names_by_code(states: Any) -> _Names:
    if states is None:
        return None
    if isinstance(states, Mapping):
        return {plain_label(code): plain_label(name) for code, name in states.items()}
    labels = [plain_label(state) for state in as_list(states)]
    if isinstance(states, str | set | frozenset) or len(set(labels)) < len(labels):
        raise LexisError(
            f"states must list each state once, in order, or be {{code: name}}; not {states!r}."
        )
    return {label: label for label in labels}


def _per_row(frame: pd.DataFrame, value: Any) -> bool:
    return pd.api.types.is_list_like(value) or (isinstance(value, str) and value in frame.columns)


def _read_column(frame: pd.DataFrame, ids: Any, value: Any, argument: str) -> _Coded:
    source = f"{argument} (column {value!r})" if isinstance(value, str) else argument
    return _Coded(*factorize_states(per_row(frame, value, argument), ids, source), source)


def _refuse_doubtful_entry(
    code: State, exits: _Coded, column: Any, names: dict[State, State], censored: list[State]
) -> None:
    """Refuse to start people in the default code where something says that it is an event."""
    name = names.get(code, code)
    others = [n for n in names.values() if isinstance(n, str) and _NO_EVENT.fullmatch(n)]
    is_harmless = code in censored or name in censored or not {code, name} & set(exits.values)
    is_harmless |= isinstance(name, str) and bool(_AT_RISK.fullmatch(name))
    if _ENDED.fullmatch(str(name)) and not _AT_RISK.fullmatch(str(name)):
        cause = "that sounds like the end of follow-up"
    elif is_harmless:
        return
    elif censored or others:
        cause = f"it is {listing(censored or others)} that means no event"
    elif name == code and isinstance(column, str) and _MARKS_CENSORING.fullmatch(column):
        cause = "by the column's name it is 1 that means no event"
    else:
        return
    at_risk = [n for n in names.values() if _AT_RISK.fullmatch(str(n)) and n != name]
    example = f"entry_state={at_risk[0]!r}" if at_risk else "entry_state='Alive', with censored="
    raise LexisError(
        f"By its codes, {exits.source} would have everybody start in {listing([name])}, so that "
        f"this is no event; but {cause}. Say where people start: {example}, or "
        f"entry_state={name!r} if that is meant."
    )


def _entry_by_codes(exits: _Coded, names: _Names, censored: list[State]) -> State:
    values = exits.values
    if all(isinstance(value, bool) for value in values):
        return False
    if _all_numbers(values):
        # With states={1: "Alive", 2: "Dead"}, a column of ones is a cohort without deaths.
        one_means_alive = names is not None and 0 not in names and 1 in names and len(names) > 1
        if 0 in values or 0 in censored or (values == [1] and not one_means_alive):
            return 0
    if names:
        return min(names) if _all_numbers(names) else next(iter(names))
    raise LexisError(
        f"{exits.source} holds {listing(sorted_labels(values))}, which does not say in which "
        "state people start. Give entry_state=, or list the states with that one first."
    )


def _all_numbers(labels: Iterable[State]) -> bool:
    return all(isinstance(label, int | float) for label in labels)


def _with_entry_state(names: _Names, entry: State, may_add: bool) -> _Names:
    """`states` need not list the one entry state where no exit code stands for it."""
    if names is None or entry in names or entry in names.values():
        return names
    if not may_add:
        raise unknown("state or column", entry, names.values(), "(given as entry_state)")
    return {entry: entry, **names}


def _name(column: _Coded, k: int, names: _Names, ids: Any) -> State:
    value = column.values[k]
    if names is None or value in names:
        return value if names is None else names[value]
    if value in names.values():
        return value
    rows = column.index == k
    raise LexisError(
        f"{column.source} holds {listing([value])} in {count(int(rows.sum()), 'record')} "
        f"({name_ids(ids[rows])}), which is not among the states {listing(names, 15)}. "
        "Add it to states= or to censored=, or correct it."
    )


def _default_order(entries: list[State], exits: list[State]) -> tuple[State, ...]:
    """Numbers rise. Names run from those that nobody enters to those that nobody leaves."""
    labels = sorted_labels(dict.fromkeys(entries + exits))
    if _all_numbers(labels):
        return tuple(labels)
    left, entered = set(entries), set(exits)
    return tuple(sorted(labels, key=lambda label: (label not in left, label in entered)))


def _refuse_uncensored(entries: list[State], exits: _Coded, ids: Any) -> None:
    """Refuse exit codes that would all be events, though one usually means "nothing happened"."""
    codes = [code for code in exits.values if code not in entries]
    suspects = [c for c in codes if isinstance(c, str) and _NO_EVENT.fullmatch(c.strip())]
    if _all_numbers(exits.values) and all(isinstance(state, str) for state in entries):
        suspects = [min(codes)] if len(codes) > 1 or 0 in codes else []
    if suspects:
        rows = exits.index == exits.values.index(suspects[0])
        raise LexisError(
            f"{exits.source} holds {suspects[0]!r} ({name_ids(ids[rows])}), which would count as "
            f"an event because people start in {listing(entries)}. Name the codes that mean no "
            f"event: censored={suspects[0]!r}, or censored=[] if there are none."
        )


def _recurrent_events(
    recurrent: Any, names: _Names, ordered: tuple[State, ...], entries: list[State]
) -> tuple[State, ...]:
    asked = [(names or {}).get(label, label) for label in map(plain_label, as_list(recurrent))]
    for label in asked:
        if label not in ordered:
            raise unknown("state", label, ordered, "(given as recurrent)")
        if label in entries:
            raise LexisError(
                f"{listing([label])} is recurrent, so it is an event and nobody can start in it. "
                "Give entry_state the state that people stay in, or leave out recurrent=."
            )
    return tuple(state for state in ordered if state in asked)
