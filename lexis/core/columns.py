"""Reading users' tables, the arguments that name their columns, and the caller's variables."""

import inspect
from collections import ChainMap
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError, count, listing, name_ids, unknown, warn
from lexis.core.memory import require_values

_TO_A_FRAME = {
    "Lexis": "Its records are in lx.data.",
    "Series": "For one row, pass row.to_dict().",
    "list": "Pass a dict of columns, or pandas.DataFrame(rows).",
}
# Tables that are yet to be computed, by library and class. They may not fit in memory.
_LAZY = {
    ("dask", "DataFrame"): (
        "a Dask frame",
        "Call .compute() on it; or, for follow-up too large for memory, use lexis.Partitioned.",
    ),
    ("polars", "LazyFrame"): ("a Polars LazyFrame", "Call .collect() on it."),
    ("duckdb", "DuckDBPyRelation"): ("a DuckDB relation", "Call .df() on it."),
}


def is_table(data: Any) -> bool:
    """Whether `data` is meant as a table, and so is for `as_frame` to convert or refuse."""
    return bool(_lazy(data)) or isinstance(data, pd.DataFrame | dict) or hasattr(data, "to_pandas")


def refuse_lazy(data: Any, argument: str) -> None:
    """Refuse a table that is yet to be computed, with the call that computes it."""
    if found := _lazy(data):
        raise LexisError(f"{argument} is {found[0]}, whose rows are not in memory.", found[1])


def _lazy(data: Any) -> tuple[str, str] | None:
    library = type(data).__module__.split(".")[0].lstrip("_").removesuffix("_expr")
    return _LAZY.get((library, type(data).__name__))


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """A pandas frame from a pandas, Polars or Arrow one, or from a mapping of columns."""
    refuse_lazy(data, argument)
    if isinstance(data, Mapping):
        data = _from_mapping(data, argument)
    elif not isinstance(data, pd.DataFrame) and hasattr(data, "to_pandas"):
        data = _from_arrow(data)
    if not isinstance(data, pd.DataFrame):
        kind = type(data).__name__
        remedy = _TO_A_FRAME.get(kind, "lexis.read_table reads one from a file.")
        raise LexisError(
            f"{argument} must be a data frame (pandas, Polars or Arrow), not {kind}.", remedy
        )
    if not data.columns.is_unique:
        repeated = data.columns[data.columns.duplicated()].unique()
        raise LexisError(f"{argument} has several columns named {listing(repeated)}. Rename them.")
    types = data.dtypes.items()
    arrow = [name for name, kind in types if isinstance(kind, pd.ArrowDtype) and kind.kind in "UO"]
    frame: pd.DataFrame = data.copy(deep=False) if arrow else data
    for name in arrow:
        frame[name] = _plain_text(frame[name])
    return frame


def _from_arrow(table: Any) -> Any:
    """Polars and Arrow list unordered categories as they first occur, which hangs on the rows."""
    try:
        frame = table.to_pandas()
    except ImportError as error:
        raise LexisError(
            f"A Polars frame is converted with pyarrow, which cannot be imported ({error}).",
            "Install it with: pip install pyarrow",
        ) from None
    if isinstance(frame, pd.DataFrame) and not getattr(
        getattr(table, "schema", None), "pandas_metadata", None
    ):
        for name, kind in frame.dtypes.items():
            if isinstance(kind, pd.CategoricalDtype) and not kind.ordered:
                frame[name] = frame[name].cat.reorder_categories(sorted_labels(kind.categories))
    return frame


def _plain_text(values: "pd.Series[Any]") -> "pd.Series[Any]":
    """Arrow's text and categories in pandas' own types; its other types as they are."""
    import pyarrow

    array = pyarrow.array(values)
    if values.dtype.kind != "U" and not pyarrow.types.is_dictionary(array.type):
        return values
    plain: pd.Series[Any] = _from_arrow(pyarrow.table({"values": array}))["values"]
    return plain.set_axis(values.index)


def _from_mapping(data: Mapping[Any, Any], argument: str) -> pd.DataFrame:
    if not any(pd.api.types.is_list_like(value) for value in data.values()):
        return pd.DataFrame(dict(data), index=[0])
    for name, values in data.items():
        require_values(values, repr(name))
    try:
        return pd.DataFrame(dict(data))
    except (ValueError, TypeError) as error:
        raise LexisError(
            f"The entries of {argument} must be single values, or lists of one length: {error}."
        ) from None


def as_list(value: Any) -> list[Any]:
    """One name or several, as a list. None is the empty list."""
    if value is None:
        return []
    require_values(value, "a range")
    return list(value) if pd.api.types.is_list_like(value) else [value]


def column(frame: pd.DataFrame, name: Any, argument: str) -> "pd.Series[Any]":
    """The column that `argument` names."""
    if pd.api.types.is_list_like(name):
        raise LexisError(f"{argument} must be the name of a column, not {type(name).__name__}.")
    if name not in frame.columns:
        raise unknown("column", name, frame.columns, f"(given as {argument})")
    found: pd.Series[Any] = frame[name]
    return found


def per_row(frame: pd.DataFrame, value: Any, argument: str) -> "pd.Series[Any]":
    """A value for each row: a named column, a Series matched by label, an array, or a scalar."""
    if isinstance(value, str):
        return column(frame, value, argument)
    if isinstance(value, pd.Series):
        return _match_labels(frame, value, argument)
    if not pd.api.types.is_list_like(value):
        return pd.Series(value, index=frame.index)
    if not hasattr(value, "__len__"):
        value = list(value)
    if getattr(value, "ndim", 1) != 1 or len(value) != len(frame):
        raise LexisError(
            f"{argument} has {count(len(value), 'value')} for {count(len(frame), 'row')}. "
            "Give one value for each row, or the name of a column."
        )
    return pd.Series(value).set_axis(frame.index)


def _match_labels(frame: pd.DataFrame, series: "pd.Series[Any]", argument: str) -> "pd.Series[Any]":
    if series.index.equals(frame.index):
        return series
    if not series.index.is_unique or not frame.index.is_unique:
        raise LexisError(
            f"{argument} is a Series, which is matched to the rows by label, but labels repeat. "
            "Make it a column of the data, or pass .to_numpy() to match by position."
        )
    absent = frame.index[~frame.index.isin(series.index)]
    if len(absent):
        raise LexisError(
            f"{argument} is a Series, which is matched to the rows by label, but it lacks "
            f"{name_ids(absent, 'row')}. Make it a column of the data instead."
        )
    return series.reindex(frame.index)


def non_negative(series: "pd.Series[Any]", what: str, ids: Any = None) -> Floats:
    """Weights, counts or person-time as floats. `ids` name the rows in an error."""
    if series.dtype.kind not in "biuf":
        raise LexisError(f"{what} must hold numbers, but has the type {series.dtype}.")
    values = series.to_numpy(dtype=float, na_value=np.nan)
    bad = ~((values >= 0) & (values < np.inf))
    if bad.any():
        where = name_ids(series.index[bad], "row") if ids is None else name_ids(ids[bad])
        raise LexisError(
            f"{what} is missing, negative or infinite in {count(int(bad.sum()), 'row')} ({where}). "
            "Correct or drop these rows."
        )
    return values


def sorted_labels(labels: Iterable[Any]) -> list[Any]:
    """Labels in an order that does not depend on the rows: numbers first, then text."""
    labels = list(labels)
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=lambda label: (isinstance(label, str), str(label)))


def warn_of_lookalikes(labels: Iterable[Any], what: str) -> None:
    """Warn of labels that differ only in case or spaces, and so are probably meant as one."""
    spellings: dict[str, list[str]] = {}
    for label in labels:
        if isinstance(label, str):
            spellings.setdefault("".join(label.split()).casefold(), []).append(label)
    alike = [label for group in spellings.values() if len(group) > 1 for label in group]
    if alike:
        warn(
            f"{what} has labels that differ only in case or spaces: {listing(alike, 8)}. "
            "They count as different; if they mean the same, spell them alike."
        )


def require_one_row_each(frame: pd.DataFrame, argument: str) -> None:
    """Refuse an average over records: it would count persons by how often they were split."""
    if "lex_id" in frame.columns and (again := frame["lex_id"].duplicated()).any():
        raise LexisError(
            f"{argument} has several rows for some persons ({name_ids(frame['lex_id'][again])}), "
            "who would count several times in the average. Give each one's first record, as in "
            "lx.data.drop_duplicates('lex_id'); or, if every row is to count, drop 'lex_id'."
        )


def caller_variables() -> Mapping[str, Any]:
    """The local and global variables at the first line outside this package, for formulas."""
    frame = inspect.currentframe()
    while frame is not None and _is_ours(frame.f_globals, frame.f_code.co_filename):
        frame = frame.f_back
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)


def _is_ours(module_variables: Mapping[str, Any], filename: str) -> bool:
    # An example in a docstring runs under its module's name, but is the user's code.
    in_package = str(module_variables.get("__name__")).split(".")[0] == "lexis"
    return in_package and not filename.startswith("<doctest")
