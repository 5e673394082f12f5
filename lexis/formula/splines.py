"""Spline bases as arrays.

SciPy supplies the B-splines once, as a polynomial on each interval between knots. Evaluating them
then needs no search: with x clamped to each interval in turn, a continuous piecewise polynomial is
its first value plus the sum of every interval's rise, which is one matrix product. Each power stays
within its own interval, so unevenly spaced knots cost no digits.
"""

from dataclasses import dataclass, replace
from math import factorial
from typing import Any

import numpy as np
import scipy

from lexis.core.arrays import Floats, Ints
from lexis.core.memory import require_memory

# Making or evaluating a basis holds about this many numbers for each number of the result.
_WORKING_COPIES = 12
_SURELY_SMALL = 10_000_000
_FEW_INTERVALS = 30  # up to here, comparing with every knot beats a search


def require_room(columns: int, rows: int = 0) -> None:
    """Refuse a spline that is too large to make, or to evaluate on `rows` values at once."""
    size = columns * max(columns, rows / 2)
    if size > _SURELY_SMALL:
        require_memory(
            8 * _WORKING_COPIES * size,
            f"A spline with {columns:,} columns" + (f" on {rows:,} values" if rows else ""),
            "Use a smaller df, or fewer knots: 3 to 10 are usual.",
        )


@dataclass(frozen=True, eq=False)
class SplineBasis:
    """k functions on m intervals.

    Attributes
    ----------
    lower, upper, origin
        (m, 1): where x is clamped for each interval, and where its powers are measured from.
    rises
        (k, degree * m): the coefficients of the first powers, then of the squares, and so on.
    first
        (k, 1): the values where no interval has risen.
    support
        (2, k, 1): where each function is not exactly zero, if that is known.
    """

    knots: Floats
    lower: Floats
    upper: Floats
    origin: Floats
    rises: Floats
    first: Floats
    support: Floats | None = None

    def __call__(self, values: Any) -> Floats:
        """The (n, k) basis at n values."""
        x = np.asarray(values, dtype=float)
        require_room(len(self.rises), len(x))
        m = len(self.origin)
        powers = np.empty((self.rises.shape[1] // m, m, len(x)))
        np.maximum(x, self.lower, out=powers[0])
        np.minimum(powers[0], self.upper, out=powers[0])
        powers[0] -= self.origin
        for p in range(1, len(powers)):
            np.multiply(powers[p - 1], powers[0], out=powers[p])
        basis = self.rises @ powers.reshape(self.rises.shape[1], len(x))
        basis += self.first
        if self.support is not None:
            basis *= (x > self.support[0]) & (x < self.support[1])
        return basis.T

    def interval(self, x: Floats) -> Ints:
        """The interval that each value is in."""
        if len(self.lower) > _FEW_INTERVALS:
            return np.searchsorted(self.lower[1:, 0], x, side="right")
        interval: Ints = (x >= self.lower[1:]).sum(axis=0, dtype=np.int8)
        return interval

    def expansion(self, x: Floats) -> Floats:
        """(n, k, degree + 1): each value's polynomial, in powers about that value."""
        m, interval = len(self.origin), self.interval(x)
        rises = self.rises.reshape(len(self.rises), -1, m).transpose(2, 0, 1)
        powers = np.concatenate([self(self.origin[:, 0])[..., None], rises], axis=2)[interval]
        shift = x[:, None] - self.origin[interval]
        for done in range(powers.shape[2] - 1):  # Horner's rule, repeated, moves the origin
            for p in range(powers.shape[2] - 2, done - 1, -1):
                powers[..., p] += shift * powers[..., p + 1]
        return powers

    def zero_at(self, reference: float) -> "SplineBasis":
        """The same basis, shifted to be zero at `reference`."""
        return replace(self, first=self.first - self([reference]).T, support=None)


def b_splines(
    inner: Floats, lower: float, upper: float, degree: int, keep_first: bool
) -> SplineBasis:
    """B-splines between two bounds. Beyond them, the outermost polynomials continue."""
    knots = np.concatenate([[lower] * (degree + 1), inner, [upper] * (degree + 1)])
    size = len(knots) - degree - 1
    require_room(size)
    kept = slice(0 if keep_first else 1, None)
    spline = scipy.interpolate.BSpline(knots, np.eye(size)[:, kept], degree)
    edges = np.unique(knots)
    open_ended = np.where(knots <= lower, -np.inf, np.where(knots >= upper, np.inf, knots))
    support = np.stack([open_ended[:size], open_ended[degree + 1 :]])[:, kept, None]
    limits = np.concatenate([[-np.inf], edges[1:-1], [np.inf]])
    basis = _from_taylor(edges, limits, edges[:-1], _taylor(spline, edges[:-1], degree))
    return replace(basis, support=support)


def natural_splines(knots: Floats) -> SplineBasis:
    """Cubic splines that are straight beyond the outer knots, in the basis that R's `ns` uses.

    That basis is the B-splines without the first, projected by a Householder QR decomposition
    onto the combinations whose second derivative is zero at both ends.
    """
    require_room(len(knots) - 1)
    padded = np.concatenate([[knots[0]] * 3, knots, [knots[-1]] * 3])
    without_first = np.eye(len(knots) + 2)[:, 1:]
    curvature = scipy.interpolate.BSpline(padded, without_first, 3)(knots[[0, -1]], nu=2)
    straight = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
    spline = scipy.interpolate.BSpline(padded, without_first @ straight, 3)
    origins = np.concatenate([knots[:1], knots])
    coefficients = _taylor(spline, origins, 3)
    coefficients[2:, [0, -1]] = 0.0
    return _from_taylor(knots, np.concatenate([[-np.inf], knots, [np.inf]]), origins, coefficients)


def _taylor(spline: Any, origins: Floats, degree: int) -> Floats:
    """(degree + 1, m, k): each function's polynomial to the right of each origin."""
    return np.stack([spline(origins, nu=p) / factorial(p) for p in range(degree + 1)])


def _from_taylor(knots: Floats, limits: Floats, origins: Floats, taylor: Floats) -> SplineBasis:
    return SplineBasis(
        knots=knots,
        lower=limits[:-1, None],
        upper=limits[1:, None],
        origin=origins[:, None],
        rises=np.ascontiguousarray(taylor[1:].reshape(-1, taylor.shape[2]).T),
        first=taylor[0, 0][:, None],
    )
