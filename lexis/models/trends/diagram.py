"""Where person-time and events lie by age, period and cohort, in a table or in follow-up.

Both become `Records`. In follow-up, age and period run along a record, and so are its `starts`. The
cohort is constant, and so is among its `columns`. A table's rows are points, with all three there.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.chunks import even_slices
from lexis.core.columns import as_frame, column, is_table, non_negative
from lexis.core.errors import LexisError, count, listing, name_ids, unknown
from lexis.core.options import Unit
from lexis.core.weights import VARIANCES
from lexis.fitting.records import Records
from lexis.followup.follow_up import FollowUp
from lexis.followup.partitions import cohort_of
from lexis.followup.transitions import Transitions, choose_transitions
from lexis.followup.units import FAR_YEARS, read_in_unit
from lexis.formula.columns import Rows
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

SCALES = ("age", "period", "cohort")
_CHUNK_RECORDS = 32_768


@dataclass(frozen=True, eq=False)
class Diagram:
    """The data of a model.

    Attributes
    ----------
    data, options
        What `poisson` is given.
    map
        Applies a function to each batch of the records at risk.
    """

    data: Any
    options: Mapping[str, Any]
    unit: str | None
    map: Callable[[Callable[[Records], Any]], list[Any]]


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

    def map_batches(work: Callable[[Records], Any]) -> list[Any]:
        parts = cohort.map_parts(partial(_map_part, work, transitions, age, period))
        return [result for part in parts for result in part]

    return Diagram(data, {"at": "exact", **states}, cohort.layout.unit, map_batches)


def read_by_scale(given: Any, argument: str, what: str, unit: str | None) -> dict[str, Floats]:
    """A user's dict of times for some of the three scales, in the unit of the data."""
    if not isinstance(given, Mapping):
        raise LexisError(
            f"{argument} must be a dict with any of the keys {listing(SCALES)}, such as "
            f"{{'age': [20, 40, 60]}}, not {type(given).__name__}."
        )
    for scale in given.keys() - SCALES:
        raise unknown("effect", scale, SCALES, f"(given in {argument})")
    return {s: read_in_unit(at, f"The {what} of {s}", unit).values for s, at in given.items()}


def _map_part(
    work: Callable[[Records], Any], transitions: Transitions, age: str, period: str, part: FollowUp
) -> list[Any]:
    at_risk, events = np.flatnonzero(transitions.at_risk(part)), transitions.events(part)
    results = []
    for chunk in even_slices(len(at_risk), _CHUNK_RECORDS):
        if len(rows := at_risk[chunk]):
            starts = {"age": part.start(age)[rows], "period": part.start(period)[rows]}
            born = {"cohort": starts["period"] - starts["age"]}
            results.append(work(_records(born, starts, part.duration[rows], events[rows])))
    return results


def _records(columns: Rows, starts: Rows, time: Floats, events: Any) -> Records:
    each, weights = np.arange(len(time)), np.ones(len(time))
    return Records(columns, starts, time, events.astype(float), weights, each, each, each)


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
    points = _records({"age": ages, "period": periods, "cohort": periods - ages}, {}, time, counts)
    options = {"events": events, "exposure": exposure, "scales": [age, period]}
    return Diagram(rows, options | {"at": "start", "unit": unit}, unit, lambda work: [work(points)])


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
