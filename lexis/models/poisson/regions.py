"""The sums of sums.py from a few powers of each scale, however many knots its splines have.

A *region* is one interval between knots of every spline, and one level of every factor that changes
with time or meets one that does. Within it, each varying column is a polynomial in the splines'
arguments: x = T z, where z holds the monomials and T is a small matrix of the region. So

    sum of mu x x' = sum over regions of T (sum of mu z z') T'.

1. Pieces are sorted by region, once, and padded to runs of equally many.
2. A pass forms z at the quadrature nodes of many runs at a time, and each run's sum of mu z z'.
3. These are added up by region, and T carries them over to the columns. With a curve for each
   level of a factor, T is 0 but for the region's own level, and is used as a sparse matrix.

The baseline's cells divide the regions too, unless they are strata, which would leave few pieces in
each. Then T carries over each piece's sum of mu z, and these are added up by cell.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import scipy

from lexis.core.arrays import Floats, Ints, cross_products, expand_ranges, sum_by
from lexis.core.chunks import even_slices
from lexis.core.groups import number_groups
from lexis.fitting.readings import Line
from lexis.formula.design import Block, Design, Factor, Margin, Values
from lexis.models.poisson.sums import ExpectedSums, symmetric
from lexis.predict.paths import gauss_legendre

_FEWEST_PIECES_A_REGION = 6
_LONGEST_RUN = 128
_NUMBERS_AT_ONCE = 240_000  # of the monomials, so that they stay in the cache
_MOST_MONOMIALS = 80
_MANY_COLUMNS, _SPARSE = 60, 0.1  # the share of T that is not 0

# A product of variables, each the text of an argument or a column of a fixed factor.
Monomial = tuple[str, ...]
# (regions, columns, monomials) coefficients, and those monomials.
Polynomials = tuple[Floats, list[Monomial]]


@dataclass(frozen=True)
class RegionBatch:
    """n records as R runs of L pieces, in C regions, with d monomials.

    Attributes
    ----------
    fixed
        (n, f) centred columns.
    record, exposure
        (R, L) Each piece's record and weighted person-time, which is 0 for padding.
    variables
        By name: (R, L) values at the start, less the region's origin; and their rises, if any.
    region
        (R,) Each run's region.
    monomials
        The constant first, then the variables, and each other after the one that it extends.
    columns, cell_index
        (C, q, d) The centred varying columns in the monomials, and (C,) the baseline's cells; or
        (R, L), those of the pieces.
    carry
        (C d, q) The same columns, with a row for each region and monomial; sparse if that pays.
    precision
        That of the work on the nodes. Single precision is twice as fast, and serves early passes.
    group
        (n,) Each record's group, in a frailty.
    """

    fixed: Floats
    record: Ints
    exposure: Floats
    variables: Mapping[str, tuple[Floats, Floats | None]]
    region: Ints
    nodes: int
    monomials: list[Monomial]
    columns: Floats
    cell_index: Ints
    carry: Any
    precision: Any = np.float64
    group: Ints | None = None

    def sums(self, beta: Floats, log_rates: Floats) -> ExpectedSums:
        """The sums at these coefficients, and these log rates of the cells."""
        (n, f), d, (runs, length) = self.fixed.shape, len(self.monomials), self.record.shape
        products, of_piece = np.empty((runs, d, d + f)), np.empty((runs, length))
        fixed = self.fixed.astype(self.precision, copy=False)
        by_pieces = self.cell_index.ndim == 2
        varying = np.empty((self.columns.shape[1] * by_pieces, runs, length))
        for part, z, weighted in self.at_nodes(beta, log_rates):
            by_piece = _over_nodes(weighted).swapaxes(0, 1)
            products[part, :, :d] = _by_run(weighted) @ _by_run(z).swapaxes(1, 2)
            products[part, :, d:] = by_piece @ fixed.take(self.record[part], axis=0)
            of_piece[part] = by_piece[:, 0]
            if by_pieces:
                varying[:, part] = self._carried(part, by_piece)
        by_region = scipy.sparse.csc_array((np.ones(runs), self.region, np.arange(runs + 1)))
        products = (by_region @ products.reshape(runs, -1)).reshape(-1, d, d + f)
        of_record = sum_by(self.record.ravel(), of_piece.ravel(), n)
        second = symmetric(
            cross_products(self.fixed.T * of_record, self.fixed.T),
            products[:, :, d:].reshape(len(products) * d, f).T @ self.carry,
            self._varying_products(products[:, :, :d]),
        )
        if by_pieces:
            rows = [of_piece, *(x.take(self.record) * of_piece for x in self.fixed.T), *varying]
        else:
            carried = (self.columns @ products[:, :, :1])[:, :, 0]
            rows = [products[:, 0, 0], *products[:, 0, d:].T, *carried.T]
        cell_index = self.cell_index.ravel()
        by_cell = np.array([sum_by(cell_index, row.ravel(), len(log_rates)) for row in rows])
        return ExpectedSums(by_cell[0], by_cell[1:], second)

    def by_record(self, beta: Floats, log_rates: Floats) -> tuple[Ints, Ints, Floats, Floats]:
        """Each piece's record, cell and expected events; and the (q, n) varying columns' sums."""
        sums = np.empty((self.columns.shape[1] + 1, *self.record.shape))
        for part, _, weighted in self.at_nodes(beta, log_rates):
            by_piece = _over_nodes(weighted).swapaxes(0, 1)
            sums[0, part] = by_piece[:, 0]
            sums[1:, part] = self._carried(part, by_piece)
        record, flat = self.record.ravel(), sums.reshape(len(sums), -1)
        cell_index = self.cell_index.ravel()
        if self.cell_index.ndim == 1:
            cell_index = np.repeat(cell_index[self.region], self.record.shape[1])
        return record, cell_index, flat[0], sum_by(record, flat[1:], len(self.fixed))

    def _varying_products(self, products: Floats) -> Floats:
        """The sum over regions of T Z T', for their (C, d, d) sums Z of mu z z'."""
        if isinstance(self.carry, np.ndarray):
            carried = products @ self.columns.swapaxes(1, 2)
            return np.asarray(self.carry.T @ carried.reshape(self.carry.shape))
        place = np.arange(len(products) + 1)
        parts: Any = products, place[:-1], place
        blocks: Any = scipy.sparse.bsr_array(parts).tocsr()
        return np.asarray((self.carry.T @ (blocks @ self.carry)).toarray())

    def _carried(self, part: slice, by_piece: Floats) -> Floats:
        """(q, runs, L) sums of the varying columns, from the (runs, d, L) of the monomials."""
        return (self.columns[self.region[part]] @ by_piece).swapaxes(0, 1)

    def at_nodes(self, beta: Floats, log_rates: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        """Runs with K nodes: (d, runs, K, L) monomials, and those times the expected events."""
        f, d, length = self.fixed.shape[1], len(self.monomials), self.record.shape[1]
        of_record, of_region = self.fixed @ beta[:f], beta[f:] @ self.columns
        # The largest linear predictor moves to the regions, so that neither factor overflows.
        if self.cell_index.ndim == 2:
            of_piece = of_record.take(self.record) + log_rates.take(self.cell_index)
            largest = of_piece.max(initial=np.finfo(np.float16).min)
            of_region[:, 0] += largest
            of_piece = np.exp(of_piece - largest) * self.exposure
        else:
            of_region[:, 0] += log_rates[self.cell_index] + of_record.max()
            of_piece = np.exp(of_record - of_record.max()).take(self.record) * self.exposure
        row = {monomial: k for k, monomial in enumerate(self.monomials)}
        place, weight = np.array(gauss_legendre(self.nodes), self.precision)
        at_once = max(_NUMBERS_AT_ONCE // (d * self.nodes * length), 1)
        space = np.empty((2, d * at_once * self.nodes * length), self.precision)
        for part in even_slices(len(self.region), at_once):
            shape = (d, part.stop - part.start, self.nodes, length)
            z, weighted = (half[: math.prod(shape)].reshape(shape) for half in space)
            z[0] = 1.0
            for name, (start, rise) in self.variables.items():
                advance = 0.0 if rise is None else _as(z, rise[part, None]) * place[:, None]
                np.add(_as(z, start[part, None]), advance, out=z[row[name,]])
            for monomial in self.monomials[1 + len(self.variables) :]:
                np.multiply(z[row[monomial[:-1]]], z[row[monomial[-1:]]], out=z[row[monomial]])
            mu = (_as(z, of_region[self.region[part], None]) @ _by_run(z)).reshape(shape[1:])
            np.exp(mu, out=mu)
            mu *= _as(z, of_piece[part, None]) * weight[:, None]
            yield part, z, np.multiply(z, mu, out=weighted)


def _as(like: Floats, values: Floats) -> Floats:
    return values.astype(like.dtype, copy=False)


def _by_run(values: Floats) -> Floats:
    return values.reshape(*values.shape[:2], -1).swapaxes(0, 1)


def _over_nodes(values: Floats) -> Floats:
    sums: Floats = values[:, :, 0] if values.shape[2] == 1 else np.einsum("drkl->drl", values)
    return sums


def margins_of(design: Design) -> list[Margin] | None:
    """The arguments and splines of all numbers that change with time; None if some have none."""
    numeric = [f for f in design.factors.values() if f.varies and f.levels is None]
    if not numeric or not all(factor.margins for factor in numeric):
        return None
    return [margin for factor in numeric for margin in factor.margins]


def has_cells_by_piece(design: Design) -> bool:
    """Whether the baseline has many strata, which do not divide the regions in any case."""
    if design.baseline is None or not design.baseline.has_many_strata:
        return False
    dividing = {factor.name for block in design.blocks if block.varies for factor in block.factors}
    return any(factor.name not in dividing for factor in design.baseline.factors)


def region_batch(
    values: Values,
    lines: Mapping[str, Line],
    cell_index: Ints | None,
    exposure: Floats,
    centre: Floats,
    nodes: int,
) -> RegionBatch | None:
    """The batch, from the design in the middle of each piece; None if regions would not pay."""
    design, (records, record) = values.design, values.source
    blocks = [block for block in design.blocks if block.varies]
    factors = {factor.name: factor for block in blocks for factor in block.factors}
    middles = {name: line.middle for name, line in lines.items()}
    codes = [values.of(f) + 1 for f in factors.values() if f.levels is not None]
    codes += [m.basis.interval(middles[m.name]) for m in margins_of(design) or () if m.basis]
    by_pieces = has_cells_by_piece(design)
    codes = codes if cell_index is None or by_pieces else [cell_index, *codes]
    order, counts = _sort_by(codes, values.size)
    if len(counts) * _FEWEST_PIECES_A_REGION > values.size:
        return None
    # T of each region, about an origin inside it, so that high powers lose no digits.
    heads = np.cumsum(counts) - counts
    origins = {name: middle[order[heads]] for name, middle in middles.items()}
    terms = [_polynomials(block, values, order[heads], origins) for block in blocks]
    used = {monomial for _, monomials in terms for monomial in monomials}
    used |= {part for m in used for k in range(len(m)) for part in (m[:k], m[k : k + 1])}
    monomials = sorted(used, key=lambda monomial: (len(monomial), monomial))
    if len(monomials) > _MOST_MONOMIALS:
        return None
    places = np.eye(len(monomials))
    columns = np.hstack([c @ places[[monomials.index(m) for m in own]] for c, own in terms])
    columns[:, :, 0] -= centre[design.varying_columns]
    carry: Any = columns.swapaxes(1, 2).reshape(-1, columns.shape[1])
    columns = carry.reshape(len(counts), len(monomials), -1).swapaxes(1, 2)  # one copy serves both
    if carry.shape[1] > _MANY_COLUMNS and np.count_nonzero(carry) < _SPARSE * carry.size:
        carry = scipy.sparse.csr_array(carry)

    # A region's last run is padded with its last piece, at no exposure.
    length = int(np.clip(2 ** np.round(np.log2(values.size / len(counts) / 4)), 4, _LONGEST_RUN))
    region, run = expand_ranges(np.zeros_like(counts), -(-counts // length))
    place = (heads[region] + run * length)[:, None] + np.arange(length)
    last = (heads + counts - 1)[region, None]
    piece = order.take(np.minimum(place, last))
    variables: dict[str, tuple[Floats, Floats | None]] = {}
    rises: dict[int, Floats] = {}  # scales that run all share one
    for name, line in lines.items():
        if nodes > 1 and id(line.rise) not in rises:
            rises[id(line.rise)] = line.rise.take(piece)
        start = (line.start if rises else middles[name]).take(piece)
        variables[name] = start - origins[name][region, None], rises.get(id(line.rise))
    record = record.take(piece).astype(np.int32)
    for factor in (f for f in factors.values() if f.levels is None and not f.varies):
        for k, column in enumerate(records.of(factor)):
            variables[f"{factor.name}[{k}]"] = column.take(record), None
    if cell_index is None:
        cell_index = np.zeros(len(counts), dtype=np.intp)
    else:
        cell_index = cell_index.take(piece if by_pieces else order[heads])
    return RegionBatch(
        np.ascontiguousarray(records.fixed().T - centre[design.fixed_columns]),
        record,
        exposure.take(piece) * (place <= last),
        variables,
        region,
        nodes,
        monomials,
        columns,
        cell_index,
        carry,
    )


def _sort_by(codes: list[Any], pieces: int) -> tuple[Ints, Ints]:
    """The order of the pieces by their codes, and the size of each region."""
    sizes = [int(own.max()) + 1 for own in codes]
    key: Any = np.zeros(pieces, dtype=np.uint16)  # so that the sort counts, not compares
    if math.prod(sizes) < 2**16:
        for own, levels in zip(codes, sizes, strict=True):
            key *= levels
            key += own.astype(np.uint16)
    else:
        key = number_groups(codes, pieces, sort=False)[0]
    counts = np.bincount(key)
    return np.argsort(key, kind="stable"), counts[counts > 0]


def _polynomials(
    block: Block, values: Values, pieces: Ints, origins: Mapping[str, Floats]
) -> Polynomials:
    """A block's columns in each region, of which `pieces` has one member."""

    def of_factor(factor: Factor) -> Polynomials:
        if factor.levels is not None:
            return block.contrasts[factor.name].T[values.of(factor)[pieces], :, None], [()]
        if not factor.varies:
            columns = [(f"{factor.name}[{k}]",) for k in range(factor.width)]
            return np.eye(factor.width) * np.ones((len(pieces), 1, 1)), list(columns)
        powers = [(m.name, m.expansion(origins[m.name])) for m in factor.margins]
        each = [(c, [(name,) * k for k in range(c.shape[2])]) for name, c in powers]
        columns_of_all, monomials = reduce(_product, each)
        return columns_of_all[:, factor.dropped :], monomials

    return reduce(_product, map(of_factor, block.factors))


def _product(one: Polynomials, other: Polynomials) -> Polynomials:
    """Each column of one times each of the other, the first fastest."""
    products = other[0][:, :, None, :, None] * one[0][:, None, :, None, :]
    monomials = [tuple(sorted(a + b)) for b in other[1] for a in one[1]]
    return products.reshape(len(products), -1, len(monomials)), monomials
