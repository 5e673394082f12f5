"""Where in a person's follow-up a time falls."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints, starts_of_runs
from lexis.followup.cutter import Pieces, frame_of_pieces
from lexis.followup.records import FollowUp


@dataclass(frozen=True)
class Spots:
    """Where times fall.

    Attributes
    ----------
    record
        The person's first record that ends at or after the time; meaningless where `late`.
    seen
        The time is within that record, and not before entry or in a gap.
    at_end
        The time is that record's end.
    late
        The time is after the person's last record.
    """

    record: Ints
    seen: Bools
    at_end: Bools
    late: Bools


def locate(follow_up: FollowUp, scale: str, person: Ints, time: Floats) -> Spots:
    """Bisect each person's records, for all times at once."""
    tolerance = follow_up.layout.tolerance
    start, end = follow_up.start(scale), follow_up.end(scale)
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
    at_end = joined | (seen & (time >= end[record] - tolerance))
    return Spots(record - joined, seen | joined, at_end, late)


def cut_at_times(
    follow_up: FollowUp, scale: str, person: Ints, time: Floats
) -> tuple[FollowUp, Spots]:
    """Cut the records at persons' times, and say where these then fall."""
    spots = locate(follow_up, scale, person, time)
    pieces = Pieces.of(follow_up).cut_at(scale, spots.record, time, follow_up.layout.tolerance)
    cut = follow_up.with_frame(frame_of_pieces(follow_up, pieces))
    return cut, locate(cut, scale, person, time)


def in_force(follow_up: FollowUp, person: Ints, spots: Spots, among: Bools) -> Ints:
    """For each record, the latest of the marked times up to its start, or -1.

    The times are sorted by person and time, and the records have been cut at them.
    """
    marked = np.flatnonzero(among & ~spots.late)
    latest = np.full(len(follow_up) + 1, -1)
    np.maximum.at(latest, spots.record[marked] + spots.at_end[marked], marked)
    latest = np.maximum.accumulate(latest[:-1])
    return np.where(np.append(person, -1)[latest] == follow_up.person, latest, -1)


def run_heads(first: Bools) -> Ints:
    """For each element, the position of the latest one that is marked; the first must be."""
    heads: Ints = np.flatnonzero(first)[np.cumsum(first) - 1]
    return heads


def moments(person: Ints, time: Floats, tolerance: float) -> Bools:
    """Mark the first of each person's tied times, which are sorted by person and time."""
    first = starts_of_runs(person)
    first[1:] |= np.diff(time) > tolerance
    return first


def count_earlier(person: Ints, marked: Bools) -> Ints:
    """How many of the same person's earlier elements are marked."""
    before: Ints = np.cumsum(marked) - marked
    return before - before[run_heads(starts_of_runs(person))]


def person_ids(follow_up: FollowUp, person: Ints) -> Any:
    """The ids of persons who are numbered from 0."""
    return follow_up.ids.take(np.flatnonzero(follow_up.first_of_person)[person])


def outside_limits(follow_up: FollowUp, scale: str, time: Floats, spots: Spots) -> Bools:
    """Mark the times that the follow-up lacks because of the user's own limits on some scale."""
    layout, outside = follow_up.layout, np.zeros(len(time), dtype=bool)
    since_start = time - follow_up.start(scale)[spots.record]
    for limited, (low, high) in layout.limits.items():
        position = follow_up.start(limited)[spots.record] + since_start
        outside |= (position <= low + layout.tolerance) | (position > high + layout.tolerance)
    return outside & ~spots.seen
