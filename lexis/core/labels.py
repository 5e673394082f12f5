"""The label that tells a plot what a frame of estimates shows, and in which unit.

An estimator passes its frame through `described`, which keeps a `Label` in ``attrs["label"]``.
No number depends on it. pandas hands `attrs` on to any frame made from that one, even one with
``1 - estimate`` or ``time / 365.25``. So the label keeps the numbers that it was written for, and
speaks only for rows that still have them.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.util import hash_pandas_object

from lexis.core.estimates import ESTIMATE_COLUMNS
from lexis.core.times import DAYS_PER_UNIT, DAYS_PER_YEAR

# A picture of one state puts that state's name in place of these words.
THE_STATE = "the state"
AT_START = " at start"
_USUAL_NAMES = {"age": "Age", "t": "Time", "time": "Time", "followup": "Follow-up"}

ROW_NOTES = "row_notes"  # in a frame's attrs: what a plot must add to the names of some rows


@dataclass(frozen=True)
class ScaleNames:
    """The words for some time scales, and for amounts of time on them.

    Attributes
    ----------
    unit
        The unit that they share; None if nobody has said.
    since
        For each time since a state was entered, that state in words.
    kinds
        "calendar", "age" or "duration", for each scale whose input declared it.
    """

    unit: str | None = None
    scales: tuple[str, ...] = ()
    since: Mapping[str, str] = field(default_factory=dict)
    kinds: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def union(cls, several: Iterable["ScaleNames"]) -> "ScaleNames":
        """The scales of several fits together."""
        each = list(several)
        return cls(
            next((names.unit for names in each if names.unit), None),
            tuple(dict.fromkeys(scale for names in each for scale in names.scales)),
            {scale: state for names in each for scale, state in names.since.items()},
            {scale: kind for names in each for scale, kind in names.kinds.items()},
        )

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
        words = "cumulative incidence of" if is_exit else "probability of being in"
        return f"{words} {THE_STATE}"

    def per(self, amount: float) -> str:
        """The denominator of a rate, such as "per 1,000 person-years"."""
        if self.unit is None:
            units = "unit" if amount == 1 else f"{amount:,.10g} units"
            return f"per {units} of person-time"
        unit, years = self.unit, amount * DAYS_PER_UNIT[self.unit] / DAYS_PER_YEAR
        if np.isclose(years, 10 ** np.round(np.log10(years)), rtol=1e-9, atol=0):
            unit, amount = "years", round(years, 9)
        return f"per person-{unit[:-1]}" if amount == 1 else f"per {amount:,.10g} person-{unit}"


@dataclass(frozen=True, eq=False, repr=False)
class Label(dict[str, Any]):
    """The words for a frame, and a copy of the numbers that they are true of.

    To pandas it is an empty dict, because `to_parquet` writes `attrs` as JSON, and `concat` drops
    all of them, such as "steps", unless they are equal. `described` explains the attributes.
    """

    quantity: str | Mapping[Any, str] = "estimate"
    names: ScaleNames = field(default_factory=ScaleNames)
    time: str | None = None
    by: tuple[str, ...] | str | None = None
    running: tuple[str, ...] = ()
    numbers: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __deepcopy__(self, memo: Any) -> "Label":
        return self  # pandas copies `attrs` at every step

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ()  # a pickled result opens without this package

    def quantities(self, rows: pd.DataFrame) -> list[str]:
        """What these rows estimate; just "estimate" if their numbers have been changed."""
        # Without censoring, 1 - survival has survival's values, but not its confidence limits.
        if self._has(rows, ["estimate", "lower"] if "lower" in rows.columns else ["estimate"]):
            if isinstance(self.quantity, str):
                return [self.quantity]
            by = list(self.by) if isinstance(self.by, tuple) else [self.by]
            if set(by) <= set(rows.columns):
                kinds = rows[by].drop_duplicates().set_index(by).index.tolist()
                if set(kinds) <= self.quantity.keys():
                    return list(dict.fromkeys(self.quantity[kind] for kind in kinds))
        return ["estimate"]

    def is_unchanged(self, rows: pd.DataFrame, column: str) -> bool:
        """Whether a column is one of the label's times, and still has its numbers.

        Whole months divided by 12 are whole months again. So each must stand beside its own
        estimate, or else all of them must be there.
        """
        if self._has(rows, [column, "estimate"]):
            return True
        if not self._has(rows, [column]):
            return False
        return _numbers(rows, [column])[column].nunique() == self.numbers[column].nunique()

    def _has(self, rows: pd.DataFrame, columns: list[str]) -> bool:
        """Whether each row's numbers in these columns stood together in the described frame."""
        asked = _numbers(rows, columns)
        if not set(columns) <= set(asked) & set(self.numbers):
            return False
        known = hash_pandas_object(self.numbers[list(asked)], index=False)
        return bool(hash_pandas_object(asked, index=False).isin(known).all())


def described(
    frame: pd.DataFrame,
    quantity: str | Mapping[Any, str],
    names: ScaleNames,
    time: str | None = None,
    by: tuple[str, ...] | str | None = None,
    running: Iterable[str] = (),
) -> pd.DataFrame:
    """The frame, with a label.

    Parameters
    ----------
    quantity, by
        What it estimates, written as within a sentence; or that for each value of the column `by`,
        or of several.
    time
        The words for its column ``time``.
    running
        In a prediction from a start, the scales whose columns hold that start plus ``time``.
    """
    # A scale with the name of another column of the result has been renamed.
    running = tuple(s for s in running if s not in ("profile", "time", *ESTIMATE_COLUMNS))
    times = [*names.scales, *running, *(["time"] if time else [])]
    numbers = _numbers(frame, [*times, "person_time", "estimate", "lower"])
    frame.attrs["label"] = Label(quantity, names, time, by, running, numbers)
    return frame


def described_from_start(
    frame: pd.DataFrame,
    quantity: str | Mapping[Any, str],
    names: ScaleNames,
    running: Iterable[str] = (),
    by: str | None = None,
) -> pd.DataFrame:
    """A prediction whose column ``time`` counts from each profile's start, with a label."""
    return described(frame, quantity, names, "Time since start", by, running)


def label_of(frame: pd.DataFrame) -> Label:
    """The label of a frame, or of one that it was made from; or else one that says nothing."""
    label = frame.attrs.get("label")
    return label if isinstance(label, Label) else Label()


def names_in_table(table: Any, exposure: Any = None) -> ScaleNames:
    """The unit and scales of a table whose person-time and bands are still as they were counted."""
    if not isinstance(table, pd.DataFrame) or exposure not in (None, "person_time"):
        return ScaleNames()
    label = label_of(table)
    if not label.is_unchanged(table, "person_time"):
        return ScaleNames()
    kept = tuple(scale for scale in label.names.scales if label.is_unchanged(table, scale))
    return replace(label.names, scales=kept)


def _numbers(frame: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """A copy, in single precision to keep it small, of those of the columns that hold numbers."""
    kept = [
        c for c in columns if list(frame.columns).count(c) == 1 and frame[c].dtype.kind in "iuf"
    ]
    with np.errstate(over="ignore"):
        return pd.DataFrame({c: frame[c].to_numpy(np.float32, na_value=np.nan) for c in kept})
