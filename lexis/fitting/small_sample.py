"""The bias-reduced sandwich for few clusters, and its degrees of freedom (Bell and McCaffrey 2002).

The parameters are the log levels of the baseline, in a few pools, and the coefficients. Scale them
so that the information is the identity, and let L be one cluster's part of it. A fit leaves that
cluster's score with the variance (I - L) L in place of L, so the score is multiplied by
A = (I - L)^(-1/2). The variance of a contrast u is then a sum of squares whose terms have the
covariance W, with

    W[g, g] = u' L[g] u,    W[g, h] = -(L[g] A[g] u)' (L[h] A[h] u),

and has Satterthwaite's (u'u)^2 / sum of W^2 degrees of freedom.

Where L has the eigenvalue 1, a cluster is fitted exactly and its score says nothing. A contrast
that leans on such a direction has no standard error, and its degrees of freedom are NaN.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import scipy

from lexis.core.arrays import Bools, Floats, Ints, add_fields, sum_by
from lexis.core.chunks import even_slices
from lexis.core.pickling import Holder

MOST_POOLS = 100
_NEGLIGIBLE = 1e-10
_EXACTLY = 1 - 1e-6  # the leverage of a cluster that is fitted exactly
_UNSEEN_SHARE = 0.1  # of a contrast's variance, that the sandwich may miss
_NUMBERS_AT_ONCE = 2_000_000
_MOST_MIXED = 40  # parameters


@dataclass(frozen=True)
class ClusterSums:
    """Of G clusters: the (G, S) expected events in each of S parts of the baseline.

    Also the sums over them of the columns, (G, p, S), and of their products, (G, p, p).
    """

    expected: Floats
    first: Floats
    second: Floats

    __add__ = add_fields

    def information(self, means: Floats, pools: Ints) -> Floats:
        """(G, K + p, K + p) For the pools' levels at the (p, S) `means`, and the coefficients."""
        size, found = int(pools.max()) + 1, []
        for expected, first, second in zip(self.expected, self.first, self.second, strict=True):
            centred = first - means * expected
            cross, inner = sum_by(pools, centred, size), second - first @ means.T
            levels = np.diag(sum_by(pools, expected, size))
            found.append(np.block([[levels, cross.T], [cross, inner - means @ centred.T]]))
        return np.array(found)


@dataclass(frozen=True, eq=False)
class Clusters(Holder):
    """What confidence limits need to know of the clusters behind a sandwich.

    Attributes
    ----------
    pools, root
        The pool of each slot of the baseline, and the (r, K + p) scaling of a gradient.
    alone
        (k, r) The directions in which a cluster is fitted exactly.
    leverages
        Each cluster's other eigenvalues of L, with their eigenvectors as rows. None if the clusters
        are many, so that the normal distribution serves.
    are_small
        Whether a cluster's leverage would give away a person's covariates.
    mixed
        What a pickle has in its place: the sum of W^2 is that of (`mixed` @ the entries of uu')^2.
    """

    count: int
    pools: Ints
    root: Floats
    alone: Floats
    leverages: tuple[tuple[Floats, Floats], ...] | None = None
    are_small: bool = False
    mixed: Floats | None = None

    @property
    def are_few(self) -> bool:
        """Whether the sandwich is bias-reduced."""
        return self.leverages is not None

    @property
    def are_plain(self) -> bool:
        """Whether all contrasts have normal confidence limits."""
        return not (self.are_few or self.alone.size)

    @property
    def size(self) -> int:
        """The number of pools."""
        return int(self.pools.max()) + 1

    def pooled(self, levels: Any) -> Floats:
        """(K, m) from (m, n) gradients in levels that share out the slots evenly."""
        n = levels.shape[1]
        pool = self.pools[np.arange(n) * len(self.pools) // n]
        member = scipy.sparse.coo_array((np.ones(n), (pool, np.arange(n))), shape=(self.size, n))
        found: Any = member.tocsr() @ levels.T
        return found if isinstance(found, np.ndarray) else np.asarray(found.toarray())

    def df(self, x: Floats, levels: Floats | None = None) -> Floats:
        """Of m contrasts, with (p, m) gradients in the coefficients and (K, m) in the pools."""
        return self._df(self._scaled(x, levels))

    def joint_df(self, x: Floats, levels: Floats | None = None) -> float:
        """Of m contrasts together: the harmonic mean over the directions that they span.

        Its terms are of degree 4 on a sphere, for which this rule of m^2 points is exact.
        """
        scaled = self._scaled(x, levels)
        scaled /= np.maximum(np.linalg.norm(scaled, axis=0), 1e-300)
        axes, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
        axes = axes[:, sizes > _NEGLIGIBLE]
        if not (m := axes.shape[1]) or ((self.alone @ axes) ** 2).sum() > _UNSEEN_SHARE:
            return np.nan
        if not self.are_few:
            return np.inf
        if m >= self.count:
            return float(self.count - 1)
        a, b = np.triu_indices(m, 1)
        between = np.hstack([axes[:, a] + axes[:, b], axes[:, a] - axes[:, b]]) / np.sqrt(2)
        mean = (4 - m) * self._squares(axes).sum() + 2 * self._squares(between).sum()
        return float(np.clip(m * (m + 2) / max(mean, 1e-300), 1, self.count - 1))

    def _scaled(self, x: Floats, levels: Floats | None) -> Floats:
        of_levels, of_columns = np.split(self.root, [self.size], axis=1)
        with np.errstate(invalid="ignore", over="ignore"):
            u = of_columns @ x[: of_columns.shape[1]]
            u = u if levels is None else u + of_levels @ levels
        return np.where(np.isfinite(u).all(axis=0), u, 0.0)

    def _df(self, u: Floats) -> Floats:
        u = u / np.maximum(np.abs(u).max(axis=0, initial=0.0), 1e-300)
        whole, unseen = (u * u).sum(axis=0), ((self.alone @ u) ** 2).sum(axis=0)
        df = np.full(len(whole), np.inf)
        if self.are_few:
            df = (whole - unseen) ** 2 / np.maximum(self._squares(u), 1e-200)
            df = df.clip(1, self.count - 1)
        return np.where(unseen > _UNSEEN_SHARE * whole, np.nan, df)

    def _squares(self, u: Floats) -> Floats:
        """The sum of W^2 for each column of u."""
        at_once = max(_NUMBERS_AT_ONCE // (self.count + len(u)) ** 2, 1)
        parts = [self._some_squares(u[:, part]) for part in even_slices(u.shape[1], at_once)]
        return np.concatenate([np.empty(0), *parts])

    def _some_squares(self, u: Floats) -> Floats:
        if self.mixed is not None:
            a, b = np.triu_indices(len(u))
            return np.asarray(((self.mixed @ (u[a] * u[b])) ** 2).sum(axis=0))
        assert self.leverages is not None
        own, shared = np.zeros(u.shape[1]), np.empty((u.shape[1], self.count, len(u)))
        for g, (values, axes) in enumerate(self.leverages):
            along = u.T @ axes.T
            own += (along**2 @ values) ** 2
            shared[:, g] = (along * (values / np.sqrt(1 - values))) @ axes
        among = (shared @ shared.swapaxes(1, 2)) ** 2
        return np.asarray(own + among.sum(axis=(1, 2)) - np.einsum("mgg->m", among))

    def _in_pickle(self) -> dict[str, Any]:
        """The same sum of squares, from terms that are each a mixture of all the clusters'."""
        if not self.leverages or (len(self.root) > _MOST_MIXED and not self.are_small):
            return {}
        reduced = [(axes.T * (v / np.sqrt(1 - v))) @ axes for v, axes in self.leverages]
        a, b = np.triu_indices(len(self.root))
        forms = [((axes.T * values) @ axes)[a, b] for values, axes in self.leverages]
        forms += [(g @ h + h @ g)[a, b] / np.sqrt(2) for g, h in combinations(reduced, 2)]
        mixed = np.linalg.qr(np.array(forms) * np.where(a == b, 1, 2), mode="r")
        return {"leverages": (), "mixed": mixed}


@dataclass(frozen=True)
class Reduced:
    """The (K + p, G) scores after the reduction, and what multiplies each cluster's residuals.

    That (G,) `inflation` is for a baseline with more slots than pools.
    """

    clusters: Clusters
    scores: Floats
    inflation: Floats


def reduce_bias(
    information: Floats,
    scores: Floats,
    copies: Floats,
    pools: Ints,
    free: Bools,
    penalty: Floats,
    persons: int,
) -> Reduced:
    """From the clusters' information and scores, each summed over its independent `copies`.

    `free` marks the K + p parameters that were estimated. `penalty` is that of the coefficients.
    """
    size = len(scores) - len(penalty)
    total = information.sum(axis=0) + np.diag(np.pad(penalty, (size, 0)))
    free = free & (np.diag(total) > 0)
    unit = np.sqrt(np.where(free, np.diag(total), np.inf))
    spread, axes = np.linalg.eigh(total / np.outer(unit, unit))
    root = (axes[:, spread > _NEGLIGIBLE] / np.sqrt(spread[spread > _NEGLIGIBLE])).T / unit

    reduced, inflation = scores.copy(), np.ones(len(copies))
    leverages, alone = [], [np.empty((0, len(root)))]
    for g, own in enumerate(information / copies[:, None, None]):
        values, axes = np.linalg.eigh(root @ own @ root.T)
        is_seen = (values > _NEGLIGIBLE) & (values < _EXACTLY)
        alone.append(axes.T[values >= _EXACTLY])
        values, axes = values[is_seen], axes.T[is_seen]
        leverages += [(values, axes)] * int(copies[g])
        gain = (1 / np.sqrt(1 - values) - 1) / values
        reduced[:, g] += own @ (root.T @ (axes.T @ (gain * (axes @ (root @ scores[:, g])))))
        of_level = own[:, :size].sum(axis=1)
        leverage = ((root @ of_level) ** 2).sum() / max(of_level[:size].sum(), 1e-300)
        inflation[g] = 1 / np.sqrt(1 - leverage) if leverage < _EXACTLY else 1.0
    count = len(leverages)
    clusters = Clusters(count, pools, root, np.vstack(alone), tuple(leverages), persons < 5 * count)
    return Reduced(clusters, reduced, inflation)
