"""What is known of follow-up beyond its records: its time scales, states and splits."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, listing, positive_number, unknown
from lexis.core.labels import ScaleNames
from lexis.core.options import ScaleKind, Unit
from lexis.core.times import DAYS_PER_UNIT, Times, is_time_difference
from lexis.followup.accrual import Accrual
from lexis.followup.units import on_calendar, read_in_unit, year_in

State: TypeAlias = Any

RECORD_COLUMNS = ("lex_id", "lex_dur", "lex_state", "lex_next")
RESERVED_COLUMNS = (*RECORD_COLUMNS, "lex_to")


@dataclass(frozen=True)
class Scale:
    """A time scale, as its input declared it. Nothing here comes from a name or a size.

    Attributes
    ----------
    kind
        "calendar", "age", or "duration" for time since anything else; None for bare numbers.
    unit
        The unit that all scales share; None if nobody has said.
    dated
        Whether its positions came from dates, and so mean nothing finer than a day.
    """

    name: str
    kind: ScaleKind | None = None
    unit: Unit | None = None
    dated: bool = False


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
    sampling_weights, cluster
        The columns of weights and of clusters that a design made, which analyses use by default.
    rates
        The columns that `add_rates` made, which `sequential_trials` must not freeze.
    frozen
        The columns that changed during follow-up until `sequential_trials` froze them.
    incident
        The states that whoever is first seen in them entered just then, as a cut has shown.
    weighted_for
        The states for whose entry the carried weights already allow.
    windows
        The columns that `add_windows` made.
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
    sampling_weights: str | None = None
    cluster: str | None = None
    rates: tuple[str, ...] = ()
    frozen: tuple[str, ...] = ()
    incident: tuple[State, ...] = ()
    weighted_for: tuple[State, ...] = ()
    windows: tuple[str, ...] = ()

    @property
    def carried(self) -> tuple[str, ...]:
        """The columns of weights and clusters, if there are any."""
        return tuple(name for name in (self.sampling_weights, self.cluster) if name is not None)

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
        has_length = times.elapsed is not None and np.nan_to_num(times.elapsed).any()
        if self.unit is None and (times.days is not None or has_length):
            given = "a date" if times.days is not None else "a time difference"
            raise LexisError(
                f"{what}: {given} has no place on follow-up that was built from bare numbers, and "
                "so has no unit. Say which unit those are in, as in lexis.Lexis(..., unit='days') "
                "or unit='years' (lexis.load and read_epi take unit= too); or give numbers here."
            )
        if times.days is None or not self.date_shift:
            return times
        return Times(on_calendar(times.days + self.date_shift, self.unit), times.days)

    def span(self, value: Any, argument: str) -> float:
        """A user's positive length of time, a number or a time difference, on the scales."""
        if is_time_difference(value):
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

    def state(self, given: State, argument: str) -> State:
        """A user's state as it is spelled here, so that 1.0 is the state 1."""
        return self.states[self.code(given, argument)]

    def among(self, states: tuple[State, ...]) -> Bools:
        """Marks the given states; index it with codes to mark records."""
        return np.array([state in states for state in self.states], dtype=bool)

    def labelled(self, codes: Ints) -> "pd.Categorical[Any]":
        """A column of states, from their positions in `states`."""
        return pd.Categorical.from_codes(codes, pd.Index(self.states), validate=False)
