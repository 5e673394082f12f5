"""The one rule for whether a column changes between a person's records."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, starts_of_runs
from lexis.core.errors import LexisError
from lexis.core.times import RELATIVE_TOLERANCE
from lexis.followup.records import FollowUp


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


# MERGED Which columns may divide follow-up into groups.


def check_grouping(follow_up: FollowUp, name: Hashable, argument: str) -> None:
    """Refuse a column whose groups would depend on the split, or on how each record ends."""
    if name in follow_up.layout.scales:
        raise LexisError(
            f"{argument} has the time scale {name!r}, which runs during a record. Make a "
            "column of groups with lx.assign, after lx.split if people should move between "
            "them."
        )
    if name in follow_up.layout.accruing:
        raise LexisError(
            f"{argument} has {name!r}, which accrues during a record. Split at its thresholds, as "
            f"in lx.split({name}=[...]), and then make a column of groups with lx.assign."
        )
    if name in ("lex_dur", "lex_next"):
        raise LexisError(
            f"{name} is known only when a record ends, so using it in {argument} conditions "
            "on the future. Use lex_state, or choose the event with to_state=."
        )
