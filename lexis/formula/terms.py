"""The public terms, which also work on plain arrays and in statsmodels' formulas."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError
from lexis.core.times import as_times, time_tolerance
from lexis.followup.breaks import Edges
from lexis.formula.bases import band_basis, bs_basis, fp_basis, ns_basis


def ns(x: Any, knots: Any = None, df: int | None = None, ref: float | None = None) -> Floats:
    """Natural cubic spline, with the same basis as `Ns` in R's Epi.

    Parameters
    ----------
    x
        A column, a time scale, or an expression of them.
    knots
        All the knots. The outer two are the boundary, beyond which the spline is straight.
    df
        Instead of `knots`: the number of columns. Its df + 1 knots lie at the quantiles
        (i - 1/2) / (df + 1) of `x` at the events, or of its distinct values there if knots would
        tie. Outside a `lexis` model, as in a statsmodels formula, all of `x` is used.
    ref
        A value at which the spline is zero.

    Examples
    --------
    >>> lexis.ns([0, 5, 10], knots=[0, 4, 10]).round(3)
    array([[ 0.   ,  0.   ],
           [ 0.575, -0.166],
           [ 0.318,  0.801]])
    """
    return _on_values(ns_basis, x, knots, df, ref)


def bs(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> Floats:
    """Linear, quadratic or cubic B-spline, with patsy's arguments.

    Parameters
    ----------
    x
        A column, a time scale, or an expression of them.
    df
        The number of columns. The inner knots then lie at evenly spaced quantiles of `x` at the
        events.
    knots
        The inner knots.
    degree
        1, 2 or 3.
    include_intercept
        Keep the first B-spline, so that the columns add up to 1.
    lower_bound, upper_bound
        The ends; by default the range of `x`. Beyond them the outermost polynomials continue.

    Examples
    --------
    >>> lexis.bs([0, 2, 10], knots=[4], degree=1).round(3).tolist()
    [[0.0, 0.0], [0.5, 0.0], [0.0, 1.0]]
    """
    return _on_values(bs_basis, x, df, knots, degree, include_intercept, lower_bound, upper_bound)


def fp(x: Any, powers: Any, shift: float = 0) -> Floats:
    """Fractional polynomial: a column for each power of ``x + shift``.

    Power 0 is the logarithm, and each repeat of a power multiplies by the logarithm (Royston and
    Altman 1994). A term that is infinite at a record's start cannot be read with ``at="start"``.

    Examples
    --------
    >>> lexis.fp([1, 4], [0, 0.5, 0.5]).round(3).tolist()
    [[0.0, 1.0, 0.0], [1.386, 2.0, 2.773]]
    """
    return _on_values(fp_basis, x, powers, shift)


def band(x: Any, breaks: Any = None, ref: Any = None) -> "pd.Categorical[Any]":
    """A factor for the band that `x` is in, labelled by its left edge (``-inf`` below the first).

    In a Poisson model, the first such term without `ref` takes the intercept's place, with one log
    rate for each band that has follow-up; that is ``-inf`` where there is no event.

    Parameters
    ----------
    x
        A column, a time scale, or an expression of them.
    breaks
        By default the breaks that the scale was split at, or the distinct values in a table.
    ref
        The left edge of the reference band, any value or date in it, or a label such as
        ``"50-60"`` or ``"70+"``. The coefficients are then log ratios against that band. Outside a
        model, it becomes the first category.

    Examples
    --------
    >>> lexis.band([47, 50, 64], [50, 60]).tolist()
    [-inf, 50.0, 60.0]
    """
    values = as_times(x, "x")
    return band_basis(_ArrayValues(values), breaks, ref)(values)


@dataclass(frozen=True)
class _ArrayValues:
    """The `ArgumentValues` of a plain array, in which every value counts as an event."""

    values: Floats

    @property
    def tolerance(self) -> float:
        return time_tolerance(self.values)

    def at_events(self) -> tuple[Floats, Floats]:
        finite = self.values[np.isfinite(self.values)]
        if not len(finite):
            raise LexisError("x has no values to place knots or breaks by.")
        distinct, counts = np.unique(finite, return_counts=True)
        return distinct, counts.astype(float)

    def typical(self) -> tuple[Floats, Floats]:
        return self.at_events()

    def extent(self) -> tuple[float, float]:
        distinct = self.default_breaks()
        return float(distinct[0]), float(distinct[-1])

    def positions(self, given: Any, what: str) -> Floats:
        return as_times(given, what)

    def default_breaks(self) -> Floats:
        return self.at_events()[0]

    def edges_at(self, breaks: Floats) -> Edges:
        return Edges(breaks, breaks)


def _on_values(make_basis: Callable[..., Callable[[Any], Floats]], x: Any, *options: Any) -> Floats:
    values = as_times(x, "x")
    return make_basis(_ArrayValues(values), *options)(values)


class _PatsyTransform:
    """Lets patsy's own formulas remember the knots for prediction."""

    def __init__(self, make_basis: Callable[..., Any]) -> None:
        self._make_basis = make_basis
        self._seen: list[Floats] = []

    def memorize_chunk(self, x: Any, *options: Any, **named: Any) -> None:
        self._seen.append(as_times(x, "x"))
        self._options, self._named = options, named

    def memorize_finish(self) -> None:
        observed = _ArrayValues(np.concatenate(self._seen))
        self._basis = self._make_basis(observed, *self._options, **self._named)
        self._seen = []

    def transform(self, x: Any, *_: Any, **__: Any) -> Any:
        return self._basis(as_times(x, "x"))


BASES: dict[Any, Callable[..., Any]] = {
    ns: ns_basis,
    bs: bs_basis,
    fp: fp_basis,
    band: band_basis,
}
for _term, _make_basis in BASES.items():
    _term.__patsy_stateful_transform__ = partial(_PatsyTransform, _make_basis)
