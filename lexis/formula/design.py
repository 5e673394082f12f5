"""A formula that has seen the data, and gives the model's columns on any rows.

A `Factor` gives columns of numbers, or a level, for each row. A `Block` multiplies the factors of a
term, and a `Design` lists the blocks. `Values` evaluates it, once for each record where a factor is
constant along it. Matrices are (columns, rows), so that each column is contiguous.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.chunks import positions_in
from lexis.core.errors import LexisError
from lexis.followup.layout import Layout
from lexis.followup.positions import Range, read_positions
from lexis.formula.bases import BandBasis, SplineBasis
from lexis.formula.columns import ColumnType, Rows, read_like, take_rows, unseen_level
from lexis.formula.expression import Expression
from lexis.formula.kinks import Kink
from lexis.formula.smooths import Penalty, Smooth, column_products

NO_GROUP, ALL_GROUPS = "none (effect 0)", "all (averaged)"
_MANY_STRATA = 100


class NotFinite(LexisError):
    """A factor is missing or infinite on some rows. Whoever knows the rows' ids names them."""

    def __init__(self, factor: str, rows: Bools) -> None:
        super().__init__(
            f"{factor} is missing or infinite for some of the values that it is given, as log(0) "
            "would be.",
            "Correct these values, or shift them.",
        )
        self.factor, self.rows = factor, rows

    def __reduce__(self) -> tuple[Any, ...]:
        """So that it can come back from a worker."""
        return NotFinite, (self.factor, self.rows)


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
    `is_restricted` if it allows for the coefficients even so. With few groups it `has_t_limits`:
    its confidence intervals use the t distribution.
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
        place = positions_in(self.levels, found)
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


def averaged_key(factor: Factor) -> str:
    """Where the rows of a prediction mark those that average over a random effect."""
    return f"{factor.name} averaged"


@dataclass(frozen=True, eq=False)
class Block:
    """Adjacent columns of one term: the products of its factors' columns, the first fastest.

    `contrasts` holds a (columns, levels) matrix for each categorical factor. `term` names all the
    factors of the term, of which patsy may have left some out of this block.
    """

    term: tuple[str, ...]
    factors: tuple[Factor, ...]
    contrasts: Mapping[str, Floats]
    columns: range

    @property
    def varies(self) -> bool:
        """Whether the columns change along a record."""
        return any(factor.varies for factor in self.factors)

    @property
    def is_smooth(self) -> bool:
        """Whether time enters through numbers alone, and no factor."""
        return all(factor.levels is None for factor in self.factors if factor.varies)

    @property
    def differences(self) -> int:
        """How many of its factors are numbers, or are coded against a reference."""
        full = sum(len(matrix) == matrix.shape[1] - 1 for matrix in self.contrasts.values())
        return len(self.factors) - full

    @property
    def spans_constant(self) -> bool:
        """Whether it has a column for each combination of levels, and so holds the intercept."""
        return not self.differences and not any(factor.random for factor in self.factors)

    @property
    def has_dummy_coding(self) -> bool:
        """Whether each column of each factor marks one level."""
        matrices = [matrix[:, :-1] for matrix in self.contrasts.values()]
        return all(np.isin(m, (0, 1)).all() and (m.sum(axis=1) == 1).all() for m in matrices)


@dataclass(frozen=True, eq=False)
class BaselineCells:
    """The term with a free log rate for each cell, which is never made into columns.

    Cells are the combinations of the factors' levels, the first fastest. Without factors there is
    one cell: the intercept. It `is_hidden` if it is no term of the formula, and serves only to fit.
    """

    factors: tuple[Factor, ...]
    is_hidden: bool = False

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The number of levels of each factor."""
        return tuple(0 if factor.levels is None else len(factor.levels) for factor in self.factors)

    @property
    def size(self) -> int:
        """The number of cells."""
        return int(np.prod(self.shape, dtype=float))

    @property
    def strata(self) -> int:
        """The number of combinations of the factors that are constant along a record."""
        return BaselineCells(tuple(f for f in self.factors if not f.varies)).size

    @property
    def has_many_strata(self) -> bool:
        """Whether each of these has a small share of the records."""
        return self.strata > _MANY_STRATA

    def strides(self) -> list[tuple[Factor, int]]:
        """Each factor, with what its next level adds to the cell's number."""
        steps = np.cumprod([1, *self.shape]).tolist()
        return list(zip(self.factors, steps, strict=False))

    def names(self, cells: Ints) -> list[str]:
        """The coefficient names of these cells."""
        if not self.factors:
            return ["Intercept"] * len(cells)
        parts = []
        for (factor, stride), size in zip(self.strides(), self.shape, strict=True):
            labels = np.array(
                [f"{factor.name}[{label}]" for label in factor.labels()], dtype=object
            )
            parts.append(labels[cells // stride % size])
        return [":".join(part) for part in zip(*parts, strict=True)]


@dataclass(frozen=True, eq=False)
class Design:
    """The columns of a model.

    Attributes
    ----------
    names
        The columns' names, as patsy gives them. The baseline is not among them.
    factors
        Every factor by name, the baseline's too.
    types
        Each variable that the formula uses, and what it was in the fit.
    scales
        The variables that run with time.
    kinks
        Where the formula is not smooth in time, the innermost first.
    knots
        Those of each spline, by its text.
    bands
        Each `band` of a plain variable, with the variable's name.
    ranges
        Roughly, the smallest and largest value of each numeric variable.
    middles
        Roughly, the median of each numeric variable that is no time scale.
    layout
        None for a table.
    penalties
        Those of its smooths, and of the random effects that have columns.
    frailty
        The random effect that has none, being large, gamma or integrated out.
    offsets
        How many of the last columns are offsets. They are columns like any other, so that every
        likelihood and prediction has them; the solver holds their coefficients at 1.
    written
        The terms in the formula's order, which is not that of the columns.
    references
        The position of the reference level, for the factors that name one.
    indicators
        The numbers that are constant along a record, and seem to be only 0 or 1.
    baseline_columns
        In a model that needs the baseline as its first block, the number of its columns.
    """

    formula: str
    names: tuple[str, ...]
    blocks: tuple[Block, ...]
    baseline: BaselineCells | None
    factors: Mapping[str, Factor]
    types: Mapping[str, ColumnType]
    scales: tuple[str, ...]
    kinks: tuple[Kink, ...]
    knots: Mapping[str, Floats]
    bands: tuple[tuple[str, BandBasis], ...] = ()
    ranges: Mapping[str, Range] = field(default_factory=dict)
    middles: Mapping[str, float] = field(default_factory=dict)
    layout: Layout | None = None
    penalties: tuple[Penalty, ...] = ()
    frailty: Factor | None = None
    offsets: int = 0
    written: tuple[tuple[str, ...], ...] = ()
    references: Mapping[str, int] = field(default_factory=dict)
    indicators: frozenset[str] = frozenset()
    baseline_columns: int = 0

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        """The names of the columns whose coefficients are estimated: all but the offsets."""
        return self.names[: len(self.names) - self.offsets]

    def null_coefficients(self) -> Floats:
        """0 for each column, but 1 for each offset."""
        return np.append(np.zeros(len(self.coefficient_names)), np.ones(self.offsets))

    @cached_property
    def fixed_columns(self) -> Ints:
        """The positions of the columns that are constant along a record."""
        return np.array([j for b in self.blocks if not b.varies for j in b.columns], dtype=int)

    @cached_property
    def varying_columns(self) -> Ints:
        """The positions of the columns that change along a record."""
        return np.array([j for b in self.blocks if b.varies for j in b.columns], dtype=int)

    @property
    def is_stepwise(self) -> bool:
        """Whether time enters through categorical factors alone."""
        return all(f.levels is not None for f in self.factors.values() if f.varies)

    @cached_property
    def terms(self) -> dict[tuple[str, ...], list[int]]:
        """The columns of each term, by its factors' names. The baseline comes first, with none.

        Offsets are not among them.
        """
        terms: dict[tuple[str, ...], list[int]] = {}
        if self.baseline is not None:
            terms[tuple(factor.name for factor in self.baseline.factors)] = []
        for block in self.blocks[: len(self.blocks) - self.offsets]:
            terms.setdefault(block.term, []).extend(block.columns)
        return terms | ({(self.frailty.name,): []} if self.frailty else {})

    @property
    def terms_as_written(self) -> list[tuple[str, ...]]:
        """Those of `terms` in the formula's order, after any intercept."""
        order = [frozenset(term) for term in ((), *self.written)]
        return sorted(self.terms, key=lambda term: order.index(frozenset(term)))

    def without(self, terms: Collection[tuple[str, ...]], kept: Iterable[Block] = ()) -> "Design":
        """The design less the columns of some terms, of which the parts `kept` come first."""
        names: list[str] = []
        blocks, place = [], np.full(len(self.names), -1)
        for block in kept:
            columns = range(len(names), len(names) + len(block.columns))
            blocks.append(replace(block, columns=columns))
            names += [f"{':'.join(block.term)}[{j}]" for j in columns]
        for block in (block for block in self.blocks if block.term not in terms):
            columns = range(len(names), len(names) + len(block.columns))
            blocks.append(replace(block, columns=columns))
            names += [self.names[j] for j in block.columns]
            place[block.columns] = columns
        moved = (replace(penalty, columns=place[penalty.columns]) for penalty in self.penalties)
        penalties = tuple(penalty for penalty in moved if penalty.columns.min() >= 0)
        return replace(self, names=tuple(names), blocks=tuple(blocks), penalties=penalties)

    @property
    def is_penalised(self) -> bool:
        """Whether it has a smooth or a random effect."""
        return bool(self.penalties or self.frailty)

    @cached_property
    def penalised_columns(self) -> list[int]:
        """The columns of its smooths and random effects."""
        return [int(j) for penalty in self.penalties for j in penalty.columns]

    @cached_property
    def group_variables(self) -> set[str]:
        """The variables that only random effects use, and that a prediction may leave out."""
        fixed = [name for name, factor in self.factors.items() if not factor.random]
        return set(self.types) - self.variables_of(fixed)

    def variables_of(self, factors: Iterable[str]) -> set[str]:
        """The variables that the named factors use."""
        return {name for factor in factors for name in self.factors[factor].expression.variables}

    def on(self, rows: Rows, size: int) -> "Values":
        """The design on `size` rows that hold every variable."""
        return Values(self, rows, size)

    def matrix(self, rows: Rows, size: int) -> Floats:
        """All columns, (len(names), size)."""
        return self.on(rows, size).matrix()

    def read(self, new: pd.DataFrame, leave_out: Collection[str] = ()) -> dict[str, Any]:
        """The formula's variables from the data to predict for."""
        own = {*leave_out, *self.group_variables}
        rows = {n: read_like(new[n], kind) for n, kind in self.types.items() if n not in own}
        for name in rows.keys() & self.ranges.keys():
            if rows[name].dtype.kind == "f":
                is_boolean = pd.api.types.infer_dtype(new[name]) == "boolean"
                given = rows[name] if is_boolean else new[name]
                rows[name] = self.positions(name, given)
        for factor in (factor for factor in self.factors.values() if factor.random):
            if set(names := list(factor.expression.variables)).isdisjoint(leave_out):
                known = ~new[names].isin([NO_GROUP, ALL_GROUPS]).any(axis=1).to_numpy()
                rows[averaged_key(factor)] = new[names].isin([ALL_GROUPS]).any(axis=1).to_numpy()
                rows[factor.name] = codes = np.full(len(new), -1)
                if known.any():
                    groups = new.loc[known, names].infer_objects()
                    codes[known] = factor.codes(
                        {n: read_like(groups[n], self.types[n]) for n in names}
                    )
        return rows

    def positions(self, variable: str, given: Any) -> Floats:
        """Numbers, dates or time differences to predict at, as values of a variable or scale."""
        what = f"The values of {variable!r}"
        extent = self.ranges.get(variable, (np.inf, -np.inf))
        values = read_positions(given, what, variable, self.layout, lambda: extent)
        return self.on_edges(variable, values)

    def on_edges(self, scale: str, positions: Floats) -> Floats:
        """Positions to predict at, where one less than a day below a band's edge is on it.

        So a whole year and its 1 January are in the same band. Missing positions stay missing.
        """
        for name, bands in self.bands:
            if name == scale:
                positions = bands.bounds.snap(positions, bands.tolerance)
        return positions


class Values:
    """The design on some records, or on moments along them. Each factor is evaluated once."""

    def __init__(
        self,
        design: Design,
        rows: Rows,
        size: int,
        records: "tuple[Values, Ints] | None" = None,
        known: Rows | None = None,
    ) -> None:
        self.design, self._rows, self.size, self._records = design, rows, size, records
        self._known = dict(known or {})

    def along(self, record: Ints, times: Rows, known: Rows | None = None) -> "Values":
        """The design at moments: each is in one of these records, with the scales at `times`.

        `known` has the values of any factors that are not to be evaluated.
        """
        design = self.design
        used = design.variables_of(name for name, f in design.factors.items() if f.varies)
        rows = {**take_rows(self._rows, record, used - set(times)), **times}
        return Values(design, rows, len(record), (self, record), known)

    @property
    def source(self) -> "tuple[Values, Ints]":
        """For moments: the design on their records, and the record of each."""
        assert self._records is not None
        return self._records

    def matrix(self) -> Floats:
        """All columns."""
        return self.stack(self.design.blocks)

    def fixed(self) -> Floats:
        """The columns at `design.fixed_columns`."""
        return self.stack([block for block in self.design.blocks if not block.varies])

    def varying(self) -> Floats:
        """The columns at `design.varying_columns`."""
        return self.stack([block for block in self.design.blocks if block.varies])

    def cells(self, varies: bool | None = None) -> Ints:
        """Each row's baseline cell, or -1; or only what its fixed or varying factors add to it."""
        cells = np.zeros(self.size, dtype=np.intp)
        unseen = np.zeros(self.size, dtype=bool)
        for factor, stride in self.design.baseline.strides() if self.design.baseline else []:
            if varies in (None, factor.varies):
                codes = self.of(factor)
                cells += codes if stride == 1 else codes.astype(np.intp) * stride
                unseen |= codes < 0
        cells[unseen] = -1
        return cells

    def groups(self) -> Ints | None:
        """Each row's group in the design's frailty, or -1; None if it has none."""
        return None if self.design.frailty is None else np.asarray(self.of(self.design.frailty))

    def stack(self, blocks: Collection[Block]) -> Floats:
        """The columns of some blocks."""
        matrix = np.empty((sum(len(block.columns) for block in blocks), self.size))
        done = 0
        for block in blocks:
            matrix[done : done + len(block.columns)] = self._block(block)
            done += len(block.columns)
        return matrix

    def _block(self, block: Block) -> Floats | float:
        product: Floats | None = None
        for factor in block.factors:
            columns = self.of(factor)
            if factor.levels is not None:
                columns = block.contrasts[factor.name].take(columns, axis=1)
            product = columns if product is None else column_products(product, columns)
        return 1.0 if product is None else product

    def of(self, factor: Factor) -> Any:
        """One factor's (width, size) numbers, or its codes."""
        if factor.name not in self._known:
            self._known[factor.name] = self._evaluate(factor)
        return self._known[factor.name]

    def _evaluate(self, factor: Factor) -> Any:
        if self._records is None:
            return factor.numbers(self._rows) if factor.levels is None else factor.codes(self._rows)
        records, record = self._records
        if not factor.varies:
            return records.of(factor).take(record, axis=-1)
        try:
            return factor.numbers(self._rows) if factor.levels is None else factor.codes(self._rows)
        except NotFinite as error:
            in_record = np.bincount(record[error.rows], minlength=records.size) > 0
            raise NotFinite(error.factor, in_record) from None
