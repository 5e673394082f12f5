"""Adding up follow-up in the cells of a table, for `tabulate` and `smr`.

A `TablePlan` holds the checked arguments. For each part of the cohort, a `PartWalk` groups the
records and has walk.py add them up, chunk by chunk. The plan then pools the parts.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints, starts_of_runs
from lexis.core.chunks import even_slices, slices_by_cost
from lexis.core.errors import LexisError, name_ids, unknown
from lexis.core.memory import require_memory
from lexis.core.weights import Carried, Weights, by_person, changing_copies
from lexis.followup.breaks import Edges, band_breaks, edges_in_cohort, resolve_breaks, splits_at
from lexis.followup.columns import value_codes, weights_of
from lexis.followup.cutter import count_pieces
from lexis.followup.follow_up import Cohort, FollowUp
from lexis.followup.transitions import Transitions, choose_transitions, has_repeats
from lexis.rates.cells import (
    group_rows,
    key_names,
    pool,
    refuse_outcomes,
    warn_of_lookalike_groups,
    with_margins,
)
from lexis.rates.counts import PERSON_SUMS, with_variances
from lexis.rates.table_columns import ends_in_follow_up, with_band_columns
from lexis.rates.walk import CellGrid, CellSums, steps_in_cells, sum_in_cells

_CHUNK_RECORDS = 32_768
_BYTES_PER_CELL = 200
_SURELY_FEW_CELLS = 100_000
_MOST_DENSE_BANDS = 100
# The column that marks the cells of a part in which somebody has an event twice.
_RECURS = "lex_recurs"
# For each cell of a walk's labels and bands: the reference rate, and its bands in the result.
Lookup: TypeAlias = tuple[Floats, Ints]
# One pass over the cohort, which gives the cells of a plan in each part.
Walk: TypeAlias = Callable[["TablePlan"], Sequence[pd.DataFrame]]


@dataclass(frozen=True, eq=False)
class TablePlan:
    """A table's rows: `keys` are its identifying columns, made of `by` and the split scales."""

    keys: list[Any]
    by: list[Any]
    edges: Mapping[str, Edges]
    transitions: Transitions
    sums: Sequence[str]
    weights: Weights | None
    robust: bool | None
    cluster: str | None

    @property
    def breaks(self) -> dict[str, Floats]:
        """Where follow-up passes from row to row, on each scale."""
        return {scale: edges.positions for scale, edges in self.edges.items()}

    @property
    def is_sampled(self) -> bool:
        """Whether the events are sums of sampling weights."""
        return self.weights is not None and self.weights.is_sampling

    def pooled(self, walk: Walk) -> pd.DataFrame:
        """The sums in each cell, over all parts."""
        parts = walk(self)
        recurs = any(part[_RECURS].any() for part in parts)
        if not by_person(self.robust, recurs, self.is_sampled):
            return self.named(pool(parts, self.keys, self.sums))
        # A part that has no recurrent events did not know to sum by person.
        if any(PERSON_SUMS[0] not in part.columns for part in parts):
            parts = walk(replace(self, robust=True))
        cells = pool(parts, self.keys, [*self.sums, *PERSON_SUMS])
        if not recurs:
            cells[PERSON_SUMS[-1]] = 0.0  # the counts of an event that comes once are uncorrelated
        return self.named(cells)

    def named(self, cells: pd.DataFrame) -> pd.DataFrame:
        """With the names of the bands, in place of where they start."""
        names = {scale: edges.named(cells[scale].to_numpy()) for scale, edges in self.edges.items()}
        return cells.assign(**names)

    def finished(self, cells: pd.DataFrame, walk: Walk, margins: bool) -> pd.DataFrame:
        """A `pooled` table with any margins, and the columns of its variance, bands and unit."""

        def sums_by(keys: list[Any]) -> pd.DataFrame:
            if PERSON_SUMS[0] not in cells.columns:
                return pool([cells], keys, self.sums)
            # Sandwich variances do not add over cells, so each margin takes a pass of its own.
            edges = {scale: own for scale, own in self.edges.items() if scale in keys}
            by = [name for name in self.by if name in keys]
            return replace(self, keys=keys, by=by, edges=edges, robust=True).pooled(walk)

        warn_of_lookalike_groups(cells, self.by)
        table = with_margins(cells, self.keys, sums_by) if margins else cells
        layout = self.transitions.layout
        ends = {name: ends_in_follow_up(name, edges, layout) for name, edges in self.edges.items()}
        return with_band_columns(
            with_variances(table, self.sums, self.is_sampled), ends, layout.unit
        )


def plan_table(
    cohort: Cohort,
    by: Any,
    split: Any,
    sums: Sequence[str],
    robust: bool | None,
    counted: Mapping[str, Any],
) -> TablePlan:
    """Check the arguments of a table, whose other columns are `sums` and an estimate.

    `counted` has the arguments of `tabulate` that choose the transitions and the weights.
    """
    transitions = choose_transitions(
        cohort, counted["from_state"], counted["to_state"], counted.get("transitions")
    )
    carried = cohort.carried if isinstance(cohort, FollowUp) else Carried()
    weights = Weights.of(counted["frequency_weights"], counted["sampling_weights"], carried)
    cluster = carried.cluster_or(None, robust) or cohort.layout.cluster
    layout, names = cohort.layout, key_names(by, sums)
    if weights and not isinstance(weights.given, str) and not isinstance(cohort, FollowUp):
        raise LexisError(f"For partitions, {weights.argument} must be the name of a column.")
    by_person(robust, False, weights is not None and weights.is_sampling)
    refuse_outcomes(names, "by")
    breaks = resolve_breaks(cohort, split)
    splits = {**layout.splits, **splits_at(breaks, split)}
    for name in names:
        if name not in cohort.columns:
            raise unknown("column", name, cohort.columns, "(given as by)")
        if name in layout.running and name not in breaks:
            if name not in layout.breaks:
                kind = "accrues" if name in layout.accruing else "is a time scale"
                raise LexisError(
                    f"{name!r} {kind}, so it changes during a record. Give its bands, as "
                    f"in split={{{name!r}: 5}}; for its value at entry, use a column of its own."
                )
            breaks[name] = band_breaks(layout)[name]
    keys = key_names([*names, *breaks], sums)
    edges = {scale: Edges(grid, grid) for scale, grid in breaks.items()}
    banded = {scale: grid for scale, grid in breaks.items() if not splits[scale].at_times}
    edges |= edges_in_cohort(cohort, banded, transitions)
    fixed = [name for name in names if name not in breaks]
    return TablePlan(keys, fixed, edges, transitions, sums, weights, robust, cluster)


class PersonCells(NamedTuple):
    """Each person's (k, n) weighted sums in each cell, which are those of so many `copies`."""

    person: Ints
    cell: Ints
    sums: Floats
    copies: Floats

    @classmethod
    def of(cls, person: Ints, cell: Ints, sums: Floats, copies: Floats) -> "PersonCells":
        """Add up the sums that share their person and cell. The persons are in order."""
        if (np.diff(cell)[person[1:] == person[:-1]] < 0).any():
            order = np.lexsort((cell, person))
            cell, sums = cell[order], sums[:, order]
        opens = starts_of_runs(cell) | starts_of_runs(person)
        if opens.all():
            return cls(person, cell, sums, copies)
        first = np.flatnonzero(opens)
        return cls(person[first], cell[first], np.add.reduceat(sums, first, axis=1), copies[first])

    def in_cells(self) -> CellSums:
        """The sums in each cell, then the `PERSON_SUMS` of the first two."""
        (d, y), opens = self.sums[:2], starts_of_runs(self.person)
        shared = ~(opens & np.append(opens[1:], True)[: len(opens)])
        each = d / self.copies
        of_persons = [each * d, each * y, y * y / self.copies, self.copies, shared]
        return CellSums.of(self.cell, np.vstack([self.sums, *of_persons]))


class PartWalk:
    """The records of one part, grouped, to be summed chunk by chunk.

    The walk's `grid` may be finer than the result's rows: by `also_by` and `breaks`, and for
    weights or sandwich variances by runs of a person's records.

    Attributes
    ----------
    labels
        A row for each combination of the plan's `by` and `also_by`.
    label
        The row of `labels` for each group of the `grid`.
    """

    def __init__(
        self,
        part: FollowUp,
        plan: TablePlan,
        also_by: Sequence[Any] = (),
        breaks: Mapping[str, Floats] | None = None,
    ) -> None:
        self._plan, self._has_finer_bands = plan, breaks is not None
        breaks = plan.breaks if breaks is None else breaks
        self._starts, self._duration = part.starts(breaks), part.duration
        self._at_risk, self._event = plan.transitions.at_risk(part), plan.transitions.events(part)
        weights = weights_of(part, plan.weights) if plan.weights else None
        if weights is not None:
            self._at_risk = self._at_risk & (weights > 0)
        self._recurs = has_repeats(part, self._event & self._at_risk, "lex_state" in plan.by)
        self._is_robust = by_person(plan.robust, self._recurs, plan.is_sampled)

        self._group, self.labels = group_rows(part.frame, [*plan.by, *also_by])
        self.label: Ints = np.arange(len(self.labels))
        self._weight: Floats = np.ones(len(self.labels))
        self.chunks = even_slices(len(part), _CHUNK_RECORDS)
        person = part.person
        if plan.cluster is not None and weights is not None:
            person = value_codes(part.frame[plan.cluster])
            order = self._put_in_order_of(person)
            # Cells covary: an event comes again in each copy, and weights go with the risk.
            person, weights, self._recurs = person[order], weights[order], True
        self._is_by_runs = self._is_robust or weights is not None
        if self._is_by_runs:
            self._number_runs(part, person, np.ones(len(part)) if weights is None else weights)
        self.grid = CellGrid(len(self.label), breaks, part.layout.tolerance)
        self._row_group, self._row_labels = group_rows(self.labels, plan.by)
        self._rows = CellGrid(len(self._row_labels), plan.breaks, part.layout.tolerance)
        self._require_room()

    def _put_in_order_of(self, cluster: Ints) -> Ints:
        """Bring each cluster's records together, so that the walk takes it for one person."""
        order = np.argsort(cluster, kind="stable")
        self._starts = {scale: values[order] for scale, values in self._starts.items()}
        self._duration, self._group = self._duration[order], self._group[order]
        self._at_risk, self._event = self._at_risk[order], self._event[order]
        return order

    def _number_runs(self, part: FollowUp, person: Ints, weights: Floats) -> None:
        """Make each run of a person's records with the same labels and weight a group."""
        first_of_person = starts_of_runs(person)
        opens = first_of_person | starts_of_runs(self._group) | starts_of_runs(weights)
        first = np.flatnonzero(opens)
        self.label, self._group = self._group[first], np.cumsum(opens) - 1
        self._person, self._weight = person[first].astype(np.intp), weights[first]
        cost = np.ones(len(part), dtype=np.intp)
        self.chunks = slices_by_cost(cost, _CHUNK_RECORDS, first_of_person)
        if self._is_robust and self._plan.weights and self._plan.weights.are_copies:
            rows = np.flatnonzero(self._at_risk)
            changes = starts_of_runs(weights[rows]) & ~starts_of_runs(part.person[rows])
            if changes.any():
                raise changing_copies(name_ids(part.ids[rows[changes]]))

    def _require_room(self) -> None:
        """Refuse a result that is too large: it may have a row for each cell, or each piece."""
        rows = self._rows
        if rows.size <= _SURELY_FEW_CELLS:
            return
        pieces = count_pieces(self._starts, self._duration, rows.breaks, rows.tolerance)
        size = min(rows.size, int(pieces[self._at_risk].sum()))
        require_memory(
            size * _BYTES_PER_CELL,
            f"A table of up to {size:,} rows",
            "Use wider bands, in the unit of the scale, or fewer groups in by=.",
        )

    def sum_chunk(self, chunk: slice) -> CellSums:
        """The events and person-time of the records at risk in a chunk, in the walk's cells."""
        at_risk = self._at_risk[chunk]
        rows: slice | Ints = chunk if at_risk.all() else chunk.start + np.flatnonzero(at_risk)
        starts = {scale: values[rows] for scale, values in self._starts.items()}
        group, grid, first = self._group[rows], self.grid, 0
        if self._is_by_runs and len(group):  # a grid of the chunk's own runs is small
            first = int(group[0])
            group, grid = group - first, replace(grid, groups=int(group[-1]) - first + 1)
        found = sum_in_cells(grid, group, starts, self._duration[rows], self._event[rows])
        return CellSums(found.cells + first * grid.bands, found.sums)

    def in_rows(self, fine: CellSums) -> CellSums:
        """Add up sums in cells of the walk within the result's rows, with any weights."""
        return self._weighted(*self._row_of(fine.cells), fine.sums)

    def by_person(self, fine: CellSums) -> PersonCells:
        """The same for each person, for sandwich variances."""
        return self._by_person(*self._row_of(fine.cells), fine.sums)

    def _row_of(self, cells: Ints) -> tuple[Ints, Ints]:
        """The group of each cell of the walk, and its row in the result."""
        if self._has_finer_bands:
            group, edges = self.grid.corners(cells)
            return group, self._rows.locate(self._row_group[self.label[group]], edges)
        group, band = np.divmod(cells, self.grid.bands)
        return group, self._row_group[self.label[group]] * self.grid.bands + band

    def _weighted(self, group: Ints, rows: Ints, sums: Floats) -> CellSums:
        if self._is_robust:
            return self._by_person(group, rows, sums).in_cells()
        return CellSums.of(rows, sums * self._weight[group])

    def _by_person(self, group: Ints, rows: Ints, sums: Floats) -> PersonCells:
        weight = self._weight[group]
        copies = np.ones(len(group)) if self._plan.is_sampled else weight
        return PersonCells.of(self._person[group], rows, sums * weight, copies)

    def keys(self, rows: Ints) -> pd.DataFrame:
        """The labels and left edges of some rows of the result."""
        group, edges = self._rows.corners(rows)
        return self._row_labels.take(group).reset_index(drop=True).assign(**edges)

    def frame(self, rows: CellSums) -> pd.DataFrame:
        """The part's share of the result."""
        names = [*self._plan.sums, *(PERSON_SUMS if self._is_robust else ())]
        sums = dict(zip(names, rows.sums, strict=True))
        return self.keys(rows.cells).assign(**sums, **{_RECURS: self._recurs})

    def rate_lookup(self, rate_at: Callable[[Ints, dict[str, Floats]], Floats]) -> Lookup | None:
        """For `expected_in_chunk`, if the walk is by runs and the labels have few enough cells."""
        grid = replace(self.grid, groups=len(self.labels))
        is_large = grid.size > max(len(self._duration), _SURELY_FEW_CELLS)
        if not self._is_by_runs or is_large or self._rows.bands > _MOST_DENSE_BANDS:
            return None
        label, edges = grid.corners(np.arange(grid.size))
        return rate_at(label, edges), self._rows.locate(0 * label, edges)

    def expected_in_chunk(self, chunk: slice, lookup: Lookup) -> CellSums | None:
        """The events, expected events and time in the result's rows; None if a rate is lacking.

        Each step is multiplied by its rate at once. That spares sorting the pieces of each run into
        the reference's many cells, and is four times as fast.
        """
        if not len(rows := chunk.start + np.flatnonzero(self._at_risk[chunk])):
            return None
        (rates, band), run, event = lookup, self._group[rows], self._event[rows]
        starts = {scale: values[rows] for scale, values in self._starts.items()}
        grid, bands = replace(self.grid, groups=len(self.labels)), self._rows.bands
        order, steps, ends = steps_in_cells(
            grid, self.label[run], starts, self._duration[rows], event
        )
        base, size = (run - run[0]) * bands, int(run[-1] - run[0] + 1) * bands
        sums, walking = np.zeros((3, size)), base[order]
        sums[0] = np.bincount(base[event] + band[ends], minlength=size)
        for cells, lengths in steps:
            place = walking[: len(cells)] + band[cells]
            np.add.at(sums[1], place, np.where(lengths != 0, rates[cells] * lengths, 0.0))
            np.add.at(sums[2], place, lengths)
        used = np.flatnonzero((sums[0] > 0) | (sums[2] != 0))
        if np.isnan(sums[1, used]).any() or np.isnan(rates[ends]).any():
            return None
        group = run[0] + used // bands
        row = self._row_group[self.label[group]] * bands + used % bands
        return self._weighted(group, row, sums[:, used])
