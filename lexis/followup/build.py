"""Putting a user's rows, their times and their states together as checked follow-up."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, starts_of_runs
from lexis.core.columns import per_row
from lexis.core.errors import LexisError, count, listing, name_ids, warn
from lexis.followup.cutter import take_columns
from lexis.followup.records import RESERVED_COLUMNS, FollowUp, Layout, Source
from lexis.followup.states import Moves
from lexis.followup.timescales import Timing
from lexis.followup.units import plainly_years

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


def assemble(
    frame: pd.DataFrame,
    columns: list[Any],
    ids: Any,
    timing: Timing,
    moves: Moves,
    min_duration: float | None = None,
) -> FollowUp:
    """Sort and check the rows, and set aside or lengthen those of length zero."""
    person = _person_ranks(ids)
    instant = timing.duration == 0
    candidates = np.flatnonzero(~instant) if min_duration is None else np.arange(len(frame))
    ordering_scale, rows = _order(person, ids, timing, candidates)
    starts = {scale: values[rows] for scale, values in timing.starts.items()}
    duration = timing.duration[rows]
    layout = Layout(
        scales=tuple(starts),
        ordering_scale=ordering_scale,
        states=moves.states,
        absorbing=moves.absorbing,
        tolerance=timing.tolerance,
        recurrent=moves.recurrent,
        unit=timing.unit,
        kinds=timing.kinds,
        dated=timing.dated,
        timed=timing.timed,
        plainly_years=timing.unit is None and plainly_years(starts, duration),
        limits=timing.limits,
    )
    if min_duration is not None:
        length = layout.span(min_duration, "min_duration")
        layout = replace(layout, tolerance=min(layout.tolerance, length / 4))
        _lengthen(starts, duration, length, person[rows], ids[rows], layout)
        instant = np.zeros(len(frame), dtype=bool)

    records = {
        "lex_id": pd.Series(ids.take(rows), copy=False),
        **starts,
        "lex_dur": duration,
        "lex_state": layout.labelled(moves.state[rows]),
        "lex_next": layout.labelled(moves.next_state[rows]),
        **take_columns(frame, columns, rows),
    }
    excluded = with_reason(frame.loc[instant], "no follow-up: exit equals entry")
    source = Source(frame.index, len(rows) == len(frame) and bool((np.diff(rows) > 0).all()))
    follow_up = FollowUp(pd.DataFrame(records, copy=False), layout, excluded, source)
    lost_events = instant & (moves.state != moves.next_state)
    check_state_sequence(follow_up, excused=np.isin(person[rows], person[lost_events]))
    if instant.any():
        warn(
            f"{count(int(instant.sum()), 'record')} of length zero ({name_ids(ids[instant])}), "
            f"with {count(int(lost_events.sum()), 'event')}, left out; see lx.excluded. "
            "To keep them, give them a length with min_duration=."
        )
    return follow_up


def check_state_sequence(follow_up: FollowUp, excused: Bools | None = None) -> None:
    """A record must start in the state that the one before ended in; after a gap it should."""
    layout, ended_in = follow_up.layout, follow_up.state_after
    jumps = ~follow_up.first_of_person
    jumps[1:] &= follow_up.state[1:] != ended_in[:-1]
    if excused is not None:
        jumps &= ~excused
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


def _person_ranks(ids: Any) -> Ints:
    series = pd.Series(ids, copy=False)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(series.dtype.categories.dtype)
    if series.dtype.kind in "iu" and series.is_monotonic_increasing:
        return np.cumsum(starts_of_runs(series.to_numpy()))
    return pd.factorize(series, sort=True)[0]


def _order(person: Ints, ids: Any, timing: Timing, rows: Ints) -> tuple[str, Ints]:
    """The first scale on which nobody's records overlap, and the rows sorted along it."""
    rows = rows[np.argsort(person[rows], kind="stable")]
    same_person = ~starts_of_runs(person[rows])[1:]
    if not same_person.any():
        return next(iter(timing.starts)), rows
    overlapping = {}
    for scale, start in timing.starts.items():
        # Sorting on midpoints puts a record of length zero before the one that starts with it.
        middle = start[rows] + timing.duration[rows] / 2
        in_order = (np.diff(middle)[same_person] >= 0).all()
        ordered = rows if in_order else rows[np.lexsort((middle, person[rows]))]
        begin, length = start[ordered], timing.duration[ordered]
        overlap = same_person & (begin[:-1] + length[:-1] - begin[1:] > timing.tolerance)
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


def _lengthen(
    starts: dict[str, Floats],
    duration: Floats,
    length: float,
    person: Ints,
    ids: Any,
    layout: Layout,
) -> None:
    """Give empty records a length, taken from the start of the person's next record if need be."""
    instant = duration == 0
    duration[instant] = length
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
                f"min_duration={length:g} is longer than the record that follows an empty one "
                f"({name_ids(ids[swallowed])}). Choose a smaller min_duration."
            )
