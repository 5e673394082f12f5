"""The one cutter.

Every cut has the same form: piece i is cut at the points `grid[first[i]:stop[i]]` of one scale.
For a split, the grid is the breaks, shared by all. For events and measurements it is each record's
own times, laid end to end. Cutting works on the time columns alone and remembers which record each
piece came from, so that the user's columns are copied once, at the end, or never.
Scales advance by the time that has passed, and accruing columns by that times their speed.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, take_fields
from lexis.core.chunks import map_chunks
from lexis.core.times import count_before, count_up_to
from lexis.followup.accrual import gain, margin, running_in, speed_key
from lexis.followup.follow_up import FollowUp

_WORTH_THREADS = 200_000


@dataclass(frozen=True)
class Pieces:
    """Stretches of records, in order.

    Attributes
    ----------
    record
        The record that each piece is part of.
    starts
        Each piece's entry on each scale or accruing column that is carried along, and the
        speeds of the latter.
    last
        Marks the pieces that end where their record ends, and so hold its event.
    """

    record: Ints
    starts: Mapping[str, Floats]
    duration: Floats
    last: Bools

    @classmethod
    def whole(cls, starts: Mapping[str, Floats], duration: Floats) -> "Pieces":
        """Uncut records."""
        return cls(np.arange(len(duration)), starts, duration, np.ones(len(duration), dtype=bool))

    @classmethod
    def of(cls, follow_up: FollowUp) -> "Pieces":
        """The uncut records of follow-up, with all that runs along them."""
        return cls.whole(follow_up.starts(follow_up.layout.running), follow_up.duration)

    def __len__(self) -> int:
        return len(self.record)

    def select(self, which: Any) -> "Pieces":
        """The pieces that a mask, an index or a slice picks."""
        return take_fields(self, which)

    def cut(self, scale: str, grid: Floats, first: Ints, stop: Ints) -> "Pieces":
        """Cut piece i at `grid[first[i]:stop[i]]`: rising points of `scale`, strictly inside it."""
        counts = stop - first + 1
        if not len(self) or counts.max() == 1:
            return self
        tails = np.cumsum(counts) - 1
        heads = tails - counts + 1
        parent = np.repeat(np.arange(len(self)), counts)

        point = (first - heads - 1).take(parent)
        point += np.arange(len(parent))
        position = grid.take(point, mode="clip")
        position[heads] = self.starts[scale]
        offset = position - self.starts[scale].take(parent)
        offset[heads] = 0.0

        duration = np.empty(len(parent))
        np.subtract(position[1:], position[:-1], out=duration[:-1])
        starts = {name: v.take(parent) for name, v in self.starts.items() if name != scale}
        if (speed := starts.get(speed_key(scale))) is not None:
            for rise in (offset, duration):
                np.divide(rise, speed, out=rise, where=speed > 0)
        duration[tails] = self.duration - offset[tails]
        last = np.zeros(len(parent), dtype=bool)
        last[tails] = self.last

        for name in running_in(starts):
            starts[name] += gain(starts, name, offset)
        starts = {name: starts.get(name, position) for name in self.starts}
        return Pieces(self.record.take(parent), starts, duration, last)

    def cut_at(self, scale: str, piece: Ints, times: Floats, tolerance: float) -> "Pieces":
        """Cut `piece[j]` at `times[j]`. Times at or beyond its ends, or repeated, cut nothing."""
        offset = times - self.starts[scale][piece]
        inside = (offset > tolerance) & (offset < self.duration[piece] - tolerance)
        piece, times = piece[inside], times[inside]
        order = np.lexsort((times, piece))
        piece, times = piece[order], times[order]
        new = np.ones(len(piece), dtype=bool)
        new[1:] = (piece[1:] != piece[:-1]) | (np.diff(times) > tolerance)
        counts = np.bincount(piece[new], minlength=len(self))
        stop = np.cumsum(counts)
        return self.cut(scale, times[new], stop - counts, stop)

    def split(self, breaks: Mapping[str, Floats], tolerance: float) -> "Pieces":
        """Cut at sorted breaks on each scale. A piece that starts at a break holds that number."""
        pieces = self
        for scale, grid in breaks.items():
            if not len(grid):
                continue
            start = pieces.starts[scale]
            first, stop = breaks_inside(pieces.starts, scale, pieces.duration, grid, tolerance)
            below = grid.take(first - 1, mode="clip")
            on_break = np.abs(start - below) <= margin(pieces.starts, scale, tolerance)
            snapped = np.where(on_break, below, start)
            starts = {**pieces.starts, scale: snapped}
            pieces = Pieces(pieces.record, starts, pieces.duration, pieces.last)
            pieces = pieces.cut(scale, grid, first, stop)
        return pieces


def breaks_inside(
    starts: Mapping[str, Floats], scale: str, duration: Floats, breaks: Floats, tolerance: float
) -> tuple[Ints, Ints]:
    """`breaks[first[i]:stop[i]]` lie strictly inside record i; none where its start is missing."""
    start, near = starts[scale], margin(starts, scale, tolerance)
    first = count_up_to(breaks, start, near)
    return first, np.maximum(
        count_before(breaks, start + gain(starts, scale, duration), near), first
    )


def count_pieces(
    starts: Mapping[str, Floats], duration: Floats, breaks: Mapping[str, Floats], tolerance: float
) -> Ints:
    """Each record's pieces after a split; an overcount where breaks of two scales coincide."""
    counts = np.ones(len(duration), dtype=np.intp)
    for scale, grid in breaks.items():
        first, stop = breaks_inside(starts, scale, duration, grid, tolerance)
        counts += stop - first
    return counts


def frame_of_pieces(follow_up: FollowUp, pieces: Pieces) -> pd.DataFrame:
    """The records that pieces with all scales make. Only a record's last piece keeps its event."""
    frame = follow_up.frame
    state = follow_up.state.take(pieces.record)
    next_state = state.copy()
    ends = np.flatnonzero(pieces.last)
    next_state[ends] = follow_up.next_state[pieces.record[ends]]
    made: dict[Any, Any] = {
        **pieces.starts,
        "lex_dur": pieces.duration,
        "lex_state": follow_up.layout.labelled(state),
        "lex_next": follow_up.layout.labelled(next_state),
    }
    made |= take_columns(frame, [name for name in frame.columns if name not in made], pieces.record)
    return pd.DataFrame({name: made[name] for name in frame.columns}, copy=False)


def take_columns(frame: pd.DataFrame, names: Iterable[Any], rows: Ints) -> dict[Any, Any]:
    """The given rows of the named columns, each as a Series of its own type."""
    columns = {name: frame[name] for name in names}

    def take(series: "pd.Series[Any]") -> "pd.Series[Any]":
        plain = isinstance(series.dtype, np.dtype)
        values = series.to_numpy().take(rows) if plain else series.array.take(rows)
        return pd.Series(values, dtype=series.dtype, copy=False)

    each = map_chunks if len(rows) > _WORTH_THREADS else map
    return dict(zip(columns, each(take, list(columns.values())), strict=True))
