"""A design with a reading of time: turns batches of records into the arrays of the likelihood."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from lexis.core.arrays import Floats, Ints, sum_by
from lexis.core.errors import LexisError, count
from lexis.core.pickling import Holder
from lexis.core.ranges import Ranges
from lexis.fitting.level_counts import LevelCounts, count_levels
from lexis.fitting.newton import typical_values
from lexis.fitting.readings import jumps_of
from lexis.fitting.records import Records
from lexis.formula.columns import Rows
from lexis.formula.design import Design, Margin, Values
from lexis.formula.effects import Term
from lexis.models.poisson.regions import RegionBatch, margins_of, region_batch
from lexis.models.poisson.rules import AtEvents, Exact, Rule
from lexis.models.poisson.sums import (
    BandBatch,
    BandGrid,
    ExpectedSums,
    MomentBatch,
    band_grid,
    covered_keys,
)

Batch = MomentBatch | RegionBatch | BandBatch

_FIRST_NODES = 4
_WORTH_A_GRID = 4  # pieces to a record
_WORTH_REGIONS = 1000  # records
_MOST_NUMBERS_IN_A_GRID = 5_000_000
_NONE: Any = np.zeros(0, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class EventSums(Holder):
    """The sums over the records that do not depend on the coefficients.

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
    by_level
        The counts for the fit's table, of partitions. Records in memory are counted when asked.
    """

    cells: Ints
    events: Floats
    keys: Ints
    columns: Floats
    log_expected: float
    saturated: float
    by_level: LevelCounts = field(default_factory=lambda: LevelCounts({}))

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
            self.by_level + other.by_level,
        )


_UNCOUNTED = EventSums(_NONE, _NONE, _NONE, _NONE, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class PoissonModel(Holder):
    """The log rate a[cell] + (x - centre)'b, and the way to sum it over follow-up.

    Attributes
    ----------
    pieces
        The mean number of pieces into which the `rule` cuts a record.
    expected, excess
        The column of reference rates that the rate multiplies, or of those that it adds to.
    grid, margins
        Set if the records can be taken as whole bands, or as regions.
    precision
        That of the work on regions.
    effects
        Those of a frailty's groups, which multiply the expected events alone.
    observed, event_cells
        Once the events have been counted: their sums, and the sorted cells whose rate is not 0.
    population
        Tells apart the rates that fitted excess rates add to.
    """

    design: Design
    rule: Rule
    centre: Floats
    pieces: float
    expected: str | None = None
    excess: str | None = None
    grid: BandGrid | None = None
    margins: Sequence[Margin] | None = None
    precision: Any = np.float64
    effects: Floats | None = None
    observed: EventSums = _UNCOUNTED
    event_cells: Ints = field(default_factory=lambda: _NONE)
    population: str | None = None

    _RECORDS = ("effects",)
    is_log_linear = True  # for the others, see forms/form.py

    @classmethod
    def of(
        cls, design: Design, rule: Rule, examples: Records, expected: str | None, excess: str | None
    ) -> "PoissonModel":
        """The model, with the centre and the fast path that suit some examples of its records."""
        if isinstance(rule, Exact):
            nodes = 1 if design.is_stepwise else _FIRST_NODES
            rule = replace(rule, kinks=design.kinks, nodes=nodes)
        elif rule.at_end:
            rule = replace(rule, jumps=jumps_of(design))
        else:  # a band holds its left edge as it is
            bands = [basis.breaks for _, basis in design.bands]
            jumps = [kink for kink in jumps_of(design) if not any(kink.points is b for b in bands)]
            rule = replace(rule, jumps=jumps if rule.tolerance else ())
        centre: Floats = np.zeros(len(design.names))
        if design.baseline is not None:
            with examples.naming_ids():
                at = rule.at_events(examples, design.on(examples.columns, len(examples)))
            centre = typical_values(at.columns)
        pieces = rule.mean_pieces(examples)
        grid = band_grid(design, rule) if pieces > _WORTH_A_GRID and not design.frailty else None
        numbers = (design.baseline.strata if design.baseline else 1) * len(design.varying_columns)
        if grid and numbers * len(grid.edges) > _MOST_NUMBERS_IN_A_GRID:
            grid = None  # it holds the columns of every band in every stratum
        margins = None if grid else margins_of(design)
        if margins and not rule.lines(examples, margins):
            margins = None
        return cls(design, rule, centre, pieces, expected, excess, grid, margins)

    @property
    def cost(self) -> float:
        """The mean number of moments to a record."""
        return self.pieces * self.rule.nodes

    @cached_property
    def order(self) -> Ints:
        """The columns as batches hold them: the fixed first."""
        return np.concatenate([self.design.fixed_columns, self.design.varying_columns])

    @property
    def has_cells(self) -> bool:
        """Whether the baseline is more than an intercept."""
        return self.design.baseline is not None and bool(self.design.baseline.factors)

    @property
    def has_bands(self) -> bool:
        """Whether the baseline changes along a record."""
        baseline = self.design.baseline
        return baseline is not None and any(factor.varies for factor in baseline.factors)

    @cached_property
    def n_events(self) -> Floats:
        """The weighted events in each of the `event_cells`."""
        return self.observed.events[np.searchsorted(self.observed.cells, self.event_cells)]

    def index_of(self, cells: Ints) -> Ints:
        """Each cell's place among the `event_cells`; one past the last for those without events."""
        return self._index_of_cell.take(cells)

    def event_sums(self, records: Records, by_level: bool = False) -> EventSums:
        """Count the events of a batch, which must have whole persons if `by_level`."""
        cases = records.cases()
        events, at = cases.events * cases.weights, self.at_events(cases)
        followed, keys = self._followed(records)
        cells, by_cell = _by_cell(
            np.concatenate([at.cells, followed]), np.concatenate([events, np.zeros(len(followed))])
        )
        log_expected = float(events @ np.log(self._reference_rates(cases, at_events=True)))
        saturated = float(events @ np.log(cases.events / at.exposure))
        counts = self.level_counts(records) if by_level else LevelCounts({})
        return EventSums(cells, by_cell, keys, at.columns @ events, log_expected, saturated, counts)

    def level_counts(self, records: Records, conditioned: Collection[str] = ()) -> LevelCounts:
        """The events and person-time by level, in the records of some whole persons."""
        rule = self.rule
        if isinstance(rule, Exact):
            rule = replace(rule, nodes=1, kinks=[kink for kink in rule.kinks if not kink.steep])

        def cut(some: Records) -> tuple[Ints, Rows, Floats]:
            moments = rule.moments(some)
            return moments.record, moments.times, moments.exposure

        with records.naming_ids():
            return count_levels(self.design, records, conditioned, cut, self.expected)

    def at_events(self, cases: Records) -> AtEvents:
        """The centred design at the events."""
        with cases.naming_ids():
            at = self.rule.at_events(cases, self._on(cases))
        return replace(at, columns=at.columns - self.centre[:, None])

    def slopes_at_events(self, cases: Records, beta: Floats) -> AtEvents:
        """The gradient of the log rate at the events, which here is the design."""
        return self.at_events(cases)

    def linearise(self, beta: Floats, columns: Floats, times: Rows) -> Floats | float:
        """Overwrite columns with that gradient. Returns what `beta` times it leaves out."""
        return 0.0

    @property
    def unshared_terms(self) -> list[Term]:
        """Those that do more than multiply the rate by a factor of their own."""
        return []

    @property
    def unshared_variables(self) -> set[str]:
        """The variables of these."""
        return self.design.variables_of(name for term in self.unshared_terms for name in term)

    def batch(self, records: Records) -> Batch:
        """The arrays of a batch, in the form whose sums are cheapest."""
        if self.grid is None:
            return self.piece_batch(records)
        values = self._on(records)
        with records.naming_ids():
            (first, stop, rest), fixed = self.grid.runs(records, values), self._fixed(values)
        keys, varying, width, cell_index = self._bands
        weights = records.weights * self._reference_rates(records)
        ranges = Ranges(np.searchsorted(keys, first), np.searchsorted(keys, stop), len(keys))
        return BandBatch(
            fixed, weights, ranges, varying, width, cell_index, self._moment_batch(rest)
        )

    def piece_batch(self, records: Records) -> MomentBatch | RegionBatch:
        """The arrays of a batch, by region if the formula and its size allow."""
        batch = self._region_batch(records) or self._moment_batch(records)
        return replace(batch, group=self._on(records).groups())

    def _region_batch(self, records: Records) -> RegionBatch | None:
        if not self.margins or len(records) < _WORTH_REGIONS:
            return None
        with records.naming_ids():
            if (found := self.rule.lines(records, self.margins)) is None:
                return None
            middles, lines = found
            values = self._on(records).along(middles.record, middles.times)
            cell_index = self.index_of(values.cells()) if self.has_cells else None
            weights = records.weights * self._reference_rates(records)
            exposure = middles.exposure * weights.take(middles.record)
            return region_batch(values, lines, cell_index, exposure, self.centre, self.rule.nodes)

    def _moment_batch(self, records: Records) -> MomentBatch:
        values, moments = self._on(records), self.rule.moments(records)
        with records.naming_ids():
            along = values.along(moments.record, moments.times)
            fixed, varying = self._fixed(values), along.varying()
            cell_index = self.index_of(along.cells()) if self.has_cells else None
        varying -= self.centre[self.design.varying_columns, None]
        weights = records.weights * self._reference_rates(records)
        exposure = moments.exposure * weights.take(moments.record)
        return MomentBatch(fixed, varying, moments.record, exposure, cell_index)

    def ready(self, batch: Any) -> Any:
        """A batch's arrays, with this model's nodes, precision and random effects."""
        if isinstance(batch, RegionBatch):
            batch = replace(batch, nodes=self.rule.nodes, precision=self.precision)
        if self.effects is not None:
            exposure = batch.exposure * np.exp(self.effects)[batch.group].take(batch.record)
            batch = replace(batch, exposure=exposure)
        return batch

    def sums(self, beta: Floats, log_rates: Floats, batch: Batch) -> ExpectedSums:
        """A batch's sums, in the design's order of columns, for the cells with events."""
        sums, back = batch.sums(beta[self.order], log_rates), np.argsort(self.order)
        second = sums.second[np.ix_(back, back)]
        return ExpectedSums(sums.expected[:-1], sums.first[back, :-1], second)

    def by_record(
        self, beta: Floats, log_rates: Floats, batch: MomentBatch | RegionBatch
    ) -> tuple[Ints, Ints, Floats, Floats]:
        """Each moment's record, cell and expected events; and the records' (p, n) sums of mu x."""
        record, cell_index, mu, varying = batch.by_record(beta[self.order], log_rates)
        fixed = batch.fixed.T if isinstance(batch, RegionBatch) else batch.fixed
        columns = np.vstack([fixed * sum_by(record, mu, fixed.shape[1]), varying])
        return record, cell_index, mu, columns[np.argsort(self.order)]

    def _on(self, records: Records) -> Values:
        return self.design.on(records.columns, len(records))

    def _fixed(self, values: Values) -> Floats:
        fixed = values.fixed()
        fixed -= self.centre[self.design.fixed_columns, None]
        return fixed

    def _followed(self, records: Records) -> tuple[Ints, Ints]:
        """The baseline cells in which records have follow-up, and the whole bands they cover."""
        keys = cells = _NONE
        if self.grid is not None:
            with records.naming_ids():
                first, stop, rest = self.grid.runs(records, self._on(records))
            keys, records = covered_keys(first, stop), rest
            cells = self.grid.design_at(keys, self.design)[1]
        if self.has_cells and not self.has_bands:
            with records.naming_ids():
                cells = np.append(cells, np.flatnonzero(np.bincount(self._on(records).cells())))
        elif self.has_cells:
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
                f"({records.name_ids(bad)}). Correct it, or use wider bands."
            )
        return rates

    @cached_property
    def _index_of_cell(self) -> Ints:
        cells = self.design.baseline.size if self.design.baseline else 1
        index = np.full(cells + 1, len(self.event_cells))  # the extra entry serves cell -1
        index[self.event_cells] = np.arange(len(self.event_cells))
        return index

    @cached_property
    def _bands(self) -> tuple[Ints, Floats, Floats, Ints]:
        """The keys of the whole bands in cells with events, and their columns, widths and cells."""
        assert self.grid is not None
        keys = self.observed.keys
        keys = keys[np.isin(self.grid.design_at(keys, self.design)[1], self.event_cells)]
        varying, cells, width = self.grid.design_at(keys, self.design)
        varying = varying - self.centre[self.design.varying_columns, None]
        return keys, varying, width, self.index_of(cells)


def _by_cell(cells: Ints, events: Floats) -> tuple[Ints, Floats]:
    distinct, index = np.unique(cells, return_inverse=True)
    return distinct, np.bincount(index, events, len(distinct)).astype(float)
