"""Workbooks: .xlsx through openpyxl, .xls through xlrd, and .ods through pandas and odfpy.

Each reader gives a sheet as rows of Python values. An error such as #DIV/0!, or a formula that was
never calculated, becomes text, so that it cannot pass for a missing value.
"""

import datetime as dt
import io
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lexis.core.errors import LexisError, count, keyword, listing, name_ids, warn
from lexis.files import grid
from lexis.files.access import FileContent, choose, need, reading
from lexis.files.cells import cell_text, tidy_text
from lexis.files.column_types import type_cells
from lexis.files.date_spellings import day_orders, written_date
from lexis.files.overrides import MISSING_MARKS, Overrides

Sheet: TypeAlias = list[list[Any]]  # rows of any length, with "" for an empty cell
SheetReaders: TypeAlias = dict[str, Callable[[], Iterable[list[Any]]]]

_PURPOSE = "Reading a workbook"
_EXACT_IN_EXCEL = 1e15
_BYTES_PER_CELL = 32


class _NoValue(str):
    """The text in place of a value that the workbook lacks, of which the user is warned."""


def read_excel(content: FileContent, overrides: Overrides) -> pd.DataFrame:
    """The table in the chosen sheet, or in the only one that has more than notes."""
    with reading(content.name, "a workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles, validation and other parts that hold no data
        rows = _chosen_sheet(_sheet_readers(content), overrides, content.name)
    # The table is a full rectangle, so one cell in its far corner could exhaust memory.
    width = max(map(len, rows), default=0)
    overrides.limits.check(content.name, len(rows) * width * _BYTES_PER_CELL)
    for row in rows:
        row += [""] * (width - len(row))

    first_rows = rows[: grid.HEAD_ROWS + (overrides.header_row or 0)]
    head = [[tidy_text(cell_text(cell)) for cell in row] for row in first_rows]
    position = grid.find_header(head, overrides, content.name)
    names = grid.column_names(head[position] if position >= 0 else [], width, overrides)
    body = rows[position + 1 :]
    cells = {k: [row[k] for row in body] for k in range(width)}
    columns = {k: _column(column) for k, column in cells.items()}
    mixed = [k for k, column in columns.items() if column.dtype.kind == "O"]
    for k in mixed:
        if not overrides.kind_of(names[k]):
            _check_dates(names[k], cells[k])
    _warn_of_cells_without_value([(names[k], cells[k]) for k in mixed], position + 2, overrides)
    quoted = [names[k] for k in mixed if all(isinstance(cell, str) for cell in cells[k])]
    frame = grid.trim(pd.DataFrame(columns), names, overrides)
    return type_cells(frame, overrides, quoted=quoted, exact=_EXACT_IN_EXCEL)


def _chosen_sheet(readers: SheetReaders, overrides: Overrides, file: str) -> Sheet:
    if overrides.sheet is not None:
        return _trimmed(readers[choose("sheet", "sheet", overrides.sheet, list(readers), file)]())
    sheets = {name: rows for name, read in readers.items() if (rows := _trimmed(read()))}
    shapes = {name: _filled_shape(rows) for name, rows in sheets.items()}
    by_size = sorted(sheets, key=lambda name: -shapes[name][0] * shapes[name][1])
    tables = [name for name in by_size if min(shapes[name]) > 1]
    return sheets[choose("sheet", "sheet", None, tables if len(tables) == 1 else by_size, file)]


def _trimmed(rows: Iterable[list[Any]]) -> Sheet:
    """Without the empty cells and rows at the ends, which a style alone can bring into a file."""
    sheet = []
    for row in rows:
        while row and row[-1] == "":
            row.pop()
        sheet.append(row)
    while sheet and not sheet[-1]:
        sheet.pop()
    return sheet


def _filled_shape(rows: Sheet) -> tuple[int, int]:
    """How many rows and how many columns hold something."""
    columns = {k for row in rows for k, cell in enumerate(row) if cell != ""}
    return sum(map(bool, rows)), len(columns)


def _sheet_readers(content: FileContent) -> SheetReaders:
    """A function for each sheet's name, so that only the sheets that are needed are read."""
    file = io.BytesIO(content.data)
    if not content.data.startswith(b"PK"):
        xlrd = need("xlrd", _PURPOSE)
        book = xlrd.open_workbook(
            file_contents=content.data, logfile=io.StringIO(), ragged_rows=True
        )
        return {sheet.name: partial(_xls_rows, sheet) for sheet in book.sheets()}
    parts = zipfile.ZipFile(file).namelist()
    if "xl/workbook.bin" in parts:
        raise LexisError(f"{content.name!r} is a binary workbook (.xlsb).", "Save it as .xlsx.")
    if "content.xml" in parts:
        need("odf", _PURPOSE)
        document = pd.ExcelFile(file, engine="odf")
        return {str(name): partial(_ods_rows, document, name) for name in document.sheet_names}
    book = need("openpyxl", _PURPOSE).load_workbook(file, read_only=True, keep_links=False)
    return {sheet.title: partial(_xlsx_rows, sheet, file) for sheet in book.worksheets}


def _ods_rows(document: pd.ExcelFile, name: Any) -> Sheet:
    cells = pd.read_excel(document, name, header=None, dtype=object, na_filter=False)
    return [["" if pd.isna(cell) else cell for cell in row] for row in cells.to_numpy()]


def _xls_rows(sheet: Any) -> Iterator[list[Any]]:
    xlrd, dates = need("xlrd", _PURPOSE), need("openpyxl.utils.datetime", _PURPOSE)
    epoch = dates.MAC_EPOCH if sheet.book.datemode else dates.WINDOWS_EPOCH

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return _NoValue(xlrd.error_text_from_code[cell.value])
        if cell.ctype == xlrd.XL_CELL_DATE:  # counted as in .xlsx, also before 1900
            with suppress(OverflowError):
                return dates.from_excel(cell.value, epoch)
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    return (list(map(value, row)) for row in sheet.get_rows())


def _xlsx_rows(sheet: Any, file: io.BytesIO) -> Sheet:
    """openpyxl gives a formula or its stored value, so a sheet with formulas is read twice."""
    unescape = need("openpyxl.utils.escape", _PURPOSE).unescape

    def value(cell: Any) -> Any:
        if cell.value is None:
            return ""
        return unescape(cell.value) if cell.data_type == "s" else cell.value

    sheet.reset_dimensions()  # other programs declare them wrongly, and cells would be lost
    rows, formulas = [], []
    for r, row in enumerate(sheet.rows):
        rows.append(list(map(value, row)))
        formulas += [(r, k) for k, cell in enumerate(row) if cell.data_type == "f"]
    if not formulas:
        return rows

    book = need("openpyxl", _PURPOSE).load_workbook(file, read_only=True, data_only=True)
    book[sheet.title].reset_dimensions()
    stored = list(book[sheet.title].rows)
    # A program that writes formulas leaves their values out; or it puts 0 for every one, and asks
    # for a calculation on opening. openpyxl reports that request even where the file has none.
    asks = zipfile.ZipFile(file).read("xl/workbook.xml")
    asks_for_calculation = b'fullCalcOnLoad="1"' in asks or b'fullCalcOnLoad="true"' in asks
    zeros_stand_in = asks_for_calculation and not any(stored[r][k].value for r, k in formulas)
    for r, k in formulas:
        cell = stored[r][k]
        is_empty_text = cell.data_type == "str" and book.calculation is not None
        lacks_value = not is_empty_text if cell.value is None else zeros_stand_in
        rows[r][k] = _NoValue("#UNCALCULATED") if lacks_value else value(cell)
    return rows


def _column(cells: list[Any]) -> "pd.Series[Any]":
    """Numbers, if every cell is a number or missing; otherwise text."""
    others = {cell for cell in cells if type(cell) not in (int, float)}
    if all(isinstance(cell, str) and cell.strip() in MISSING_MARKS for cell in others):
        return pd.Series([np.nan if isinstance(c, str) else c for c in cells], dtype=float)
    return pd.Series([cell_text(cell) for cell in cells], dtype=object)


def _warn_of_cells_without_value(
    columns: list[tuple[str, list[Any]]], first_row: int, overrides: Overrides
) -> None:
    found = [
        (row, name, str(cell))
        for name, cells in columns
        for row, cell in enumerate(cells, first_row)
        if isinstance(cell, _NoValue) and cell not in (*MISSING_MARKS, *overrides.own_marks(name))
    ]
    if found:
        rows, names, marks = zip(*sorted(found), strict=True)
        warn(
            f"The sheet has an error, or a formula that was never calculated, in "
            f"{count(len(found), 'cell')} ({name_ids(names, 'column')}; its "
            f"{name_ids(rows, 'row')}). Such a column is text, with {listing(dict.fromkeys(marks))}"
            " in these cells. Open the workbook in a spreadsheet program, correct it and save it; "
            f"or declare them missing, as with {keyword('missing', [marks[0]])}."
        )


def _check_dates(name: str, cells: list[Any]) -> None:
    """A spreadsheet that expects the other order swaps what dates it can, and leaves the rest."""
    distinct = dict.fromkeys(cells)
    dates = [cell for cell in distinct if isinstance(cell, dt.date)]
    if dates and dt.time() in distinct:
        warn(
            f"The column {name!r} is text, since it has '00:00:00' among its dates: a zero in a "
            f"date's format. If these cells mean no date, pass {keyword('missing', ['00:00:00'])}."
        )
    if any(date.day > 12 for date in dates) or all(date.day == date.month for date in dates):
        return
    written = {c: written_date(tidy_text(c)) for c in distinct if isinstance(c, str)}
    texts = {text: parts for text, parts in written.items() if parts and parts.may_swap}
    if texts and all(day_orders([parts]) for parts in texts.values()):
        raise LexisError(
            f"In the column {name!r}, the dates after the 12th of a month are text, such as "
            f"{next(iter(texts))!r}, and all others are date cells. The spreadsheet has probably "
            "swapped day and month in those. Read the file that it was made from; or, if the "
            f"dates are right, pass {keyword('dates', [name])}."
        )
