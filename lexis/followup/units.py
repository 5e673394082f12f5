"""A user's times in the unit of the follow-up, and what their sizes and names suggest.

A calendar scale shares that unit: a date is its decimal year times the units in a year. So a change
of unit multiplies every scale by one factor, and changes nothing else.
"""

import re
from typing import Any

import numpy as np

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError, check_choice
from lexis.core.options import Unit
from lexis.core.times import DAYS_PER_UNIT, DAYS_PER_YEAR, EPOCH_YEAR, Times, as_written, read_times

OLDEST = 125
# No position on a calendar scale is below this, and no age in years above it.
EARLIEST_YEAR = 1000.0
# The decimal years that may be placeholders: those of 2999 to the end of 9999.
FAR_YEARS = (2999.0, 10_001.0)
# Calendar time is within these years, even in data that are shifted to hide people's identity.
CALENDAR_YEARS = (1800, 2300)

_AGE = re.compile(r"(.*[_. ])?(age|[aå]lder|alter|edad|leeftijd)([_. \d].*|in|out|dx)?", re.I)
_CALENDAR = re.compile(r"(.*[_. ])?(per|period|year|yr|cal|calendar)([_. \d].*)?", re.I)
_NAMES_OF_TIME = ("age", "agegroup", "age_group", "year", "period")


def check_unit(unit: Any) -> None:
    """Refuse a `unit=` that is neither None nor the name of one."""
    if unit is not None:
        check_choice("unit", unit, Unit)


def require_unit(unit: str | None, what: str) -> None:
    """Refuse `what` beside follow-up from bare numbers."""
    if unit is None:
        raise LexisError(
            f"{what} has no meaning on scales without a unit. Say which they are in, as in "
            "lexis.Lexis(..., unit='days') or unit='years'."
        )


def year_in(unit: str | None) -> float:
    """The length of a year in a unit. Times with no unit count as years."""
    return DAYS_PER_YEAR / DAYS_PER_UNIT[unit or "years"]


def read_in_unit(values: Any, what: str, unit: str | None) -> Times:
    """Read times. Numbers are in the unit already; dates and time differences are put in it."""
    times = read_times(values, what)
    if times.days is not None:
        return Times(on_calendar(times.days, unit), times.days)
    if times.elapsed is None:
        return Times(as_written(times.values))
    lengths = times.elapsed / DAYS_PER_UNIT[unit or "years"]
    return Times(np.where(np.isnan(lengths), times.values, lengths), elapsed=times.elapsed)


def on_calendar(days: Floats, unit: str | None) -> Floats:
    """Days since 1970-01-01 as positions on a calendar scale in the unit."""
    return EPOCH_YEAR * year_in(unit) + days / DAYS_PER_UNIT[unit or "years"]


def are_calendar_years(values: Floats) -> bool:
    """Whether plain numbers are surely decimal years."""
    return bool(((values > CALENDAR_YEARS[0]) & (values < CALENDAR_YEARS[1])).all())


def are_decimal_years(times: Times, unit: str | None) -> bool:
    """Whether times that stand beside dates are years, where the dates are in another unit."""
    if not times.are_numbers or year_in(unit) == 1:
        return False
    known = times.values[np.isfinite(times.values)]
    return bool(len(known) and CALENDAR_YEARS[0] < np.median(known) < CALENDAR_YEARS[1])


def packed_dates(numbers: Floats) -> Floats:
    """The numbers that are dates written as yyyymmdd, if most are; otherwise none."""
    if not (numbers > CALENDAR_YEARS[0] * 10_000).any():
        return np.empty(0)
    # 0, -9 and 99999999 are codes for no date; a month or day of 00 or 99 is an unknown one.
    numbers = numbers[(numbers > 0) & (numbers < CALENDAR_YEARS[1] * 10_000)]
    year, month, day = numbers // 10_000, numbers // 100 % 100, numbers % 100
    packed = (year >= CALENDAR_YEARS[0]) & np.isin(month, [*range(13), 99])
    packed &= np.isin(day, [*range(32), 99])
    return numbers[packed] if (packed & (month > 0)).any() and packed.mean() >= 0.8 else np.empty(0)


def is_named_as_age(name: Any) -> bool:
    """Whether a name suggests an age, as "age_dx" does."""
    return bool(_AGE.fullmatch(str(name)))


def is_named_as_calendar(name: Any) -> bool:
    """Whether a name suggests calendar time, as "year_dx" does."""
    return bool(_CALENDAR.fullmatch(str(name)))


def is_named_as_time(name: Any) -> bool:
    """Whether a name is plainly that of current age or calendar time, as "age_dx" is not."""
    return str(name).casefold() in _NAMES_OF_TIME
