"""Exposure histories: from episodes of exposure to columns that are right at every moment.

With d(t) the sum of the doses of the episodes that cover t, the cumulative dose is the integral of
d up to t, and the time exposed is that of [d > 0].

1. Each person's starts, stops and ends of grace are merged into one sorted list of change points.
   Between two of them d is constant, so both integrals at each point are running sums.
2. The records are cut at the points, and each piece reads its values from the point before it.

A point depends only on rows that have started by then, so nothing depends on the future.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import (
    Bools,
    Floats,
    Ints,
    expand_ranges,
    run_heads,
    starts_of_runs,
    sums_before,
    take_fields,
)
from lexis.core.columns import as_frame, column
from lexis.core.errors import check_choice, warn
from lexis.core.memory import require_memory
from lexis.core.options import Overlap, Unit
from lexis.followup.accrual import KINDS, accruals_of, equalised, tidied
from lexis.followup.columns import check_new_columns
from lexis.followup.cutter import frame_of_pieces
from lexis.followup.follow_up import FollowUp
from lexis.followup.person_times import (
    cut_at_points,
    merged_points,
    person_time_keys,
    refuse_unstarted,
)
from lexis.followup.verbs.exposure_rows import Episodes, TimeUnit, read_episodes

_BYTES_PER_OVERLAP = 32


@dataclass(frozen=True)
class _ChangePoints:
    """The moments at which a person's exposure changes, sorted, and what holds from each."""

    person: Ints
    time: Floats
    dose: Floats
    exposed: Bools


def add_exposure(
    follow_up: FollowUp,
    table: Any,
    name: str,
    *,
    scale: str | None,
    grace: Any,
    lag: Any,
    overlap: str,
    unit: Unit | None,
    **columns: Any,
) -> FollowUp:
    """Cut wherever exposure changes, and add its columns. `columns` are for `read_episodes`."""
    layout, scale = follow_up.layout, follow_up.layout.scale(scale)
    check_choice("overlap", overlap, Overlap)
    check_new_columns(follow_up, name, ("ever", "dose", *KINDS))
    refuse_unstarted(follow_up, scale, "exposure")
    table = as_frame(table, "The table")
    starts = layout.times(column(table, columns["start"], "start").dropna().iloc[:1], "start")
    time_unit = TimeUnit.of(layout, scale, unit, has_dates=starts.days is not None)
    grace, lag = time_unit.grace(grace), time_unit.delay(lag, "lag")
    follow_up, episodes = read_episodes(follow_up, table, scale, time_unit, **columns)
    if overlap == "stockpile":
        episodes = _stockpiled(episodes)
    points = _change_points(replace(episodes, start=episodes.start + lag), grace, layout.tolerance)

    pieces, point = cut_at_points(follow_up, scale, points.person, points.time)
    values = _values(points, point, pieces.starts[scale], layout.tolerance, time_unit.length)
    if lag and len(episodes.dose) and not values["_ever"].any():
        warn(
            f"With a lag of {lag:g} {layout.unit or 'units of time'}, nobody is ever exposed "
            "during follow-up. Check lag= and unit=."
        )
    added = pd.DataFrame({name + suffix: each for suffix, each in values.items()}, copy=False)
    frame = pd.concat([frame_of_pieces(follow_up, pieces), added], axis=1)
    accruing = accruals_of(name, episodes.dose, time_unit.length)
    return follow_up.with_frame(frame, accruing={**layout.accruing, **accruing})


def _stockpiled(episodes: Episodes) -> Episodes:
    """An episode begins at the latest of: any start so far, plus all the supply between the two."""
    supplied = sums_before(episodes.length, starts_of_runs(episodes.person))
    latest = np.maximum.accumulate(person_time_keys(episodes.person, episodes.start - supplied))
    return replace(episodes, start=latest.imag + supplied)


def _change_points(episodes: Episodes, grace: float, tolerance: float) -> _ChangePoints:
    stop = episodes.start + episodes.length
    times = [episodes.start, stop, stop + grace] if grace else [episodes.start, stop]
    person, time, places = merged_points(episodes.person, times, tolerance)
    (begins, stops, lapses), size = places[[0, 1, -1]], len(person)

    # Adding doses at starts and taking them off at stops would leave rounding where 0 belongs.
    require_memory(
        int((stops - begins).sum()) * _BYTES_PER_OVERLAP,
        "Adding up so many overlapping rows",
        "Check the unit of their lengths, or use overlap='stockpile'.",
    )
    episode, covered = expand_ranges(begins, stops)
    dose = np.bincount(covered, episodes.dose[episode], size).astype(float, copy=False)
    dose = equalised(dose, episodes.dose)
    exposed = np.cumsum(np.bincount(begins, minlength=size) - np.bincount(lapses, minlength=size))
    points = _ChangePoints(person, time, dose, exposed > 0)
    changes = starts_of_runs(points.person) | starts_of_runs(dose) | starts_of_runs(points.exposed)
    return take_fields(points, changes)


def _values(
    points: _ChangePoints, point: Ints, start: Floats, tolerance: float, per: float
) -> dict[str, Any]:
    """The columns, by suffix, on pieces that begin at `start` with these points in force."""

    def at(values: Any, before_any: Any) -> Any:
        return np.append(values, before_any)[point]

    def since(origin: Floats) -> Floats:
        elapsed = start - at(origin, np.nan)
        elapsed[elapsed <= tolerance] = 0.0
        return np.asarray(elapsed)

    first, taking = starts_of_runs(points.person), points.dose > 0
    length = np.diff(points.time, append=0.0) * taking  # a person's last point has no dose
    dose, elapsed = at(points.dose, 0.0), np.nan_to_num(since(points.time), copy=False)
    off = since(points.time[run_heads(first | starts_of_runs(taking))])
    off[dose > 0] = 0.0
    total = at(sums_before(length * points.dose, first), 0.0) + elapsed * dose
    return {
        "": at(points.exposed, False),
        "_ever": point >= 0,
        "_dose": dose,
        "_time": tidied(at(sums_before(length, first), 0.0) + elapsed * (dose > 0)),
        "_total": tidied(total / per),
        "_since": since(points.time[run_heads(first)]),
        "_off": off,
    }
