"""CSV and TSV files.

The first rows show the separator, the header, and which columns hold plain numbers or dates. pandas
then parses those as such, and the rest as text. What it would pass over in silence (leading zeros,
digits beyond a float's) is looked for afterwards, and such a column is read again as text.
"""

import codecs
import math
import re
from collections import Counter
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

from lexis.core.errors import LexisError, keyword
from lexis.files import grid
from lexis.files.access import FileContent, reading
from lexis.files.cells import (
    ABBREVIATED_FROM,
    EXACT_INTEGERS,
    NAME_OF_IDS,
    decimal_marks,
    has_leading_zeros,
    is_number,
    is_value,
)
from lexis.files.column_types import NAME_OF_CODES, type_cells
from lexis.files.date_spellings import iso_dates
from lexis.files.overrides import MISSING_MARKS, Overrides
from lexis.files.text_rows import Text, parse_whole_rows, scan

# A table has too few words to tell one code page from another, so only the Western one is tried.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
_SEPARATORS = "\t;|,"
_DECLARED_SEPARATOR = re.compile(rb'"?sep=([ -~\t])"?[,;\t]*\n', re.IGNORECASE)
_MARKUP = re.compile(rb"\s*(<(!doctype|html|table|\?xml)|%PDF|\[?\s*\{\s*\")", re.IGNORECASE)
_NO_DECIMALS = "\x01"
# From version 3 pandas is far quicker if left to find the format; before, it fails on far dates.
_DATE_FORMAT = None if int(pd.__version__.split(".")[0]) >= 3 else "%Y-%m-%d"
_PLAIN_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_CLOCK = re.compile(r"\d\d?:\d\d")
_QUOTED_LAST_ZERO = re.compile(rb'\.\d*0"')


def read_delimited(content: FileContent, overrides: Overrides) -> pd.DataFrame:
    """The table in a text file."""
    data = _as_utf8(content, overrides.encoding)
    if _MARKUP.match(data[:200]):
        raise LexisError(
            f"{content.name!r} holds HTML, XML, JSON or PDF. Save the table as CSV or .xlsx."
        )
    declared = _DECLARED_SEPARATOR.match(data)
    if declared:  # an empty line in its place keeps the numbers of the others
        data = data[declared.end() - 1 :]
    sep = overrides.sep or (declared[1].decode() if declared else _separator(content.name, data))
    text = Text(content.name, data, sep)
    head = text.head(grid.HEAD_ROWS + (overrides.header_row or 0))
    position = grid.find_header(_without_wide_titles(head), overrides, content.name)
    body, sample = text.after(position + 1), [row for row in head[position + 1 :] if any(row)]
    header = head[position] if position >= 0 else [""] * len(sample[0])
    if sep == " " and position >= 0:  # spaces at the end of a line are padding
        header = header[:-1] if header[-1] == "" else header
    if overrides.row_names or _has_row_names(body, header, sample):
        header = ["", *header]
    names = grid.column_names(header, len(header), overrides)
    quoted = [names[k] for k in body.quoted_columns(len(names))]
    with reading(content.name, "delimited text"):
        frame, marks = _read_body(body, names, quoted, sample, overrides)
    frame = grid.trim(frame, names, overrides)
    return type_cells(
        frame, overrides, known_marks=marks, comma_separated=sep == ",", quoted=quoted
    )


def _as_utf8(content: FileContent, encoding: str | None) -> bytes:
    """The text without byte-order mark or padding, each line ending in a line feed."""
    data = _recoded(content, encoding).removeprefix(codecs.BOM_UTF8)
    if not encoding and len(_CONTROL.findall(data[:4096])) > 3:
        raise LexisError(
            f"{content.name!r} is not text, nor an Excel, Parquet, Stata, SAS, SPSS or R file.",
            "Export the table in one of these forms.",
        )
    # Fixed-width exports pad with NUL, and DOS ends a file with Ctrl-Z.
    data = data.replace(b"\0", b"").removesuffix(b"\x1a")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _recoded(content: FileContent, encoding: str | None) -> bytes:
    if encoding:
        try:
            return content.data.decode(encoding).encode()
        except UnicodeDecodeError as error:
            line = content.data.count(b"\n", 0, error.start) + 1
            problem = f"is not text in {encoding} throughout (see line {line})"
    else:
        # The library scores samples as prose, which codes and numbers are not. With samples of one
        # character, it takes the first of these encodings in which all the bytes are valid.
        found = from_bytes(
            content.data,
            cp_isolation=_ENCODINGS,
            steps=1,
            chunk_size=1,
            threshold=math.inf,
            preemptive_behaviour=False,
        ).best()
        if found is not None:
            return content.data if found.encoding == "utf_8" else str(found).encode()
        problem = "is not text in Unicode or the Western code page"
    raise LexisError(
        f"{content.name!r} {problem}.",
        f"Name its encoding, such as {keyword('encoding', 'cp1250')} (Central European), "
        "'cp1251' (Cyrillic), 'cp932' (Japanese), 'cp850' (DOS) or 'cp1252' (Western).",
    )


def _separator(name: str, data: bytes) -> str:
    """The mark that gives most rows the same number of fields. Commas also occur inside them."""

    def rows(sep: str) -> list[list[str]]:
        try:
            first = islice(Text(name, data, sep).rows(), 200)
            return [row for *_, row in first if "".join(row).strip()]
        except LexisError:
            return []

    def agreeing(sep: str) -> int:
        return max(Counter(len(row) for row in rows(sep) if len(row) > 1).values(), default=0)

    best, spaced = max(_SEPARATORS, key=agreeing), rows(" ")
    if not agreeing(best) and min(map(len, spaced), default=0) > 1:
        return " "
    table = _spaced_table(spaced)
    if len(table) > agreeing(best) and not any(_is_separated(c) for row in table for c in row):
        return " "
    return best if agreeing(best) else ","


def _spaced_table(rows: list[list[str]]) -> list[list[str]]:
    """The rows from the header on, if a row of names stands above rows with values."""
    has_values = [any(map(is_value, row)) for row in rows]
    widths = Counter(len(row) for row, valued in zip(rows, has_values, strict=True) if valued)
    width = max(reversed(widths), key=lambda width: widths[width], default=0)
    first = next((k for k, row in enumerate(rows) if has_values[k] and len(row) == width), 0)
    header = max((k for k in range(first) if not has_values[k]), default=None)
    if header is None or width < 2 or len(rows[header]) < max(width - 1, 2):
        return []
    return rows[header:] if 2 * sum(has_values[header:]) >= len(rows) - header else []


def _is_separated(field: str) -> bool:
    """Whether a field between spaces has a separator, outside of quotes and of a number."""
    if " " in field or (is_number(field) and not field.endswith(",")):
        return False
    return any(sep in field for sep in _SEPARATORS)


def _without_wide_titles(head: list[list[str]]) -> list[list[str]]:
    """A title with many commas has more fields than the table, and must not pass for its header."""
    widths = Counter(len(row) for row in head[: grid.footer_start(head)] if any(row))
    width = max(widths, key=lambda width: widths[width], default=0)
    first = next((k for k, row in enumerate(head) if len(row) == width and any(row)), 0)
    if not first or grid.is_rule(head[first]) or not all(head[first][1:]):
        return head
    if any(is_value(cell) or cell == "NA" for cell in head[first]):
        return head
    is_title = [k < first and sum(map(bool, row)) > width for k, row in enumerate(head)]
    has_values = any(is_value(cell) for row in head[first:] for cell in row)
    return [[] if title and has_values else row for title, row in zip(is_title, head, strict=True)]


def _has_row_names(body: Text, header: list[str], sample: list[list[str]]) -> bool:
    """R's write.table starts each row with a name, for which the header has no field."""
    one_more = all(len(row) == len(header) + 1 for row in sample)
    distinct = len({row[0] for row in sample}) == len(sample)
    if not (one_more and distinct and any(row[-1] for row in sample)):
        return False
    if body.data.startswith(b'"', body.start):
        return True
    # Without quotes, the further field may also come of a decimal comma or a space in a value.
    if body.sep not in " \t" or not all(row[0].isdecimal() for row in sample):
        return False
    if body.sep == " " and any(map(_CLOCK.match, sample[0])):
        return False
    if NAME_OF_IDS.fullmatch(header[0]) and not any(map(str.isdigit, sample[0][1])):
        raise LexisError(
            f"The rows of {body.name!r} have one field more than the header. If the first is R's "
            f"row name, so that {header[0]!r} holds {sample[0][1]!r}, pass "
            f"{keyword('row_names', True)}. If "
            "not, name every column in the file, and put text with spaces in quotes."
        )
    return True


def _read_body(
    body: Text, names: list[str], quoted: list[str], sample: list[list[str]], overrides: Overrides
) -> tuple[pd.DataFrame, set[str]]:
    """Columns of numbers, dates or text, and the decimal marks that the numbers prove."""
    width = len(names)
    if not sample:
        return pd.DataFrame(columns=range(width), dtype=object), set()
    cells = [{cell for row in sample for cell in row[k : k + 1]} for k in range(width)]
    seen = [column - MISSING_MARKS for column in cells]
    free = [k for k in range(width) if not overrides.kind_of(names[k])]
    dated = _plain_date_columns(body, [k for k in free if seen[k]])
    numeric = [k for k in free if all(map(is_number, seen[k])) and not has_leading_zeros(seen[k])]
    marks = set().union(*(decimal_marks(seen[k]) for k in numeric))
    decimal = overrides.decimal or "".join(marks) or ("." if body.sep == "," else "")
    options = {
        "dtype": {
            k: "category" if _few_words(seen[k], len(sample)) else object
            for k in range(width)
            if k not in numeric + dated
        },
        "na_values": {k: list({"", "NA"} | (cells[k] & MISSING_MARKS)) for k in numeric + dated},
        "decimal": decimal if len(decimal) == 1 and decimal != body.sep else _NO_DECIMALS,
        "parse_dates": dated,
        "date_format": _DATE_FORMAT,
    }
    separators, has_zeros = scan(body)
    frame = parse_whole_rows(body, width, options, separators, overrides.fill, len(sample[0]))

    doubtful = [k for k in numeric if not _is_exact(frame[k])]
    if has_zeros:
        doubtful += _padded(body, width, [k for k in numeric if k not in doubtful])
    floats = [k for k in numeric if k not in doubtful and frame[k].dtype.kind == "f"]
    doubtful += [k for k in floats if _spelling_matters(frame[k], names[k], quoted, body)]
    doubtful += [k for k in dated if not _is_days(frame[k])]
    if doubtful:
        for k, column in body.parse(width, usecols=doubtful, dtype=object).items():
            frame[k] = column
    return frame, marks


def _plain_date_columns(body: Text, candidates: list[int]) -> list[int]:
    """pandas holds a column to the format of its first date, which must leave it no choice."""
    rows = [row for *_, row in islice(body.rows(), grid.HEAD_ROWS)]
    raw = {k: {cell for row in rows for cell in row[k : k + 1]} - MISSING_MARKS for k in candidates}
    plain = [k for k, cells in raw.items() if cells and all(map(_PLAIN_DATE.fullmatch, cells))]
    return [k for k in plain if iso_dates(list(raw[k])) is not None]


def _few_words(cells: set[str], rows: int) -> bool:
    """Labels are read fastest as categories, which pandas converts unless one is a plain word."""
    words = (c for c in cells if not is_number(c) and c.lower() not in ("true", "false"))
    return len(cells) < rows / 10 and any(words)


def _is_days(column: "pd.Series[Any]") -> bool:
    """pandas reads the words "now" and "today" as this moment, which is no whole day."""
    if column.dtype.kind != "M":
        return False
    dates = column.to_numpy()
    day = np.datetime64("1970-01-02").astype(dates.dtype).astype("int64")
    ticks = dates.view("int64")
    return bool(((ticks // day * day == ticks) | np.isnat(dates)).all())


def _is_exact(column: "pd.Series[Any]") -> bool:
    if column.dtype.kind == "f":
        return not (np.abs(column.to_numpy()) >= EXACT_INTEGERS).any()
    return column.dtype.kind == "i"


def _spelling_matters(column: "pd.Series[Any]", name: str, quoted: list[str], body: Text) -> bool:
    """Whether the numbers may be codes such as 250.00, or ids such as 1.95001E+11."""
    if NAME_OF_CODES.fullmatch(name) or (name in quoted and _QUOTED_LAST_ZERO.search(body.data)):
        return True
    is_long = (column.to_numpy() >= ABBREVIATED_FROM).any()
    return bool(is_long) and (b"E+" in body.data or b"e+" in body.data)


def _padded(body: Text, width: int, columns: list[int]) -> list[int]:
    """The columns in which a number has a leading zero, seen from each cell's first two bytes."""
    if not columns:
        return []
    starts = body.parse(width, usecols=columns, dtype="S2", na_filter=False)
    pairs = {k: starts[k].to_numpy(dtype="S2").view(">u2") for k in columns}
    return [k for k in columns if ((pairs[k] >= 0x3030) & (pairs[k] <= 0x3039)).any()]
