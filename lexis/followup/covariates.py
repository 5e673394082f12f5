"""Covariates that change over time, from a long table of measurements."""

from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Ints
from lexis.core.columns import as_frame, as_list, column
from lexis.core.errors import LexisError, count, listing, name_ids, warn
from lexis.followup.records import RESERVED_COLUMNS, FollowUp
from lexis.followup.timeline import cut_at_times, in_force, moments, times_in_table


def add_covariates(
    follow_up: FollowUp,
    table: Any,
    *,
    id: Any,
    time: Any,
    scale: str | None,
    columns: Any = None,
    lag: Any = 0,
    skip_missing: bool = False,
) -> FollowUp:
    """Cut at each measurement, and give each record the latest value known at its start."""
    scale, table = follow_up.layout.scale(scale), as_frame(table, "The table")
    delay = follow_up.layout.span(lag, "lag (unless it is 0)") if np.ndim(lag) or lag else 0.0
    rows, person, position, _ = times_in_table(follow_up, table, id, time, scale, keep_late=True)
    names = _new_columns(follow_up, table, columns, [id, time])
    order = np.lexsort((position, person))
    rows, person, position = rows[order], person[order], position[order] + delay
    moment = np.cumsum(moments(person, position, follow_up.layout.tolerance), dtype=np.intp)

    cut, spots = cut_at_times(follow_up, scale, person, position)
    if len(rows) and spots.late.all():
        warn(
            f"Every time in the table's column {time!r}{', with the lag,' * bool(delay)} is after "
            f"the person's follow-up, so {listing(names)} is missing throughout. Check that the "
            f"times are on the scale {scale!r}, and in its unit."
        )
    frame = cut.frame.copy(deep=False)
    for name in names:
        values = table[name].iloc[rows]
        measured = values.notna().to_numpy()
        _refuse_conflicts(values, measured, moment, table[id].iloc[rows])
        holds = measured if skip_missing else measured | ~np.isin(moment, moment[measured])
        frame[name] = _take(values, in_force(cut, person, spots, holds))
    return cut.with_frame(frame)


def _new_columns(
    follow_up: FollowUp, table: pd.DataFrame, columns: Any, keys: list[Any]
) -> list[Any]:
    names = [c for c in table.columns if c not in keys] if columns is None else as_list(columns)
    if not names:
        raise LexisError("There is no column to add beside id and time. Check the table.")
    for name in names:
        column(table, name, "columns")
    if clashes := [n for n in names if n in follow_up.frame.columns or n in RESERVED_COLUMNS]:
        raise LexisError(
            f"The follow-up already has the column {listing(clashes)}. Rename it in the table, "
            "or choose the others with columns=."
        )
    return names


def _refuse_conflicts(
    values: "pd.Series[Any]", measured: Bools, moment: Ints, ids: "pd.Series[Any]"
) -> None:
    known = np.flatnonzero(measured)
    tied = np.flatnonzero(np.diff(moment[known]) == 0)
    first, second = known[tied], known[tied + 1]
    differs = np.asarray(values.array[first] != values.array[second], dtype=bool)
    if differs.any():
        raise LexisError(
            f"The column {values.name!r} has different values for one person at the same time in "
            f"{count(int(differs.sum()), 'place')} ({name_ids(ids.iloc[first[differs]])}). "
            "Keep one of them, or their mean."
        )


def _take(values: "pd.Series[Any]", rows: Ints) -> Any:
    """The values in `rows`, missing at -1. Whole numbers and booleans then become nullable."""
    if values.dtype.kind in "iub" and (rows < 0).any():
        values = values.convert_dtypes()
    return values.reset_index(drop=True).reindex(rows).reset_index(drop=True)
