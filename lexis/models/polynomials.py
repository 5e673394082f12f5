"""Terms in time as polynomials: between kinks, a spline of a straight line is one cubic."""

from dataclasses import dataclass

import numpy as np

from lexis.core.arrays import Floats
from lexis.followup.accrual import gain, only
from lexis.followup.cutter import Pieces
from lexis.formula.columns import Rows, take_rows
from lexis.formula.expression import Expression
from lexis.models.data.batches import clock_readings

# Unevenly spaced, so that no symmetric curve passes for a line.
_PROBES = (0.07, 0.38, 0.61, 0.96)
_ROUNDING = 1e-12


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
