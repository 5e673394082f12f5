"""The one reader of a user's table of events and person-time."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.columns import column, non_negative
from lexis.core.errors import LexisError, count, name_ids

# The label of a row of totals, and the column that marks such rows.
TOTAL = "Total"
IS_TOTAL = "is_total"
_NAMES_OF_TOTALS = ("total", "totals", "all", "all ages", "both", "both sexes", "overall", "sum")
_ROUNDING = 1e-3  # of the person-time in a printed table


def is_table(data: Any) -> bool:
    """Whether `data` is a frame, or can be made one, and so is no follow-up."""
    return isinstance(data, pd.DataFrame | dict) or hasattr(data, "to_pandas")


def refuse_arguments(kind: str, **arguments: Any) -> None:
    """Refuse any of these that is given, since it is not for this kind of data."""
    for name, value in arguments.items():
        if value is not None:
            raise LexisError(f"{name}= does not apply to {kind}. Leave it out.")


def read_events_and_time(table: pd.DataFrame, events: Any, exposure: Any) -> tuple[Floats, Floats]:
    """The counts and the person-time, which is 1 a row if there is no `exposure`."""
    counts = non_negative(column(table, events, "events"), f"The events column {events!r}")
    time: Floats = np.ones(len(table))
    if exposure is not None:
        time = non_negative(column(table, exposure, "exposure"), f"The exposure {exposure!r}")
    if (impossible := (counts > 0) & (time == 0)).any():
        raise LexisError(
            f"There are events but no person-time in {count(int(impossible.sum()), 'row')} "
            f"({name_ids(table.index[impossible], 'row')}). Merge these cells with others."
        )
    return counts, time


def refuse_totals(
    table: pd.DataFrame, events: Floats, time: Floats, apart: Collection[Any] = ()
) -> None:
    """Refuse a table that has totals beside their parts, except in columns that are kept `apart`.

    "Total" can name a real group, as of gastrectomies. So in a table without the mark of
    `margins=True`, a row counts as a total only if the numbers add up.
    """
    rows = table.index
    levels = [rows.get_level_values(k).to_series() for k in range(rows.nlevels)]
    for name, values in [*table.items(), *((level.name or "index", level) for level in levels)]:
        if name in apart or values.dtype.kind not in "OUS":
            continue
        for label in _names_of_totals(values):
            total = values.isin([label]).to_numpy()
            is_marked = label == TOTAL and IS_TOTAL in table.columns
            adds_up = np.isclose(events[total].sum(), events[~total].sum()) and np.isclose(
                time[total].sum(), time[~total].sum(), rtol=_ROUNDING, atol=0
            )
            if (is_marked or adds_up) and not total.all():
                named = name_ids(rows[total].to_flat_index(), "row")
                raise LexisError(
                    f"The table has totals over {name!r} ({named}), so its events and person-time "
                    "would count twice. Tabulate without margins=True, or drop these rows."
                )


def _names_of_totals(values: "pd.Series[Any]") -> list[str]:
    try:
        labels = values.unique()
    except TypeError:  # lists or the like, which name no group
        return []
    return [v for v in labels if isinstance(v, str) and v.strip().casefold() in _NAMES_OF_TOTALS]
