"""Follow-up as arrays, and the choice of it that a model uses.

`Records` is the one form in which a model sees follow-up or a table. A `Selection` says which of
them are in use: those at risk and complete, stacked if the model asks for `lex_to`.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, starts_of_runs, take_fields
from lexis.core.columns import as_list, caller_variables, column
from lexis.core.errors import LexisError, count, name_ids, worded
from lexis.core.groups import number_groups
from lexis.core.weights import Weights
from lexis.followup.accrual import gain, running_in
from lexis.followup.columns import weights_of
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import Layout, State
from lexis.followup.transitions import Transitions, pair_table
from lexis.formula.columns import Rows, StrayText, clean_column, holds_dates
from lexis.formula.design import NotFinite
from lexis.formula.parse import Formula, parse_formula

_EXAMPLES = 200


@dataclass(frozen=True, eq=False)
class Records:
    """Stretches of follow-up. A record repeats for each destination if it is stacked.

    Attributes
    ----------
    columns
        What is constant along a record.
    starts
        Each scale at entry; NaN where a time-since-state scale has not begun. Accruing columns
        are here too, with their speeds (see `followup/accrual.py`).
    events
        The events at each record's end: 0 or 1, or any count in a table. Not weighted.
    person
        Numbers that rise with the person, within one part of the cohort.
    row
        Each record's position in its follow-up or table, and so in `ids`.
    """

    columns: Rows
    starts: Mapping[str, Floats]
    duration: Floats
    events: Floats
    weights: Floats
    person: Ints
    row: Ints
    ids: Any
    clusters: Any = None

    def __len__(self) -> int:
        return len(self.duration)

    def select(self, index: Any) -> "Records":
        """The records that an index, a mask or a slice picks."""
        return take_fields(self, index, "ids")

    def cases(self) -> "Records":
        """The records that end in an event."""
        return self.select(np.flatnonzero(self.events))

    def name_ids(self, marked: Bools) -> str:
        """Whose the marked records are, for a message."""
        return name_ids(self.ids[self.row[marked]])

    def cluster_numbers(self) -> Ints:
        """Each record's cluster, or else its person, numbered from 0."""
        if self.clusters is None:
            return np.cumsum(starts_of_runs(self.person)) - 1
        return number_groups([self.clusters], len(self), sort=False)[0]

    def reweighted(self, factor: Floats) -> "Records":
        """The records, each standing for `factor` times as many."""
        return replace(self, weights=self.weights * factor)

    def detached(self) -> "Records":
        """The same records without the rest of their part's ids, to keep or to send."""
        return replace(self, ids=self.ids[self.row], row=np.arange(len(self)))

    @classmethod
    def joined(cls, batches: Sequence["Records"]) -> "Records":
        """Detached batches as one, in which each record counts as a person."""
        batches = [batch for batch in batches if len(batch)] or batches[:1]
        if len(batches) == 1:
            return batches[0]
        each = np.arange(sum(map(len, batches)))
        return cls(
            {
                name: _joined([b.columns[name] for b in batches], name)
                for name in batches[0].columns
            },
            {name: _joined([b.starts[name] for b in batches]) for name in batches[0].starts},
            _joined([b.duration for b in batches]),
            _joined([b.events for b in batches]),
            _joined([b.weights for b in batches]),
            each,
            each,
            _joined([np.asarray(b.ids) for b in batches]),
        )

    def at(self, elapsed: Floats | float) -> dict[str, Any]:
        """Every variable, `elapsed` after each record's start."""
        return {**self.columns, **clock_readings(self.starts, elapsed)}

    @contextmanager
    def naming_ids(self) -> Iterator[None]:
        """Say whose records they are, if a factor is not finite on some of these."""
        try:
            yield
        except NotFinite as error:
            if len(error.rows) != len(self):
                raise
            rows = self.select(error.rows).at(0.0)
            remedy = "Correct or shift the values." + worded(
                " If it is a time that starts at 0, leave out at=; a time since a state is 0 "
                "until that state is entered."
            )
            if any(v.dtype.kind == "f" and np.isneginf(v).any() for v in rows.values()):
                remedy = (
                    "Some values are -inf, which in a table is the band below the first break. "
                    "Use band(), or breaks that begin before the follow-up does."
                )
            raise LexisError(
                f"{error.factor} is missing or infinite in at least "
                f"{count(int(error.rows.sum()), 'record')} "
                f"({self.name_ids(error.rows)}), as log(0) would be. {remedy}"
            ) from None


def _joined(parts: Sequence[Any], name: str = "") -> Any:
    if not any(isinstance(part, pd.Categorical) for part in parts):
        return np.concatenate(parts)
    try:
        union = pd.api.types.union_categoricals(list(parts), ignore_order=True)
    except TypeError:
        raise LexisError(
            f"The column {name!r} holds text in some partitions and numbers in others. Give it "
            "one type in build, as with rows.astype."
        ) from None
    return union.as_ordered() if parts[0].ordered else union


def clock_readings(starts: Mapping[str, Floats], elapsed: Floats | float) -> dict[str, Floats]:
    """The scales as a formula sees them: a clock that has not begun stays at 0."""
    readings = {}
    for scale in running_in(starts):
        readings[scale] = reading = starts[scale] + gain(starts, scale, elapsed)
        if np.isnan(reading.sum()):
            reading[np.isnan(reading)] = 0.0
    return readings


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
    keys
        The columns that only tell groups apart, and are never shown. They may hold dates.
    """

    columns: tuple[str, ...]
    labels: Collection[str] = ()
    weights: Weights | None = None
    cluster: str | None = None
    scale: str | None = None
    keys: Collection[str] = ()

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

    Attributes
    ----------
    source
        Every row, whether it is in use or not.
    rows, events, destinations
        Those in use (None for all), with their events and, if they are stacked, their `lex_to`.
    at_risk, missing
        Mark the source's rows that are at risk, and for each column those that lack it.
    stacked, unstacked
        The transitions that records repeat for, and the source's rows whose state has none.
    weighting
        What the weights were read from, if there are any.
    """

    source: Records
    rows: Ints | None
    events: Floats | Bools
    at_risk: Bools
    missing: Mapping[str, Bools] = field(default_factory=dict)
    weighting: Weights | None = None
    destinations: Any = None
    stacked: tuple[tuple[State, State], ...] = ()
    unstacked: Bools | None = None

    @classmethod
    def of(cls, records: Records) -> "Selection":
        """All of some records."""
        return cls(records, None, records.events, np.ones(len(records), dtype=bool))

    def __len__(self) -> int:
        return len(self.events)

    def person_starts(self) -> Bools:
        """Marks the first selected record of each person."""
        person = self.source.person
        return starts_of_runs(person if self.rows is None else person[self.rows])

    def records(self, which: slice | Ints = slice(None)) -> Records:
        """Some of the selected records, by default all."""
        records = self.source.select(which if self.rows is None else self.rows[which])
        stacked = {} if self.destinations is None else {"lex_to": self.destinations[which]}
        return replace(
            records,
            columns={**records.columns, **stacked},
            events=self.events[which].astype(float),
            weights=np.ascontiguousarray(records.weights),
            person=records.person.astype(np.intp),
            row=records.row.astype(np.intp),
        )

    def scattered(self, which: Ints) -> Records:
        """Records from anywhere, each counted as a person."""
        return replace(self.records(which), person=np.arange(len(which)))

    def examples(self) -> Records:
        """Records from all over, and those with the extremes of each variable."""
        picks = [np.arange(0, len(self), max(len(self) // _EXAMPLES, 1))]
        for values in self.source.columns.values() if len(self) else ():
            numbers = values.codes if isinstance(values, pd.Categorical) else values
            numbers = numbers if self.rows is None else numbers[self.rows]
            picks.append(np.array([numbers.argmin(), numbers.argmax()]))
        return self.scattered(np.unique(np.concatenate(picks)))


def formula_for(text: str, columns: Collection[Any], layout: Layout) -> Formula:
    """Parse a formula for follow-up with these columns, with the caller's variables."""
    margins = {name: layout.tolerance * how.slowest for name, how in layout.accruing.items()}
    return parse_formula(text, [*columns, "lex_to"], layout.running, caller_variables(), margins)


def select_follow_up(follow_up: FollowUp, transitions: Transitions, needs: Needs) -> Selection:
    """Select from one part of a cohort. Whoever calls reports what is left out."""
    frame, layout = follow_up.frame, follow_up.layout
    fixed = [name for name in needs.columns if name not in (*layout.running, "lex_to")]
    columns, missing = _read_columns(frame, fixed, needs, follow_up.ids)
    if needs.scale is not None and needs.scale in layout.since:
        missing[needs.scale] = np.isnan(follow_up.start(needs.scale))
    weights = weights_of(follow_up, needs.weights) if needs.weights else None
    at_risk, keep = _complete(transitions.at_risk(follow_up), missing, weights)
    source = _source(
        columns,
        follow_up.starts(needs.columns),
        follow_up.duration,
        transitions.events(follow_up),
        weights,
        follow_up.first_of_person,
        follow_up.ids,
        _read_clusters(frame, needs.cluster, follow_up.ids),
    )
    if "lex_to" not in needs.columns:
        rows = None if keep.all() else np.flatnonzero(keep)
        events = source.events if rows is None else source.events[rows]
        return Selection(source, rows, events, at_risk, missing, needs.weights)
    # Each kept record comes once for each destination that its state is paired with.
    stacked = transitions.stacked(by_state="lex_state" in needs.columns)
    possible = pair_table(layout, stacked)[follow_up.state]
    rows, codes = np.nonzero(possible & keep[:, None])
    destinations = layout.labelled(codes.astype(follow_up.state.dtype))
    events, unstacked = follow_up.next_state[rows] == codes, keep & ~possible.any(axis=1)
    return Selection(
        source, rows, events, at_risk, missing, needs.weights, destinations, stacked, unstacked
    )


def select_table(
    table: pd.DataFrame, events: Floats, exposure: Floats, scales: Collection[str], needs: Needs
) -> Selection:
    """Select from a plain table, in which each row is a person named by its label."""
    ids = table.index.to_flat_index().array
    columns, missing = _read_columns(table, needs.columns, needs, None)
    weights = needs.weights.read(table, ids) if needs.weights else None
    at_risk, keep = _complete(exposure > 0, missing, weights)
    rows = np.flatnonzero(keep)
    if text := [s for s in scales if s in columns and columns[s].dtype.kind not in "iuf"]:
        raise LexisError(f"The time scale {text[0]!r} must hold numbers: each band's left edge.")
    source = _source(
        {name: values for name, values in columns.items() if name not in scales},
        {name: columns[name].astype(float) for name in scales if name in columns},
        exposure,
        events,
        weights,
        np.ones(len(table), dtype=bool),
        ids,
        _read_clusters(table, needs.cluster, ids, own=None),
    )
    return Selection(source, rows, events[rows], at_risk, missing, needs.weights)


def _source(
    columns: Rows,
    starts: Mapping[str, Floats],
    duration: Floats,
    events: Any,
    weights: Floats | None,
    first_of_person: Bools,
    ids: Any,
    clusters: Any,
) -> Records:
    """Every row, in little memory of its own: with narrow integers, and one weight for all."""
    size = len(duration)
    kind: Any = np.int32 if size < 2**31 else np.intp
    weights = np.broadcast_to(1.0, size) if weights is None else weights
    person, row = np.cumsum(first_of_person, dtype=kind), np.arange(size, dtype=kind)
    return Records(columns, starts, duration, events, weights, person, row, ids, clusters)


def _read_columns(
    frame: pd.DataFrame, names: Collection[str], needs: Needs, ids: Any
) -> tuple[dict[str, Any], dict[str, Bools]]:
    columns, missing = {}, {}
    for name in names:
        values = column(frame, name, "a variable")
        if name in needs.keys and holds_dates(values):
            values = values.astype("category")
        try:
            columns[name], absent = clean_column(values, name in needs.labels)
        except StrayText as error:
            if ids is None:
                raise
            raise error.for_ids(ids) from None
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
