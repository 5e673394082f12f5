"""Only the follow-up between limits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import starts_of_runs
from lexis.core.dates import read_times
from lexis.core.errors import LexisError, count, name_ids, warn
from lexis.followup.breaks import scale_range
from lexis.followup.cutter import Pieces, frame_of_pieces
from lexis.followup.positions import check_kind
from lexis.followup.records import FollowUp
from lexis.followup.timeline import run_heads


def window(follow_up: FollowUp, request: Mapping[str, Any]) -> FollowUp:
    """Keep what lies within `{scale: (low, high)}` on every scale."""
    layout = follow_up.layout
    if not request:
        raise LexisError(f"Give the limits, as in lx.window({layout.scales[0]}=(low, high)).")
    wanted = {s: _limits(follow_up, layout.scale(s), asked) for s, asked in request.items()}
    for scale, (_, high) in wanted.items():
        days = read_times(request[scale][1], "A limit").days if np.isfinite(high) else None
        if layout.timed and days is not None and not days[0] % 1:
            follow_up = _drawn_back_to_day(follow_up, scale, high)
    pieces, known = Pieces.of(follow_up), dict(layout.limits)
    for scale, limits in wanted.items():
        low, high = limits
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


def _drawn_back_to_day(follow_up: FollowUp, scale: str, limit: float) -> FollowUp:
    """An event at some hour of the last day is at the limit, which is a date with no hour.

    Of a person's several events that day, an absorbing one stands, or else the first.
    """
    layout, left = follow_up.layout, limit - follow_up.start(scale)
    beyond = follow_up.duration - left
    events = follow_up.state != follow_up.next_state
    events &= (beyond > -layout.tolerance) & (beyond < layout.day - layout.tolerance)
    # For each record, the one in its stretch of follow-up that holds the limit.
    holder = run_heads(~follow_up.continues | (left > layout.tolerance))
    rows = np.flatnonzero(events & (left[holder] > layout.tolerance))
    final = layout.among(layout.absorbing)[follow_up.next_state[rows]]
    rows = rows[np.lexsort((~final, holder[rows]))]
    stands = starts_of_runs(holder[rows])
    if not stands.all():
        warn(
            f"{count(int((~stands).sum()), 'event')} on the window's last day "
            f"({name_ids(follow_up.ids[rows[~stands]])}) left out, because the person has another "
            "that day. To count all, give the limit an hour, as in '2009-12-31 23:59:59'."
        )
    ending = holder[rows[stands]]
    duration, next_state = follow_up.duration.copy(), follow_up.next_state.copy()
    duration[ending], next_state[ending] = left[ending], next_state[rows[stands]]
    shortened = follow_up.with_frame(follow_up.frame.assign(lex_dur=duration))
    return shortened.with_states(follow_up.state, next_state)


def _limits(follow_up: FollowUp, scale: str, asked: Any) -> tuple[float, float]:
    what = f"The limits for {scale!r}"
    pair = isinstance(asked, tuple | list | np.ndarray | pd.Index) and len(asked) == 2
    if not pair or any(map(pd.api.types.is_list_like, asked)):
        raise LexisError(f"{what} must be (low, high), with None for an open side, not {asked!r}.")
    limits, span = [-np.inf, np.inf], scale_range(follow_up, scale)
    for side, limit in enumerate(asked):
        if limit is not None:
            times = follow_up.layout.times(limit, what)
            check_kind(times, what, scale, follow_up.layout, span)
            limits[side] = float(times.values[0])
    if not limits[0] + follow_up.layout.tolerance < limits[1]:
        raise LexisError(f"{what} must rise, with None for an open side, but are {asked!r}.")
    return limits[0], limits[1]
