"""What a Lexis object holds, as the rest of the package sees it."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.errors import count, name_ids
from lexis.core.weights import Carried
from lexis.followup.accrual import speed_key
from lexis.followup.flow import Flow
from lexis.followup.layout import Layout, State

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Source:
    """How the records stand to the user's rows, which tells what an array can have been made for.

    Attributes
    ----------
    labels
        Those of the user's rows.
    in_order
        Whether the records are those very rows, in their order.
    reordered
        Whether each record is one of those rows, but they come in another order.
    """

    labels: "pd.Index[Any]"
    in_order: bool
    reordered: bool = False


class LeftOut(NamedTuple):
    """How many of the user's rows a step left out for one reason, and how many events with them."""

    reason: str
    rows: int
    events: int = 0


class Cohort(Protocol):
    """Follow-up in memory or in partitions: all that a sum over persons needs."""

    @property
    def layout(self) -> Layout:
        """The layout, which every part shares."""

    @property
    def columns(self) -> list[Any]:
        """The names of the records' columns."""

    @property
    def transition_counts(self) -> Ints:
        """Records by `lex_state` (rows) and `lex_next` (columns), over all parts."""

    def map_parts(self, work: "Callable[[FollowUp], Result]") -> list[Result]:
        """Apply `work`, which must neither warn nor be changed by it, to parts of whole persons."""


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Checked records under a plain range index. Never mutated.

    Persons come in the order of their first rows, and each one's records in order of time.
    The arrays that it hands out may be views of `frame`, and are read-only by agreement.
    `removed` has the ids of those whom the user's own limits and subsets took out. `left_out`
    counts what each step rightly left out, the rows of `excluded` included, and names nobody.
    `flow` counts persons: a verb that can lose any must note them there.
    `window_changes` has, for each column of risk windows, its scale and the id and time of each
    change: the records do not show a change at which they begin.
    """

    frame: pd.DataFrame
    layout: Layout
    excluded: pd.DataFrame
    source: Source | None = None
    removed: "pd.Series[Any] | None" = None
    left_out: tuple[LeftOut, ...] = ()
    flow: Flow = field(default_factory=Flow)
    window_changes: Mapping[str, tuple[str, pd.DataFrame]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.frame)

    def start(self, scale: str) -> Floats:
        """Each record's entry on a scale; NaN where a time-since-state scale has not begun."""
        return self.frame[scale].to_numpy()

    def end(self, scale: str) -> Floats:
        """Each record's exit on a scale, or its last value of an accruing column."""
        if scale in self.layout.accruing:
            return self.start(scale) + self.speed(scale) * self.duration
        return self.start(scale) + self.duration

    def speed(self, name: str) -> Floats:
        """How fast an accruing column rises along each record."""
        accrual = self.layout.accruing[name]
        return accrual.speed(self.frame[accrual.dose].to_numpy())

    def starts(self, names: Collection[str]) -> dict[str, Floats]:
        """Those of `names` that run, at each record's start, with the speeds of any that accrue."""
        starts = {name: self.start(name) for name in self.layout.running if name in names}
        return starts | {speed_key(n): self.speed(n) for n in self.layout.accruing if n in names}

    def accrues_on(self, name: str) -> Bools:
        """Marks the records that start with the value that the row before ended with."""
        start, end = self.start(name), np.roll(self.end(name), 1)
        slack = 2 * self.layout.tolerance * np.roll(self.speed(name), 1)
        # NumPy 1's isclose takes no array of tolerances beside missing values.
        is_close = np.abs(start - end) <= slack + 1e-9 * np.abs(end)
        return np.where(np.isnan(start), np.isnan(end), is_close)

    @property
    def columns(self) -> list[Any]:
        """The names of the records' columns."""
        return list(self.frame.columns)

    @property
    def duration(self) -> Floats:
        """Each record's length."""
        return self.frame["lex_dur"].to_numpy()

    @cached_property
    def carried(self) -> Carried:
        """The weights and clusters that analyses use unless they are given others."""
        name = self.layout.cluster
        joins = name is not None and self.frame[name].nunique() < self.n_persons
        return Carried(self.layout.sampling_weights, name if joins else None, self.layout.frozen)

    @property
    def carried_weights(self) -> Floats:
        """Each record's weight by `layout.sampling_weights`; 1 if there are none."""
        name = self.layout.sampling_weights
        return np.ones(len(self)) if name is None else self.frame[name].to_numpy(dtype=float)

    @property
    def ids(self) -> Any:
        """Each record's person id, as an array of the user's type."""
        return self.frame["lex_id"].array

    @property
    def state(self) -> Ints:
        """The position in `layout.states` of each record's state, as small integers."""
        return _codes(self.frame["lex_state"])

    @property
    def next_state(self) -> Ints:
        """The position in `layout.states` of the state or event at each record's end."""
        return _codes(self.frame["lex_next"])

    @property
    def is_event(self) -> Bools:
        """Marks the records that end in a transition or a recurrent event."""
        moves: Bools = self.state != self.next_state
        return moves

    @property
    def state_after(self) -> Ints:
        """The state that each record leaves its person in: a recurrent event changes none."""
        stays = self.layout.among(self.layout.recurrent)[self.next_state]
        return np.where(stays, self.state, self.next_state)

    @cached_property
    def first_of_person(self) -> Bools:
        """Marks each person's first record."""
        ids = self.ids
        first = np.ones(len(self), dtype=bool)
        first[1:] = np.asarray(ids[1:] != ids[:-1], dtype=bool)
        return first

    @property
    def person(self) -> Ints:
        """Each record's person, numbered from 0."""
        return np.cumsum(self.first_of_person) - 1

    @property
    def n_persons(self) -> int:
        """The number of persons."""
        return int(self.first_of_person.sum())

    @property
    def person_ids(self) -> Any:
        """Each person's id; index it with the numbers in `person`."""
        return self.ids[self.first_of_person]

    @property
    def continues(self) -> Bools:
        """Marks each record that starts where the same person's previous record ended."""
        scale = self.layout.ordering_scale
        joined = ~self.first_of_person
        joined[1:] &= self.start(scale)[1:] - self.end(scale)[:-1] <= self.layout.tolerance
        return joined

    @cached_property
    def transition_counts(self) -> Ints:
        """Records by `lex_state` (rows) and `lex_next` (columns)."""
        n = len(self.layout.states)
        pairs = self.state.astype(np.intp) * n + self.next_state
        return np.bincount(pairs, minlength=n * n).reshape(n, n)

    def map_parts(self, work: "Callable[[FollowUp], Result]") -> list[Result]:
        """Follow-up in memory is a cohort of one part."""
        return [work(self)]

    def with_frame(self, frame: pd.DataFrame, **layout_changes: Any) -> "FollowUp":
        """The same follow-up with other records, which the caller has kept valid and sorted."""
        source = self.source
        if source is not None and len(frame) != len(self):
            source = Source(source.labels, False, source.reordered and len(frame) < len(self))
        layout = replace(self.layout, **layout_changes)
        return replace(self, frame=frame, layout=layout, source=source)

    def noting(self, reason: str, rows: Any, events: Any = 0) -> "FollowUp":
        """Count rows and events as left out, if there are any. `reason` must name nobody."""
        if not rows:
            return self
        return replace(self, left_out=(*self.left_out, LeftOut(reason, int(rows), int(events))))

    def noting_lost(self, whole: "FollowUp", reason: str) -> "FollowUp":
        """Count in the flow the persons of `whole` who are gone, if any. `reason` names nobody."""
        before, after = whole.n_persons, self.n_persons
        return (
            self if before == after else replace(self, flow=self.flow.then(reason, before, after))
        )

    def noting_removed(self, whole: "FollowUp", records: Any, reason: str | None) -> "FollowUp":
        """Note who was removed, where the user has kept only these `records` of `whole`.

        With no `reason`, the flow has counted them already.
        """
        gone = np.ones(whole.n_persons, dtype=bool)
        gone[whole.person[records]] = False
        if not gone.any():
            return self
        ids = pd.Series(whole.person_ids[gone])
        if self.removed is not None and len(self.removed):
            ids = pd.concat([self.removed, ids], ignore_index=True)
        noted = replace(self, removed=ids)
        if reason is None:
            return noted
        return replace(noted, flow=self.flow.then(reason, len(gone), int((~gone).sum())))

    def with_states(self, state: Ints, next_state: Ints, **layout_changes: Any) -> "FollowUp":
        """The same records in other states, given as positions in the changed layout."""
        layout, frame = replace(self.layout, **layout_changes), self.frame.copy(deep=False)
        frame["lex_state"], frame["lex_next"] = layout.labelled(state), layout.labelled(next_state)
        return replace(self, frame=frame, layout=layout)

    def recoded(
        self, states: tuple[State, ...], codes: list[int], **layout_changes: Any
    ) -> "FollowUp":
        """The same records, where the k-th state becomes `states[codes[k]]`."""
        new = np.array(codes)
        return self.with_states(
            new[self.state], new[self.next_state], states=states, **layout_changes
        )

    def subset(self, keep: Bools) -> "FollowUp":
        """Only the marked records."""
        return self.with_frame(self.frame.loc[keep].reset_index(drop=True))

    def in_order_of_ids(self) -> "FollowUp":
        """The persons sorted by id, so that a seeded draw does not hang on the order of rows."""
        ids = pd.Series(self.person_ids)
        if isinstance(ids.dtype, pd.CategoricalDtype):
            ids = ids.astype(ids.dtype.categories.dtype)
        rank = pd.factorize(ids, sort=True)[0]
        if (np.diff(rank) > 0).all():
            return self
        rows = np.argsort(rank[self.person], kind="stable")
        return replace(self, frame=self.frame.take(rows).reset_index(drop=True))

    def describe(self, marked: Bools, events: Bools | None = None) -> str:
        """Account for marked records in a message: their persons, ids, events and person-time."""
        if events is None:
            events = self.is_event
        ids = self.ids[marked]
        return (
            f"{count(len(ids), 'record')} of {count(len(ids.unique()), 'person')} "
            f"({name_ids(ids)}), with {count(int(events[marked].sum()), 'event')} and "
            f"{self.duration[marked].sum():,.6g} of person-time"
        )


def _codes(states: "pd.Series[Any]") -> Ints:
    categorical: Any = states.array  # `.cat.codes` would make a copy
    codes: Ints = categorical.codes
    return codes
