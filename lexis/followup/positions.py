"""Breaks, knots and other positions that a user gives for a variable, placed on its scale.

What was given, and the scale's kind, decide the reading. Ranges only ever ground a refusal.

Epi's decimal year, 1970 + days / 365.25, puts 1 January up to half a day before its whole year,
and 31 December at least three quarters of a day before. On a scale made from dates, a shift of 5/8
of a day moves every whole year from 1901 to 2099 between those two dates, and changes no duration.
A date then stands for the middle of its day, and a break or a lower limit at that date for the
day's start. Days here count from 1970-01-01, before the shift.
"""

from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np

from lexis.core.arrays import Bools, Floats
from lexis.core.errors import LexisError, listing
from lexis.core.times import DAYS_PER_YEAR, EPOCH_YEAR, Times, days_of, read_times, years_of
from lexis.followup.layout import Layout
from lexis.followup.units import (
    EARLIEST_YEAR,
    FAR_YEARS,
    are_decimal_years,
    is_named_as_age,
    on_calendar,
    packed_dates,
)

DATE_SHIFT = 0.625
# Among times of day, a date with no hour is its midnight, so the day must begin a moment before.
_MOMENT = 5 / 86_400
_ROUNDING = 1e-7
Range = tuple[float, float]


def read_positions(
    given: Any,
    what: str,
    name: str,
    layout: Layout | None,
    extent: Callable[[], Range],
    made_of: Collection[str] = (),
) -> Floats:
    """Numbers, dates or time differences as values of `name`, whose range `extent` gives.

    A time scale is in the unit of `layout`, and a date on it is the start of its day. So are dates
    for what is `made_of` calendar time, as ``period - age`` is. Any other variable is in years, as
    `to_years` leaves it.
    """
    if isinstance(given, Iterator):
        given = list(given)
    times = read_times(given, what)
    kinds = {} if layout is None or times.days is None else layout.kinds
    calendars = [scale for scale in made_of if kinds.get(scale) == "calendar"]
    if layout is not None and (name in layout.running or calendars):
        refuse_time_as_dose(layout, name, given)
        times = layout.times(given, what)
    elif layout is not None and layout.year != 1 and times.elapsed is not None:
        raise LexisError(
            f"{what}: {name!r} is no time scale, so it is unclear whether a time difference means "
            f"{layout.unit} or years there. Give numbers."
        )
    else:
        layout = None
    if not times.are_numbers or len(packed_dates(times.values)):
        check_kind(times, what, name, layout, extent())
    return times.values if layout is None else as_breaks(times, [*calendars, name][0], layout)


def has_calendar_days(scale: str, layout: Layout) -> bool:
    """Whether a scale is calendar time from real dates, as against decimal years."""
    return bool(layout.date_shift) and layout.kinds.get(scale) == "calendar"


def as_moments(times: Times, scale: str, layout: Layout) -> Times:
    """Times from `Layout.times`, in which a decimal year that `to_years` made is its date again."""
    if not (times.are_numbers and layout.year == 1 and has_calendar_days(scale, layout)):
        return times
    days = dates_behind(times.values)
    return times if days is None else Times(years_of(days + layout.date_shift), days)


def as_breaks(times: Times, scale: str, layout: Layout) -> Floats:
    """Times from `Layout.times` as breaks or lower limits: where those dates and years begin."""
    if not has_calendar_days(scale, layout):
        return times.values
    times = as_moments(times, scale, layout)
    if times.days is None:
        years = times.values / layout.year
        turn = turn_of_year(years, layout.timed)
        return np.where(turn > years, turn * layout.year, times.values)
    return on_calendar(start_of_day(times.days, layout.timed) + layout.date_shift, layout.unit)


def refuse_time_as_dose(layout: Layout, name: str, given: Any) -> None:
    """Refuse a time difference as a value of a cumulative dose."""
    is_dose = name in layout.accruing and layout.accruing[name].kind == "total"
    if is_dose and read_times(given, f"The values of {name!r}").elapsed is not None:
        raise LexisError(f"{name!r} is a cumulative dose, not a time. Give numbers for it.")


def check_kind(times: Times, what: str, name: str, layout: Layout | None, extent: Range) -> None:
    """Refuse dates off a calendar scale, and on one whatever is no calendar time in its unit."""
    check_scale(times, what, name, layout, extent)
    if layout is None or not may_be_calendar(name, layout, extent):
        return
    if len(packed := packed_dates(times.values)):
        raise LexisError(
            f"{what} include {packed[0]:.0f}, which looks like a date written as yyyymmdd. "
            "Give dates, as pd.to_datetime(..., format='%Y%m%d') makes them."
        )
    if layout.year != 1 and name not in layout.kinds:
        return
    if times.elapsed is not None and (np.abs(times.values) < EARLIEST_YEAR * layout.year).any():
        raise LexisError(
            f"{what} are lengths of time, but {name!r} is calendar time. Give dates, or name "
            "a scale such as time since entry."
        )


def check_scale(times: Times, what: str, name: str, layout: Layout | None, extent: Range) -> None:
    """Refuse dates off a calendar scale, and decimal years on one in another unit."""
    (low, high), year = extent, layout.year if layout else 1.0
    if low > high:
        return
    if not may_be_calendar(name, layout, extent):
        if times.days is not None:
            raise LexisError(
                f"{what} are dates, but {name!r} runs from {low:.6g} to {high:.6g} and so is not "
                f"calendar time{' in years' if low / year >= FAR_YEARS[0] else ''}. Give numbers "
                "on that scale, or name the calendar scale."
            )
    elif layout is not None and are_decimal_years(times, layout.unit):
        raise LexisError(
            f"{what} look like decimal years, but {name!r} is calendar time in {layout.unit}. "
            "Give dates; lexis.to_dates makes them from decimal years."
        )


def may_be_calendar(name: str, layout: Layout | None, extent: Range) -> bool:
    """Whether dates have a place on a variable: by its kind, or else unless its range denies it."""
    if layout is not None and name in layout.kinds:
        return layout.kinds[name] == "calendar"
    return is_calendar(extent, layout.year if layout else 1.0)


def is_calendar(extent: Range, year: float) -> bool:
    """Whether a scale with this range can be calendar time."""
    return EARLIEST_YEAR <= extent[0] / year < FAR_YEARS[0]


def refuse_years(
    points: Floats, what: str, name: str, layout: Layout | None, extent: Callable[[], Range]
) -> None:
    """Refuse breaks or knots that miss the follow-up, but would meet it if they were years."""
    if layout is None or layout.year == 1 or name not in layout.scales:
        return
    kind, points = layout.kinds.get(name), points[np.isfinite(points)]
    if not len(points) or not (kind in ("age", "calendar") or is_named_as_age(name)):
        return
    (low, high), year = extent(), layout.year
    if points.max() < low < points.max() * year and points.min() * year < high:
        raise LexisError(
            f"{what} ({listing(points)}) lie below all follow-up: {name!r} is in {layout.unit}, "
            f"and runs from {low:.6g} to {high:.6g}. If they are years, multiply them by "
            f"{year:.10g}, or give dates for calendar time."
        )


def start_of_day(days: Floats, timed: bool) -> Floats:
    """Where each date begins; 1 January begins at its whole year. A time of day stays as it is."""
    if timed:
        start = days - _MOMENT
    else:
        whole_year = np.round(days / DAYS_PER_YEAR) * DAYS_PER_YEAR - DATE_SHIFT
        start = np.where((whole_year < days) & (whole_year > days - 1), whole_year, days - 0.5)
    return np.where(np.floor(days) == days, start, days)


def _first_of_january(years: Floats) -> Floats:
    """The day on which the year nearest to each decimal year begins; NaN if there is none."""
    known = np.abs(years) < 10_000
    since_epoch = np.where(known, np.round(years) - EPOCH_YEAR, 0).astype("int64")
    return np.where(known, since_epoch.astype("M8[Y]").astype("M8[D]").astype("int64"), np.nan)


def turn_of_year(years: Floats, timed: bool) -> Floats:
    """Where each whole year really begins, in years: later, among times of day or before 1901."""
    turn = years_of(start_of_day(_first_of_january(years), timed) + DATE_SHIFT)
    return np.where(_are_whole(years) & (turn > years + _ROUNDING), turn, years)


def is_new_year(years: Floats) -> Bools:
    """Marks the whole years, and the decimal years of 1 January."""
    is_first_day: Bools = np.abs(days_of(years) - _first_of_january(years)) < _ROUNDING
    return _are_whole(years) | is_first_day


def _are_whole(numbers: Floats) -> Bools:
    """Marks the whole numbers, but for rounding."""
    with np.errstate(invalid="ignore"):
        whole: Bools = np.abs(numbers - np.rint(numbers)) < _ROUNDING
    return whole


def dates_behind(years: Floats) -> Floats | None:
    """The days of which `to_years` made these numbers, if it did. Whole years are no dates."""
    known = years[np.isfinite(years)]
    if _are_whole(known).all() or not _are_whole(days_of(known)).all():
        return None
    return np.round(days_of(years))
