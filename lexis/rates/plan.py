"""What `tabulate` and `smr` share: their arguments, the chunks of a part, and pooling the parts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints, starts_of_runs, sum_by
from lexis.core.chunks import even_slices, slices_by_cost
from lexis.core.columns import as_list, sorted_labels, warn_of_lookalikes
from lexis.core.errors import LexisError, listing, name_ids, unknown
from lexis.core.estimates import ESTIMATE_COLUMNS
from lexis.core.memory import require_memory
from lexis.core.weights import VARIANCES, Weights, by_person, changing_copies
from lexis.followup.breaks import Edges, band_breaks, edges_in_cohort, resolve_breaks, splits_at
from lexis.followup.columns import weights_of
from lexis.followup.cutter import count_pieces
from lexis.followup.follow_up import Cohort, FollowUp
from lexis.followup.layout import Layout
from lexis.followup.transitions import Transitions, has_repeats
from lexis.rates.cells import group_rows, level_codes
from lexis.rates.counts import CORRELATED, IS_TOTAL, PERSON_SUMS, TOTAL, PersonCells, with_variances
from lexis.rates.reference import columns_of, refuse_outcomes
from lexis.rates.table_columns import ends_in_follow_up, with_band_columns
from lexis.rates.walk import CellGrid, CellSums, steps_in_cells, sum_in_cells

# MERGED The totals of a table.

_MOST_KEYS = 8


def with_margins(
    cells: pd.DataFrame, keys: Sequence[Any], sums_by: Callable[[list[Any]], pd.DataFrame]
) -> pd.DataFrame:
    """The cells, then their totals over one key, over two, and so on to the grand total.

    `sums_by` gives the table of only some keys. Each destination in `lex_to` has all the time, so
    there is no total over them.
    """
    summed = [name for name in keys if name != "lex_to"]
    if len(summed) > _MOST_KEYS:
        raise LexisError(
            f"margins=True would add {2 ** len(summed) - 1:,} tables of totals. Use it with at "
            f"most {_MOST_KEYS} columns in by and split."
        )
    if not summed or cells.empty:
        return cells
    parts = [cells]
    for size in range(1, len(summed) + 1):
        for over in combinations(reversed(summed), size):
            parts.append(sums_by([name for name in keys if name not in over]))
    table = pd.concat(
        [part.drop(columns=keys, errors="ignore") for part in parts], ignore_index=True
    )
    for place, name in enumerate(keys):
        table.insert(place, name, pd.Series(_labels(name, parts)))
    table.insert(len(keys), IS_TOTAL, np.arange(len(table)) >= len(cells))
    return table


def _labels(name: Any, parts: Sequence[pd.DataFrame]) -> "pd.Categorical[Any]":
    """One key of all the parts, with the total as its last category, as a pivot should show it."""
    levels = pd.Index(pd.factorize(parts[0][name], sort=True)[1].tolist(), dtype=object)
    if TOTAL in levels:
        raise LexisError(
            f"The column {name!r} has a group called {TOTAL!r}, which is the label of the margins. "
            "Rename that group."
        )
    codes = [
        levels.get_indexer(pd.Index(part[name].tolist(), dtype=object))
        if name in part.columns
        else np.full(len(part), len(levels))
        for part in parts
    ]
    # A column of a Parquet file cannot hold both numbers and text.
    texts = pd.Index([*map(str, levels), TOTAL])
    categories = texts if texts.is_unique else pd.Index([*levels, TOTAL], dtype=object)
    return pd.Categorical.from_codes(np.concatenate(codes), categories)


_CHUNK_RECORDS = 32_768
_BYTES_PER_CELL = 200
_SURELY_FEW_CELLS = 100_000
_MOST_DENSE_BANDS = 100
# The column that marks the cells of a part in which somebody has an event twice.
_RECURS = "lex_recurs"
# For each cell of a walk's labels and bands: the reference rate, and its bands in the result.
Lookup = tuple[Floats, Ints]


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

    @property
    def breaks(self) -> dict[str, Floats]:
        """Where follow-up passes from row to row, on each scale."""
        return {scale: edges.positions for scale, edges in self.edges.items()}

    @property
    def is_sampled(self) -> bool:
        """Whether the events are sums of sampling weights."""
        return self.weights is not None and self.weights.is_sampling

    def settled(self, parts: Sequence[pd.DataFrame]) -> "TablePlan":
        """The plan with the errors that these parts call for. Those that `lack_sums` walk again."""
        recurs = any(part[_RECURS].any() for part in parts)
        return replace(self, robust=by_person(self.robust, recurs, self.is_sampled))

    def lack_sums(self, parts: Sequence[pd.DataFrame]) -> bool:
        """Whether some part was not summed by person, for want of recurrent events in it."""
        return bool(self.robust) and any(PERSON_SUMS[0] not in part.columns for part in parts)

    def table(self, parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """Pool the cells of all parts, and name their bands. The plan is `settled`."""
        table = pool(parts, self.keys, [*self.sums, *(PERSON_SUMS if self.robust else ())])
        if self.robust and not any(part[_RECURS].any() for part in parts):
            table[PERSON_SUMS[-1]] = 0.0  # the counts of an event that comes once are uncorrelated
        return self.named(table)

    def named(self, cells: pd.DataFrame) -> pd.DataFrame:
        """With the names of the bands, in place of where they start."""
        names = {scale: edges.named(cells[scale].to_numpy()) for scale, edges in self.edges.items()}
        return cells.assign(**names)

    def with_bands(self, table: pd.DataFrame, layout: Layout) -> pd.DataFrame:
        """The last step of a table: the columns of any variance, its bands' ends and its unit."""
        ends = {name: ends_in_follow_up(name, edges, layout) for name, edges in self.edges.items()}
        table = with_variances(table, self.sums, self.is_sampled)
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
    robust: bool | None,
) -> TablePlan:
    """Check the arguments of a table, whose other columns are `sums` and an estimate."""
    layout, names = cohort.layout, key_names(by, sums)
    if weights and not isinstance(weights.given, str) and not isinstance(cohort, FollowUp):
        raise LexisError(f"For partitions, {weights.argument} must be the name of a column.")
    by_person(robust, False, weights is not None and weights.is_sampling)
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
    fixed = [name for name in names if name not in breaks]
    return TablePlan(keys, fixed, edges, transitions, sums, weights, robust)


def key_names(by: Any, sums: Sequence[str]) -> list[Any]:
    """The distinct column names in `by`, none of which the result needs for itself."""
    names = as_list(by)
    if hasattr(by, "dtype") and not isinstance(by, pd.Index):
        names = [by]
    if any(pd.api.types.is_list_like(name) for name in names):
        raise LexisError("by must be the name of a column, or a list of names. Assign it first.")
    own = (*sums, *VARIANCES, CORRELATED, IS_TOTAL, *ESTIMATE_COLUMNS)
    if clashes := [name for name in names if name in own]:
        raise LexisError(f"{listing(clashes)} clashes with a column of the result. Rename it.")
    return list(dict.fromkeys(names))


class PartWalk:
    """The records of one part, grouped, to be summed chunk by chunk.

    The walk's `grid` may be finer than the result's rows: by `also_by` and `breaks`, and for
    weights or sandwich errors by runs of a person's records.
    """

    def __init__(
        self,
        part: FollowUp,
        plan: TablePlan,
        also_by: Sequence[Any] = (),
        breaks: Mapping[str, Floats] | None = None,
    ) -> None:
        self._plan, self._is_finer = plan, breaks is not None
        breaks = plan.breaks if breaks is None else breaks
        self._at_risk, self._event = plan.transitions.at_risk(part), plan.transitions.events(part)
        weights = weights_of(part, plan.weights) if plan.weights else None
        if weights is not None:
            self._at_risk = self._at_risk & (weights > 0)
        self._recurs = has_repeats(part, self._event & self._at_risk, "lex_state" in plan.by)
        self._is_robust = by_person(plan.robust, self._recurs, plan.is_sampled)
        self._group, self.labels = group_rows(part.frame, [*plan.by, *also_by])
        self.chunks = even_slices(len(part), _CHUNK_RECORDS)
        self._label: Ints | None = None
        if self._is_robust or weights is not None:
            self._number_runs(part, weights)
        self.grid = CellGrid(
            len(self.labels if self._label is None else self._label), breaks, part.layout.tolerance
        )
        self._row_group, self._row_labels = group_rows(self.labels, plan.by)
        self._rows = CellGrid(len(self._row_labels), plan.breaks, part.layout.tolerance)
        self._starts = part.starts(breaks)
        self._duration = part.duration
        self._require_room()

    def _number_runs(self, part: FollowUp, weights: Floats | None) -> None:
        """Make each run of a person's records with the same labels and weight a group."""
        opens = part.first_of_person | starts_of_runs(self._group)
        if weights is not None:
            opens |= starts_of_runs(weights)
        first = np.flatnonzero(opens)
        self._label, self._group = self._group[first], np.cumsum(opens) - 1
        self._person = part.person[first].astype(np.intp)
        self._weight = np.ones(len(first)) if weights is None else weights[first]
        cost = np.ones(len(part), dtype=np.intp)
        self.chunks = slices_by_cost(cost, _CHUNK_RECORDS, part.first_of_person)
        if self._is_robust and weights is not None and not self._plan.is_sampled:
            rows = np.flatnonzero(self._at_risk)
            changes = starts_of_runs(weights[rows]) & ~starts_of_runs(part.person[rows])
            if changes.any():
                raise changing_copies(name_ids(part.ids[rows[changes]]))

    def label_of(self, group: Ints) -> Ints:
        """The row of `labels` for each group of the `grid`."""
        return group if self._label is None else self._label[group]

    def in_rows(self, cells: Ints, sums: Floats) -> CellSums:
        """Add up sums in cells of the walk within the result's rows, with any weights."""
        if self._label is None:
            return (
                CellSums.of(self._row_of(cells)[1], sums)
                if self._is_finer
                else CellSums(cells, sums)
            )
        return self._runs_in_rows(*self._row_of(cells), sums)

    def _runs_in_rows(self, group: Ints, rows: Ints, sums: Floats) -> CellSums:
        if self._is_robust:
            return self._by_person(group, rows, sums).in_cells()
        return CellSums.of(rows, sums * self._weight[group])

    def by_person(self, cells: Ints, sums: Floats) -> PersonCells:
        """The same for each person, under sandwich errors."""
        return self._by_person(*self._row_of(cells), sums)

    def _by_person(self, group: Ints, rows: Ints, sums: Floats) -> PersonCells:
        weight = self._weight[group]
        copies = np.ones(len(group)) if self._plan.is_sampled else weight
        return PersonCells.of(self._person[group], rows, sums * weight, copies)

    def _row_of(self, cells: Ints) -> tuple[Ints, Ints]:
        """The group of each cell of the walk, and its row in the result."""
        if not self._is_finer:
            bands = self.grid.size // max(self.grid.groups, 1)
            group, band = np.divmod(cells, bands)
            return group, self._row_group[self.label_of(group)] * bands + band
        group, edges = self.grid.corners(cells)
        return group, self._rows.locate(self._row_group[self.label_of(group)], edges)

    def keys(self, rows: Ints) -> pd.DataFrame:
        """The identifying columns of some rows of the result."""
        return frame_of_cells(self._rows, self._row_labels, CellSums(rows, np.empty((0, 0))), ())

    def frame(self, rows: CellSums) -> pd.DataFrame:
        """The part's share of the result."""
        sums = [*self._plan.sums, *(PERSON_SUMS if self._is_robust else ())]
        frame = frame_of_cells(self._rows, self._row_labels, rows, sums)
        return frame.assign(**{_RECURS: self._recurs})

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

    def rate_lookup(self, rate_at: Callable[[Ints, dict[str, Floats]], Floats]) -> Lookup | None:
        """For `expected_in_chunk`, if the walk is by runs and the labels have few enough cells."""
        grid = replace(self.grid, groups=len(self.labels))
        bands = self._rows.size // max(self._rows.groups, 1)
        is_large = grid.size > max(len(self._duration), _SURELY_FEW_CELLS)
        if self._label is None or is_large or bands > _MOST_DENSE_BANDS:
            return None
        label, edges = grid.corners(np.arange(grid.size))
        return rate_at(label, edges), self._rows.locate(0 * label, edges)

    def expected_in_chunk(self, chunk: slice, lookup: Lookup) -> CellSums | None:
        """The events, expected events and time in the result's rows; None if a rate is lacking.

        This spares sorting the pieces of each run into the reference's many cells.
        """
        if not len(rows := chunk.start + np.flatnonzero(self._at_risk[chunk])):
            return None
        (rates, band), run, event = lookup, self._group[rows], self._event[rows]
        starts = {scale: values[rows] for scale, values in self._starts.items()}
        grid = replace(self.grid, groups=len(self.labels))
        order, steps, ends = steps_in_cells(
            grid, self.label_of(run), starts, self._duration[rows], event
        )
        bands = self._rows.size // self._rows.groups
        base, size = (run - run[0]) * bands, int(run[-1] - run[0] + 1) * bands
        sums, walking = np.zeros((3, size)), base[order]
        sums[0] = sum_by(base[event] + band[ends], np.ones(len(ends)), size)
        for cells, lengths in steps:
            place = walking[: len(cells)] + band[cells]
            np.add.at(sums[1], place, np.where(lengths != 0, rates[cells] * lengths, 0.0))
            np.add.at(sums[2], place, lengths)
        used = np.flatnonzero((sums[0] > 0) | (sums[2] != 0))
        if np.isnan(sums[1, used]).any() or np.isnan(rates[ends]).any():
            return None
        group = run[0] + used // bands
        row = self._row_group[self.label_of(group)] * bands + used % bands
        return self._runs_in_rows(group, row, sums[:, used])

    def sum_chunk(self, chunk: slice) -> CellSums:
        """The events and person-time of the records at risk in a chunk."""
        at_risk = self._at_risk[chunk]
        rows: slice | Ints = chunk if at_risk.all() else chunk.start + np.flatnonzero(at_risk)
        starts = {scale: values[rows] for scale, values in self._starts.items()}
        group, grid, before = self._group[rows], self.grid, 0
        if self._label is not None and len(group):  # a grid of the chunk's own runs is small
            first, size = int(group[0]), int(group[-1] - group[0]) + 1
            group, before = group - first, first * (grid.size // grid.groups)
            grid = replace(grid, groups=size)
        found = sum_in_cells(grid, group, starts, self._duration[rows], self._event[rows])
        return CellSums(found.cells + before, found.sums)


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


def rows_in(rows: pd.DataFrame, table: pd.DataFrame, keys: Sequence[Any]) -> Ints:
    """The place in `table` of each row's keys, all of which it has once."""
    both = pd.DataFrame({name: _joined([table[name], rows[name]]) for name in keys})
    return group_rows(both, keys)[0][len(table) :] if keys else np.zeros(len(rows), dtype=np.intp)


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
