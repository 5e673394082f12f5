"""Rejoining records that nothing but a cut separates."""

from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Ints
from lexis.followup.records import FollowUp


def coarsen(follow_up: FollowUp) -> FollowUp:
    """Join each record to the one before, where no event, gap, reset or change lies between."""
    frame, layout = follow_up.frame, follow_up.layout
    joins = follow_up.continues & np.roll(follow_up.state == follow_up.next_state, 1)
    joins &= follow_up.state == np.roll(follow_up.state, 1)
    for scale in layout.scales:
        start, end = follow_up.start(scale), np.roll(follow_up.end(scale), 1)
        joins &= np.isclose(start, end, rtol=0, atol=layout.tolerance, equal_nan=True)
    for name in layout.accruing:
        joins &= follow_up.accrues_on(name)
    for name in frame.columns.drop([*layout.own_columns, *layout.accruing]):
        rows = np.flatnonzero(joins)
        joins[rows] = _same_as_before(frame[name], rows)

    joined = frame.loc[~joins].reset_index(drop=True)
    joined["lex_dur"] = np.add.reduceat(follow_up.duration, np.flatnonzero(~joins))
    joined["lex_next"] = layout.labelled(follow_up.next_state[np.roll(~joins, -1)])
    return follow_up.with_frame(joined, splits={})


def _same_as_before(values: "pd.Series[Any]", rows: Ints) -> Bools:
    try:
        codes = pd.factorize(values)[0]
    except TypeError:  # cells that hold lists, say, are the same if they are copies of one cell
        codes = np.array([id(cell) for cell in values])
    same: Bools = codes[rows] == codes[rows - 1]
    return same
