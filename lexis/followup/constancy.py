"""The one rule for whether a column changes between a person's records."""

from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, starts_of_runs
from lexis.core.tolerance import RELATIVE_TOLERANCE


def value_changes(values: Any, follows: Bools | bool = True) -> Bools:
    """Mark the rows, of those in `follows`, whose value differs from that of the row before.

    For a person's records, `follows` is `~first_of_person`. Going missing is a change. Rounding is
    none: `period - age` differs in its last digits from one record to the next.
    """
    column = pd.Series(values, copy=False)
    if column.dtype.kind == "f":
        changed = _beyond_rounding(column.to_numpy(dtype=float, na_value=np.nan))
    else:
        changed = starts_of_runs(_codes(column))
    changed[:1] = False
    return changed & follows


def _codes(column: "pd.Series[Any]") -> Any:
    try:
        return pd.factorize(column)[0]
    except TypeError:  # cells that hold lists, say, are the same if they are copies of one cell
        return np.array([id(cell) for cell in column])


def _beyond_rounding(values: Floats) -> Bools:
    changed = starts_of_runs(values) & ~(np.isnan(values) & np.roll(np.isnan(values), 1))
    finite = np.isfinite(values)
    rows = np.flatnonzero(changed & finite & np.roll(finite, 1))
    sizes = np.abs(values[finite & (values != 0)])
    if len(rows) and len(sizes):
        now, before = values[rows], values[rows - 1]
        # A value near 0 has the rounding of the larger ones that it was computed from. The median
        # stands for those, since one huge value must not hide the changes among the others.
        size = np.maximum(np.abs(now), np.median(sizes))
        are_codes = (now == np.round(now)) & (before == np.round(before))
        changed[rows] = are_codes | (np.abs(now - before) > RELATIVE_TOLERANCE * size)
    return changed
