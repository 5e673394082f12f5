"""What `ns`, `bs`, `fp` and `band` become once their arguments are checked and knots placed.

SciPy supplies the B-splines once, as a polynomial on each interval between knots. Evaluating them
then needs no search. With x clamped to interval i as x_i, a continuous piecewise polynomial is

    f(x) = first + sum over i and p >= 1 of rises[p, i] * (x_i - origin_i) ** p,

its first value plus every interval's rise, which is one matrix product. Each power stays within its
own interval, so unevenly spaced knots cost no digits.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import factorial
from typing import Any, Protocol

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Floats, Ints
from lexis.core.errors import LexisError, listing, worded
from lexis.core.memory import require_memory
from lexis.core.times import as_times, count_up_to, distinct_times
from lexis.followup.breaks import Edges
from lexis.rates.bands import band_named

# Making or evaluating a basis holds about this many numbers for each number of the result.
_WORKING_COPIES = 12
_SURELY_SMALL = 10_000_000
_FEW_INTERVALS = 30  # up to here, comparing with every knot beats a search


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


@dataclass(frozen=True, eq=False)
class BandBasis:
    """A factor for the band that a value is in, labelled by its left edge.

    `reference` is the left edge of the band that the user wants the others compared with.
    """

    bounds: Edges
    tolerance: float
    reference: float | None = None

    @property
    def breaks(self) -> Floats:
        """The finite left edges."""
        return self.bounds.names

    @cached_property
    def _dtype(self) -> pd.CategoricalDtype:
        return pd.CategoricalDtype(pd.Index(np.concatenate([[-np.inf], self.breaks])), ordered=True)

    @property
    def edges(self) -> "pd.Index[Any]":
        """The left edges, from -inf."""
        return self._dtype.categories

    def __call__(self, values: Any) -> "pd.Categorical[Any]":
        x = np.asarray(values, dtype=float)
        codes = count_up_to(self.bounds.positions, x, self.tolerance)
        codes[np.isnan(x)] = -1
        bands = pd.Categorical.from_codes(codes, dtype=self._dtype, validate=False)
        if self.reference is None:
            return bands
        # Whoever codes a Categorical takes its first category for the reference.
        order = [self.reference, *self.edges[self.edges != self.reference]]
        return bands.reorder_categories(order, ordered=False)


@dataclass(frozen=True)
class FractionalPolynomial:
    """Powers of x + shift. Power 0 is the logarithm, and each repeat multiplies by it.

    Royston and Altman (1994), Applied Statistics 43, 429-467.
    """

    powers: tuple[float, ...]
    shift: float

    def __call__(self, values: Any) -> Floats:
        x = np.asarray(values, dtype=float) + self.shift
        basis = np.empty((len(self.powers), len(x)))
        with np.errstate(divide="ignore", invalid="ignore"):
            for k, power in enumerate(self.powers):
                logs = self.powers[:k].count(power) + (power == 0)
                basis[k] = x**power * np.log(x) ** logs if logs else x**power
                if power > 0:
                    basis[k, x == 0] = 0.0  # the limit of x^p log(x)
        return basis.T


class ArgumentValues(Protocol):
    """What a basis may ask about its argument, over the whole cohort."""

    @property
    def tolerance(self) -> float:
        """When two values are the same."""

    def at_events(self) -> tuple[Floats, Floats]:
        """The sorted distinct values at the events, and the number of events at each."""

    def typical(self) -> tuple[Floats, Floats]:
        """Values with weights, to centre by: a table's rows, or else the events."""

    def extent(self) -> tuple[float, float]:
        """The smallest and largest value."""

    def positions(self, given: Any, what: str) -> Floats:
        """A user's numbers, dates or time differences, as values of the argument."""

    def default_breaks(self) -> Floats:
        """The breaks of a `band` that is given none."""

    def edges_at(self, breaks: Floats) -> Edges:
        """The edges of bands at these breaks."""


def ns_basis(
    observed: ArgumentValues, knots: Any = None, df: Any = None, ref: Any = None
) -> SplineBasis:
    """The basis of `ns`."""
    if (knots is None) == (df is None):
        raise LexisError("ns needs either knots=[...] or df=, and not both.")
    if knots is None:
        n = whole_number("df", df, least=1) + 1
        require_room(n - 1)
        placed = _quantile_knots(observed, (np.arange(n) + 0.5) / n)
    else:
        placed = read_numbers("knots", knots, observed)
        if len(placed) < 2 or (np.diff(placed) <= observed.tolerance).any():
            raise LexisError(
                f"ns needs two or more distinct knots, the outer two being its boundary; not "
                f"{listing(placed)}.",
                f"For automatic knots, {worded('use df=', 'leave out --knots')}.",
            )
    basis = natural_splines(placed)
    return basis if ref is None else basis.zero_at(_number("ref", ref, observed))


def bs_basis(
    observed: ArgumentValues,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    include_intercept: bool = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
) -> SplineBasis:
    """The basis of `bs`."""
    if degree not in (1, 2, 3):
        raise LexisError(
            f"The degree of bs must be 1, 2 or 3, not {degree!r}. For steps, use band."
        )
    if df is None and knots is None:
        raise LexisError("bs needs df= or the inner knots=[...].")
    without_knots = int(degree) + bool(include_intercept)
    n = None if df is None else whole_number("df", df, least=without_knots) - without_knots
    if knots is not None:
        inner = read_numbers("knots", knots, observed)
        if n not in (None, len(inner)):
            raise LexisError(
                f"bs with df={df} has {n} inner knots, not {len(inner)}. Leave df out."
            )
    low, high = observed.extent() if lower_bound is None or upper_bound is None else (0.0, 0.0)
    low = low if lower_bound is None else _number("lower_bound", lower_bound, observed)
    high = high if upper_bound is None else _number("upper_bound", upper_bound, observed)
    if knots is None:
        assert n is not None
        require_room(n + without_knots)
        inner = _quantile_knots(observed, np.arange(1, n + 1) / (n + 1), (low, high))
    repeats = np.unique(inner, return_counts=True)[1]
    if not low < high or ((inner <= low) | (inner >= high)).any() or (repeats > degree).any():
        raise LexisError(
            f"The knots of bs ({listing(inner)}) are its inner knots: they must differ and lie "
            f"strictly between {low:.6g} and {high:.6g}. Give the ends as lower_bound= and "
            "upper_bound=."
        )
    return _b_splines(inner, low, high, int(degree), bool(include_intercept))


def fp_basis(observed: ArgumentValues, powers: Any, shift: Any = 0) -> FractionalPolynomial:
    """The basis of `fp`."""
    values = as_times(powers, "powers")
    if not len(values) or not np.isfinite(values).all():
        raise LexisError(f"fp needs one or more finite powers, such as [0, 0.5]; not {powers!r}.")
    return FractionalPolynomial(tuple(values.tolist()), _number("shift", shift, observed))


def band_basis(observed: ArgumentValues, breaks: Any = None, ref: Any = None) -> BandBasis:
    """The factor of `band`."""
    if breaks is not None and not pd.api.types.is_list_like(breaks):
        raise LexisError(
            f"The breaks of band must be a list, such as range(0, 100, 5): {breaks!r}."
        )
    given = observed.default_breaks() if breaks is None else observed.positions(breaks, "breaks")
    if np.isnan(given).any():
        raise LexisError("The breaks of band have a missing value. Remove it.")
    distinct = distinct_times(given[np.isfinite(given)], observed.tolerance)
    bands = BandBasis(observed.edges_at(distinct), observed.tolerance)
    if ref is None:
        return bands
    if (code := band_named(ref, distinct)) is None:
        inside = observed.positions(ref, "ref")
        if len(inside) != 1 or np.isnan(inside).any():
            raise LexisError(f"ref must be one value in the reference band, not {ref!r}.")
        code = bands(bands.bounds.snap(inside, bands.tolerance)).codes[0]
    return replace(bands, reference=float(bands.edges[code]))


def _b_splines(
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


def _quantile_knots(
    observed: ArgumentValues, probabilities: Floats, bounds: tuple[float, float] = (-np.inf, np.inf)
) -> Floats:
    values, events = observed.at_events()
    distinct = distinct_times(values, observed.tolerance)
    for points, weights in ((values, events), (distinct, np.ones(len(distinct)))):
        knots = _weighted_quantiles(points, weights, probabilities)
        if (np.diff([bounds[0], *knots, bounds[1]]) > observed.tolerance).all():
            return knots
    raise LexisError(
        f"The events have too few distinct values ({listing(distinct)}) to place knots.",
        worded("Give knots=, or use a factor.", "Give the knots; for time, with --knots."),
    )


def _weighted_quantiles(values: Floats, weights: Floats, probabilities: Floats) -> Floats:
    """Quantiles as if each sorted value were repeated by its weight (R's type 7)."""
    if (weights != np.round(weights)).any():
        weights = weights / weights.min()  # weights that count nothing have no natural unit
    reached = np.cumsum(weights)
    place = (reached[-1] - 1) * probabilities
    below, above = (
        values.take(np.searchsorted(reached, rank, side="right"), mode="clip")
        for rank in (np.floor(place), np.floor(place) + 1)
    )
    quantiles: Floats = below + (place - np.floor(place)) * (above - below)
    return quantiles


def require_room(columns: int, rows: int = 0) -> None:
    """Refuse a spline that is too large to make, or to evaluate on `rows` values at once."""
    size = columns * max(columns, rows / 2)
    if size > _SURELY_SMALL:
        require_memory(
            8 * _WORKING_COPIES * size,
            f"A spline with {columns:,} columns" + (f" on {rows:,} values" if rows else ""),
            "Use a smaller df, or fewer knots: 3 to 10 are usual.",
        )


def read_numbers(argument: str, given: Any, observed: ArgumentValues | None) -> Floats:
    """Finite numbers, sorted; with `observed`, as positions."""
    values = as_times(given, argument) if observed is None else observed.positions(given, argument)
    if not np.isfinite(values).all():
        raise LexisError(f"{argument} must be finite, not {given!r}.")
    return np.sort(values)


def _number(argument: str, given: Any, observed: ArgumentValues | None = None) -> float:
    values = read_numbers(argument, given, observed)
    if len(values) != 1:
        raise LexisError(f"{argument} must be one number, not {given!r}.")
    return float(values[0])


def whole_number(argument: str, given: Any, least: int) -> int:
    """One whole number, from `least`."""
    value = _number(argument, given)
    if value != round(value) or value < least:
        raise LexisError(f"{argument} must be a whole number from {least}, not {given!r}.")
    return int(value)
