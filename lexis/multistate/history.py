"""Covariates that follow the history: counts of entries, and a scale's value at the last move."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, listing, name_ids, unknown
from lexis.followup.records import RESERVED_COLUMNS, Layout, State


@dataclass(frozen=True)
class Tracked:
    """The states or events that each of `counts` counts, and the scale of each of `at_entry`.

    The `fixed` columns followed the history in the data, but are not to in the model.
    """

    counts: Mapping[str, tuple[State, ...]] = field(default_factory=dict)
    at_entry: Mapping[str, str] = field(default_factory=dict)
    fixed: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        """All the columns."""
        return [*self.counts, *self.at_entry]

    def changes(self, name: str, destination: State) -> bool:
        """Whether a transition to this state or event changes a column."""
        return name in self.at_entry or destination in self.counts[name]

    def after(
        self, name: str, values: Floats, changed: Bools, clocks: Mapping[str, Floats]
    ) -> Floats:
        """A column after transitions, at which the `clocks` have not yet restarted."""
        new = values + 1 if name in self.counts else np.nan_to_num(clocks[self.at_entry[name]])
        return np.where(changed, new, values)

    def at_start(
        self,
        frame: pd.DataFrame,
        argument: str,
        state: Sequence[State],
        clocks: Mapping[str, Floats],
        unknowable: Mapping[str, Bools],
    ) -> pd.DataFrame:
        """The rows with every column filled in, but for an error where that is `unknowable`."""
        columns = {}
        for name in self.names:
            values = _numbers(frame, name, argument)
            missing = np.isnan(values)
            if name in self.counts:
                first = np.array([own in self.counts[name] for own in state], dtype=float)
                # A count that is given and missing may be anything.
                lacking = missing & (unknowable[name] | (name in frame.columns))
                lacking |= (values < first) | (np.nan_to_num(values, posinf=0.5) % 1 > 0)
                what = (
                    f"the number of entries to {listing(self.counts[name])}, with the present one"
                )
            else:
                first = np.nan_to_num(clocks[self.at_entry[name]])
                lacking = (missing & unknowable[name]) | np.isinf(values)
                what = f"the value of {self.at_entry[name]!r} when the present stay began"
            if lacking.any():
                rows: Ints = np.flatnonzero(lacking)
                raise LexisError(
                    f"{name!r} is missing or impossible in {name_ids(rows, 'row')} of {argument}. "
                    f"Give {what}."
                )
            values = np.where(missing, first, values)
            columns[name] = values.astype(int) if name in self.counts else values
        return frame.assign(**columns)


def read_tracked(
    counts: Any,
    at_entry: Any,
    fixed: Any,
    labels: Collection[State],
    scales: Collection[str],
    layouts: Sequence[Layout],
) -> Tracked:
    """Check the arguments `counts`, `at_entry` and `fixed`."""
    for argument, given, example in (
        ("counts", counts, "{'episodes': 'Ill'}"),
        ("at_entry", at_entry, "{'age_at_entry': 'age'}"),
    ):
        if given is not None and not isinstance(given, Mapping):
            raise LexisError(f"{argument} is a mapping from columns, as in {argument}={example}.")
    counted = {name: tuple(as_list(states)) for name, states in (counts or {}).items()}
    tracked = Tracked(counted, dict(at_entry or {}), tuple(as_list(fixed)))
    for name in tracked.names:
        taken = name in (*scales, *RESERVED_COLUMNS, "lex_to") or tracked.names.count(name) > 1
        if taken or not isinstance(name, str):
            raise LexisError(
                f"{name!r} cannot follow the history: it must name a covariate, once, and not a "
                "time scale or a column of the follow-up's own. Choose another name."
            )
    for name, states in counted.items():
        for state in states or (None,):
            if state not in labels:
                raise unknown("state", state, labels, "(given in counts)")
        for theirs in (layout.counts.get(name, states) for layout in layouts):
            if set(theirs) != set(states):
                raise LexisError(
                    f"{name!r} counts entries to {listing(theirs)} in the data of a fit, and to "
                    f"{listing(states)} in counts. Give the same states."
                )
    for scale in tracked.at_entry.values():
        if not isinstance(scale, str) or scale not in scales:
            raise unknown("time scale", scale, scales, "(given in at_entry; see scales=)")
    return tracked


def _numbers(frame: pd.DataFrame, name: str, argument: str) -> Floats:
    if name not in frame.columns:
        return np.full(len(frame), np.nan)
    column = frame[name]
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    if (numbers.isna() & column.notna()).any():
        raise LexisError(f"{name!r} follows the history, so {argument} must give it as numbers.")
    return numbers.to_numpy(float, na_value=np.nan)
