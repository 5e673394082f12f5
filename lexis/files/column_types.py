"""Giving each column its type: numbers, dates, booleans, labels or text.

A column is read by what its own cells prove: one "13/01/2024" settles the order of day and month,
and one "1,5" the decimal mark. A column that proves nothing follows the file's other columns, if
they agree. Otherwise the user must say, and must always give the century of a two-digit year.
"""

import datetime as dt
import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.columns import sorted_labels
from lexis.core.errors import LexisError, count, keyword, listing, name_ids, warn
from lexis.files import date_spellings
from lexis.files.cells import (
    EXACT_INTEGERS,
    NAME_OF_IDS,
    Cells,
    FileEvidence,
    cell_text,
    first_abbreviated,
    first_ambiguous,
    number_array,
    plain_numbers,
    refuse_rounded,
    same_number,
    simplest_numbers,
    tidy_text,
)
from lexis.files.date_spellings import DATE_TYPE, DAY_ZERO
from lexis.files.overrides import MISSING_MARKS, Overrides

# Such a name grounds only a refusal: where a spreadsheet may have left dates as counts of days.
_NAME_OF_DATES = re.compile(
    r"(.*[^a-z])?(date|dob)([^a-z].*)?|(birth|born|death)(date)?|.*(dato|datum)", re.IGNORECASE
)
# Such a name grounds only a refusal: where 250.0 and 250.00 would become one number.
NAME_OF_CODES = re.compile(
    r"(.*[^a-z])?icd.*|(diag|diagnosis|dx|cause|code)[_. ]?\d*", re.IGNORECASE
)


def type_cells(
    frame: pd.DataFrame,
    overrides: Overrides,
    *,
    known_marks: Collection[str] = (),
    comma_separated: bool = False,
    quoted: Collection[Any] = (),
    exact: float = EXACT_INTEGERS,
) -> pd.DataFrame:
    """Type a text file or sheet, whose columns are text or numbers that were read already."""
    overrides.check_columns(frame.columns)
    cells = {
        name: _cells(column, overrides)
        for name, column in frame.items()
        if column.dtype.kind == "O" or overrides.kind_of(name) in ("text", "dates")
    }
    evidence = [c for name, c in cells.items() if overrides.kind_of(name) != "text"]
    file = FileEvidence(overrides, evidence, known_marks, comma_separated, quoted)
    typed = {}
    for name, column in frame.items():
        typed[name] = _read(cells[name], file) if name in cells else column
        if typed[name].dtype.kind in "iuf":
            numbers = without_codes(typed[name], overrides)
            refuse_rounded(numbers, overrides, exact)
            numbers = simplest_numbers(numbers, exact)
            typed[name] = numbers if overrides.kind_of(name) else _dates_written_as_numbers(numbers)
        elif typed[name].dtype.kind == "M":
            typed[name] = without_codes(typed[name].astype(DATE_TYPE), overrides)
    return pd.DataFrame(typed, copy=False)


def apply_overrides(frame: pd.DataFrame, overrides: Overrides) -> pd.DataFrame:
    """Change only what the user asks for, in a file whose columns have types of their own."""
    overrides.check_columns(frame.columns)
    file = FileEvidence(overrides, [], (), comma_separated=False)
    for name, column in frame.items():
        kind = overrides.kind_of(name)
        already = {"numbers": "iuf", "dates": "M"}.get(kind or "", "")
        if kind and column.dtype.kind not in already:
            frame[name] = column = _read(_cells(column, overrides), file)
        if overrides.own_marks(name):
            frame[name] = without_codes(column, overrides)
    return frame


def _cells(column: "pd.Series[Any]", overrides: Overrides) -> Cells:
    usual = {""} if overrides.kind_of(column.name) == "text" else MISSING_MARKS
    if column.dtype.kind != "O" or overrides.kind_of(column.name):
        column = column.astype(object).map(cell_text, na_action="ignore")
    return Cells.of(column, {*usual, *overrides.own_marks(column.name)})


def without_codes(column: "pd.Series[Any]", overrides: Overrides) -> "pd.Series[Any]":
    """Make the user's codes missing, however they are written: -9 is also -9.0."""
    marks: Any = overrides.own_marks(column.name)
    if not marks:
        return column
    if column.dtype.kind in "iuf":
        marks = [float(n) for n in plain_numbers(marks, ".") if n]
    elif column.dtype.kind == "M":
        marks = [mark for mark in marks if date_spellings.iso_dates([mark]) is not None]
        marks = np.array(marks, dtype=DATE_TYPE)
    coded = column.isin(marks)
    if not coded.any():
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(list(column[coded].unique()))
    if column.dtype.kind in "iu" and column.abs().max() >= EXACT_INTEGERS:
        column = column.convert_dtypes()
    return column.mask(coded)


def _read(cells: Cells, file: FileEvidence) -> "pd.Series[Any]":
    asked = file.overrides.kind_of(cells.name)
    if not cells.texts and not asked:
        return cells.spread(np.empty(0))
    kind = asked or cells.looks_like
    if kind == "numbers":
        return _numbers(cells, file, strict=bool(asked))
    if kind == "dates":
        return _dates(cells, file, strict=bool(asked))
    if not asked and all(text.lower() in ("true", "false") for text in cells.texts):
        truths = cells.spread(pd.array([t.lower() == "true" for t in cells.texts], dtype="boolean"))
        return truths if truths.hasnans else truths.astype(bool)
    return cells.as_text()


def _numbers(cells: Cells, file: FileEvidence, strict: bool) -> "pd.Series[Any]":
    if not strict and _are_codes(cells, file):
        return cells.as_text()
    plain = plain_numbers(cells.texts, _decimal_mark(cells, file))
    if None in plain:
        return cells.with_strays(plain, "numbers", strict)
    values = number_array(plain)
    if values is None and strict:
        values = np.array(plain, dtype=float)
    if values is None:
        return cells.as_text()
    if not strict and (short := first_abbreviated(cells.texts)):
        raise LexisError(
            f"The column {cells.name!r} holds numbers such as {short!r}, as a spreadsheet writes "
            "long ones, without their last digits. If they are ids, different persons may now "
            f"share one: export the column as text. If not, pass "
            f"{keyword('numbers', [cells.name])}."
        )
    return cells.spread(values)


def _are_codes(cells: Cells, file: FileEvidence) -> bool:
    """Whether the file marks the column as text, and as numbers it would lose a distinction."""
    name, is_text = cells.name, cells.name in file.quoted
    if not (is_text or NAME_OF_CODES.fullmatch(str(name))):
        return False
    if not (pair := same_number(cells.texts)):
        return False
    # Where all are whole, 1 and 1.0 are as likely to be one status as two codes.
    if is_text and any(text.partition(".")[2].strip("0") for text in cells.texts):
        return True
    raise LexisError(
        f"In the column {name!r}, {pair[0]!r} and {pair[1]!r} may be two codes or one number. "
        f"Pass {keyword('text', [name])} or {keyword('numbers', [name])}."
    )


def _decimal_mark(cells: Cells, file: FileEvidence) -> str:
    if file.overrides.decimal:
        return file.overrides.decimal
    if len(cells.decimal_marks) == 1:
        return min(cells.decimal_marks)
    doubtful = first_ambiguous(cells.texts)
    marks = file.decimal_marks() | cells.decimal_marks
    if doubtful is None:
        commas = sum("," in text for text in cells.texts)
        return "," if commas > sum("." in text for text in cells.texts) else "."
    if file.comma_separated and not marks and not any("," in text for text in cells.texts):
        return "."
    # Between commas, another column's "1,5" may as well be a list.
    if len(marks) != 1 or (file.comma_separated and marks == {","} and "." in doubtful):
        raise LexisError(
            f"In the column {cells.name!r}, the mark in {doubtful!r} may be for decimals or for "
            "thousands.",
            f"Name the decimal mark: {keyword('decimal', '.')} or {keyword('decimal', ',')}.",
        )
    return marks.pop()


def _dates(cells: Cells, file: FileEvidence, strict: bool) -> "pd.Series[Any]":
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
            f"the latest year that they can mean, as with "
            f"{keyword('last_year', {cells.name: dt.date.today().year})}; or, if they are no "
            f"dates, pass {keyword('text', [cells.name])}."
        )


def _day_order(cells: Cells, file: FileEvidence) -> bool:
    if (given := file.overrides.for_column("dayfirst", cells.name)) is not None:
        return bool(given)
    pairs = zip(cells.texts, cells.written_dates, strict=True)
    open_dates = {text: w for text, w in pairs if w and w.may_swap}
    where = f"In the column {cells.name!r}"
    remedy = f"{keyword('dayfirst', True)} or {keyword('dayfirst', False)}"
    if short := [text for text, w in open_dates.items() if not w.has_century]:
        raise LexisError(
            f"{where}, {short[0]!r} may start with the day, the month or the year. Pass {remedy}, "
            f"or a format such as {keyword('dates', {cells.name: '%y/%m/%d'})}."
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
        plain = plain_numbers([t.replace(",", ".") for t in cells.texts], ".")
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
    try:
        if text.isdigit():  # a number has lost the zero that 01022024 starts with
            text = text.zfill(len(dt.date(2000, 1, 1).strftime(spelling)))
        date = dt.datetime.strptime(text, spelling).replace(tzinfo=None)
        if "%y" in spelling and last_year:
            return date.replace(year=date_spellings.in_century(date.year, last_year))
    except (ValueError, re.error):
        return None
    return date


def _counted_days(name: Any, example: Any) -> LexisError:
    return LexisError(
        f"The column {name!r} holds numbers such as {example}. If they are dates, say how they "
        f"count, as with {keyword('dates', {name: 'excel'})} (or 'sas', 'stata', '%Y%m%d'); "
        f"if not, pass {keyword('numbers', [name])}."
    )


def _dates_written_as_numbers(column: "pd.Series[Any]") -> "pd.Series[Any]":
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
                f"{np.nanmax(values):.0f}, which are written like dates. Pass "
                f"{keyword('numbers', [name])}, or {keyword('dates', {name: '%Y%m%d'})}."
            )
        if stray.any():
            return _with_impossible_dates(column, stray)
        return pd.Series(dates, name=name)
    if formats := date_spellings.possible_formats(values):
        other = "".join(f" (or {spelling!r})" for spelling in formats[1:])
        warn(
            f"The column {column.name!r} holds numbers such as {np.nanmax(values):.0f}. If they "
            f"are dates, pass {keyword('dates', {column.name: formats[0]})}{other}; if not, "
            f"{keyword('numbers', [column.name])}."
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
        f"text. Correct these, or declare them missing, as with "
        f"{keyword('missing', {name: [found.iloc[0]]})}. If they are no dates, pass "
        f"{keyword('numbers', [name])}."
    )
    cells = Cells.of(written, ())
    return cells.as_text([re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", t) for t in cells.texts])


def plain_text(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Text without padding. These programs write a missing text as an empty one."""
    return Cells.of(column, {""}).as_text()


def labelled(column: "pd.Series[Any]", labels: Mapping[Any, str]) -> "pd.Series[Any]":
    """A Categorical of the labels in the order of their codes, if every value has a label."""
    if column.dtype.kind in "iuf":  # labels for kinds of missing value have letters for codes
        labels = {code: text for code, text in labels.items() if not isinstance(code, str)}
    values = column.dropna().unique()
    if bare := [value for value in values if value not in labels]:
        if used := {cell_text(code): labels[code] for code in values if code in labels}:
            warn(
                f"The column {column.name!r} keeps its codes, since only some have labels: "
                f"{listing(f'{code} = {text}' for code, text in used.items())}, but none for "
                f"{listing(bare)}. If a code means that the value is unknown, declare it, as with "
                f"{keyword('missing', {column.name: [next(iter(used))]})}."
            )
        return column
    codes = sorted_labels(labels)
    texts = [tidy_text(labels[code]) for code in codes]
    times = Counter(texts)
    names = [
        text if text and times[text] == 1 else f"{text} ({cell_text(code)})".strip()
        for code, text in zip(codes, texts, strict=True)
    ]
    positions = pd.Index(codes).get_indexer(pd.Index(column))
    return pd.Series(pd.Categorical.from_codes(positions, pd.Index(names)), name=column.name)
