"""Putting a user's rows, their times and their states together as checked follow-up.

The rows are sorted by person and time, and must neither overlap nor jump between states. A record
covers (entry, exit], so one of length zero could hold no event: it is given a little time.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, run_heads, starts_of_runs
from lexis.core.columns import per_row
from lexis.core.errors import LexisError, count, listing, name_ids, warn, worded
from lexis.core.times import distinct_times
from lexis.followup.build.plausibility import refuse_days_as_years
from lexis.followup.build.states import Moves
from lexis.followup.build.times import Timing
from lexis.followup.cutter import take_columns
from lexis.followup.flow import Flow
from lexis.followup.follow_up import FollowUp, Source
from lexis.followup.layout import RESERVED_COLUMNS, Layout
from lexis.followup.positions import has_calendar_days

# Even among the closest times, a shift must stay well above the tolerance.
_TOLERANCES_IN_A_SHIFT = 1000
NO_TIME = "no follow-up: exit equals entry"
_numbered_after: ContextVar[int] = ContextVar("numbered_after", default=0)


@contextmanager
def numbering_after(number: int) -> Iterator[None]:
    """Count default ids from `number` + 1 inside this block, so that partitions share none."""
    token = _numbered_after.set(number)
    try:
        yield
    finally:
        _numbered_after.reset(token)


def read_ids(frame: pd.DataFrame, id: Any) -> Any:
    """Each row's person, as an array of the user's type; by default 1, 2, ..."""
    if not len(frame):
        raise LexisError("data has no rows, so there is nobody to follow.")
    if id is None:
        return pd.Series(np.arange(1, len(frame) + 1, dtype=np.int64) + _numbered_after.get()).array
    ids = per_row(frame, id, "id")
    if (absent := ids.isna().to_numpy()).any():
        source = f"The id column {id!r}" if isinstance(id, str) else "id"
        raise LexisError(
            f"{source} is missing in {count(int(absent.sum()), 'row')} "
            f"({name_ids(frame.index[absent], 'row')}). Fill it in, or drop these rows."
        )
    return ids.array


def user_columns(frame: pd.DataFrame, replaced: list[Any]) -> list[Any]:
    """The columns that the records keep. Ours may be present only as the source of themselves."""
    kept = [name for name in frame.columns if name not in replaced]
    if clashes := [name for name in kept if name in RESERVED_COLUMNS]:
        raise LexisError(
            f"data has the column {listing(clashes)}, a name that a Lexis object uses itself. "
            "Rename or drop it."
        )
    return kept


def with_reason(rows: pd.DataFrame, reason: Any) -> pd.DataFrame:
    """Rows as they appear in `excluded`. A user's own column `reason` becomes `reason_`."""
    spare = "reason"
    while spare in rows.columns:
        spare += "_"
    return rows.rename(columns={"reason": spare}).assign(reason=reason)


def with_excluded(follow_up: FollowUp, records: pd.DataFrame, reason: Any) -> FollowUp:
    """Add persons to `excluded`, with the id and the user's columns of a record of each."""
    if not len(records):
        return follow_up
    rows = with_reason(records.drop(columns=follow_up.layout.own_columns[1:]), reason)
    before = follow_up.excluded
    return replace(follow_up, excluded=pd.concat([before, rows]) if len(before) else rows)


def assemble(
    frame: pd.DataFrame,
    columns: list[Any],
    ids: Any,
    timing: Timing,
    moves: Moves,
    min_duration: Any = None,
) -> FollowUp:
    """Order and check the rows, and lengthen or set aside those of length zero."""
    layout = replace(
        timing.layout, states=moves.states, absorbing=moves.absorbing, recurrent=moves.recurrent
    )
    length = read_step(layout, min_duration, worded("min_duration", "--min-duration"))
    # Persons keep the order of their first rows, so that an array over those rows still fits.
    person, is_event = pd.factorize(pd.Series(ids, copy=False))[0], moves.state != moves.next_state
    left_out = _without_time(timing.duration, person, is_event, length)
    ends = layout.among(moves.absorbing)[moves.next_state]
    ordering_scale, rows = _order(person, ids, timing, ends, np.flatnonzero(~left_out))
    tolerance = min(layout.tolerance, (length or np.inf) / 4)
    layout = replace(layout, ordering_scale=ordering_scale, tolerance=tolerance)
    starts = {scale: values[rows] for scale, values in timing.starts.items()}
    duration, kept_ids = timing.duration[rows], ids.take(rows)
    _give_time(starts, duration, length, person[rows], kept_ids, layout)

    records = {
        "lex_id": pd.Series(kept_ids, copy=False),
        **starts,
        "lex_dur": duration,
        "lex_state": layout.labelled(moves.state[rows]),
        "lex_next": layout.labelled(moves.next_state[rows]),
        **take_columns(frame, columns, rows),
    }
    excluded = with_reason(frame.loc[left_out], NO_TIME)
    reordered = bool((np.diff(rows) < 0).any())
    source = Source(frame.index, len(rows) == len(frame) and not reordered, reordered)
    follow_up = FollowUp(pd.DataFrame(records, copy=False), layout, excluded, source)
    _check_state_sequence(follow_up, excused=np.isin(person[rows], person[left_out & is_event]))
    flow = Flow.starting(everybody := int(person.max(initial=-1)) + 1)
    if left_out.any() and follow_up.n_persons < everybody:
        flow = flow.then(NO_TIME, everybody, follow_up.n_persons)
    return replace(follow_up, flow=flow).noting(
        NO_TIME, left_out.sum(), (left_out & is_event).sum()
    )


def _check_state_sequence(follow_up: FollowUp, excused: Bools) -> None:
    """A record must start in the state that the one before ended in; after a gap it should."""
    layout, ended_in = follow_up.layout, follow_up.state_after
    jumps = ~follow_up.first_of_person & ~excused
    jumps[1:] &= follow_up.state[1:] != ended_in[:-1]
    if not jumps.any():
        return

    def describe(marked: Bools) -> str:
        k = int(np.argmax(marked))
        return (
            f"In {count(int(marked.sum()), 'record')} ({name_ids(follow_up.ids[marked])}) a person "
            f"starts in another state than the last record ended in: the first ends in "
            f"{listing([layout.states[ended_in[k - 1]]])} and goes on in "
            f"{listing([layout.states[follow_up.state[k]]])}"
        )

    if (abrupt := jumps & follow_up.continues).any():
        raise LexisError(
            f"{describe(abrupt)}. Give each record's entry_state; or name an event after which "
            "people stay at risk in recurrent=, and codes for 'no transition' in censored=."
        )
    warn(
        f"{describe(jumps)}, after a gap. The unseen moves are not counted as transitions. "
        "Check entry_state and exit_state, and that nobody is followed after death."
    )


def _order(person: Ints, ids: Any, timing: Timing, ends: Bools, rows: Ints) -> tuple[str, Ints]:
    """The first scale on which nobody's records overlap, and the rows sorted along it."""
    rows = rows[np.argsort(person[rows], kind="stable")]
    same_person = ~starts_of_runs(person[rows])[1:]
    if not same_person.any():
        return next(iter(timing.starts)), rows
    overlapping = {}
    for scale, start in timing.starts.items():
        # Sorting on midpoints puts a record of length zero before the one that starts with it.
        middle = start[rows] + timing.duration[rows] / 2
        in_order = (np.diff(middle)[same_person] > 0).all()
        ordered = rows if in_order else rows[np.lexsort((ends[rows], middle, person[rows]))]
        begin, length = start[ordered], timing.duration[ordered]
        overlap = same_person & (begin[:-1] + length[:-1] - begin[1:] > timing.layout.tolerance)
        if not overlap.any():
            return scale, ordered
        overlapping[scale] = ordered[1:][overlap]
    scale = min(overlapping, key=lambda name: len(overlapping[name]))
    raise LexisError(
        f"A person's records overlap on scale {scale!r} in "
        f"{count(len(overlapping[scale]), 'place')} ({name_ids(ids[overlapping[scale]])}), so that "
        "time would count twice. Remove duplicated rows, or correct entry and exit. If this scale "
        "resets between records, add one that does not."
    )


def _without_time(duration: Floats, person: Ints, is_event: Bools, length: float | None) -> Bools:
    """Marks the empty rows to leave out: by default, those that add no event and no person.

    Someone censored at entry stays, since they were at risk of the events at entry.
    """
    instant: Bools = duration == 0
    if length is not None or not instant.any():
        return instant & (length == 0)
    idle = instant & ~is_event
    repeats = np.zeros(len(person), dtype=bool)
    repeats[idle] = pd.Index(person[idle]).duplicated()
    left_out: Bools = repeats | (idle & np.isin(person, person[~idle]))
    return left_out


def read_step(layout: Layout, given: Any, argument: str) -> float | None:
    """A user's `min_duration` or `tie_shift` on the scales; None for the default."""
    refuse_days_as_years(layout, given, argument, longest=0.1)
    return None if given is None else layout.delay(given, argument)


def time_at_entry(layout: Layout, lengths: Floats) -> float:
    """The time given to an event at entry: half a day, or with no unit half the shortest time."""
    if layout.unit is not None:
        return layout.day / 2
    positive = lengths[lengths > layout.tolerance]
    if not len(positive):
        raise LexisError(
            "Everybody leaves at entry, so there is no follow-up. Check entry and exit, or give "
            "these records a length with min_duration=."
        )
    return float(positive.min()) / 2


def just_before(layout: Layout, times: Floats) -> float:
    """How far a tied event moves: a tenth of a day, or with no unit of the finest step in `times`.

    A tenth keeps an event of 1 January in its year.
    """
    if layout.unit is not None:
        return layout.day / 10
    steps = np.diff(distinct_times(times, layout.tolerance))
    return max(float(steps.min(initial=np.inf)) / 10, _TOLERANCES_IN_A_SHIFT * layout.tolerance)


def _give_time(
    starts: dict[str, Floats],
    duration: Floats,
    length: float | None,
    person: Ints,
    ids: Any,
    layout: Layout,
) -> None:
    """Give the empty ones among sorted records a `length`, or by default what each needs."""
    if not (duration == 0).any():
        return
    lengths: Any = length
    if length is None:
        half = time_at_entry(layout, duration)
        _put_before_ties(starts, duration, person, layout)
        # However short the person's next record is, it must outlast them.
        shortest = np.full(person.max() + 1, np.inf)
        np.minimum.at(shortest, person, np.where(duration > 0, duration, np.inf))
        empty = np.bincount(person, duration == 0).clip(min=1)
        lengths = np.minimum(half, shortest / (2 * empty))[person]
    instant = duration == 0
    np.copyto(duration, lengths, where=instant)
    _delay_later_records(starts, duration, instant, person, ids, layout)
    alone = instant & (np.bincount(person)[person] == 1) & (duration <= layout.day / 2)
    for scale, start in starts.items():
        if has_calendar_days(scale, layout) and not layout.timed:
            # The half day of 31 December must not reach into the next year.
            new_year = np.ceil(start[alone] / layout.year) * layout.year
            start[alone] = np.minimum(start[alone], new_year - duration[alone])


def _put_before_ties(
    starts: dict[str, Floats], duration: Floats, person: Ints, layout: Layout
) -> None:
    """Empty records at the end of another take their time from it, so the last event stays put."""
    clock, tolerance = starts[layout.ordering_scale], layout.tolerance
    end = clock + duration
    follows = (duration == 0) & ~starts_of_runs(person) & (clock - np.roll(end, 1) <= tolerance)
    head = run_heads(~follows)
    rows = np.flatnonzero(follows & (duration[head] > 0))
    if not len(rows):
        return
    head = head[rows]
    size = np.bincount(head)[head]
    taken = np.minimum(just_before(layout, np.append(clock, end)), duration[head] / 2)
    earlier = taken * (size - (rows - head - 1)) / size
    for start in starts.values():
        runs_on = np.abs(start[head] + duration[head] - start[rows]) <= tolerance
        start[rows] -= earlier * runs_on
    duration[rows] = taken / size
    duration[head] -= taken


def _delay_later_records(
    starts: dict[str, Floats],
    duration: Floats,
    instant: Bools,
    person: Ints,
    ids: Any,
    layout: Layout,
) -> None:
    clock = starts[layout.ordering_scale]
    same_person = person[1:] == person[:-1]
    while True:
        excess = np.where(same_person, clock[:-1] + duration[:-1] - clock[1:], 0.0)
        delayed = np.flatnonzero(excess > layout.tolerance) + 1
        if not len(delayed):
            return
        delay = excess[delayed - 1]
        for values in starts.values():
            values[delayed] += delay
        duration[delayed] -= delay * ~instant[delayed]
        if (swallowed := duration <= layout.tolerance).any():
            raise LexisError(
                "min_duration is longer than the record that follows an empty one "
                f"({name_ids(ids[swallowed])}). Choose a smaller min_duration."
            )
