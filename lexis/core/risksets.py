"""The one risk-set sweep: who is at risk at each event time.

Each stratum has its own distinct event times. They are ordered by stratum and then by time, and a
`time_index` is a place in that order. So a record is at risk over one range of them, and every sum
over risk sets is a sum over `Ranges`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lexis.core.arrays import Bools, Floats, Ints, starts_of_runs, sum_by
from lexis.core.pickling import Absent, Holder
from lexis.core.ranges import Ranges
from lexis.core.times import distinct_times

_VALUES_A_POINT = 8
_GRID_THAT_FITS_THE_CACHE = 256


@dataclass(frozen=True, eq=False)
class RiskSets(Holder):
    """The event times of n records with d events.

    Attributes
    ----------
    times, strata
        (times,) Each event time's time and stratum code.
    event_rows, event_time_index
        (d,) The records that end in an event, in their own order, and the event time of each.
    ranges
        The event times in which each of the n records is at risk. `ranges.sum_covering` sums over
        each risk set, and `ranges.sum_within` over each record's event times.
    """

    times: Floats
    strata: Ints
    event_rows: Ints
    event_time_index: Ints
    ranges: Ranges

    _RECORDS = ("event_rows", "event_time_index", "ranges")

    @property
    def size(self) -> int:
        """The number of event times."""
        return len(self.times)

    def event_counts(self) -> Ints:
        """The number of events at each event time."""
        return np.bincount(self.event_time_index, minlength=self.size)

    def sum_events(self, values: Floats) -> Floats:
        """The sum over the events at each time: (n,) or (k, n) by record to (..., times)."""
        return sum_by(self.event_time_index, values.take(self.event_rows, axis=-1), self.size)

    def span_of(self, stratum: int) -> slice:
        """The event times of one stratum."""
        first, stop = np.searchsorted(self.strata, [stratum, stratum + 1])
        return slice(int(first), int(stop))

    def leading_run(self, values: Floats) -> tuple[int, int, float]:
        """The start, stop and value of (times,) values that are 0 but early in one stratum.

        A pickle has sandwich errors for such sums of a baseline's jumps alone, so refuse others.
        """
        if not len(used := np.flatnonzero(values)):
            return 0, 0, 0.0
        first, stop = self.span_of(self.strata[used[-1]]).start, int(used[-1]) + 1
        if used[0] != first or not np.allclose(values[first:stop], values[first], 1e-10, 0):
            Absent("the records, for the sandwich error of this curve").refuse()
        return first, stop, float(values[first])


def sweep(
    entry: Floats, exit: Floats, event: Bools, strata: Ints | None = None, *, tolerance: float
) -> RiskSets:
    """The risk sets of records `(entry, exit]`, in any order and without missing times.

    `strata` holds codes from 0; some may be unused. Times within `tolerance` are tied: a record
    that leaves at an event time is at risk for it, and one that enters then is not.
    """
    event_rows = np.flatnonzero(event)
    times = distinct_times(exit[event_rows], tolerance)
    first = count_reached(times, entry + tolerance)
    stop = count_reached(times, exit + tolerance)
    time_strata = np.zeros(len(times), dtype=np.intp)
    if strata is not None and len(times):
        # Whole numbers that order by stratum and then by time, with no rounding.
        width = len(times) + 1
        offset = strata.astype(np.int64) * width
        keys = np.sort(offset[event_rows] + stop[event_rows])
        keys = keys[starts_of_runs(keys)]
        if first.any():
            first = count_reached(keys, offset + first)
        else:
            first = np.searchsorted(keys, np.arange(int(strata.max()) + 1) * width)[strata]
        stop = count_reached(keys, offset + stop)
        time_strata, times = keys // width, times[keys % width - 1]
    event_time_index = stop[event_rows] - 1
    # A chain of near ties can reach back past the entry of a very short record.
    first[event_rows] = np.minimum(first[event_rows], event_time_index)
    return RiskSets(
        times, time_strata, event_rows, event_time_index, Ranges(first, stop, len(times))
    )


def count_reached(grid: NDArray[Any], values: NDArray[Any]) -> Ints:
    """How many points of the sorted `grid` are at or below each value."""
    if not len(grid) or not len(values) or values.max() < grid[0]:
        return np.zeros(len(values), dtype=np.intp)
    if len(values) > _VALUES_A_POINT * len(grid) and grid[0] < grid[-1]:
        return _count_by_cell(grid, values)
    if len(grid) <= _GRID_THAT_FITS_THE_CACHE:
        return np.searchsorted(grid, values, side="right")
    # Searching in order is several times faster than jumping about in a long grid.
    order = np.argsort(values)
    counts = np.empty(len(values), dtype=np.intp)
    counts[order] = np.searchsorted(grid, values[order], side="right")
    return counts


def _count_by_cell(grid: NDArray[Any], values: NDArray[Any]) -> Ints:
    """The same by a table of equal cells. Only values that follow a point in theirs are sought."""
    cells = _VALUES_A_POINT * len(grid)

    def cell_of(numbers: NDArray[Any]) -> Ints:
        places = (numbers - grid[0]) * (cells / (grid[-1] - grid[0]))
        return np.asarray(places.clip(0, cells, out=places), dtype=np.intp)

    in_cell = np.bincount(cell_of(grid), minlength=cells + 1)
    counts: Ints = (np.cumsum(in_cell) - in_cell).take(cell_of(values))
    sought = np.flatnonzero(grid.take(counts, mode="clip") <= values)
    counts[sought] = np.searchsorted(grid, values[sought], side="right")
    return counts


def followed_stretches(entry: Floats, exit: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """The starts and ends of the stretches in which somebody is at risk, in order."""
    # Records that carry on the one before need no sorting.
    apart = (entry[1:] > exit[:-1] + tolerance) | (entry[1:] < entry[:-1]) | (exit[1:] < exit[:-1])
    opens = np.append(True, apart)[: len(entry)]
    entry, exit = np.sort(entry[opens]), np.sort(exit[np.roll(opens, -1)])
    gaps = np.flatnonzero(entry[1:] > exit[:-1] + tolerance)
    return np.append(entry[:1], entry[gaps + 1]), np.append(exit[gaps], exit[-1:])
