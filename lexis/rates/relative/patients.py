"""Follow-up since a diagnosis, with the life lines that lead from there to each record."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints, starts_of_runs, sum_by, sums_before
from lexis.core.errors import LexisError, name_ids
from lexis.followup.cutter import Pieces
from lexis.followup.records import FollowUp
from lexis.rates.reference.coverage import cells_at, report_uncovered
from lexis.rates.reference.lookup import Reference

_TIME = "lex_dur"  # the position on the scale of analysis, under a name that no scale can have
_LARGEST_CUMULATIVE = 20  # beyond it, one weight would round the others away


class Walk(NamedTuple):
    """Pieces at risk within one cell of the table, and the cumulative rate at records' ends."""

    record: Ints
    start: Floats
    cumulative: Floats
    rate: Floats
    at_entry: Floats
    at_exit: Floats


@dataclass(frozen=True, eq=False)
class Patients:
    """Records at risk from `entry` to `exit`, by person and time.

    Attributes
    ----------
    rows
        Their places in `follow_up`.
    since
        Where the line that leads to each begins: at the origin, or at the person's last exit.
    starts
        The position there on each of the table's scales.
    """

    follow_up: FollowUp
    reference: Reference
    rows: Ints
    person: Ints
    stratum: Ints
    since: Floats
    entry: Floats
    exit: Floats
    died: Bools
    starts: Mapping[str, Floats]

    @classmethod
    def of(
        cls, follow_up: FollowUp, reference: Reference, scale: str, died: Bools, weighted: bool
    ) -> "Patients":
        """The records on which `scale` runs. Only weights need the time before an entry."""
        rows = np.flatnonzero(~np.isnan(follow_up.start(scale)))
        entry, leave = follow_up.start(scale)[rows], follow_up.end(scale)[rows]
        person, tolerance = follow_up.person[rows], follow_up.layout.tolerance
        since = np.where(starts_of_runs(person), 0.0, np.roll(leave, 1))
        if (back := entry < since - tolerance).any():
            raise LexisError(
                f"The scale {scale!r} is negative or restarts for "
                f"{name_ids(follow_up.ids[rows[back]])}. Relative survival needs the time since "
                "one origin, such as the diagnosis."
            )
        since = np.where(weighted & (entry > since + tolerance), since, entry)
        starts = {s: follow_up.start(s)[rows] - (entry - since) for s in reference.breaks}
        stratum = reference.strata(follow_up.frame)[rows]
        return cls(
            follow_up, reference, rows, person, stratum, since, entry, leave, died[rows], starts
        )

    @property
    def tolerance(self) -> float:
        """Two times closer than this are the same."""
        return self.follow_up.layout.tolerance

    def select(self, which: Any) -> "Patients":
        """Some of the records: whole persons, or their earliest records."""
        names = ("rows", "person", "stratum", "since", "entry", "exit", "died")
        arrays = {name: getattr(self, name)[which] for name in names}
        return replace(self, starts={s: at[which] for s, at in self.starts.items()}, **arrays)

    def until(self, time: float) -> "Patients":
        """Censored at a time, so that the table need not reach further."""
        kept = self.select(self.entry < time - self.tolerance)
        later = kept.exit > time + self.tolerance
        return replace(kept, exit=np.where(later, time, kept.exit), died=kept.died & ~later)

    def walk(self, chunk: slice, weighted: bool) -> Walk:
        """Follow whole persons through the table."""
        own, reference = self.select(chunk), self.reference
        size, late = len(own.rows), np.flatnonzero(own.since < own.entry)
        # A record that is entered late is two lines: one not at risk, and then its own.
        record = np.insert(np.arange(size), late, late)
        at_risk = np.insert(np.ones(size, dtype=bool), late, False)
        begin = np.where(at_risk, own.entry[record], own.since[record])
        end = np.where(at_risk, own.exit[record], own.entry[record])
        starts = {s: at[record] + (begin - own.since[record]) for s, at in own.starts.items()}
        whole = Pieces.whole({**starts, _TIME: begin}, end - begin)
        pieces = whole.split(reference.breaks, self.tolerance)
        record, at_risk = record[pieces.record], at_risk[pieces.record]
        rate = reference.at(own.stratum[record], pieces.starts)
        if (lacking := np.isnan(rate)).any():
            own.refuse_uncovered(pieces.select(lacking), record[lacking], at_risk[lacking])

        steps = rate * pieces.duration
        cumulative = sums_before(steps, starts_of_runs(own.person[record]))
        time = pieces.starts[_TIME]
        if len(late):
            record, time, cumulative, rate, steps = (
                values[at_risk] for values in (record, time, cumulative, rate, steps)
            )
        at_entry = cumulative[starts_of_runs(record)]
        at_exit = at_entry + sum_by(record, steps, size)
        if weighted and (ancient := at_exit > _LARGEST_CUMULATIVE).any():
            raise LexisError(
                f"At the reference rates, {name_ids(self.follow_up.ids[own.rows[ancient]])} had "
                "less than one chance in 400 million of living so long. Check for deaths that were "
                "not recorded, and what the rates are per: those per 100,000 need "
                "ReferenceRates(..., per=100_000), and yearly ones, beside follow-up in days that "
                "has no unit, per=365.25."
            )
        return Walk(record, time, cumulative, rate, at_entry, at_exit)

    def refuse_uncovered(self, pieces: Pieces, record: Ints, at_risk: Bools) -> None:
        """Name the persons and cells of pieces that have no rate."""
        rows = self.rows[record]
        covariates = self.follow_up.frame[list(self.reference.levels)].take(rows)
        cells = cells_at(self.reference, covariates, pieces.starts)
        earlier = "" if at_risk.all() else "The weights need rates from the origin, before entry. "
        note = f"{earlier}outside='drop' does not apply here: to leave time out, use lx.window."
        report_uncovered(self.reference, cells, name_ids(self.follow_up.ids[rows]), note)
