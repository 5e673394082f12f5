"""Follow-up from a row of dates for each person.

Each row is followed from the later of its entry and the study's start to the earliest of its exit,
the study's end and its events. All the work is in decimal years, until `_timing` makes the scales.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.columns import as_list, warn_of_lookalikes
from lexis.core.errors import LexisError, count, listing, name_ids, unknown, warn
from lexis.core.options import ScaleKind, Unit
from lexis.core.times import (
    DAYS_PER_UNIT,
    DAYS_PER_YEAR,
    EPOCH_YEAR,
    Times,
    time_tolerance,
    to_dates,
    years_of,
)
from lexis.followup.build.given_times import (
    GivenTimes,
    complete,
    given_times,
    last_real_year,
    refuse_packed_dates,
    within_day,
)
from lexis.followup.build.plausibility import empty_date_year, far_dates, refuse_far_dates
from lexis.followup.build.rows import NO_TIME, assemble, read_ids, user_columns, with_reason
from lexis.followup.build.states import Moves, plain_label
from lexis.followup.build.times import Timing, check_scale_name
from lexis.followup.flow import Flow
from lexis.followup.follow_up import FollowUp, Source
from lexis.followup.layout import Layout, State
from lexis.followup.positions import DATE_SHIFT, dates_behind, start_of_day, turn_of_year
from lexis.followup.units import (
    CALENDAR_YEARS,
    EARLIEST_YEAR,
    FAR_YEARS,
    OLDEST,
    read_in_unit,
    year_in,
)

_REASONS = np.array(
    [
        "",
        "no follow-up: event before entry",
        "no follow-up: exit before entry",
        "no follow-up: ended by the start of the study",
        "no follow-up: entry at or after the end of the study",
        NO_TIME,
    ],
    dtype=object,
)
_BEFORE_ENTRY, _OUTSIDE_THE_STUDY = (1, 2), (3, 4)


@dataclass(frozen=True)
class _Dates:
    """Each row's dates as decimal years. One that never comes is infinite."""

    birth: Floats
    entry: Floats
    start: Floats
    exit: Floats
    end: Floats
    first_event: Floats
    tolerance: float

    @property
    def begin(self) -> Floats:
        return np.maximum(self.entry, self.start)

    @property
    def stop(self) -> Floats:
        return np.minimum(np.minimum(self.exit, self.end), self.first_event)

    @property
    def last_real(self) -> Floats:
        return last_real_year(self.entry)

    @property
    def ends_in_event(self) -> Bools:
        ends: Bools = self.first_event <= np.minimum(self.stop + self.tolerance, self.last_real)
        return ends


def from_dates(
    frame: pd.DataFrame,
    limits: Mapping[str, Any],
    events: Any,
    entry_state: State,
    id: Any,
    scales: Any,
    priority: Any,
    max_age: Any,
    min_duration: Any,
    unit: Unit,
) -> FollowUp:
    """`limits` holds the arguments birth, entry, start, exit and end of `Lexis.from_dates`."""
    ids = read_ids(frame, id)
    names = _scale_names(frame, scales)
    states = _states(frame, entry_state, events)
    given = {name: _read(frame, value, name) for name, value in limits.items()}
    event_times = [_read(frame, value, f"events[{state!r}]") for state, value in events.items()]
    _check_dates(given, event_times, ids)
    given, event_times = _with_whole_days(given, event_times)
    _check_order(given, event_times, ids)
    every = [*given.values(), *event_times]
    timed = any(each.timed for each in every)
    personal = (given["entry"], given["exit"], *event_times)
    shift = DATE_SHIFT if any(each.times.days is not None for each in personal) else 0.0

    # Where each row's follow-up begins and stops.
    first, state, rival = _first_events(event_times, states, priority, given["entry"].times.values)
    dates = _timeline(given, event_times, first, _study_start(given["start"], shift, timed))
    _check_ends(dates, given, event_times, ids)
    oldest = _oldest_age(dates, given["birth"].source, max_age, unit, ids)
    study = np.array([dates.start.min(), dates.end.max()]) + shift / DAYS_PER_YEAR
    dates = replace(dates, end=np.minimum(dates.end, dates.birth + oldest))
    reason = _reasons_for_no_follow_up(dates, lengthened=min_duration is None or bool(min_duration))
    kept = reason == 0
    _refuse_ties(state, rival * (kept & dates.ends_in_event), event_times, states, ids)

    # The records of the rows that have any.
    origin = dates.entry if id is None else _first_entries(dates, ids)
    timing = _timing(dates, origin, names, kept, all(map(_is_days, every)), unit, shift)
    year = year_in(unit)
    bounds = {names[0]: (-np.inf, oldest * year), names[1]: tuple((study * year).tolist())}
    bounds = {scale: pair for scale, pair in bounds.items() if np.isfinite(pair).any()}
    dated = frozenset(names[:2] if timed else names)
    timing = replace(timing, layout=replace(timing.layout, dated=dated, timed=timed, limits=bounds))
    next_state = np.where(dates.ends_in_event, state, 0)[kept]
    moves = Moves(np.zeros_like(next_state), next_state, states, states[1:])
    columns = user_columns(frame, ["lex_id"] if isinstance(id, str) and id == "lex_id" else [])
    rows = frame if kept.all() else frame.loc[kept]
    follow_up = assemble(rows, columns, ids[kept], timing, moves, min_duration)

    # The account of the others.
    if not kept.all():
        excluded = with_reason(frame.loc[~kept], _REASONS[reason[~kept]])
        if len(follow_up.excluded):
            excluded = pd.concat([excluded, follow_up.excluded])
        reordered = follow_up.source is not None and follow_up.source.reordered
        source = Source(frame.index, False, reordered)
        follow_up = replace(follow_up, excluded=excluded, source=source, flow=_flow(reason, ids))
    follow_up = replace(follow_up, removed=pd.Series(ids[np.isin(reason, _OUTSIDE_THE_STUDY)]))
    _warn_of_exits_before_entry(reason, given["entry"], ids)
    return _noting_losses(follow_up, dates, reason, ids)


def _scale_names(frame: pd.DataFrame, scales: Any) -> list[str]:
    names = as_list(scales)
    for name in names:
        check_scale_name(name)
    if len(set(names)) != 3 or len(names) != 3 or isinstance(scales, set | frozenset | Mapping):
        raise LexisError(
            "scales must be three different names, for age, calendar time and time since entry "
            f"in that order, not {scales!r}."
        )
    if clashes := [name for name in names if name in frame.columns]:
        raise LexisError(
            f"The time scale {listing(clashes)} would overwrite the column of that name. "
            "Rename the column, or give the three scales other names with scales=."
        )
    return names


def _states(frame: pd.DataFrame, entry_state: State, events: Any) -> tuple[State, ...]:
    if not isinstance(events, Mapping):
        raise LexisError("events must give each state its date, as in events={'Dead': 'column'}.")
    varies = pd.api.types.is_list_like(entry_state) or entry_state in set(frame.columns) - {"Alive"}
    if varies or pd.isna(entry_state) or entry_state in events:
        raise LexisError(
            "entry_state must be the one state in which everybody starts: no column or event. "
            "To start some people in another state, use lx.cut with the date they entered it."
        )
    states = tuple(plain_label(state) for state in (entry_state, *events))
    warn_of_lookalikes(states, "The list of states")
    return states


def _read(frame: pd.DataFrame, value: Any, argument: str) -> GivenTimes:
    if value is None:
        return GivenTimes(Times(np.full(len(frame), np.nan)), (), argument)
    return given_times(frame, value, argument)


def _is_days(given: GivenTimes) -> bool:
    """Whether these are dates, or are missing throughout, as against decimal years."""
    return given.times.days is not None or not np.isfinite(given.times.values).any()


def _check_dates(given: dict[str, GivenTimes], events: list[GivenTimes], ids: Any) -> None:
    entry = complete(given["entry"], ids).times.values
    complete(given["birth"], ids)
    refuse_packed_dates(*given.values(), *events)
    for each in [*given.values(), *events]:
        years = each.times.values
        if each.times.days is not None:
            continue
        # 20010203, a count of days, an age or a code such as -9 would all pass for years.
        latest = last_real_year(np.where(entry < CALENDAR_YEARS[1], entry, np.nan))
        odd = (years < EARLIEST_YEAR) | ((years > latest) & (years < FAR_YEARS[0]))
        odd |= (years > FAR_YEARS[1]) & np.isfinite(years)
        if odd.any():
            raise LexisError(
                f"{each.source} has {listing(np.unique(years[odd]))} ({name_ids(ids[odd])}), which "
                "is neither a date nor a decimal year such as 2001.5. Convert it with "
                "pd.to_datetime, or make it missing; lexis.Lexis takes times in any other unit."
            )


def _with_whole_days(
    given: dict[str, GivenTimes], events: list[GivenTimes]
) -> tuple[dict[str, GivenTimes], list[GivenTimes]]:
    """A date with no hour is the whole day, so it is not before a birth or entry on that day."""

    def not_before(date: GivenTimes, moment: GivenTimes) -> GivenTimes:
        ours, theirs = date.times, moment.times
        if ours.days is None or theirs.days is None:
            return date
        same_day = within_day(theirs.days, ours.days)
        values = np.where(same_day, np.maximum(theirs.values, ours.values), ours.values)
        return replace(date, times=Times(values, ours.days))

    for first in ("birth", "entry"):
        given = given | {n: not_before(given[n], given[first]) for n in ("entry", "exit", "end")}
        events = [not_before(event, given[first]) for event in events]
    return given, events


def _check_order(given: dict[str, GivenTimes], events: list[GivenTimes], ids: Any) -> None:
    birth, entry = given["birth"].times.values, given["entry"].times.values
    begin = np.fmax(entry, given["start"].times.values)
    if (unborn := birth > begin + time_tolerance(birth)).any():
        raise LexisError(
            f"Follow-up starts before birth in {count(int(unborn.sum()), 'row')} "
            f"({name_ids(ids[unborn])}). Check {given['birth'].source} against "
            f"{given['entry'].source}; to follow people from birth, enter them at the later date."
        )
    for each in (given["exit"], *events):
        years = each.times.values
        coded = years < np.maximum(birth - time_tolerance(birth), empty_date_year(entry))
        if coded.any():
            raise LexisError(
                f"{each.source} has dates before birth or long before any follow-up, such as "
                f"{str(to_dates(years[coded][0]))[:10]}, in {count(int(coded.sum()), 'row')} "
                f"({name_ids(ids[coded])}). If that is a code for 'never', make it missing."
            )
    if (given["start"].times.values >= given["end"].times.values).all():
        raise LexisError("start must be before end. Check the two dates.")


def _first_events(
    events: list[GivenTimes], states: tuple[State, ...], priority: Any, entry: Floats
) -> tuple[Floats, Ints, Ints]:
    """The time and state of each row's first event, and any state that it ties with.

    The states are positions in `states`, with 0 for none. A tie that `priority` settles is none.
    A date with no hour ties with any hour of it.
    """
    ranked, size, tolerance = as_list(priority), len(entry), time_tolerance(entry)
    if isinstance(priority, set | frozenset | dict):
        raise LexisError(f"priority must be a list of events, the strongest first: {priority!r}.")
    for label in ranked:
        if label not in states[1:]:
            raise unknown("event", label, states[1:], "(given as priority)")
    time, day = np.full(size, np.inf), np.full(size, np.nan)
    state, rival = np.zeros(size, dtype=int), np.zeros(size, dtype=int)
    is_ranked = np.array([label in ranked for label in states])
    for code in map(states.index, dict.fromkeys([*ranked, *states[1:]])):
        values, days = events[code - 1].times.values, events[code - 1].times.days
        with np.errstate(invalid="ignore"):
            tied = np.abs(values - time) <= tolerance
        tied |= within_day(day, days) | within_day(days, day)
        earlier = (values < time) & ~tied
        rival[tied & ~is_ranked[state]] = code
        time[earlier], state[earlier], rival[earlier] = values[earlier], code, 0
        day[earlier] = np.nan if days is None else days[earlier]
    return time, state, rival


def _refuse_ties(
    state: Ints, rival: Ints, events: list[GivenTimes], states: tuple[State, ...], ids: Any
) -> None:
    """Refuse the rows that could end in either of two events."""
    if (tied := rival > 0).any():
        pair = [state[tied][0], rival[tied][0]]
        names = [states[code] for code in pair]
        raise LexisError(
            f"{' and '.join(events[code - 1].source for code in pair)} have the same date in "
            f"{count(int(tied.sum()), 'row')} ({name_ids(ids[tied])}), and follow-up can end "
            f"in only one event. Say which counts by listing it first in priority=, as in "
            f"priority=[{listing(names)}] or priority=[{listing(names[::-1])}]."
        )


def _study_start(start: GivenTimes, shift: float, timed: bool) -> Floats:
    """Among real dates, the study begins where its first day or year does."""
    years, days = start.times.values, start.times.days
    if shift:
        days = dates_behind(years) if days is None else days
        if days is None:
            years = turn_of_year(years, timed) - shift / DAYS_PER_YEAR
        else:
            years = years_of(start_of_day(days, timed))
    return np.where(np.isnan(years), -np.inf, years)


def _timeline(
    given: dict[str, GivenTimes], events: list[GivenTimes], first: Floats, start: Floats
) -> _Dates:
    birth, entry, exit, end = (given[name].times for name in ("birth", "entry", "exit", "end"))
    tolerance = time_tolerance(entry.values)
    for limit in (exit, end):
        if limit.days is not None and all(map(_is_days, events)):
            # An event at some hour of the last day is at the limit, if that is a date with no hour.
            that_day = (first > limit.values) & (first < years_of(limit.days + 1) - tolerance)
            first = np.where(that_day & (np.floor(limit.days) == limit.days), limit.values, first)
    exits, ends = (np.where(np.isnan(each.values), np.inf, each.values) for each in (exit, end))
    return _Dates(birth.values, entry.values, start, exits, ends, first, tolerance)


def _check_ends(
    dates: _Dates, given: dict[str, GivenTimes], events: list[GivenTimes], ids: Any
) -> None:
    if (endless := np.isinf(dates.stop)).any():
        raise LexisError(
            f"Nothing ends the follow-up in {count(int(endless.sum()), 'row')} "
            f"({name_ids(ids[endless])}): there is no exit and no event. Give the last day of the "
            "study as end=, or fill in exit."
        )
    far = far_dates(dates.stop, dates.entry) & (dates.end > dates.last_real)
    for each in (given["exit"], *events, given["end"]):
        ours = far & (each.times.values == dates.stop)
        remedy = "Give the last day of the study as end=."
        refuse_far_dates(ours, dates.stop, ids, each.source, remedy)


def _oldest_age(dates: _Dates, source: str, max_age: Any, unit: Unit, ids: Any) -> float:
    """Where follow-up ends, in years. A code such as 0001-01-01 shows only in the age it gives."""
    if max_age is not None:
        oldest = read_in_unit(max_age, "max_age", unit)
        if oldest.days is not None or len(oldest.values) != 1 or not oldest.values[0] > 0:
            raise LexisError(f"max_age must be one positive age, in {unit}, not {max_age!r}.")
        return float(oldest.values[0]) / year_in(unit)
    age = dates.stop - dates.birth
    if (ancient := (age > OLDEST) & (dates.stop >= dates.begin)).any():
        raise LexisError(
            f"Follow-up runs beyond the age of {OLDEST} in {count(int(ancient.sum()), 'row')} "
            f"({name_ids(ids[ancient])}). Check {source}, and give end= if a late date "
            "stands for 'still followed'. If deaths went unrecorded, end follow-up at an age "
            f"with max_age={110 * year_in(unit):g}."
        )
    return np.inf


def _reasons_for_no_follow_up(dates: _Dates, lengthened: bool) -> Ints:
    """Each row's position in `_REASONS`; 0 for those that are followed."""
    entry, stop, tolerance = dates.entry, dates.stop, dates.tolerance
    at_start = dates.ends_in_event & (stop >= dates.start - tolerance) & lengthened
    faults = [
        dates.first_event < entry - tolerance,
        dates.exit < entry - tolerance,
        (entry < dates.start - tolerance) & (stop <= dates.start + tolerance) & ~at_start,
        (entry > dates.end + tolerance) | ((entry >= dates.end - tolerance) & ~dates.ends_in_event),
        (stop <= entry + tolerance) & (not lengthened),
    ]
    return np.select(faults, list(range(1, len(_REASONS))), 0)


def _first_entries(dates: _Dates, ids: Any) -> Floats:
    """Time since entry runs on from a person's first spell, even if that precedes the study."""
    sound = dates.stop >= dates.entry - dates.tolerance
    entries = pd.Series(np.where(sound, dates.entry, np.inf))
    first: Floats = entries.groupby(pd.factorize(pd.Series(ids))[0]).transform("min").to_numpy()
    return first


def _timing(
    dates: _Dates,
    origin: Floats,
    names: list[str],
    kept: Bools,
    all_days: bool,
    unit: Unit,
    shift: float,
) -> Timing:
    """The `kept` rows on age, calendar time and time since `origin`, in the unit."""
    begin, stop, year = dates.begin[kept], dates.stop[kept], year_in(unit)

    def between(earlier: Any, later: Floats) -> Floats:
        if not all_days:
            return np.asarray((later - earlier) * year)
        # Days and their eighths are made exact, so that equal spans are equal numbers.
        eighths = (later - earlier) * DAYS_PER_YEAR * 8
        eighths = np.where(np.abs(eighths - eighths.round()) < 1e-7, eighths.round(), eighths)
        return np.asarray(eighths / 8 / DAYS_PER_UNIT[unit])

    period = begin * year
    if shift or unit != "years":
        period = EPOCH_YEAR * year + between(EPOCH_YEAR - shift / DAYS_PER_YEAR, begin)
    starts = between(dates.birth[kept], begin), period, between(origin[kept], begin)
    duration = between(begin, stop)
    duration[duration <= dates.tolerance * year] = 0.0
    tolerance = time_tolerance(stop, begin, np.array([EPOCH_YEAR])) * year
    kinds: dict[str, ScaleKind] = {names[0]: "age", names[1]: "calendar", names[2]: "duration"}
    layout = Layout(tuple(names), names[0], (), (), tolerance, unit=unit, kinds=kinds)
    starts_by_scale = dict(zip(names, starts, strict=True))
    return Timing(starts_by_scale, duration, replace(layout, date_shift=shift))


def _warn_of_exits_before_entry(reason: Ints, entry: GivenTimes, ids: Any) -> None:
    """One date of entry for all is the user's own limit; a person's own contradicts their exit."""
    if not np.ptp(entry.times.values) and not entry.columns:
        return
    causes = [
        f"{_REASONS[code].removeprefix('no follow-up: ')} in {int((reason == code).sum()):,} "
        f"({name_ids(ids[reason == code])})"
        for code in _BEFORE_ENTRY
        if code in reason
    ]
    if causes:
        rows = count(int(np.isin(reason, _BEFORE_ENTRY).sum()), "row")
        warn(f"{rows} with no follow-up left out: {'; '.join(causes)}. See lx.excluded.")


def _flow(reason: Ints, ids: Any) -> Flow:
    """A person with several rows is lost only with all of them, and counts under one reason."""
    own = pd.Series(reason).groupby(pd.factorize(pd.Series(ids))[0]).min().to_numpy()
    flow, persons = Flow.starting(len(own)), len(own)
    for code, lost in zip(*np.unique(own[own > 0], return_counts=True), strict=True):
        flow, persons = flow.then(_REASONS[code], persons, persons - lost), persons - lost
    return flow


def _noting_losses(follow_up: FollowUp, dates: _Dates, reason: Ints, ids: Any) -> FollowUp:
    kept, counted = reason == 0, dates.ends_in_event
    happened = dates.first_event <= np.minimum(dates.end, dates.last_real)
    for code in np.unique(reason[~kept]):
        rows = reason == code
        follow_up = follow_up.noting(_REASONS[code], rows.sum(), (rows & happened).sum())
    late = kept & ~counted & happened
    if late.any():
        # A person with several spells has the event in one of them, or after them all.
        late[late] = ~pd.Series(ids[late]).isin(ids[kept & counted]).to_numpy()
    persons = pd.Series(ids[late]).nunique()
    return follow_up.noting("event after the exit: censored at the exit", persons, persons)
