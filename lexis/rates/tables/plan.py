"""What `tabulate` and `smr` share: their arguments, the chunks of a part, and pooling the parts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints, starts_of_runs
from lexis.core.chunks import even_slices, slices_by_cost
from lexis.core.columns import as_list, sorted_labels, warn_of_lookalikes
from lexis.core.count_tables import IS_TOTAL
from lexis.core.errors import LexisError, listing, unknown
from lexis.core.limits import ESTIMATE_COLUMNS
from lexis.core.memory import require_memory
from lexis.core.weights import EVENT_VARIANCE, Weights
from lexis.followup.alignment import weights_of
from lexis.followup.breaks import band_breaks, resolve_breaks, splits_at
from lexis.followup.cutter import count_pieces
from lexis.followup.records import Cohort, FollowUp, Layout
from lexis.followup.slivers import Edges, edges_in_cohort
from lexis.followup.transitions import Transitions
from lexis.rates.cells import group_rows, level_codes
from lexis.rates.reference.target import columns_of, refuse_outcomes
from lexis.rates.tables.columns import ends_in_follow_up, with_band_columns
from lexis.rates.tables.counts import CORRELATED, PERSON_SUMS, sum_over_persons
from lexis.rates.tables.margins import with_margins
from lexis.rates.tables.walk import CellGrid, CellSums, sum_in_cells

_CHUNK_RECORDS = 32_768
_BYTES_PER_CELL = 200
_SURELY_FEW_CELLS = 100_000
# The column that marks the cells of a part whose weights are no numbers of copies.
_SAMPLED = "lex_sampled"


@dataclass(frozen=True, eq=False)
class TablePlan:
    """A table's rows: `keys` are its identifying columns, made of `by` and the split scales."""

    keys: list[Any]
    by: list[Any]
    edges: Mapping[str, Edges]
    transitions: Transitions
    sums: Sequence[str]
    weights: Weights | None

    @property
    def breaks(self) -> dict[str, Floats]:
        """Where follow-up passes from row to row, on each scale."""
        return {scale: edges.positions for scale, edges in self.edges.items()}

    @property
    def all_sums(self) -> list[str]:
        """The sums that a part hands back."""
        return [*self.sums, *(PERSON_SUMS if self.weights else ())]

    def table(self, parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """Pool the cells of all parts, and name their bands."""
        are_counts = not any(part[_SAMPLED].any() for part in parts)
        table = pool(parts, self.keys, self.sums if are_counts else self.all_sums)
        for scale, edges in self.edges.items():
            table[scale] = edges.named(table[scale].to_numpy())
        if not are_counts and any(part[CORRELATED].any() for part in parts):
            table[CORRELATED] = True
        return table

    def with_bands(self, table: pd.DataFrame, layout: Layout) -> pd.DataFrame:
        """The last step of a table: the columns that tell its bands' ends and its unit."""
        ends = {name: ends_in_follow_up(name, edges, layout) for name, edges in self.edges.items()}
        return with_band_columns(table, ends, layout.unit)

    def with_totals(
        self, cells: pd.DataFrame, walk: "Callable[[TablePlan], list[pd.DataFrame]]"
    ) -> pd.DataFrame:
        """Add the margins. Sandwich errors do not add over cells, and take a `walk` for each."""

        def sums_by(keys: list[Any]) -> pd.DataFrame:
            if PERSON_SUMS[0] not in cells.columns:
                return pool([cells], keys, self.sums)
            edges = {scale: own for scale, own in self.edges.items() if scale in keys}
            coarser = replace(self, keys=keys, by=[n for n in self.by if n in keys], edges=edges)
            return coarser.table(walk(coarser))

        return with_margins(cells, self.keys, sums_by)


def plan_table(
    cohort: Cohort,
    by: Any,
    split: Any,
    transitions: Transitions,
    sums: Sequence[str],
    weights: Weights | None,
) -> TablePlan:
    """Check the arguments of a table, whose other columns are `sums` and an estimate."""
    layout, names = cohort.layout, key_names(by, sums)
    if weights and not isinstance(weights.given, str) and not isinstance(cohort, FollowUp):
        raise LexisError(f"For partitions, {weights.argument} must be the name of a column.")
    refuse_outcomes(names, "by")
    known = columns_of(cohort) if names else []
    breaks = resolve_breaks(cohort, split)
    splits = {**layout.splits, **splits_at(breaks, split)}
    for name in names:
        if name not in known:
            raise unknown("column", name, known, "(given as by)")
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
    return TablePlan(keys, [n for n in names if n not in breaks], edges, transitions, sums, weights)


def key_names(by: Any, sums: Sequence[str]) -> list[Any]:
    """The distinct column names in `by`, none of which the result needs for itself."""
    names = as_list(by)
    if hasattr(by, "dtype") and not isinstance(by, pd.Index):
        names = [by]
    if any(pd.api.types.is_list_like(name) for name in names):
        raise LexisError("by must be the name of a column, or a list of names. Assign it first.")
    own = (*sums, EVENT_VARIANCE, CORRELATED, IS_TOTAL, *ESTIMATE_COLUMNS)
    if clashes := [name for name in names if name in own]:
        raise LexisError(f"{listing(clashes)} clashes with a column of the result. Rename it.")
    return list(dict.fromkeys(names))


class PartWalk:
    """The records of one part, grouped, to be summed chunk by chunk.

    The walk's `grid` may be finer than the result's rows: by `also_by` and `breaks`, and under
    weights by person and weight.
    """

    def __init__(
        self,
        part: FollowUp,
        plan: TablePlan,
        also_by: Sequence[Any] = (),
        breaks: Mapping[str, Floats] | None = None,
    ) -> None:
        self._plan, self._is_finer = plan, breaks is not None or plan.weights is not None
        breaks = plan.breaks if breaks is None else breaks
        self._at_risk, self._event = plan.transitions.at_risk(part), plan.transitions.events(part)
        frame, names, self._are_counts = part.frame, [*plan.by, *also_by], True
        self.chunks, self._recur = even_slices(len(part), _CHUNK_RECORDS), False
        if plan.weights:
            weights = weights_of(part, plan.weights)
            self._at_risk = self._at_risk & (weights > 0)
            self._are_counts = plan.weights.are_copies
            self._recur = not starts_of_runs(part.person[self._event & self._at_risk]).all()
            frame = frame.assign(lex_person=part.person, lex_weight=weights)
            names += ["lex_person", "lex_weight"]
            cost = np.ones(len(part), dtype=np.intp)
            self.chunks = slices_by_cost(cost, _CHUNK_RECORDS, part.first_of_person)
        self._group, self.labels = group_rows(frame, names)
        self.grid = CellGrid(len(self.labels), breaks, part.layout.tolerance)
        self._row_group, self._row_labels = group_rows(self.labels, plan.by)
        self._rows = CellGrid(len(self._row_labels), plan.breaks, part.layout.tolerance)
        self._starts = part.starts(breaks)
        self._duration = part.duration
        self._require_room()

    def in_rows(self, cells: Ints, sums: Floats) -> CellSums:
        """Add up sums in cells of the walk within the result's rows, with any weights."""
        if not self._is_finer:
            return CellSums(cells, sums)
        group, edges = self.grid.corners(cells)
        rows = self._rows.locate(self._row_group[group], edges)
        if self._plan.weights is None:
            return CellSums.of(rows, sums)
        person, weight = (self.labels[n].to_numpy()[group] for n in ("lex_person", "lex_weight"))
        return sum_over_persons(rows, person, sums * weight)

    def frame(self, rows: CellSums) -> pd.DataFrame:
        """The part's share of the result."""
        frame = frame_of_cells(self._rows, self._row_labels, rows, self._plan.all_sums)
        return frame.assign(**{_SAMPLED: not self._are_counts, CORRELATED: self._recur})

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
        """The events and person-time of the records at risk in a chunk."""
        at_risk = self._at_risk[chunk]
        rows: slice | Ints = chunk if at_risk.all() else chunk.start + np.flatnonzero(at_risk)
        starts = {scale: values[rows] for scale, values in self._starts.items()}
        return sum_in_cells(
            self.grid, self._group[rows], starts, self._duration[rows], self._event[rows]
        )


def frame_of_cells(
    grid: CellGrid, labels: pd.DataFrame, cells: CellSums, sums: Sequence[str]
) -> pd.DataFrame:
    """A row for each cell: its group's labels, its left edges, and its named sums."""
    group, edges = grid.corners(cells.cells)
    frame = labels.take(group).reset_index(drop=True)
    return frame.assign(**edges, **dict(zip(sums, cells.sums, strict=True)))


def pool(frames: Sequence[pd.DataFrame], keys: list[Any], sums: Sequence[str]) -> pd.DataFrame:
    """Add up the rows that share their keys, and sort them, with missing keys last."""
    frames = [frame for frame in frames if len(frame)] or frames[:1]
    rows = pd.DataFrame({name: _joined([f[name] for f in frames]) for name in [*keys, *sums]})
    group, table = group_rows(rows, keys)
    for name in sums:
        weights = rows[name].to_numpy(dtype=float)
        table[name] = np.bincount(group, weights, len(table)).astype(float)
    if not keys:
        return table
    order = np.lexsort([_ranks(table[name]) for name in reversed(keys)])
    return table.take(order).reset_index(drop=True)


def warn_of_lookalike_groups(table: pd.DataFrame, by: list[Any]) -> None:
    """Warn of groups whose labels differ only in case or spaces."""
    for name in by:
        if table[name].dtype.kind == "O":
            warn_of_lookalikes(table[name].unique(), f"The column {name!r}")


def _joined(columns: list["pd.Series[Any]"]) -> "pd.Series[Any]":
    """One column from those of several parts, whose categories or types may differ."""
    if all(column.dtype == columns[0].dtype for column in columns):
        return pd.concat(columns, ignore_index=True)
    joined = pd.concat([column.astype(object) for column in columns], ignore_index=True)
    if all(isinstance(column.dtype, pd.CategoricalDtype) for column in columns):
        levels = sorted_labels({level for column in columns for level in column.cat.categories})
        return joined.astype(pd.CategoricalDtype(levels))
    return joined.infer_objects()


def _ranks(values: "pd.Series[Any]") -> Ints:
    codes, levels = level_codes(values)
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    ordered = values.cat.categories.tolist() if is_categorical else sorted_labels(levels)
    rank = {level: place for place, level in enumerate(ordered)}
    return np.array([rank[level] for level in levels] + [len(rank)])[codes]
