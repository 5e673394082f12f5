"""Finding the table in a text file or sheet: its header, and the rows that are not data."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.columns import as_list
from lexis.core.errors import LexisError, count, keyword, listing, warn
from lexis.files.cells import cell_text, is_value, tidy_text
from lexis.files.overrides import MISSING_MARKS, Overrides

HEAD_ROWS = 1000
_MOST_NOTES = 20
_LONGEST_FOOTER = 300
_RULE = re.compile(r"[-=_]{3,}")
_TOTAL = re.compile(
    r"(grand )?(totals?|sum|summe?|summa|gesamt|i alt|totalt|totaal|mean|average):?", re.IGNORECASE
)


def find_header(rows: Sequence[Sequence[str]], overrides: Overrides, file: str) -> int:
    """The position of the header among the first rows; -1 if `names` says that there is none."""
    filled = [sum(map(bool, row)) for row in rows]
    if not any(filled):
        raise LexisError(f"{file!r} holds no table. Copy or export it again.")
    if overrides.header_row is not None:
        if not any(filled[overrides.header_row - 1 : overrides.header_row]):
            raise LexisError(f"Row {overrides.header_row} of {file!r}, the header_row, is empty.")
        return overrides.header_row - 1
    if overrides.names is not None:
        return -1
    # R and pandas leave the first column unnamed, so it does not count.
    named = [sum(map(bool, row[1:])) + any(row) for row in rows]
    full = named.index(max(named))
    wide = [k for k in range(full + 1) if 2 * filled[k] > max(filled)] or [full]
    headers = [k for k in wide if _is_header(rows[k])]
    if not headers:
        raise LexisError(
            f"{file!r} seems to have no header: row {wide[0] + 1} holds {listing(rows[wide[0]])}. "
            f"Give the row that has the names, as with {keyword('header_row', wide[0] + 1)}; or "
            f"name the columns, as with {keyword('names', ['id', 'entry', 'exit'])}."
        )
    header = max(headers, key=lambda k: named[k])
    # Below a title, only names that stand above values are surely a header and no row of text.
    below = (cell for row in rows[header + 1 :] for cell in row)
    if wide[0] < header and ("NA" in rows[header] or not any(map(is_value, below))):
        raise LexisError(
            f"The header of {file!r} may be row {wide[0] + 1} or row {header + 1}. Name it, as "
            f"with {keyword('header_row', header + 1)}."
        )
    return header


def _is_header(row: Sequence[str]) -> bool:
    values = [cell for cell in row if is_value(cell)]
    if not values:
        return True
    # A wide table of rates has years or ages for names.
    if len(values) < 3 or is_value(row[0]) or not all(map(str.isdecimal, values)):
        return False
    steps = {int(later) - int(earlier) for earlier, later in pairwise(values)}
    return len(steps) == 1 and steps.pop() > 0


def column_names(header: Sequence[str], width: int, overrides: Overrides) -> list[str]:
    """A distinct name for each of `width` columns; empty where the file gives none."""
    names = [" ".join(name.split()) for name in header]
    if overrides.names is not None:
        names = [str(name) for name in as_list(overrides.names)]
        if len(names) != width:
            raise LexisError(f"names has {count(len(names), 'name')} for {width} columns.")
    names += [""] * (width - len(names))
    repeated = [name for name, times in Counter(names).items() if name and times > 1]
    for name in repeated:
        for k, position in enumerate([p for p, other in enumerate(names) if other == name], 1):
            names[position] = _unused(f"{name}_{k}", names)
    if repeated:
        warn(
            f"Several columns are named {listing(repeated)}. They were numbered from the left, "
            f"as {repeated[0] + '_1'!r} and {repeated[0] + '_2'!r}."
        )
    return names


def _unused(name: str, taken: Sequence[str]) -> str:
    while name in taken:
        name += "_"
    return name


def trim(frame: pd.DataFrame, names: Sequence[str], overrides: Overrides) -> pd.DataFrame:
    """Name the columns, and leave out empty rows, empty unnamed columns, units and notes."""
    kept = [k for k, name in enumerate(names) if name or not _blank(frame[k]).all()]
    labels = [names[k] or _unused(f"column_{k + 1}", names) for k in kept]
    frame = pd.DataFrame(
        {label: frame[k] for label, k in zip(labels, kept, strict=True)}, copy=False
    )
    is_whole = any(column.dtype.kind == "i" for _, column in frame.items())
    empty = np.arange(0 if is_whole else len(frame))
    for name in sorted(labels, key=lambda label: frame[label].dtype.kind == "O"):
        empty = empty[_blank(frame[name].iloc[empty])]
    if len(empty):
        frame = frame.drop(index=frame.index[empty])
    if not overrides.keep_notes:
        frame = _without_units(_without_notes(frame), overrides)
    frame.index = pd.RangeIndex(len(frame))
    return frame


def _blank(column: "pd.Series[Any]") -> Any:
    if column.dtype.kind != "O":
        return column.isna().to_numpy()
    codes, distinct = pd.factorize(column)
    return np.array([not text.strip() for text in distinct.tolist()] + [True])[codes]


def _texts(frame: pd.DataFrame) -> list[list[str]]:
    rows = frame.astype(object).to_numpy()
    return [["" if pd.isna(cell) else tidy_text(cell_text(cell)) for cell in row] for row in rows]


def is_note(row: Sequence[str], width: int) -> bool:
    """Whether a row of a table `width` wide is a line of prose in its first cell."""
    if width < 2 or not row or any(row[1:]) or is_value(row[0]):
        return False
    return " " in row[0] or row[0].startswith(("#", "*", "`")) or row[0].endswith(":")


def is_rule(row: Sequence[str]) -> bool:
    """Whether a row is a line such as "---", below which every lone cell is a note."""
    return bool(row and _RULE.fullmatch(row[0])) and not any(row[1:])


def footer_start(rows: Sequence[Sequence[str]]) -> int:
    """The position of the first rule with only lone cells below it; the end, if there is none."""
    last_full = max((k for k, row in enumerate(rows) if any(row[1:])), default=len(rows))
    return next((k for k in range(last_full, len(rows)) if is_rule(rows[k])), len(rows))


def _without_notes(frame: pd.DataFrame) -> pd.DataFrame:
    rows = _texts(frame.tail(_LONGEST_FOOTER))
    end = footer_start(rows)
    rows, notes = rows[:end][-_MOST_NOTES:], [row[0][:40] for row in rows[end:]]
    while len(rows) > 1:
        first = next(filter(None, rows[-1]), "")
        is_total = _TOTAL.fullmatch(first) and not any(first in row for row in rows[:-1])
        if not is_total and not is_note(rows[-1], frame.shape[1]):
            break
        notes.insert(0, first[:40])
        rows.pop()
    if not notes:
        return frame
    warn(
        f"Left out {count(len(notes), 'row')} of totals or notes below the table: "
        f"{listing(notes)}. If these are data, pass {keyword('keep_notes', True)}."
    )
    return frame.iloc[: -len(notes)]


def _without_units(frame: pd.DataFrame, overrides: Overrides) -> pd.DataFrame:
    """A first row that has words, and no value, above the columns of values holds their units."""
    if len(frame) < 2 or any(map(is_value, _texts(frame.head(1))[0])):
        return frame
    first, *others = _texts(frame.head(_MOST_NOTES))
    words = []
    for k, name in enumerate(frame.columns):
        marks = {*MISSING_MARKS, *overrides.own_marks(name)}
        below = [row[k] for row in others if row[k] not in marks]
        if below and all(map(is_value, below)) and first[k] not in marks:
            words.append(first[k])
    if len(words) < min(2, sum(map(bool, first))) or not words:
        return frame
    warn(
        f"Left out the row below the header, which holds {listing(words)} above numbers or dates. "
        "If it holds the columns' names, give its number as header_row; if data, pass "
        f"{keyword('keep_notes', True)}."
    )
    return frame.iloc[1:]
