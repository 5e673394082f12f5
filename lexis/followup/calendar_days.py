"""Where the days and years of the calendar begin on a scale made from dates.

Epi's decimal year, 1970 + days / 365.25, puts 1 January up to half a day before its whole year, and
31 December at least three quarters of a day before. A shift of 5/8 of a day moves every whole year
from 1901 to 2099 between those two dates, and changes no duration. A date then stands for the
middle of its day, and a break or a lower limit at that date for the day's start.

Days here count from 1970-01-01, before the shift.
"""

import numpy as np

from lexis.core.arrays import Bools, Floats
from lexis.core.dates import DAYS_PER_YEAR, EPOCH_YEAR

DATE_SHIFT = 0.625
# Among times of day, a date with no hour is its midnight, so the day must begin a moment before.
_MOMENT = 5 / 86_400
_ROUNDING = 1e-7


def start_of_day(days: Floats, timed: bool) -> Floats:
    """Where each date begins; 1 January begins at its whole year. A time of day stays as it is."""
    if timed:
        start = days - _MOMENT
    else:
        whole_year = np.round(days / DAYS_PER_YEAR) * DAYS_PER_YEAR - DATE_SHIFT
        start = np.where((whole_year < days) & (whole_year > days - 1), whole_year, days - 0.5)
    return np.where(np.floor(days) == days, start, days)


def first_of_january(years: Floats) -> Floats:
    """The day on which the year nearest to each decimal year begins; NaN if there is none."""
    known = np.abs(years) < 10_000
    since_epoch = np.where(known, np.round(years) - EPOCH_YEAR, 0).astype("int64")
    return np.where(known, since_epoch.astype("M8[Y]").astype("M8[D]").astype("int64"), np.nan)


def turn_of_year(years: Floats, timed: bool) -> Floats:
    """Where each whole year really begins, in years: later, among times of day or before 1901."""
    start = start_of_day(first_of_january(years), timed) + DATE_SHIFT
    turn = EPOCH_YEAR + start / DAYS_PER_YEAR
    return np.where(are_whole(years) & (turn > years + _ROUNDING), turn, years)


def is_new_year(years: Floats) -> Bools:
    """Marks the whole years, and the decimal years of 1 January."""
    is_first_day: Bools = np.abs(days_of(years) - first_of_january(years)) < _ROUNDING
    return are_whole(years) | is_first_day


def days_of(years: Floats) -> Floats:
    """The days that Epi's decimal years stand for."""
    return (years - EPOCH_YEAR) * DAYS_PER_YEAR


def are_whole(numbers: Floats) -> Bools:
    """Marks the whole numbers, but for rounding."""
    with np.errstate(invalid="ignore"):
        whole: Bools = np.abs(numbers - np.rint(numbers)) < _ROUNDING
    return whole


def dates_behind(years: Floats) -> Floats | None:
    """The days of which `to_years` made these numbers, if it did. Whole years are no dates."""
    known = years[np.isfinite(years)]
    if are_whole(known).all() or not are_whole(days_of(known)).all():
        return None
    return np.round(days_of(years))
