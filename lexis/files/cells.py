"""Cells of text, and numbers as people write them.

`Cells` holds a column as its distinct cells, so that each spelling is read once. A number may have
a decimal point or comma, and marks between its thousands.
"""

import datetime as dt
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Ints
from lexis.core.errors import LexisError, keyword, warn
from lexis.core.times import stray_text_error
from lexis.files.date_spellings import Written, day_orders, written_date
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
# A name grounds only a refusal, never a reading.
NAME_OF_IDS = re.compile(r"(.*[_. ])?id", re.IGNORECASE)
_SAMPLED = 200
_FULL_WIDTH_VALUE = re.compile("[-+,./0-9\uff0b-\uff19]+")
_INVISIBLE = "\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}"


@dataclass(frozen=True)
class Cells:
    """The `texts` of a column, and each row's position among them: -1 where it is missing."""

    name: Any
    texts: list[str]
    codes: Ints

    @classmethod
    def of(cls, column: "pd.Series[Any]", missing: Collection[str]) -> "Cells":
        """The cells of a column of text."""
        codes, distinct = pd.factorize(column)
        texts = list(map(tidy_text, distinct.tolist()))
        present = np.array([text not in missing for text in texts] + [False])
        if present[:-1].all():
            return cls(column.name, texts, codes)
        positions = np.where(present, np.cumsum(present) - 1, -1)
        return cls(column.name, [t for t in texts if t not in missing], positions[codes])

    @cached_property
    def looks_like(self) -> str:
        """What at least half of the rows hold: "numbers", "dates", or else "text"."""
        rows = self.codes if self.codes.min(initial=0) == 0 else self.codes[self.codes >= 0]
        sample = [self.texts[code] for code in rows[:: max(len(rows) // _SAMPLED, 1)]]
        if 2 * sum(written_date(text) is not None for text in sample) >= len(sample):
            return "dates"
        if 2 * sum(map(is_number, sample)) >= len(sample):
            return "text" if has_leading_zeros(filter(is_number, self.texts)) else "numbers"
        return "text"

    @cached_property
    def written_dates(self) -> list[Written | None]:
        """The parts of each text that is spelled like a date."""
        return [written_date(text) for text in self.texts]

    @cached_property
    def decimal_marks(self) -> set[str]:
        """The decimal marks that the column proves."""
        return decimal_marks(self.texts)

    def spread(self, values: Any) -> "pd.Series[Any]":
        """The column that has `values` in place of `texts`."""
        rows = pd.api.extensions.take(values, self.codes, allow_fill=True)
        return pd.Series(rows, name=self.name, copy=False)

    def as_text(self, respelled: Sequence[str | None] | None = None) -> "pd.Series[Any]":
        """The column as text, with the cells that have a new spelling changed."""
        texts = self.texts
        if respelled is not None:
            texts = [new or old for new, old in zip(respelled, texts, strict=True)]
        return self.spread(pd.Series(np.array(texts, dtype=object)).values)

    def with_strays(
        self, respelled: Sequence[str | None], wanted: str, strict: bool
    ) -> "pd.Series[Any]":
        """Keep the column as text, spelled so that only the stray cells are reported on its use."""
        error = self._stray_error(respelled, wanted)
        if strict:
            raise error
        if any(new not in (None, old) for new, old in zip(respelled, self.texts, strict=True)):
            warn(
                f"{error} Until then it is text, with its {wanted} in standard spelling; "
                f"{keyword('text', [self.name])} keeps it as written."
            )
        return self.as_text(respelled)

    def _stray_error(self, read: Sequence[Any], wanted: str) -> LexisError:
        """The error for the cells that could not be read, which are None in `read`."""
        stray = np.array([value is None for value in read] + [False])[self.codes]
        error = stray_text_error(self.as_text(), stray, f"The column {self.name!r}", wanted)
        first = self.texts[self.codes[np.argmax(stray)]]
        return LexisError(
            error.problem,
            f"Correct these values, or declare them missing, as with "
            f"{keyword('missing', [first])}.",
        )


@dataclass(frozen=True)
class FileEvidence:
    """What is known of the file as a whole. It marks the `quoted` columns as text."""

    overrides: Overrides
    columns: list[Cells]
    known_marks: Collection[str]
    comma_separated: bool
    quoted: Collection[Any] = ()

    def decimal_marks(self) -> set[str]:
        """The decimal marks that any column proves."""
        numeric = (c.decimal_marks for c in self.columns if c.looks_like == "numbers")
        return set(self.known_marks).union(*numeric)

    def day_orders(self) -> set[bool]:
        """The values of `dayfirst` that any column proves."""
        dated = (c.written_dates for c in self.columns if c.looks_like == "dates")
        return set().union(*map(day_orders, dated))


def tidy_text(text: str) -> str:
    """Text without stray spaces, and with each accented letter as one character."""
    if text.isascii():
        return text.strip()
    text = text.strip().strip(_INVISIBLE).strip()
    return unicodedata.normalize("NFKC" if _FULL_WIDTH_VALUE.fullmatch(text) else "NFC", text)


def cell_text(value: Any) -> str:
    """A typed cell as text that can be read in one way only."""
    if isinstance(value, float):
        text = str(int(value)) if value.is_integer() else repr(float(value))
        return f"{text}0" if first_ambiguous([text]) else text
    return str(value).removesuffix(" 00:00:00") if isinstance(value, dt.date) else str(value)


def is_value(text: str) -> bool:
    """Whether a cell is a number or a date, as a column's name or a note is not."""
    return is_number(text) or written_date(text) is not None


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
            f"{keyword('numbers', [column.name])}."
        )
