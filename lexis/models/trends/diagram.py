"""Where person-time and events lie by age, period and cohort, in a table or in follow-up."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.chunks import even_slices
from lexis.core.columns import as_frame, column, is_table, non_negative
from lexis.core.errors import LexisError, count, name_ids
from lexis.core.options import Unit
from lexis.core.weights import VARIANCES
from lexis.followup.follow_up import FollowUp
from lexis.followup.partitions.partitioned import cohort_of
from lexis.followup.transitions import Transitions, choose_transitions
from lexis.followup.units import FAR_YEARS
from lexis.rates.bands import Bands, in_table_unit
from lexis.rates.counts import refuse_arguments, refuse_totals
from lexis.rates.table_columns import (
    look_like_left_edges,
    lost_ends,
    mean_column,
    midpoints,
    refuse_renamed_ends,
    unit_of,
)

Result = TypeVar("Result")

SCALES = ("age", "period", "cohort")
_CHUNK_RECORDS = 32_768


@dataclass(frozen=True, eq=False)
class Spells:
    """Rows or records with person-time. Records run along age and period; rows are points."""

    starts: Mapping[str, Floats]
    time: Floats
    events: Floats
    are_points: bool

    @classmethod
    def of(
        cls, age: Floats, period: Floats, time: Floats, events: Floats, are_points: bool
    ) -> "Spells":
        """From age and period, whose difference is the cohort."""
        return cls({"age": age, "period": period, "cohort": period - age}, time, events, are_points)

    def runs(self, scale: str) -> bool:
        """Whether the position on a scale changes along a spell."""
        return not self.are_points and scale != "cohort"

    def ends(self, scale: str) -> Floats:
        """The last position of each spell."""
        return self.starts[scale] + self.time if self.runs(scale) else self.starts[scale]


@dataclass(frozen=True, eq=False)
class Diagram:
    """The data of a model.

    Attributes
    ----------
    data, options
        What `poisson` is given.
    map
        Applies a function to each batch of the spells at risk.
    """

    data: Any
    options: Mapping[str, Any]
    unit: str | None
    map: Callable[[Callable[[Spells], Any]], list[Any]]


def read_diagram(
    data: Any,
    age: str,
    period: str,
    events: str | None,
    exposure: str | None,
    at: str,
    unit: Unit | None,
    states: Mapping[str, Any],
) -> Diagram:
    """Check a table or follow-up, and the names of its columns."""
    for argument, name in (("age", age), ("period", period)):
        if not isinstance(name, str):
            raise LexisError(f"{argument} must be a name, as text, not {type(name).__name__}.")
    if age == period:
        raise LexisError(f"age and period both name {age!r}. Give age and calendar time.")
    if is_table(data):
        refuse_arguments("a table", **states)
        names = ("events" if events is None else events, exposure or "person_time")
        return _of_table(as_frame(data), age, period, *names, at, unit)
    cohort = cohort_of(data)
    if events is not None or exposure is not None:
        raise LexisError(
            "events= and exposure= name the columns of a table. In follow-up, choose the events "
            "with to_state=."
        )
    refuse_arguments("follow-up", unit=unit, at=None if at == "midpoint" else at)
    for name in (age, period):
        if cohort.layout.scale(name) in cohort.layout.since:
            raise LexisError(
                f"{name!r} is the time since a state, which does not run before that state. Give "
                "scales on which everybody has a position."
            )
    transitions = choose_transitions(cohort, **states)
    transitions.require_events()

    def map_spells(work: Callable[[Spells], Any]) -> list[Any]:
        parts = cohort.map_parts(partial(_map_part, work, transitions, age, period))
        return [result for part in parts for result in part]

    return Diagram(data, {"at": "exact", **states}, cohort.layout.unit, map_spells)


def _map_part(
    work: Callable[[Spells], Result],
    transitions: Transitions,
    age: str,
    period: str,
    part: FollowUp,
) -> list[Result]:
    return [work(spells) for spells in _batches(part, transitions, age, period)]


def _batches(part: FollowUp, transitions: Transitions, age: str, period: str) -> Iterator[Spells]:
    at_risk, events = np.flatnonzero(transitions.at_risk(part)), transitions.events(part)
    for chunk in even_slices(len(at_risk), _CHUNK_RECORDS):
        if len(rows := at_risk[chunk]):
            starts = part.start(age)[rows], part.start(period)[rows]
            yield Spells.of(*starts, part.duration[rows], events[rows].astype(float), False)


def _of_table(
    table: pd.DataFrame,
    age: str,
    period: str,
    events: str,
    exposure: str,
    at: str,
    unit: Unit | None,
) -> Diagram:
    counts = non_negative(column(table, events, "events"), f"The events column {events!r}")
    time = non_negative(column(table, exposure, "exposure"), f"The exposure {exposure!r}")
    refuse_totals(table, counts, time)
    # Rows with events but no person-time stay, for `poisson` to refuse.
    used = (time > 0) | (counts > 0)
    table, counts, time = table.loc[used], counts[used], time[used]
    if not counts.any():
        raise LexisError(f"There are no events in the column {events!r}. Check the data.")
    unit = unit_of(table, [age, period, exposure], unit)
    ages = _positions(table, age, "age", at, unit)
    periods = _positions(table, period, "period", at, unit)
    if unit is None and periods.max() > FAR_YEARS[0]:
        raise LexisError(
            f"{period!r} reaches {periods.max():,.6g}, which is no calendar year. If the table is "
            "in days, weeks or months, give its unit=."
        )
    kept = [name for name in table.columns if name in (events, exposure, *VARIANCES)]
    rows = table[kept].assign(**{age: ages, period: periods})
    spells = Spells.of(ages, periods, time, counts, are_points=True)
    options = {"events": events, "exposure": exposure, "scales": [age, period]}
    return Diagram(rows, options | {"at": "start", "unit": unit}, unit, lambda work: [work(spells)])


def _positions(table: pd.DataFrame, name: str, argument: str, at: str, unit: Unit | None) -> Floats:
    """The age or period at which each row is read."""
    place, values = in_table_unit(unit), column(table, name, argument)
    bands = Bands.of(values, None, place) if at == "start" else Bands.read(table, name, place)
    if at == "start":
        positions = bands.left
    elif bands.stated or mean_column(name) in table.columns:
        positions = midpoints(table, bands)
    else:
        refuse_renamed_ends(table, name)
        if bands.dated or look_like_left_edges(bands.left):
            raise lost_ends(name, bands.left)
        positions = bands.left
    if (bad := ~np.isfinite(positions)).any():
        raise LexisError(
            f"The column {name!r} is missing or infinite in {count(int(bad.sum()), 'row')} "
            f"({name_ids(table.index[bad], 'row')}), so their cohort is unknown. Drop these rows, "
            "or tabulate with breaks that cover all the follow-up."
        )
    return positions
