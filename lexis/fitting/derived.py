"""Covariates that were computed from others by hand: squares, bands, products and dummies.

A formula's own terms follow a variable when it is set. Such a column does not, so whatever sets
one variable and keeps the others must know of it. It is told by its values alone.

That `c` is constant wherever `x` is proves little, since both may belong to a person's centre. So
unless `x` has very few values, `c` must also be a simple function of it: one that turns once, say,
where a merely correlated column turns at every other value.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any, Literal

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, starts_of_runs
from lexis.core.errors import LexisError, listing

_FEW_VALUES, _MANY_VALUES = 5, 40
_ENOUGH = 15  # values of x away from the commonest c, for a pattern to be no accident
_ENOUGH_ROWS = 5
_EXPECTED_OVERLAP = 10  # of two indicators that never overlap, were they independent
_SPARE = 3  # the distinct rows beyond the coefficients of an exact fit
_EXACT, _ROUNDING, _ROUNDED = 1e-3, 1e-9, 0.12
_MOST_STEPS = 20
_SCREENED = 300


class _Verdict(Enum):
    NO, MAYBE, YES = range(3)


@dataclass(frozen=True)
class Derived:
    """`column` is tied to `source`.

    It is a "function" of it, which changes only at `steps` if there are few; a "product" or other
    function of it and `other`; or a "dummy", which is 0 wherever `source` is at `level`.
    """

    kind: Literal["function", "product", "dummy"]
    column: str
    source: str
    other: str = ""
    steps: tuple[float, ...] = ()
    level: float = 0.0

    def holds_in(self, rows: Mapping[str, Floats]) -> bool:
        """Whether these rows are consistent with it. Those that lack a column are."""
        if not {self.column, self.source, self.other or self.source} <= rows.keys():
            return True
        c, x = rows[self.column], rows[self.source]
        if self.kind == "dummy":
            return not c[x == self.level].any()
        if self.kind == "function":
            return _function(x, c) is not _Verdict.NO
        return _of_two(x, rows[self.other], c) is not _Verdict.NO

    def changes_between(self, a: Floats, b: Floats) -> bool:
        """Whether the column must change as its source goes from `a` to `b`.

        Another dummy need not: it is 0 in both.
        """
        if self.steps:
            a, b = (np.searchsorted(self.steps, own).astype(float) for own in (a, b))
        return self.kind != "dummy" and bool((a != b).any())

    def refusal(self, remedy: str) -> LexisError:
        """The error for setting the source alone. `remedy` says how to set both."""
        x, cause = self.source, f"is a function of {self.source!r}"
        term = f"I({x}**2), band({x}, ...) or ns({x}, df=3)"
        if self.kind == "product":
            cause = f"is made from {listing([x, self.other])}"
            term = f"{x}:{self.other} for a product, or I(...) round any other arithmetic"
        elif self.kind == "dummy":
            cause = f"is 0 wherever {x!r} is {self.level:g}, as a dummy or a product is"
            term = "one factor for a set of dummies, or a:b for a product"
        return LexisError(
            f"In the data, {self.column!r} {cause}, and would not follow when {x!r} is set. Have "
            f"the formula make it, as in {term}. {remedy}".rstrip()
        )


def numbers_of(columns: Any, names: Any) -> dict[str, Floats]:
    """Those of the named columns that are there and complete, with labels as their codes."""
    found = {}
    for name in (name for name in names if name in columns):
        column = pd.Series(columns[name], copy=False)
        if column.dtype.kind in "biuf":
            values = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            codes = pd.Categorical(column).codes
            values = np.where(codes < 0, np.nan, codes)
        if np.isfinite(values).all():
            found[name] = values
    return found


def derived_from(source: str, rows: Mapping[str, Floats], columns: list[str]) -> Iterator[Derived]:
    """Those of `columns` that these rows, one for each person, show to be tied to `source`."""
    if source not in rows or not len(x := rows[source]) or np.ptp(x) == 0:
        return
    # Nearly every relation is refuted by a few rows.
    some = {name: v[:: max(len(x) // _SCREENED, 1)] for name, v in rows.items()}
    for name in (n for n in columns if n in rows and n != source and np.ptp(rows[n]) > 0):
        c = rows[name]
        alone = _function(some[source], some[name])
        if alone is not _Verdict.NO and (alone := _function(x, c)) is not _Verdict.NO:
            if alone is _Verdict.YES:
                yield Derived("function", name, source, steps=_steps(x, c))
            continue
        others = (
            other
            for other in rows
            if other not in (source, name)
            and _of_two(some[source], some[other], some[name]) is not _Verdict.NO
            and _of_two(x, rows[other], c) is _Verdict.YES
            and _function(rows[other], c) is _Verdict.NO
        )
        if (other := next(others, None)) is not None:
            yield Derived("product", name, source, other)
        elif (level := _level_without(x, c)) is not None:
            yield Derived("dummy", name, source, level=level)


def _function(x: Floats, c: Floats) -> _Verdict:
    """Whether c is a simple function of x."""
    order = np.argsort(x)
    x, c = x[order], c[order]
    opens, step = starts_of_runs(x), np.diff(c)
    moves = np.abs(step) > _ROUNDING * np.abs(c).max(initial=0.0)
    if (moves & ~opens[1:]).any():
        return _Verdict.NO
    if not moves.any():
        return _Verdict.MAYBE
    at, values = x[opens], c[opens]
    in_rows = _unusual(c) >= _ENOUGH_ROWS and len(x) - len(at) >= _ENOUGH
    if len(at) <= _FEW_VALUES:
        return _Verdict.YES if in_rows else _Verdict.MAYBE
    turns, levels = np.count_nonzero(np.diff(np.sign(step[moves]))), len(np.unique(values))
    is_banded = moves.sum() == levels - 1 <= len(at) / 3  # whatever the order of its labels
    if not is_banded and turns > (3 if levels >= _MANY_VALUES else 1):
        return _Verdict.NO
    gaps = np.diff(at)
    # A score, or age in years, is each person's own; so is whether a dose is 0.
    is_personal = np.isclose(gaps, gaps.min()).mean() > 0.5 or (values[at != 0] == values[-1]).all()
    is_sure = _unusual(values) >= _ENOUGH or (is_personal and in_rows)
    return _Verdict.YES if is_sure or _is_linear(values, at, at**2) else _Verdict.MAYBE


def _of_two(x: Floats, z: Floats, c: Floats) -> _Verdict:
    """Whether c is a simple function of one column at each of the other's few values.

    Otherwise, whether it is a product or quotient of the two.
    """
    for group, within in ((x, z), (z, x)):
        if len(levels := np.unique(group)) <= _FEW_VALUES:
            verdict = _Verdict.MAYBE
            for own in (group == level for level in levels):
                if (found := _function(within[own], c[own])) is _Verdict.NO:
                    return found
                verdict = found if found is _Verdict.YES else verdict
            return verdict
    forms = [(c, x, z, (x - x.mean()) * (z - z.mean()))]
    if min(c.min(), x.min(), z.min()) > 0:
        forms.append(tuple(np.log([c, x, z])))
    for y, *columns in forms:
        # Rounding, as of a body-mass index, leaves a little; either column alone leaves far more.
        alone = min(_unexplained(y, column) for column in columns[:2])
        slack = _ROUNDED * alone if len(y) >= _MANY_VALUES else 0.0
        if _is_linear(y, *columns, slack=max(_EXACT, slack)):
            return _Verdict.YES
    return _Verdict.NO


def _is_linear(c: Floats, *columns: Floats, slack: float = _EXACT) -> bool:
    """Whether c is linear in the columns, with distinct rows to spare."""
    is_exact = _unexplained(c, *columns) <= slack
    return is_exact and np.unique(np.array(columns), axis=1).shape[1] > len(columns) + _SPARE


def _unexplained(c: Floats, *columns: Floats) -> float:
    """The share of c's standard deviation that a linear fit to the columns leaves."""
    design, c = np.array([own - own.mean() for own in columns]), c - c.mean()
    design /= np.maximum(np.abs(design).max(axis=1, keepdims=True), np.finfo(float).tiny)
    left = c - np.linalg.lstsq(design @ design.T, design @ c, rcond=None)[0] @ design
    return float(np.sqrt(left @ left / max(c @ c, np.finfo(float).tiny)))


def _unusual(values: Floats) -> int:
    """How many differ from the commonest."""
    return len(values) - int(np.unique(values, return_counts=True)[1].max())


def _steps(x: Floats, c: Floats) -> tuple[float, ...]:
    """Halfway between the values of x at which c changes, if it is flat elsewhere."""
    at, first = np.unique(x, return_index=True)
    changes = np.flatnonzero(np.diff(c[first]))
    if len(changes) > min(_MOST_STEPS, len(at) - 2):
        return ()
    return tuple(((at[changes] + at[changes + 1]) / 2).tolist())


def _level_without(x: Floats, c: Floats) -> float | None:
    """The value of an indicator x at which c is 0: for another dummy, or if it is 0 only there.

    A column that is merely confined to one group, as parity is to women, is neither.
    """
    if not ((x == 0) | (x == 1)).all():
        return None
    is_dummy = ((c == 0) | (c == 1)).all()
    if is_dummy and not (x * c).any() and x.sum() * c.mean() >= _EXPECTED_OVERLAP:
        return 1.0
    for level in (0.0, 1.0):
        if ((c == 0) == (x == level)).all() and _unusual(x) >= _ENOUGH:
            return level
    return None
