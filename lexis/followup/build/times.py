"""From the constructor's `entry`, `exit` and `duration` to each row's start and length."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError, check_choice, count, name_ids, unknown, worded
from lexis.core.options import ScaleKind, Unit
from lexis.core.times import DAYS_PER_UNIT, Times, time_tolerance
from lexis.followup.build.given_times import (
    GivenTimes,
    complete,
    difference,
    given_times,
    refuse_packed_dates,
    within_day,
)
from lexis.followup.build.plausibility import check_scales
from lexis.followup.layout import RESERVED_COLUMNS, Layout
from lexis.followup.positions import DATE_SHIFT
from lexis.followup.units import EARLIEST_YEAR, year_in


@dataclass(frozen=True)
class Timing:
    """Each row's start on each scale and its length, which may be zero.

    `layout` has all that is known of the scales, and as yet no states.
    """

    starts: dict[str, Floats]
    duration: Floats
    layout: Layout


def read_timing(
    frame: pd.DataFrame,
    ids: Any,
    entry: Any,
    exit: Any,
    duration: Any,
    unit: Unit | None,
    kinds: Any,
) -> tuple[Timing, list[str]]:
    """Check that the scales are complete and agree, and put them in one form.

    Also gives the user's columns that give way to the scales and `lex_dur`.
    """
    entries = _read_scales(frame, ids, entry, "entry", unit)
    exits = _read_scales(frame, ids, exit, "exit", unit)
    declared = _read_kinds(kinds, exits | entries)
    if not entries and len(exits) == 1 and duration is None:
        entries = {scale: _zero_entry(scale, given) for scale, given in exits.items()}
    lengths = {
        f"scale {scale!r}": _length(entries[scale], exits[scale], unit)
        for scale in entries
        if scale in exits
    }
    if duration is not None:
        lengths["duration"] = complete(given_times(frame, duration, "duration", unit), ids)
    if not lengths or not (entries or exits):
        raise LexisError(
            "Nothing gives both a time scale and the length of follow-up. Name one scale in both "
            "entry and exit, as in entry={'age': 'age_in'}, exit={'age': 'age_out'}, or give "
            "entry and duration."
        )
    every = [*entries.values(), *exits.values(), *lengths.values()]
    refuse_packed_dates(*every)
    _refuse_dates_as_lengths(entries, exits, lengths.get("duration"), ids, unit)
    tolerance = time_tolerance(*(given.times.values for given in every))
    length = _agreed_length(lengths, ids, tolerance)
    starts = {scale: given.times.values for scale, given in entries.items()}
    starts |= {s: given.times.values - length for s, given in exits.items() if s not in entries}
    check_scales(entries, exits, next(iter(lengths.values())), ids, unit, declared)
    replaced = [s for s in starts if _replaces_column(frame, s, entries.get(s), exits.get(s))]
    if "duration" in lengths and "lex_dur" in lengths["duration"].columns:
        replaced.append("lex_dur")
    timed = any(given.timed for given in every)
    dated = _dated_scales(exits | entries, list(lengths.values()), timed)
    calendars = [s for s, g in (*entries.items(), *exits.items()) if g.times.days is not None]
    known: dict[str, ScaleKind] = dict.fromkeys(dated, "duration")
    known |= {scale: "duration" for scale, given in entries.items() if given.from_dates}
    known |= dict.fromkeys(calendars, "calendar")
    known |= declared
    known = {scale: known[scale] for scale in starts if scale in known}
    if "calendar" in known.values() or any(given.from_dates for given in every):
        unit = unit or "years"
    shift = DATE_SHIFT if calendars else 0.0
    for scale in (scale for scale, kind in known.items() if kind == "calendar"):
        starts[scale] = starts[scale] + shift / DAYS_PER_UNIT[unit or "years"]
    layout = Layout(tuple(starts), next(iter(starts)), (), (), tolerance, unit=unit, kinds=known)
    layout = replace(layout, date_shift=shift, dated=dated, timed=timed)
    return Timing(starts, length, layout), replaced


def _read_kinds(kinds: Any, scales: Mapping[str, GivenTimes]) -> dict[str, ScaleKind]:
    if not isinstance(kinds, Mapping | None):
        raise LexisError("kinds must be {scale: kind}, as in kinds={'per': 'calendar'}.")
    for scale, kind in (kinds or {}).items():
        if scale not in scales:
            raise unknown("time scale", scale, scales, "(given in kinds)")
        check_choice(f"kinds[{scale!r}]", kind, ScaleKind)
        given = scales[scale]
        if given.from_dates and (kind == "calendar") != (given.times.days is not None):
            held = "lengths of time" if kind == "calendar" else "dates"
            raise LexisError(f"{given.source} holds {held}, so {scale!r} cannot be {kind!r}.")
    return dict(kinds or {})


def _length(entry: GivenTimes, exit: GivenTimes, unit: Unit | None) -> GivenTimes:
    times = difference(exit, entry, unit)
    same_day = within_day(entry.days, exit.days) & (times.values < 0)
    times = Times(np.where(same_day, 0.0, times.values), elapsed=times.elapsed)
    return GivenTimes(times, entry.columns + exit.columns, "entry and exit")


def _dated_scales(
    origins: dict[str, GivenTimes], lengths: list[GivenTimes], timed: bool
) -> frozenset[str]:
    """The scales that start at a date, a difference of dates or 0, and run for whole days."""
    in_days = any(length.from_dates for length in lengths)
    return frozenset(
        scale
        for scale, origin in origins.items()
        if origin.times.days is not None
        or (not timed and (origin.from_dates or (in_days and not origin.times.values.any())))
    )


def check_scale_name(name: Any) -> None:
    """Refuse what cannot name a time scale."""
    if not isinstance(name, str) or not name or name in RESERVED_COLUMNS:
        raise LexisError(f"{name!r} cannot name a time scale. Use a name such as 'age'.")


def _read_scales(
    frame: pd.DataFrame, ids: Any, scales: Any, side: str, unit: Unit | None
) -> dict[str, GivenTimes]:
    if scales is None:
        return {}
    if not isinstance(scales, Mapping):
        example = scales if isinstance(scales, str) else "column"
        raise LexisError(f"{side} must name its time scale, as in {side}={{'time': {example!r}}}.")
    for name in scales:
        check_scale_name(name)
    return {
        name: complete(
            given_times(frame, value, worded(f"{side}[{name!r}]", f"--{side}"), unit), ids
        )
        for name, value in scales.items()
    }


def _zero_entry(scale: str, exit: GivenTimes) -> GivenTimes:
    if exit.times.days is not None:
        raise LexisError(
            f"{exit.argument} is a date, so follow-up cannot start at 0. Give the date of entry "
            f"too, as entry={{{scale!r}: 'column'}}."
        )
    return GivenTimes(Times(np.zeros(len(exit.times.values))), (), "entry")


def _agreed_length(lengths: dict[str, GivenTimes], ids: Any, tolerance: float) -> Floats:
    for name, given in lengths.items():
        backwards = given.times.values < -tolerance
        if backwards.any():
            fault = (
                "duration is negative"
                if name == "duration"
                else "exit is before entry" + worded(f" on {name}")
            )
            raise LexisError(
                f"{fault} in {count(int(backwards.sum()), 'record')} "
                f"({name_ids(ids[backwards])}). Check {given.source}, or drop these rows."
            )
    (first_name, first), *others = lengths.items()
    for name, other in others:
        gap = np.abs(other.times.values - first.times.values)
        if (differs := gap > tolerance).any():
            raise LexisError(
                f"{first_name} and {name} disagree on the duration of "
                f"{count(int(differs.sum()), 'record')} ({name_ids(ids[differs])}), by up to "
                f"{gap.max():.6g}. Check {first.source} against {other.source}: all scales need "
                "the same unit. If one is rounded, give the exit on the other scale only."
            )
    return np.where(first.times.values > tolerance, first.times.values, 0.0)


def _refuse_dates_as_lengths(
    entries: dict[str, GivenTimes],
    exits: dict[str, GivenTimes],
    duration: GivenTimes | None,
    ids: Any,
    unit: Unit | None,
) -> None:
    """A date that is counted from 0, or from an age, would give two thousand years."""
    if duration is not None and duration.times.days is not None:
        raise LexisError(
            f"duration holds dates ({duration.source}), not lengths of time. Give them as exit, "
            "or as a difference, as in duration='exit - entry'."
        )
    for scale, entry in entries.items():
        if scale not in exits or exits[scale].times.days is None or entry.times.days is not None:
            continue
        if (early := entry.times.values < EARLIEST_YEAR * year_in(unit)).any():
            raise LexisError(
                f"{exits[scale].argument} is a date, but {entry.argument} is no calendar time "
                f"({name_ids(ids[early])}). Give the date of entry, or make the exit a difference "
                "of dates, as in 'exit - birth'."
            )


def _replaces_column(frame: pd.DataFrame, scale: str, *ends: GivenTimes | None) -> bool:
    if scale not in frame.columns:
        return False
    for given in filter(None, ends):
        if scale in given.columns or np.array_equal(frame[scale].to_numpy(), given.times.values):
            return True
    raise LexisError(
        f"The time scale {scale!r} would overwrite the column {scale!r}, which it is not built "
        "from. Give the scale another name, or rename the column."
    )
