"""Giving each column its type.

A column is read by what its own cells prove: one "13/01/2024" settles the order of day and month,
and one "1,5" the decimal mark. A column that proves nothing follows the file's other columns, if
they agree. Otherwise the user must say.
"""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.errors import LexisError
from lexis.files import date_spellings, numerals
from lexis.files.cells import Cells, FileClues, cell_text
from lexis.files.date_columns import dates_in_disguise, read_dates
from lexis.files.date_spellings import DATE_TYPE
from lexis.files.overrides import MISSING_MARKS, Overrides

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
    exact: float = numerals.EXACT_INTEGERS,
) -> pd.DataFrame:
    """Type a text file or sheet, whose columns are text or numbers that were read already."""
    overrides.check_columns(frame.columns)
    cells = {
        name: _cells(column, overrides)
        for name, column in frame.items()
        if column.dtype.kind == "O" or overrides.kind_of(name) in ("text", "dates")
    }
    evidence = [c for name, c in cells.items() if overrides.kind_of(name) != "text"]
    file = FileClues(overrides, evidence, known_marks, comma_separated, quoted)
    typed = {}
    for name, column in frame.items():
        typed[name] = _read(cells[name], file) if name in cells else column
        if typed[name].dtype.kind in "iuf":
            numbers = without_codes(typed[name], overrides)
            numerals.refuse_rounded(numbers, overrides, exact)
            numbers = numerals.simplest_numbers(numbers, exact)
            typed[name] = numbers if overrides.kind_of(name) else dates_in_disguise(numbers)
        elif typed[name].dtype.kind == "M":
            typed[name] = without_codes(typed[name].astype(DATE_TYPE), overrides)
    return pd.DataFrame(typed, copy=False)


def apply_overrides(frame: pd.DataFrame, overrides: Overrides) -> pd.DataFrame:
    """Change only what the user asks for, in a file whose columns have types of their own."""
    overrides.check_columns(frame.columns)
    file = FileClues(overrides, [], (), comma_separated=False)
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
        marks = [float(n) for n in numerals.plain_numbers(marks, ".") if n]
    elif column.dtype.kind == "M":
        marks = [mark for mark in marks if date_spellings.iso_dates([mark]) is not None]
        marks = np.array(marks, dtype=DATE_TYPE)
    coded = column.isin(marks)
    if not coded.any():
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(list(column[coded].unique()))
    if column.dtype.kind in "iu" and column.abs().max() >= numerals.EXACT_INTEGERS:
        column = column.convert_dtypes()
    return column.mask(coded)


def _read(cells: Cells, file: FileClues) -> "pd.Series[Any]":
    asked = file.overrides.kind_of(cells.name)
    if not cells.texts and not asked:
        return cells.spread(np.empty(0))
    kind = asked or cells.looks_like
    if kind == "numbers":
        return _numbers(cells, file, strict=bool(asked))
    if kind == "dates":
        return read_dates(cells, file, strict=bool(asked))
    if not asked and all(text.lower() in ("true", "false") for text in cells.texts):
        truths = cells.spread(pd.array([t.lower() == "true" for t in cells.texts], dtype="boolean"))
        return truths if truths.hasnans else truths.astype(bool)
    return cells.as_text()


def _numbers(cells: Cells, file: FileClues, strict: bool) -> "pd.Series[Any]":
    if not strict and _are_codes(cells, file):
        return cells.as_text()
    plain = numerals.plain_numbers(cells.texts, _decimal_mark(cells, file))
    if None in plain:
        return cells.with_strays(plain, "numbers", strict)
    values = numerals.number_array(plain)
    if values is None and strict:
        values = np.array(plain, dtype=float)
    if values is None:
        return cells.as_text()
    if not strict and (short := numerals.first_abbreviated(cells.texts)):
        raise LexisError(
            f"The column {cells.name!r} holds numbers such as {short!r}, as a spreadsheet writes "
            "long ones, without their last digits. If they are ids, different persons may now "
            f"share one: export the column as text. If not, pass numbers={[cells.name]!r}."
        )
    return cells.spread(values)


def _are_codes(cells: Cells, file: FileClues) -> bool:
    """Whether the file marks the column as text, and as numbers it would lose a distinction."""
    name, is_text = cells.name, cells.name in file.quoted
    if not (is_text or NAME_OF_CODES.fullmatch(str(name))):
        return False
    if not (pair := numerals.same_number(cells.texts)):
        return False
    # Where all are whole, 1 and 1.0 are as likely to be one status as two codes.
    if is_text and any(text.partition(".")[2].strip("0") for text in cells.texts):
        return True
    raise LexisError(
        f"In the column {name!r}, {pair[0]!r} and {pair[1]!r} may be two codes or one number. "
        f"Pass text={[name]!r} or numbers={[name]!r}."
    )


def _decimal_mark(cells: Cells, file: FileClues) -> str:
    if file.overrides.decimal:
        return file.overrides.decimal
    if len(cells.decimal_marks) == 1:
        return min(cells.decimal_marks)
    doubtful = numerals.first_ambiguous(cells.texts)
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
            "thousands. Name the decimal mark: decimal='.' or decimal=','."
        )
    return marks.pop()
