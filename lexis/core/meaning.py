"""What a frame of estimates shows, in words for the axes of a picture.

A producer passes its frame through `described`, which keeps the words in ``attrs["meaning"]``.
pandas hands `attrs` on to any frame made from it, even one with ``1 - estimate`` or
``time / 365.25``. So the numbers are kept beside the words, and a word holds only for rows that
still have them.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lexis.core.estimates import ESTIMATE_COLUMNS
from lexis.core.times import DAYS_PER_UNIT, DAYS_PER_YEAR

# A picture of one state puts that state's name in place of these words.
THE_STATE = "the state"
IN_STATE = f"probability of being in {THE_STATE}"
SINCE_START = "Time since start"
AT_START = " at start"
_USUAL_NAMES = {"age": "Age", "t": "Time", "time": "Time", "followup": "Follow-up"}


@dataclass(frozen=True)
class Clocks:
    """The time scales behind some estimates: their unit if it is known, and what starts them.

    In a prediction from a start, the columns `running` hold that start plus the column ``time``.
    """

    unit: str | None = None
    scales: tuple[str, ...] = ()
    since: Mapping[str, str] = field(default_factory=dict)
    running: tuple[str, ...] = ()
    kinds: Mapping[str, str] = field(default_factory=dict)

    def run(self, scales: Iterable[str]) -> "Clocks":
        """The same clocks, with these running."""
        # A scale with the name of another column of the result has been renamed.
        running = tuple(s for s in scales if s not in ("profile", "time", *ESTIMATE_COLUMNS))
        return replace(self, scales=tuple(dict.fromkeys(self.scales + running)), running=running)

    def name(self, scale: str) -> str:
        """A scale in words."""
        if str(scale).endswith(AT_START):
            return self.name(scale.removesuffix(AT_START)) + AT_START
        if scale in self.since:
            return f"Time since {self.since[scale]}"
        return "Time" if scale == self.unit else _USUAL_NAMES.get(scale, scale)

    def kind(self, name: str) -> str | None:
        """What was declared of a scale, given its own name or that in words."""
        name = str(name).removesuffix(AT_START)
        return next((k for s, k in self.kinds.items() if name in (s, self.name(s))), None)

    def amount(self, what: str) -> str:
        """A length of time, such as "years in the state"."""
        return f"{self.unit or 'time'} {what}"

    def of_state(self, is_time: bool, is_exit: bool = False) -> str:
        """A state's probability, or the time in it. Curves keep people in an exit for ever."""
        if is_time:
            return self.amount(f"after exit to {THE_STATE}" if is_exit else f"in {THE_STATE}")
        return f"cumulative incidence of {THE_STATE}" if is_exit else IN_STATE

    def per(self, amount: float) -> str:
        """The denominator of a rate, such as "per 1,000 person-years"."""
        if self.unit is None:
            units = "unit" if amount == 1 else f"{amount:,.10g} units"
            return f"per {units} of person-time"
        unit, years = self.unit, amount * DAYS_PER_UNIT[self.unit] / DAYS_PER_YEAR
        if np.isclose(years, 10 ** np.round(np.log10(years)), rtol=1e-9, atol=0):
            unit, amount = "years", round(years, 9)
        return f"per person-{unit[:-1]}" if amount == 1 else f"per {amount:,.10g} person-{unit}"


# A small copy of each column of one result that its words depend on.
_Numbers = dict[str, NDArray[np.float32]]


class Meaning(dict[str, Any]):
    """The words for a frame, and the numbers that they were true of.

    To pandas it is an empty dict, because `to_parquet` writes `attrs` as JSON, and `concat` drops
    all of them, such as a table's breaks, unless they are equal.

    `concat` compares each frame's `attrs` with the first's, and gives a deep copy of those to its
    result. It has no other hook. So a comparison notes the numbers of a frame with the same words,
    and the next copy takes them over. Whoever compares, the words are true of those numbers.
    """

    def __init__(
        self,
        words: Mapping[Any, str],
        by: str | None,
        clocks: Clocks,
        names: Mapping[str, str],
        results: Sequence[_Numbers],
    ) -> None:
        self.clocks, self._words, self._by, self._names = clocks, words, by, names
        self._results = results
        self._met: list[_Numbers] = []

    def __repr__(self) -> str:
        return f"Meaning({'; '.join(self._words.values())})"

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Meaning) and self._says() == other._says():
            other._met += self._results
        return super().__eq__(other)

    def __deepcopy__(self, memo: Any) -> "Meaning":
        if not self._met:
            return self  # pandas copies `attrs` at every step
        met, self._met = self._met, []
        results = {id(numbers): numbers for numbers in (*self._results, *met)}
        return Meaning(self._words, self._by, self.clocks, self._names, list(results.values()))

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ()  # a pickled result opens without this package

    def is_unchanged(self, rows: pd.DataFrame, column: str) -> bool:
        """Whether a column of times still has the producer's numbers.

        Whole months divided by 12 are whole months again. So each must stand beside its own
        estimate, or else all of them must be there.
        """
        if column not in self._results[0] or not _holds_numbers(rows, column):
            return False
        if _holds_numbers(rows, "estimate") and self._has(rows, column, "estimate"):
            return True
        known = np.concatenate([numbers[column] for numbers in self._results if column in numbers])
        return np.array_equal(np.unique(known), np.unique(_numbers(rows[column])))

    def quantities(self, rows: pd.DataFrame) -> list[str]:
        """What these rows estimate; nothing if their numbers are not the producer's."""
        # Without censoring, 1 - survival has survival's values, but not its limits.
        beside = "lower" if _holds_numbers(rows, "lower") else "estimate"
        if not self._has(rows, "estimate", beside):
            return []
        if self._by is None:
            return list(self._words.values())
        kinds = rows[self._by].unique() if self._by in rows.columns else [None]
        if not set(kinds) <= self._words.keys():
            return []
        return list(dict.fromkeys(self._words[kind] for kind in kinds))

    def time_name(self, rows: pd.DataFrame, column: str) -> str | None:
        """The name of the time in a column, unless it is no time or has been changed."""
        return self._names.get(column) if self.is_unchanged(rows, column) else None

    def _says(self) -> tuple[Any, ...]:
        return self._words, self._by, self._names, self.clocks.unit, set(self.clocks.running)

    def _has(self, rows: pd.DataFrame, a: str, b: str) -> bool:
        """Whether each row's numbers in two columns stood together in one of the results."""
        known = [_pairs(own[a], own[b]) for own in self._results if a in own and b in own]
        asked = pd.Index(_pairs(_numbers(rows[a]), _numbers(rows[b])))
        return bool(known) and bool(asked.isin(np.concatenate(known)).all())


def described(
    frame: pd.DataFrame,
    quantity: str | Mapping[Any, str],
    clocks: Clocks,
    time: str | None = None,
    by: str | None = None,
) -> pd.DataFrame:
    """The frame, which now knows what it estimates: one `quantity`, or one for each value of `by`.

    A quantity is written as within a sentence. `time` names the column ``time``.
    """
    words = {None: quantity} if isinstance(quantity, str) else quantity
    names = {scale: clocks.name(scale) for scale in clocks.scales}
    if time is not None:
        names["time"] = time
    names = {name: text for name, text in names.items() if _holds_numbers(frame, name)}
    kept = (*names, "person_time", "estimate", "lower")
    numbers = {name: _numbers(frame[name]) for name in kept if _holds_numbers(frame, name)}
    frame.attrs["meaning"] = Meaning(words, by, clocks, names, [numbers])
    return frame


def meaning_of(frame: pd.DataFrame) -> Meaning | None:
    """What `described` left on a frame or on one that it was made from."""
    meaning = frame.attrs.get("meaning")
    return meaning if isinstance(meaning, Meaning) else None


def clocks_in(frame: pd.DataFrame) -> Clocks:
    """The clocks that a frame was described with."""
    meaning = meaning_of(frame)
    return Clocks() if meaning is None else meaning.clocks


def clocks_of_table(table: pd.DataFrame) -> Clocks:
    """The clocks of a table whose person-time and bands are still as they were counted."""
    meaning = meaning_of(table)
    if meaning is None or not meaning.is_unchanged(table, "person_time"):
        return Clocks()
    kept = (s for s in meaning.clocks.scales if meaning.is_unchanged(table, s))
    return replace(meaning.clocks, scales=tuple(kept))


def _holds_numbers(frame: pd.DataFrame, column: str) -> bool:
    return list(frame.columns).count(column) == 1 and frame[column].dtype.kind in "iuf"


def _numbers(values: "pd.Series[Any]") -> NDArray[np.float32]:
    """A small copy, in which missing values equal one another."""
    with np.errstate(over="ignore"):
        numbers: NDArray[np.float32] = values.to_numpy(np.float32, copy=True, na_value=np.nan)
    numbers[np.isnan(numbers)] = np.finfo(np.float32).min
    return numbers


def _pairs(a: NDArray[np.float32], b: NDArray[np.float32]) -> NDArray[np.int64]:
    """Two numbers as one, which is quick to look up."""
    return np.column_stack([a, b]).view(np.int64).ravel()
