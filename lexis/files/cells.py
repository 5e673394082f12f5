"""A column of text as its distinct cells, so that each spelling is read once."""

import datetime as dt
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Ints
from lexis.core.dates import stray_text_error
from lexis.core.errors import LexisError, warn
from lexis.files.date_spellings import Written, day_orders, written_date
from lexis.files.numerals import decimal_marks, first_ambiguous, has_leading_zeros, is_number
from lexis.files.overrides import Overrides

# A name grounds only a refusal, never a reading.
NAME_OF_IDS = re.compile(r"(.*[_. ])?id", re.IGNORECASE)
_SAMPLED = 200
_FULL_WIDTH_VALUE = re.compile("[-+,./0-9\uff0b-\uff19]+")
_INVISIBLE = "\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}"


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
                f"text={[self.name]!r} keeps it as written."
            )
        return self.as_text(respelled)

    def _stray_error(self, read: Sequence[Any], wanted: str) -> LexisError:
        """The error for the cells that could not be read, which are None in `read`."""
        stray = np.array([value is None for value in read] + [False])[self.codes]
        message = stray_text_error(self.as_text(), stray, f"The column {self.name!r}", wanted)
        first = self.texts[self.codes[np.argmax(stray)]]
        return LexisError(
            f"{str(message).partition('. Correct these')[0]}. Correct these values, or declare "
            f"them missing, as with missing={[first]!r}."
        )


@dataclass(frozen=True)
class FileClues:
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
