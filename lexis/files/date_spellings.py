"""Dates as people write them, and as programs count them."""

import datetime as dt
import re
from collections.abc import Iterable, Sequence
from typing import Any, Final, NamedTuple

import numpy as np

from lexis.core.arrays import Floats

DATE_TYPE: Final = "datetime64[us]"
DAY_ZERO = {"excel": "1899-12-30", "sas": "1960-01-01", "stata": "1960-01-01", "r": "1970-01-01"}
_MOST, _SAMPLED = 0.75, 10_000

# English, the Scandinavian languages, German and Dutch.
_MONTH_NAMES = (
    "jan january januar januari",
    "feb february februar februari",
    "mar march marts mars mär märz mrz mrt maart",
    "apr april",
    "may maj mai mei",
    "jun june juni",
    "jul july juli",
    "aug august augusti augustus",
    "sep sept september",
    "oct october okt oktober",
    "nov november",
    "dec december des desember dez dezember",
)
_MONTHS = {name: k for k, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
_MONTH = "|".join(_MONTHS)
_CLOCK = (
    r"(?:(?:T|:|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[AP]M)? ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?)?)?"
)
_YEAR = r"(?P<year>\d{4}|\d\d)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_SPELLINGS = [
    re.compile(spelling + _CLOCK, re.IGNORECASE)
    for spelling in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        rf"(?P<day>\d\d?)([-/.]) ?(?P<either>\d\d?)\2 ?{_YEAR}",
        rf"{_DAY}[-/. ]*(?P<month>{_MONTH})[-/., ]*{_YEAR}",
        rf"(?P<month>{_MONTH})[-/. ]+{_DAY}[-/, ]+{_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ](?P<month>{_MONTH})[-/ ](?P<day>\d\d?)",
    )
]
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?", re.ASCII)


class Written(NamedTuple):
    """The parts of a date. If `may_swap`, `day` is only the number that was written first."""

    year: int
    month: int
    day: int
    seconds: float
    may_swap: bool

    @property
    def has_century(self) -> bool:
        """Whether the year was written in full."""
        return self.year >= 100

    def date(self, dayfirst: bool, last_year: int | None) -> dt.datetime | None:
        """The date, or None if there is no such day."""
        swap = self.may_swap and not dayfirst
        month, day = (self.day, self.month) if swap else (self.month, self.day)
        year = self.year if self.has_century else in_century(self.year, last_year or 0)
        try:
            return dt.datetime(year, month, day) + dt.timedelta(seconds=self.seconds)
        except (ValueError, OverflowError):
            return None


def in_century(year: int, last_year: int) -> int:
    """The year with the same last two digits, among the hundred that end with `last_year`."""
    return last_year - (last_year - year) % 100


def written_date(text: str) -> Written | None:
    """The parts of text that is spelled like a date. A time zone is dropped."""
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(text):
            parts = found.groupdict()
            month = parts.get("either") or parts["month"]
            seconds = _seconds(parts)
            if seconds is None or (len(parts["year"]) == 4 and parts["year"] < "0100"):
                return None
            if "either" in parts and min(int(month), int(parts["day"])) > 12:
                return None
            number = _MONTHS.get(month.lower(), 0) if month.isalpha() else int(month)
            return Written(
                int(parts["year"]), number, int(parts["day"]), seconds, "either" in parts
            )
    return None


def _seconds(parts: dict[str, Any]) -> float | None:
    if parts["hour"] is None:
        return 0.0
    hour, minute = int(parts["hour"]), int(parts["minute"])
    if hour > 24 or minute > 59:
        return None
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].upper() == "PM")
    return 3600 * hour + 60 * minute + float((parts["second"] or "0").replace(",", "."))


def iso_dates(texts: Sequence[str]) -> Any:
    """The dates, quickly, if all are valid and written as ISO 8601 has it; otherwise None."""
    try:
        return np.array(texts, dtype=DATE_TYPE) if all(map(_ISO.fullmatch, texts)) else None
    except ValueError:
        return None


def day_orders(dates: Iterable[Written | None]) -> set[bool]:
    """The values of `dayfirst` that these dates prove, by a number above 12."""
    return {
        date.day > 12
        for date in dates
        if date and date.may_swap and (date.day > 12) != (date.month > 12)
    }


def counted_dates(counts: Floats, origin: str, unit_seconds: float = 86_400) -> Any:
    """Dates from days, or other units, since an origin; to the millisecond. NaN gives NaT."""
    known = np.abs(counts * unit_seconds) < 9e12
    ticks = np.round(np.where(known, counts, 0) * (1000 * unit_seconds)).astype("int64")
    dates = (np.datetime64(origin, "ms") + ticks.astype("m8[ms]")).astype(DATE_TYPE)
    dates[~known] = np.datetime64("NaT", "us")
    return dates


def look_compact(numbers: Floats) -> bool:
    """Whether most numbers are like 20240131, or like 20240100 for an unknown day.

    Codes for no date, such as 0, -9 and 99999999, do not count; nor do 2024 and 202401.
    """
    if not (numbers >= 1850_00_00).any():
        return False
    values = numbers[np.isfinite(numbers) & (numbers > 99)]
    values = values[:: max(len(values) // _SAMPLED, 1)]
    is_partial = _is_likely(values) | _is_month(values)
    year, month, day = _compact_parts(values[(values % 1111_1111 != 0) & ~is_partial])
    has_month = (month >= 1) & (month <= 12)
    no_day = np.isin(day, [0, 99])
    fits = (has_month & (no_day | (day <= 31))) | (np.isin(month, [0, 99]) & no_day)
    fits &= _is_likely(year) & (day % 1 == 0)
    return bool((fits & has_month).any() and fits.mean() >= _MOST)


def compact_dates(numbers: Floats) -> Any:
    """Dates from numbers such as 20240131; NaT for those that are no likely date."""
    year, month, day = _compact_parts(np.where(np.abs(numbers) < 1e8, numbers, 0))
    months = (12 * (year - 1970) + month - 1).astype("int64").astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("int64").astype("m8[D]")
    valid = _is_likely(year) & (month >= 1) & (month <= 12) & (day % 1 == 0)
    valid &= days.astype("M8[M]") == months
    return np.where(valid, days, np.datetime64("NaT", "D")).astype(DATE_TYPE)


def possible_formats(numbers: Floats) -> list[str]:
    """The formats in which all numbers, like 31012024 or 202401, would be dates."""
    if (numbers[:100] < 1850_01).any():
        return []
    known = numbers[np.isfinite(numbers)]
    if _is_month(known).all():
        return ["%Y%m"] if len(np.unique(known // 100)) > 1 else []
    front, year = np.divmod(known, 10_000)
    low, high = np.sort(np.divmod(front, 100), axis=0)
    fits = _is_likely(year) & (year % 1 == 0) & (low >= 1) & (low <= 12) & (high <= 31)
    return ["%d%m%Y", "%m%d%Y"] if fits.all() and len(np.unique(front)) > 1 else []


def _is_month(numbers: Floats) -> Any:
    return _is_likely(numbers // 100) & np.isin(numbers % 100, range(1, 13))


def _compact_parts(numbers: Floats) -> tuple[Floats, Floats, Floats]:
    return numbers // 10_000, numbers // 100 % 100, numbers % 100


def _is_likely(year: Floats) -> Any:
    return ((year >= 1850) & (year <= 2100)) | np.isin(year, [2999, 9999])
