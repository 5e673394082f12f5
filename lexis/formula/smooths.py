"""The penalised terms `s`, `te`, `ti` and `re`: their arguments, bases and penalties.

A natural cubic spline is fixed by its values v at the knots, and its integrated squared second
derivative is v' S v. Each basis here is orthonormal in v and made of eigenvectors of S: perhaps the
constant, then the straight line, then ever rougher curves. So every penalty is diagonal, also in a
tensor product, and the line is a column of its own that no penalty touches.

With a `Shift`, the squared second derivative has a weight that rises along x, and half the knots go
by log x. The power 3 is about a plain penalty on that log scale; more suits a peak that dies out.

References: Green and Silverman (1994), Nonparametric Regression and Generalized Linear Models,
chapter 2; Wood (2017), Generalized Additive Models, second edition, chapter 5.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy

from lexis.core.arrays import Floats, Ints
from lexis.core.errors import LexisError, listing
from lexis.core.memory import require_peak
from lexis.core.options import Distribution, FrailtyMethod
from lexis.core.times import distinct_times
from lexis.formula.bases import (
    ArgumentValues,
    SplineBasis,
    natural_splines,
    read_numbers,
    whole_number,
)

_FEWEST_KNOTS = 3
_MOST_COLUMNS = 1000  # of one curve or surface
_FEW_COLUMNS, _EVENTS_A_COLUMN = 500, 2
_WORKING_COPIES = 30  # of the information, or of what a pass makes it from


def s(
    x: Any,
    k: Any = 10,
    knots: Any = None,
    by: Any = None,
    smoothing: Any = None,
    adapt: bool = True,
) -> None:
    """Stands for a penalised spline. Like the three below, it means something only in a formula."""


def te(
    x: Any,
    y: Any,
    k: Any = 5,
    knots: Any = None,
    by: Any = None,
    smoothing: Any = None,
    adapt: bool = True,
) -> None:
    """Stands for a tensor product of two."""


def ti(
    x: Any,
    y: Any,
    k: Any = 5,
    knots: Any = None,
    by: Any = None,
    smoothing: Any = None,
    adapt: bool = True,
) -> None:
    """Stands for that product without its main effects."""


def re(group: Any, dist: Distribution = "normal", method: FrailtyMethod | None = None) -> None:
    """Stands for a random effect."""


class Shift(NamedTuple):
    """A penalty with the weight (x - first knot + distance) ** power."""

    distance: float
    power: int


@dataclass(frozen=True, eq=False)
class Smooth:
    """The products of the margins' columns, the first fastest, but for the first `dropped`.

    Attributes
    ----------
    roughness
        (margins, columns) Each direction's penalty on the square of each coefficient.
    smoothing
        What multiplies each, if the user gave it.
    adapts, can_grow
        Whether the fit may change its knots and penalty; and if the data would allow more knots.
    is_adapted
        Whether an earlier fit has changed them.
    """

    margins: tuple[SplineBasis, ...]
    dropped: int
    roughness: Floats
    smoothing: tuple[float, ...] | None
    adapts: bool
    can_grow: bool
    shift: Shift | None
    is_adapted: bool = False

    def __call__(self, *values: Any) -> Floats:
        columns = [basis(x).T for basis, x in zip(self.margins, values, strict=True)]
        return reduce(column_products, columns)[self.dropped :].T


@dataclass(frozen=True, eq=False)
class Penalty:
    """One curve, surface or random effect: its `columns` in the design, and their roughness."""

    name: str
    columns: Ints
    roughness: Floats
    smoothing: tuple[float, ...] | None = None
    is_random: bool = False
    has_t_limits: bool = False


def column_products(one: Floats, other: Floats) -> Floats:
    """Each row of one times each of the other, the first fastest."""
    return (other[:, None] * one).reshape(len(one) * len(other), one.shape[-1])


def smooth_basis(
    observed: Sequence[ArgumentValues],
    k: Any = None,
    knots: Any = None,
    smoothing: Any = None,
    adapt: Any = True,
    *,
    shift: Shift | None = None,
    is_adapted: bool = False,
    has_main_effects: bool = False,
) -> Smooth:
    """The basis of `s` for one argument, and of `ti` or `te` for two."""
    if not isinstance(adapt, bool):
        raise LexisError(f"adapt must be True or False, not {adapt!r}.")
    is_surface, adapts = len(observed) > 1, adapt and knots is None and smoothing is None
    sizes = _each("k", (5 if is_surface else 10) if k is None else k, len(observed))
    if is_surface and knots is not None and not _is_pair(knots):
        raise LexisError("knots must be a pair of lists, one for each argument.")
    given = knots or [None] * 2 if is_surface else [knots]
    placed = [
        _knots(own, whole_number("k", size, _FEWEST_KNOTS), points, shift)
        for own, size, points in zip(observed, sizes, given, strict=True)
    ]
    if (width := math.prod(len(points) for points, _ in placed)) > _MOST_COLUMNS:
        raise LexisError(
            f"It would have {width:,} knots in all; the limit is {_MOST_COLUMNS:,}. Use a smaller "
            "k, or leave k out: it is raised if the data need it."
        )
    margins, roughness, can_grow = [], [], any(more for _, more in placed)
    for own, (points, _) in zip(observed, placed, strict=True):
        basis, penalty = _eigenbasis(points, None if has_main_effects else own, shift)
        margins.append(basis)
        roughness.append(penalty[:, None])
    # Each direction's penalty is its margin's, times the identity in the other (Kronecker product).
    directions = [
        reduce(column_products, [r if j == d else np.ones_like(r) for j, r in enumerate(roughness)])
        for d in range(len(roughness))
    ]
    if smoothing is not None:
        smoothing = tuple(
            read_numbers("smoothing", v, None)[0]
            for v in _each("smoothing", smoothing, len(observed))
        )
        if min(smoothing) < 0:
            raise LexisError(f"smoothing cannot be negative, as {min(smoothing):g} is.")
    dropped = int(has_main_effects)
    return Smooth(
        tuple(margins),
        dropped,
        np.hstack(directions).T[:, dropped:],
        smoothing,
        adapts,
        can_grow,
        shift,
        is_adapted,
    )


SMOOTHS: dict[Any, Callable[..., Smooth]] = {
    s: smooth_basis,
    te: partial(smooth_basis, has_main_effects=True),
    ti: smooth_basis,
}
PENALISED = {term.__name__: term for term in (s, te, ti, re)}


def require_room_for(penalties: Sequence[Penalty], events: float, frailty: str | None) -> None:
    """Refuse penalised columns that are too many for the events, the memory, or a `frailty`.

    Each step of the search for the smoothness takes their number cubed, and a frailty repeats the
    search for each variance that it tries.
    """
    if (columns := sum(len(own.columns) for own in penalties)) <= _FEW_COLUMNS:
        return
    terms = listing([own.name for own in penalties], 2)
    groups = sum(len(own.columns) for own in penalties if own.is_random)
    if frailty and groups > _FEW_COLUMNS:
        raise LexisError(
            f"Beside {frailty}, the other random effects may have {_FEW_COLUMNS} groups in all, "
            f"not {groups:,} ({listing([own.name for own in penalties if own.is_random], 3)}). "
            "Keep one effect, and give the outer groups as cluster=; or merge groups."
        )
    remedy = (
        "Use a smaller k, or fewer levels in by=. For many groups, use one curve for all, and "
        "re(group) for their levels."
    )
    if columns - groups > (most := max(_FEW_COLUMNS, events / _EVENTS_A_COLUMN)):
        raise LexisError(
            f"The smooths ({terms}) would have {columns - groups:,} columns; with {events:,.0f} "
            f"events the limit is {int(most):,}. {remedy}"
        )
    size = 8 * _WORKING_COPIES * columns**2
    require_peak(size, f"A fit with {columns:,} penalised columns ({terms})", remedy)


def _each(argument: str, given: Any, directions: int) -> list[Any]:
    values = list(given) if np.ndim(given) else [given] * directions
    if len(values) != directions:
        raise LexisError(f"{argument} must be one number{' or two' if directions > 1 else ''}.")
    return values


def _is_pair(knots: Any) -> bool:
    return (
        isinstance(knots, list | tuple)
        and len(knots) == 2
        and all(k is None or np.ndim(k) for k in knots)
    )


def _knots(
    observed: ArgumentValues, k: int, given: Any, shift: Shift | None
) -> tuple[Floats, bool]:
    """The knots, and whether there could be more."""
    distinct = distinct_times(observed.at_events()[0], observed.tolerance)
    if given is not None:
        knots = read_numbers("knots", given, observed)
        if len(knots) < _FEWEST_KNOTS or (np.diff(knots) <= observed.tolerance).any():
            raise LexisError(f"It needs three or more distinct knots, not {listing(knots)}.")
        return knots, len(distinct) > len(knots)
    if len(distinct) < _FEWEST_KNOTS:
        raise LexisError(
            f"The events have too few distinct values ({listing(distinct)}) for a curve. Use the "
            "variable as it is, or as a factor; or give knots=."
        )
    levels = np.linspace(0, 1, min(k, len(distinct)))
    if shift is None:
        return np.quantile(distinct, levels), len(distinct) > k
    logs = np.log1p((distinct - distinct[0]) / shift.distance * (shift.power / 3) ** 2)
    position = (np.linspace(0, 1, len(distinct)) + logs / logs[-1]) / 2
    return np.interp(levels, position, distinct), len(distinct) > k


def roughness_root(knots: Floats, shift: Shift | None) -> Floats:
    """R, such that the natural spline with the values v at the knots has the roughness |R v|^2.

    Its second derivatives there are inverse(B) D v, with D the second differences (Green and
    Silverman 1994), and are straight in between.
    """

    def gram(gap: Floats) -> Floats:
        return np.diag(gap[:-1] + gap[1:]) / 3 + np.diag(gap[1:-1], -1) / 6

    gap = np.diff(knots)
    differences = np.diff(np.diff(np.eye(len(knots)), axis=0) / gap[:, None], axis=0)
    lower = scipy.linalg.cholesky(gram(gap), lower=True)
    root: Floats = scipy.linalg.solve_triangular(lower, differences, lower=True)
    if shift is None:
        return root
    second = scipy.linalg.solve_triangular(lower.T, root)
    middles = knots[:-1] + gap / 2 - knots[0]
    weight = ((middles + shift.distance) / (gap.sum() + shift.distance)) ** shift.power
    return np.asarray(scipy.linalg.cholesky(gram(gap * weight), lower=True).T @ second)


def _eigenbasis(
    knots: Floats, centred_by: ArgumentValues | None, shift: Shift | None
) -> tuple[SplineBasis, Floats]:
    """The basis and its penalties: with the constant, or else with the mean 0 in the data."""
    natural, k = natural_splines(knots), len(knots)
    from_values = np.linalg.inv(np.column_stack([np.ones(k), natural(knots)]))
    mean = np.full(k, 1 / k)
    if centred_by is not None:
        values, weights = centred_by.typical()
        mean = np.append(1.0, weights @ natural(values) / weights.sum()) @ from_values
    # In terms of the values at the knots: the mean, the line, and the rest, orthogonal to both.
    line = knots - mean @ knots
    axes = np.linalg.qr(np.column_stack([mean, line]), mode="complete")[0]
    axes[:, :2] *= np.sign([axes[:, 0].sum(), axes[:, 1] @ line])

    # The singular vectors of R diagonalise S = R'R on the rest. Signs are fixed, since LAPACK's
    # differ between machines.
    _, size, curves = np.linalg.svd(roughness_root(knots, shift) @ axes[:, 2:])
    curves = axes[:, 2:] @ curves[::-1].T
    axes[:, 2:] = curves * np.sign(np.arange(1.0, k + 1) ** 3 @ curves)

    kept = slice(0 if centred_by is None else 1, None)
    mixing = (from_values @ axes[:, kept]).T
    first = mixing[:, 1:] @ natural.first + mixing[:, :1]
    basis = replace(natural, rises=mixing[:, 1:] @ natural.rises, first=first)
    return basis, np.append([0.0, 0.0], size[::-1] ** 2)[kept]
