"""Covariates that change over time, from a long table of measurements."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Ints
from lexis.core.chunks import progress_bar, report_progress
from lexis.core.columns import as_frame, as_list, column
from lexis.core.errors import LexisError, count, listing, name_ids, warn
from lexis.followup.build.plausibility import refuse_days_as_years
from lexis.followup.columns import value_changes
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import RESERVED_COLUMNS
from lexis.followup.person_times import cut_at_times, in_force, starts_of_ties, times_in_table

_STEPS_BEFORE_COLUMNS = 3


@progress_bar("Adding covariates")
def add_covariates(
    follow_up: FollowUp,
    table: Any,
    id: Any,
    time: Any,
    scale: str | None,
    columns: Any,
    lag: Any,
    skip_missing: bool,
    before_entry: bool,
) -> FollowUp:
    """Cut at each measurement, and give each record the latest value known at its start."""
    scale, table = follow_up.layout.scale(scale), as_frame(table, "The table")
    refuse_days_as_years(follow_up.layout, lag, "lag", longest=7)
    delay = follow_up.layout.delay(lag, "lag")
    follow_up, found = times_in_table(
        follow_up, table, id, time, scale, before_entry, keep_late=True
    )
    names = _new_columns(follow_up, table, columns, [id, time])
    report_progress(1, steps := _STEPS_BEFORE_COLUMNS + len(names))
    found = replace(found, time=found.time + delay).select(np.lexsort((found.time, found.person)))
    rows, person = found.row, found.person
    moment = np.cumsum(
        starts_of_ties(person, found.time, follow_up.layout.tolerance), dtype=np.intp
    )
    report_progress(2, steps)

    cut, at = cut_at_times(follow_up, found)
    report_progress(3, steps)
    if len(rows) and at.late.all():
        fate = "unchanged" if set(names) <= set(follow_up.columns) else "missing"
        warn(
            f"Every time in the table's column {time!r}{', with the lag,' * bool(delay)} is after "
            f"the person's follow-up, so {listing(names)} is {fate} throughout. Check that the "
            f"times are on the scale {scale!r}, and in its unit."
        )
    frame = cut.frame.copy(deep=False)
    for done, name in enumerate(names, start=_STEPS_BEFORE_COLUMNS + 1):
        values = table[name].iloc[rows]
        measured = values.notna().to_numpy()
        refuse_conflicts(values, measured, moment, table[id].iloc[rows])
        holds = measured if skip_missing else measured | ~np.isin(moment, moment[measured])
        latest = in_force(cut, person, at, holds)
        if name in cut.frame.columns:
            frame[name] = _updated(cut.frame[name], values, latest)
        else:
            frame[name] = take_or_missing(values, latest)
        report_progress(done, steps)
    return cut.with_frame(frame)


def _new_columns(
    follow_up: FollowUp, table: pd.DataFrame, columns: Any, keys: list[Any]
) -> list[Any]:
    names = [c for c in table.columns if c not in keys] if columns is None else as_list(columns)
    if not names:
        raise LexisError("There is no column to add beside id and time. Check the table.")
    layout, later = follow_up.layout, ~follow_up.first_of_person
    own = {*RESERVED_COLUMNS, *layout.scales, *layout.counts, *layout.exposure_columns}
    own |= set(layout.carried)
    for name in names:
        column(table, name, "columns")
        exists = name in follow_up.frame.columns
        if name in own or (exists and value_changes(follow_up.frame[name], later).any()):
            raise LexisError(
                f"The follow-up already has the column {listing([name])}, and it is no baseline "
                "value to update. Rename it in the table, or choose the others with columns=."
            )
    return names


def _updated(baseline: "pd.Series[Any]", values: "pd.Series[Any]", rows: Ints) -> Any:
    """The values in `rows`, and the baseline's at -1."""
    if isinstance(baseline.dtype, pd.CategoricalDtype):
        known = baseline.cat.categories
        new = pd.Index(values.dropna().unique().tolist()).difference(known)
        _refuse_other_kind(known, new, baseline.name)
        baseline = baseline.cat.add_categories(new)
        values = values.astype(object).astype(baseline.dtype)
    else:
        _refuse_other_kind(baseline, values, baseline.name)
    if baseline.isna().all() and not isinstance(baseline.dtype, pd.CategoricalDtype):
        return take_or_missing(values, rows)
    both = pd.concat([baseline, values] if len(values) else [baseline], ignore_index=True)
    place = np.where(rows < 0, np.arange(len(baseline)), len(baseline) + rows)
    return both.take(place).reset_index(drop=True)


def _refuse_other_kind(baseline: Any, values: Any, name: Any) -> None:
    def kind(column: Any) -> str:
        found = pd.api.types.infer_dtype(np.asarray(column.dropna().unique()))
        return "numbers" if found in ("integer", "floating", "mixed-integer-float") else found

    if baseline.notna().any() and values.notna().any() and kind(baseline) != kind(values):
        raise LexisError(
            f"The column {name!r} holds {kind(baseline)} in the follow-up, but {kind(values)} in "
            "the table. Convert one to the type of the other."
        )


def refuse_conflicts(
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


def take_or_missing(values: "pd.Series[Any]", rows: Ints) -> Any:
    """The values in `rows`, missing at -1. Whole numbers and booleans then become nullable."""
    if values.dtype.kind in "iub" and (rows < 0).any():
        values = values.convert_dtypes()
    return values.reset_index(drop=True).reindex(rows).reset_index(drop=True)
