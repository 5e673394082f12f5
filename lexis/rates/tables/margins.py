"""The totals of a table."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.count_tables import IS_TOTAL, TOTAL
from lexis.core.errors import LexisError

_MOST_KEYS = 8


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
    table = pd.concat(
        [part.drop(columns=keys, errors="ignore") for part in parts], ignore_index=True
    )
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
    categories = pd.Index([*levels, TOTAL], dtype=object)
    return pd.Categorical.from_codes(np.concatenate(codes), categories)
