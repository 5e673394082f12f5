"""The records of a Cox model, placed on the baseline's scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints, expand_ranges, starts_of_runs
from lexis.core.matched import small_strata
from lexis.core.pickling import RECORDS, Holder
from lexis.core.risksets import RiskSets, followed_stretches, sweep
from lexis.followup.records import Layout
from lexis.models.cox.strata import Strata
from lexis.models.data.batches import RecordBatch
from lexis.models.data.set_up import ModelData
from lexis.models.nesting import SAMPLED, Sample, telling_records


@dataclass(frozen=True, eq=False)
class AtRisk(Holder):
    """The records in use. `source_size` counts all records of the follow-up, in use or not."""

    records: RecordBatch
    scale: str
    strata: Strata
    layout: Layout
    source_size: int

    _RECORDS, _SUMS = ("records",), ("risk", "_stretches")

    @classmethod
    def of(cls, data: ModelData, scale: str, groups: Sequence[str]) -> "AtRisk":
        """The records of a model, with a stratum for each combination of `groups`."""
        assert data.transitions is not None
        records, layout = data.selection.records(), data.transitions.layout
        return cls(records, scale, Strata.of(records.columns, groups), layout, len(records.ids))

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

    def sample(self, records: RecordBatch) -> Sample:
        """Some members of some risk sets: of all that are small, and few that are large."""
        ranges, slots = self.risk.ranges, self.risk.size
        sizes = float((ranges.stop - ranges.first).sum())
        some = np.arange(len(records)) if sizes <= 20 * len(records) else telling_records(records)
        some = some[ranges.stop[some] > ranges.first[some]]
        pairs = float((ranges.stop - ranges.first)[some].sum())
        chosen = np.arange(0, slots, max(int(pairs // (10 * SAMPLED)), 1))
        first, stop = (np.searchsorted(chosen, end[some]) for end in (ranges.first, ranges.stop))
        member, place = expand_ranges(first, stop)
        record, slot = some[member], chosen[place]
        return Sample(record, self.risk.times[slot] - self.entry[record], slot)

    def followed(self, stratum: int) -> tuple[Floats, Floats]:
        """The starts and ends of the stretches in which somebody of a stratum is at risk."""
        if not self.has_records:
            return self._stretches[stratum]
        order, edges = self._by_stratum
        members = order[edges[stratum] : edges[stratum + 1]]
        entry = self.entry[members]
        return followed_stretches(entry, entry + self.records.duration[members], self.tolerance)

    def at_risk_again(self) -> Any:
        """The ids of those who go on after an event, with the clock running and no column changed.

        A model that knows of earlier events, by a stratum or a covariate, has none.
        """
        records = self.records
        ended = np.flatnonzero(records.events > 0)
        after = np.searchsorted(records.row, records.row[ended], side="right")
        ended, after = ended[after < len(records)], after[after < len(records)]
        again = records.person[ended] == records.person[after]
        again &= self.entry[after] >= self.exit[ended] - self.tolerance
        for name, values in records.columns.items():
            if name != "lex_to":
                again &= np.asarray(values[ended] == values[after], dtype=bool)
        return records.ids[records.row[ended[again]]]

    @property
    def has_strata_by_person(self) -> bool:
        """Whether no two persons share a stratum."""
        if (codes := self.strata.codes) is None:
            return False
        member = np.zeros(self.strata.size, dtype=np.intp)
        member[codes] = self.records.person
        return bool((member[codes] == self.records.person).all())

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
