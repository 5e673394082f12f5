"""Cutting records into the pieces along which a formula of time is constant, or smooth."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lexis.core.arrays import Floats, Ints, expand_ranges
from lexis.core.chunks import slices_by_cost
from lexis.core.errors import LexisError
from lexis.core.ranges import Ranges
from lexis.core.risksets import RiskSets
from lexis.followup.cutter import Pieces
from lexis.formula.columns import Rows, take_rows
from lexis.formula.kinks import Kink
from lexis.formula.parse import Formula
from lexis.formula.smooths import SMOOTHS
from lexis.formula.terms import SETTLERS, band
from lexis.models.cox.at_risk import AtRisk
from lexis.models.data.batches import RecordBatch, clock_readings
from lexis.models.predict.paths import Paths
from lexis.models.readings import Readings

PAIRS_AT_ONCE = 2**17
MANY_PAIRS = 1_000_000
_MOST_PIECES_A_RECORD = 25


@dataclass(frozen=True, eq=False)
class Pairs:
    """Each record with each of a run of slots in which it is at risk, and the scales there."""

    record: Ints
    slot: Ints
    readings: dict[str, Floats]


@dataclass(frozen=True, eq=False)
class RiskPieces:
    """The records cut at kinks, without the pieces that meet no event time."""

    spans: Pieces
    risk: RiskSets

    def rows(self, columns: Rows) -> Rows:
        """Every variable, in the middle of each piece."""
        middles = clock_readings(self.spans.starts, self.spans.duration / 2)
        return take_rows(columns, self.spans.record) | middles


def slot_runs(at_risk: Ints, slots: slice) -> list[slice]:
    """Runs of some slots whose pairs fit in a chunk, given the number at risk in every slot."""
    runs = slices_by_cost(at_risk[slots], PAIRS_AT_ONCE)
    return [slice(slots.start + run.start, slots.start + run.stop) for run in runs]


def has_many_pairs(at_risk: AtRisk) -> bool:
    """Whether listing each record at each event time costs more than going by pieces."""
    pairs = int((at_risk.risk.ranges.stop - at_risk.risk.ranges.first).sum())
    return pairs > max(MANY_PAIRS, _MOST_PIECES_A_RECORD * len(at_risk.records))


def pairs_in(at_risk: AtRisk, slots: slice, kinks: Sequence[Kink]) -> Pairs:
    """The pairs of a run of slots."""
    records, first, stop = at_risk.records, at_risk.risk.ranges.first, at_risk.risk.ranges.stop
    present = np.flatnonzero((first < slots.stop) & (stop > slots.start))
    owner, slot = expand_ranges(
        np.maximum(first[present], slots.start), np.minimum(stop[present], slots.stop)
    )
    record = present[owner]
    elapsed = at_risk.risk.times[slot] - at_risk.entry[record]
    readings = Readings(records.columns, kinks, at_risk.tolerance)
    return Pairs(record, slot, readings.at_events(records.starts, record, elapsed))


def has_only_bands(formula: Formula) -> bool:
    """Whether time enters through bands of the scales themselves, and in no other way."""
    return all(
        factor.step is not None
        and factor.step.function is band
        and factor.step.arguments[0].bare_column is not None
        for factor in formula.factors.values()
        if set(factor.expression.variables) & set(formula.scales)
    )


def cut_at_kinks(at_risk: AtRisk, kinks: Sequence[Kink]) -> RiskPieces | None:
    """The pieces on which a formula is smooth; None if they are too many to hold."""
    records, tolerance = at_risk.records, at_risk.tolerance

    def cut(some: RecordBatch) -> Pieces:
        plain = [kink for kink in kinks if not kink.steep]
        return Paths.smooth(some.columns, some.starts, some.duration, plain, tolerance).pieces

    try:
        few = records.select(slice(None, None, len(records) // 500 + 1))
        if len(cut(few)) > 2 * _MOST_PIECES_A_RECORD * len(few):
            return None
        pieces = cut(records)
    except LexisError:  # a factor changes too often
        return None
    event, entry = (records.events[pieces.record] > 0) & pieces.last, pieces.starts[at_risk.scale]
    risk = at_risk.sweep(entry, entry + pieces.duration, event, pieces.record)
    kept = np.flatnonzero(risk.ranges.first < risk.ranges.stop)
    ranges = Ranges(risk.ranges.first[kept], risk.ranges.stop[kept], risk.size)
    risk = RiskSets(risk.times, risk.strata, np.flatnonzero(event[kept]), risk.event_slots, ranges)
    pieces = replace(pieces, starts=take_rows(pieces.starts, slice(None), records.starts))
    return RiskPieces(pieces.select(kept), risk)


def rows_at_starts(at_risk: AtRisk, kinks: Sequence[Kink]) -> Rows:
    """Every variable, where each record starts."""
    records, readings = at_risk.records, Readings(at_risk.records.columns, kinks, at_risk.tolerance)
    return {**records.columns, **readings.at_starts(records.starts, np.arange(len(records)))}


def rows_met(at_risk: AtRisk, formula: Formula, kinks: Sequence[Kink]) -> Iterator[Rows]:
    """The rows that the formula will be evaluated on; of many, enough to show levels and ends."""
    records, jumps = at_risk.records, [kink for kink in kinks if not (kink.steep or kink.hidden)]
    # patsy's own transforms take means and quantiles of all the rows.
    needs_all = not kinks and any(
        step.function not in {*SETTLERS, *SMOOTHS}
        and {*step.arguments[0].variables} & {*formula.scales}
        for step in formula.steps
    )
    by_pieces = (kinks and has_only_bands(formula)) or (has_many_pairs(at_risk) and not needs_all)
    if by_pieces and (pieces := cut_at_kinks(at_risk, kinks)):
        record, readings = pieces.spans.record, Readings(records.columns, jumps, at_risk.tolerance)
        for slot in (pieces.risk.ranges.first, pieces.risk.ranges.stop - 1):
            elapsed = at_risk.risk.times[slot] - at_risk.entry[record]
            yield take_rows(records.columns, record) | readings.at_events(
                records.starts, record, elapsed
            )
        return
    for slots in slot_runs(at_risk.risk.ranges.count(), slice(0, at_risk.risk.size)):
        pairs = pairs_in(at_risk, slots, jumps)
        yield take_rows(records.columns, pairs.record) | pairs.readings
