"""Sandwich standard errors, from the sums of outer products of each cluster's scores.

Scores are taken for the columns less their means in each baseline cell, and for each cell's log
rate at those means. With dN the events and mu the expected events, a cluster has

    sum of (x - means[cell]) (dN - mu)    and, in each cell,    sum of (dN - mu).

In these terms the information is block diagonal, so its inverse, the bread, is simple.

A factor with many levels has no columns here either (see many_levels.py). Its levels' sums of
(dN - mu) travel as further cells, and its scores are a linear map of all these.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Floats, Ints, add_fields, starts_of_runs, sum_by
from lexis.core.chunks import positions_in
from lexis.core.clusters import FEW_CLUSTERS
from lexis.core.errors import LexisError
from lexis.core.groups import number_groups
from lexis.fitting.clusters import Cases, are_few, copies_in, many_clusters
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.newton import Solution
from lexis.fitting.penalised.frailty import Frailty
from lexis.fitting.penalised.solution import frailty_of
from lexis.fitting.records import Records
from lexis.fitting.set_up import ModelData
from lexis.fitting.small_sample import MOST_POOLS, Clusters, ClusterSums, reduce_bias
from lexis.models.poisson.excess import shares_of
from lexis.models.poisson.likelihood import baseline_of
from lexis.models.poisson.many_levels import WideFactor
from lexis.models.poisson.model import PoissonModel

_MOST_CELLS_JOINTLY = 4000
_MOMENTS_IN_A_BATCH = 100_000
_NUMBERS_IN_A_BATCH = 4_000_000


@dataclass(frozen=True)
class ScoreProducts:
    """Sums over clusters: (p, p) `columns`, (cells, p) `cross`, and `cells` or its diagonal."""

    columns: Floats
    cross: Floats
    cells: Floats
    clusters: int

    __add__ = add_fields


@dataclass(frozen=True)
class _ClusterScores:
    """Of c clusters: their labels, (p, c) scores for the columns, and sparse (c, cells) others.

    Each is the sum over so many independent `copies`.
    """

    labels: Any
    columns: Floats
    cells: Any
    copies: Floats

    @classmethod
    def joined(cls, parts: list["_ClusterScores"]) -> "_ClusterScores":
        """Those of several batches, added up where a cluster lies in more than one."""
        labels = parts[0].labels.append([part.labels for part in parts[1:]])
        group, first = number_groups([labels], len(labels), sort=False)
        cells = scipy.sparse.vstack([part.cells for part in parts]).tocoo()
        entries = cells.data, (group[cells.row], cells.col)
        return cls(
            pd.Index(labels[first]),
            sum_by(group, np.hstack([part.columns for part in parts]), len(first)),
            scipy.sparse.csr_array(entries, shape=(len(first), cells.shape[1])),
            np.hstack([part.copies for part in parts])[first],
        )

    def products(self, jointly: bool) -> ScoreProducts:
        cells, columns = self.cells, self.columns
        if (self.copies != 1).any():
            shares = 1 / np.sqrt(self.copies)
            cells, columns = cells.multiply(shares[:, None]).tocsr(), columns * shares
        if not jointly:
            among = sum_by(cells.indices, cells.data**2, cells.shape[1])
        elif 20 * cells.nnz > np.prod(cells.shape):
            among = (dense := cells.toarray()).T @ dense
        else:
            among = (cells.T @ cells).toarray()
        count = int(self.copies.sum())
        return ScoreProducts(columns @ columns.T, cells.T @ columns.T, among, count)


@dataclass(frozen=True)
class Sandwich:
    """The sandwich of a fit. It holds no records, so its methods can be sent to partitions."""

    setting: ModelInfo
    model: PoissonModel
    solution: Solution

    def among_cells(self, data: ModelData) -> Floats:
        """(cells, cells) The products of the scores of different cells too."""
        if (cells := len(self.model.event_cells)) > _MOST_CELLS_JOINTLY:
            raise LexisError(
                f"This needs the joint sandwich covariance of {cells:,} baseline rates; the limit "
                f"is {_MOST_CELLS_JOINTLY:,}. Use wider bands, a spline, or lexis.cox."
            )
        return self.of(data, jointly=True)[0].cells

    def of(self, data: ModelData, jointly: bool) -> tuple[ScoreProducts, Clusters]:
        """One pass over the records, or two if the clusters are few."""
        cells = len(self.model.event_cells)
        size = int(max(_MOMENTS_IN_A_BATCH, cells, jointly * cells**2 / 4) / self.model.cost) + 1
        dense = min(size, max(_NUMBERS_IN_A_BATCH // (len(self.solution.beta) + 1), cells))
        size, jointly = (size, True) if self._wide else (dense, jointly)
        if data.by_person and data.account.used.persons >= FEW_CLUSTERS:
            products = data.total(partial(self._by_person, jointly), size, whole_persons=True)
            products = self._with_factor(products)
        else:
            scores = _ClusterScores.joined(data.batches(self._by_cluster, size, data.by_person))
            if are_few(self.setting, scores.copies.sum()):
                information = data.total(partial(self._information, scores.labels), 4 * dense)
                if self._wide:
                    parts = np.vstack([scores.columns, scores.cells.T.toarray()])
                    scores = replace(
                        scores, columns=self._lift @ parts, cells=scores.cells[:, :cells]
                    )
                scores, clusters = self._reduced(scores, information)
                return scores.products(jointly), clusters
            products = self._with_factor(scores.products(jointly))
        events, cases = data.account.used.events, partial(self._cases, data)
        return products, many_clusters(
            self.setting, products.clusters, self.solution, products.columns, events, cases
        )

    @cached_property
    def _wide(self) -> WideFactor | None:
        has_few_cells = len(self.model.event_cells) <= MOST_POOLS
        is_plain = self.model.is_log_linear and not self.model.excess
        return WideFactor.of(self.model.design) if has_few_cells and is_plain else None

    @property
    def _lift(self) -> Any:
        """All columns' scores, from those of the other columns, of the cells and of the levels."""
        wide = self._wide
        assert wide is not None
        own = np.hstack([-baseline_of(self.solution).means[wide.own], wide.contrast.toarray()])
        others = np.eye(len(wide.others), len(wide.others) + own.shape[1])
        return scipy.sparse.csr_array(wide.joined(np.pad(own, ((0, 0), (len(others), 0))), others))

    def _with_factor(self, found: ScoreProducts) -> ScoreProducts:
        if self._wide is None:
            return found
        lift, cells = self._lift, len(self.model.event_cells)
        half = (lift @ np.block([[found.columns, found.cross.T], [found.cross, found.cells]])).T
        cross = half[len(found.columns) :][:cells]
        return ScoreProducts(lift @ half, cross, found.cells[:cells, :cells], found.clusters)

    def _by_person(self, jointly: bool, records: Records) -> ScoreProducts:
        opens = starts_of_runs(records.person)
        person, copies = np.cumsum(opens) - 1, copies_in(records, self.setting)[opens]
        scores = self._scores(records, person, len(copies))
        return _ClusterScores(None, *scores, copies).products(jointly)

    def _by_cluster(self, records: Records) -> _ClusterScores:
        labels = self._labels(records)
        cluster, first = number_groups([labels], len(labels), sort=False)
        copies = copies_in(records, self.setting)[first]
        scores = self._scores(records, cluster, len(first))
        return _ClusterScores(pd.Index(labels[first]), *scores, copies)

    def _labels(self, records: Records) -> Any:
        """Each record's cluster. A table's rows may share their labels, but not their places."""
        if records.clusters is not None:
            return records.clusters
        return records.ids[records.row] if self.setting.transitions else records.row

    def _scores(self, records: Records, cluster: Ints, size: int) -> tuple[Floats, Any]:
        """Those for the columns and for the cells, summed within the records' clusters."""
        model, beta, baseline = self.model, self.solution.beta, baseline_of(self.solution)
        log_rates, shift, exposed = baseline.at(beta), -baseline.means, records
        if wide := self._wide:
            level = wide.levels(records)
            exposed = records.reweighted(np.exp(beta[wide.own] @ wide.contrast)[level])
            model = replace(model, design=wide.rest, centre=model.centre[wide.others])
            beta, shift = beta[wide.others], shift[wide.others]
        batch = model.ready(model.piece_batch(exposed))
        record, cell_index, mu, columns = model.by_record(beta, log_rates, batch)
        which, cases = np.flatnonzero(records.events), records.cases()
        at = model.slopes_at_events(cases, beta)
        events = cases.events * cases.weights * shares_of(model, cases, at, beta, log_rates)
        columns *= -1
        columns[:, which] += at.columns * events

        cells, values = len(model.event_cells), np.concatenate([events, -mu])
        record, cell_index = (
            np.append(which, record),
            np.append(model.index_of(at.cells), cell_index),
        )
        entries = values, (cluster[record], cell_index)
        residuals = scipy.sparse.csr_array(entries, shape=(size, cells + 1))[:, :cells]
        if isinstance(frailty := frailty_of(self.solution), Frailty):
            own = sum_by(record, values * (cell_index < cells), len(records))
            columns = frailty.adjusted(columns, batch.group, own)
            shift += frailty.given_back()
        columns = sum_by(cluster, columns, size) + (residuals @ shift.T).T
        if wide:
            entries = values, (cluster[record], level[record])
            by_level = scipy.sparse.csr_array(entries, shape=(size, wide.contrast.shape[1]))
            residuals = scipy.sparse.hstack([residuals, by_level], format="csr")
        return columns, residuals

    @property
    def _pools(self) -> Ints:
        """Each cell's pool. Very many cells count as one, which inflates all of them."""
        cells = len(self.model.event_cells)
        return np.arange(cells) * (cells <= MOST_POOLS)

    def _information(self, labels: Any, records: Records) -> Floats:
        """Each cluster's, for the pools' levels and the coefficients."""
        model, beta, baseline = self.model, self.solution.beta, baseline_of(self.solution)
        log_rates, pools = baseline.at(beta), self._pools
        found = np.zeros((len(labels), *[int(pools.max()) + 1 + len(beta)] * 2))
        cluster = positions_in(labels, pd.Index(self._labels(records)))
        for g in np.unique(cluster):
            batch = model.ready(model.batch(records.select(np.flatnonzero(cluster == g))))
            own = model.sums(beta, log_rates, batch)
            sums = ClusterSums(own.expected[None], own.first[None], own.second[None])
            found[g] = sums.information(baseline.means, pools)[0]
        return found

    def _reduced(
        self, scores: _ClusterScores, information: Floats
    ) -> tuple[_ClusterScores, Clusters]:
        """The bias-reduced scores."""
        solution, means = self.solution, baseline_of(self.solution).means
        cells, has_baseline = means.shape[1], self.model.design.baseline is not None
        pools = self._pools
        residuals = sum_by(pools, scores.cells.toarray(), int(pools.max()) + 1).T
        reduced = reduce_bias(
            information,
            np.vstack([residuals, scores.columns]),
            scores.copies,
            np.append(pools, 0),
            np.append([has_baseline] * len(residuals), solution.estimated),
            getattr(solution, "penalty", np.zeros(len(means))),
            self.setting.account.used.persons,
        )
        of_cells, columns = np.split(reduced.scores, [len(residuals)])
        if cells > MOST_POOLS:
            of_cells = scores.cells.toarray().T * reduced.inflation
        scores = replace(scores, columns=columns, cells=scipy.sparse.csr_array(of_cells.T))
        return scores, reduced.clusters

    def _cases(self, data: ModelData) -> Cases:
        """The events' columns, less their cells' means, and their clusters."""
        columns, clusters = zip(*data.batches(self._some_cases), strict=True)
        labels: Any = pd.concat(clusters)
        return np.hstack(columns), number_groups([labels], len(labels), sort=False)[0]

    def _some_cases(self, records: Records) -> "tuple[Floats, pd.Series[Any]]":
        cases = records.cases()
        at = self.model.slopes_at_events(cases, self.solution.beta)
        columns = at.columns - baseline_of(self.solution).means[:, self.model.index_of(at.cells)]
        clusters = cases.ids[cases.row] if cases.clusters is None else cases.clusters
        return columns * np.sqrt(cases.events * cases.weights), pd.Series(clusters)
