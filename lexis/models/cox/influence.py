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
from dataclasses import dataclass

import numpy as np

from lexis.core.arrays import Floats, Ints, starts_of_runs, sum_by
from lexis.core.pickling import RECORDS
from lexis.core.risksets import RiskSets
from lexis.models.clusters import copies_in
from lexis.models.cox.groups import groups_of
from lexis.models.cox.likelihood import RiskSums
from lexis.models.cox.risk_table import RiskTable
from lexis.models.cox.sandwich import Clustered, Sandwiched, sandwiched
from lexis.models.data.setting import Setting
from lexis.models.newton import Solution
from lexis.models.penalised.frailty import NO_FRAILTY, Frailty, NoFrailty
from lexis.models.penalised.solution import frailty_of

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
    """(p, clusters) Each cluster's part of the score. `emphasis` multiplies each slot's."""

    def of_rows(sums: RiskSums) -> Floats:
        return sums.scores(None if emphasis is None else emphasis[sums.block.slots])

    at_risk = table.at_risk
    scores = by_record(table, beta, of_rows)
    if isinstance(frailty, Frailty):
        residuals = at_risk.records.events - by_record(table, beta, RiskSums.expected)
        scores = frailty.adjusted(scores, groups_of(table), residuals)
        back = frailty.given_back()
        scores += by_record(table, beta, lambda sums: sums.residual_sums(back[:, sums.block.slots]))
    scores *= at_risk.records.weights
    return sum_by(at_risk.clusters, scores, int(at_risk.clusters.max()) + 1)


def sandwich_of(setting: Setting, table: RiskTable, model_based: Solution) -> Sandwiched:
    """That of a fit."""
    at_risk, beta = table.at_risk, model_based.beta
    scores = cluster_scores(table, beta, frailty=frailty_of(model_based))
    codes = at_risk.strata.codes
    records = Clustered(
        lambda: table.map(lambda sums: sums, beta),
        at_risk.clusters,
        np.zeros_like(at_risk.clusters) if codes is None else codes,
        cluster_copies(setting, table),
        at_risk.risk.strata,
        setting.account.used.events,
        sets=at_risk.sets(setting.account.are_copies) if setting.small_strata else None,
    )
    return sandwiched(setting, model_based, scores, records)


def cluster_copies(setting: Setting, table: RiskTable) -> Floats:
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
    those on the baseline. Returns, at each slot, the variance were they known, and (p, slots) the
    covariance with them.

    A cluster's influence on the sum is a - b K, where K is one running sum for all, and a and b
    change only where one of its rows enters, leaves or has an event. So the sum of squares over
    the clusters follows from those changes, without a clusters x slots array. On a panel, b and K
    have a part for each node. With v = (a, b) and k = (1, -K), the variance is k' (sum of v v') k.
    """
    carried = np.zeros(dfbeta.shape[1])
    variances, covariances = [], []
    for sums in table.map(lambda sums: sums, beta):
        size = sums.block.size + 1
        cluster, slot, change, k = _changes(sums, table.at_risk.clusters, lever[sums.block.slots])
        change *= factors[cluster]

        def running(values: Floats, slot: Ints = slot, size: int = size) -> Floats:
            return np.cumsum(sum_by(slot, values, size), axis=1)[:, :-1]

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
    slots = table.at_risk.risk.size
    is_small = slots <= _MOST_JUMPS and slots * dfbeta.shape[1] <= _MOST_INFLUENCES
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
            cluster, slot, change, k = _changes(sums, table.at_risk.clusters, np.ones(size - 1))
            change *= factors[cluster]
            running = np.zeros((clusters, size))
            for own, factor in zip(change, k, strict=True):
                steps = sum_by(cluster * size + slot, own, clusters * size).reshape(clusters, size)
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
        slot = np.arange(len(lever))
        at, size_so_far = np.minimum(slot, max(stop - 1, 0)), size * (slot >= first)
        return size_so_far**2 * self.variance[at], size_so_far * self.covariance[:, at]


def _changes(sums: RiskSums, clusters: Ints, lever: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """The cluster, slot and size of each change of v, by cluster and slot; and k in each slot."""
    block = sums.block
    row, first, stop, rate, basis = block.spans(sums.relative * block.weights)
    running = np.insert(np.cumsum(basis * (lever * sums.hazard_variance), axis=1), 0, 0.0, axis=1)
    counting = np.append(0, np.cumsum(lever != 0))
    met = np.flatnonzero(counting[stop] > counting[first])
    row, ends, rate = row[met], np.append(first[met], stop[met]), rate[:, met]
    cluster = clusters[block.records_of(np.concatenate([row, row, block.event_rows]))]
    slot = np.concatenate([ends, block.event_slots])
    change = np.zeros((1 + len(basis), len(slot)))
    change[1:, : len(ends)] = np.hstack([rate, -rate])
    change[0] = (change[1:] * running[:, slot]).sum(axis=0)
    change[0, len(ends) :] = sums.event_influence() * block.event_weights * lever[block.event_slots]
    order = np.argsort(cluster * (block.size + 1) + slot)
    k = np.vstack([np.ones(block.size), -running[:, 1:]])
    return cluster[order], slot[order], change.take(order, axis=1), k


def _within_runs(values: Floats, group: Ints) -> Floats:
    """Running sums that restart with each group."""
    running, starts = np.cumsum(values, axis=1), starts_of_runs(group)
    restarted: Floats = running - (running - values)[:, starts][:, np.cumsum(starts) - 1]
    return restarted
