"""The times that a user gives for rows: columns, differences, dates and placeholders."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats
from lexis.core.columns import per_row
from lexis.core.errors import LexisError, count, listing, name_ids, unknown, worded
from lexis.core.times import DAYS_PER_UNIT, Times, years_of
from lexis.followup.units import FAR_YEARS, OLDEST, are_decimal_years, packed_dates, read_in_unit

# Registers write "still alive" as 2999-12-31, 9999-12-31, or the last date their software holds.
_PLACEHOLDER_YEAR = 2150.0


@dataclass(frozen=True)
class GivenTimes:
    """A time for each row, with the columns that it was made from.

    A difference keeps in `later` the times that it subtracts from, and the others in `earlier`.
    `in_table` says that the column is a long table's, and not the follow-up's own.
    """

    times: Times
    columns: tuple[Any, ...]
    argument: str
    later: Times | None = None
    earlier: Times | None = None
    in_table: bool = False

    @property
    def days(self) -> Floats | None:
        """The dates that the times are, or count up to, in days since 1970."""
        return (self.later or self.times).days

    @property
    def from_dates(self) -> bool:
        """Whether these are dates or time differences, and so bring a unit of their own."""
        return self.days is not None or self.times.elapsed is not None

    @property
    def timed(self) -> bool:
        """Whether some of the dates or time differences are finer than a day."""
        both = (self.times.days, self.times.elapsed)
        return any((days[np.isfinite(days)] % 1).any() for days in both if days is not None)

    @property
    def part_of_day(self) -> Floats:
        """How far into its day each date is: 0 for one with no hour, and NaN for a number."""
        if self.days is None:
            return np.full(len(self.times.values), np.nan)
        with np.errstate(invalid="ignore"):  # NaN is right for an infinite date too
            return self.days - np.floor(self.days)

    def placeholders(self, entry_year: Any = np.nan) -> Bools:
        """Marks the times that are, or count up to, a far date that stands for "never"."""
        if self.days is None:
            return np.zeros(len(self.times.values), dtype=bool)
        if self.earlier is not None and self.earlier.days is not None:
            entry_year = np.fmax(entry_year, years_of(self.earlier.days))
        return years_of(self.days) > last_real_year(entry_year)

    @property
    def source(self) -> str:
        """Where a user should look."""
        named = "the table's " * self.in_table + f"column {listing(dict.fromkeys(self.columns))}"
        return named if self.columns else self.argument


def last_real_year(entry_year: Any) -> Floats:
    """Any later date is a placeholder: late in itself, and more than a life after the entry."""
    years: Floats = np.fmin(np.fmax(entry_year + OLDEST, _PLACEHOLDER_YEAR), FAR_YEARS[0] - 1)
    return years


def within_day(moment: Floats | None, date: Floats | None) -> Any:
    """Marks the moments that are at some hour of a date that has none. Both are in days."""
    if moment is None or date is None:
        return np.False_
    return (np.floor(moment) == date) & (moment > date)


def given_times(
    frame: pd.DataFrame, value: Any, argument: str, unit: str | None = None
) -> GivenTimes:
    """Read a column name, a difference "a - b", a number or date, an array, or a Series."""
    if not isinstance(value, str):
        times = read_in_unit(per_row(frame, value, argument), argument, unit)
        named = isinstance(value, pd.Series) and value.name in frame.columns
        return GivenTimes(times, (value.name,) if named else (), argument)
    if single := _operand(frame, value, argument, unit):
        return single
    unread = value
    for dash in sorted(re.finditer(" - |-", value), key=lambda found: -len(found.group())):
        sides = value[: dash.start()].strip(), value[dash.end() :].strip()
        left, right = (_operand(frame, side, argument, unit) for side in sides)
        if left and right:
            columns = left.columns + right.columns
            if not columns and dash.group() == "-":
                raise LexisError(
                    f"{argument} is {value!r}, which is neither a column nor a whole date. "
                    "Write a date as YYYY-MM-DD."
                )
            refuse_packed_dates(left, right)
            times = difference(left, right, unit)
            return GivenTimes(times, columns, argument, left.times, right.times)
        if unread == value and (left or right):
            unread = sides[1] if left else sides[0]
    raise unknown("column", unread, frame.columns, f"(given as {argument})")


def _operand(frame: pd.DataFrame, text: str, argument: str, unit: str | None) -> GivenTimes | None:
    if text in frame.columns:
        times = read_in_unit(frame[text], f"The column {text!r}", unit)
        return GivenTimes(times, (text,), argument)
    try:
        one = read_in_unit(text, argument, unit)
    except LexisError:
        return None
    if not np.isfinite(one.values[0]):
        return None
    days = None if one.days is None else one.days.repeat(len(frame))
    return GivenTimes(Times(one.values.repeat(len(frame)), days), (), argument)


def difference(left: GivenTimes, right: GivenTimes, unit: str | None) -> Times:
    """A date with no hour is the whole day, so it is not before any hour of that day."""
    later, earlier, days_per_unit = left.times, right.times, DAYS_PER_UNIT[unit or "years"]
    if later.days is not None and earlier.days is not None:
        days = np.where(within_day(earlier.days, later.days), 0.0, later.days - earlier.days)
        return Times(days / days_per_unit, elapsed=days)
    if later.days is not None and earlier.elapsed is not None:
        return Times(later.values - earlier.values, later.days - earlier.elapsed)
    values = later.values - earlier.values
    if later.elapsed is not None and earlier.elapsed is not None:
        return Times(values, elapsed=later.elapsed - earlier.elapsed)
    if later.days is None and earlier.days is None:
        are_numbers = later.are_numbers and earlier.are_numbers
        return Times(values, elapsed=None if are_numbers else values * days_per_unit)
    for number in (left, right):
        if are_decimal_years(number.times, unit):
            raise LexisError(
                f"{number.source} looks like decimal years, but the dates beside it are taken in "
                f"{unit}. Give dates; lexis.to_dates makes them from decimal years."
            )
    return Times(values)


def refuse_packed_dates(*given: GivenTimes) -> None:
    """Numbers such as 20010203 are dates, and their differences are no lengths of time."""
    for each in given:
        if not each.from_dates and len(packed := packed_dates(each.times.values)):
            raise LexisError(
                f"{each.source} has {packed[0]:.0f} and the like, which is neither a date nor a "
                "time to subtract: it looks like a date written as yyyymmdd. Fill in any day or "
                "month of 00 or 99, and "
                + worded(
                    "convert it with pd.to_datetime(..., format='%Y%m%d').",
                    "read it with --dates COL=%Y%m%d.",
                )
            )


def complete(given: GivenTimes, ids: Any) -> GivenTimes:
    """The same times, if none is missing."""
    absent = ~np.isfinite(given.times.values)
    if absent.any():
        raise LexisError(
            f"{given.argument} is missing or infinite in {count(int(absent.sum()), 'record')} "
            f"({name_ids(ids[absent])}). Fill in {given.source}, or drop these rows."
        )
    return given
