"""Only the follow-up between limits."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.dates import Times
from lexis.core.errors import LexisError, warn
from lexis.followup.breaks import check_calendar_scale
from lexis.followup.cutter import Pieces, frame_of_pieces
from lexis.followup.records import FollowUp


def window(follow_up: FollowUp, request: Mapping[str, Any]) -> FollowUp:
    """Keep what lies within `{scale: (low, high)}` on every scale."""
    layout = follow_up.layout
    if not request:
        raise LexisError(f"Give the limits, as in lx.window({layout.scales[0]}=(low, high)).")
    pieces, known = Pieces.of(follow_up), dict(layout.limits)
    for scale, asked in request.items():
        low, high = limits = _limits(follow_up, layout.scale(scale), asked)
        if layout.timed and np.isfinite(high):
            pieces = _drawn_back_to_day(follow_up, pieces, scale, layout.times(asked[1], "A limit"))
        was_low, was_high = known.get(scale, limits)
        known[scale] = max(low, was_low), min(high, was_high)
        pieces = pieces.split({scale: np.array(limits)[np.isfinite(limits)]}, layout.tolerance)
        start = pieces.starts[scale]
        # A clock that has not started is below every limit.
        pieces = pieces.select(((start >= low) | (low == -np.inf)) & ~(start >= high))
    if len(follow_up) and not len(pieces):
        warn("No follow-up lies inside the window. Check its limits against the scales' ranges.")
    inside = follow_up.with_frame(frame_of_pieces(follow_up, pieces), limits=known)
    return inside.noting_removed(follow_up, pieces.record)


def _drawn_back_to_day(follow_up: FollowUp, pieces: Pieces, scale: str, limit: Times) -> Pieces:
    """An event at some hour of the last day is at the limit, if that is a date with no hour."""
    if limit.days is None or limit.days[0] % 1:
        return pieces
    layout, left = follow_up.layout, limit.values[0] - pieces.starts[scale]
    beyond = pieces.duration - left
    same_day = (left > layout.tolerance) & (beyond > 0) & (beyond < layout.day - layout.tolerance)
    return replace(pieces, duration=np.where(same_day, left, pieces.duration))


def _limits(follow_up: FollowUp, scale: str, asked: Any) -> tuple[float, float]:
    what = f"The limits for {scale!r}"
    pair = isinstance(asked, tuple | list | np.ndarray | pd.Index) and len(asked) == 2
    if not pair or any(map(pd.api.types.is_list_like, asked)):
        raise LexisError(f"{what} must be (low, high), with None for an open side, not {asked!r}.")
    limits = [-np.inf, np.inf]
    for side, limit in enumerate(asked):
        if limit is not None:
            times = follow_up.layout.times(limit, what)
            if times.days is not None:
                check_calendar_scale(follow_up, scale, what)
            limits[side] = float(times.values[0])
    if not limits[0] + follow_up.layout.tolerance < limits[1]:
        raise LexisError(f"{what} must rise, with None for an open side, but are {asked!r}.")
    return limits[0], limits[1]
