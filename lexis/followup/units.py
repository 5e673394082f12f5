"""A user's times in the unit of the follow-up, and what they were written as.

A calendar scale shares that unit: a date is its decimal year times the units in a year. So a change
of unit multiplies every scale by one factor, and changes nothing else.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from lexis.core.arrays import Floats
from lexis.core.dates import DAYS_PER_UNIT, DAYS_PER_YEAR, EPOCH_YEAR, Times, read_times
from lexis.core.errors import check_choice

OLDEST = 125
# Calendar time is within these years, even in data that are shifted to hide people's identity.
CALENDAR_YEARS = (1800, 2300)
_SINGLE_PRECISION_DIGITS = 7


def check_unit(unit: Any) -> None:
    """Refuse a `unit=` that is neither None nor the name of one."""
    if unit is not None:
        check_choice("unit", unit, tuple(DAYS_PER_UNIT))


def year_in(unit: str | None) -> float:
    """The length of a year in a unit. Times with no unit count as years."""
    return DAYS_PER_YEAR / DAYS_PER_UNIT[unit or "years"]


def read_in_unit(values: Any, what: str, unit: str | None) -> Times:
    """Read times. Numbers are in the unit already; dates and time differences are put in it."""
    times = read_times(values, what)
    if times.days is None and times.elapsed is None:
        return Times(_as_written(times.values))
    return in_unit(times, unit)


def in_unit(times: Times, unit: str | None) -> Times:
    """The same times, with dates and time differences in the unit."""
    days_per_unit = DAYS_PER_UNIT[unit or "years"]
    if times.days is not None:
        return Times(EPOCH_YEAR * year_in(unit) + times.days / days_per_unit, times.days)
    if times.elapsed is None:
        return times
    values = np.where(np.isnan(times.elapsed), times.values, times.elapsed / days_per_unit)
    return Times(values, elapsed=times.elapsed)


def plainly_years(starts: Mapping[str, Floats], duration: Floats) -> bool:
    """Whether some scale can only be in years: calendar time, or the ages of adults."""
    for scale, start in starts.items():
        low = np.fmin.reduce(start, initial=np.inf)
        high = np.fmax.reduce(start + duration, initial=-np.inf)
        if CALENDAR_YEARS[0] < low <= high and np.nanmax(start) < CALENDAR_YEARS[1]:
            return True
        # Children's ages in months start lower, and the weeks of a pregnancy end sooner.
        if re.match("age($|[_.])", scale, re.IGNORECASE) and low >= 15 and 45 < high <= OLDEST:
            return True
    return False


def _as_written(values: Floats) -> Floats:
    """Undo single precision, in which 0.3 is 0.30000001, whether or not it was widened since."""
    size = np.abs(values)
    plausible = (size > 1e-9) & (size < 1e5)
    single = np.where(plausible, values, 0.0).astype(np.float32)
    rows = np.flatnonzero((single == values) & (single != np.round(single)))
    if not len(rows):
        return values
    shift = 10.0 ** (_SINGLE_PRECISION_DIGITS - 1 - np.floor(np.log10(size[rows])))
    decimal = np.round(values[rows] * shift) / shift
    written = values.copy()
    written[rows] = np.where(decimal.astype(np.float32) == single[rows], decimal, values[rows])
    return written
