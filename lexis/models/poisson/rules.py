"""The two readings of time along a record: at one edge of each piece, or all the way.

Either is a quadrature rule. It turns the integral of the rate along a record into a sum over
*moments*, each with its values of the time scales and its weight, which is person-time.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lexis.core.arrays import Floats, Ints
from lexis.core.chunks import slices_by_cost
from lexis.core.errors import LexisError, worded
from lexis.fitting.readings import Line, Readings, line_of, uncut_points
from lexis.fitting.records import Records, clock_readings
from lexis.fitting.set_up import ModelData, both_ends
from lexis.followup.cutter import Pieces, breaks_inside, count_pieces
from lexis.followup.layout import Layout
from lexis.formula.columns import Rows, take_rows
from lexis.formula.design import Design, Margin, Values
from lexis.formula.kinks import Kink
from lexis.predict.paths import Moments, Paths

_ROWS_AT_ONCE = 200_000

Lines = tuple[Moments, dict[str, Line]]


@dataclass(frozen=True)
class AtEvents:
    """The design where some records end; `exposure` is that of the piece with the event."""

    columns: Floats
    cells: Ints
    exposure: Floats


@dataclass(frozen=True)
class AtEdge:
    """The rate is constant on each piece of a split at `breaks`, at its value where that starts.

    With `at_end`, it is where that ends. At the `jumps` of the formula, it is just inside.
    """

    breaks: Mapping[str, Floats]
    tolerance: float
    jumps: Sequence[Kink] = ()
    nodes: int = 1
    at_end: bool = False

    def mean_pieces(self, records: Records) -> float:
        """The mean number of pieces to a record."""
        return float(self._counts(records).mean())

    def moments(self, records: Records) -> Moments:
        """The edge of each piece."""
        pieces = Pieces.whole(records.starts, records.duration).split(self.breaks, self.tolerance)
        return Moments(pieces.record, self.read(records.columns, pieces), pieces.duration)

    def lines(self, records: Records, margins: Sequence[Margin]) -> Lines | None:
        """The edge of each piece, where the arguments stand still."""
        moments = self.moments(records)
        used = {name for margin in margins for name in margin.argument.variables}
        rows = take_rows(records.columns, moments.record, used - set(moments.times))
        values = {m.name: np.asarray(m.argument({**rows, **moments.times}), float) for m in margins}
        if not all(np.isfinite(start.sum()) for start in values.values()):
            return None
        return moments, {name: Line(start, np.zeros(1)) for name, start in values.items()}

    def at_events(self, cases: Records, values: Values) -> AtEvents:
        """The design on each record's last piece."""
        pieces = _last_pieces(cases, self.breaks, self.tolerance)
        last = values.along(pieces.record, self.read(cases.columns, pieces))
        return AtEvents(last.matrix(), last.cells(), pieces.duration)

    def read(self, columns: Rows, pieces: Pieces) -> dict[str, Floats]:
        """The scales as the formula sees them on pieces of records with these columns."""
        readings = Readings(columns, self.jumps, self.tolerance)
        if self.at_end:
            return readings.at_ends(pieces.starts, pieces.record, pieces.duration)
        return readings.at_starts(pieces.starts, pieces.record)

    def rows_along(self, records: Records, kinks: Sequence[Kink]) -> Iterator[Rows]:
        """The rows that the formula will see."""
        rule = replace(self, jumps=[kink for kink in kinks if not (kink.steep or kink.hidden)])
        for part in slices_by_cost(self._counts(records), _ROWS_AT_ONCE):
            some = records.select(part)
            yield _rows_at(some, rule.moments(some))

    def _counts(self, records: Records) -> Ints:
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

    def mean_pieces(self, records: Records) -> float:
        """The mean number of pieces to a record."""
        return len(self._paths(records).pieces) / len(records)

    def moments(self, records: Records) -> Moments:
        """The quadrature nodes."""
        return self._paths(records).nodes(self.nodes)

    def lines(self, records: Records, margins: Sequence[Margin]) -> Lines | None:
        """The middle of each piece, and the arguments along it; None unless all are straight."""
        if any(kink.steep for kink in self.kinks):
            return None
        pieces, lines = self._paths(records).pieces, {}
        for name, argument in {margin.name: margin.argument for margin in margins}.items():
            if (line := line_of(argument, records.columns, pieces)) is None:
                return None
            lines[name] = line
        starts = take_rows(pieces.starts, slice(None), records.starts)
        middles = clock_readings(starts, pieces.duration / 2)
        return Moments(pieces.record, middles, pieces.duration), lines

    def at_events(self, cases: Records, values: Values) -> AtEvents:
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

    def rows_along(self, records: Records, kinks: Sequence[Kink]) -> Iterator[Rows]:
        """The ends of the records, which give ranges; or, given kinks, a row on every piece."""
        if not kinks:
            yield from both_ends(records, kinks)
        else:
            yield _rows_at(records, replace(self, kinks=kinks, nodes=1).moments(records))

    def _paths(self, records: Records) -> Paths:
        return Paths.smooth(
            records.columns, records.starts, records.duration, self.kinks, self.tolerance
        )


Rule = AtEdge | Exact


def refuse_uncut_bands(data: ModelData, design: Design, layout: Layout, at: str) -> None:
    """Refuse pieces that run across a factor's edges, since all their time goes to one level."""
    for kink in design.kinks:
        scale, factor = kink.argument.bare_column, design.factors.get(kink.argument.text)
        if scale is None or factor is None or factor.levels is None:
            continue
        points = uncut_points(kink, layout.breaks, layout.tolerance)
        crossing = partial(_crossing, {scale: points}, layout.tolerance)
        if len(points) and data.total(crossing, _ROWS_AT_ONCE):
            raise LexisError(
                f"Records run across the edges of {kink.argument.text}, and at={at!r} would give "
                f"all their time and events to the band that they {at} in.",
                worded(f"Leave out at=, or split {scale!r} at these breaks.", "Leave out --at."),
            )


def _crossing(edges: Mapping[str, Floats], tolerance: float, records: Records) -> int:
    return int((count_pieces(records.starts, records.duration, edges, tolerance) > 1).sum())


def _last_pieces(records: Records, breaks: Mapping[str, Floats], tolerance: float) -> Pieces:
    pieces = Pieces.whole(records.starts, records.duration)
    for scale, grid in breaks.items():
        first, stop = breaks_inside(pieces.starts, scale, pieces.duration, grid, tolerance)
        pieces = pieces.cut(scale, grid, np.maximum(first, stop - 1), stop)
        pieces = pieces.select(pieces.last)
    return pieces.split(breaks, tolerance)  # cuts nothing, but snaps to the breaks


def _rows_at(records: Records, moments: Moments) -> Rows:
    return {**take_rows(records.columns, moments.record), **moments.times}
