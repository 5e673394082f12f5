"""The times that users give for persons, and where in each person's follow-up they fall.

`time_per_person` reads a column, and `times_in_table` a long table; both give `PersonTimes`, and
refuse what seems to be a code or to be on another scale. `locate` finds the record of each time,
and `cut_at_times` cuts the records there.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from lexis.core.arrays import (
    Bools,
    Floats,
    Ints,
    expand_ranges,
    run_heads,
    starts_of_runs,
    take_fields,
)
from lexis.core.columns import column
from lexis.core.errors import LexisError, count, listing, name_ids, warn
from lexis.followup.breaks import scale_range
from lexis.followup.build.given_times import GivenTimes, given_times, last_real_year
from lexis.followup.build.plausibility import empty_date_year
from lexis.followup.columns import check_same_numbering, match_persons, per_record
from lexis.followup.cutter import Pieces, frame_of_pieces
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import Layout
from lexis.followup.positions import as_moments, check_scale, may_be_calendar
from lexis.followup.units import FAR_YEARS, is_named_as_age, packed_dates

# So many times, all outside the follow-up, are more likely to be on another scale.
_MANY = 10
_NEARLY_ALL = 0.9
STRANGERS = "whose id is not in the follow-up"
_IF_REAL = "If the times are real, pass before_entry=True."


@dataclass(frozen=True)
class PersonTimes:
    """`person[j]`, numbered from 0, has the position `time[j]` on `scale`.

    Attributes
    ----------
    row
        The row of the user's table, or the record, that each came from.
    part_of_day
        How far into its day each date is: 0 for one with no hour, and NaN for a number.
    """

    scale: str
    row: Ints
    person: Ints
    time: Floats
    part_of_day: Floats

    def __len__(self) -> int:
        return len(self.person)

    def select(self, which: Any) -> Self:
        """The times that a mask or an index picks."""
        return take_fields(self, which, "scale")


@dataclass(frozen=True)
class Locations:
    """Where times fall.

    Attributes
    ----------
    record
        The person's first record that ends at or after the time; meaningless where `late`.
    seen
        The time is within that record, and not before entry or in a gap.
    record_end
        The time is that record's end.
    late
        The time is after the person's last record.
    """

    record: Ints
    seen: Bools
    record_end: Bools
    late: Bools


def time_per_person(
    follow_up: FollowUp, when: Any, scale: str, what: str, before_entry: bool
) -> PersonTimes:
    """The time of each person who has one in `when`.

    A missing time means never, and so does one after the user's own end of the study.
    """
    layout = follow_up.layout
    if when is None:
        raise LexisError(f"{what} must be a column, a time or an array of times, not None.")
    if pd.api.types.is_list_like(when):
        when = per_record(follow_up, when, what).rename(None)
    given = given_times(follow_up.frame, when, what, layout.unit)
    times = as_moments(layout.placed(given.times, given.source), scale, layout)
    given, person = replace(given, times=times), follow_up.person
    time = positions_on_scale(follow_up, scale, given, follow_up.ids, person, before_entry)
    known = np.flatnonzero(~np.isnan(time))
    person, time = person[known], time[known]
    repeat = ~starts_of_runs(person)
    differs = repeat & (np.abs(time - np.roll(time, 1)) > layout.tolerance)
    if differs.any():
        raise LexisError(
            f"A person has different times in {given.source} on different records "
            f"({name_ids(follow_up.ids[known[differs]])}). Give each person one time on the scale "
            f"{scale!r}; for several, use cut_events."
        )
    rows = known[~repeat]
    found = PersonTimes(scale, rows, person[~repeat], time[~repeat], given.part_of_day[rows])
    is_checked = before_entry or _counts_from_origin(follow_up, given, found)
    return _in_study(follow_up, found, given, is_checked)


def times_in_table(
    follow_up: FollowUp,
    table: pd.DataFrame,
    id: Any,
    time: Any,
    scale: str,
    before_entry: bool,
    keep_late: bool = False,
    missing_is_never: bool = False,
) -> tuple[FollowUp, PersonTimes]:
    """The rows of a long table with a known person and a time; the follow-up notes the others.

    Rows after the user's own end of the study are left out, unless `keep_late`.
    """
    options = (scale, before_entry, missing_is_never)
    follow_up, found, given = _look_up(follow_up, table, id, time, *options)
    return follow_up, _in_study(follow_up, found, given, before_entry, keep_late)


def times_of_history(
    follow_up: FollowUp, table: pd.DataFrame, id: Any, time: Any, scale: str, before_entry: bool
) -> tuple[FollowUp, PersonTimes]:
    """The same for a table whose rows are meant to lie before entry."""
    follow_up, found, given = _look_up(follow_up, table, id, time, scale, before_entry, False)
    if given.days is None and not before_entry and _is_calendar(follow_up, scale):
        _refuse_durations(follow_up, found, given.source, np.zeros(len(found), dtype=bool))
    return follow_up, found


def _look_up(
    follow_up: FollowUp,
    table: pd.DataFrame,
    id: Any,
    time: Any,
    scale: str,
    before_entry: bool,
    missing_is_never: bool,
) -> tuple[FollowUp, PersonTimes, GivenTimes]:
    ids = column(table, id, "id")
    given = times_in_column(follow_up.layout, column(table, time, "time"), scale)
    check_same_numbering(follow_up, id)
    person, strangers = match_persons(follow_up, ids, f"The table's column {id!r}")
    follow_up = follow_up.noting(f"rows of {time!r} {STRANGERS}", strangers)
    position = positions_on_scale(follow_up, scale, given, ids.array, person, before_entry)
    if (undated := np.isnan(position) & (person >= 0)).any() and not missing_is_never:
        warn(
            f"The time is missing or a placeholder in {count(int(undated.sum()), 'row')} of "
            f"{given.source} ({name_ids(ids[undated])}), left out. Fill it in, or drop these rows."
        )
    follow_up = follow_up.noting(f"rows with no time in {time!r}", undated.sum())
    rows = np.flatnonzero((person >= 0) & ~undated)
    found = PersonTimes(scale, rows, person[rows], position[rows], given.part_of_day[rows])
    return follow_up, found, given


def times_in_column(layout: Layout, values: "pd.Series[Any]", scale: str) -> GivenTimes:
    """A column of a long table, in the unit of the follow-up."""
    times = as_moments(layout.times(values, f"The column {values.name!r}"), scale, layout)
    return GivenTimes(times, (values.name,), "table", in_table=True)


def _in_study(
    follow_up: FollowUp,
    found: PersonTimes,
    given: GivenTimes,
    is_checked: bool,
    keep_late: bool = False,
) -> PersonTimes:
    """The times that are not after the user's own end of the study."""
    scale, source = found.scale, given.source
    _refuse_resets(follow_up, scale, found.person)
    is_date = given.times.days is not None
    if is_date and not follow_up.layout.limits and not given.timed:
        return found
    at = locate(follow_up, found)
    if given.days is not None and given.timed:
        found = replace(found, time=_drawn_back_to_exit(follow_up, found, at))
        at = locate(follow_up, found)
    outside = outside_limits(follow_up, found, at)
    is_personal = bool(given.columns) or len(np.unique(found.time)) > 1
    if not is_date and not is_checked and (is_personal or _is_calendar(follow_up, scale)):
        _refuse_durations(follow_up, found, source, outside)
    if keep_late:
        return found
    is_number = not given.from_dates and is_personal and len(found.time) >= _MANY
    if is_number and (at.late.all() or (at.late & ~outside).mean() >= _NEARLY_ALL):
        warn(
            f"{int(at.late.sum()):,} of the {len(found.time):,} times in {source} are after the "
            f"person's follow-up ({name_ids(follow_up.person_ids[found.person[at.late]])}), "
            f"and do not count. Check that they are on the scale {scale!r}, and in its unit."
        )
    return found.select(~(outside & at.late))


def _drawn_back_to_exit(follow_up: FollowUp, found: PersonTimes, at: Locations) -> Floats:
    """A time at some hour of the last day is at the exit, if that is a date with no hour."""
    after_exit = ~at.seen & (at.late | ~follow_up.first_of_person[at.record])
    exit = follow_up.end(found.scale)[at.record - ~at.late]
    midnight = found.time - found.part_of_day * follow_up.layout.day
    is_same_day = np.abs(midnight - exit) <= follow_up.layout.tolerance
    return np.where(after_exit & is_same_day, exit, found.time)


def _counts_from_origin(follow_up: FollowUp, given: GivenTimes, found: PersonTimes) -> bool:
    """Whether a difference of dates is known to count from where the scale does; if not, refuse."""
    layout, scale = follow_up.layout, found.scale
    calendars = [s for s in layout.scales if layout.kinds.get(s) == "calendar" and s != scale]
    if given.earlier is None or given.earlier.days is None or given.times.elapsed is None:
        return False
    if not calendars or scale not in layout.dated:
        return False
    origin = (follow_up.start(calendars[0]) - follow_up.start(scale))[found.row]
    subtracted = layout.placed(given.earlier, given.source).values[found.row]
    if (other := np.abs(origin - subtracted) > 2 * layout.day).sum() > len(other) / 2:
        raise LexisError(
            f"The difference in {given.source} does not count from the date at which {scale!r} is "
            f"0 ({name_ids(follow_up.ids[found.row[other]])}). Give the dates themselves, with "
            f"scale={calendars[0]!r}."
        )
    return True


def _refuse_durations(follow_up: FollowUp, found: PersonTimes, source: str, outside: Bools) -> None:
    """Times since entry, given on a scale such as age, would all pass for "before entry"."""
    scale, person, time, layout = found.scale, found.person, found.time, follow_up.layout
    if not len(time):
        return
    first = np.flatnonzero(follow_up.first_of_person)
    last = np.append(first[1:], len(follow_up)) - 1
    entry, exit = follow_up.start(scale)[first[person]], follow_up.end(scale)[last[person]]
    early = time < entry - layout.tolerance
    far_below = 0 <= time.max() < entry.min() / 2
    fit_as_durations = ((time >= 0) & (time <= exit - entry)).mean() >= _NEARLY_ALL
    mostly_early = early.mean() >= _NEARLY_ALL
    mostly_far = mostly_early and 0 <= np.median(time) < np.median(entry) / 2
    if _is_calendar(follow_up, scale):
        suspect = far_below
    elif len(np.unique(time)) < _MANY:
        suspect = far_below and (layout.kinds.get(scale) == "age" or is_named_as_age(scale))
    elif layout.limits and outside[early].all():
        # A window explains early times on the scale that starts lowest, which counts from entry.
        others = (s for s in layout.scales if s not in layout.since)
        is_lowest = not any((follow_up.start(s)[first[person]] < entry).all() for s in others)
        suspect = mostly_far and not is_lowest
    else:
        suspect = far_below or mostly_far or (fit_as_durations and mostly_early)
    if suspect:
        raise LexisError(
            f"The times in {source} are at most {time.max():.6g}, but {scale!r} starts at "
            f"{entry.min():.6g}, so {'all' if early.all() else 'nearly all'} fall before entry "
            f"({name_ids(follow_up.person_ids[person[early]])}). For times since entry, name a "
            f"scale that starts at 0, or add the entry to them. {_IF_REAL}"
        )


def _is_calendar(follow_up: FollowUp, scale: str) -> bool:
    return may_be_calendar(scale, follow_up.layout, scale_range(follow_up, scale))


def positions_on_scale(
    follow_up: FollowUp, scale: str, given: GivenTimes, ids: Any, person: Ints, before_entry: bool
) -> Floats:
    """The times of persons (-1 for nobody) as positions on the scale; NaN if they never come."""
    times, source, layout = given.times, given.source, follow_up.layout
    if np.isneginf(times.values).any():
        raise LexisError(f"There is a time of minus infinity in {source}. Give a finite time.")
    span = scale_range(follow_up, scale)
    check_scale(times, f"The times in {source}", scale, layout, span)

    def at_entry(name: str) -> Floats:
        return np.append(follow_up.start(name)[follow_up.first_of_person], np.nan)[person]

    years = times.values / layout.year
    if times.days is not None or layout.kinds.get(scale) == "calendar":
        latest = last_real_year(at_entry(scale) / layout.year)
        never = years > latest
        if times.days is None:
            odd = never & np.isfinite(years) & ((years < FAR_YEARS[0]) | (years > FAR_YEARS[1]))
            _refuse_other_numbers(times.values, odd & (person >= 0), source, ids)
        coded = years < empty_date_year(span[0] / layout.year)
    else:
        calendars = [name for name, kind in layout.kinds.items() if kind == "calendar"]
        never = given.placeholders(at_entry(calendars[0]) / layout.year if calendars else np.nan)
        coded = np.zeros(len(years), dtype=bool)
        if _is_calendar(follow_up, scale):
            packed = np.isin(times.values, packed_dates(times.values))
            _refuse_other_numbers(times.values, packed, source, ids)
            coded = (years <= 0) | ((np.abs(years - 1900) < 0.01) & (span[0] / layout.year > 1950))
    for age in (name for name, kind in layout.kinds.items() if kind == "age"):
        coded |= times.values - at_entry(scale) + at_entry(age) < -2 * layout.day
    are_small = 0 <= np.fmax.reduce(years, initial=-1) < span[0] / layout.year / 2
    if times.days is None and are_small and _is_calendar(follow_up, scale):
        coded[:] = False  # these are durations, which have an error of their own
    if not before_entry and (coded := coded & (person >= 0)).any():
        raise LexisError(
            f"The times in {source} go back to {years[coded].min():.6g} on {scale!r}, before birth "
            f"or long before any follow-up ({name_ids(ids[coded])}), and would count as before "
            f"entry. If that is a code for 'never' or 'unknown', make it missing. {_IF_REAL}"
        )
    return np.where(np.isinf(times.values) | never, np.nan, times.values)


def _refuse_other_numbers(values: Floats, odd: Bools, source: str, ids: Any) -> None:
    if odd.any():
        raise LexisError(
            f"The times in {source} include {listing(np.unique(values[odd]))} "
            f"({name_ids(ids[odd])}), which is no decimal year. If these are dates, convert them "
            "with pd.to_datetime; if they mean 'never', make them missing."
        )


def _refuse_resets(follow_up: FollowUp, scale: str, person: Ints) -> None:
    if scale == follow_up.layout.ordering_scale:
        return
    start, end = follow_up.start(scale), follow_up.end(scale)
    back = ~follow_up.first_of_person
    back[1:] &= ~np.isnan(end[:-1]) & ~(start[1:] >= end[:-1] - follow_up.layout.tolerance)
    if back.any() and len(unclear := np.intersect1d(follow_up.person[back], person)):
        raise LexisError(
            f"The scale {scale!r} starts again within a person's follow-up "
            f"({name_ids(follow_up.person_ids[unclear])}), so a time on it is not one moment. "
            f"Give the times on a scale that runs on, such as {follow_up.layout.ordering_scale!r}."
        )


def refuse_unstarted(follow_up: FollowUp, scale: str, what: str) -> None:
    """Refuse to place `what` on a clock that some records lack."""
    if np.isnan(follow_up.start(scale)).any():
        raise LexisError(
            f"{scale!r} has not begun in some records, so {what} has no place in them. Give the "
            f"times on a scale that always runs, such as {follow_up.layout.ordering_scale!r}."
        )


def locate(follow_up: FollowUp, times: PersonTimes) -> Locations:
    """Where each time falls, by bisecting each person's records for all times at once."""
    person, time, tolerance = times.person, times.time, follow_up.layout.tolerance
    start, end = follow_up.start(times.scale), follow_up.end(times.scale)
    bounds = np.append(np.flatnonzero(follow_up.first_of_person), len(follow_up))
    low, high = bounds[person], bounds[person + 1]
    stop = high.copy()
    while len(open_ := np.flatnonzero(low < high)):
        middle = (low[open_] + high[open_]) // 2
        reached = end[middle] >= time[open_] - tolerance  # false until a clock has started
        high[open_[reached]] = middle[reached]
        low[open_[~reached]] = middle[~reached] + 1
    late = low == stop
    record = low - late
    seen = ~late & (time > start[record] + tolerance)
    # A time just after a record's start belongs to it; one at its start, to the record before.
    joined = ~late & ~seen & (time >= start[record] - tolerance) & follow_up.continues[record]
    record_end = joined | (seen & (time >= end[record] - tolerance))
    return Locations(record - joined, seen | joined, record_end, late)


def cut_at_times(follow_up: FollowUp, times: PersonTimes) -> tuple[FollowUp, Locations]:
    """Cut the records at persons' times, and say where these then fall."""
    record, tolerance = locate(follow_up, times).record, follow_up.layout.tolerance
    pieces = Pieces.of(follow_up).cut_at(times.scale, record, times.time, tolerance)
    cut = follow_up.with_frame(frame_of_pieces(follow_up, pieces))
    return cut, locate(cut, times)


def person_time_keys(person: Ints, time: Floats) -> Any:
    """Complex numbers sort, and are searched, by person and then by time, with nothing rounded."""
    keys = np.empty(len(person), dtype=complex)
    keys.real, keys.imag = person, time
    return keys


def merged_points(person: Ints, times: list[Floats], tolerance: float) -> tuple[Ints, Floats, Ints]:
    """The distinct points among several times of each `person[j]`, sorted by person and time.

    Gives their persons, their times, and at [k, j] the point that `times[k][j]` is.
    """
    keys = np.concatenate([person_time_keys(person, time) for time in times])
    order = np.argsort(keys, kind="stable")  # merges the nearly sorted runs
    keys = keys[order]
    new = starts_of_ties(keys.real, keys.imag, tolerance)
    place = np.empty(len(keys), dtype=np.intp)
    place[order] = np.cumsum(new) - 1
    return keys.real[new].astype(np.intp), keys.imag[new], place.reshape(len(times), -1)


def cut_at_points(
    follow_up: FollowUp, scale: str, person: Ints, time: Floats
) -> tuple[Pieces, Ints]:
    """The records cut at distinct, sorted points, and the point in force on each piece, or -1."""
    owner, tolerance = follow_up.person, follow_up.layout.tolerance
    keys = person_time_keys(person, time)
    first = np.searchsorted(
        keys, person_time_keys(owner, follow_up.start(scale) + tolerance), side="right"
    )
    stop = np.searchsorted(keys, person_time_keys(owner, follow_up.end(scale) - tolerance))
    stop = np.maximum(stop, first)
    record, point = expand_ranges(first - 1, stop)
    is_own = np.append(person, -1)[point] == owner[record]
    return Pieces.of(follow_up).cut(scale, time, first, stop), np.where(is_own, point, -1)


def in_force(follow_up: FollowUp, person: Ints, at: Locations, among: Bools) -> Ints:
    """For each record, the latest of the marked times up to its start, or -1.

    The times are sorted by person and time, and the records have been cut at them.
    """
    marked = np.flatnonzero(among & ~at.late)
    latest = np.full(len(follow_up) + 1, -1)
    np.maximum.at(latest, at.record[marked] + at.record_end[marked], marked)
    latest = np.maximum.accumulate(latest[:-1])
    return np.where(np.append(person, -1)[latest] == follow_up.person, latest, -1)


def outside_limits(follow_up: FollowUp, times: PersonTimes, at: Locations) -> Bools:
    """Mark the times that the follow-up lacks because of the user's own limits on some scale."""
    layout, outside = follow_up.layout, np.zeros(len(times), dtype=bool)
    since_start = times.time - follow_up.start(times.scale)[at.record]
    for limited, (low, high) in layout.limits.items():
        position = follow_up.start(limited)[at.record] + since_start
        outside |= (position <= low + layout.tolerance) | (position > high + layout.tolerance)
    return outside & ~at.seen


def starts_of_ties(person: Ints, time: Floats, tolerance: float = 0.0) -> Bools:
    """Mark the first of each person's tied times, which are sorted by person and time."""
    first = starts_of_runs(person)
    first[1:] |= np.diff(time) > tolerance
    return first


def count_earlier(person: Ints, marked: Bools) -> Ints:
    """How many of the same person's earlier elements are marked."""
    before: Ints = np.cumsum(marked) - marked
    return before - before[run_heads(starts_of_runs(person))]
