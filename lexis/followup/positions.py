"""Breaks, knots and other positions that a user gives for a variable, checked against its range."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lexis.core.arrays import Floats
from lexis.core.dates import read_times
from lexis.core.errors import LexisError, listing, warn
from lexis.followup.records import Layout

Range = tuple[float, float]
# Follow-up that begins outside these years is no calendar time, or is in another unit.
_FIRST_YEAR, _LAST_YEAR = 1000, 3000


def read_positions(
    given: Any, what: str, name: str, layout: Layout | None, extent: Callable[[], Range]
) -> Floats:
    """Numbers, dates or time differences as values of `name`, whose range `extent` gives.

    A time scale is in the unit of `layout`. Any other variable is in years, as `to_years` leaves
    it, unless only calendar time in that unit could be so large.
    """
    if isinstance(given, Iterator):
        given = list(given)
    times, year = read_times(given, what), 1.0
    if layout is not None and (
        name in layout.scales or (times.days is not None and extent()[0] > _LAST_YEAR)
    ):
        times, year = layout.times(given, what), layout.year
    elif layout is not None and layout.year != 1 and times.elapsed is not None:
        raise LexisError(
            f"{what}: {name!r} is no time scale, so it is unclear whether a time difference means "
            f"{layout.unit} or years there. Give numbers."
        )
    if times.days is not None:
        check_calendar(name, extent(), year, what)
    return times.values


def check_calendar(name: str, extent: Range, year: float, what: str) -> None:
    """Refuse dates as positions on a scale, such as age, whose values are no calendar time."""
    low, high = extent
    if low <= high and not is_calendar(extent, year):
        raise LexisError(
            f"{what} are dates, but {name!r} runs from {low:.6g} to {high:.6g} and so is not "
            f"calendar time{' in years' if low / year > _LAST_YEAR else ''}. Give numbers on that "
            "scale, or name the calendar scale."
        )


def is_calendar(extent: Range, year: float) -> bool:
    """Whether a scale with this range is calendar time."""
    return _FIRST_YEAR <= extent[0] / year <= _LAST_YEAR


def look_like_years(points: Floats, scale: str, extent: Range, year: float) -> bool:
    """Whether ages or calendar times miss the follow-up, but would meet it if they were years."""
    points = points[np.isfinite(points)]
    if not len(points) or not ("age" in scale.casefold() or is_calendar(extent, year)):
        return False
    return bool(points.max() < extent[0] < points.max() * year and points.min() * year < extent[1])


def warn_of_years(
    points: Floats, what: str, name: str, layout: Layout | None, extent: Callable[[], Range]
) -> None:
    """Warn of breaks or knots that seem to be years, on a scale in another unit."""
    if layout is None or layout.year == 1 or name not in layout.scales:
        return
    if look_like_years(points, name, (reach := extent()), layout.year):
        warn(
            f"{what} ({listing(points)}) lie below all follow-up: {name!r} is in {layout.unit}, "
            f"and runs from {reach[0]:.6g} to {reach[1]:.6g}. If they are years, multiply them by "
            f"{layout.year:.10g}, or give dates for calendar time."
        )
