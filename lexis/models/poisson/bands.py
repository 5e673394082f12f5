"""Records as runs of whole bands, for models in which time enters through one split scale alone.

A *key* numbers a band within a stratum, the part of a baseline cell that is fixed along a record.
A record's whole bands are then one range of keys.
"""

from dataclasses import dataclass, replace

import numpy as np

from lexis.core.arrays import Floats, Ints, expand_ranges
from lexis.core.tolerance import count_before, count_up_to, distinct_times
from lexis.followup.cutter import Pieces
from lexis.formula.design import Design, Values
from lexis.models.data.batches import RecordBatch
from lexis.models.poisson.rules import AtEdge, Rule


@dataclass(frozen=True)
class Runs:
    """The keys `first[i]:stop[i]` of each record, and the stretches that are left."""

    first: Ints
    stop: Ints
    rest: RecordBatch

    def covered(self) -> Ints:
        """The sorted keys that some record covers."""
        some = self.stop > self.first
        first, stop = np.sort(self.first[some]), np.sort(self.stop[some])
        if not len(first):
            return first
        gaps = np.flatnonzero(first[1:] > stop[:-1])
        return expand_ranges(first[np.append(0, gaps + 1)], stop[np.append(gaps, -1)])[1]


@dataclass(frozen=True)
class BandGrid:
    """The bands between `edges` on one scale; the formula reads each at `readings`."""

    scale: str
    edges: Floats
    readings: Floats
    tolerance: float

    def runs(self, records: RecordBatch, values: Values) -> Runs:
        """Take the whole bands out of the records."""
        edges, start = self.edges, records.starts[self.scale]
        end = start + records.duration
        first = count_before(edges, start, self.tolerance)
        stop = np.maximum(count_up_to(edges, end, self.tolerance) - 1, first)
        has_run = stop > first
        run_start = np.where(has_run, edges.take(first, mode="clip"), end)
        run_end = edges.take(stop, mode="clip")
        before = np.where(has_run, run_start - start, records.duration)
        heads = np.flatnonzero(~has_run | (before > self.tolerance))
        tails = np.flatnonzero(has_run & (end - run_end > self.tolerance))
        rest = replace(
            records.select(np.concatenate([heads, tails])),
            starts={self.scale: np.concatenate([start[heads], run_end[tails]])},
            duration=np.concatenate([before[heads], end[tails] - run_end[tails]]),
        )
        offset = values.cells(varies=False) * len(edges)
        return Runs(offset + first, offset + stop, rest)

    def design_at(self, keys: Ints, design: Design) -> tuple[Floats, Ints, Floats]:
        """The varying columns, the baseline cell and the width of each key."""
        stratum, band = np.divmod(keys, len(self.edges))
        values = design.on({self.scale: self.readings[band]}, len(keys))
        return values.varying(), stratum + values.cells(varies=True), np.diff(self.edges)[band]


def band_grid(design: Design, rule: Rule) -> BandGrid | None:
    """The grid, if every record that covers one of its bands sees the same time terms there."""
    varying = [name for name, factor in design.factors.items() if factor.varies]
    mixed = any(len({factor.varies for factor in block.factors}) > 1 for block in design.blocks)
    if len(design.variables_of(varying)) != 1 or mixed:
        return None
    (scale,) = design.scales
    if (
        design.layout and scale in design.layout.accruing
    ):  # records cross a band at their own speeds
        return None
    if isinstance(rule, AtEdge):
        if list(rule.breaks) != [scale]:
            return None
        edges = rule.breaks[scale]
        readings = rule.read({}, Pieces.whole({scale: edges[:-1]}, np.diff(edges)))[scale]
    else:
        listed = all(k.argument.bare_column and k.every is None for k in design.kinks)
        if not (design.is_stepwise and design.kinks and listed):
            return None
        edges = distinct_times(np.concatenate([k.points for k in design.kinks]), rule.tolerance)
        readings = (edges[:-1] + edges[1:]) / 2
    return BandGrid(scale, edges, readings, rule.tolerance) if len(edges) > 1 else None
