"""The variances and covariances of weighted sums of a table's rates, such as standardised rates.

A sum of the events D times `loadings` a has the variance a' V a. Without clusters V is that of the
`RateTable`. With them, a cluster's influence is the sum over the cells of a (d - y D / Y), from its
own d events in the time y; and the influences give all variances and covariances.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Floats, Ints, sum_by
from lexis.core.clusters import Clustering, Leverages
from lexis.core.errors import LexisError
from lexis.core.weights import ROBUST_VARIANCE
from lexis.followup.lexis import Lexis, follow_up_of, wrap
from lexis.rates.cells import rows_in
from lexis.rates.counts import CORRELATED, SUMS
from lexis.rates.plan import plan_table
from lexis.rates.tabulate import RateTable, rate_table, tabulate

_CLUSTER = "lex_cluster"


@dataclass(frozen=True)
class Errors:
    """For each group a `variance` and its `df`; for each pair a `covariance` and `pair_df`."""

    variance: Floats
    df: Floats
    covariance: Floats
    pair_df: Floats


@dataclass(frozen=True, eq=False)
class RateSource:
    """A table; and with clusters, their `parts` of it: each a `row`, a cluster and the two sums."""

    rates: RateTable
    parts: pd.DataFrame | None = None
    small_sample: bool = True

    @property
    def table(self) -> pd.DataFrame:
        """The events and person-time in each cell."""
        return self.rates.table

    def errors(
        self, loadings: Floats, group: Ints, apart: Floats, pairs: Mapping[int, int]
    ) -> Errors:
        """Those of each group's sum over its rows, whose variance is `apart` if they are."""
        size, (own, base) = len(apart), np.array([*pairs.items()], np.intp).reshape(-1, 2).T
        if self.parts is not None:
            return self._by_cluster(self.parts, loadings, group, size, own, base)
        variance = np.maximum(apart + self.rates.added_variance(loadings, group, size), 0.0)
        covariance: Floats = np.zeros(len(own))
        if self.rates.between is not None and pairs:
            sums = _sparse(loadings, group, np.arange(len(group)), size)
            covariance = _row_products(sums @ self.rates.between.tocsr(), own, sums, base)
        return Errors(variance, np.full(size, np.inf), covariance, np.full(len(own), np.inf))

    def _by_cluster(
        self, parts: pd.DataFrame, loadings: Floats, group: Ints, size: int, own: Ints, base: Ints
    ) -> Errors:
        parts = parts[loadings[parts["row"].to_numpy()] > 0]
        row, cluster = parts["row"].to_numpy(), parts[_CLUSTER].to_numpy()
        events, time = (parts[name].to_numpy(dtype=float) for name in SUMS)
        group, share = group[row], time / sum_by(row, time, len(loadings))[row]
        # A cluster's leverage is its share of the variance, were the rates the same in all.
        expected = share * sum_by(row, events, len(loadings))[row]
        counts = np.where(sum_by(group, events, size)[group] > 0, expected, time)
        held = loadings[row] ** 2 * counts
        rate, variance = sum_by(group, np.array([loadings[row] * counts, held]), size)[:, group]
        # The rows of a group add up to the inverse of its relative variance.
        precision = rate**2 / variance / np.bincount(group)[group]

        def leverages(rows: Any) -> Leverages:
            numbers = pd.factorize(group[rows])[0]
            return Leverages(numbers, cluster[rows], held[rows], precision[rows], self.small_sample)

        members = np.split(np.argsort(group), np.cumsum(np.bincount(group, minlength=size))[:-1])

        def df(*groups: int) -> float:
            rows = np.concatenate([members[k] for k in groups])
            return float(leverages(rows).df()[0, -1]) if len(rows) else np.inf

        residuals = loadings[row] * (events - expected) * leverages(slice(None)).inflation
        influence, each = _sparse(residuals, group, cluster, size), np.arange(size)
        return Errors(
            _row_products(influence, each, influence, each),
            np.array([df(k) for k in range(size)]),
            _row_products(influence, own, influence, base),
            np.array([df(*pair) for pair in zip(own, base, strict=True)]),
        )


def _sparse(values: Floats, rows: Ints, columns: Ints, size: int) -> Any:
    return scipy.sparse.csr_array((values, (rows, columns)), shape=(size, int(columns.max()) + 1))


def _row_products(left: Any, of_left: Ints, right: Any, of_right: Ints) -> Floats:
    return np.asarray(left[of_left].multiply(right[of_right]).sum(axis=1)).ravel()


def rate_source(
    data: Any,
    by: list[Any],
    split: Any,
    robust: bool | None,
    counted: Mapping[str, Any],
    clusters: Clustering | None,
) -> RateSource:
    """As `rate_table`, with the parts of any `clusters`."""
    if clusters is None:
        return RateSource(rate_table(data, by, split, robust, counted))
    if not isinstance(data, Lexis):
        raise LexisError("cluster= needs the follow-up itself, in memory, and not a table of it.")
    follow_up = follow_up_of(data)
    plan = plan_table(follow_up, by, split, SUMS, None, counted)
    codes = clusters.read(follow_up.frame, follow_up.ids, plan.transitions.at_risk(follow_up))
    # The clusters give the variances, so persons' sandwiches are spared where they can be.
    options = {"split": split, "robust": None if plan.is_sampled else False, **counted}
    table = tabulate(data, by=by, **options)
    table = table.drop(columns=[CORRELATED, ROBUST_VARIANCE], errors="ignore")
    coded = wrap(replace(follow_up, frame=follow_up.frame.assign(**{_CLUSTER: codes})))
    parts = tabulate(coded, by=[*by, _CLUSTER], **options)
    parts = parts[[_CLUSTER, *SUMS]].assign(row=rows_in(parts, table, plan.keys))
    return RateSource(RateTable(table), parts[parts["person_time"] > 0], clusters.small_sample)
