"""A batch of the records that a model is fitted to, as arrays."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints, starts_of_runs
from lexis.core.errors import LexisError, count, name_ids
from lexis.core.fields import take_fields
from lexis.core.groups import number_groups
from lexis.followup.accrual import gain, running_in
from lexis.formula.columns import Rows
from lexis.formula.factors import NotFinite


@dataclass(frozen=True, eq=False)
class RecordBatch:
    """Records with complete covariates; a record repeats for each destination if it is stacked.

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

    def select(self, index: Any) -> "RecordBatch":
        """The records that an index, a mask or a slice picks."""
        return take_fields(self, index, "ids")

    def cluster_numbers(self) -> Ints:
        """Each record's cluster, or else its person, numbered from 0."""
        if self.clusters is None:
            return np.cumsum(starts_of_runs(self.person)) - 1
        return number_groups([self.clusters], len(self), sort=False)[0]

    def reweighted(self, factor: Floats) -> "RecordBatch":
        """The records, each standing for `factor` times as many."""
        return replace(self, weights=self.weights * factor)

    def detached(self) -> "RecordBatch":
        """The same records without the rest of their part's ids, to keep or to send."""
        return replace(self, ids=self.ids[self.row], row=np.arange(len(self)))

    @classmethod
    def joined(cls, batches: Sequence["RecordBatch"]) -> "RecordBatch":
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
            remedy = (
                "Correct or shift the values. If it is a time that starts at 0, leave out at=; "
                "a time since a state is 0 until that state is entered."
            )
            if any(v.dtype.kind == "f" and np.isneginf(v).any() for v in rows.values()):
                remedy = (
                    "Some values are -inf, which in a table is the band below the first break. "
                    "Use band(), or breaks that begin before the follow-up does."
                )
            raise LexisError(
                f"{error.factor} is missing or infinite in at least "
                f"{count(int(error.rows.sum()), 'record')} "
                f"({name_ids(self.ids[self.row[error.rows]])}), as log(0) would be. {remedy}"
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
