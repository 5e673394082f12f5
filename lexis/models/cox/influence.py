"""Each record's and each cluster's part in a fit: its influence functions.

With r = exp(beta x), and at each event time the total S and mean M of the risk set and the jump
dA = events / S, a record of weight w has the martingale increments dM = dN - r dA while at risk.

1. Its part of the score is U = w sum of (x - M) dM, and its influence on beta is I^-1 U.
2. Were beta known, its influence on an event time's jump would be w dM / S.
3. So its influence on any sum of jumps, each times a lever L, with the gradient g in beta, is
   w sum of L dM / S + g I^-1 U.

A cluster's influence is the sum over its records, and a sandwich variance is the sum of squares of
these. `RiskSums` has the same terms under Efron's ties.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from lexis.core.arrays import Floats, Ints, starts_of_runs, sum_by
from lexis.core.groups import copies_in_sets
from lexis.core.pickling import RECORDS
from lexis.core.risksets import RiskSets
from lexis.fitting.clusters import Cases, are_few, copies_in, many_clusters
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.newton import Evaluation, Solution
from lexis.fitting.penalised.frailty import NO_FRAILTY, Frailty, NoFrailty
from lexis.fitting.penalised.groups import GroupSums
from lexis.fitting.penalised.solution import frailty_of
from lexis.fitting.small_sample import MOST_POOLS, ClusterSums, reduce_bias
from lexis.models.cox.likelihood import RiskSums
from lexis.models.cox.risk_table import RiskTable

# MERGED The sandwich of a partial likelihood, from its clusters' scores.
#
# With few clusters, each one's leverage is that in a Poisson model with the same expected events,
# whose baseline has a few steps in each stratum.

_MOST_STEPS, _EVENTS_IN_A_STEP = 4, 25


@dataclass(frozen=True)
class ClusteredRecords:
    """The records of a fit, whose `sums` come block by block.

    Attributes
    ----------
    cluster, stratum
        (n,) Each record's.
    copies
        (G,) The independent copies that each cluster stands for.
    time_strata
        Each event time's stratum; they are sorted.
    events, unit
        The weighted events, and what they and the likelihood were divided by.
    sets
        (G,) Where the clusters are persons in small strata, the larger ones that they make up.
    """

    sums: Callable[[], Iterable[RiskSums]]
    cluster: Ints
    stratum: Ints
    copies: Floats
    time_strata: Ints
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
class ClusterInfluence:
    """A solution with a sandwich, and the (p, G) parts of its coefficients' error.

    `factors` (G,) make the same of the clusters' influences on the baseline.
    """

    solution: Solution
    dfbeta: Floats
    factors: Floats


def cluster_sandwich(
    setting: ModelInfo, model_based: Solution, scores: Floats, records: ClusteredRecords
) -> ClusterInfluence:
    """From the (p, G) scores of the clusters, each summed over its copies."""
    if (sets := records.sets) is not None:
        copies = copies_in_sets(sets, records.copies)
        joined = replace(records, cluster=sets[records.cluster], copies=copies, sets=None)
        found = cluster_sandwich(setting, model_based, sum_by(sets, scores, len(copies)), joined)
        # A stratum's own baseline varies only by person, so these share out its part of the error.
        share = np.sqrt(records.copies / np.bincount(sets, records.copies)[sets])
        return ClusterInfluence(found.solution, found.dfbeta[:, sets] * share, records.copies**-0.5)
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
    return ClusterInfluence(solution, model_based.covariance @ scores, factors)


def _by_cluster(records: ClusteredRecords, p: int) -> tuple[Ints, ClusterSums, Floats]:
    """Each event time's pool, the clusters' sums, and their (K, G) martingale residuals."""
    strata, size = int(records.stratum.max()) + 1, len(records.copies)
    stratum, of_time, centre = records.stratum, records.time_strata, None
    if strata > MOST_POOLS:  # one pool, with the columns centred in each stratum
        totals = sum(
            sum_by(
                of_time[s.block.span], np.vstack([s.block.events, s.mean * s.block.events]), strata
            )
            for s in records.sums()
        )
        centre = np.asarray(totals)[1:] / np.maximum(np.asarray(totals)[0], 1e-300)
        strata, stratum, of_time = 1, 0 * stratum, 0 * of_time
    steps = min(_MOST_STEPS, MOST_POOLS // strata, len(of_time) // strata // _EVENTS_IN_A_STEP)
    steps, place = max(steps, 1), np.arange(len(of_time)) - np.searchsorted(of_time, of_time)
    step = place * steps // np.bincount(of_time)[of_time]
    pools, cells = of_time * steps + step, size * strata * steps

    first, second, events = np.zeros((1 + p, cells)), np.zeros((size, p, p)), np.zeros(cells)
    for sums in records.sums():
        block = sums.block
        record = block.records_of(np.arange(len(block.weights)))
        cluster = records.cluster[record]
        x = block.x if centre is None else block.x - centre[:, records.stratum[record]]
        cell = (cluster * strata + stratum[record]) * steps
        own = step[block.span]
        events += sum_by(
            cell[block.event_rows] + own[block.event_time_index], block.event_weights, cells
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
    return pools, ClusterSums(by_cluster[:, 0], by_cluster[:, 1:], second), residuals


# MERGED The expected events of a Cox model by group, for a frailty.


def groups_of(table: RiskTable) -> Ints:
    """Each record's group in the frailty."""
    assert table.design.frailty is not None
    return table.design.frailty.codes(table.at_risk.records.columns).astype(np.intp)


def is_within_strata(table: RiskTable) -> bool:
    """Whether each stratum holds one group alone, so that no risk set compares two."""
    if (stratum := table.at_risk.strata.codes) is None:
        return False
    group, some_group = groups_of(table), np.zeros(stratum.max() + 1, dtype=np.intp)
    some_group[stratum] = group
    return bool((some_group[stratum] == group).all())


def group_sums(
    table: RiskTable, group: Ints, pools: int, beta: Floats, effects: Floats
) -> GroupSums:
    """The sums of records in these groups, with the event times in so many pools."""
    size, pool = len(effects), np.arange(table.at_risk.risk.size) * pools // table.at_risk.risk.size

    def of_block(sums: RiskSums) -> tuple[Evaluation, Ints, Floats, Floats]:
        block = sums.block
        own = group if block.record is None else group[block.record]
        scores = sums.scores()
        scores[:, block.event_rows] -= sums.schoenfeld()
        moments = sum_by(own, np.vstack([sums.expected(), -scores]) * block.weights, size)
        return (
            sums.evaluation(),
            pool[block.span],
            _by_pool(sums, own, size, pool[block.span]),
            moments,
        )

    evaluations, expected, moments = [], np.zeros((pools, size)), np.zeros((len(beta) + 1, size))
    for evaluation, own, by_pool, own_moments in table.with_offset(effects[group]).map(
        of_block, beta
    ):
        evaluations.append(evaluation)
        expected[own[0] : own[-1] + 1] += by_pool
        moments += own_moments
    # Under Efron's method, tied events count for a little less than being at risk throughout.
    total = expected.sum(axis=0)
    expected *= np.divide(moments[0], total, out=np.zeros(size), where=total > 0)
    return GroupSums(sum(evaluations[1:], evaluations[0]), expected, moments[1:])


def _by_pool(sums: RiskSums, group: Ints, size: int, pool: Ints) -> Floats:
    """(pools, groups) The expected events, in time linear in the rows plus the cells.

    With K the running sum of the jumps, a row adds r (K(stop) - K(first)). Each of those two ends
    gives its own pool the part of K within it, and every earlier pool the whole of that pool's.
    """
    block, pool = sums.block, pool - pool[0]
    row, first, stop, rate, basis = block.row_ranges(sums.relative * block.weights)
    pools, jumps = int(pool[-1]) + 1, basis * sums.hazard
    whole = sum_by(pool, jumps, pools)
    within = np.cumsum(jumps, axis=1) - (np.cumsum(whole, axis=1) - whole)[:, pool]
    expected = np.zeros((pools, size))
    for end, sign in ((stop, 1.0), (first, -1.0)):
        if len(met := np.flatnonzero(end)):
            last, own = end[met] - 1, sign * rate[:, met]
            cell = pool[last] * size + group[row[met]]
            expected += sum_by(cell, (own * within[:, last]).sum(axis=0), pools * size).reshape(
                pools, size
            )
            for of_node, of_pools in zip(own, whole, strict=True):
                ending = sum_by(cell, of_node, pools * size).reshape(pools, size)
                for later in range(pools - 2, -1, -1):
                    ending[later] += ending[later + 1]
                expected[:-1] += of_pools[:-1, None] * ending[1:]
    return expected


Sandwich = Callable[[Floats], tuple[Floats, Floats]]

_MOST_STRATA, _MOST_JUMPS, _MOST_INFLUENCES = 100, 500, 20_000_000


def by_record(table: RiskTable, beta: Floats, of_rows: Callable[[RiskSums], Floats]) -> Floats:
    """Add what each block gives for its rows, (n,) or (k, n), into the records."""
    size = len(table.at_risk.records)

    def gathered(sums: RiskSums) -> Floats:
        record = sums.block.record
        return of_rows(sums) if record is None else sum_by(record, of_rows(sums), size)

    parts = table.map(gathered, beta)
    return sum(parts, start=next(parts))


def cluster_scores(
    table: RiskTable, beta: Floats, emphasis: Floats | None = None, frailty: NoFrailty = NO_FRAILTY
) -> Floats:
    """(p, clusters) Each cluster's part of the score. `emphasis` multiplies each event time's."""

    def of_rows(sums: RiskSums) -> Floats:
        return sums.scores(None if emphasis is None else emphasis[sums.block.span])

    at_risk = table.at_risk
    scores = by_record(table, beta, of_rows)
    if isinstance(frailty, Frailty):
        residuals = at_risk.records.events - by_record(table, beta, RiskSums.expected)
        scores = frailty.adjusted(scores, groups_of(table), residuals)
        back = frailty.given_back()
        scores += by_record(table, beta, lambda sums: sums.residual_sums(back[:, sums.block.span]))
    scores *= at_risk.records.weights
    return sum_by(at_risk.clusters, scores, int(at_risk.clusters.max()) + 1)


def sandwich_of(setting: ModelInfo, table: RiskTable, model_based: Solution) -> ClusterInfluence:
    """That of a fit."""
    at_risk, beta = table.at_risk, model_based.beta
    scores = cluster_scores(table, beta, frailty=frailty_of(model_based))
    codes = at_risk.strata.codes
    records = ClusteredRecords(
        lambda: table.map(lambda sums: sums, beta),
        at_risk.clusters,
        np.zeros_like(at_risk.clusters) if codes is None else codes,
        cluster_copies(setting, table),
        at_risk.risk.strata,
        setting.account.used.events,
        sets=at_risk.sets(setting.account.are_copies) if setting.small_strata else None,
    )
    return cluster_sandwich(setting, model_based, scores, records)


def cluster_copies(setting: ModelInfo, table: RiskTable) -> Floats:
    """(clusters,) The independent copies that each stands for."""
    at_risk = table.at_risk
    copies = np.ones(int(at_risk.clusters.max()) + 1)
    copies[at_risk.clusters] = copies_in(at_risk.records, setting)
    return copies


def baseline_sandwich(
    table: RiskTable, beta: Floats, lever: Floats, dfbeta: Floats, factors: Floats
) -> tuple[Floats, Floats]:
    """The sandwich variance of the running sum of `lever` times the baseline's increments.

    `dfbeta` (p, clusters) is each cluster's influence on the coefficients, and `factors` multiply
    those on the baseline. Returns, at each event time, the variance were they known, and (p, times)
    the covariance with them.

    A cluster's influence on the sum is a - b K, where K is one running sum for all, and a and b
    change only where one of its rows enters, leaves or has an event. So the sum of squares over
    the clusters follows from those changes, without a clusters x event times array. On a panel, b
    and K have a part for each node. With v = (a, b) and k = (1, -K), the variance is k' (sum of v
    v') k.
    """
    carried = np.zeros(dfbeta.shape[1])
    variances, covariances = [], []
    for sums in table.map(lambda sums: sums, beta):
        size = sums.block.size + 1
        cluster, time_index, change, k = _changes(
            sums, table.at_risk.clusters, lever[sums.block.span]
        )
        change *= factors[cluster]

        def running(values: Floats, time_index: Ints = time_index, size: int = size) -> Floats:
            return np.cumsum(sum_by(time_index, values, size), axis=1)[:, :-1]

        after = _within_runs(change, cluster)
        after[0] += carried[cluster]
        both, reach = 2 * after - change, dfbeta[:, cluster]
        variance, covariance = carried @ carried, (dfbeta @ carried)[:, None]
        for own, factor in zip(change, k, strict=True):
            variance = variance + factor * (running(own * both) * k).sum(axis=0)
            covariance = covariance + factor * running(own * reach)
        variances.append(variance)
        covariances.append(covariance)
        carried += sum_by(cluster, change[0], len(carried))
    return np.concatenate(variances), np.concatenate(covariances, axis=1)


def sandwich_without_records(
    table: RiskTable, beta: Floats, dfbeta: Floats, factors: Floats
) -> Sandwich:
    """`baseline_sandwich` as a function of the lever, from sums that a pickle may keep."""
    jumps = table.at_risk.risk.size
    is_small = jumps <= _MOST_JUMPS and jumps * dfbeta.shape[1] <= _MOST_INFLUENCES
    return (_OfAllJumps if is_small else _FromEntry).of(table, beta, dfbeta, factors)


@dataclass(frozen=True, eq=False)
class _OfAllJumps:
    """The covariance `among` the jumps were the coefficients known, and that with these."""

    among: Floats
    with_coefficients: Floats

    @classmethod
    def of(cls, table: RiskTable, beta: Floats, dfbeta: Floats, factors: Floats) -> "_OfAllJumps":
        parts, clusters = [], dfbeta.shape[1]
        for sums in table.map(lambda sums: sums, beta):
            size = sums.block.size + 1
            cluster, time_index, change, k = _changes(
                sums, table.at_risk.clusters, np.ones(size - 1)
            )
            change *= factors[cluster]
            running = np.zeros((clusters, size))
            for own, factor in zip(change, k, strict=True):
                steps = sum_by(cluster * size + time_index, own, clusters * size).reshape(
                    clusters, size
                )
                running[:, 1:] += steps.cumsum(axis=1)[:, :-1] * factor
            parts.append(np.diff(running))
        influence = np.hstack(parts)
        return cls(influence.T @ influence, dfbeta @ influence)

    def __call__(self, lever: Floats) -> tuple[Floats, Floats]:
        added = lever * (2 * np.tril(self.among) @ lever - np.diag(self.among) * lever)
        return np.cumsum(added), np.cumsum(self.with_coefficients * lever, axis=1)


@dataclass(frozen=True, eq=False)
class _FromEntry:
    """The answers for a lever of 1 on each stratum, where the jumps are too many for the above.

    They serve the curves of proportional rates from the first entry.
    """

    risk: RiskSets
    variance: Floats
    covariance: Floats

    @classmethod
    def of(cls, table: RiskTable, beta: Floats, dfbeta: Floats, factors: Floats) -> "_FromEntry":
        """It takes a pass for each stratum."""
        risk = table.at_risk.risk
        if len(strata := np.unique(risk.strata)) > _MOST_STRATA:
            return cls(risk, RECORDS, RECORDS)
        variance, covariance = np.empty(risk.size), np.empty((len(dfbeta), risk.size))
        for own in (risk.strata == stratum for stratum in strata):
            found = baseline_sandwich(table, beta, 1.0 * own, dfbeta, factors)
            variance[own], covariance[:, own] = found[0][own], found[1][:, own]
        return cls(risk, variance, covariance)

    def __call__(self, lever: Floats) -> tuple[Floats, Floats]:
        first, stop, size = self.risk.leading_run(lever)
        time_index = np.arange(len(lever))
        at, size_so_far = np.minimum(time_index, max(stop - 1, 0)), size * (time_index >= first)
        return size_so_far**2 * self.variance[at], size_so_far * self.covariance[:, at]


def _changes(sums: RiskSums, clusters: Ints, lever: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """The cluster, event time and size of each change of v, in that order; and k at each time."""
    block = sums.block
    row, first, stop, rate, basis = block.row_ranges(sums.relative * block.weights)
    running = np.insert(np.cumsum(basis * (lever * sums.hazard_variance), axis=1), 0, 0.0, axis=1)
    counting = np.append(0, np.cumsum(lever != 0))
    met = np.flatnonzero(counting[stop] > counting[first])
    row, ends, rate = row[met], np.append(first[met], stop[met]), rate[:, met]
    cluster = clusters[block.records_of(np.concatenate([row, row, block.event_rows]))]
    time_index = np.concatenate([ends, block.event_time_index])
    change = np.zeros((1 + len(basis), len(time_index)))
    change[1:, : len(ends)] = np.hstack([rate, -rate])
    change[0] = (change[1:] * running[:, time_index]).sum(axis=0)
    change[0, len(ends) :] = (
        sums.event_influence() * block.event_weights * lever[block.event_time_index]
    )
    order = np.argsort(cluster * (block.size + 1) + time_index)
    k = np.vstack([np.ones(block.size), -running[:, 1:]])
    return cluster[order], time_index[order], change.take(order, axis=1), k


def _within_runs(values: Floats, group: Ints) -> Floats:
    """Running sums that restart with each group."""
    running, starts = np.cumsum(values, axis=1), starts_of_runs(group)
    restarted: Floats = running - (running - values)[:, starts][:, np.cumsum(starts) - 1]
    return restarted
