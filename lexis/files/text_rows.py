"""The rows of delimited text, and the check that each has as many fields as the header."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.errors import LexisError, count, keyword, name_ids
from lexis.files import grid
from lexis.files.cells import tidy_text

_SCANNED_AT_ONCE = 1 << 17
_QUOTED = re.compile(r'"[^"]*"')
_SPACED_FIELD = re.compile(r'"[^"]*"|\S+')


@dataclass(frozen=True)
class Text:
    """Delimited text from the byte `start` on, with `lines_before` lines above it."""

    name: str
    data: bytes
    sep: str
    start: int = 0
    lines_before: int = 0

    def stream(self) -> io.BytesIO:
        """The bytes from `start` on."""
        stream = io.BytesIO(self.data)
        stream.seek(self.start)
        return stream

    def rows(self) -> Iterator[tuple[int, int, list[str]]]:
        """Each row's last line, the byte after it, and its fields."""
        stream, line = self.stream(), self.lines_before
        reader = csv.reader(map(bytes.decode, stream), delimiter=self.sep, skipinitialspace=True)
        try:
            for row in reader:
                line = self.lines_before + reader.line_num
                yield line, stream.tell(), row
        except csv.Error:
            raise _open_quote(self.name, f"in line {line + 1}") from None

    def head(self, rows: int = grid.HEAD_ROWS) -> list[list[str]]:
        """The first rows, with tidy cells."""
        return [list(map(tidy_text, row)) for *_, row in islice(self.rows(), rows)]

    def quoted_columns(self, width: int) -> list[int]:
        """The columns that have quotation marks in the first rows."""
        lines = (line.decode() for line in islice(self.stream(), grid.HEAD_ROWS))
        rows = (
            _QUOTED.sub('"', line).split(None if self.sep == " " else self.sep) for line in lines
        )
        whole = (row for row in rows if len(row) == width)
        return sorted({k for row in whole for k, cell in enumerate(row) if '"' in cell})

    def after(self, rows: int) -> "Text":
        """The text below the first rows."""
        line, start, _ = [(0, self.start, []), *islice(self.rows(), rows)][-1]
        return Text(self.name, self.data, self.sep, start, line)

    def parse(self, width: int, **options: Any) -> pd.DataFrame:
        """pandas' reading, in which a cell is missing only if `options` say so."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("ignore", pd.errors.ParserWarning)
            frame: pd.DataFrame = pd.read_csv(
                self.stream(),
                sep=self.sep,
                names=range(width),
                index_col=False,
                skipinitialspace=b" " in self.data,  # it slows the parser
                keep_default_na=False,
                **options,
            )
        return frame


def scan(body: Text) -> tuple[int, bool]:
    """Count the separators, and see whether any field may start with a zero and another digit."""
    everything = np.frombuffer(body.data, np.uint8)
    separators, has_zeros = 0, body.data.startswith(b"0", body.start)
    for start in range(body.start, len(everything), _SCANNED_AT_ONCE):
        block = everything[start : start + _SCANNED_AT_ONCE + 2]
        is_separator = block == ord(body.sep)
        separators += int(np.count_nonzero(is_separator[:_SCANNED_AT_ONCE]))
        if not has_zeros:
            opens = (is_separator | (block <= ord('"')))[:-2]  # also line ends, spaces and quotes
            digit_follows = block[2:] - np.uint8(ord("0")) < 10
            has_zeros = bool((opens & (block[1:-1] == ord("0")) & digit_follows).any())
    return separators, has_zeros


def parse_whole_rows(
    body: Text, width: int, options: dict[str, Any], separators: int, fill: bool, first_width: int
) -> pd.DataFrame:
    """Parse, and look at each row only if the separators are not those of a whole table."""
    if first_width <= width:
        try:
            frame = body.parse(width, **options)
        except pd.errors.ParserError:
            pass
        else:
            expected = len(frame) * (width - 1)
            if body.data.find(b'"', body.start) >= 0:
                expected += _quoted_separators(frame, body)
            if separators != expected or _has_gaps(body, body.data):
                _check_rows(body, width, fill)
            return frame
    _check_rows(body, width, fill)
    try:
        frame = body.parse(width, usecols=range(width), **options)
    except pd.errors.ParserError as error:
        if "EOF inside string" in str(error):
            raise _open_quote(body.name, "in the last rows") from None
        raise
    _quoted_separators(frame, body)
    return frame


def _quoted_separators(frame: pd.DataFrame, body: Text) -> int:
    """Count the separators inside cells. A cell that holds whole rows comes of a stray quote."""
    total = 0
    for _, column in frame.items():
        if column.dtype.kind == "O":
            codes, distinct = pd.factorize(column)
            cells = [str(cell) for cell in distinct.tolist()]
            joined = "".join(cells)
            if body.sep in joined:
                total += int(np.array([*(cell.count(body.sep) for cell in cells), 0])[codes].sum())
            for cell in cells if "\n" in joined and body.sep != " " else ():
                if "\n" in cell and cell.count(body.sep) >= max(frame.shape[1] - 1, 2):
                    raise _open_quote(body.name, f"before {cell[:30]!r}")
    return total


def _open_quote(name: str, where: str) -> LexisError:
    return LexisError(
        f"In {name!r}, a quotation mark {where} is not closed, so that the rows after it run "
        "together. Close it or remove it."
    )


def _has_gaps(body: Text, lines: bytes) -> bool:
    """Whether spaces separate the fields, and some stand where a field could."""
    return body.sep == " " and (b"  " in lines or b"\n " in lines)


def _check_rows(body: Text, width: int, fill: bool) -> None:
    long: list[int] = []
    short: list[int] = []
    notes: list[int] = []
    blank: list[int] = []
    first, start, in_footer = body.lines_before + 1, body.start, False
    for last, stop, row in body.rows():
        is_filled = bool("".join(row).strip())
        is_note = len(row) <= width and not any(row[1:])
        in_footer = (in_footer and (is_note or not is_filled)) or grid.is_rule(row)
        is_note &= in_footer or grid.is_note(row, width)
        if len(row) > width and "".join(row[width:]).strip():
            long.append(first)
        elif len(row) < width and is_filled:
            if last > first and "\n" in row[-1]:
                raise _open_quote(body.name, f"in line {first}")
            (notes if is_note else short).append(first)
        elif notes and is_filled:  # notes belong below the table, not in it
            short += notes
            notes = []
        if body.sep == " " and not is_note and 0 < len(row) - (row[-1:] == [""]) < width:
            blank += [first] if _may_shift(body, start, stop, fill or len(row) == width) else []
        first, start = last + 1, stop
    _refuse_rows(body, width, long, blank, [] if fill else short)


def _may_shift(body: Text, start: int, stop: int, trusted: bool) -> bool:
    """Whether a short row of spaced fields may lack others than its last values.

    A `trusted` row does so only if its last value stands to the right of its own column's name.
    """
    line = body.data[start:stop].rstrip()
    if not _has_gaps(body, b"\n" + line):
        return False
    header = body.data[body.data.rfind(b"\n", 0, max(body.start - 1, 0)) + 1 : body.start]
    if not trusted or (header and not _has_gaps(body, b"\n" + header)):
        return True
    fields, names = (list(_SPACED_FIELD.finditer(text.decode())) for text in (line, header))
    if not 0 < len(fields) < len(names):
        return False
    own, following = names[len(fields) - 1 : len(fields) + 1]
    return fields[-1].start() >= own.end() and fields[-1].end() > following.start()


def _refuse_rows(
    body: Text, width: int, long: list[int], blank: list[int], short: list[int]
) -> None:
    if long:
        raise LexisError(
            f"In {body.name!r}, the header has {count(width, 'field')}, but there are more in "
            f"{count(len(long), 'row')} ({name_ids(long, 'line')}). Put text or numbers that "
            f"contain {body.sep!r} in quotes; or name the separator, as with {keyword('sep', ';')}."
        )
    if blank:
        raise LexisError(
            f"In {body.name!r}, spaces separate the fields, and some are blank in "
            f"{count(len(blank), 'row')} ({name_ids(blank, 'line')}), so that a value could land "
            "in the wrong column. Write NA in the blanks, export the table as CSV, or read fixed "
            "widths with pandas.read_fwf."
        )
    if short:
        raise LexisError(
            f"In {body.name!r}, the header has {count(width, 'field')}, but there are fewer in "
            f"{count(len(short), 'row')} ({name_ids(sorted(short), 'line')}). The file may be cut "
            f"short. If these rows only lack their last values, pass {keyword('fill', True)}."
        )
