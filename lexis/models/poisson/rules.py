"""The two readings of time along a record: at the start of each piece, or all the way."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lexis.core.arrays import Floats, Ints
from lexis.core.chunks import slices_by_cost
from lexis.followup.cutter import Pieces, breaks_inside, count_pieces
from lexis.followup.records import Layout
from lexis.formula.columns import Rows, take_rows
from lexis.formula.design import Values
from lexis.formula.expression import Step
from lexis.formula.factors import is_categorical
from lexis.formula.kinks import Kink
from lexis.formula.parse import Formula, ParsedFactor
from lexis.formula.terms import band
from lexis.models.data.batches import RecordBatch, clock_readings
from lexis.models.data.set_up import both_ends
from lexis.models.predict.paths import Moments, Paths
from lexis.models.readings import Readings

_ROWS_AT_ONCE = 200_000


@dataclass(frozen=True)
class AtEvents:
    """The design where some records end; `exposure` is that of the piece with the event."""

    columns: Floats
    cells: Ints
    exposure: Floats


@dataclass(frozen=True)
class AtStart:
    """The rate is constant on each piece of a split at `breaks`, at its value where that starts.

    At the `jumps` of the formula, that is its value just after.
    """

    breaks: Mapping[str, Floats]
    tolerance: float
    jumps: Sequence[Kink] = ()

    def cost(self, records: RecordBatch) -> float:
        """The mean number of moments to a record."""
        return float(self._counts(records).mean())

    def moments(self, records: RecordBatch) -> Moments:
        """The start of each piece."""
        pieces = Pieces.whole(records.starts, records.duration).split(self.breaks, self.tolerance)
        return Moments(pieces.record, self.read(records.columns, pieces), pieces.duration)

    def at_events(self, cases: RecordBatch, values: Values) -> AtEvents:
        """The design on each record's last piece."""
        pieces = _last_pieces(cases, self.breaks, self.tolerance)
        last = values.along(pieces.record, self.read(cases.columns, pieces))
        return AtEvents(last.matrix(), last.cells(), pieces.duration)

    def read(self, columns: Rows, pieces: Pieces) -> dict[str, Floats]:
        """The scales as the formula sees them on pieces of records with these columns."""
        return Readings(columns, self.jumps, self.tolerance).at_starts(pieces.starts, pieces.record)

    def rows_along(self, records: RecordBatch, kinks: Sequence[Kink]) -> Iterator[Rows]:
        """The rows that the formula will see."""
        rule = replace(self, jumps=[kink for kink in kinks if not (kink.steep or kink.hidden)])
        for part in slices_by_cost(self._counts(records), _ROWS_AT_ONCE):
            some = records.select(part)
            yield _rows_at(some, rule.moments(some))

    def _counts(self, records: RecordBatch) -> Ints:
        return count_pieces(records.starts, records.duration, self.breaks, self.tolerance)


@dataclass(frozen=True)
class Exact:
    """The rate is integrated along each record, with `nodes` points between its `kinks`.

    The `breaks` of a split change no estimate. They serve the deviance alone.
    """

    breaks: Mapping[str, Floats]
    tolerance: float
    kinks: Sequence[Kink] = ()
    nodes: int = 1

    def cost(self, records: RecordBatch) -> float:
        """The mean number of moments to a record."""
        return self.nodes * len(self._paths(records).pieces) / len(records)

    def moments(self, records: RecordBatch) -> Moments:
        """The quadrature nodes."""
        return self._paths(records).nodes(self.nodes)

    def at_events(self, cases: RecordBatch, values: Values) -> AtEvents:
        """The design's limit as time rises to each record's end.

        An event belongs to the interval that it ends, so a band is read just before it. Two such
        readings carry the smooth columns the rest of the way.
        """
        step = np.minimum(3 * self.tolerance, cases.duration / 3)
        near, further = (
            values.along(np.arange(len(cases)), clock_readings(cases.starts, cases.duration - back))
            for back in (step, 2 * step)
        )
        columns = near.matrix()
        varying = values.design.varying_columns
        columns[varying] += columns[varying] - further.varying()
        last = _last_pieces(cases, self.breaks, self.tolerance)
        return AtEvents(columns, near.cells(), last.duration)

    def rows_along(self, records: RecordBatch, kinks: Sequence[Kink]) -> Iterator[Rows]:
        """The ends of the records, which give ranges; or, given kinks, a row on every piece."""
        if not kinks:
            yield from both_ends(records, kinks)
        else:
            yield _rows_at(records, replace(self, kinks=kinks, nodes=1).moments(records))

    def _paths(self, records: RecordBatch) -> Paths:
        return Paths.smooth(
            records.columns, records.starts, records.duration, self.kinks, self.tolerance
        )


Rule = AtStart | Exact


def modelling_splits(formula: Formula, layout: Layout, examples: Rows) -> list[str]:
    """The scales that the user has split in order to model as R would."""
    smooth = {
        name
        for factor in formula.factors.values()
        if not _is_step(factor, examples)
        for name in factor.expression.variables
    }
    return [
        scale
        for scale, split in layout.splits.items()
        if split.at_times or (split.chosen is not None and scale in smooth)
    ]


def _is_step(factor: ParsedFactor, examples: Rows) -> bool:
    """Whether it is a factor whose code shows where it jumps."""
    if factor.step is not None:
        return factor.step.function is band
    if not factor.kinks or any(isinstance(kink, Step) for kink in factor.kinks):
        return False
    return factor.categorical or is_categorical(factor.expression(examples))


def _last_pieces(records: RecordBatch, breaks: Mapping[str, Floats], tolerance: float) -> Pieces:
    pieces = Pieces.whole(records.starts, records.duration)
    for scale, grid in breaks.items():
        first, stop = breaks_inside(pieces.starts[scale], pieces.duration, grid, tolerance)
        pieces = pieces.cut(scale, grid, np.maximum(first, stop - 1), stop)
        pieces = pieces.select(pieces.last)
    return pieces.split(breaks, tolerance)  # cuts nothing, but snaps to the breaks


def _rows_at(records: RecordBatch, moments: Moments) -> Rows:
    return {**take_rows(records.columns, moments.record), **moments.times}
