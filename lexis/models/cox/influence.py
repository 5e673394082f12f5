"""Each record's and each cluster's part in a fit: influence functions, and sandwich variances.

With r = exp(beta x), and at each event time the total S and mean M of the risk set and the jump
dA = events / S, a record of weight w has the martingale increments dM = dN - r dA while at risk.

1. Its part of the score is U = w sum of (x - M) dM, and its influence on beta is I^-1 U.
2. Were beta known, its influence on a jump would be w dM / S.
3. So its influence on any sum of jumps, each times a multiplier L, with the gradient g in beta, is
   w sum of L dM / S + g I^-1 U.

A cluster's influence is the sum over its records, and a sandwich variance is the sum of squares of
these (Lin and Wei 1989). `RiskSums` has the same terms under Efron's ties.

With few clusters the sandwich is bias-reduced. A cluster's leverage is then that in a Poisson model
with the same expected events, whose baseline has a few steps in each stratum: the *pools*.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints, starts_of_runs, sum_by
from lexis.core.groups import copies_in_sets
from lexis.core.pickling import RECORDS
from lexis.core.risksets import RiskSets
from lexis.fitting.clusters import Cases, are_few, copies_in, many_clusters
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.newton import Solution
from lexis.fitting.penalised.frailty import NO_FRAILTY, Frailty, NoFrailty
from lexis.fitting.penalised.solution import frailty_of
from lexis.fitting.small_sample import MOST_POOLS, ClusterSums, reduce_bias
from lexis.models.cox.likelihood import RiskSums
from lexis.models.cox.risk_table import RiskTable

_MOST_STEPS, _EVENTS_IN_A_STEP = 4, 25  # of the Poisson model for leverages
_MOST_STRATA, _MOST_JUMPS, _MOST_INFLUENCES = 100, 500, 20_000_000  # for a pickle's sums

# From a multiplier of each jump to what `BaselineSandwich` returns.
RunningSandwich = Callable[[Floats], tuple[Floats, Floats]]


def schoenfeld(table: RiskTable, beta: Floats) -> tuple[Ints, Ints, Floats]:
    """The record, event time and (p, d) residuals of the events, by stratum, time and record."""

    def of_block(sums: RiskSums) -> tuple[Ints, Ints, Floats]:
        block = sums.block
        time_index = block.event_time_index + block.span.start
        return block.records_of(block.event_rows), time_index, sums.schoenfeld()

    parts = zip(*table.map(of_block, beta), strict=True)
    record, time_index, values = (np.concatenate(part, axis=-1) for part in parts)
    order = np.lexsort((record, time_index))
    return record[order], time_index[order], values[:, order]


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
        block, own = sums.block, None if emphasis is None else emphasis[sums.block.span]
        if not table.at_risk.scores_at_events:
            return sums.scores(own)
        each = sums.schoenfeld() * (1.0 if own is None else own[block.event_time_index])
        return sum_by(block.event_rows, each, len(block.weights))

    at_risk = table.at_risk
    scores = by_record(table, beta, of_rows)
    if isinstance(frailty, Frailty):
        residuals = at_risk.records.events - by_record(table, beta, RiskSums.expected)
        scores = frailty.adjusted(scores, table.frailty_groups, residuals)
        back = frailty.given_back()
        scores += by_record(table, beta, lambda sums: sums.residual_sums(back[:, sums.block.span]))
    scores *= at_risk.records.weights
    return sum_by(at_risk.clusters, scores, int(at_risk.clusters.max()) + 1)


def cluster_copies(setting: ModelInfo, table: RiskTable) -> Floats:
    """(clusters,) The independent copies that each stands for."""
    at_risk = table.at_risk
    copies = np.ones(int(at_risk.clusters.max()) + 1)
    copies[at_risk.clusters] = copies_in(at_risk.records, setting)
    return copies


def cluster_sets(setting: ModelInfo, table: RiskTable) -> Ints | None:
    """Each person's cluster, if small strata are the clusters."""
    return table.at_risk.sets(setting.account.are_copies) if setting.small_strata else None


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
    """A solution with a sandwich, and the (p, G) influences of the clusters on its coefficients.

    `factors` (G,) scale their influences on the baseline alike, for copies and for bias.
    """

    solution: Solution
    dfbeta: Floats
    factors: Floats


def cluster_sandwich(
    setting: ModelInfo, model_based: Solution, scores: Floats, records: ClusteredRecords
) -> ClusterInfluence:
    """The sandwich, from the (p, G) scores of the clusters, each summed over its copies."""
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
    solution = model_based.with_sandwich(scores @ scores.T, clusters)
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
    # Each stratum's event times are shared equally among its steps.
    steps = min(_MOST_STEPS, MOST_POOLS // strata, len(of_time) // strata // _EVENTS_IN_A_STEP)
    steps, place = max(steps, 1), np.arange(len(of_time)) - np.searchsorted(of_time, of_time)
    step = place * steps // np.bincount(of_time)[of_time]
    pools, cells = of_time * steps + step, size * strata * steps

    # The sums of mu, mu x and mu x x', with mu a row's expected events in a step.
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


def sandwich_of(setting: ModelInfo, table: RiskTable, model_based: Solution) -> ClusterInfluence:
    """The sandwich of a Cox fit."""
    at_risk, beta = table.at_risk, model_based.beta
    scores = cluster_scores(table, beta, frailty=frailty_of(model_based))
    codes = at_risk.strata.codes
    records = ClusteredRecords(
        lambda: table.sums(beta),
        at_risk.clusters,
        np.zeros_like(at_risk.clusters) if codes is None else codes,
        cluster_copies(setting, table),
        at_risk.risk.strata,
        setting.account.used.events,
        sets=cluster_sets(setting, table),
    )
    return cluster_sandwich(setting, model_based, scores, records)


@dataclass(frozen=True, eq=False)
class _Changes:
    """The (J, m) changes of a part of v, which are `at` some of all changes, and its (J, times) k.

    `is_open` marks all the changes at which the cluster's part is not simply 0.
    """

    at: Ints
    change: Floats
    k: Floats
    is_open: Bools


@dataclass(frozen=True, eq=False)
class BaselineSandwich:
    """The sandwich variance of the running sum of the baseline's jumps, each times a multiplier.

    `dfbeta` and `factors` are as in `ClusterInfluence`.

    A cluster's influence on the sum is a - b K, where K is one running sum for all, and a and b
    change only where one of its rows enters, leaves or has an event. So the sum of squares over
    the clusters follows from those changes, without a (clusters, times) array. On a panel, b and K
    have a part for each node of each level. With v = (a, b) and k = (1, -K), the variance is
    k' (sum of v v') k. Two levels meet in that sum only while a cluster has rows on both.
    """

    table: RiskTable
    beta: Floats
    dfbeta: Floats
    factors: Floats

    def __call__(self, multiplier: Floats) -> tuple[Floats, Floats]:
        """(times,) The variance were beta known, and (p, times) the covariance with beta."""
        carried = np.zeros(len(self.factors))  # each cluster's influence, from earlier blocks
        variances, covariances = [], []
        for cluster, time_index, parts in self._changes(multiplier):
            size = parts[0].k.shape[1]
            variance: Floats = np.full(size, carried @ carried)
            covariance = np.repeat((self.dfbeta @ carried)[:, None], size, axis=1)
            for part in parts:
                after, is_open = _within_runs(part.change, cluster[part.at]), part.is_open
                if part is parts[0]:
                    after += carried[cluster]
                latest = np.cumsum(np.bincount(part.at, minlength=len(cluster))) - 1
                # Where v becomes v + c, k' v v' k gains (k' c) (k' (2 v + c)).
                for other in parts:
                    both: Floats
                    if other is part:
                        at, change, both = part.at, part.change, 2 * after - part.change
                    elif len(met := np.flatnonzero(is_open[other.at])):
                        at, change = other.at[met], other.change[:, met]
                        both = 2 * after[:, latest[at]]
                        if other is parts[0]:  # a changes along with every b
                            own = np.flatnonzero(part.at[latest[at]] == at)
                            both[:, own] -= part.change[:, latest[at[own]]]
                        elif part is parts[0]:
                            both -= part.change[:, at]
                    else:
                        continue
                    for of_node, factor in zip(change, other.k, strict=True):
                        running = _running(of_node * both, time_index[at], size)
                        variance += factor * (running * part.k).sum(axis=0)
                dfbeta, times = self.dfbeta[:, cluster[part.at]], time_index[part.at]
                for of_node, factor in zip(part.change, part.k, strict=True):
                    covariance += factor * _running(of_node * dfbeta, times, size)
            variances.append(variance)
            covariances.append(covariance)
            carried += sum_by(cluster, parts[0].change[0], len(carried))
        return np.concatenate(variances), np.concatenate(covariances, axis=1)

    def without_records(self) -> RunningSandwich:
        """The same function, or as much of it as can be had from sums that a pickle may keep."""
        risk = self.table.at_risk.risk
        if risk.size <= _MOST_JUMPS and risk.size * len(self.factors) <= _MOST_INFLUENCES:
            influence = self._on_each_jump()
            return partial(_from_covariances, influence.T @ influence, self.dfbeta @ influence)
        if len(strata := np.unique(risk.strata)) > _MOST_STRATA:
            return partial(_from_first_entry, risk, RECORDS, RECORDS)
        variance, covariance = np.empty(risk.size), np.empty((len(self.dfbeta), risk.size))
        for own in (risk.strata == stratum for stratum in strata):
            found = self(1.0 * own)
            variance[own], covariance[:, own] = found[0][own], found[1][:, own]
        return partial(_from_first_entry, risk, variance, covariance)

    def _on_each_jump(self) -> Floats:
        """(clusters, times) The influences, were the coefficients known."""
        found, clusters = [], len(self.factors)
        for cluster, time_index, parts in self._changes(np.ones(self.table.at_risk.risk.size)):
            size = parts[0].k.shape[1] + 1
            running, cell = np.zeros((clusters, size)), cluster * size + time_index
            for part in parts:
                for own, factor in zip(part.change, part.k, strict=True):
                    steps = sum_by(cell[part.at], own, clusters * size)
                    running[:, 1:] += steps.reshape(clusters, size).cumsum(axis=1)[:, :-1] * factor
            found.append(np.diff(running))
        return np.hstack(found)

    def _changes(self, multiplier: Floats) -> Iterator[tuple[Ints, Ints, list[_Changes]]]:
        """By block: the cluster and time index of each change of v, sorted; a, then each b."""
        for sums in self.table.sums(self.beta):
            block, own = sums.block, multiplier[sums.block.span]
            # Only rows that meet a jump with a multiplier have any influence.
            counting = np.append(0, np.cumsum(own != 0))
            # Events change a alone. Exits and entries change b, and a so as to leave a - b K.
            rows, times = [block.event_rows], [block.event_time_index]
            of_a = [sums.event_influence() * block.event_weights * own[block.event_time_index]]
            steps, levels = [np.zeros_like(block.event_rows)], []
            for level in block.row_ranges(sums.relative * block.weights):
                if not len(met := np.flatnonzero(counting[level.stop] > counting[level.first])):
                    continue
                running = np.cumsum(level.basis * (own * sums.hazard_variance), axis=1)
                running = np.insert(running, 0, 0.0, axis=1)
                change = np.hstack([-level.values[:, met], level.values[:, met]])
                rows.append(np.tile(level.row[met], 2))
                times.append(np.append(level.stop[met], level.first[met]))
                steps.append(np.repeat([-1, 1], len(met)))
                of_a.append((change * running[:, times[-1]]).sum(axis=0))
                levels.append((change, -running[:, 1:]))
            cluster = self.table.at_risk.clusters[block.records_of(np.concatenate(rows))]
            time_index, step = np.concatenate(times), np.concatenate(steps)
            order = np.argsort((cluster * (block.size + 1) + time_index) * 2 + (step > 0))
            cluster, step, firsts = cluster[order], step[order], np.cumsum([len(r) for r in rows])
            factors, source = self.factors[cluster], np.searchsorted(firsts, order, side="right")
            a, each = np.concatenate(of_a)[None, order] * factors, np.arange(len(order))
            parts = [_Changes(each, a, np.ones((1, block.size)), each >= 0)]
            for number, (change, k) in enumerate(levels):
                at = np.flatnonzero(is_own := source == number + 1)
                change = change.take(order[at] - firsts[number], axis=1) * factors[at]
                parts.append(_Changes(at, change, k, is_own | (np.cumsum(step * is_own) > 0)))
            yield cluster, time_index[order], parts


def _from_covariances(
    among: Floats, with_beta: Floats, multiplier: Floats
) -> tuple[Floats, Floats]:
    """A `RunningSandwich`, from the covariance `among` the jumps, and theirs `with_beta`."""
    added = multiplier * (2 * np.tril(among) @ multiplier - np.diag(among) * multiplier)
    return np.cumsum(added), np.cumsum(with_beta * multiplier, axis=1)


def _from_first_entry(
    risk: RiskSets, variance: Floats, covariance: Floats, multiplier: Floats
) -> tuple[Floats, Floats]:
    """A `RunningSandwich`, from the answers for a multiplier of 1 on each stratum.

    It serves the curves of proportional rates from the first entry, and refuses others.
    """
    first, stop, size = risk.leading_run(multiplier)
    time_index = np.arange(len(multiplier))
    at, size_so_far = np.minimum(time_index, max(stop - 1, 0)), size * (time_index >= first)
    return size_so_far**2 * variance[at], size_so_far * covariance[:, at]


def _running(changes: Floats, time_index: Ints, size: int) -> Floats:
    """(k, size) The sums of (k, m) changes up to each event time."""
    return np.cumsum(sum_by(time_index, changes, size + 1), axis=1)[:, :-1]


def _within_runs(values: Floats, group: Ints) -> Floats:
    """Running sums that restart with each group."""
    running, starts = np.cumsum(values, axis=1), starts_of_runs(group)
    restarted: Floats = running - (running - values)[:, starts][:, np.cumsum(starts) - 1]
    return restarted
