"""The cells of a table of rates: its groups and bands, and adding up its rows.

With k breaks a scale has k + 2 bands: below the first break, one from each break, and a last one
for a time-since-state scale that has not begun.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints, sum_by
from lexis.core.columns import as_list, column, sorted_labels, warn_of_lookalikes
from lexis.core.errors import LexisError, listing
from lexis.core.estimates import ESTIMATE_COLUMNS
from lexis.core.groups import number_groups
from lexis.core.times import count_up_to
from lexis.core.weights import VARIANCES
from lexis.rates.counts import CORRELATED, IS_TOTAL, TOTAL

_SHOWN_CELLS = 5
_MOST_KEYS = 8


def band_edges(breaks: Floats) -> Floats:
    """The left edge of each band."""
    return np.concatenate([[-np.inf], breaks, [np.nan]])


def band_of(breaks: Floats, start: Floats, tolerance: float) -> Ints:
    """The band of the time just after each start."""
    return np.where(np.isnan(start), len(breaks) + 1, count_up_to(breaks, start, tolerance))


def level_codes(values: "pd.Series[Any]") -> tuple[Ints, list[Any]]:
    """Each value's position among the levels, or -1 if it is missing, and the levels."""
    try:
        codes, levels = pd.factorize(values)
    except TypeError:
        raise LexisError(
            f"The column {values.name!r} holds lists or the like, which cannot name groups. "
            "Convert it to text or numbers."
        ) from None
    return codes, levels.tolist()


def group_rows(
    frame: pd.DataFrame, names: Sequence[Any], sort: bool = False
) -> tuple[Ints, pd.DataFrame]:
    """Each row's group, and a row of the named columns for each group. Missing is a level."""
    try:
        group, first = number_groups((frame[name] for name in names), len(frame), sort)
    except TypeError:
        for name in names:
            level_codes(frame[name])  # names the column at fault
        raise
    labels = {name: frame[name].take(first).reset_index(drop=True) for name in names}
    return group, pd.DataFrame(labels, index=pd.RangeIndex(len(first)))


def name_cells(cells: pd.DataFrame) -> str:
    """The first few rows, for a message: "(sex 'male', age 40), (sex 'male', age 45)"."""
    first = {name: values.iloc[:_SHOWN_CELLS].tolist() for name, values in cells.items()}
    shown = [
        "(" + ", ".join(f"{name} {_spelled(v)}" for name, v in zip(first, row, strict=True)) + ")"
        for row in zip(*first.values(), strict=True)
    ]
    return ", ".join(shown + ["..."] * (len(cells) > _SHOWN_CELLS)) if shown else "(all)"


def _spelled(value: Any) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return "missing"
    if isinstance(value, float):
        return f"{value:.8g}"
    return repr(value) if isinstance(value, str) else str(value)


def key_names(by: Any, sums: Sequence[str]) -> list[Any]:
    """The distinct column names in `by`, none of which the result needs for itself."""
    names = as_list(by)
    if hasattr(by, "dtype") and not isinstance(by, pd.Index):
        names = [by]
    if any(pd.api.types.is_list_like(name) for name in names):
        raise LexisError("by must be the name of a column, or a list of names. Assign it first.")
    own = (*sums, *VARIANCES, CORRELATED, IS_TOTAL, *ESTIMATE_COLUMNS)
    if clashes := [name for name in names if name in own]:
        raise LexisError(f"{listing(clashes)} clashes with a column of the result. Rename it.")
    return list(dict.fromkeys(names))


def key_columns(table: pd.DataFrame, names: Sequence[Any], argument: str) -> pd.DataFrame:
    """The columns that `argument` names, under a plain index."""
    columns = {name: column(table, name, argument).array for name in names}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(table)))


def refuse_outcomes(names: list[Any], where: str) -> None:
    """Refuse to sort person-time by what is known only at the end of a record."""
    if future := [name for name in names if name in ("lex_next", "lex_dur")]:
        raise LexisError(
            f"{listing(future)} in {where} would sort person-time by how it ends, which conditions "
            "on the future. Choose the event with to_state=, or group by 'lex_state'."
        )


def pool(frames: Sequence[pd.DataFrame], keys: list[Any], sums: Sequence[str]) -> pd.DataFrame:
    """Add up the rows that share their keys, and sort them, with missing keys last."""
    frames = [frame for frame in frames if len(frame)] or frames[:1]
    rows = pd.DataFrame({name: _joined([f[name] for f in frames]) for name in [*keys, *sums]})
    group, table = group_rows(rows, keys)
    for name in sums:
        table[name] = sum_by(group, rows[name].to_numpy(dtype=float), len(table))
    if not keys:
        return table
    order = np.lexsort([_ranks(table[name]) for name in reversed(keys)])
    return table.take(order).reset_index(drop=True)


def rows_in(rows: pd.DataFrame, table: pd.DataFrame, keys: Sequence[Any]) -> Ints:
    """The place in `table` of each row's keys, all of which it has once."""
    both = pd.DataFrame({name: _joined([table[name], rows[name]]) for name in keys})
    return group_rows(both, keys)[0][len(table) :] if keys else np.zeros(len(rows), dtype=np.intp)


def warn_of_lookalike_groups(table: pd.DataFrame, by: list[Any]) -> None:
    """Warn of groups whose labels differ only in case or spaces."""
    for name in by:
        if table[name].dtype.kind == "O":
            warn_of_lookalikes(table[name].unique(), f"The column {name!r}")


def _joined(columns: list["pd.Series[Any]"]) -> "pd.Series[Any]":
    """One column from those of several parts, whose categories or types may differ."""
    if all(column.dtype == columns[0].dtype for column in columns):
        return pd.concat(columns, ignore_index=True)
    joined = pd.concat([column.astype(object) for column in columns], ignore_index=True)
    if all(isinstance(column.dtype, pd.CategoricalDtype) for column in columns):
        levels = sorted_labels({level for column in columns for level in column.cat.categories})
        return joined.astype(pd.CategoricalDtype(levels))
    return joined.infer_objects()


def _ranks(values: "pd.Series[Any]") -> Ints:
    codes, levels = level_codes(values)
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    ordered = values.cat.categories.tolist() if is_categorical else sorted_labels(levels)
    rank = {level: place for place, level in enumerate(ordered)}
    return np.array([rank[level] for level in levels] + [len(rank)])[codes]


def with_margins(
    cells: pd.DataFrame, keys: Sequence[Any], sums_by: Callable[[list[Any]], pd.DataFrame]
) -> pd.DataFrame:
    """The cells, then their totals over one key, over two, and so on to the grand total.

    `sums_by` gives the table of only some keys. Each destination in `lex_to` has all the time, so
    there is no total over them.
    """
    summed = [name for name in keys if name != "lex_to"]
    if len(summed) > _MOST_KEYS:
        raise LexisError(
            f"margins=True would add {2 ** len(summed) - 1:,} tables of totals. Use it with at "
            f"most {_MOST_KEYS} columns in by and split."
        )
    if not summed or cells.empty:
        return cells
    parts = [cells]
    for size in range(1, len(summed) + 1):
        for over in combinations(reversed(summed), size):
            parts.append(sums_by([name for name in keys if name not in over]))
    sums = [part.drop(columns=keys, errors="ignore") for part in parts]
    table = pd.concat(sums, ignore_index=True)
    for place, name in enumerate(keys):
        table.insert(place, name, pd.Series(_labels(name, parts)))
    table.insert(len(keys), IS_TOTAL, np.arange(len(table)) >= len(cells))
    return table


def _labels(name: Any, parts: Sequence[pd.DataFrame]) -> "pd.Categorical[Any]":
    """One key of all the parts, with the total as its last category, as a pivot should show it."""
    levels = pd.Index(pd.factorize(parts[0][name], sort=True)[1].tolist(), dtype=object)
    if TOTAL in levels:
        raise LexisError(
            f"The column {name!r} has a group called {TOTAL!r}, which is the label of the margins. "
            "Rename that group."
        )
    codes = [
        levels.get_indexer(pd.Index(part[name].tolist(), dtype=object))
        if name in part.columns
        else np.full(len(part), len(levels))
        for part in parts
    ]
    # A column of a Parquet file cannot hold both numbers and text.
    texts = pd.Index([*map(str, levels), TOTAL])
    categories = texts if texts.is_unique else pd.Index([*levels, TOTAL], dtype=object)
    return pd.Categorical.from_codes(np.concatenate(codes), categories)
