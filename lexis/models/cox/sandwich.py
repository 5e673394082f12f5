"""The sandwich of a partial likelihood, from its clusters' scores.

With few clusters, each one's leverage is that in a Poisson model with the same expected events,
whose baseline has a few steps in each stratum.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from lexis.core.arrays import Floats, Ints, sum_by
from lexis.core.matched import copies_in_sets
from lexis.models.clusters import Cases, are_few, many_clusters
from lexis.models.cox.likelihood import RiskSums
from lexis.models.data.setting import Setting
from lexis.models.newton import Solution
from lexis.models.small_sample import MOST_POOLS, Moments, reduce_bias

_MOST_STEPS, _EVENTS_IN_A_STEP = 4, 25


@dataclass(frozen=True)
class Clustered:
    """The records of a fit, whose `sums` come block by block.

    Attributes
    ----------
    cluster, stratum
        (n,) Each record's.
    copies
        (G,) The independent copies that each cluster stands for.
    slots
        Each slot's stratum; they are sorted.
    events, unit
        The weighted events, and what they and the likelihood were divided by.
    sets
        (G,) Where the clusters are persons in small strata, the larger ones that they make up.
    """

    sums: Callable[[], Iterable[RiskSums]]
    cluster: Ints
    stratum: Ints
    copies: Floats
    slots: Ints
    events: float
    unit: float = 1.0
    sets: Ints | None = None

    def cases(self) -> Cases:
        """The events' Schoenfeld residuals, and their clusters."""
        columns, clusters = [], []
        for sums in self.sums():
            columns.append(sums.schoenfeld() * np.sqrt(sums.block.event_weights))
            clusters.append(self.cluster[sums.block.records_of(sums.block.event_rows)])
        return np.hstack(columns), np.concatenate(clusters)


@dataclass(frozen=True)
class Sandwiched:
    """A solution with a sandwich, and the (p, G) parts of its coefficients' error.

    `factors` (G,) make the same of the clusters' influences on the baseline.
    """

    solution: Solution
    dfbeta: Floats
    factors: Floats


def sandwiched(
    setting: Setting, model_based: Solution, scores: Floats, records: Clustered
) -> Sandwiched:
    """From the (p, G) scores of the clusters, each summed over its copies."""
    if (sets := records.sets) is not None:
        copies = copies_in_sets(sets, records.copies)
        joined = replace(records, cluster=sets[records.cluster], copies=copies, sets=None)
        found = sandwiched(setting, model_based, sum_by(sets, scores, len(copies)), joined)
        # A stratum's own baseline varies only by person, so these share out its part of the error.
        share = np.sqrt(records.copies / np.bincount(sets, records.copies)[sets])
        return Sandwiched(found.solution, found.dfbeta[:, sets] * share, records.copies**-0.5)
    size, shares = int(records.copies.sum()), 1 / np.sqrt(records.copies)
    if are_few(setting, size):
        pools, moments, residuals = _by_cluster(records, len(scores))
        means = moments.first.sum(axis=0) / np.maximum(moments.expected.sum(axis=0), 1e-300)
        each = np.arange(len(residuals))
        reduced = reduce_bias(
            moments.information(means, each) / records.unit,
            np.vstack([residuals / records.unit, scores]),
            records.copies,
            pools,
            np.append(each >= 0, model_based.estimated),
            getattr(model_based, "penalty", np.zeros(len(scores))),
            setting.account.used.persons,
        )
        clusters, factors = reduced.clusters, reduced.inflation * shares
        scores = reduced.scores[len(each) :] * shares
    else:
        scores, factors = scores * shares, shares
        clusters = many_clusters(
            setting, size, model_based, scores @ scores.T, records.events, records.cases
        )
    solution = model_based.with_meat(scores @ scores.T, clusters)
    return Sandwiched(solution, model_based.covariance @ scores, factors)


def _by_cluster(records: Clustered, p: int) -> tuple[Ints, Moments, Floats]:
    """Each slot's pool; the clusters' moments; and their (K, G) events less those expected."""
    strata, size = int(records.stratum.max()) + 1, len(records.copies)
    stratum, of_slot, centre = records.stratum, records.slots, None
    if strata > MOST_POOLS:  # one pool, with the columns centred in each stratum
        totals = sum(
            sum_by(
                of_slot[s.block.slots], np.vstack([s.block.events, s.mean * s.block.events]), strata
            )
            for s in records.sums()
        )
        centre = np.asarray(totals)[1:] / np.maximum(np.asarray(totals)[0], 1e-300)
        strata, stratum, of_slot = 1, 0 * stratum, 0 * of_slot
    steps = min(_MOST_STEPS, MOST_POOLS // strata, len(of_slot) // strata // _EVENTS_IN_A_STEP)
    steps, place = max(steps, 1), np.arange(len(of_slot)) - np.searchsorted(of_slot, of_slot)
    step = place * steps // np.bincount(of_slot)[of_slot]
    pools, cells = of_slot * steps + step, size * strata * steps

    first, second, events = np.zeros((1 + p, cells)), np.zeros((size, p, p)), np.zeros(cells)
    for sums in records.sums():
        block = sums.block
        record = block.records_of(np.arange(len(block.weights)))
        cluster = records.cluster[record]
        x = block.x if centre is None else block.x - centre[:, records.stratum[record]]
        cell = (cluster * strata + stratum[record]) * steps
        own = step[block.slots]
        events += sum_by(
            cell[block.event_rows] + own[block.event_slots], block.event_weights, cells
        )
        expected = sums.expected_in(1.0 * (own == np.arange(steps)[:, None])) * block.weights
        for k, mu in enumerate(expected):
            first += sum_by(cell + k, np.vstack([mu, x * mu]), cells)
        order, mu = np.argsort(cluster.astype(np.uint8), kind="stable"), expected.sum(axis=0)
        for g, rows in enumerate(np.split(order, np.cumsum(np.bincount(cluster))[:-1])):
            second[g] += (x[:, rows] * mu[rows]) @ x[:, rows].T
    used = int(pools.max()) + 1  # the last strata may have no events
    by_cluster = first.reshape(1 + p, size, -1).swapaxes(0, 1)[..., :used]
    residuals = (events - first[0]).reshape(size, -1).T[:used]
    return pools, Moments(by_cluster[:, 0], by_cluster[:, 1:], second), residuals
