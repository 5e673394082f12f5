"""The cells of a table of rates: groups of records, and bands on time scales.

With k breaks a scale has k + 2 bands: below the first break, one from each break, and a last one
for a time-since-state scale that has not begun.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.errors import LexisError
from lexis.core.groups import number_groups
from lexis.core.times import count_up_to

_SHOWN_CELLS = 5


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


def group_rows(frame: pd.DataFrame, names: Sequence[Any]) -> tuple[Ints, pd.DataFrame]:
    """Each row's group, and a row of the named columns for each group. Missing is a level."""
    try:
        group, first = number_groups((frame[name] for name in names), len(frame), sort=False)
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
