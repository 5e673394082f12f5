"""The checks that refuse follow-up which cannot be what was meant.

They go by names and sizes, so they never change a reading, and a declaration overrules each:
`unit=` or `kinds=` in the constructor, and `end=` or `max_age=` in `from_dates`.
"""

import datetime as dt
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from lexis.core.arrays import Bools, Floats
from lexis.core.errors import LexisError, count, name_ids, worded
from lexis.core.options import ScaleKind, Unit
from lexis.core.times import DAYS_PER_YEAR, to_dates, years_of
from lexis.followup.build.given_times import GivenTimes, last_real_year
from lexis.followup.layout import Layout
from lexis.followup.units import (
    CALENDAR_YEARS,
    EARLIEST_YEAR,
    OLDEST,
    is_named_as_age,
    is_named_as_calendar,
    year_in,
)

_BIRTH = re.compile(r".*(birth|born|dob|dobth).*", re.I)
_SHORT_UNIT = re.compile(r"(.*[_. ])?(day|week|month)s?([_. ].*)?", re.I)
_ADULT = 15
_EMPTY_DATE_YEAR = 1900.01
_LONG_AGO = 50
_DAYS_IN_A_MONTH, _MANY = 28, 10
# A last date this many years beyond today, and beyond every other date, was never observed.
_FAR_AHEAD = 10


def empty_date_year(entry: Any) -> Any:
    """Any earlier date is a code: databases write an empty date as 1900-01-01 or before."""
    return np.minimum(_EMPTY_DATE_YEAR, entry - _LONG_AGO)


def far_dates(stop: Floats, entry: Floats) -> Bools:
    """Marks the ends of follow-up, in decimal years, that stand for "still followed"."""
    far: Bools = stop > last_real_year(entry)
    last = stop.max(initial=-np.inf)
    if far.any() or last < dt.date.today().year + _FAR_AHEAD:
        return far
    at_last: Bools = stop > last - 1 / DAYS_PER_YEAR
    is_round = at_last.sum() > 1 or abs(last - round(last)) < 2 / DAYS_PER_YEAR
    others = np.fmax.reduce(np.append(stop[~at_last], entry), initial=-np.inf)
    return at_last if is_round and last > others + _FAR_AHEAD else far


def refuse_far_dates(far: Bools, stop: Floats, ids: Any, source: str, remedy: str) -> None:
    """Refuse follow-up until the marked dates."""
    if far.any():
        raise LexisError(
            f"Follow-up runs until {str(to_dates(stop[far].max()))[:10]} in "
            f"{count(int(far.sum()), 'row')} ({name_ids(ids[far])}): in {source}, a far date seems "
            f"to stand for 'still followed'. {remedy}"
        )


def check_scales(
    entries: Mapping[str, GivenTimes],
    exits: Mapping[str, GivenTimes],
    length: GivenTimes,
    ids: Any,
    unit: Unit | None,
    declared: Mapping[str, ScaleKind],
) -> None:
    """Refuse the constructor's times where they seem to hold a code, or to mix units."""
    has_dates = any(given.from_dates for given in (*entries.values(), *exits.values(), length))
    if not declared:
        _refuse_far_ends(entries, [*exits.values(), length], ids)
    for scale, origin in (dict(exits) | dict(entries)).items():
        start = origin.times.values - (0.0 if scale in entries else length.times.values)
        span = start, start + length.times.values
        # A scale with both its ends given cannot have another unit than its length.
        is_carried = not (scale in entries and scale in exits)
        if declared.get(scale) == "age" and (unit or has_dates):
            _refuse_impossible_ages(scale, origin, length, span, ids, unit or "years")
        if scale in declared:
            continue
        if origin.from_dates:
            if is_carried and not length.from_dates:
                _refuse_days_as_years(origin, length, span, ids, unit)
        elif has_dates and unit is None:
            _refuse_other_unit(scale, origin, ids)
        elif is_carried:
            _refuse_years_in_other_unit(scale, origin, length, span, ids, unit)
        if _seems_age(scale, origin, start / year_in(unit), bool(unit or has_dates), is_carried):
            _refuse_impossible_ages(scale, origin, length, span, ids, unit or "years")


def _refuse_far_ends(entries: Mapping[str, GivenTimes], ends: list[GivenTimes], ids: Any) -> None:
    entered = [years_of(entry.days) for entry in entries.values() if entry.days is not None]
    for end in ends:
        if end.days is None:
            continue
        stop, counted_from = years_of(end.days), end.earlier.days if end.earlier else None
        known = entered or [stop * np.nan if counted_from is None else years_of(counted_from)]
        remedy = "Put the last day of the study in its place" + worded(
            ", or give that as end= to Lexis.from_dates. If the dates are real, declare the scale "
            "with kinds=.",
            ".",
        )
        refuse_far_dates(far_dates(stop, known[0]), stop, ids, end.source, remedy)


def _seems_age(
    scale: str, origin: GivenTimes, start: Floats, has_unit: bool, is_carried: bool
) -> bool:
    is_named = is_named_as_age(scale) or any(map(is_named_as_age, origin.columns))
    is_adult = bool(_ADULT <= np.median(start) <= OLDEST)
    if origin.earlier is not None and origin.from_dates and origin.times.days is None:
        return is_named or is_adult or bool(_BIRTH.fullmatch(str(origin.columns[-1])))
    # With no unit, ages may well be in days, unless they start as adults' do in years.
    return is_named and (has_unit or (is_carried and is_adult and bool(start.max() <= OLDEST)))


def _refuse_impossible_ages(
    scale: str,
    origin: GivenTimes,
    length: GivenTimes,
    span: tuple[Floats, Floats],
    ids: Any,
    unit: Unit,
) -> None:
    start, end = (times / year_in(unit) for times in span)
    overrule = worded(
        f"If {scale!r} is no person's age, say so with kinds={{{scale!r}: 'duration'}}."
    )
    if (unborn := start < -1e-9).any():
        raise LexisError(
            f"Follow-up starts before birth, at {scale!r} = {span[0].min():.4g}, in "
            f"{count(int(unborn.sum()), 'record')} ({name_ids(ids[unborn])}). Correct "
            f"{origin.source}. {overrule}"
        )
    if (ancient := end > OLDEST).any():
        raise LexisError(
            f"{worded(repr(scale), 'Time since --origin')} reaches {span[1].max():.4g}, beyond any "
            "age, in "
            f"{count(int(ancient.sum()), 'record')} ({name_ids(ids[ancient])}). All scales share "
            f"one unit: check that {length.source} is in the unit of {origin.source}, and convert "
            f"it if not. {overrule}"
        )


def _refuse_days_as_years(
    origin: GivenTimes, length: GivenTimes, span: tuple[Floats, Floats], ids: Any, unit: Unit | None
) -> None:
    """Beside dates, a length is in years unless `unit=` says otherwise."""
    values, (start, end) = length.times.values, (times / year_in(unit) for times in span)
    odd = np.zeros(len(values), dtype=bool)
    if origin.times.days is not None:
        latest = max(dt.date.today().year, start.max()) + _FAR_AHEAD
        odd = end > (last_real_year(start) if unit else latest)
    if unit is None:
        # Days and months are counted; years of follow-up seldom are.
        are_counts = (values == values.round()).all() and len(np.unique(values)) > 1
        odd |= are_counts and (len(values) >= _MANY or values.max() >= _DAYS_IN_A_MONTH)
        odd |= any(_SHORT_UNIT.fullmatch(str(name)) for name in length.columns)
    if odd.any():
        raise LexisError(
            f"{origin.source} holds dates, so the length of follow-up in {length.source} would be "
            f"in {unit or 'years'}, up to {values[odd].max():.6g} ({name_ids(ids[odd])}). Say "
            "which unit it is in, as in unit='days' or unit='years'."
        )


def refuse_days_as_years(layout: Layout, value: Any, argument: str, longest: float) -> None:
    """Refuse a number of at least `longest` years beside dates, where days may be meant."""
    is_number = isinstance(value, int | float | np.integer | np.floating)
    is_years = is_number and not isinstance(value, np.timedelta64) and layout.unit == "years"
    if is_years and layout.dated and value >= longest:
        raise LexisError(
            f"{argument}={value:g} would be in years, as the follow-up is. Give a time difference, "
            f"such as datetime.timedelta(days={value:g}) or timedelta(days={value:g} * 365.25)."
        )


def _refuse_other_unit(scale: str, origin: GivenTimes, ids: Any) -> None:
    """Dates have made the follow-up years, which a scale given as numbers may not be in."""
    values = origin.times.values
    odd = (values > OLDEST) & ((values < EARLIEST_YEAR) | (values > CALENDAR_YEARS[1]))
    if odd.mean() > 0.5:
        raise LexisError(
            f"Dates and time differences are taken in years, but {scale!r} has values such as "
            f"{values[odd][0]:.6g} ({name_ids(ids[odd])}). Say which unit {origin.source} is "
            "in, as in unit='days' or unit='years'."
        )


def _refuse_years_in_other_unit(
    scale: str,
    origin: GivenTimes,
    length: GivenTimes,
    span: tuple[Floats, Floats],
    ids: Any,
    unit: Unit | None,
) -> None:
    """`unit=` converts no numbers, so ages and calendar times in years would run too fast."""
    values, names = origin.times.values, (scale, *origin.columns)
    low, high = values.min(), values.max()
    are_years = CALENDAR_YEARS[0] < low and high < CALENDAR_YEARS[1]
    are_years &= any(map(is_named_as_calendar, names))
    are_ages = any(map(is_named_as_age, names)) and np.median(values) >= _ADULT and high <= OLDEST
    if year_in(unit) != 1 and (are_years or are_ages):
        kind = "calendar" if are_years else "age"
        raise LexisError(
            f"{scale!r} runs from {low:.6g} to {high:.6g}, which looks like years, but "
            f"unit={unit!r} holds for every scale and converts no numbers. If {origin.source} is "
            f"in years, multiply it by {year_in(unit):g}, or give dates. If it is in {unit}, say "
            f"so with kinds={{{scale!r}: {'duration' if are_years else kind!r}}}."
        )
    if are_years and (far := span[1] > last_real_year(span[0])).any():
        raise LexisError(
            f"{scale!r} looks like calendar years, but reaches {span[1].max():.6g} "
            f"({name_ids(ids[far])}). All scales share one unit: convert {length.source} to "
            f"years. If {scale!r} is no calendar time, say so with kinds={{{scale!r}: 'duration'}}."
        )
