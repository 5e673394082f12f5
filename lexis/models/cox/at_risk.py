"""The records of a Cox model with their strata, and who is at risk at each event time.

Each stratum has its own event times. A `time_index` is a place among all of them, ordered by
stratum and then by time, and a `span` is a slice of these. A shape such as (p, times) counts them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, starts_of_runs
from lexis.core.columns import as_list, column, warn_of_lookalikes
from lexis.core.errors import LexisError, listing
from lexis.core.groups import number_groups, small_strata
from lexis.core.pickling import RECORDS, Absent, Holder
from lexis.core.risksets import RiskSets, followed_stretches, sweep
from lexis.fitting.level_counts import LevelCounts, count_levels
from lexis.fitting.model_info import identifies
from lexis.fitting.readings import Readings, jumps_of
from lexis.fitting.records import Records
from lexis.fitting.set_up import ModelData
from lexis.followup.columns import check_grouping
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import Layout
from lexis.formula.columns import Rows
from lexis.formula.design import Design
from lexis.formula.kinks import Kink
from lexis.predict.paths import Paths


@dataclass(frozen=True, eq=False)
class Strata(Holder):
    """The groups that each have a baseline of their own.

    `labels` has a row for each. `codes` gives each record's, and is None if there is only one.
    """

    labels: pd.DataFrame
    codes: Ints | None

    _RECORDS, _SUMS = ("codes",), ("names", "size")

    @classmethod
    def of(cls, rows: Rows, names: Sequence[str]) -> "Strata":
        """The combinations of the named columns that occur, in sorted order."""
        if not names:
            return cls(pd.DataFrame(index=[0]), None)
        codes, first = number_groups([rows[name] for name in names], len(rows[names[0]]))
        labels = pd.DataFrame({name: rows[name][first] for name in names})
        for name in (name for name in names if labels[name].dtype.kind == "O"):
            warn_of_lookalikes(labels[name].unique(), f"The column {name!r}")
        return cls(labels, codes)

    @cached_property
    def names(self) -> list[str]:
        """The columns that make the strata."""
        return list(self.labels.columns)

    @cached_property
    def size(self) -> int:
        """The number of strata."""
        return len(self.labels)

    def separate(self, groups: Ints) -> bool:
        """Whether no two of the records' `groups` share a stratum, and so a risk set."""
        if self.codes is None:
            return False
        some_group = np.zeros(self.size, dtype=np.intp)
        some_group[self.codes] = groups
        return bool((some_group[self.codes] == groups).all())

    def identify(self, persons: int) -> bool:
        """Whether these are matched sets or the like, whose labels and baselines no pickle has."""
        return identifies(self.size, persons)

    def hidden(self) -> "Strata":
        """The same for a pickle, with their names and number alone."""
        labels: Any = Absent(f"the baseline of each small set of {listing(self.names)}")
        strata = Strata(labels, None)
        vars(strata).update(names=self.names, size=self.size, has_records=False)
        return strata

    def find(self, frame: pd.DataFrame) -> Ints:
        """The stratum of each row to predict for."""
        if not self.names:
            return np.zeros(len(frame), dtype=np.intp)
        known = {key: code for code, key in enumerate(_keys(self.labels))}
        asked = _keys(frame[self.names])
        if unseen := [key for key in asked if key not in known]:
            raise LexisError(
                f"The stratum {self._spell(unseen[0])} was not in the fitted data. Choose from "
                f"{'; '.join(map(self._spell, list(known)[:8]))}{'; ...' * (len(known) > 8)}."
            )
        return np.array([known[key] for key in asked], dtype=np.intp)

    def describe(self, stratum: int) -> str:
        """A stratum in a message, such as " for sex = 1"; nothing if there are no strata."""
        return f" for {self._spell(_keys(self.labels.iloc[[stratum]])[0])}" if self.names else ""

    def _in_pickle(self) -> dict[str, Any]:
        categorical = self.labels.select_dtypes("category").items()
        used = {str(name): values.cat.remove_unused_categories() for name, values in categorical}
        return super()._in_pickle() | {"labels": self.labels.assign(**used)}

    def _spell(self, key: tuple[Any, ...]) -> str:
        return ", ".join(f"{n} = {listing([v])}" for n, v in zip(self.names, key, strict=True))


def read_grouping(follow_up: FollowUp, given: Any, argument: str) -> tuple[str, ...]:
    """Check the columns that divide the risk sets."""
    names = as_list(given)
    if len(names) == len(follow_up) and not all(isinstance(name, str) for name in names):
        raise LexisError(f"{argument} takes names of columns. Add the values with lx.assign.")
    for name in names:
        if not isinstance(name, str) or name != "lex_to":
            column(follow_up.frame, name, argument)
        check_grouping(follow_up, name, argument)
    return tuple(dict.fromkeys(names))


def _keys(frame: pd.DataFrame) -> list[tuple[Any, ...]]:
    return list(zip(*(frame[name].tolist() for name in frame.columns), strict=True))


@dataclass(frozen=True, eq=False)
class AtRisk(Holder):
    """A model's `Records`, with the scale and strata of its baseline and so their risk sets.

    With `scores_at_events`, a cluster's part of the score is that of its events alone.
    """

    records: Records
    scale: str
    strata: Strata
    layout: Layout
    scores_at_events: bool = False

    _RECORDS, _SUMS = ("records",), ("risk", "_stretches")

    @classmethod
    def of(cls, data: ModelData, scale: str, groups: Sequence[str]) -> "AtRisk":
        """The records of a model, with a stratum for each combination of `groups`."""
        assert data.transitions is not None
        records, layout = data.selection.records(), data.transitions.layout
        return cls(records, scale, Strata.of(records.columns, groups), layout)

    @property
    def tolerance(self) -> float:
        """Two times closer than this are the same."""
        return self.layout.tolerance

    @property
    def shortest_gap(self) -> float:
        """Less time than this without anybody at risk is none: dates mean nothing finer."""
        return self.layout.day if self.scale in self.layout.dated else self.tolerance

    @property
    def entry(self) -> Floats:
        """Each record's entry."""
        return self.records.starts[self.scale]

    @property
    def exit(self) -> Floats:
        """Each record's exit."""
        return self.entry + self.records.duration

    @cached_property
    def risk(self) -> RiskSets:
        """The risk sets of all records."""
        return self.sweep(self.entry, self.exit, self.records.events > 0, slice(None))

    @cached_property
    def clusters(self) -> Ints:
        """Each record's cluster, or else its person, numbered from 0."""
        return self.records.cluster_numbers()

    def sets(self, are_copies: bool) -> Ints | None:
        """Each person's cluster, if small strata are to be the clusters."""
        records, codes = self.records, self.strata.codes
        if codes is None:
            return None
        return small_strata(records.person, codes, records.weights if are_copies else None)

    def sweep(self, entry: Floats, exit: Floats, event: Bools, record: Ints | slice) -> RiskSets:
        """The risk sets of some records, or of pieces of them."""
        codes = None if self.strata.codes is None else self.strata.codes[record]
        return sweep(entry, exit, event, codes, tolerance=self.tolerance)

    def scales_at(self, jumps: Sequence[Kink], record: Ints, time_index: Ints) -> dict[str, Floats]:
        """The scales of each `record` at an event time, for a formula with these `jumps`."""
        elapsed = self.risk.times[time_index] - self.entry[record]
        readings = Readings(self.records.columns, jumps, self.tolerance)
        return readings.at_events(self.records.starts, record, elapsed)

    def variables(self, records: Records, jumps: Sequence[Kink], elapsed: Floats | None) -> Rows:
        """Every variable of any records, `elapsed` into each; with None, where each starts."""
        readings, each = Readings(records.columns, jumps, self.tolerance), np.arange(len(records))
        if elapsed is None:
            return {**records.columns, **readings.at_starts(records.starts, each)}
        return {**records.columns, **readings.at_events(records.starts, each, elapsed)}

    def followed(self, stratum: int) -> tuple[Floats, Floats]:
        """The starts and ends of the stretches in which somebody of a stratum is at risk."""
        if not self.has_records:
            return self._stretches[stratum]
        order, edges = self._by_stratum
        members = order[edges[stratum] : edges[stratum + 1]]
        entry = self.entry[members]
        return followed_stretches(entry, entry + self.records.duration[members], self.tolerance)

    @property
    def has_small_sets(self) -> bool:
        """Whether its strata are as good as ids."""
        return self.strata.identify(int(starts_of_runs(self.records.person).sum()))

    def _in_pickle(self) -> dict[str, Any]:
        if self.has_small_sets:
            return {"records": RECORDS, "_stretches": RECORDS, "strata": self.strata.hidden()}
        return super()._in_pickle()

    @cached_property
    def _stretches(self) -> list[tuple[Floats, Floats]]:
        return [self.followed(stratum) for stratum in range(self.strata.size)]

    @cached_property
    def _by_stratum(self) -> tuple[Ints, Ints]:
        if (codes := self.strata.codes) is None:
            return np.arange(len(self.records)), np.array([0, len(self.records)])
        return np.argsort(codes, kind="stable"), np.append(0, np.cumsum(np.bincount(codes)))


def counts_of(design: Design, at_risk: AtRisk, at_start: bool = False) -> LevelCounts:
    """The events and person-time at each level of each factor, as a Cox fit reads time."""

    def cut(records: Records) -> tuple[Ints, Rows, Floats]:
        columns, starts, tolerance = records.columns, records.starts, at_risk.tolerance
        if at_start:
            each, readings = np.arange(len(records)), Readings(columns, jumps_of(design), tolerance)
            return each, readings.at_starts(starts, each), records.duration
        kinks = [kink for kink in design.kinks if not kink.steep]
        middles = Paths.smooth(columns, starts, records.duration, kinks, tolerance).nodes(1)
        return middles.record, middles.times, middles.exposure

    return count_levels(design, at_risk.records, (at_risk.scale, *at_risk.strata.names), cut)
