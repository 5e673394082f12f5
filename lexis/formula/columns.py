"""Columns in the few types that formulas are evaluated on: float, int, bool and Categorical."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools
from lexis.core.chunks import positions_in
from lexis.core.columns import sorted_labels
from lexis.core.errors import LexisError, count, listing, name_ids, worded
from lexis.core.times import as_times, stray_text_error

Rows: TypeAlias = Mapping[str, Any]

_NUMBER = r"\s*[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s*"
_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_DATE_OBJECTS = ("date", "datetime", "datetime64", "timedelta", "timedelta64", "period", "time")


@dataclass(frozen=True, eq=False)
class ColumnType:
    """What a column was when a model was fitted. `labels` is None for numbers and booleans."""

    kind: str
    labels: pd.CategoricalDtype | None = None


def take_rows(rows: Rows, index: Any, names: Iterable[str] | None = None) -> dict[str, Any]:
    """The rows that an index, a mask or a slice picks, of all or the named columns."""
    return {name: rows[name][index] for name in (rows if names is None else names)}


def holds_dates(series: "pd.Series[Any]") -> bool:
    """Whether it has dates, periods or time differences, in any form."""
    kind = series.dtype.kind
    return kind in "mM" or (kind == "O" and pd.api.types.infer_dtype(series) in _DATE_OBJECTS)


def clean_column(series: "pd.Series[Any]", as_labels: bool) -> tuple[Any, Bools | None]:
    """The column's values, and the rows where it is missing (None if there are none).

    Text that is mostly numbers is refused, unless the formula uses the column `as_labels`.
    """
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return series.array, _if_any(series.isna().to_numpy())
    contents = pd.api.types.infer_dtype(series) if dtype.kind == "O" else ""
    if holds_dates(series):
        raise LexisError(
            f"The column {series.name!r} holds dates or time differences, which a model cannot "
            "use as they are.",
            worded("Convert it with lexis.to_years.", "Add a column with the year, and use that."),
        )
    if dtype.kind not in "biuf" and contents not in ("boolean", *_NUMERIC_OBJECTS):
        return _clean_text(series, as_labels)
    target: Any = float
    if dtype.kind == "b" or contents == "boolean":
        target = bool
    elif dtype.kind in "iu" or contents == "integer":
        target = np.int64
    missing = _if_any(series.isna().to_numpy())
    if missing is None:
        return series.to_numpy(dtype=target), None
    return series.to_numpy(dtype=target, na_value=np.nan if target is float else False), missing


def _clean_text(series: "pd.Series[Any]", as_labels: bool) -> tuple[Any, Bools | None]:
    codes, distinct = pd.factorize(series)
    found = distinct.tolist()
    labels = sorted_labels(v for v in found if not isinstance(v, str) or v.strip())
    places = pd.Index(labels, dtype=object).get_indexer(pd.Index(found, dtype=object))
    codes = np.append(places, -1)[codes]
    if not as_labels:
        _refuse_numbers_as_text(series, labels, codes)
    values = pd.Categorical.from_codes(codes, pd.Index(labels), validate=False)
    return values, _if_any(codes < 0)


def _refuse_numbers_as_text(series: "pd.Series[Any]", labels: list[Any], codes: Any) -> None:
    numeric = pd.Series([str(label) for label in labels], dtype=object).str.fullmatch(_NUMBER)
    if not numeric.any():
        return
    is_number = np.append(numeric.to_numpy(dtype=bool), False)[codes]
    stray = ~is_number & (codes >= 0)
    if not stray.any():
        raise LexisError(
            f"The column {series.name!r} holds numbers as text, such as {listing(labels, 3)}.",
            worded("Convert it with pd.to_numeric", "Read it as numbers with --numbers")
            + f", or write C({series.name}) if it is a factor.",
        )
    if is_number.sum() >= stray.sum() or numeric.sum() > 2 * (~numeric).sum():
        raise StrayText(series, stray)


class StrayText(LexisError):
    """Text among the numbers of a column, in the marked `rows`."""

    def __init__(self, column: "pd.Series[Any]", rows: Bools) -> None:
        error = stray_text_error(column, rows, f"The column {column.name!r}", "numbers")
        super().__init__(
            error.problem, f"{error.remedy} If it is a factor, write C({column.name})."
        )
        self.column, self.rows = column, rows

    def __reduce__(self) -> tuple[Any, ...]:
        """So that it can come back from a worker."""
        return LexisError, (self.problem, self.remedy)

    def for_ids(self, ids: Any) -> LexisError:
        """The same error, naming whose records they are. The command's ids are the file's rows."""
        found, whose = self.column[self.rows], ids[self.rows]
        in_python = f"{self} The rows are those of lx.data, for {name_ids(whose)}."
        in_command = (
            f"The column {found.name!r} should hold numbers, but has {listing(found.unique())} in "
            f"{count(len(found), 'row')} ({listing(whose)}). {self.remedy}"
        )
        return LexisError(worded(in_python, in_command))


def _if_any(marks: Bools) -> Bools | None:
    return marks if marks.any() else None


def read_like(series: "pd.Series[Any]", fitted: ColumnType) -> Any:
    """A column of new data, in the type that it had in the fit."""
    name = series.name
    if fitted.labels is not None:
        codes = positions_in(fitted.labels.categories, pd.Index(series.to_numpy(dtype=object)))
        if (codes < 0).any():
            raise unseen_level(f"{name!r}", series[codes < 0].unique(), fitted.labels.categories)
        return pd.Categorical.from_codes(codes, dtype=fitted.labels, validate=False)
    if series.dtype.kind == "b" or pd.api.types.infer_dtype(series) == "boolean":
        series = series.astype(float)
    values = as_times(series, f"The column {name!r}")
    if fitted.kind == "b":
        if (other := (values != 0) & (values != 1)).any():
            raise unseen_level(f"{name!r}", np.unique(values[other]), [False, True])
        return values.astype(bool)
    whole = fitted.kind == "i" and np.isfinite(values).all() and (values == np.round(values)).all()
    return series.to_numpy(dtype=np.int64) if whole and series.dtype.kind in "iuf" else values


def unseen_level(what: str, unseen: Iterable[Any], seen: Iterable[Any]) -> LexisError:
    """The error for a prediction at a level that the fit never saw."""
    return LexisError(
        f"{what} has the level {listing(unseen)}, which was not in the fitted data. "
        f"Choose from {listing(seen, 15)}."
    )
