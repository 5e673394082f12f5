"""Risk windows: a factor for the days before and after each of a person's dates.

A record covers (entry, exit], so day d is the time (d - 1, d], which an event dated d ends. The
days a to b after a date t are therefore (t + a - 1, t + b], and hold b - a + 1 days. Where the
follow-up has times of day, day d runs from its midnight to the next instead.
"""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints, expand_ranges, run_heads, starts_of_runs
from lexis.core.columns import as_frame
from lexis.core.errors import LexisError, warn
from lexis.core.memory import require_memory
from lexis.followup.breaks import scale_range
from lexis.followup.columns import check_new_columns
from lexis.followup.cutter import frame_of_pieces
from lexis.followup.follow_up import FollowUp
from lexis.followup.person_times import (
    PersonTimes,
    cut_at_points,
    merged_points,
    person_time_keys,
    refuse_unstarted,
    times_in_column,
    times_in_table,
)
from lexis.followup.positions import start_of_day
from lexis.followup.units import require_unit

REFERENCE = "none"
USUAL_DAYS = {"before": (-14, -1), "risk": (0, 28)}
_BYTES_PER_EDGE = 100


def add_windows(
    follow_up: FollowUp,
    table: Any,
    name: str,
    id: Any,
    time: Any,
    days: Any,
    scale: str | None,
    before_entry: bool,
) -> FollowUp:
    """Cut wherever the window changes, and add the factor."""
    layout, scale = follow_up.layout, follow_up.layout.scale(scale)
    check_new_columns(follow_up, name)
    bounds = _bounds(days)
    require_unit(layout.unit, "days=")
    refuse_unstarted(follow_up, scale, "a window")
    table = as_frame(table, "The table")
    follow_up, found = times_in_table(
        follow_up, table, id, time, scale, before_entry, keep_late=True, missing_is_never=True
    )
    if (found.part_of_day > 0).any():
        exact = times_in_column(layout, table[time], scale).times.values[found.row]
        found = replace(found, time=exact - found.part_of_day * layout.day)
    if layout.timed:
        bounds = bounds + 1 + start_of_day(np.zeros(1), timed=True)
    person, moment, level = _change_points(follow_up, found, bounds * layout.day)

    pieces, point = cut_at_points(follow_up, scale, person, moment)
    codes, frame = np.append(level, 0)[point], frame_of_pieces(follow_up, pieces)
    if len(found) and len(frame) and not codes.any():
        warn(
            f"No follow-up lies in any window around {time!r}, so {name!r} is {REFERENCE!r} "
            f"throughout. Check that the times are on the scale {scale!r}, and in its unit."
        )
    frame[name] = pd.Categorical.from_codes(codes, pd.Index([REFERENCE, *days]))
    points = pd.DataFrame({"id": follow_up.person_ids[person], "time": moment})
    changes = {**follow_up.window_changes, name: (scale, points)}
    made = follow_up.with_frame(frame, windows=(*layout.windows, name))
    return replace(made, window_changes=changes)


def _bounds(days: Any) -> Floats:
    """A row (a - 1, b) for each window of the days a to b; infinite on an open side."""
    if not isinstance(days, Mapping) or not days:
        raise LexisError(f"days must name each window's first and last day, as in {USUAL_DAYS}.")
    bounds = []
    for label, pair in days.items():
        if not isinstance(label, str) or label == REFERENCE:
            raise LexisError(
                f"A window is named {label!r}. Name it with text other than {REFERENCE!r}, which "
                "is the time outside all windows."
            )
        is_pair = isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2
        if not is_pair or not all(day is None or _is_whole(day) for day in pair):
            raise LexisError(
                f"The window {label!r} must be (first day, last day) in whole numbers of days, "
                f"with None for an open side, not {pair!r}."
            )
        first, last = (
            -np.inf if pair[0] is None else pair[0],
            np.inf if pair[1] is None else pair[1],
        )
        if last < first or first == np.inf or last == -np.inf:
            raise LexisError(
                f"The window {label!r} ends on day {last:g}, before it begins on day {first:g}. "
                "Give (first day, last day); days before the date are negative, as in (-14, -1)."
            )
        bounds.append((float(first) - 1, float(last)))
    return np.array(bounds)


def _is_whole(day: Any) -> bool:
    is_number = isinstance(day, Real) and not isinstance(day, bool | np.timedelta64)
    return is_number and bool(np.floor(day) == day)


def _change_points(
    follow_up: FollowUp, found: PersonTimes, bounds: Floats
) -> tuple[Ints, Floats, Ints]:
    """The person and time of each change, sorted, and the level that holds from it."""
    layout, (low, high) = follow_up.layout, scale_range(follow_up, found.scale)
    edges, edge = np.unique(bounds.ravel(), return_inverse=True)
    require_memory(
        len(found) * len(edges) * _BYTES_PER_EDGE,
        f"Placing {len(bounds):,} windows around each of {len(found):,} dates",
        "Use fewer windows, or a part of the persons at a time.",
    )
    dates = np.sort(person_time_keys(found.person, found.time))
    person = dates.real.astype(np.intp)
    times = (np.clip(dates.imag + each, low - layout.day, high + layout.day) for each in edges)
    moved = _past_events_at_entry(follow_up, found.scale, person, list(times))
    person, moment, places = merged_points(person, moved, layout.tolerance)

    level = np.zeros(len(person), dtype=np.intp)
    # The first listed is written last, and so wins.
    for code, (begin, stop) in reversed(list(enumerate(edge.reshape(-1, 2), start=1))):
        # What the date before has covered need not be covered again.
        first = np.maximum(places[begin], np.append(0, places[stop][:-1]))
        level[expand_ranges(first, places[stop])[1]] = code
    changes = starts_of_runs(person) | starts_of_runs(level)
    return person[changes], moment[changes], level[changes]


def _past_events_at_entry(
    follow_up: FollowUp, scale: str, person: Ints, times: list[Floats]
) -> list[Floats]:
    """The half day given to an event at entry is part of that day, so an edge moves to its end."""
    layout, begins, end = follow_up.layout, ~follow_up.continues, follow_up.end(scale)
    entry, half = follow_up.start(scale)[run_heads(begins)], layout.day / 2
    is_given = np.abs(end - entry - half) <= layout.tolerance
    rows = np.flatnonzero(is_given & (follow_up.is_event | np.roll(begins, -1)))
    if layout.timed or not len(rows):
        return times
    owner = follow_up.person[rows]
    keys = person_time_keys(owner, entry[rows] - layout.tolerance)

    def moved(time: Floats) -> Floats:
        latest = np.searchsorted(keys, person_time_keys(person, time), side="right") - 1
        is_own = (latest >= 0) & (owner[latest] == person)
        return np.where(is_own, np.maximum(time, end[rows[latest]]), time)

    return [moved(time) for time in times]
