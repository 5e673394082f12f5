"""Numbers as people write them: with a decimal point or comma, and with or without thousands."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.errors import LexisError
from lexis.files.overrides import Overrides

EXACT_INTEGERS = 2**53

_GAPS = " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}'\u2019"
_OTHER = {".": ",", ",": "."}
_PATTERNS = {
    mark: re.compile(
        rf"[-+\u2212]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d{{1,3}})?"
        rf"|[1-9]\d{{0,2}}([{other}{_GAPS}])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?"
        r"|(?i:inf|infinity))"
    )
    for mark, other in _OTHER.items()
}
_TO_PLAIN = {
    mark: str.maketrans({mark: ".", "\u2212": "-", **dict.fromkeys(other + _GAPS)})
    for mark, other in _OTHER.items()
}
_WHOLE = re.compile(r"([-+]?\d+)(?:\.0*)?")
_PADDED = re.compile(r"0\d")
_POINTED = re.compile(r"\d+(\.\d+)?")
# A spreadsheet shows, and exports, a number of twelve digits or more by its first few.
ABBREVIATED_FROM = 1e11
_ABBREVIATED = re.compile(r"\d[.,](\d{2,5}E|\d{5}e)\+1[1-9]")


def is_number(text: str) -> bool:
    """Whether text is a number under either decimal mark."""
    return bool(_PATTERNS["."].fullmatch(text) or _PATTERNS[","].fullmatch(text))


def has_leading_zeros(texts: Iterable[str]) -> bool:
    """Whether any text starts as an id or a code does, and a quantity does not."""
    return any(map(_PADDED.match, texts))


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that these texts prove: "1,5" and "1.234,5" do, and "1,234" does not."""
    proved = set()
    for text in texts:
        if "." in text or "," in text:
            marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
            if len(marks) == 1:
                proved.add(marks[0])
    return proved


def first_ambiguous(texts: Iterable[str]) -> str | None:
    """The first text, such as "1.234", whose value depends on the decimal mark."""
    marked = (text for text in texts if "." in text or "," in text)
    return next((t for t in marked if all(p.fullmatch(t) for p in _PATTERNS.values())), None)


def first_abbreviated(texts: Iterable[str]) -> str | None:
    """The first text, such as "1.95001E+11", that may be a long id without its last digits."""
    return next(filter(_ABBREVIATED.fullmatch, texts), None)


def same_number(texts: Iterable[str]) -> tuple[str, str] | None:
    """Two texts, such as the codes "250.0" and "250.00", that differ only in their last zeros."""
    spellings: dict[str, str] = {}
    for text in filter(_POINTED.fullmatch, texts):
        short = text.rstrip("0").rstrip(".") if "." in text else text
        if spellings.setdefault(short, text) != text:
            return spellings[short], text
    return None


def plain_numbers(texts: Iterable[str], mark: str) -> list[str | None]:
    """Each text as Python writes numbers, or None if it is no number with this decimal mark."""
    matches, table = _PATTERNS[mark].fullmatch, _TO_PLAIN[mark]
    return [text.translate(table) if matches(text) else None for text in texts]


def number_array(plain: Sequence[Any]) -> Any:
    """Floats; or integers, if floats would lose digits; or None, if these would too."""
    values = np.array([float(text) for text in plain], dtype=float)
    if np.max(np.abs(values), initial=0) < EXACT_INTEGERS:
        return values
    whole = [_WHOLE.fullmatch(text) for text in plain]
    if any(found and abs(value) >= 2**63 for found, value in zip(whole, values, strict=True)):
        return None
    if all(whole):
        return pd.array([int(found[1]) for found in whole if found], dtype="Int64")
    long = (found and len(found[1]) > 15 for found in whole)
    return None if any(long) else values


def simplest_numbers(column: "pd.Series[Any]", exact: float = EXACT_INTEGERS) -> "pd.Series[Any]":
    """Whole numbers as int64 if none is missing. Floats hold every digit only below `exact`."""
    if column.dtype.kind in "iu":
        return column if column.hasnans else column.astype("int64")
    values = column.to_numpy(dtype=float)
    if (np.trunc(values[:1000]) < values[:1000]).any():
        return column
    known = values[~np.isnan(values)]
    if not len(known) or not np.isfinite(known).all() or (known != np.trunc(known)).any():
        return column
    is_exact = len(known) == len(values) and np.abs(known).max() < exact
    return column.astype("int64") if is_exact else column


def refuse_rounded(
    column: "pd.Series[Any]", overrides: Overrides, exact: float = EXACT_INTEGERS
) -> None:
    """Refuse whole numbers that may be ids whose last digits the file's floats have lost.

    A few large and distinct values among smaller ones, as in incomes, merge nobody.
    """
    if column.dtype.kind != "f" or overrides.kind_of(column.name):
        return
    values = column.to_numpy()
    large = values[np.abs(values) >= exact]
    if not len(large) or not np.isfinite(large).all() or (np.trunc(values) < values).any():
        return
    if 2 * len(large) >= column.count() or len(np.unique(large)) < len(large):
        raise LexisError(
            f"The column {column.name!r} holds whole numbers as large as {np.abs(large).max():.4g}"
            ", which the file stores without their last digits. If they are ids, different "
            "persons may now share one: export the column as text. If not, pass "
            f"numbers={[column.name]!r}."
        )
