"""Only the follow-up between limits, or until each person is censored."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, run_heads
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, listing, warn
from lexis.core.times import years_of
from lexis.followup.breaks import scale_range
from lexis.followup.cutter import Pieces, frame_of_pieces
from lexis.followup.follow_up import FollowUp
from lexis.followup.person_times import count_earlier, time_per_person
from lexis.followup.positions import (
    as_breaks,
    as_moments,
    check_kind,
    has_calendar_days,
    is_new_year,
)
from lexis.followup.verbs.states import without_states


class _Limit(NamedTuple):
    """A limit of a window. If it is a whole day, that day begins before it."""

    at: float
    day_start: float
    is_day: bool = False


def window(follow_up: FollowUp, request: Mapping[str, Any]) -> FollowUp:
    """Keep what lies within `{scale: (low, high)}` on every scale."""
    layout = follow_up.layout
    if not request:
        raise LexisError(f"Give the limits, as in lx.window({layout.scales[0]}=(low, high)).")
    wanted = {s: _limits(follow_up, layout.scale(s), asked) for s, asked in request.items()}
    known, on_last_day = dict(layout.limits), {}
    for scale, (_, high) in wanted.items():
        follow_up, on_last_day[scale] = _with_last_day(follow_up, scale, high.at, high.is_day)
    pieces = Pieces.of(follow_up)
    for scale, (low, high) in wanted.items():
        was_low, was_high = known.get(scale, (low.day_start, high.at))
        known[scale] = max(low.day_start, was_low), min(high.at, was_high)
        entries = _entries(follow_up, scale, low)
        if len(early := np.flatnonzero(entries[pieces.record] < low.at)):
            pieces = pieces.cut_at(scale, early, entries[pieces.record[early]], layout.tolerance)
        limits = np.array([low.at, high.at])
        pieces = pieces.split({scale: limits[np.isfinite(limits)]}, layout.tolerance)
        start, entry = pieces.starts[scale], entries[pieces.record]
        # A clock that has not started is below every limit.
        has_begun = (start >= entry - layout.tolerance) | (low.at == -np.inf)
        pieces = pieces.select(
            has_begun & (~(start >= high.at) | on_last_day[scale][pieces.record])
        )
    if len(follow_up) and not len(pieces):
        warn("No follow-up lies inside the window. Check its limits against the scales' ranges.")
    inside = follow_up.with_frame(frame_of_pieces(follow_up, pieces), limits=known)
    reason = f"no follow-up within the limits of {' and '.join(wanted)}"
    return inside.noting_removed(follow_up, pieces.record, reason)


def _entries(follow_up: FollowUp, scale: str, low: _Limit) -> Floats:
    """Where each record's person enters. An event on the first day brings that day's start in."""
    if low.day_start == low.at:
        return np.full(len(follow_up), low.at)
    end, tolerance = follow_up.end(scale), follow_up.layout.tolerance
    that_day = (end > low.day_start + tolerance) & (end <= low.at + tolerance)
    persons = follow_up.person[that_day & (follow_up.is_event)]
    return np.where(np.isin(follow_up.person, persons), low.day_start, low.at)


def censor(
    follow_up: FollowUp, when: Any, state: Any, scale: str | None, before_entry: bool
) -> FollowUp:
    """End each person's follow-up at their time `when`, or as they enter one of `state`."""
    if (when is None) == (state is None):
        raise LexisError(
            "Give either the times, as in lx.censor('emigrated', scale='period'), or the states "
            "whose entry is no event, as in lx.censor(state='Emigrated')."
        )
    if state is not None:
        return _censor_states(follow_up, as_list(state))
    layout = follow_up.layout
    if isinstance(when, str) and when in layout.states and when not in follow_up.frame.columns:
        raise LexisError(f"{when!r} is a state, not a time. Write lx.censor(state={when!r}).")
    scale = layout.scale(scale)
    found = time_per_person(follow_up, when, scale, "when", before_entry)
    limit = np.full(follow_up.n_persons, np.inf)
    is_day = np.zeros(len(limit), dtype=bool)
    limit[found.person], is_day[found.person] = found.time, found.part_of_day == 0
    limit, is_day = limit[follow_up.person], is_day[follow_up.person]
    whole, on_last_day = _with_last_day(follow_up, scale, limit, is_day)
    cut_at = np.flatnonzero(~on_last_day)
    pieces = Pieces.of(whole).cut_at(scale, cut_at, limit[cut_at], layout.tolerance)
    after = pieces.starts[scale] >= limit[pieces.record] - layout.tolerance
    pieces = pieces.select(~after | on_last_day[pieces.record])
    kept = whole.with_frame(frame_of_pieces(whole, pieces))
    ended = np.ones(len(whole), dtype=bool)
    ended[pieces.record[pieces.last]] = False
    events = (ended & follow_up.is_event).sum()
    events -= (whole.next_state != follow_up.next_state).sum()
    kept = kept.noting("follow-up after a censoring time", ended.sum(), events)
    return kept.noting_removed(whole, pieces.record, "no follow-up: censored by entry")


def _censor_states(follow_up: FollowUp, states: list[Any]) -> FollowUp:
    layout = follow_up.layout
    labels = tuple(layout.state(state, "state") for state in states)
    if not labels or set(layout.transient) <= set(labels):
        raise LexisError(
            f"state must name exits that are no events, and leave a state to be followed in. "
            f"The states are {listing(layout.states, 15)}."
        )
    leaves = layout.among(labels)
    inside, enters = leaves[follow_up.state], leaves[follow_up.next_state]
    gone = inside | (count_earlier(follow_up.person, enters) > 0)
    moves, n = follow_up.is_event, int((enters & ~gone).sum())
    next_state = np.where(enters, follow_up.state, follow_up.next_state)
    kept = follow_up.with_states(follow_up.state, next_state).subset(~gone)
    kept = kept.noting(f"{listing(labels)} as a censoring", n, n)
    kept = kept.noting(f"follow-up after {listing(labels)}", gone.sum(), (gone & moves).sum())
    reason = f"no follow-up: in {listing(labels)} at entry"
    return without_states(kept, labels).noting_removed(follow_up, ~gone, reason)


def _with_last_day(
    follow_up: FollowUp, scale: str, limit: Any, is_day: Any
) -> tuple[FollowUp, Bools]:
    """An upper limit that is a date with no hour takes in the events of its whole day.

    Those lie beyond it if they have an hour, or were at entry. A person's only one is drawn back
    to the limit. Otherwise the marked records, which lead up to the last, must be kept.
    """
    if not np.any(is_day):
        return follow_up, np.zeros(len(follow_up), dtype=bool)
    layout, left = follow_up.layout, limit - follow_up.start(scale)
    beyond, tolerance = follow_up.duration - left, layout.tolerance
    reach = layout.day - tolerance if layout.timed else layout.day / 2 + tolerance
    events = is_day & follow_up.is_event
    events &= (beyond > -tolerance) & (beyond < reach)
    person = follow_up.person
    total = np.bincount(person, events)[person]
    # For each record, the one in its stretch of follow-up that holds the limit.
    holder = run_heads(~follow_up.continues | (left > tolerance))
    rows = np.flatnonzero(events & (total == 1) & (left[holder] > tolerance))
    duration, next_state = follow_up.duration.copy(), follow_up.next_state.copy()
    duration[holder[rows]], next_state[holder[rows]] = left[holder[rows]], next_state[rows]
    shortened = follow_up.with_frame(follow_up.frame.assign(lex_dur=duration))
    kept = (count_earlier(person, events) < total) & ~np.isin(person, person[rows])
    return shortened.with_states(follow_up.state, next_state), kept


def _limits(follow_up: FollowUp, scale: str, asked: Any) -> list[_Limit]:
    what = f"The limits for {scale!r}"
    pair = isinstance(asked, tuple | list | np.ndarray | pd.Index) and len(asked) == 2
    if not pair or any(map(pd.api.types.is_list_like, asked)):
        raise LexisError(f"{what} must be (low, high), with None for an open side, not {asked!r}.")
    low, high = (
        _Limit(open_side, open_side) if limit is None else _limit(follow_up, scale, limit, what)
        for limit, open_side in zip(asked, (-np.inf, np.inf), strict=True)
    )
    if not low.at + follow_up.layout.tolerance < high.at:
        raise LexisError(f"{what} must rise, with None for an open side, but are {asked!r}.")
    return [low, high]


def _limit(follow_up: FollowUp, scale: str, limit: Any, what: str) -> _Limit:
    """A date is the same limit at either end, so that windows share out the person-time."""
    layout = follow_up.layout
    times = layout.times(limit, what)
    check_kind(times, what, scale, layout, scale_range(follow_up, scale))
    times = as_moments(times, scale, layout)
    start = float(as_breaks(times, scale, layout)[0])
    if times.days is None or times.days[0] % 1:
        return _Limit(start, start)
    if has_calendar_days(scale, layout) and is_new_year(years_of(times.days)).all():
        return _Limit(start, start)
    return _Limit(float(times.values[0]), start, is_day=True)
