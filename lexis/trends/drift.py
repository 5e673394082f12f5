"""Sharing out the linear trend, which the data cannot assign to period or to cohort.

The fit gives log rate = m + f(a) + g(p) + h(c), with c = p - a. Let u + v p be the least-squares
line through g, weighted by person-time. Since v p = v a + v c, the same log rate is the sum of

    age      m + f(a) + h(c0) + u + v (a + c0)     the rate in the reference cohort c0
    period   g(p) - u - v p                        0 on average, with no slope
    cohort   h(c) - h(c0) + v (c - c0)             0 at c0

and the drift is the slope of the last: v plus that of h. Each is linear in the coefficients, and
none changes when a linear trend is moved between f, g and h (Carstensen 2007).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from lexis.core.arrays import Floats
from lexis.formula.splines import SplineBasis, natural_splines
from lexis.trends.diagram import SCALES, Diagram, Spells

# Three nodes are exact for a cubic times a line.
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(3)


@dataclass(frozen=True, eq=False)
class Line:
    """The least-squares line through each of k basis functions: (k,) `level` at `centre`."""

    centre: float
    level: Floats
    slope: Floats

    def __call__(self, x: Floats) -> Floats:
        return self.level + np.outer(x - self.centre, self.slope)


@dataclass(frozen=True, eq=False)
class Decomposition:
    """Weights on the coefficients: the intercept, then the splines of age, period and cohort."""

    bases: Mapping[str, SplineBasis]
    period_line: Line
    cohort_line: Line
    reference: float

    @classmethod
    def of(cls, diagram: Diagram, knots: Mapping[str, Floats], reference: float) -> "Decomposition":
        """Weigh by the person-time of `diagram`."""
        bases = {scale: natural_splines(knots[scale]) for scale in SCALES}
        lines = (_line(diagram, scale, bases[scale]) for scale in ("period", "cohort"))
        return cls(bases, next(lines), next(lines), reference)

    def effect(self, scale: str, x: Floats) -> Floats:
        """(n, coefficients): the log effect at n positions on a scale."""
        own, line = self.bases[scale](x), self.period_line
        at_reference = self.bases["cohort"]([self.reference])
        if scale == "age":
            return self._weights(1.0, age=own, period=line(x + self.reference), cohort=at_reference)
        if scale == "period":
            return self._weights(0.0, period=own - line(x))
        trend = np.outer(x - self.reference, line.slope)
        return self._weights(0.0, period=trend, cohort=own - at_reference)

    def drift(self) -> Floats:
        """(1, coefficients): the change in the log rate for a unit of time."""
        period, cohort = self.period_line.slope[None], self.cohort_line.slope[None]
        return self._weights(0.0, period=period, cohort=cohort)

    def _weights(self, intercept: float, **blocks: Floats) -> Floats:
        rows = len(blocks["period"])
        parts = [
            np.broadcast_to(blocks.get(scale, 0.0), (rows, len(basis.knots) - 1))
            for scale, basis in self.bases.items()
        ]
        return np.hstack([np.full((rows, 1), intercept), *parts])


def _line(diagram: Diagram, scale: str, basis: SplineBasis) -> Line:
    centre = float(basis.knots.mean())
    moments = np.sum(diagram.map(partial(_moments, scale, basis, centre)), axis=0)
    level, slope = np.linalg.solve(moments[:, :2], moments[:, 2:])
    return Line(centre, level, slope)


def _moments(scale: str, basis: SplineBasis, centre: float, spells: Spells) -> Floats:
    """(2, 2 + k): the integrals over person-time of (1, x) times (1, x, the basis)."""
    total = np.zeros((2, len(basis.knots) + 1))
    for x, time in _points(spells, scale, basis.knots):
        columns = np.column_stack([np.ones(len(x)), x - centre, basis(x)])
        total += (columns[:, :2].T * time) @ columns
    return total


def _points(spells: Spells, scale: str, knots: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Positions, with the person-time that each stands for."""
    start, end = spells.starts[scale], spells.ends(scale)
    if not spells.runs(scale):
        yield start, spells.time
        return
    for low, high in pairwise([-np.inf, *knots, np.inf]):
        inside = (start < high) & (end > low)
        first = np.maximum(start[inside], low)
        half = (np.minimum(end[inside], high) - first) / 2
        yield (first + np.outer(1 + _NODES, half)).ravel(), np.outer(_NODE_WEIGHTS, half).ravel()
