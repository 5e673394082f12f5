"""Excel and OpenDocument workbooks."""

import datetime as dt
import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.errors import LexisError, count, listing, name_ids, warn
from lexis.files import grid, lost_cells
from lexis.files.access import Content, Limits, choose, need, reading
from lexis.files.cells import cell_text, tidy_text
from lexis.files.column_types import type_cells
from lexis.files.date_spellings import day_orders, written_date
from lexis.files.lost_cells import UNCALCULATED, Cell
from lexis.files.overrides import MISSING_MARKS, Overrides

_EXACT_IN_EXCEL = 1e15
_BYTES_PER_CELL = 32
_DIMENSION = re.compile(rb'<dimension ref="\w+:([A-Z]+)(\d+)"')


def read_excel(content: Content, overrides: Overrides) -> pd.DataFrame:
    """The table in the chosen sheet, or in the only one that has more than notes."""
    calamine = need("python_calamine", "Reading a workbook")
    with reading(content.name, "a workbook"), warnings.catch_warnings():
        # Version 0.12 asks for an option that earlier ones lack. Either value reads the same.
        warnings.filterwarnings("ignore", ".*load_merged_cells", DeprecationWarning)
        _check_extent(content, overrides.limits)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content.data))
        asked: list[Any] = (
            [overrides.sheet] if overrides.sheet in book.sheet_names else book.sheet_names
        )
        sheets = {name: book.get_sheet_by_name(name) for name in asked}
        used = [name for name, sheet in sheets.items() if sheet.height or len(asked) == 1]
        used.sort(key=lambda name: -sheets[name].height * sheets[name].width)
        tables = [name for name in used if min(sheets[name].height, sheets[name].width) > 1]
        used = tables if len(tables) == 1 and overrides.sheet is None else used
        chosen = choose("sheet", "sheet", overrides.sheet, used, content.name)
        rows = sheets[chosen].to_python(skip_empty_area=False)
        is_xls = not content.data.startswith(b"PK")
        if is_xls:
            lost = list(lost_cells.lost_in_xls(content.data, book.sheet_names.index(chosen)))
        else:
            lost = list(lost_cells.lost_in_xlsx(content.data, chosen, rows))
            lost += lost_cells.lost_in_ods(content.data, chosen)
        _restore(rows, lost)

    first_rows = rows[: grid.HEAD_ROWS + (overrides.header_row or 0)]
    head = [[tidy_text(cell_text(cell)) for cell in row] for row in first_rows]
    position = grid.find_header(head, overrides, content.name)
    names = grid.column_names(head[position] if position >= 0 else [], len(rows[0]), overrides)
    body = rows[position + 1 :]
    cells = {k: [row[k] for row in body] for k in range(len(names))}
    columns = {k: _column(column) for k, column in cells.items()}
    mixed = [k for k, column in columns.items() if column.dtype.kind == "O"]
    for k in mixed:
        if not overrides.kind_of(names[k]):
            _check_dates(names[k], cells[k])
    below = [(row, k, value) for row, k, value in lost if row > position]
    _warn_of_cells_without_value(below, names, overrides, is_xls)
    quoted = [names[k] for k in mixed if all(isinstance(cell, str) for cell in cells[k])]
    frame = grid.trim(pd.DataFrame(columns), names, overrides)
    return type_cells(frame, overrides, quoted=quoted, exact=_EXACT_IN_EXCEL)


def _column(cells: list[Any]) -> "pd.Series[Any]":
    """Numbers, if every cell is a number or missing; otherwise text."""
    others = {cell for cell in cells if type(cell) not in (int, float)}
    if all(isinstance(cell, str) and cell.strip() in MISSING_MARKS for cell in others):
        return pd.Series([np.nan if isinstance(c, str) else c for c in cells], dtype=float)
    return pd.Series([cell_text(cell) for cell in cells], dtype=object)


def _check_extent(content: Content, limits: Limits) -> None:
    """A sheet is held as a full rectangle, so one cell in its far corner can exhaust memory."""
    if not content.data.startswith(b"PK"):
        return
    archive = zipfile.ZipFile(io.BytesIO(content.data))
    for part in archive.namelist():
        if part.startswith("xl/worksheets/") and part.endswith(".xml"):
            with archive.open(part) as sheet:
                corner = _DIMENSION.search(sheet.read(4096))
            if corner:
                row, column = lost_cells.position(corner[1], corner[2])
                cells = (row + 1) * (column + 1)
                if cells * _BYTES_PER_CELL > limits.max_gb * 1e9:  # it counts cells with a style
                    filled = lost_cells.filled_area(archive.read(part))
                    limits.check(content.name, (filled or cells) * _BYTES_PER_CELL)


def _restore(rows: list[list[Any]], lost: list[Cell]) -> None:
    """Put the cells back, also where they lie beyond the last value."""
    if not lost:
        return
    rows += [[] for _ in range(len(rows), max(row for row, _, _ in lost) + 1)]
    width = max(len(rows[0]), max(column for _, column, _ in lost) + 1)
    for cells in rows:
        cells += [""] * (width - len(cells))
    for row, column, value in lost:
        rows[row][column] = value


def _warn_of_cells_without_value(
    lost: Iterable[Cell], names: list[str], overrides: Overrides, errors_too: bool
) -> None:
    found = [
        (row + 1, names[k], mark)
        for row, k, mark in lost
        if (errors_too or mark == UNCALCULATED)
        and mark not in MISSING_MARKS
        and mark not in overrides.own_marks(names[k])
    ]
    if found:
        rows, columns, marks = zip(*found, strict=True)
        warn(
            f"The sheet has an error, or a formula that was never calculated, in "
            f"{count(len(found), 'cell')} ({name_ids(columns, 'column')}; its "
            f"{name_ids(rows, 'row')}). Such a column is text, with {listing(dict.fromkeys(marks))}"
            " in these cells. Open the workbook in a spreadsheet program, correct it and save it; "
            f"or declare them missing, as with missing={[marks[0]]!r}."
        )


def _check_dates(name: str, cells: list[Any]) -> None:
    """A spreadsheet that expects the other order swaps what dates it can, and leaves the rest."""
    distinct = dict.fromkeys(cells)
    dates = [cell for cell in distinct if isinstance(cell, dt.date)]
    if dates and dt.time() in distinct:
        warn(
            f"The column {name!r} is text, since it has '00:00:00' among its dates: a zero, or a "
            "date before 1900. Save the workbook as .xlsx, which keeps early dates; or, if these "
            "cells mean no date, pass missing=['00:00:00']."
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
            f"dates are right, pass dates={[name]!r}."
        )
