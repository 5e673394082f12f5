"""Each record's and each cluster's part in a fit: its influence functions.

With r = exp(beta x), and in each slot the total S and mean M of the risk set and the jump
dA = events / S, a record of weight w has the martingale increments dM = dN - r dA while at risk.

1. Its part of the score is U = w sum of (x - M) dM, and its influence on beta is I^-1 U.
2. Were beta known, its influence on a slot's jump would be w dM / S.
3. So its influence on any sum of jumps, each times a lever L, with the gradient g in beta, is
   w sum of L dM / S + g I^-1 U.

A cluster's influence is the sum over its records, and a sandwich variance is the sum of squares of
these. `RiskSums` has the same terms under Efron's ties.
"""

from collections.abc import Callable

import numpy as np

from lexis.core.arrays import Floats, Ints, starts_of_runs, sum_by
from lexis.models.clusters import Cases
from lexis.models.cox.likelihood import RiskSums
from lexis.models.cox.risk_table import RiskTable


def by_record(table: RiskTable, beta: Floats, of_rows: Callable[[RiskSums], Floats]) -> Floats:
    """Add what each block gives for its rows, (n,) or (k, n), into the records."""
    size = len(table.at_risk.records)

    def gathered(sums: RiskSums) -> Floats:
        record = sums.block.record
        return of_rows(sums) if record is None else sum_by(record, of_rows(sums), size)

    parts = table.map(gathered, beta)
    return sum(parts, start=next(parts))


def cluster_scores(table: RiskTable, beta: Floats, emphasis: Floats | None = None) -> Floats:
    """(p, clusters) Each cluster's part of the score. `emphasis` multiplies each slot's."""

    def of_rows(sums: RiskSums) -> Floats:
        return sums.scores(None if emphasis is None else emphasis[sums.block.slots])

    at_risk = table.at_risk
    scores = by_record(table, beta, of_rows) * at_risk.records.weights
    return sum_by(at_risk.clusters, scores, int(at_risk.clusters.max()) + 1)


def cases_of(table: RiskTable, beta: Floats) -> Cases:
    """The events' Schoenfeld residuals, and their clusters."""

    def of_block(sums: RiskSums) -> Cases:
        block = sums.block
        clusters = table.at_risk.clusters[block.records_of(block.event_rows)]
        return sums.schoenfeld() * np.sqrt(block.event_weights), clusters

    columns, clusters = zip(*table.map(of_block, beta), strict=True)
    return np.hstack(columns), np.concatenate(clusters)


def baseline_sandwich(
    table: RiskTable, beta: Floats, lever: Floats, dfbeta: Floats
) -> tuple[Floats, Floats]:
    """The sandwich variance of the running sum of `lever` times the baseline's increments.

    `dfbeta` (p, clusters) is each cluster's influence on the coefficients. Returns, at each slot,
    the variance were they known, and (p, slots) the covariance with them.

    A cluster's influence on the sum is a - b K, where K is one running sum for all, and a and b
    change only where one of its rows enters, leaves or has an event. So the sum of squares over
    the clusters follows from those changes, without a clusters x slots array.
    """
    carried = np.zeros(dfbeta.shape[1])
    variances, covariances = [], []
    for sums in table.map(lambda sums: sums, beta):
        block = sums.block
        own = lever[block.slots]
        running = np.append(0.0, np.cumsum(own * sums.hazard_variance))
        cluster, slot, a, b = _changes(sums, table.at_risk.clusters, own, running)
        size = block.size + 1
        a_after, b_after = _within_runs(a, cluster) + carried[cluster], _within_runs(b, cluster)
        a_before, b_before = a_after - a, b_after - b
        products = [a * (a_after + a_before), a * b_after + b * a_before, b * (b_after + b_before)]
        aa, ab, bb = np.cumsum(sum_by(slot, np.array(products), size), axis=1)[:, :-1]
        k, reach = running[1:], dfbeta[:, cluster]
        da, db = (np.cumsum(sum_by(slot, reach * v, size), axis=1)[:, :-1] for v in (a, b))
        variances.append(carried @ carried + aa - 2 * k * ab + k * k * bb)
        covariances.append((dfbeta @ carried)[:, None] + da - k * db)
        carried += sum_by(cluster, a, len(carried))
    return np.concatenate(variances), np.concatenate(covariances, axis=1)


def _changes(
    sums: RiskSums, clusters: Ints, lever: Floats, running: Floats
) -> tuple[Ints, Ints, Floats, Floats]:
    """The cluster, slot and size of each change of a and b, ordered by cluster and slot."""
    block = sums.block
    first, stop = block.bounds()
    counting = np.append(0, np.cumsum(lever != 0))
    rows = np.flatnonzero(counting[stop] > counting[first])
    first, stop, rate = first[rows], stop[rows], (sums.relative * block.weights)[rows]
    cluster = clusters[block.records_of(np.concatenate([rows, rows, block.event_rows]))]
    slot = np.concatenate([first, stop, block.event_slots])
    at_events = sums.event_influence() * lever[block.event_slots]
    a = np.concatenate([rate * running[first], -rate * running[stop], at_events])
    b = np.concatenate([rate, -rate, np.zeros(len(at_events))])
    order = np.argsort(cluster * (block.size + 1) + slot)
    return cluster[order], slot[order], a[order], b[order]


def _within_runs(values: Floats, group: Ints) -> Floats:
    """Running sums that restart with each group."""
    running, starts = np.cumsum(values), starts_of_runs(group)
    restarted: Floats = running - (running - values)[starts][np.cumsum(starts) - 1]
    return restarted
