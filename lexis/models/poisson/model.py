"""A design with a reading of time: turns batches of records into the arrays of the likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lexis.core.arrays import Floats, Ints, expand_ranges
from lexis.core.errors import LexisError, count, name_ids
from lexis.core.pickling import Holder
from lexis.core.ranges import Ranges
from lexis.core.times import count_before, count_up_to, distinct_times
from lexis.fitting.records import Records
from lexis.followup.cutter import Pieces
from lexis.formula.design import Design, Margin, Values
from lexis.models.poisson.rules import AtEdge, AtEvents, Exact, Rule
from lexis.models.poisson.sums import BandBatch, MomentBatch, RegionBatch, region_batch

# MERGED Records as runs of whole bands, for models in which time enters through one split scale
# alone.
#
# A *key* numbers a band within a stratum, the part of a baseline cell that is fixed along a record.
# A record's whole bands are then one range of keys.


@dataclass(frozen=True)
class Runs:
    """The keys `first[i]:stop[i]` of each record, and the stretches that are left."""

    first: Ints
    stop: Ints
    rest: Records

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

    def runs(self, records: Records, values: Values) -> Runs:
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


_WORTH_REGIONS = 1000  # records


@dataclass(frozen=True)
class EventSums(Holder):
    """What does not depend on the coefficients.

    Attributes
    ----------
    cells, events
        The sorted baseline cells with follow-up, and the weighted events in each.
    keys
        The whole bands that records cover, if the model has a grid.
    columns
        (p,) The centred columns, summed over the events.
    log_expected, saturated
        The sums over events of the log reference rate, and of log(events / person-time).
    """

    cells: Ints
    events: Floats
    keys: Ints
    columns: Floats
    log_expected: float
    saturated: float

    _RECORDS = ("columns",)  # one person's own, in a term by person

    def __add__(self, other: "EventSums") -> "EventSums":
        cells, events = _by_cell(
            np.concatenate([self.cells, other.cells]), np.concatenate([self.events, other.events])
        )
        return EventSums(
            cells,
            events,
            np.union1d(self.keys, other.keys),
            self.columns + other.columns,
            self.log_expected + other.log_expected,
            self.saturated + other.saturated,
        )


@dataclass(frozen=True, eq=False)
class PoissonModel(Holder):
    """`centre` is taken from each column. `expected` names the column of reference rates.

    It has a `grid` if records can be taken as whole bands, and `margins` if as regions.
    `effects` are those of a frailty's groups, which multiply the expected events alone.
    `live` holds the sorted cells with events, which are the slots, and `keys` the whole bands in
    them; `after` fills both in. `excess` names the column of rates that the model's rate adds to.
    """

    design: Design
    rule: Rule
    centre: Floats
    expected: str | None = None
    grid: BandGrid | None = None
    margins: Sequence[Margin] | None = None
    precision: Any = np.float64
    effects: Floats | None = None
    live: Ints | None = None
    keys: Ints | None = None
    excess: str | None = None

    _RECORDS = ("effects",)

    @cached_property
    def order(self) -> Ints:
        """The columns as batches hold them: the fixed first."""
        return np.concatenate([self.design.fixed_columns, self.design.varying_columns])

    @property
    def has_cells(self) -> bool:
        """Whether the baseline is more than an intercept."""
        return self.design.baseline is not None and bool(self.design.baseline.factors)

    def census(self, records: Records) -> EventSums:
        """The census of a batch."""
        cases = records.select(np.flatnonzero(records.events))
        events, at = cases.events * cases.weights, self.at_events(cases)
        followed, keys = self._followed(records)
        cells, by_cell = _by_cell(
            np.concatenate([at.cells, followed]), np.concatenate([events, np.zeros(len(followed))])
        )
        log_expected = float(events @ np.log(self._reference_rates(cases, at_events=True)))
        saturated = float(events @ np.log(cases.events / at.exposure))
        return EventSums(cells, by_cell, keys, at.columns @ events, log_expected, saturated)

    def after(self, census: EventSums) -> "PoissonModel":
        """The model, knowing which cells have events."""
        live, keys = census.cells[census.events > 0], census.keys
        if self.grid is not None:
            keys = keys[np.isin(self.grid.design_at(keys, self.design)[1], live)]
        return replace(self, live=live, keys=keys)

    def slots(self, cells: Ints) -> Ints:
        """Each cell's slot; the last for those without events."""
        return self._slot_of_cell.take(cells)

    def at_events(self, cases: Records) -> AtEvents:
        """The centred design at the events."""
        with cases.naming_ids():
            at = self.rule.at_events(cases, self._on(cases))
        return replace(at, columns=at.columns - self.centre[:, None])

    def batch(self, records: Records) -> MomentBatch | RegionBatch | BandBatch:
        """The arrays of a batch, in the form whose sums are cheapest."""
        if self.grid is None:
            return self.piece_batch(records)
        assert self.keys is not None
        values = self._on(records)
        with records.naming_ids():
            runs, fixed = self.grid.runs(records, values), self._fixed(values)
        first, stop = (_positions(self.keys, keys) for keys in (runs.first, runs.stop))
        weights = records.weights * self._reference_rates(records)
        ranges = Ranges(first, stop, len(self.keys))
        return BandBatch(fixed, weights, ranges, *self._bands, self.moment_batch(runs.rest))

    def piece_batch(self, records: Records) -> MomentBatch | RegionBatch:
        """The arrays of a batch, by region if the formula and its size allow."""
        if self.margins and len(records) >= _WORTH_REGIONS:
            with records.naming_ids():
                if (found := self.rule.lines(records, self.margins)) is not None:
                    middles, lines = found
                    values = self._on(records).along(middles.record, middles.times)
                    slot = self.slots(values.cells()) if self.has_cells else None
                    weights = records.weights * self._reference_rates(records)
                    exposure = middles.exposure * weights.take(middles.record)
                    nodes = self.rule.nodes, self.rule.spared(middles.exposure)
                    if batch := region_batch(values, lines, slot, exposure, self.centre, *nodes):
                        return replace(batch, group=self._on(records).groups())
        return replace(self.moment_batch(records), group=self._on(records).groups())

    def fixed(self, records: Records) -> Floats:
        """(f, n) The centred columns that are constant along a record."""
        return self._fixed(self._on(records))

    def moment_batch(self, records: Records) -> MomentBatch:
        """The arrays of a batch, with every moment written out."""
        values, moments = self._on(records), self.rule.moments(records)
        with records.naming_ids():
            along = values.along(moments.record, moments.times)
            fixed, varying = self._fixed(values), along.varying()
            slot = self.slots(along.cells()) if self.has_cells else None
        varying -= self.centre[self.design.varying_columns, None]
        weights = records.weights * self._reference_rates(records)
        exposure = moments.exposure * weights.take(moments.record)
        return MomentBatch(fixed, varying, moments.record, exposure, slot)

    def ready(self, batch: Any) -> Any:
        """A batch's arrays, with this model's nodes, precision and random effects."""
        if isinstance(batch, RegionBatch):
            batch = replace(batch, nodes=self.rule.nodes, precision=self.precision)
        if self.effects is not None:
            exposure = batch.exposure * np.exp(self.effects)[batch.group].take(batch.record)
            batch = replace(batch, exposure=exposure)
        return batch

    def _on(self, records: Records) -> Values:
        return self.design.on(records.columns, len(records))

    def _fixed(self, values: Values) -> Floats:
        fixed = values.fixed()
        fixed -= self.centre[self.design.fixed_columns, None]
        return fixed

    def _followed(self, records: Records) -> tuple[Ints, Ints]:
        """The baseline cells in which records have follow-up, and the whole bands they cover."""
        keys = cells = np.zeros(0, dtype=np.intp)
        if self.grid is not None:
            with records.naming_ids():
                runs = self.grid.runs(records, self._on(records))
            keys, records = runs.covered(), runs.rest
            cells = self.grid.design_at(keys, self.design)[1]
        if self.has_cells:
            rule = replace(self.rule, nodes=1) if isinstance(self.rule, Exact) else self.rule
            moments = rule.moments(records)
            with records.naming_ids():
                along = self._on(records).along(moments.record, moments.times).cells()
            cells = np.concatenate([cells, np.flatnonzero(np.bincount(along))])
        return cells, keys

    def _reference_rates(self, records: Records, at_events: bool = False) -> Floats:
        if self.expected is None:
            return np.ones(len(records))
        rates = np.asarray(records.columns[self.expected], dtype=float)
        if (bad := ~np.isfinite(rates) | (rates <= 0 if at_events else rates < 0)).any():
            raise LexisError(
                f"The reference rate {self.expected!r} is negative, infinite, or 0 where there is "
                f"an event, in at least {count(int(bad.sum()), 'record')} "
                f"({name_ids(records.ids[records.row[bad]])}). Correct it, or use wider bands."
            )
        return rates

    @cached_property
    def _slot_of_cell(self) -> Ints:
        assert self.live is not None
        cells = self.design.baseline.size if self.design.baseline else 1
        slots = np.full(cells + 1, len(self.live))  # the extra entry serves cell -1
        slots[self.live] = np.arange(len(self.live))
        return slots

    @cached_property
    def _bands(self) -> tuple[Floats, Floats, Ints]:
        assert self.grid is not None and self.keys is not None
        varying, cells, width = self.grid.design_at(self.keys, self.design)
        return varying - self.centre[self.design.varying_columns, None], width, self.slots(cells)


def _by_cell(cells: Ints, events: Floats) -> tuple[Ints, Floats]:
    distinct, index = np.unique(cells, return_inverse=True)
    return distinct, np.bincount(index, events, len(distinct)).astype(float)


def _positions(keys: Ints, wanted: Ints) -> Ints:
    """How many of the sorted `keys` lie below each of `wanted`; by a table, where that is small."""
    if not len(keys) or keys[-1] > 4 * len(wanted):
        return np.searchsorted(keys, wanted)
    return np.searchsorted(keys, np.arange(keys[-1] + 2)).take(wanted, mode="clip")
