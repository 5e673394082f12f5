"""Cutting records into the pieces along which a formula of time is constant."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lexis.core.arrays import Floats, Ints, expand_ranges
from lexis.core.chunks import slices_by_cost
from lexis.core.ranges import Ranges
from lexis.core.risksets import RiskSets
from lexis.followup.cutter import Pieces, count_pieces
from lexis.formula.columns import Rows, take_rows
from lexis.formula.kinks import Kink
from lexis.formula.parse import Formula
from lexis.formula.terms import band
from lexis.models.cox.at_risk import AtRisk
from lexis.models.data.batches import clock_readings
from lexis.models.readings import Readings

PAIRS_AT_ONCE = 2**17
_MOST_PIECES_A_RECORD = 25


@dataclass(frozen=True, eq=False)
class Pairs:
    """Each record with each of a run of slots in which it is at risk, and the scales there."""

    record: Ints
    slot: Ints
    readings: dict[str, Floats]


@dataclass(frozen=True, eq=False)
class BandPieces:
    """The records cut at band edges, without the pieces that meet no event time."""

    record: Ints
    readings: dict[str, Floats]
    risk: RiskSets


def slot_runs(risk: RiskSets) -> list[slice]:
    """Runs of slots whose pairs fit in a chunk."""
    return slices_by_cost(risk.ranges.count(), PAIRS_AT_ONCE)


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


def cut_at_bands(at_risk: AtRisk, kinks: Sequence[Kink]) -> BandPieces | None:
    """The pieces of a formula that `has_only_bands`; None if they are too many to hold."""
    records, tolerance = at_risk.records, at_risk.tolerance
    pieces = Pieces.whole(records.starts, records.duration)
    for kink in kinks:
        edges = {str(kink.argument.bare_column): kink.points}
        counts = count_pieces(pieces.starts, pieces.duration, edges, tolerance)
        if counts.sum() > _MOST_PIECES_A_RECORD * len(records):
            return None
        pieces = pieces.split(edges, tolerance)
    record, entry = pieces.record, pieces.starts[at_risk.scale]
    event = (records.events[record] > 0) & pieces.last
    risk = at_risk.sweep(entry, entry + pieces.duration, event, record)
    kept = np.flatnonzero(risk.ranges.first < risk.ranges.stop)
    ranges = Ranges(risk.ranges.first[kept], risk.ranges.stop[kept], risk.size)
    risk = RiskSets(risk.times, risk.strata, np.flatnonzero(event[kept]), risk.event_slots, ranges)
    middles = clock_readings(take_rows(pieces.starts, kept), pieces.duration[kept] / 2)
    return BandPieces(record[kept], middles, risk)


def rows_at_starts(at_risk: AtRisk, kinks: Sequence[Kink]) -> Rows:
    """Every variable, where each record starts."""
    records, readings = at_risk.records, Readings(at_risk.records.columns, kinks, at_risk.tolerance)
    return {**records.columns, **readings.at_starts(records.starts, np.arange(len(records)))}


def rows_met(at_risk: AtRisk, formula: Formula, kinks: Sequence[Kink]) -> Iterator[Rows]:
    """Every row that the formula will be evaluated on, a chunk at a time."""
    columns = at_risk.records.columns
    pieces = cut_at_bands(at_risk, kinks) if kinks and has_only_bands(formula) else None
    if pieces is not None:
        yield take_rows(columns, pieces.record) | pieces.readings
        return
    for slots in slot_runs(at_risk.risk):
        pairs = pairs_in(at_risk, slots, kinks)
        yield take_rows(columns, pairs.record) | pairs.readings
