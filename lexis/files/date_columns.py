"""Reading a column of dates, and refusing to guess its century or its order of day and month."""

import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.errors import LexisError, count, listing, name_ids, warn
from lexis.files import date_spellings, numerals
from lexis.files.cells import NAME_OF_IDS, Cells, FileClues, cell_text
from lexis.files.date_spellings import DATE_TYPE, DAY_ZERO

# Such a name grounds only a refusal: where a spreadsheet may have left dates as counts of days.
_NAME_OF_DATES = re.compile(
    r"(.*[^a-z])?(date|dob)([^a-z].*)?|(birth|born|death)(date)?|.*(dato|datum)", re.IGNORECASE
)


def read_dates(cells: Cells, file: FileClues, strict: bool) -> "pd.Series[Any]":
    """The column as dates. Stray text leaves it text, or is an error if `strict`."""
    last_year = file.overrides.for_column("last_year", cells.name)
    if spelling := file.overrides.date_formats.get(cells.name):
        dates = _formatted_dates(cells, spelling, last_year)
    elif (iso := date_spellings.iso_dates(cells.texts)) is not None:
        return cells.spread(iso)
    elif strict and all(map(str.isdigit, cells.texts)):
        raise _counted_days(cells.name, cells.texts[0])
    else:
        written = cells.written_dates
        if short := [
            t for t, w in zip(cells.texts, written, strict=True) if w and not w.has_century
        ]:
            _need_century(cells, short[0], last_year)
        dayfirst = _day_order(cells, file)
        dates = [parts and parts.date(dayfirst, last_year) for parts in written]
    if None in dates:
        return cells.with_strays([date and cell_text(date) for date in dates], "dates", strict)
    return cells.spread(np.array(dates, dtype=DATE_TYPE))


def _need_century(cells: Cells, example: str, last_year: int | None) -> None:
    if last_year is None:
        raise LexisError(
            f"The column {cells.name!r} has dates without a century, such as {example!r}. Give "
            f"the latest year that they can mean, as with last_year={{{cells.name!r}: "
            f"{dt.date.today().year}}}; or, if they are no dates, pass text={[cells.name]!r}."
        )


def _day_order(cells: Cells, file: FileClues) -> bool:
    if (given := file.overrides.for_column("dayfirst", cells.name)) is not None:
        return bool(given)
    pairs = zip(cells.texts, cells.written_dates, strict=True)
    open_dates = {text: w for text, w in pairs if w and w.may_swap}
    where, remedy = f"In the column {cells.name!r}", "dayfirst=True or dayfirst=False"
    if short := [text for text, w in open_dates.items() if not w.has_century]:
        raise LexisError(
            f"{where}, {short[0]!r} may start with the day, the month or the year. Pass {remedy}, "
            f"or a format such as dates={{{cells.name!r}: '%y/%m/%d'}}."
        )
    orders = date_spellings.day_orders(open_dates.values())
    if len(orders) == 2:
        day = next(text for text, w in open_dates.items() if w.day > 12 >= w.month)
        month = next(text for text, w in open_dates.items() if w.month > 12 >= w.day)
        raise LexisError(
            f"{where}, {day!r} has the day first and {month!r} the month. Correct the file, or "
            f"pass {remedy} to have the rows that do not fit listed."
        )
    doubtful = [text for text, w in open_dates.items() if w.day != w.month and w.day <= 12]
    if orders or not doubtful:
        return orders != {False}
    if len(orders := file.day_orders()) != 1:
        raise LexisError(
            f"{where}, day and month cannot be told apart, as in {doubtful[0]!r}. Pass {remedy}."
        )
    return orders.pop()


def _formatted_dates(cells: Cells, spelling: str, last_year: int | None) -> list[Any]:
    if spelling in DAY_ZERO:
        plain = numerals.plain_numbers([t.replace(",", ".") for t in cells.texts], ".")
        days = np.array([float(text or "nan") for text in plain])
        if spelling == "excel":  # which counts a 29 February 1900 that never was
            days += days < 60
        counted = date_spellings.counted_dates(days, DAY_ZERO[spelling]).tolist()
        return [date if isinstance(date, dt.datetime) else None for date in counted]
    if "%y" not in str(spelling).lower():
        raise LexisError(
            f"The format of the dates in {cells.name!r} must be 'excel', 'sas', 'stata', 'r' or "
            f"a pattern with a year, such as '%d%m%Y'; not {spelling!r}."
        )
    if "%y" in spelling and cells.texts:
        _need_century(cells, cells.texts[0], last_year)
    return [_formatted_date(text, spelling, last_year) for text in cells.texts]


def _formatted_date(text: str, spelling: str, last_year: int | None) -> dt.datetime | None:
    if text.isdigit():  # a number has lost the zero that 01022024 starts with
        text = text.zfill(len(dt.date(2000, 1, 1).strftime(spelling)))
    try:
        date = dt.datetime.strptime(text, spelling).replace(tzinfo=None)
        if "%y" in spelling and last_year:
            return date.replace(year=date_spellings.in_century(date.year, last_year))
    except (ValueError, re.error):
        return None
    return date


def _counted_days(name: Any, example: Any) -> LexisError:
    return LexisError(
        f"The column {name!r} holds numbers such as {example}. If they are dates, say how they "
        f"count, as with dates={{{name!r}: 'excel'}} (or 'sas', 'stata', '%Y%m%d'); if not, pass "
        f"numbers={[name]!r}."
    )


def dates_in_disguise(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Differences of numbers such as 20240131 would pass for durations, so do not let them by."""
    values = column.to_numpy(dtype=float, na_value=np.nan)
    if date_spellings.look_compact(values):
        dates = date_spellings.compact_dates(values)
        stray = np.isnat(dates) & ~np.isnan(values)
        # Running numbers go on past the end of a month, and dates do not.
        if stray.any() and (np.diff(np.unique(values[~np.isnan(values)])) == 1).all():
            return column
        if NAME_OF_IDS.fullmatch(str(name := column.name)):
            raise LexisError(
                f"The column {name!r} is named like an id, but holds numbers such as "
                f"{np.nanmax(values):.0f}, which are written like dates. Pass numbers={[name]!r}, "
                f"or dates={{{name!r}: '%Y%m%d'}}."
            )
        if stray.any():
            return _with_impossible_dates(column, stray)
        return pd.Series(dates, name=name)
    if formats := date_spellings.possible_formats(values):
        other = "".join(f" (or {spelling!r})" for spelling in formats[1:])
        warn(
            f"The column {column.name!r} holds numbers such as {np.nanmax(values):.0f}. If they "
            f"are dates, pass dates={{{column.name!r}: {formats[0]!r}}}{other}; if not, "
            f"numbers={[column.name]!r}."
        )
    elif _NAME_OF_DATES.fullmatch(str(column.name)):
        known = values[np.isfinite(values)]
        if len(known) and 10_000 <= np.median(known) <= 60_000:
            raise _counted_days(column.name, f"{known.max():.10g}")
    return column


def _with_impossible_dates(column: "pd.Series[Any]", stray: Any) -> "pd.Series[Any]":
    """Text such as 1999-07-00, which nothing takes for a number or a date."""
    name, written = column.name, column.map(cell_text, na_action="ignore").astype(object)
    found = written[stray]
    warn(
        f"The column {name!r} holds dates written as yyyymmdd, but {listing(found.unique())} in "
        f"{count(len(found), 'row')} ({name_ids(found.index, 'row')}) cannot be dates, so it is "
        f"text. Correct these, or declare them missing, as with missing="
        f"{{{name!r}: {[found.iloc[0]]!r}}}. If they are no dates, pass numbers={[name]!r}."
    )
    cells = Cells.of(written, ())
    return cells.as_text([re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", t) for t in cells.texts])
