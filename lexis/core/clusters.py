"""`cluster=` in curves and standardised rates: reading it, and the correction for few clusters.

A group's estimate is, to first order, a mean over its persons. So a cluster's leverage h is its
share of the group, and its influence has the variance (1 - h) h in place of h. In a group of under
50 clusters the influence is therefore divided by sqrt(1 - h), as Bell and McCaffrey (2002) do for
a mean. The variance of a difference of two groups, whose own are v, is then a sum of squares whose
terms have the covariance W, with the sums over the two groups

    W[c, c] = sum of v h[c],    W[c, d] = -sum of v a[c] a[d],    a = h / sqrt(1 - h),

and has Satterthwaite's (sum of v)^2 / sum of W^2 degrees of freedom.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Bools, Floats, Ints, sum_by
from lexis.core.columns import column
from lexis.core.errors import LexisError, count, name_ids, warn
from lexis.core.weights import Carried

FEW_CLUSTERS = 50
_GROUPS_SHOWN = 5
_LEAST_LEFT = 1e-12  # of a group, beside its largest cluster


@dataclass(frozen=True)
class Clustering:
    """What the user gave as `cluster` and `small_sample`."""

    name: Any
    small_sample: bool = True

    @classmethod
    def of(
        cls, cluster: Any, carried: Carried, small_sample: Any = True, robust: Any = None
    ) -> "Clustering | None":
        """None without `cluster`, unless one is `carried`."""
        if not isinstance(small_sample, bool | np.bool_):
            raise LexisError(f"small_sample must be True or False, not {small_sample!r}.")
        if (cluster := carried.cluster_or(cluster, robust)) is None:
            return None
        if robust is not None and not robust:
            raise LexisError(
                "cluster= asks for sandwich standard errors, and robust=False for none. Give one."
            )
        return cls(cluster, bool(small_sample))

    def read(self, frame: pd.DataFrame, ids: Any, used: Bools) -> Ints:
        """Each record's cluster as a number. Those that are `used` must have one."""
        codes: Ints = pd.factorize(column(frame, self.name, "cluster"))[0]
        if (absent := used & (codes < 0)).any():
            raise LexisError(
                f"The cluster column {self.name!r} is missing in "
                f"{count(int(absent.sum()), 'record')} ({name_ids(ids[absent])}). Fill it in, or "
                "leave these records out."
            )
        if used.any() and not np.ptp(codes[used]):
            raise LexisError(
                f"At least two clusters are needed, but {self.name!r} makes one. Leave out "
                "cluster=, or name another column."
            )
        return codes

    def warn_of_lone(self, groups: Sequence[str]) -> None:
        """Name the groups, if any, that lie in one cluster."""
        if groups:
            shown = "; ".join([*groups[:_GROUPS_SHOWN], *["..."] * (len(groups) > _GROUPS_SHOWN)])
            warn(
                f"There is no standard error for {shown}: it rests on one cluster of "
                f"{self.name!r}. Merge groups, or use more clusters."
            )


class Leverages:
    """The shares that clusters have in groups, from rows with a `weight` and so many `persons`.

    Groups are numbered from 0, and all are present.

    Attributes
    ----------
    inflation
        What multiplies each row's influence.
    portion
        Each row's share of its group, or 0 if that has many clusters.
    """

    def __init__(
        self, group: Ints, cluster: Ints, weight: Floats, persons: Floats, small_sample: bool
    ) -> None:
        width = int(cluster.max()) + 1
        cell, keys = pd.factorize(group.astype(np.int64) * width + cluster)
        of_cell, clusters = np.divmod(keys, width)
        self._counts = np.bincount(of_cell)
        is_few = (self._counts < FEW_CLUSTERS) & (self._counts > 1) & small_sample
        self.portion: Floats = weight * (is_few / np.bincount(group, weight))[group]
        share = sum_by(cell, self.portion, len(keys))
        gain = 1 / np.sqrt(np.maximum(1 - share, _LEAST_LEFT))
        self.inflation: Floats = gain[cell]
        self._variances = 1 / np.bincount(group, persons)
        kept = share > 0
        self._cells = of_cell[kept], pd.factorize(clusters[kept])[0]
        self._share, self._reduced = share[kept], (share * gain)[kept]

    def df(self) -> Floats:
        """(groups, groups) For the contrast of two groups; on the diagonal, for one group.

        They are infinite with many clusters, and NaN where a group has only one.
        """
        size = len(self._counts)

        def products(values: Floats) -> Floats:
            shape = size, int(self._cells[1].max()) + 1
            table = scipy.sparse.csr_array((values, self._cells), shape=shape)
            return np.asarray((table @ table.T).toarray())

        df = np.full((size, size), np.inf)
        if len(self._share):
            v, a = self._variances, self._reduced
            squares = np.outer(v, v) * (products(self._share) + products(a) ** 2 - products(a**2))
            both = np.add.outer(np.diag(squares), np.diag(squares)) + 2 * squares
            np.divide(np.add.outer(v, v) ** 2, both, out=df, where=both > 0)
        is_lone = self._counts == 1
        return np.where(is_lone | is_lone[:, None], np.nan, np.maximum(df, 1))
