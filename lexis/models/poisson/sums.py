"""The expected events of a batch of records, with their first two moments in the columns.

With the expected events mu = exposure * exp(a[cell] + x'b) at each moment of follow-up, these are

    the sum of mu in each cell,    the sum of mu x in each cell,    the sum of mu x x',

which is all that the likelihood needs of the person-time. `MomentBatch` is the general path, which
writes out every moment. `BandBatch`, and `RegionBatch` in regions.py, give the same sums faster,
and rely on the rate being a product.

A *cell index* numbers the baseline cells that have events. The other cells have the rate 0, and
share one last index, whose log rate is -inf.
"""

from dataclasses import dataclass, replace

import numpy as np

from lexis.core.arrays import (
    Floats,
    Ints,
    add_fields,
    cross_products,
    expand_ranges,
    starts_of_runs,
    sum_by,
)
from lexis.core.ranges import Ranges
from lexis.core.times import count_before, count_up_to, distinct_times
from lexis.fitting.records import Records
from lexis.followup.cutter import Pieces
from lexis.formula.design import Design, Values
from lexis.models.poisson.rules import AtEdge, Rule


@dataclass(frozen=True)
class ExpectedSums:
    """The three sums: `expected` (cells,), `first` (p, cells) and `second` (p, p)."""

    expected: Floats
    first: Floats
    second: Floats

    __add__ = add_fields


def symmetric(fixed: Floats, mixed: Floats, varying: Floats) -> Floats:
    """The matrix with these blocks."""
    f, q = mixed.shape
    matrix = np.empty((f + q, f + q))
    matrix[:f, :f], matrix[f:, f:] = fixed, varying
    matrix[:f, f:], matrix[f:, :f] = mixed, mixed.T
    return matrix


@dataclass(frozen=True)
class MomentBatch:
    """n records with N moments. What is constant along a record is held, and multiplied, once.

    Attributes
    ----------
    fixed, varying
        (f, n) and (q, N) centred columns.
    record, exposure, cell_index
        (N,) Each moment's record, weighted person-time, and cell (None if there is only one).
    group
        (n,) Each record's group, in a frailty.
    """

    fixed: Floats
    varying: Floats
    record: Ints
    exposure: Floats
    cell_index: Ints | None
    group: Ints | None = None

    def expected(self, beta: Floats, log_rates: Floats) -> Floats:
        """The expected events at each moment."""
        f = len(self.fixed)
        eta = beta[:f] @ self.fixed
        if self.cell_index is None:
            eta += log_rates[0]
        if not self._is_unsplit:
            eta = eta.take(self.record)
        if len(self.varying):
            eta += beta[f:] @ self.varying
        if self.cell_index is not None:
            eta += log_rates.take(self.cell_index)
        np.exp(eta, out=eta)
        eta *= self.exposure
        return eta

    def by_record(self, beta: Floats, log_rates: Floats) -> tuple[Ints, Ints, Floats, Floats]:
        """Each moment's record, cell and expected events; and the (q, n) varying columns' sums."""
        mu = self.expected(beta, log_rates)
        cell_index = (
            np.zeros(len(mu), dtype=np.intp) if self.cell_index is None else self.cell_index
        )
        return self.record, cell_index, mu, self._added_up(self.varying * mu)

    def _added_up(self, values: Floats) -> Floats:
        if self._is_unsplit:
            return values
        return np.add.reduceat(values, np.flatnonzero(starts_of_runs(self.record)), axis=-1)

    def sums(self, beta: Floats, log_rates: Floats) -> ExpectedSums:
        """The sums at these coefficients, and these log rates of the cells."""
        mu, size = self.expected(beta, log_rates), len(log_rates)
        weighted = self.varying * mu
        mu_of_record, weighted_of_record = self._added_up(mu), self._added_up(weighted)
        fixed_weighted = self.fixed * mu_of_record
        second = symmetric(
            cross_products(fixed_weighted, self.fixed),
            cross_products(self.fixed, weighted_of_record),
            cross_products(weighted, self.varying),
        )
        if self.cell_index is None:
            expected, first = np.zeros(size), np.zeros((len(beta), size))
            expected[0] = mu_of_record.sum()
            first[:, 0] = np.concatenate([fixed_weighted.sum(1), weighted_of_record.sum(1)])
            return ExpectedSums(expected, first, second)
        if not self._is_unsplit:
            fixed_weighted = self.fixed.take(self.record, axis=1) * mu
        first = np.vstack(
            [sum_by(self.cell_index, rows, size) for rows in (fixed_weighted, weighted)]
        )
        return ExpectedSums(sum_by(self.cell_index, mu, size), first, second)

    @property
    def _is_unsplit(self) -> bool:
        return bool(len(self.record) == self.fixed.shape[1])


@dataclass(frozen=True)
class BandBatch:
    """n records over ranges of B whole bands, in time linear in n + B rather than their product.

    A record's rate in a band is its own factor times the band's. So the sum over records in each
    band, and that over bands in each record, are both running sums.

    Attributes
    ----------
    fixed, weights
        (f, n) centred columns, and (n,) what multiplies each record's rate.
    varying, width, cell_index
        (q, B) centred columns, and (B,) each band's length and cell.
    rest
        The stretches of these records that fill no whole band.
    """

    fixed: Floats
    weights: Floats
    ranges: Ranges
    varying: Floats
    width: Floats
    cell_index: Ints
    rest: MomentBatch

    def sums(self, beta: Floats, log_rates: Floats) -> ExpectedSums:
        """The sums at these coefficients, and these log rates of the cells."""
        f, size = len(self.fixed), len(log_rates)
        of_record = np.empty((1 + f, len(self.weights)))
        of_record[0] = self.weights * np.exp(beta[:f] @ self.fixed)
        np.multiply(self.fixed, of_record[0], out=of_record[1:])
        of_band = self.width * np.exp(log_rates.take(self.cell_index) + beta[f:] @ self.varying)

        in_band = self.ranges.sum_covering(of_record) * of_band
        weighted = self.varying * in_band[0]
        second = symmetric(
            cross_products(of_record[1:] * self.ranges.sum_within(of_band), self.fixed),
            in_band[1:] @ self.varying.T,
            weighted @ self.varying.T,
        )
        by_cell = sum_by(self.cell_index, np.vstack([in_band, weighted]), size)
        return ExpectedSums(by_cell[0], by_cell[1:], second) + self.rest.sums(beta, log_rates)


@dataclass(frozen=True)
class BandGrid:
    """The bands between `edges` on one scale; the formula reads each at `readings`.

    A *key* numbers a band within a stratum, the part of a baseline cell that is fixed along a
    record. A record's whole bands are then one range of keys.
    """

    scale: str
    edges: Floats
    readings: Floats
    tolerance: float

    def runs(self, records: Records, values: Values) -> tuple[Ints, Ints, Records]:
        """Each record's whole bands, as the keys `first:stop`; and the stretches that are left."""
        edges, start = self.edges, records.starts[self.scale]
        end = start + records.duration
        first = count_before(edges, start, self.tolerance)
        stop = np.maximum(count_up_to(edges, end, self.tolerance) - 1, first)
        has_run = stop > first
        run_start = np.where(has_run, edges.take(first, mode="clip"), end)
        run_end = edges.take(stop, mode="clip")
        before = np.where(has_run, run_start - start, records.duration)
        heads = np.flatnonzero(~has_run | (before > self.tolerance))
        tails = np.flatnonzero(has_run & (end - run_end > self.tolerance))
        rest = replace(
            records.select(np.concatenate([heads, tails])),
            starts={self.scale: np.concatenate([start[heads], run_end[tails]])},
            duration=np.concatenate([before[heads], end[tails] - run_end[tails]]),
        )
        offset = values.cells(varies=False) * len(edges)
        return offset + first, offset + stop, rest

    def design_at(self, keys: Ints, design: Design) -> tuple[Floats, Ints, Floats]:
        """The varying columns, the baseline cell and the width of each key."""
        stratum, band = np.divmod(keys, len(self.edges))
        values = design.on({self.scale: self.readings[band]}, len(keys))
        return values.varying(), stratum + values.cells(varies=True), np.diff(self.edges)[band]


def band_grid(design: Design, rule: Rule) -> BandGrid | None:
    """The grid, if every record that covers one of its bands sees the same time terms there."""
    varying = [name for name, factor in design.factors.items() if factor.varies]
    mixed = any(len({factor.varies for factor in block.factors}) > 1 for block in design.blocks)
    if len(design.variables_of(varying)) != 1 or mixed:
        return None
    (scale,) = design.scales
    if design.layout and scale in design.layout.accruing:
        return None  # records cross a band at their own speeds
    if isinstance(rule, AtEdge):
        if list(rule.breaks) != [scale]:
            return None
        edges = rule.breaks[scale]
        readings = rule.read({}, Pieces.whole({scale: edges[:-1]}, np.diff(edges)))[scale]
    else:
        listed = all(k.argument.bare_column and k.every is None for k in design.kinks)
        if not (design.is_stepwise and design.kinks and listed):
            return None
        edges = distinct_times(np.concatenate([k.points for k in design.kinks]), rule.tolerance)
        readings = (edges[:-1] + edges[1:]) / 2
    return BandGrid(scale, edges, readings, rule.tolerance) if len(edges) > 1 else None


def covered_keys(first: Ints, stop: Ints) -> Ints:
    """The sorted keys that lie in some range `first[i]:stop[i]`."""
    some = stop > first
    first, stop = np.sort(first[some]), np.sort(stop[some])
    if not len(first):
        return first
    gaps = np.flatnonzero(first[1:] > stop[:-1])
    return expand_ranges(first[np.append(0, gaps + 1)], stop[np.append(gaps, -1)])[1]
