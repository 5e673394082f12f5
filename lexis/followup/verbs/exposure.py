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
from lexis.core.errors import LexisError, check_choice, listing, warn
from lexis.core.memory import require_memory
from lexis.core.options import Overlap, Unit
from lexis.followup.accrual import KINDS, accruals_of, equalised, tidied
from lexis.followup.cutter import Pieces, frame_of_pieces
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import RESERVED_COLUMNS
from lexis.followup.person_times import starts_of_ties
from lexis.followup.verbs.exposure_rows import Episodes, TimeUnit, person_time_keys, read_episodes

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
    _check_name(follow_up, name)
    if np.isnan(follow_up.start(scale)).any():
        raise LexisError(
            f"{scale!r} has not begun in some records, so exposure has no place in them. Give the "
            f"times on a scale that always runs, such as {layout.ordering_scale!r}."
        )
    table = as_frame(table, "The table")
    starts = layout.times(column(table, columns["start"], "start").dropna().iloc[:1], "start")
    time_unit = TimeUnit.of(layout, scale, unit, has_dates=starts.days is not None)
    grace, lag = time_unit.grace(grace), time_unit.delay(lag, "lag")
    follow_up, episodes = read_episodes(follow_up, table, scale, time_unit, **columns)
    if overlap == "stockpile":
        episodes = _stockpiled(episodes)
    points = _change_points(replace(episodes, start=episodes.start + lag), grace, layout.tolerance)

    pieces, point = _cut(follow_up, scale, points)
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


def _check_name(follow_up: FollowUp, name: Any) -> None:
    if not isinstance(name, str) or not name:
        raise LexisError(f"name must be text that names the exposure, not {name!r}.")
    made = [name, *(f"{name}_{suffix}" for suffix in ("ever", "dose", *KINDS))]
    if taken := [new for new in made if new in (*follow_up.columns, *RESERVED_COLUMNS)]:
        raise LexisError(f"The follow-up already has {listing(taken)}. Choose another name.")


def _stockpiled(episodes: Episodes) -> Episodes:
    """An episode begins at the latest of: any start so far, plus all the supply between the two."""
    supplied = sums_before(episodes.length, starts_of_runs(episodes.person))
    latest = np.maximum.accumulate(person_time_keys(episodes.person, episodes.start - supplied))
    return replace(episodes, start=latest.imag + supplied)


def _change_points(episodes: Episodes, grace: float, tolerance: float) -> _ChangePoints:
    stop = episodes.start + episodes.length
    times = [episodes.start, stop, stop + grace] if grace else [episodes.start, stop]
    keys = np.concatenate([person_time_keys(episodes.person, time) for time in times])
    order = np.argsort(keys, kind="stable")  # merges the nearly sorted runs
    keys = keys[order]
    new = starts_of_ties(keys.real, keys.imag, tolerance)
    place = np.empty(len(keys), dtype=np.intp)
    place[order] = np.cumsum(new) - 1
    begins, stops, lapses = place.reshape(len(times), -1)[[0, 1, -1]]
    keys, size = keys[new], int(new.sum())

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
    points = _ChangePoints(keys.real.astype(np.intp), keys.imag, dose, exposed > 0)
    changes = starts_of_runs(points.person) | starts_of_runs(dose) | starts_of_runs(points.exposed)
    return take_fields(points, changes)


def _cut(follow_up: FollowUp, scale: str, points: _ChangePoints) -> tuple[Pieces, Ints]:
    """The records cut at the points, and the point in force on each piece, or -1."""
    person, tolerance = follow_up.person, follow_up.layout.tolerance
    keys = person_time_keys(points.person, points.time)
    first = np.searchsorted(
        keys, person_time_keys(person, follow_up.start(scale) + tolerance), side="right"
    )
    stop = np.searchsorted(keys, person_time_keys(person, follow_up.end(scale) - tolerance))
    stop = np.maximum(stop, first)
    record, point = expand_ranges(first - 1, stop)
    is_own = np.append(points.person, -1)[point] == person[record]
    return Pieces.of(follow_up).cut(scale, points.time, first, stop), np.where(is_own, point, -1)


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
