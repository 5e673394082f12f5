"""Sandwich errors: the sums of outer products of each cluster's scores.

Scores are taken for the columns less their means in each slot, and for each slot's log rate at
those means. In these terms the information is block diagonal, so the bread is simple.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Floats, Ints, add_fields, starts_of_runs, sum_by
from lexis.core.errors import LexisError
from lexis.core.groups import number_groups
from lexis.fitting.clusters import Cases, are_few, copies_in, many_clusters
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.penalised.frailty import Frailty
from lexis.fitting.penalised.solution import frailty_of
from lexis.fitting.records import Records
from lexis.fitting.set_up import ModelData
from lexis.fitting.small_sample import FEW_CLUSTERS, MOST_POOLS, Clusters, ClusterSums, reduce_bias
from lexis.models.poisson.estimate import Maximum
from lexis.models.poisson.excess import shares_of

MOST_SLOTS_JOINTLY = 4000
_MOMENTS_IN_A_BATCH = 100_000


@dataclass(frozen=True)
class ScoreProducts:
    """(p, p) `columns`, (slots, p) `cross`, and (slots, slots) `slots` or its diagonal."""

    columns: Floats
    cross: Floats
    slots: Floats
    clusters: int

    __add__ = add_fields


@dataclass(frozen=True)
class _Scores:
    """Of c clusters: their labels, (p, c) scores for the columns, and sparse (c, slots) others.

    Each is the sum over so many independent `copies`.
    """

    labels: Any
    columns: Floats
    slots: Any
    copies: Floats

    @classmethod
    def joined(cls, parts: list["_Scores"]) -> "_Scores":
        labels = parts[0].labels.append([part.labels for part in parts[1:]])
        columns, copies = (
            np.hstack([p.columns for p in parts]),
            np.hstack([p.copies for p in parts]),
        )
        slots = scipy.sparse.vstack([part.slots for part in parts])
        return cls(labels, columns, slots, copies).grouped(labels)

    def grouped(self, labels: Any) -> "_Scores":
        group, first = number_groups([labels], len(labels), sort=False)
        distinct = pd.Index(labels[first])
        slots = self.slots.tocoo()
        shape = (len(distinct), slots.shape[1])
        merged = _sparse(slots.data, group[slots.row], slots.col, shape)
        return _Scores(
            distinct, sum_by(group, self.columns, len(distinct)), merged, self.copies[first]
        )

    def meat(self, jointly: bool) -> ScoreProducts:
        slots, columns = self.slots, self.columns
        if (self.copies != 1).any():
            shares = 1 / np.sqrt(self.copies)
            slots, columns = (slots * shares[:, None]).tocsr(), columns * shares
        if not jointly:
            among_slots = sum_by(slots.indices, slots.data**2, slots.shape[1])
        elif 20 * slots.nnz > np.prod(slots.shape):
            among_slots = (dense := slots.toarray()).T @ dense
        else:
            among_slots = (slots.T @ slots).toarray()
        return ScoreProducts(
            columns @ columns.T, slots.T @ columns.T, among_slots, int(self.copies.sum())
        )


@dataclass(frozen=True)
class Sandwich:
    """The sandwich of a fit to these data."""

    data: ModelData
    setting: ModelInfo
    maximum: Maximum

    def joint_meat(self) -> ScoreProducts:
        """With the products between different slots too."""
        slots = len(self.maximum.baseline.log_rates)
        if slots > MOST_SLOTS_JOINTLY:
            raise LexisError(
                f"This needs the joint sandwich covariance of {slots:,} baseline rates; the limit "
                f"is {MOST_SLOTS_JOINTLY:,}. Use wider bands, a spline, or lexis.cox."
            )
        return self.of(jointly=True)[0]

    def of(self, jointly: bool) -> tuple[ScoreProducts, Clusters]:
        """One pass over the records, or two if the clusters are few."""
        data, setting, maximum = self.data, self.setting, self.maximum
        slots = len(maximum.baseline.log_rates)
        size = int(max(_MOMENTS_IN_A_BATCH, jointly * slots**2 / 4) / maximum.cost) + 1
        if data.by_person and data.account.used.persons >= FEW_CLUSTERS:
            work = partial(_person_meat, setting, maximum, jointly)
            meat = data.total(work, size, whole_persons=True)
        else:
            parts = data.total(partial(_cluster_scores, setting, maximum), size, data.by_person)
            scores = _Scores.joined(parts)
            if are_few(setting, scores.copies.sum()):
                scores, clusters = self._reduced(scores, size)
                return scores.meat(jointly), clusters
            meat = scores.meat(jointly)
        events, cases = data.account.used.events, partial(cases_of, data, maximum)
        return meat, many_clusters(
            setting, meat.clusters, maximum.solution, meat.columns, events, cases
        )

    def _reduced(self, scores: _Scores, size: int) -> tuple[_Scores, Clusters]:
        model, solution, means = (
            self.maximum.model,
            self.maximum.solution,
            self.maximum.baseline.means,
        )
        work = partial(_cluster_moments, self.setting, self.maximum, scores.labels)
        moments, slots = self.data.total(work, size), means.shape[1]
        pools = np.arange(slots) * (slots <= MOST_POOLS)
        residuals = sum_by(pools, scores.slots.toarray(), int(pools.max()) + 1).T
        reduced = reduce_bias(
            moments.information(means, pools),
            np.vstack([residuals, scores.columns]),
            scores.copies,
            np.append(pools, 0),
            np.append([model.design.baseline is not None] * len(residuals), solution.estimated),
            getattr(solution, "penalty", np.zeros(len(means))),
            self.data.account.used.persons,
        )
        of_slots, columns = np.split(reduced.scores, [len(residuals)])
        if slots > MOST_POOLS:
            of_slots = scores.slots.toarray().T * reduced.inflation
        return replace(
            scores, columns=columns, slots=scipy.sparse.csr_array(of_slots.T)
        ), reduced.clusters


def cases_of(data: ModelData, maximum: Maximum) -> Cases:
    """The events' columns, less their slots' means, and their clusters."""
    columns, clusters = zip(*data.batches(partial(_cases, maximum)), strict=True)
    labels: Any = pd.concat(clusters)
    return np.hstack(columns), number_groups([labels], len(labels), sort=False)[0]


def _cases(maximum: Maximum, records: Records) -> "tuple[Floats, pd.Series[Any]]":
    cases = records.select(np.flatnonzero(records.events))
    at = maximum.model.at_events(cases)
    columns = at.columns - maximum.baseline.means[:, maximum.model.slots(at.cells)]
    clusters = cases.ids[cases.row] if cases.clusters is None else cases.clusters
    return columns * np.sqrt(cases.events * cases.weights), pd.Series(clusters)


def _person_meat(
    setting: ModelInfo, maximum: Maximum, jointly: bool, records: Records
) -> ScoreProducts:
    opens = starts_of_runs(records.person)
    person, copies = np.cumsum(opens) - 1, copies_in(records, setting)[opens]
    return _Scores(None, *_scores(maximum, records, person, len(copies)), copies).meat(jointly)


def _cluster_scores(setting: ModelInfo, maximum: Maximum, records: Records) -> list[_Scores]:
    labels = _labels(setting, records)
    cluster, first = number_groups([labels], len(labels), sort=False)
    scores = _scores(maximum, records, cluster, len(first))
    return [_Scores(pd.Index(labels[first]), *scores, copies_in(records, setting)[first])]


def _labels(setting: ModelInfo, records: Records) -> Any:
    """Each record's cluster. The labels of a table's rows need not differ, but their places do."""
    if records.clusters is not None:
        return records.clusters
    return records.ids[records.row] if setting.transitions else records.row


def _cluster_moments(
    setting: ModelInfo, maximum: Maximum, labels: Any, records: Records
) -> ClusterSums:
    model, beta = maximum.model, maximum.solution.beta
    log_rates, back = maximum.baseline.at(beta), np.argsort(model.order)
    size, p, slots = len(labels), len(beta), len(log_rates) - 1
    found = ClusterSums(np.zeros((size, slots)), np.zeros((size, p, slots)), np.zeros((size, p, p)))
    cluster = labels.get_indexer(pd.Index(_labels(setting, records)))
    for g in np.unique(cluster):
        own = model.ready(model.batch(records.select(np.flatnonzero(cluster == g))))
        sums = own.sums(beta[model.order], log_rates)
        found.expected[g], found.first[g] = sums.expected[:-1], sums.first[back, :-1]
        found.second[g] = sums.second[np.ix_(back, back)]
    return found


def _scores(maximum: Maximum, records: Records, cluster: Ints, size: int) -> tuple[Floats, Any]:
    """Those for the columns and for the slots, summed within the records' clusters."""
    model, beta, baseline = maximum.model, maximum.solution.beta, maximum.baseline
    batch = model.ready(model.piece_batch(records))
    record, slot, mu, varying = batch.by_record(beta[model.order], baseline.at(beta))
    columns: Floats = np.empty((len(beta), len(records)))
    fixed = model.fixed(records) * sum_by(record, mu, len(records))
    columns[model.order] = -np.vstack([fixed, varying])
    cases = np.flatnonzero(records.events)
    at, events = model.at_events(records.select(cases)), (records.events * records.weights)[cases]
    events = events * shares_of(model, records.select(cases), at, beta, baseline.at(beta))
    columns[:, cases] += at.columns * events

    slots, values = len(baseline.log_rates), np.concatenate([events, -mu])
    record, slot = np.concatenate([cases, record]), np.concatenate([model.slots(at.cells), slot])
    residuals = _sparse(values, cluster[record], slot, (size, slots + 1))[:, :slots]
    shift = -baseline.means
    if isinstance(frailty := frailty_of(maximum.solution), Frailty):
        own = sum_by(record, values * (slot < slots), len(records))
        columns, shift = frailty.adjusted(columns, batch.group, own), shift + frailty.given_back()
    return sum_by(cluster, columns, size) + (residuals @ shift.T).T, residuals


def _sparse(values: Floats, row: Ints, column: Ints, shape: tuple[int, int]) -> Any:
    if shape[0] * shape[1] <= len(values):  # adding up is then quicker than sorting
        dense = sum_by(row * shape[1] + column, values, shape[0] * shape[1])
        return scipy.sparse.csr_array(dense.reshape(shape))
    return scipy.sparse.coo_array((values, (row, column)), shape=shape).tocsr()
