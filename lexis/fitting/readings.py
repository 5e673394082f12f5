"""The time scales as a formula sees them: at an event, where a record starts, or all along it.

`Readings` gives their values at single moments, on the right side of any jump of the formula. Along
a piece, the argument of a spline is usually a `Line` in time. Between knots the spline is then one
cubic, on which the fast paths of both Poisson and Cox models rest.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.errors import LexisError, listing
from lexis.core.times import count_before, count_up_to
from lexis.fitting.records import clock_readings
from lexis.followup.accrual import gain, only, running_in
from lexis.followup.cutter import Pieces
from lexis.formula.columns import Rows, take_rows
from lexis.formula.design import Design
from lexis.formula.expression import Expression
from lexis.formula.kinks import Kink

# In units of the time tolerance: how near an edge is on it, and the step that measures a slope.
_ON_EDGE, _PROBE = 1.5, 1000.0
_FLATTEST = 1e-5
# Shares of a piece, unevenly spaced so that no symmetric curve passes for a line.
_PROBES = (0.07, 0.38, 0.61, 0.96)
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Readings:
    """Reads the scales of records with these `columns`, where a formula may jump at `jumps`.

    A record covers `(entry, exit]`. So at a jump, an event is read a moment earlier, and a piece's
    start a moment later: one that starts at 65 has `age > 65`. Everywhere else they are exact.
    """

    columns: Rows
    jumps: Sequence[Kink]
    tolerance: float

    def at_events(self, starts: Rows, record: Ints, elapsed: Floats) -> dict[str, Floats]:
        """The scales, `elapsed` into each `record` of those that start at `starts`."""
        return self._beside_jumps(take_rows(starts, record), record, elapsed, -1)

    def at_starts(self, starts: Rows, record: Ints) -> dict[str, Floats]:
        """The scales where pieces of each `record` start, at `starts`."""
        return self._beside_jumps(starts, record, np.zeros(len(record)), 1)

    def at_ends(self, starts: Rows, record: Ints, duration: Floats) -> dict[str, Floats]:
        """The scales where those pieces end."""
        return self._beside_jumps(starts, record, duration, -1)

    def at_breaks(
        self, starts: Rows, record: Ints, elapsed: Floats, breaks: Mapping[str, Floats]
    ) -> dict[str, Floats]:
        """As `at_events`, but where the piece that holds each moment starts, given `breaks`."""
        starts, begun = take_rows(starts, record), np.zeros(len(elapsed))
        for scale in starts.keys() & breaks.keys():
            passed = count_before(breaks[scale], starts[scale] + elapsed, self.tolerance)
            begun = np.fmax(begun, np.append(-np.inf, breaks[scale])[passed] - starts[scale])
        return self._beside_jumps(starts, record, begun, 1)

    def _beside_jumps(
        self, starts: Rows, record: Ints, elapsed: Floats, side: int
    ) -> dict[str, Any]:
        readings, tolerance = clock_readings(starts, elapsed), self.tolerance
        for kink in self.jumps:
            fixed = take_rows(self.columns, record, set(kink.argument.variables) - set(starts))
            values = np.asarray(kink.argument({**fixed, **readings}), dtype=float)
            margin: Any = _ON_EDGE * tolerance
            if (column := kink.argument.bare_column) is not None:
                margin = gain(starts, column, margin)
            elif len(running_in(own := only(starts, kink.argument.variables))) < len(own):
                # An argument that accrues may run at any speed, and so does its rounding.
                beside = clock_readings(own, elapsed + side * margin)
                margin = np.abs(values - kink.argument({**fixed, **beside}))
            on_edge = np.flatnonzero(_is_on_edge(kink, values, margin))
            if not len(on_edge):
                continue
            # Move these in time by as much as takes the argument clear of the edge.
            near = take_rows(starts, on_edge)
            probe = clock_readings(near, elapsed[on_edge] + _PROBE * side * tolerance)
            moved = np.abs(values[on_edge] - kink.argument({**take_rows(fixed, on_edge), **probe}))
            slope = np.where(moved > 0, np.clip(moved / (_PROBE * tolerance), _FLATTEST, 1), np.inf)
            elapsed = elapsed.copy()
            elapsed[on_edge] += 2 * _ON_EDGE * side * tolerance / slope
            for scale, reading in clock_readings(near, elapsed[on_edge]).items():
                readings[scale][on_edge] = reading
        return readings


def jumps_of(design: Design) -> tuple[Kink, ...]:
    """The kinks at which the formula may jump: a spline's knots are smooth."""
    knots = design.knots.values()
    return tuple(
        kink
        for kink in design.kinks
        if not (kink.steep or kink.hidden or any(kink.points is own for own in knots))
    )


def is_constant_between(design: Design, breaks: Mapping[str, Floats], tolerance: float) -> bool:
    """Whether the formula is constant on each piece of a split, so that all readings agree."""
    return design.is_stepwise and all(
        kink.argument.bare_column in breaks
        and kink.every is None
        and not (kink.hidden or len(uncut_points(kink, breaks, tolerance)))
        for kink in design.kinks
    )


def uncut_points(kink: Kink, breaks: Mapping[str, Floats], tolerance: float) -> Floats:
    """Those of a kink's points that are no breaks of a split."""
    grid, points = breaks.get(kink.argument.bare_column or "", np.empty(0)), kink.points
    uncut: Floats = points[
        count_before(grid, points, tolerance) == count_up_to(grid, points, tolerance)
    ]
    return uncut


def require_seen_bands(design: Design, rows: Rows, cancelled: Collection[str] = ()) -> None:
    """Refuse to predict for a band in which nobody was at risk at any event."""
    for factor in design.factors.values():
        matters = factor.is_band and set(factor.expression.variables).isdisjoint(cancelled)
        if matters and (unseen := factor.codes(rows) < 0).any():
            edges = np.unique(np.asarray(factor.expression(rows))[unseen])
            raise LexisError(
                f"No risk set reached the band from {listing(edges)} of {factor.name}, so the fit "
                f"says nothing of it. Keep to the bands from {listing(factor.labels(), 15)}."
            )


def _is_on_edge(kink: Kink, values: Floats, margin: Any) -> Bools:
    if kink.every is not None:
        on_edge: Bools = np.abs(values - kink.every * np.rint(values / kink.every)) <= margin
    else:
        points = kink.points
        on_edge = count_up_to(points, values, margin) != count_before(points, values, margin)
    return on_edge


@dataclass(frozen=True)
class Line:
    """An argument along pieces: its value at their starts, and its change over their length."""

    start: Floats
    rise: Floats

    @property
    def middle(self) -> Floats:
        """Its value halfway."""
        return self.start + self.rise / 2


def line_of(argument: Expression, columns: Rows, pieces: Pieces) -> Line | None:
    """The argument along pieces of records with these columns; None if it is not straight."""
    if (scale := argument.bare_column) in pieces.starts:
        start = pieces.starts[str(scale)]
        rise = gain(pieces.starts, str(scale), pieces.duration)
        if not np.isnan(start.sum()):
            return Line(start, rise)
        return Line(np.nan_to_num(start), rise * ~np.isnan(start))
    scales = set(argument.variables) & set(pieces.starts)
    fixed = take_rows(columns, pieces.record, set(argument.variables) - scales)
    starts = only(pieces.starts, scales)
    values = np.array(
        [argument(fixed | clock_readings(starts, share * pieces.duration)) for share in _PROBES],
        dtype=float,
    )
    with np.errstate(invalid="ignore"):
        rise = (values[-1] - values[0]) / (_PROBES[-1] - _PROBES[0])
        line = Line(values[0] - _PROBES[0] * rise, rise)
        miss = np.abs(line.start + np.array(_PROBES)[:, None] * rise - values).max(initial=0.0)
    size = max(
        np.nanmax(np.abs(a), initial=0.0) for a in (values, *(starts[name] for name in scales))
    )
    return line if miss <= _ROUNDING * size < np.inf else None
