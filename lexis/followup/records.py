"""What a Lexis object holds, as the rest of the package sees it."""

import datetime as dt
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, count, listing, name_ids, positive_number, unknown
from lexis.core.labels import ScaleNames
from lexis.core.options import ScaleKind, Unit
from lexis.core.times import DAYS_PER_UNIT, Times
from lexis.followup.accrual import Accrual, speed_key
from lexis.followup.units import Scale, in_unit, read_in_unit, year_in

State: TypeAlias = Any
Result = TypeVar("Result")

RECORD_COLUMNS = ("lex_id", "lex_dur", "lex_state", "lex_next")
RESERVED_COLUMNS = (*RECORD_COLUMNS, "lex_to")


class Split(NamedTuple):
    """How follow-up has been split on one scale.

    Attributes
    ----------
    breaks
        Every break, sorted.
    chosen
        Those that the user asked for; None if only a reference table made any.
    at_times
        Whether the user split at "all" or "events".
    by_width
        Whether the user gave a width, so that the data decided the first and last break.
    """

    breaks: Floats
    chosen: Floats | None
    at_times: bool = False
    by_width: bool = False


@dataclass(frozen=True, eq=False)
class Layout:
    """What is known of follow-up beyond its records. Subsets and partitions keep it.

    Attributes
    ----------
    scales
        The time scales. Only those in `since` have missing values.
    ordering_scale
        A scale on which no person's records overlap. It sorts them, and shows their gaps.
    states
        Every label that `lex_state` and `lex_next` may hold, in the order of their categories.
    recurrent
        Labels that are events, not states: the next record continues in the state before.
    since
        For each time-since-state scale, the state whose entry starts it. A tuple of states, as
        `cut_many` can make, counts as one: only an entry from outside it starts the scale.
    tolerance
        Two times closer than this are the same, on every scale.
    unit
        "days", "weeks", "months" or "years"; None if nobody has said.
    kinds
        The kind of each scale whose input tells it. `scale_of` gives all that is known of one.
    date_shift
        The days by which a date's position on a calendar scale lies after its decimal year.
    dated
        The scales whose positions came from dates, and so mean nothing finer than a day.
    timed
        Whether some of the dates had a time of day.
    limits
        `(low, high)` on each scale that the user has limited, with `window`, `start=` or `end=`.
    counts
        For each column that `add_count` made, the states whose entries it counts.
    accruing
        The columns that `add_exposure` made to rise along a record. `splits` may have them too.
    first_order
        The states before `reorder`, if that was used. Predictions start in the first by default.
    """

    scales: tuple[str, ...]
    ordering_scale: str
    states: tuple[State, ...]
    absorbing: tuple[State, ...]
    tolerance: float
    recurrent: tuple[State, ...] = ()
    since: Mapping[str, State] = field(default_factory=dict)
    splits: Mapping[str, Split] = field(default_factory=dict)
    unit: Unit | None = None
    kinds: Mapping[str, ScaleKind] = field(default_factory=dict)
    date_shift: float = 0.0
    dated: frozenset[str] = frozenset()
    timed: bool = False
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    counts: Mapping[str, tuple[State, ...]] = field(default_factory=dict)
    accruing: Mapping[str, Accrual] = field(default_factory=dict)
    first_order: tuple[State, ...] = ()

    @property
    def breaks(self) -> dict[str, Floats]:
        """Where the records are split, on each scale that they are split on."""
        return {scale: split.breaks for scale, split in self.splits.items()}

    @property
    def running(self) -> tuple[str, ...]:
        """The columns that change along a record: the scales, and those that accrue."""
        return (*self.scales, *self.accruing)

    @property
    def exposure_columns(self) -> set[str]:
        """The accruing columns, and the doses that they run by."""
        return {*self.accruing, *(accrual.dose for accrual in self.accruing.values())}

    @property
    def day(self) -> float:
        """The length of a day on the scales, which count as years if they have no unit."""
        return 1 / DAYS_PER_UNIT[self.unit or "years"]

    @property
    def year(self) -> float:
        """The length of a year on the scales. A calendar scale, divided by it, is in years."""
        return year_in(self.unit)

    @property
    def transient(self) -> tuple[State, ...]:
        """The states in which people are followed."""
        return tuple(s for s in self.states if s not in self.absorbing + self.recurrent)

    @property
    def states_as_made(self) -> tuple[State, ...]:
        """The states in their order before any `reorder`, then those that were added since."""
        return tuple(dict.fromkeys((*self.first_order, *self.states)))

    @property
    def own_columns(self) -> list[str]:
        """The columns that are not the user's, in their order."""
        return ["lex_id", *self.scales, *RECORD_COLUMNS[1:]]

    def scale(self, name: str | None) -> str:
        """Check a `scale=` argument, which may be left out when there is only one."""
        if name is None:
            if len(self.scales) > 1:
                raise LexisError(
                    f"There are several time scales ({listing(self.scales, 15)}) and none is "
                    "primary. Name one with scale=."
                )
            return self.scales[0]
        if isinstance(name, str) and name in self.accruing:
            raise LexisError(
                f"{name!r} accrues with exposure, and is no time scale. Choose from "
                f"{listing(self.scales, 15)}; or split at its thresholds, and select with query."
            )
        if not isinstance(name, str) or name not in self.scales:
            raise unknown("time scale", name, self.scales)
        return name

    @property
    def scale_names(self) -> ScaleNames:
        """The words for the scales, on a plot."""
        since = {scale: " or ".join(map(str, as_list(s))) for scale, s in self.since.items()}
        return ScaleNames(self.unit, self.scales, since, self.kinds)

    def scale_of(self, name: str) -> Scale:
        """What is known of a time scale."""
        return Scale(name, self.kinds.get(name), self.unit, name in self.dated)

    def times(self, values: Any, what: str) -> Times:
        """A user's numbers, dates or time differences on the scales; `what` names them."""
        return self.placed(read_in_unit(values, what, self.unit), what)

    def placed(self, times: Times, what: str) -> Times:
        """Times in the unit, with each date where this follow-up has it."""
        if self.unit is None and (times.days is not None or _has_length(times)):
            given = "a date" if times.days is not None else "a time difference"
            raise LexisError(
                f"{what}: {given} has no place on follow-up that was built from bare numbers, and "
                "so has no unit. Say which unit those are in, as in lexis.Lexis(..., unit='days') "
                "or unit='years' (lexis.load and read_epi take unit= too); or give numbers here."
            )
        if times.days is None or not self.date_shift:
            return times
        days = times.days + self.date_shift
        return Times(in_unit(Times(days, days), self.unit).values, times.days)

    def span(self, value: Any, argument: str) -> float:
        """A user's positive length of time, a number or a time difference, on the scales."""
        if isinstance(value, dt.timedelta | np.timedelta64):
            value = float(self.times(value, argument).values[0])
        return positive_number(argument, value)

    def delay(self, value: Any, argument: str) -> float:
        """The same for a length that may be 0."""
        return self.span(value, f"{argument} (unless it is 0)") if np.ndim(value) or value else 0.0

    def code(self, state: State, argument: str) -> int:
        """The position of a state in `states`; `argument` names it in an error."""
        if pd.api.types.is_list_like(state) or state not in self.states:
            raise unknown("state", state, self.states, f"(given as {argument})")
        return self.states.index(state)

    def among(self, states: tuple[State, ...]) -> Bools:
        """Marks the given states; index it with codes to mark records."""
        return np.array([state in states for state in self.states], dtype=bool)

    def labelled(self, codes: Ints) -> "pd.Categorical[Any]":
        """A column of states, from their positions in `states`."""
        return pd.Categorical.from_codes(codes, pd.Index(self.states), validate=False)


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
    """

    frame: pd.DataFrame
    layout: Layout
    excluded: pd.DataFrame
    source: Source | None = None
    removed: "pd.Series[Any] | None" = None
    left_out: tuple[LeftOut, ...] = ()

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

    def noting_removed(self, whole: "FollowUp", records: Any) -> "FollowUp":
        """Note who was removed, where the user has kept only these `records` of `whole`."""
        gone = np.ones(int(whole.first_of_person.sum()), dtype=bool)
        gone[whole.person[records]] = False
        if not gone.any():
            return self
        ids = pd.Series(whole.ids[whole.first_of_person][gone])
        if self.removed is not None and len(self.removed):
            ids = pd.concat([self.removed, ids], ignore_index=True)
        return replace(self, removed=ids)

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
        ids = pd.Series(self.ids[self.first_of_person])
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
            events = self.state != self.next_state
        ids = self.ids[marked]
        return (
            f"{count(len(ids), 'record')} of {count(len(ids.unique()), 'person')} "
            f"({name_ids(ids)}), with {count(int(events[marked].sum()), 'event')} and "
            f"{self.duration[marked].sum():,.6g} of person-time"
        )


def _has_length(times: Times) -> bool:
    return times.elapsed is not None and bool(np.nan_to_num(times.elapsed).any())


def _codes(states: "pd.Series[Any]") -> Ints:
    categorical: Any = states.array
    codes: Ints = categorical.codes
    return codes
