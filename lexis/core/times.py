"""Times as numbers, and the one rule for when two times are the same.

A date becomes its decimal year, 1970 + days / 365.25, as in R's Epi. Two times are the same if
they differ by no more than a tolerance, which is 1e-11 times the largest time in the data. Look
times up in a grid with `count_up_to` and `count_before`, which allow for it.
"""

import datetime as dt
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.errors import LexisError, count, listing, name_ids, worded
from lexis.core.memory import require_values

DAYS_PER_YEAR = 365.25
DAYS_PER_UNIT = {"days": 1.0, "weeks": 7.0, "months": DAYS_PER_YEAR / 12, "years": DAYS_PER_YEAR}
EPOCH_YEAR = 1970.0
RELATIVE_TOLERANCE = 1e-11

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_UTC_OFFSET = re.compile(r"(?<=:\d\d)(\.\d+)?(Z|[+-]\d\d:?\d\d)$")
_SINGLE_PRECISION_DIGITS = 7
# A date reaches from 0.25 days before its decimal year (a whole year) to 0.625 after (on a scale).
_DAY_BEGINS = 0.3
_TICKS_PER_DAY = {"s": 86_400, "ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}


@dataclass(frozen=True)
class Times:
    """Times as floats, NaN where missing. For dates, `days` counts from 1970-01-01.

    For time differences, `elapsed` is their length in days; NaN for a plain number among them.
    """

    values: Floats
    days: Floats | None = None
    elapsed: Floats | None = None

    @property
    def are_numbers(self) -> bool:
        """Whether these were plain numbers, which bring no unit of their own."""
        return self.days is None and self.elapsed is None


def years_of(days: Floats) -> Floats:
    """The decimal years of days since 1970-01-01."""
    return EPOCH_YEAR + days / DAYS_PER_YEAR


def days_of(years: Floats) -> Floats:
    """The days since 1970-01-01 that decimal years stand for."""
    return (years - EPOCH_YEAR) * DAYS_PER_YEAR


def is_time_difference(value: Any) -> bool:
    """Whether a length of time brings its own unit."""
    return isinstance(value, dt.timedelta | np.timedelta64)


def read_times(values: Any, what: str) -> Times:
    """Read numbers, dates, ISO strings or time differences; `what` names them in an error."""
    series = _as_series(values, what)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    kind = series.dtype.kind
    if kind in "iuf":
        return Times(series.to_numpy(dtype=float, na_value=np.nan))
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        series = series.dt.tz_localize(None)
    if kind in "mM" and isinstance(series.dtype, np.dtype):
        days = _days(series.to_numpy())
        return (
            Times(years_of(days), days) if kind == "M" else Times(days / DAYS_PER_YEAR, None, days)
        )
    return _read_objects(series, what)


def as_times(values: Any, what: str) -> Floats:
    """Times as a flat float array, with dates as decimal years and NaN where missing."""
    return read_times(values, what).values


def asked_times(times: Any, what: str = "times") -> Floats:
    """The times at which a user wants an estimate: at least one, all finite, in their order."""
    values = as_written(as_times(times, what))
    if not len(values) or not np.isfinite(values).all():
        raise LexisError(f"{what} must hold at least one time, and none missing or infinite.")
    return values


def elapsed_times(times: Any) -> Floats:
    """Check the times of a prediction from a start."""
    elapsed = asked_times(times)
    if (elapsed < 0).any():
        raise LexisError("times count from the start, and so cannot be negative.")
    return elapsed


def as_written(values: Floats) -> Floats:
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


def to_years(dates: Any) -> Any:
    """Convert dates to decimal years, ``1970 + days / 365.25``, as R's Epi does.

    Parameters
    ----------
    dates
        One date or several: datetimes of any resolution, ``date`` objects or ISO strings.
        A time zone is dropped, so that the local date counts. Numbers pass through.

    Returns
    -------
    A float, an array, or a Series with the same index. Missing dates give NaN.

    Examples
    --------
    >>> round(lexis.to_years("2000-07-01"), 4)
    2000.4969
    """
    years = as_times(dates, "dates")
    if isinstance(dates, pd.Series):
        return pd.Series(years, index=dates.index, name=dates.name)
    return years if pd.api.types.is_list_like(dates) else float(years[0])


def to_dates(years: Any) -> Any:
    """Convert decimal years to dates: the inverse of `to_years`, and of a calendar scale in years.

    Parameters
    ----------
    years
        One number or several.

    Returns
    -------
    A Timestamp, a DatetimeIndex, or a Series with the same index. NaN gives NaT.

    Examples
    --------
    >>> lexis.to_dates(2000.4969)
    Timestamp('2000-07-01 00:00:00')
    """
    days = np.floor(days_of(as_times(years, "years")) + _DAY_BEGINS)
    known = np.isfinite(days)
    dates = np.where(known, days, 0).astype("int64").astype("M8[D]").astype("M8[s]")
    dates[~known] = np.datetime64("NaT", "s")
    if isinstance(years, pd.Series):
        return pd.Series(dates, index=years.index, name=years.name)
    return pd.DatetimeIndex(dates) if pd.api.types.is_list_like(years) else pd.Timestamp(dates[0])


def stray_text_error(series: "pd.Series[Any]", stray: Any, what: str, wanted: str) -> LexisError:
    """The error for the entries of `series`, marked by `stray`, that are not `wanted`."""
    found = series[stray]
    return LexisError(
        f"{what} should hold {wanted}, but has {listing(found.unique())} in "
        f"{count(len(found), 'row')} ({name_ids(found.index, 'row')}).",
        "Correct these values or make them missing"
        + worded("; lexis.read_table reads other spellings of numbers and dates.", "."),
    )


def _as_series(values: Any, what: str) -> "pd.Series[Any]":
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, np.ndarray) and values.ndim == 0:
        values = values[()]
    if not pd.api.types.is_list_like(values):
        values = [values]
    elif not hasattr(values, "dtype"):
        require_values(values, what)
        values = list(values)
    if getattr(values, "ndim", 1) != 1:
        raise LexisError(f"{what} must be one column of times, not a table.")
    return pd.Series(values)


def _days(values: Any) -> Floats:
    ticks = _TICKS_PER_DAY[np.datetime_data(values.dtype)[0]]
    whole, part = np.divmod(values.view("int64"), int(ticks))
    return np.where(np.isnat(values), np.nan, whole + part / ticks)


def _read_objects(series: "pd.Series[Any]", what: str) -> Times:
    codes, distinct = pd.factorize(series)
    parsed = [_read_one(value) for value in distinct] + [("missing", np.nan)]
    kinds = np.array([kind for kind, _ in parsed])[codes]
    numbers = np.array([number for _, number in parsed])[codes]
    is_date, is_number = kinds == "date", kinds == "number"
    is_elapsed = kinds == "elapsed"
    is_number |= is_elapsed
    stray = kinds == "text"
    if is_date.any() and is_number.any():
        # An infinite limit goes with dates; any other mixture is a slip, like 20010203 or -9.
        is_number &= np.isfinite(numbers)
        stray |= is_number if is_date.sum() >= is_number.sum() else is_date
    if stray.any():
        raise stray_text_error(series, stray, what, "either numbers or dates (YYYY-MM-DD)")
    if is_elapsed.any():
        years = np.where(is_elapsed, numbers / DAYS_PER_YEAR, numbers)
        return Times(years, elapsed=np.where(is_elapsed, numbers, np.nan))
    return Times(years_of(numbers), numbers) if is_date.any() else Times(numbers)


def _read_one(value: Any) -> tuple[str, float]:
    """Classify one value, and give its number, its days since 1970, or its length in days."""
    if isinstance(value, str):
        return _read_text(value.strip())
    if isinstance(value, dt.datetime):
        value = value.replace(tzinfo=None)
    if isinstance(value, dt.date | np.datetime64):
        return "date", _days_since_epoch(value)
    if isinstance(value, dt.timedelta):  # pandas 2 holds no more than 292 years
        return "elapsed", value / dt.timedelta(days=1)
    if isinstance(value, np.timedelta64):
        return "elapsed", pd.Timedelta(value) / pd.Timedelta(days=1)
    if isinstance(value, bool | np.bool_) or not hasattr(value, "__float__"):
        return "text", np.nan
    return "number", float(value)


def _read_text(text: str) -> tuple[str, float]:
    if not text:
        return "missing", np.nan
    local = _UTC_OFFSET.sub(r"\1", text)
    try:
        if _ISO_DATE.fullmatch(local):
            return "date", _days_since_epoch(local)
        return "number", float(text)
    except ValueError:
        return "text", np.nan


def _days_since_epoch(date: Any) -> float:
    return int(np.datetime64(date, "us").astype("int64")) / (86_400 * 10**6)


def time_tolerance(*times: Floats) -> float:
    """How far apart two of these times may be and still be the same time."""
    sizes = (np.max(np.abs(t), initial=0.0, where=np.isfinite(t)) for t in times)
    return RELATIVE_TOLERANCE * float(max(sizes, default=0.0))


def distinct_times(times: Floats, tolerance: float) -> Floats:
    """Sorted distinct times, without missing ones. The smallest stands for a run of ties."""
    ordered = np.unique(times)
    ordered = ordered[~np.isnan(ordered)]
    keep = np.ones(len(ordered), dtype=bool)
    keep[1:] = np.diff(ordered) > tolerance
    return ordered[keep]


def count_up_to(grid: Floats, times: Floats, tolerance: float) -> Ints:
    """How many points of the sorted `grid` are at or before each time."""
    return np.searchsorted(grid, times + tolerance, side="right")


def count_before(grid: Floats, times: Floats, tolerance: float) -> Ints:
    """How many points of the sorted `grid` are strictly before each time."""
    return np.searchsorted(grid, times - tolerance, side="left")
