"""A factor's values on rows: columns of numbers, or a level for each row."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.errors import LexisError
from lexis.formula.columns import Rows, unseen_level
from lexis.formula.expression import Expression
from lexis.formula.smooths import Smooth
from lexis.formula.splines import SplineBasis


class NotFinite(LexisError):
    """A factor is missing or infinite on some rows. Whoever knows the rows' ids names them."""

    def __init__(self, factor: str, rows: Bools) -> None:
        super().__init__(factor, rows)
        self.factor, self.rows = factor, rows

    def __str__(self) -> str:
        return (
            f"{self.factor} is missing or infinite for some of the values that it is given, as "
            "log(0) would be. Correct these values, or shift them."
        )


@dataclass(frozen=True, eq=False)
class Margin:
    """A spline of an argument; without `basis`, the argument itself."""

    argument: Expression
    basis: SplineBasis | None = None

    @property
    def name(self) -> str:
        """The same for the same argument, in whichever term."""
        return self.argument.bare_column or f"{self.argument.source} "

    def expansion(self, x: Floats) -> Floats:
        """(n, columns, powers): the polynomials about some values of the argument."""
        return self.basis.expansion(x) if self.basis else np.stack([x, 1 + 0 * x], axis=1)[:, None]


@dataclass(frozen=True, eq=False)
class Factor:
    """A factor that has seen the data: `levels` if it is categorical, else `width` columns.

    If it has `margins`, its columns are the products of theirs, the first fastest, but for the
    first `dropped`. A random effect has its distribution in `random`, and `is_marginal` if it is
    integrated out of the likelihood in full, and not by Laplace's approximation. Its variance
    `is_restricted` if it allows for the coefficients even so. With few groups it `has_t_limits`.
    """

    name: str
    expression: Expression
    varies: bool
    levels: "pd.Index[Any] | None" = None
    width: int = 1
    is_band: bool = False
    margins: tuple[Margin, ...] = ()
    dropped: int = 0
    smooth: Smooth | None = None
    random: str | None = None
    is_marginal: bool = False
    is_restricted: bool = False
    has_t_limits: bool = False

    def numbers(self, rows: Rows) -> Floats:
        """(width, n) values of a numeric factor."""
        values = np.atleast_2d(np.asarray(self.expression(rows), dtype=float).T)
        with np.errstate(invalid="ignore"):
            suspect = not np.isfinite(values.sum())
        if suspect and (bad := ~np.isfinite(values).all(axis=0)).any():
            raise NotFinite(self.name, bad)
        return values

    def codes(self, rows: Rows) -> Ints:
        """Each row's position in `levels`; -1 for a band that had no follow-up, or for no group."""
        assert self.levels is not None
        if self.random and self.name in rows:
            return np.asarray(rows[self.name])
        codes, found = coded(self.name, self.expression(rows))
        if found is self.levels:
            return codes
        place = self.levels.get_indexer(found)
        if (place < 0).any() and not self.is_band:
            unseen = found[np.unique(codes[place[codes] < 0])]
            if len(unseen):
                raise unseen_level(self.name, unseen, self.levels)
        return place[codes]

    def labels(self) -> list[Any]:
        """The levels as they appear in coefficients' names."""
        assert self.levels is not None
        levels: list[Any] = self.levels.tolist()
        # Entry plus duration leaves rounding error in the last digits of a band's edge.
        return [float(f"{edge:.13g}") for edge in levels] if self.is_band else levels


def coded(name: str, values: Any) -> "tuple[Ints, pd.Index[Any]]":
    """Each value's position among the levels that it comes with, or else the distinct values."""
    if isinstance(values, pd.Categorical):
        codes, found = values.codes, values.categories
    elif values.dtype == bool:
        codes, found = values.view(np.int8), pd.Index([False, True])
    else:
        codes, distinct = pd.factorize(values)
        found = pd.Index(distinct)
    if codes.min(initial=0) < 0:
        raise NotFinite(name, codes < 0)
    return codes, found


def is_categorical(values: Any) -> bool:
    """Whether patsy would take these values for a factor."""
    return np.ndim(values) == 1 and values.dtype.kind not in "iuf"
