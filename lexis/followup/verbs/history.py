"""A column fixed at entry, from the rows of a long table that are dated on or before it."""

from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.columns import as_frame, column
from lexis.core.errors import LexisError, check_choice
from lexis.core.options import Take
from lexis.core.times import days_of, to_dates
from lexis.followup.build.plausibility import refuse_days_as_years
from lexis.followup.columns import check_new_columns
from lexis.followup.follow_up import FollowUp
from lexis.followup.person_times import PersonTimes, refuse_unstarted, times_of_history
from lexis.followup.positions import start_of_day
from lexis.followup.verbs.covariates import refuse_conflicts, take_or_missing

# Beside dates, a look-back of so many years is more likely a number of days.
_DAYS_IN_FOUR_WEEKS = 28


def add_history(
    follow_up: FollowUp,
    table: Any,
    name: str,
    id: Any,
    time: Any,
    within: Any,
    value: Any,
    take: str,
    scale: str | None,
    before_entry: bool,
) -> FollowUp:
    """Sum up each person's rows from `within` before entry until entry. Nothing is sorted."""
    layout, scale = follow_up.layout, follow_up.layout.scale(scale)
    check_new_columns(follow_up, name)
    refuse_unstarted(follow_up, scale, "a history")
    table = as_frame(table, "The table")
    values = _values(table, value, take)
    reach = np.inf
    if within is not None and not (isinstance(within, float) and within == np.inf):
        refuse_days_as_years(layout, within, "within", longest=_DAYS_IN_FOUR_WEEKS)
        reach = layout.delay(within, "within")
    follow_up, found = times_of_history(follow_up, table, id, time, scale, before_entry)
    counts = _by_entry(follow_up, found, reach)
    if values is not None:
        counts &= values.notna().to_numpy()[found.row]
    found = found.select(counts)

    frame, person = follow_up.frame.copy(deep=False), follow_up.person
    if values is None or take in ("any", "count"):
        number = np.bincount(found.person, minlength=follow_up.n_persons)[person]
        frame[name] = number > 0 if take == "any" else number
    elif take == "last":
        frame[name] = take_or_missing(values, _last_rows(follow_up, found, values)[person])
    else:
        summary = values.iloc[found.row].groupby(found.person).agg(take)
        frame[name] = take_or_missing(summary, summary.index.get_indexer(pd.Index(person)))
    return follow_up.with_frame(frame)


def _values(table: pd.DataFrame, value: Any, take: str) -> "pd.Series[Any] | None":
    """The column `value`, if `take` has a meaning for it."""
    check_choice("take", take, Take)
    if value is None:
        if take not in ("any", "count"):
            raise LexisError(f"take={take!r} needs the table's column of values, as value=.")
        return None
    values = column(table, value, "value").infer_objects()
    if values.dtype == object and pd.api.types.infer_dtype(values) == "boolean":
        values = values.astype("boolean")
    kind = values.dtype.kind
    if take in ("any", "count"):
        if kind in "biuf" and (values == 0).any() and values.dropna().isin([0, 1]).all():
            raise LexisError(
                f"take={take!r} counts rows, also those in which {value!r} is false or 0. Keep "
                "only the rows that should count, and leave out value=; or use take='max'."
            )
        return values
    is_ordered = take != "mean" and getattr(values.dtype, "ordered", False)
    if take != "last" and kind not in "biufmM" and not is_ordered and values.notna().any():
        raise LexisError(
            f"take={take!r} needs numbers or dates, but {value!r} has the type {values.dtype}. "
            "Convert it with pd.to_numeric or pd.to_datetime, or use take='last'."
        )
    return values


def _by_entry(follow_up: FollowUp, found: PersonTimes, reach: float) -> Bools:
    """Marks the times from `reach` before entry until entry. Dates count by their day."""
    layout, tolerance = follow_up.layout, follow_up.layout.tolerance
    entry = follow_up.start(found.scale)[follow_up.first_of_person]
    are_dates = bool(np.isfinite(found.part_of_day[:1]).any())
    that_day = entry + _to_date_of_entry(follow_up, found.scale, are_dates)
    if are_dates:
        first, last, time = that_day, that_day, found.time - found.part_of_day * layout.day
    else:
        first, last, time = np.minimum(entry, that_day), np.maximum(entry, that_day), found.time
    inside: Bools = time <= (last + tolerance)[found.person]
    inside &= time >= (first - reach - tolerance)[found.person]
    if layout.timed:  # an entry with an hour of its own is before the rest of its day
        limit = np.where(entry > that_day + tolerance, entry + tolerance, np.inf)
        inside &= found.time <= limit[found.person]
    return inside


def _to_date_of_entry(follow_up: FollowUp, scale: str, are_dates: bool) -> Floats | float:
    """The time from each entry to its own date: a study that starts at midnight is before it."""
    layout = follow_up.layout
    calendars = [name for name, kind in layout.kinds.items() if kind == "calendar"]
    if not are_dates and not (calendars and layout.date_shift):
        return 0.0
    years = follow_up.start(scale if are_dates else calendars[0])[follow_up.first_of_person]
    years = years / layout.year
    entry, slack = days_of(years) - layout.date_shift, layout.tolerance / layout.day
    if layout.date_shift:
        date = np.floor(entry + slack)
        date += start_of_day(date + 1, layout.timed) <= entry + slack
    else:
        date = to_dates(years).to_numpy().astype("M8[D]").astype(float)
    return np.asarray((date - entry) * layout.day)


def _last_rows(follow_up: FollowUp, found: PersonTimes, values: "pd.Series[Any]") -> Ints:
    """Each person's latest row, or -1. Rows that tie for it must agree."""
    latest = np.full(follow_up.n_persons, -np.inf)
    np.maximum.at(latest, found.person, found.time)
    last = found.select(found.time >= latest[found.person] - follow_up.layout.tolerance)
    last = last.select(np.argsort(last.person))
    ids = pd.Series(follow_up.person_ids[last.person])
    refuse_conflicts(values.iloc[last.row], np.ones(len(last), dtype=bool), last.person, ids)
    rows = np.full(len(latest), -1)
    rows[last.person] = last.row
    return rows
