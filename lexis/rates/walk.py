"""Events and person-time in each cell of a table, without making the split records.

All records walk along their life lines together. In one step each goes to the next break on any
scale, or to its end, and leaves that time in its cell. Records are sorted by their number of steps,
so those still walking are always the first ones. Only the current step is ever held.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints, sum_by
from lexis.core.errors import LexisError
from lexis.followup.accrual import speed_key
from lexis.followup.cutter import breaks_inside
from lexis.rates.cells import band_edges, band_of

_MOST_DENSE_CELLS = 1 << 20


@dataclass(frozen=True, eq=False)
class CellGrid:
    """Numbers the cells of `groups` groups by the bands of each scale."""

    groups: int
    breaks: Mapping[str, Floats]
    tolerance: float

    def __post_init__(self) -> None:
        if self.size > np.iinfo(np.intp).max:
            raise LexisError(f"The table would span {self.size:.3g} cells. Use wider bands.")

    @property
    def bands(self) -> int:
        """The number of cells in each group."""
        return math.prod(len(grid) + 2 for grid in self.breaks.values())

    @property
    def size(self) -> int:
        """The number of cells."""
        return self.groups * self.bands

    def number(self, group: Ints, bands: Iterable[Ints]) -> Ints:
        """The cell of a group and a band on each scale."""
        cell = group
        for grid, band in zip(self.breaks.values(), bands, strict=True):
            cell = cell * (len(grid) + 2)
            cell += band
        return cell

    def locate(self, group: Ints, starts: Mapping[str, Floats]) -> Ints:
        """The cell of a group just after a position on each scale."""
        bands = (band_of(grid, starts[s], self.tolerance) for s, grid in self.breaks.items())
        return self.number(group, bands)

    def corners(self, cell: Ints) -> tuple[Ints, dict[str, Floats]]:
        """Each cell's group, and its left edge on each scale."""
        edges = {}
        for scale, grid in reversed(list(self.breaks.items())):
            cell, band = np.divmod(cell, len(grid) + 2)
            edges[scale] = band_edges(grid)[band]
        return cell, {scale: edges[scale] for scale in self.breaks}


@dataclass(frozen=True, eq=False)
class CellSums:
    """Sums (k, n) in the n distinct, rising `cells`."""

    cells: Ints
    sums: Floats

    @classmethod
    def of(cls, cells: Ints, values: Floats) -> "CellSums":
        """Add up `values` (k, m) within their cells (m,)."""
        if len(cells) and (size := int(cells.max()) + 1) <= len(cells):
            distinct = np.flatnonzero(np.bincount(cells))
            return cls(distinct, sum_by(cells, values, size)[:, distinct])
        distinct, index = np.unique(cells, return_inverse=True)
        return cls(distinct, sum_by(index, values, len(distinct)))

    def __add__(self, other: "CellSums") -> "CellSums":
        return self.of(np.append(self.cells, other.cells), np.hstack([self.sums, other.sums]))


def sum_in_cells(
    grid: CellGrid, group: Ints, starts: Mapping[str, Floats], duration: Floats, event: Bools
) -> CellSums:
    """The events and the person-time of records, in the cells that have any."""
    _, walk, ends = steps_in_cells(grid, group, starts, duration, event)
    if grid.size <= _MOST_DENSE_CELLS:
        return _add_up_densely(walk, ends, grid.size)
    time = _add_up(walk)
    values = np.zeros((2, len(ends) + len(time.cells)))
    values[0, : len(ends)], values[1, len(ends) :] = 1.0, time.sums[0]
    return CellSums.of(np.append(ends, time.cells), values)


def steps_in_cells(
    grid: CellGrid, group: Ints, starts: Mapping[str, Floats], duration: Floats, event: Bools
) -> tuple[Ints, Iterator[tuple[Ints, Floats]], Ints]:
    """An order of the records; each step's cells and lengths for its first; the events' cells."""
    origins, first_bands, last_bands = [], [], []
    steps = np.ones(len(duration), dtype=np.intp)
    for scale, breaks in grid.breaks.items():
        first, last = breaks_inside(starts, scale, duration, breaks, grid.tolerance)
        waiting = np.isnan(starts[scale])
        first[waiting] = last[waiting] = len(breaks) + 1
        steps += last - first
        origins.append(np.where(waiting, 0.0, starts[scale]))
        first_bands.append(first)
        last_bands.append(last[event])

    most = int(steps.max(initial=0))
    # A small integer type gets a radix sort.
    order = np.argsort((most - steps).astype(np.min_scalar_type(most)), kind="stable")
    walking = len(steps) - np.cumsum(np.bincount(steps, minlength=1))[:-1]
    origins, first_bands = [x[order] for x in origins], [band[order] for band in first_bands]
    speeds = [starts[k][order] if k in starts else None for k in map(speed_key, grid.breaks)]
    walk = _walk(grid, group[order], origins, speeds, first_bands, duration[order], walking)
    return order, walk, grid.number(group[event], last_bands)


def _walk(
    grid: CellGrid,
    group: Ints,
    origins: list[Floats],
    speeds: list[Floats | None],
    bands: list[Ints],
    duration: Floats,
    walking: Ints,
) -> Iterator[tuple[Ints, Floats]]:
    """Yield the cells and lengths of each step, which the first `walking[step]` records take."""
    right_edges = [np.append(breaks, [np.inf, np.inf]) for breaks in grid.breaks.values()]
    nearly_over = duration - grid.tolerance
    elapsed: Floats = np.zeros(len(duration))
    for n in walking:
        bands = [band[:n] for band in bands]
        ahead = [edge.take(band) for edge, band in zip(right_edges, bands, strict=True)]
        until = duration[:n].copy()
        for distance, origin, speed in zip(ahead, origins, speeds, strict=True):
            distance -= origin[:n]
            if speed is not None:  # a column that stands still never gets to its next break
                with np.errstate(divide="ignore"):
                    distance /= speed[:n]
            np.minimum(until, distance, out=until)
        np.copyto(until, duration[:n], where=until >= nearly_over[:n])
        yield grid.number(group[:n], bands), until - elapsed[:n]
        # Breaks that coincide are passed together, which leaves steps of length 0 at the end.
        reach = until + grid.tolerance
        for band, distance in zip(bands, ahead, strict=True):
            band += distance <= reach
        elapsed = until


def _add_up_densely(steps: Iterable[tuple[Ints, Floats]], ends: Ints, size: int) -> CellSums:
    total = np.zeros(size)
    for cells, lengths in steps:
        if size < len(cells):
            total += np.bincount(cells, lengths, size)
        else:
            np.add.at(total, cells, lengths)
    is_used = total != 0
    is_used[ends] = True
    used = np.flatnonzero(is_used)
    return CellSums(used, np.array([np.bincount(ends, minlength=size)[used], total[used]]))


def _add_up(steps: Iterable[tuple[Ints, Floats]]) -> CellSums:
    """For a grid too large to hold: gather steps, and merge them whenever they have doubled."""
    cells: list[Ints] = [np.empty(0, dtype=np.intp)]
    lengths: list[Floats] = [np.empty(0)]
    gathered = 0
    for cell, length in steps:
        cells.append(cell[length > 0])
        lengths.append(length[length > 0])
        gathered += len(cell)
        if gathered > max(_MOST_DENSE_CELLS, len(cells[0])):
            merged = CellSums.of(np.concatenate(cells), np.concatenate(lengths)[np.newaxis])
            cells, lengths, gathered = [merged.cells], [merged.sums[0]], 0
    return CellSums.of(np.concatenate(cells), np.concatenate(lengths)[np.newaxis])
