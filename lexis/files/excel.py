"""Excel and OpenDocument workbooks."""

import datetime as dt
import io
import re
import struct
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from lexis.core.errors import LexisError, count, keyword, listing, name_ids, warn
from lexis.files import grid
from lexis.files.access import Content, Limits, choose, need, reading
from lexis.files.cells import cell_text, tidy_text
from lexis.files.column_types import type_cells
from lexis.files.date_spellings import day_orders, written_date
from lexis.files.overrides import MISSING_MARKS, Overrides

# MERGED What calamine loses of a sheet, found in the workbook itself.
#
# It gives an error such as #DIV/0!, and a formula that was never calculated, as an empty cell,
# which
# would pass for missing; and a date before 1900 as a time of day.

# A row and a column, counted from 0, and what the cell holds.
Cell: TypeAlias = tuple[int, int, Any]

UNCALCULATED = "#UNCALCULATED"

_CELL = rb'<c r="([A-Z]+)(\d+)"'
_FORMULA = rb"<f\b[^<]*(?:</f>)?"
_FILLED_CELL = re.compile(_CELL + rb"[^>]*(?<!/)>(?!</c>)")
_ERROR_CELL = re.compile(_CELL + rb'[^>]* t="e"[^>]*>(?:%b)?<v>([^<]*)' % _FORMULA)
_FORMULA_CELL = re.compile(_CELL + rb"([^>]*)>%b(<v\b[^>]*>)?([^<]*)" % _FORMULA)
_NEGATIVE_CELL = re.compile(_CELL + rb"[^>]*>(?:%b)?<v>(-[1-9][\d.]*)<" % _FORMULA)

_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_ODS_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"

_XLS_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 42: "#N/A"}
_XLS_FORMULA, _XLS_END, _XLS_SHEET, _XLS_TRUTH_OR_ERROR, _XLS_START = 6, 10, 0x85, 0x205, 0x809
_SMALL_STREAM, _SMALL_SECTOR, _LAST_SECTOR = 4096, 64, 0xFFFFFFFA


def position(letters: bytes, digits: bytes) -> tuple[int, int]:
    """The row and column, counted from 0, of a cell such as AB12."""
    column = sum((letter - 64) * int(26**k) for k, letter in enumerate(reversed(letters)))
    return int(digits) - 1, column - 1


def filled_area(sheet: bytes) -> int:
    """The cells in the rectangle of an .xlsx sheet's values; 0 if it gives no positions."""
    rows = columns = 0
    for found in _FILLED_CELL.finditer(sheet):
        row, column = position(found[1], found[2])
        rows, columns = max(rows, row + 1), max(columns, column + 1)
    return rows * columns


def lost_in_xlsx(data: bytes, sheet: str, rows: list[list[Any]]) -> Iterator[Cell]:
    """The errors, uncalculated formulas and early dates of a sheet that was read as `rows`."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    if "xl/workbook.xml" not in archive.namelist():
        return
    about = archive.read("xl/workbook.xml")
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    entries = ElementTree.fromstring(about).iterfind(".//{*}sheet")
    entry = next(e for e in entries if e.get("name") == sheet)
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    target = next(e.attrib["Target"] for e in links if e.get("Id") == link)
    cells = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    if b't="e"' in cells:
        for letters, digits, error in _ERROR_CELL.findall(cells):
            yield *position(letters, digits), error.decode()
    if b"<f" in cells:
        yield from _uncalculated(cells, _is_set(b"fullCalcOnLoad", about))
    if b"<v>-" in cells:
        day_zero = dt.datetime(*(1904, 1, 1) if _is_set(b"date1904", about) else (1899, 12, 30))
        for letters, digits, days in _NEGATIVE_CELL.findall(cells):
            row, column = position(letters, digits)
            if isinstance(rows[row][column], dt.time):
                yield row, column, day_zero + dt.timedelta(seconds=round(86_400 * float(days)))


def _is_set(option: bytes, xml: bytes) -> bool:
    return re.search(option + b'="(1|true)"', xml) is not None


def _uncalculated(cells: bytes, awaits_calculation: bool) -> Iterator[Cell]:
    """A program that writes a formula leaves its value out, or puts 0 for every one."""
    formulas = _FORMULA_CELL.findall(cells)
    zeros_stand_in = awaits_calculation and all(value in (b"", b"0") for *_, value in formulas)
    for letters, digits, attributes, value_tag, value in formulas:
        is_text = value_tag and b't="str"' in attributes
        if zeros_stand_in if value else not is_text:
            yield *position(letters, digits), UNCALCULATED


def lost_in_ods(data: bytes, sheet: str) -> Iterator[Cell]:
    """The errors in a sheet of an OpenDocument workbook, where like rows and cells are one."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    xml = archive.read("content.xml") if "content.xml" in archive.namelist() else b""
    if b'value-type="error"' not in xml:
        return
    tables = ElementTree.fromstring(xml).iter(f"{_ODS}table")
    table = next(table for table in tables if table.get(f"{_ODS}name") == sheet)
    for rows, cells in _repeated(table.iter(f"{_ODS}table-row"), "rows"):
        for columns, cell in _repeated(cells, "columns"):
            if cell.get(_ODS_TYPE) == "error":
                error = "".join(cell.itertext()).strip()
                yield from ((row, column, error) for row in rows for column in columns)


def _repeated(elements: Iterable[Any], kind: str) -> Iterator[tuple[range, Any]]:
    stop = 0
    for element in elements:
        start, stop = stop, stop + int(element.get(f"{_ODS}number-{kind}-repeated", 1))
        yield range(start, stop), element


def lost_in_xls(data: bytes, sheet: int) -> Iterator[Cell]:
    """The errors in a sheet, which is given by its position among the workbook's."""
    stream = _workbook_stream(data)
    sheets = [fields for kind, fields in _records(stream, 0) if kind == _XLS_SHEET]
    for kind, fields in _records(stream, int.from_bytes(sheets[sheet][:4], "little")):
        if kind == _XLS_TRUTH_OR_ERROR and fields[7]:
            code = fields[6]
        elif kind == _XLS_FORMULA and fields[6] == 2 and fields[12:14] == b"\xff\xff":
            code = fields[8]
        else:
            continue
        row, column = struct.unpack_from("<HH", fields)
        yield row, column, _XLS_ERRORS.get(code, "#NUM!")


def _records(stream: bytes, start: int) -> Iterator[tuple[int, bytes]]:
    """The kind and the fields of each record in one part of an .xls file, charts included."""
    depth = 0
    while start + 4 <= len(stream):
        kind, size = struct.unpack_from("<HH", stream, start)
        depth += (kind == _XLS_START) - (kind == _XLS_END)
        if not depth:
            return
        yield kind, stream[start + 4 : start + 4 + size]
        start += 4 + size


def _workbook_stream(data: bytes) -> bytes:
    """An .xls file is a small file system, in which a table gives each sector's successor."""
    size = 1 << data[30]
    sectors = data[size:]
    directory_start, _, _, small_table_start, _, more = struct.unpack_from("<6I", data, 48)
    places = _integers(data[76:512])
    for _ in range(min(int.from_bytes(data[72:76], "little"), len(sectors) // size)):
        *further, more = _integers(sectors[more * size : (more + 1) * size])
        places += further
    table = _integers(b"".join(sectors[k * size : (k + 1) * size] for k in places))
    directory = _chain(sectors, size, table, directory_start)
    entries = [directory[k : k + 128] for k in range(0, len(directory), 128)]
    named = {e[:64].decode("utf-16-le", "replace").split("\0")[0].lower(): e for e in entries[::-1]}
    start, length = struct.unpack_from("<II", named.get("workbook") or named["book"], 116)
    if length >= _SMALL_STREAM:
        return _chain(sectors, size, table, start)
    small_sectors = _chain(sectors, size, table, struct.unpack_from("<I", directory, 116)[0])
    small_table = _integers(_chain(sectors, size, table, small_table_start))
    return _chain(small_sectors, _SMALL_SECTOR, small_table, start)


def _integers(data: bytes) -> list[int]:
    return list(np.frombuffer(data, "<u4").tolist())


def _chain(sectors: bytes, size: int, successors: list[int], sector: int) -> bytes:
    parts: list[bytes] = []
    while sector <= _LAST_SECTOR and len(parts) < len(successors):
        parts.append(sectors[sector * size : (sector + 1) * size])
        sector = successors[sector]
    return b"".join(parts)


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
            lost = list(lost_in_xls(content.data, book.sheet_names.index(chosen)))
        else:
            lost = list(lost_in_xlsx(content.data, chosen, rows))
            lost += lost_in_ods(content.data, chosen)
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
                row, column = position(corner[1], corner[2])
                cells = (row + 1) * (column + 1)
                if cells * _BYTES_PER_CELL > limits.max_gb * 1e9:  # it counts cells with a style
                    filled = filled_area(archive.read(part))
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
            f"or declare them missing, as with {keyword('missing', [marks[0]])}."
        )


def _check_dates(name: str, cells: list[Any]) -> None:
    """A spreadsheet that expects the other order swaps what dates it can, and leaves the rest."""
    distinct = dict.fromkeys(cells)
    dates = [cell for cell in distinct if isinstance(cell, dt.date)]
    if dates and dt.time() in distinct:
        warn(
            f"The column {name!r} is text, since it has '00:00:00' among its dates: a zero, or a "
            "date before 1900. Save the workbook as .xlsx, which keeps early dates; or, if these "
            f"cells mean no date, pass {keyword('missing', ['00:00:00'])}."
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
