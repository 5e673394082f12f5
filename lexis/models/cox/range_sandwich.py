"""The sandwich variance of a Cox baseline's sum over many ranges of event times.

Persons who start at their own ages each have their own range. After p of a stratum's event times,
cluster c has had the influence I_c(p) = a_c(p) - b_c(p) K(p), as in `BaselineSandwich`, and the sum
from s to e has the variance

    sum over c of (I_c(e) - I_c(s))^2 = C(e, e) + C(s, s) - 2 C(s, e),

where C(s, e) is the sum of I_c(s) I_c(e). As a and b are sums of a few changes, C is a sum over the
pairs of one cluster's changes, the first by s and the second by e. A cluster with too many pairs
has its influence written out at every event time instead.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lexis.core.arrays import Floats, Ints, expand_ranges, members_of, sum_by
from lexis.core.chunks import even_slices, slices_by_cost
from lexis.models.cox.influence import BaselineSandwich

_NUMBERS_AT_ONCE = 2_000_000
_COST_OF_A_PAIR = 60  # in influences written out


@dataclass(frozen=True, eq=False)
class RangeSandwich:
    """It goes over the records once, so that each call costs only the strata that it asks for."""

    sandwich: BaselineSandwich

    def __call__(self, multiplier: Floats, first: Ints, stop: Ints) -> tuple[Floats, Floats]:
        """(m,) The variances were beta known, and (p, m) the covariances with beta.

        No range is empty or leaves its stratum, and no term of the fit changes with time.
        """
        risk, influences = self.sandwich.table.at_risk.risk, self.sandwich.dfbeta
        steps, cluster, changes_in, place, (of_events, b) = self._changes
        variance, covariance = np.empty(len(first)), np.empty((len(influences), len(first)))
        for s, asked in members_of(risk.strata[first]):
            span, own = risk.span_of(s), changes_in[s]
            k = np.append(0.0, np.cumsum(steps[span] * multiplier[span]))
            k -= np.median(k)  # any origin serves, and this one saves digits
            at, ends = place[own] - span.start, np.array([first[asked], stop[asked]]) - span.start
            a = of_events[own] * multiplier[span][at - 1] + b[own] * k[at]
            # One change for each cluster and place, so that a split record adds none.
            key, merged = np.unique(cluster[own] * len(k) + at, return_inverse=True)
            change = sum_by(merged, np.array([a, b[own]]), len(key))
            kept = change.any(axis=0)
            (whose, at), change = np.divmod(key[kept], len(k)), change[:, kept]
            variance[asked] = _sum_of_squares(whose, at, change, k, ends)
            dfbeta = influences[:, whose]
            with_a, with_b = (sum_by(at, dfbeta * part, len(k)).cumsum(axis=1) for part in change)
            covariance[:, asked] = np.diff((with_a - with_b * k)[:, ends], axis=1)[:, 0]
        return variance, covariance

    @cached_property
    def _changes(self) -> tuple[Floats, Ints, dict[int, Ints], Ints, Floats]:
        """The steps of K; the changes' clusters, those in each stratum, their places and sizes.

        The (2, n) sizes are in a and in b, for a multiplier of 1. Entries and exits change b, and
        a so as to leave a - b K, which is not in their part here.
        """
        sandwich, at_risk, parts = self.sandwich, self.sandwich.table.at_risk, []
        for sums in sandwich.table.sums(sandwich.beta):
            block = sums.block
            (rows,) = block.row_ranges(sums.relative * block.weights)
            met, event = np.flatnonzero(rows.stop > rows.first), block.event_time_index
            row, first, stop = rows.row[met], rows.first[met], rows.stop[met]
            record = block.records_of(np.concatenate([row, row, block.event_rows]))
            stratum = at_risk.risk.strata[block.span][np.concatenate([first, first, event])]
            place = block.span.start + np.concatenate([first, stop, event + 1])
            cluster, change = at_risk.clusters[record], np.zeros((2, len(place)))
            change[0, 2 * len(row) :] = sums.event_influence() * block.event_weights
            change[1, : 2 * len(row)] = np.append(rows.values[0, met], -rows.values[0, met])
            change *= sandwich.factors[cluster]
            parts.append((sums.hazard_variance, cluster, stratum, place, change))
        steps, cluster, stratum, place, change = (
            np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)
        )
        return steps, cluster, dict(members_of(stratum)), place, change


def _sum_of_squares(cluster: Ints, place: Ints, change: Floats, k: Floats, ends: Ints) -> Floats:
    """Of the influences between (2, m) `ends`, from (2, n) changes that are sorted by cluster."""
    _, head, sizes = np.unique(cluster, return_index=True, return_counts=True)
    is_large = _COST_OF_A_PAIR * sizes**2 > len(k) + ends.size
    total = np.zeros(ends.shape[1])

    large = np.flatnonzero(is_large)
    for some in even_slices(len(large), _NUMBERS_AT_ONCE // (len(k) + ends.size) + 1):
        own = large[some]
        row, each = expand_ranges(head[own], head[own] + sizes[own])
        table = np.zeros((2, len(k), len(own)))
        table[:, place[each], row] = change[:, each]
        a, b = table.cumsum(axis=1)
        influence = a - b * k[:, None]
        between = influence[ends[1]] - influence[ends[0]]
        total += np.einsum("mc,mc->m", between, between)

    owner, small = expand_ranges(head[~is_large], (head + sizes)[~is_large])
    head, sizes = head[~is_large][owner], sizes[~is_large][owner]
    s, e = (np.append(np.arange(len(k)), end) for end in ends)  # C(p, p) first
    for some in slices_by_cost(sizes, _NUMBERS_AT_ONCE) if len(small) else ():
        pair, second = expand_ranges(head[some], head[some] + sizes[some])
        first = small[some][pair]
        products = (change[:, None, first] * change[None, :, second]).reshape(4, -1)
        aa, ab, ba, bb = _sums_up_to(place[first], place[second], products, s, e)
        same, across = np.split(aa - ab * k[e] - ba * k[s] + bb * k[s] * k[e], [len(k)])
        total += same[ends].sum(axis=0) - 2 * across
    return total


def _sums_up_to(x: Ints, y: Ints, values: Floats, most_x: Ints, most_y: Ints) -> Floats:
    """(k, m) The sums of the (k, n) values of the points at or below each of m limits.

    By a wavelet matrix: the points are sorted by x, and then by each bit of y in turn. Those whose
    y agrees so far with a limit's are always one range, and so are those that a bit puts below it.
    """
    order = np.argsort(x, kind="stable")
    high, bound = np.searchsorted(x[order], most_x, side="right"), most_y + 1
    low, sums = np.zeros_like(high), np.zeros((len(high), len(values)))
    y, values = y[order], values.T[order]
    for bit in reversed(range(int(max(bound.max(), y.max())).bit_length())):
        is_zero = (y >> bit) & 1 == 0
        zeros, order = np.append(0, np.cumsum(is_zero)), np.argsort(~is_zero, kind="stable")
        y, values = y[order], values.take(order, axis=0)
        running = np.zeros((zeros[-1] + 1, values.shape[1]))
        np.cumsum(values[: zeros[-1]], axis=0, out=running[1:])
        is_set, first, stop = (bound >> bit) & 1 == 1, zeros[low], zeros[high]
        sums += running.take(stop * is_set, axis=0) - running.take(first * is_set, axis=0)
        low = np.where(is_set, zeros[-1] + low - first, first)
        high = np.where(is_set, zeros[-1] + high - stop, stop)
    return sums.T
