"""Which records a model uses: those at risk and complete, stacked if it asks for `lex_to`."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, starts_of_runs
from lexis.core.caller import caller_variables
from lexis.core.columns import as_list, column
from lexis.core.errors import LexisError, count, name_ids
from lexis.core.weights import Weights
from lexis.followup.alignment import weights_of
from lexis.followup.records import FollowUp, Layout, State
from lexis.followup.transitions import Arrows, Transitions, pair_table
from lexis.formula.columns import Rows, StrayText, clean_column, take_rows
from lexis.formula.parse import Formula, parse_formula
from lexis.models.data.batches import RecordBatch

_EXAMPLES = 200


@dataclass(frozen=True, eq=False)
class Needs:
    """What a model takes from follow-up.

    Attributes
    ----------
    columns
        The variables of the formula and any others, such as strata. A record that lacks one is
        left out. Those in `labels` are never used as numbers.
    scale
        That of a baseline. If it is a time since a state, it must have begun.
    """

    columns: tuple[str, ...]
    labels: Collection[str] = ()
    weights: Weights | None = None
    cluster: str | None = None
    scale: str | None = None

    @classmethod
    def of(
        cls, formula: Formula, *more: str, groups: Collection[str] = (), **options: Any
    ) -> "Needs":
        """The columns of a formula, those that make `groups`, and `more`."""
        columns = dict.fromkeys([*formula.columns, *groups, *more, *as_list(options.get("scale"))])
        labels = formula.label_columns | (set(groups) - set(formula.columns))
        return cls(tuple(columns), labels, **options)


@dataclass(frozen=True, eq=False)
class Selection:
    """The records in use, of one part of a cohort or of a table. Copies are made batch by batch.

    `columns` to `clusters` cover every row of the source; `rows` picks from them (None for all).
    `events` and `destinations` go with `rows`. `missing` marks, for each column, the rows that lack
    it, `at_risk` those that would otherwise be used, and `event_rows` those that end in an event.
    `stacked` has the transitions that records are repeated for, and `unstacked` marks the rows that
    are left out because their state has none. `weighting` is what `weights` were read from.
    """

    columns: Rows
    starts: Mapping[str, Floats]
    duration: Floats
    weights: Floats | None
    first_of_person: Bools
    ids: Any
    clusters: Any
    rows: Ints | None
    events: Floats | Bools
    event_rows: Floats | Bools
    at_risk: Bools
    destinations: Any = None
    missing: Mapping[str, Bools] = field(default_factory=dict)
    stacked: tuple[tuple[State, State], ...] = ()
    unstacked: Bools | None = None
    weighting: Weights | None = None

    @classmethod
    def of(cls, records: RecordBatch) -> "Selection":
        """All of some detached records."""
        return cls(
            columns=records.columns,
            starts=records.starts,
            duration=records.duration,
            weights=records.weights,
            first_of_person=starts_of_runs(records.person),
            ids=records.ids,
            clusters=records.clusters,
            rows=None,
            events=records.events,
            event_rows=records.events,
            at_risk=np.ones(len(records), dtype=bool),
        )

    def __len__(self) -> int:
        return len(self.events)

    def person_starts(self) -> Bools:
        """Marks the first selected record of each person."""
        if self.rows is None:
            return self.first_of_person
        return starts_of_runs(np.cumsum(self.first_of_person)[self.rows])

    def records(self, part: slice = slice(None)) -> RecordBatch:
        """A run of the selected records."""
        index = part if self.rows is None else self.rows[part]
        row = np.arange(*part.indices(len(self))) if isinstance(index, slice) else index
        span = slice(row[0], row[-1] + 1) if len(row) else slice(0, 0)
        person = np.cumsum(self.first_of_person[span], dtype=np.intp)[row - span.start]
        return self._records(part, index, row, person)

    def scattered(self, which: Ints) -> RecordBatch:
        """Records from anywhere, each counted as a person."""
        row = which if self.rows is None else self.rows[which]
        return self._records(which, row, row, np.arange(len(row)))

    def examples(self) -> RecordBatch:
        """Records from all over, and those with the extremes of each variable."""
        picks = [np.arange(0, len(self), max(len(self) // _EXAMPLES, 1))]
        for values in self.columns.values() if len(self) else ():
            numbers = values.codes if isinstance(values, pd.Categorical) else values
            numbers = numbers if self.rows is None else numbers[self.rows]
            picks.append(np.array([numbers.argmin(), numbers.argmax()]))
        return self.scattered(np.unique(np.concatenate(picks)))

    def _records(self, which: Any, index: Any, row: Ints, person: Ints) -> RecordBatch:
        columns = take_rows(self.columns, index)
        if self.destinations is not None:
            columns["lex_to"] = self.destinations[which]
        return RecordBatch(
            columns=columns,
            starts=take_rows(self.starts, index),
            duration=self.duration[index],
            events=self.events[which].astype(float),
            weights=np.ones(len(row)) if self.weights is None else self.weights[index],
            person=person,
            row=row,
            ids=self.ids,
            clusters=None if self.clusters is None else self.clusters[index],
        )


def formula_for(text: str, columns: Collection[Any], layout: Layout) -> Formula:
    """Parse a formula for follow-up with these columns, with the caller's variables."""
    margins = {name: layout.tolerance * how.slowest for name, how in layout.accruing.items()}
    return parse_formula(text, [*columns, "lex_to"], layout.running, caller_variables(), margins)


def select_follow_up(follow_up: FollowUp, transitions: Transitions, needs: Needs) -> Selection:
    """Select from one part of a cohort. Whoever calls reports what is left out."""
    frame, layout = follow_up.frame, follow_up.layout
    fixed = [name for name in needs.columns if name not in (*layout.running, "lex_to")]
    columns, missing = _read_columns(frame, fixed, needs.labels, follow_up.ids)
    if needs.scale is not None and needs.scale in layout.since:
        missing[needs.scale] = np.isnan(follow_up.start(needs.scale))
    weights = weights_of(follow_up, needs.weights) if needs.weights else None
    at_risk, keep = _complete(transitions.at_risk(follow_up), missing, weights)
    event_rows = transitions.events(follow_up)
    rows = None if keep.all() else np.flatnonzero(keep)
    events, destinations = event_rows if rows is None else event_rows[rows], None
    stacked: tuple[tuple[State, State], ...] = ()
    unstacked = None
    if "lex_to" in needs.columns:
        stacked = transitions.stacked(by_state="lex_state" in needs.columns)
        unstacked = keep & ~layout.among(tuple(origin for origin, _ in stacked))[follow_up.state]
        rows, codes = _stack(follow_up, stacked, keep)
        events, destinations = follow_up.next_state[rows] == codes, layout.labelled(codes)
    return Selection(
        columns=columns,
        starts=follow_up.starts(needs.columns),
        duration=follow_up.duration,
        weights=weights,
        first_of_person=follow_up.first_of_person,
        ids=follow_up.ids,
        clusters=_read_clusters(frame, needs.cluster, follow_up.ids),
        rows=rows,
        events=events,
        event_rows=event_rows,
        at_risk=at_risk,
        destinations=destinations,
        missing=missing,
        stacked=stacked,
        unstacked=unstacked,
        weighting=needs.weights,
    )


def select_table(
    table: pd.DataFrame, events: Floats, exposure: Floats, scales: Collection[str], needs: Needs
) -> Selection:
    """Select from a plain table, in which each row is a person named by its label."""
    ids = table.index.to_flat_index().array
    columns, missing = _read_columns(table, needs.columns, needs.labels, None)
    weights = needs.weights.read(table, ids) if needs.weights else None
    at_risk, keep = _complete(exposure > 0, missing, weights)
    rows = np.flatnonzero(keep)
    if text := [s for s in scales if s in columns and columns[s].dtype.kind not in "iuf"]:
        raise LexisError(f"The time scale {text[0]!r} must hold numbers: each band's left edge.")
    return Selection(
        columns={name: values for name, values in columns.items() if name not in scales},
        starts={name: columns[name].astype(float) for name in scales if name in columns},
        duration=exposure,
        weights=weights,
        first_of_person=np.ones(len(table), dtype=bool),
        ids=ids,
        clusters=_read_clusters(table, needs.cluster, ids, own=None),
        rows=rows,
        events=events[rows],
        event_rows=events,
        at_risk=at_risk,
        missing=missing,
        weighting=needs.weights,
    )


def _read_columns(
    frame: pd.DataFrame, names: Collection[str], labels: Collection[str], ids: Any
) -> tuple[dict[str, Any], dict[str, Bools]]:
    columns, missing = {}, {}
    for name in names:
        try:
            columns[name], absent = clean_column(column(frame, name, "a variable"), name in labels)
        except StrayText as error:
            if ids is None:
                raise
            whose = f"The rows are those of lx.data, for {name_ids(ids[error.args[1]])}."
            raise LexisError(f"{error} {whose}") from None
        if absent is not None:
            missing[name] = absent
    return columns, missing


def _read_clusters(frame: pd.DataFrame, name: str | None, ids: Any, own: Any = "lex_id") -> Any:
    """Each row's cluster; None if there are none, or if the persons are the clusters."""
    if name is None or (isinstance(name, str) and name == own):
        return None
    clusters = column(frame, name, "cluster")
    if (absent := clusters.isna().to_numpy()).any():
        raise LexisError(
            f"The cluster column {name!r} is missing in {count(int(absent.sum()), 'record')} "
            f"({name_ids(ids[absent])}). Fill it in, or leave these records out."
        )
    return clusters.array


def _complete(
    at_risk: Bools, missing: Mapping[str, Bools], weights: Floats | None
) -> tuple[Bools, Bools]:
    at_risk = keep = at_risk if weights is None else at_risk & (weights > 0)
    for absent in missing.values():
        keep = keep & ~absent
    return at_risk, keep


def _stack(follow_up: FollowUp, pairs: Arrows, keep: Bools) -> tuple[Ints, Ints]:
    """Each kept record once for each destination that its state is paired with."""
    possible = pair_table(follow_up.layout, pairs)
    rows, codes = np.nonzero(possible[follow_up.state] & keep[:, None])
    return rows, codes.astype(follow_up.state.dtype)
