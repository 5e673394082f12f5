"""The expected events of a batch of records, with their first two moments in the columns.

These sums are all that the likelihood needs of the person-time. A *slot* is a baseline cell that
has events. The others have rate 0; they share one last slot, whose log rate is -inf.
"""

from dataclasses import dataclass

import numpy as np

from lexis.core.arrays import Floats, Ints, cross_products, starts_of_runs, sum_by
from lexis.core.fields import add_fields
from lexis.core.ranges import Ranges


@dataclass(frozen=True)
class Sums:
    """`expected` (slots + 1,), `first` (p, slots + 1) and `second` (p, p); fixed columns first."""

    expected: Floats
    first: Floats
    second: Floats

    __add__ = add_fields


@dataclass(frozen=True)
class MomentBatch:
    """n records with N moments. What is constant along a record is held, and multiplied, once.

    Attributes
    ----------
    fixed, varying
        (f, n) and (q, N) centred columns.
    record, exposure, slot
        (N,) Each moment's record, weighted person-time, and slot (None if there is only one).
    group
        (n,) Each record's group, in a frailty.
    """

    fixed: Floats
    varying: Floats
    record: Ints
    exposure: Floats
    slot: Ints | None
    group: Ints | None = None

    def expected(self, beta: Floats, log_rates: Floats) -> Floats:
        """The expected events at each moment."""
        f = len(self.fixed)
        eta = beta[:f] @ self.fixed
        if self.slot is None:
            eta += log_rates[0]
        if not self._is_unsplit:
            eta = eta.take(self.record)
        if len(self.varying):
            eta += beta[f:] @ self.varying
        if self.slot is not None:
            eta += log_rates.take(self.slot)
        np.exp(eta, out=eta)
        eta *= self.exposure
        return eta

    def by_record(self, beta: Floats, log_rates: Floats) -> tuple[Ints, Ints, Floats, Floats]:
        """Each moment's record, slot and expected events; and the (q, n) varying columns' sums."""
        mu = self.expected(beta, log_rates)
        slot = np.zeros(len(mu), dtype=np.intp) if self.slot is None else self.slot
        return self.record, slot, mu, self._added_up(self.varying * mu)

    def _added_up(self, values: Floats) -> Floats:
        if self._is_unsplit:
            return values
        return np.add.reduceat(values, np.flatnonzero(starts_of_runs(self.record)), axis=-1)

    def sums(self, beta: Floats, log_rates: Floats) -> Sums:
        """The sums at these coefficients, and these log rates of the slots."""
        mu, size = self.expected(beta, log_rates), len(log_rates)
        weighted = self.varying * mu
        mu_of_record, weighted_of_record = self._added_up(mu), self._added_up(weighted)
        fixed_weighted = self.fixed * mu_of_record
        second = symmetric(
            cross_products(fixed_weighted, self.fixed),
            cross_products(self.fixed, weighted_of_record),
            cross_products(weighted, self.varying),
        )
        if self.slot is None:
            expected, first = np.zeros(size), np.zeros((len(beta), size))
            expected[0] = mu_of_record.sum()
            first[:, 0] = np.concatenate([fixed_weighted.sum(1), weighted_of_record.sum(1)])
            return Sums(expected, first, second)
        if not self._is_unsplit:
            fixed_weighted = self.fixed.take(self.record, axis=1) * mu
        first = np.vstack([sum_by(self.slot, rows, size) for rows in (fixed_weighted, weighted)])
        return Sums(sum_by(self.slot, mu, size), first, second)

    @property
    def _is_unsplit(self) -> bool:
        return bool(len(self.record) == self.fixed.shape[1])


@dataclass(frozen=True)
class BandBatch:
    """n records over ranges of B whole bands, in time linear in n + B rather than their product.

    Attributes
    ----------
    fixed, weights
        (f, n) centred columns, and (n,) what multiplies each record's rate.
    varying, width, slot
        (q, B) centred columns, and (B,) each band's length and slot.
    rest
        The stretches of these records that fill no whole band.
    """

    fixed: Floats
    weights: Floats
    ranges: Ranges
    varying: Floats
    width: Floats
    slot: Ints
    rest: MomentBatch

    def sums(self, beta: Floats, log_rates: Floats) -> Sums:
        """The sums at these coefficients, and these log rates of the slots."""
        f, size = len(self.fixed), len(log_rates)
        of_record = np.empty((1 + f, len(self.weights)))
        of_record[0] = self.weights * np.exp(beta[:f] @ self.fixed)
        np.multiply(self.fixed, of_record[0], out=of_record[1:])
        of_band = self.width * np.exp(log_rates.take(self.slot) + beta[f:] @ self.varying)

        in_band = self.ranges.sum_covering(of_record) * of_band
        weighted = self.varying * in_band[0]
        second = symmetric(
            cross_products(of_record[1:] * self.ranges.sum_within(of_band), self.fixed),
            in_band[1:] @ self.varying.T,
            weighted @ self.varying.T,
        )
        by_slot = sum_by(self.slot, np.vstack([in_band, weighted]), size)
        return Sums(by_slot[0], by_slot[1:], second) + self.rest.sums(beta, log_rates)


def symmetric(fixed: Floats, mixed: Floats, varying: Floats) -> Floats:
    """The matrix with these blocks."""
    f, q = mixed.shape
    matrix = np.empty((f + q, f + q))
    matrix[:f, :f], matrix[f:, f:] = fixed, varying
    matrix[:f, f:], matrix[f:, :f] = mixed, mixed.T
    return matrix
