"""From the constructor's `entry`, `exit` and `duration` to each row's start and length."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats
from lexis.core.columns import per_row
from lexis.core.dates import PLACEHOLDER_YEAR, Times
from lexis.core.errors import LexisError, count, listing, name_ids, unknown, warn
from lexis.core.tolerance import time_tolerance
from lexis.followup.records import RESERVED_COLUMNS
from lexis.followup.units import CALENDAR_YEARS, OLDEST, in_unit, read_in_unit, year_in

# No position on a calendar scale is below this, and no age in years above it.
EARLIEST_YEAR = 1000.0
# The decimal years that may be placeholders: those of 2999 to the end of 9999.
FAR_YEARS = (2999.0, 10_001.0)


@dataclass(frozen=True)
class GivenTimes:
    """A time for each row, with the columns that it was made from.

    A difference keeps in `later` the times that it subtracts from, and the others in `earlier`.
    """

    times: Times
    columns: tuple[str, ...]
    argument: str
    later: Times | None = None
    earlier: Times | None = None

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

    def placeholders(self, entry_year: Any = np.nan) -> Bools:
        """Marks the times that are, or count up to, a far date that stands for "never"."""
        if self.days is None:
            return np.zeros(len(self.times.values), dtype=bool)
        if self.earlier is not None and self.earlier.days is not None:
            entry_year = np.fmax(entry_year, _years(self.earlier.days))
        return _years(self.days) > last_real_year(entry_year)

    @property
    def source(self) -> str:
        """Where a user should look."""
        return f"column {listing(self.columns)}" if self.columns else self.argument


@dataclass(frozen=True)
class Timing:
    """Each row's start on each scale and its length, which may be zero.

    `replaced` holds the user's columns that give way to the scales and `lex_dur`.
    """

    starts: dict[str, Floats]
    duration: Floats
    tolerance: float
    replaced: tuple[str, ...] = ()
    unit: str | None = None
    dated: frozenset[str] = frozenset()
    timed: bool = False
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)


def last_real_year(entry_year: Any) -> Floats:
    """Any later date is a placeholder: late in itself, and more than a life after the entry."""
    years: Floats = np.fmin(np.fmax(entry_year + OLDEST, PLACEHOLDER_YEAR), FAR_YEARS[0] - 1)
    return years


def within_day(moment: Floats | None, date: Floats | None) -> Any:
    """Marks the moments that are at some hour of a date that has none. Both are in days."""
    if moment is None or date is None:
        return np.False_
    return (np.floor(moment) == date) & (moment > date)


def _years(days: Floats) -> Floats:
    return in_unit(Times(days, days), "years").values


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
            times = _difference(left.times, right.times, unit)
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


def _difference(later: Times, earlier: Times, unit: str | None) -> Times:
    """A date with no hour is the whole day, so it is not before any hour of that day."""
    if later.days is not None and earlier.days is not None:
        days = np.where(within_day(earlier.days, later.days), 0.0, later.days - earlier.days)
        return in_unit(Times(days, elapsed=days), unit)
    values = later.values - earlier.values
    if later.elapsed is not None and earlier.elapsed is not None:
        return Times(values, elapsed=later.elapsed - earlier.elapsed)
    return Times(values)


def refuse_packed_dates(*given: GivenTimes) -> None:
    """Numbers such as 20010203 are dates, and their differences are no lengths of time."""
    for each in given:
        numbers = each.times.values
        if each.from_dates or not (numbers > CALENDAR_YEARS[0] * 10_000).any():
            continue
        # 0, -9 and 99999999 are codes for no date; a month or day of 00 or 99 is an unknown one.
        numbers = numbers[(numbers > 0) & (numbers < CALENDAR_YEARS[1] * 10_000)]
        year, month, day = numbers // 10_000, numbers // 100 % 100, numbers % 100
        packed = (year >= CALENDAR_YEARS[0]) & np.isin(month, [*range(13), 99])
        packed &= np.isin(day, [*range(32), 99])
        if (packed & (month > 0)).any() and packed.mean() >= 0.8:
            raise LexisError(
                f"{each.source} has {numbers[packed][0]:.0f} and the like, which is neither a date "
                "nor a time to subtract: it looks like a date written as yyyymmdd. Fill in any day "
                "or month of 00 or 99, and convert it with pd.to_datetime(..., format='%Y%m%d')."
            )


def read_timing(
    frame: pd.DataFrame, ids: Any, entry: Any, exit: Any, duration: Any, unit: str | None
) -> Timing:
    """Check that the scales are complete and agree, and put them in one form."""
    entries = _read_scales(frame, ids, entry, "entry", unit)
    exits = _read_scales(frame, ids, exit, "exit", unit)
    if not entries and len(exits) == 1 and duration is None:
        entries = {scale: _zero_entry(scale, given) for scale, given in exits.items()}
    lengths = {
        f"scale {scale!r}": _length(entries[scale], exits[scale], unit)
        for scale in entries
        if scale in exits
    }
    if duration is not None:
        lengths["duration"] = complete(given_times(frame, duration, "duration", unit), ids)
    if not lengths or not (entries or exits):
        raise LexisError(
            "Nothing gives both a time scale and the length of follow-up. Name one scale in both "
            "entry and exit, as in entry={'age': 'age_in'}, exit={'age': 'age_out'}, or give "
            "entry and duration."
        )
    every = [*entries.values(), *exits.values(), *lengths.values()]
    refuse_packed_dates(*every)
    _refuse_dates_as_lengths(entries, exits, lengths.get("duration"), ids, unit)
    tolerance = time_tolerance(*(given.times.values for given in every))
    length = _agreed_length(lengths, ids, tolerance)
    starts = {scale: given.times.values for scale, given in entries.items()}
    starts |= {s: given.times.values - length for s, given in exits.items() if s not in entries}
    _warn_of_far_ends(entries, [*exits.values(), *lengths.values()], length, ids, unit)
    replaced = [s for s in starts if _replaces_column(frame, s, entries.get(s), exits.get(s))]
    if "duration" in lengths and "lex_dur" in lengths["duration"].columns:
        replaced.append("lex_dur")
    if unit is None and any(given.from_dates for given in every):
        unit = "years"
        _warn_of_other_units(exits | entries, ids)
    timed = any(given.timed for given in every)
    dated = _dated_scales(exits | entries, list(lengths.values()), timed)
    return Timing(starts, length, tolerance, tuple(replaced), unit, dated, timed)


def _length(entry: GivenTimes, exit: GivenTimes, unit: str | None) -> GivenTimes:
    times = _difference(exit.times, entry.times, unit)
    same_day = within_day(entry.days, exit.days) & (times.values < 0)
    times = Times(np.where(same_day, 0.0, times.values), elapsed=times.elapsed)
    return GivenTimes(times, entry.columns + exit.columns, "entry and exit")


def _dated_scales(
    origins: dict[str, GivenTimes], lengths: list[GivenTimes], timed: bool
) -> frozenset[str]:
    """The scales that start at a date, a difference of dates or 0, and run for whole days."""
    in_days = any(length.from_dates for length in lengths)
    return frozenset(
        scale
        for scale, origin in origins.items()
        if origin.times.days is not None
        or (not timed and (origin.from_dates or (in_days and not origin.times.values.any())))
    )


def _warn_of_other_units(origins: dict[str, GivenTimes], ids: Any) -> None:
    """Dates have made the follow-up years, which a scale given as numbers may not be in."""
    for scale, origin in origins.items():
        values = origin.times.values
        odd = (values > OLDEST) & ((values < EARLIEST_YEAR) | (values > CALENDAR_YEARS[1]))
        if not origin.from_dates and odd.mean() > 0.5:
            warn(
                f"Dates and time differences are taken in years, but {scale!r} has values such as "
                f"{values[odd][0]:.6g} ({name_ids(ids[odd])}). Say which unit {origin.source} is "
                "in, as in unit='days' or unit='years'."
            )


def check_scale_name(name: Any) -> None:
    """Refuse what cannot name a time scale."""
    if not isinstance(name, str) or not name or name in RESERVED_COLUMNS:
        raise LexisError(f"{name!r} cannot name a time scale. Use a name such as 'age'.")


def _read_scales(
    frame: pd.DataFrame, ids: Any, scales: Any, side: str, unit: str | None
) -> dict[str, GivenTimes]:
    if scales is None:
        return {}
    if not isinstance(scales, Mapping):
        example = scales if isinstance(scales, str) else "column"
        raise LexisError(f"{side} must name its time scale, as in {side}={{'time': {example!r}}}.")
    for name in scales:
        check_scale_name(name)
    return {
        name: complete(given_times(frame, value, f"{side}[{name!r}]", unit), ids)
        for name, value in scales.items()
    }


def complete(given: GivenTimes, ids: Any) -> GivenTimes:
    """The same times, if none is missing."""
    absent = ~np.isfinite(given.times.values)
    if absent.any():
        raise LexisError(
            f"{given.argument} is missing or infinite in {count(int(absent.sum()), 'record')} "
            f"({name_ids(ids[absent])}). Fill in {given.source}, or drop these rows."
        )
    return given


def _zero_entry(scale: str, exit: GivenTimes) -> GivenTimes:
    if exit.times.days is not None:
        raise LexisError(
            f"{exit.argument} is a date, so follow-up cannot start at 0. Give the date of entry "
            f"too, as entry={{{scale!r}: 'column'}}."
        )
    return GivenTimes(Times(np.zeros(len(exit.times.values))), (), "entry")


def _agreed_length(lengths: dict[str, GivenTimes], ids: Any, tolerance: float) -> Floats:
    for name, given in lengths.items():
        backwards = given.times.values < -tolerance
        if backwards.any():
            fault = (
                "duration is negative" if name == "duration" else f"exit is before entry on {name}"
            )
            raise LexisError(
                f"{fault} in {count(int(backwards.sum()), 'record')} "
                f"({name_ids(ids[backwards])}). Check {given.source}, or drop these rows."
            )
    (first_name, first), *others = lengths.items()
    for name, other in others:
        gap = np.abs(other.times.values - first.times.values)
        if (differs := gap > tolerance).any():
            raise LexisError(
                f"{first_name} and {name} disagree on the duration of "
                f"{count(int(differs.sum()), 'record')} ({name_ids(ids[differs])}), by up to "
                f"{gap.max():.6g}. Check {first.source} against {other.source}: all scales need "
                "the same unit. If one is rounded, give the exit on the other scale only."
            )
    return np.where(first.times.values > tolerance, first.times.values, 0.0)


def _refuse_dates_as_lengths(
    entries: dict[str, GivenTimes],
    exits: dict[str, GivenTimes],
    duration: GivenTimes | None,
    ids: Any,
    unit: str | None,
) -> None:
    """A date that is counted from 0, or from an age, would give two thousand years."""
    if duration is not None and duration.times.days is not None:
        raise LexisError(
            f"duration holds dates ({duration.source}), not lengths of time. Give them as exit, "
            "or as a difference, as in duration='exit - entry'."
        )
    for scale, entry in entries.items():
        if scale not in exits or exits[scale].times.days is None or entry.times.days is not None:
            continue
        if (early := entry.times.values < EARLIEST_YEAR * year_in(unit)).any():
            raise LexisError(
                f"{exits[scale].argument} is a date, but {entry.argument} is no calendar time "
                f"({name_ids(ids[early])}). Give the date of entry, or make the exit a difference "
                "of dates, as in 'exit - birth'."
            )


def _warn_of_far_ends(
    entries: dict[str, GivenTimes],
    ends: list[GivenTimes],
    length: Floats,
    ids: Any,
    unit: str | None,
) -> None:
    placeholder = (
        "seems to use a far date for 'still followed'. End the follow-up with lx.window, or with "
        "end= in Lexis.from_dates."
    )
    too_long = (
        f"holds dates, so the length of follow-up must be in {unit or 'years'}. If it is in days, "
        "pass unit='days'."
    )
    entered = [_years(entry.days) for entry in entries.values() if entry.days is not None]
    entry_year = entered[0] if entered else np.nan
    suspects = [(end.placeholders(entry_year), end, placeholder) for end in ends] + [
        (
            (entry.times.values + length) / year_in(unit) > last_real_year(entry_year),
            entry,
            too_long,
        )
        for entry in entries.values()
        if entry.times.days is not None
    ]
    for endless, given, cause in suspects:
        if endless.any():
            named = f"column {given.columns[0]!r}" if given.columns else given.argument
            warn(
                f"Follow-up runs beyond the year {PLACEHOLDER_YEAR:.0f} in "
                f"{count(int(endless.sum()), 'record')} ({name_ids(ids[endless])}): {named} {cause}"
            )
            return


def _replaces_column(frame: pd.DataFrame, scale: str, *ends: GivenTimes | None) -> bool:
    if scale not in frame.columns:
        return False
    for given in filter(None, ends):
        if scale in given.columns or np.array_equal(frame[scale].to_numpy(), given.times.values):
            return True
    raise LexisError(
        f"The time scale {scale!r} would overwrite the column {scale!r}, which it is not built "
        "from. Give the scale another name, or rename the column."
    )
