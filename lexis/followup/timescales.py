"""From the constructor's `entry`, `exit` and `duration` to each row's start and length."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.dates import PLACEHOLDER_YEAR, Times
from lexis.core.errors import LexisError, count, name_ids, warn
from lexis.core.options import ScaleKind, Unit
from lexis.core.tolerance import time_tolerance
from lexis.followup.given_times import (
    GivenTimes,
    complete,
    difference,
    given_times,
    last_real_year,
    refuse_packed_dates,
    within_day,
    years_of,
)
from lexis.followup.records import RESERVED_COLUMNS
from lexis.followup.units import CALENDAR_YEARS, EARLIEST_YEAR, OLDEST, plainly_years, year_in


@dataclass(frozen=True)
class Timing:
    """Each row's start on each scale and its length, which may be zero.

    `replaced` holds the user's columns that give way to the scales and `lex_dur`.
    """

    starts: dict[str, Floats]
    duration: Floats
    tolerance: float
    replaced: tuple[str, ...] = ()
    unit: Unit | None = None
    kinds: Mapping[str, ScaleKind] = field(default_factory=dict)
    dated: frozenset[str] = frozenset()
    timed: bool = False
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)


def read_timing(
    frame: pd.DataFrame, ids: Any, entry: Any, exit: Any, duration: Any, unit: Unit | None
) -> Timing:
    """Check that the scales are complete and agree, and put them in one form."""
    entries = _read_scales(frame, ids, entry, "entry", unit)
    exits = _read_scales(frame, ids, exit, "exit", unit)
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
    _warn_of_far_ends(entries, [*exits.values(), *lengths.values()], length, ids, unit)
    replaced = [s for s in starts if _replaces_column(frame, s, entries.get(s), exits.get(s))]
    if "duration" in lengths and "lex_dur" in lengths["duration"].columns:
        replaced.append("lex_dur")
    if unit is None and any(given.from_dates for given in every):
        unit = "years"
        _warn_of_other_units(exits | entries, ids)
    elif year_in(unit) != 1:
        _warn_of_years(exits | entries, unit)
    timed = any(given.timed for given in every)
    dated = _dated_scales(exits | entries, list(lengths.values()), timed)
    kinds: dict[str, ScaleKind] = {
        scale: "duration" if given.times.days is None else "calendar"
        for scale, given in (exits | entries).items()
        if given.from_dates
    }
    return Timing(starts, length, tolerance, tuple(replaced), unit, kinds, dated, timed)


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


def _warn_of_other_units(origins: dict[str, GivenTimes], ids: Any) -> None:
    """Dates have made the follow-up years, which a scale given as numbers may not be in."""
    for scale, origin in origins.items():
        values = origin.times.values
        odd = (values > OLDEST) & ((values < EARLIEST_YEAR) | (values > CALENDAR_YEARS[1]))
        if not origin.from_dates and odd.mean() > 0.5:
            warn(
                f"Dates and time differences are taken in years, but {scale!r} has values such as "
                f"{values[odd][0]:.6g} ({name_ids(ids[odd])}). Say which unit {origin.source} is "
                "in, as in unit='days' or unit='years'."
            )


def _warn_of_years(origins: dict[str, GivenTimes], unit: Unit | None) -> None:
    """`unit=` converts no numbers, so ages and calendar times in years would run too fast."""
    for scale, origin in origins.items():
        values = origin.times.values
        if not origin.from_dates and np.ptp(values) and plainly_years({scale: values}, 0.0):
            warn(
                f"{scale!r} runs from {values.min():.6g} to {values.max():.6g}, which looks like "
                f"years, but unit={unit!r} holds for every scale and converts no numbers. If "
                f"{origin.source} is in years, multiply it by {year_in(unit):g}, or give dates."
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
        name: complete(given_times(frame, value, f"{side}[{name!r}]", unit), ids)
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
                "duration is negative" if name == "duration" else f"exit is before entry on {name}"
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


def _warn_of_far_ends(
    entries: dict[str, GivenTimes],
    ends: list[GivenTimes],
    length: Floats,
    ids: Any,
    unit: Unit | None,
) -> None:
    placeholder = (
        "seems to use a far date for 'still followed'. End the follow-up with lx.window, or with "
        "end= in Lexis.from_dates."
    )
    too_long = (
        f"holds dates, so the length of follow-up must be in {unit or 'years'}. If it is in days, "
        "pass unit='days'."
    )
    entered = [years_of(entry.days) for entry in entries.values() if entry.days is not None]
    entry_year = entered[0] if entered else np.nan
    suspects = [(end.placeholders(entry_year), end, placeholder) for end in ends] + [
        (
            (entry.times.values + length) / year_in(unit) > last_real_year(entry_year),
            entry,
            too_long,
        )
        for entry in entries.values()
        if entry.times.days is not None
    ]
    for endless, given, cause in suspects:
        if endless.any():
            named = f"column {given.columns[0]!r}" if given.columns else given.argument
            warn(
                f"Follow-up runs beyond the year {PLACEHOLDER_YEAR:.0f} in "
                f"{count(int(endless.sum()), 'record')} ({name_ids(ids[endless])}): {named} {cause}"
            )
            return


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
