"""A fitted random effect with a block of its own, and its part in predictions.

Given the coefficients b, the effects u have the covariance inverse(A), and they move by -J' db as b
does. A baseline level moves by minus its groups' shares times du. So a prediction's gradient in b
changes, and gets more rows: one for each of some independent standard normal variables, of which
u's own noise is made. With few groups these are exact. With many, they are the levels' principal
components, and one more row holds the rest of a group's own noise.

The first of these variables is the sampling error of the variance, which also moves b.

With d events, and E expected at an effect of 0, a group adds to the marginal log-likelihood

    log of the integral of exp(d u - E exp(u)) f(u) du.

Its two derivatives in E are minus the mean, and the variance, of exp(u) given the group's data. A
gamma has closed forms, and `normal_posterior` integrates for a normal f.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from lexis.core.arrays import Floats, Ints
from lexis.core.chunks import even_slices
from lexis.fitting.newton import Solution

FEW_GROUPS = 50
_FALL = 19.0
_GROUPS_AT_ONCE = 2000
_LATTICE, _WORTH_A_LATTICE, _FEW_EVENTS = np.linspace(-10, 3, 651), 3000, 6
_STEP = 0.01  # of the variance, for its derivatives
_LARGE_PRECISION = 1e3


class NoFrailty:
    """What a fit without one has."""

    extra = 0

    def effect(self, group: Ints | None) -> Floats | float:
        """The log rate ratio of each group; 0 for the group -1."""
        return 0.0

    def gradient(
        self,
        contrast: Floats,
        level: Ints | None = None,
        group: Ints | None = None,
        other: Ints | None = None,
    ) -> Floats:
        """A (p, m) gradient at fixed effects, as the whole (p + extra, m) one.

        It is that of log rates at these levels and groups. Where the group differs from the `other`
        that it will be compared with, its own noise gets another row.
        """
        return contrast

    def level_degrees(self, df: Floats, se: Floats) -> Floats:
        """Those of log rates at an effect of 0, from those that the coefficients' part has."""
        return df

    def widened(self, solution: Solution) -> Solution:
        """The solution with the covariance of whole gradients."""
        return solution


NO_FRAILTY = NoFrailty()


@dataclass(frozen=True, eq=False)
class Frailty(NoFrailty):
    """The effects of G groups, in a model whose baseline levels fall in L pools.

    Attributes
    ----------
    effects, of_groups
        (G + 1,) and (p + extra, G + 1): u, and its gradient. The last is for no group.
    of_pools, n_levels
        (p + extra, L) The gradient that u gives a level; and the number of levels.
    gain, marginal
        The criterion's gain over a variance of 0; and the marginal log-likelihood, if known.
    variance_error, of_coefficients
        The variance's standard error, and (p,) how far that moves the coefficients.
    """

    name: str
    groups: int
    variance: float
    variance_error: float
    of_coefficients: Floats
    df: float
    gain: float
    marginal: float | None
    effects: Floats
    of_groups: Floats
    of_pools: Floats
    n_levels: int
    extra: int = 0
    shares_noise: bool = False

    def effect(self, group: Ints | None) -> Floats | float:
        return 0.0 if group is None else self.effects[group]

    def gradient(
        self,
        contrast: Floats,
        level: Ints | None = None,
        group: Ints | None = None,
        other: Ints | None = None,
    ) -> Floats:
        whole = np.pad(contrast, ((0, self.extra), (0, 0)))
        if level is not None:
            whole += self.of_pools.take(
                level * self.of_pools.shape[1] // self.n_levels, 1, mode="clip"
            )
        if group is not None:
            whole += self.of_groups[:, group]
            if other is not None and self.shares_noise:
                whole[-2:, group != other] = whole[:-3:-1, group != other]
        return whole

    def level_degrees(self, df: Floats, se: Floats) -> Floats:
        if self.groups >= FEW_GROUPS or not self.variance:
            return df
        with np.errstate(divide="ignore", invalid="ignore"):
            share = self.variance / (self.groups * se**2) + np.sqrt((self.groups - 1) / df)
        return np.asarray(np.minimum(df, (self.groups - 1) / np.fmin(share, 1.0) ** 2))

    def widened(self, solution: Solution) -> Solution:
        covariance, size = np.eye(len(self.of_groups)), len(solution.beta)
        moved = self.of_coefficients
        covariance[:size, :size] = solution.covariance + np.outer(moved, moved)
        covariance[:size, size] = covariance[size, :size] = moved
        return replace(solution, covariance=covariance)

    def without_groups(self) -> "Frailty":
        """What is left for predictions without a group. A rotation mixes the groups' noise."""
        size = len(self.of_pools) - self.extra + 1
        noise = np.linalg.qr(self.of_pools[size:], mode="r")
        of_pools = np.pad(
            np.vstack([self.of_pools[:size], noise]), ((0, self.extra - 1 - len(noise)), (0, 0))
        )
        return replace(
            self, effects=self.effects[-1:], of_groups=self.of_groups[:, -1:], of_pools=of_pools
        )

    def adjusted(self, scores: Floats, group: Ints, residuals: Floats) -> Floats:
        """Records' (p, n) scores, less what their groups' effects take up."""
        return scores + self.of_groups[: len(scores), group] * residuals

    def given_back(self) -> Floats:
        """(p, levels) What each level gives back of that, for each unit of residual there."""
        pool = np.arange(self.n_levels) * self.of_pools.shape[1] // self.n_levels
        return self.of_pools[: len(self.of_pools) - self.extra, pool]


class Posterior(NamedTuple):
    """(G,) The log integral; and of exp(u), the log of its mean and its mean squared / variance."""

    loglik: Floats
    log_mean: Floats
    shape: Floats


def normal_posterior(observed: Floats, expected: Floats, variance: float) -> Posterior:
    """By adaptive quadrature, to about seven digits.

    The nodes are evenly spaced between the points where a group's integrand has fallen to exp(-19)
    of its peak, which, unlike Gauss-Hermite nodes, suits its one long and one steep side.
    Among very many groups with the same few events, it is interpolated in log E from a lattice.
    """
    found, left = np.empty((3, len(observed))), np.ones(len(observed), dtype=bool)
    inside = (expected > np.exp(_LATTICE[0])) & (expected < np.exp(_LATTICE[-1]))
    for events in range(_FEW_EVENTS if len(observed) > _WORTH_A_LATTICE else 0):
        if len(own := np.flatnonzero(inside & (observed == events))) > _WORTH_A_LATTICE:
            known = _each(np.full(len(_LATTICE), float(events)), np.exp(_LATTICE), variance)
            spline = scipy.interpolate.CubicSpline(_LATTICE, known, axis=1)
            found[:, own], left[own] = spline(np.log(expected[own])), False
    if left.any():
        found[:, left] = _each(observed[left], expected[left], variance)
    return Posterior(*found)


def _each(observed: Floats, expected: Floats, variance: float) -> Floats:
    # One count for all groups keeps the likelihood smooth in the coefficients.
    nodes = np.linspace(0, 1, 14 + int(np.ceil(10 * np.sqrt(variance))))[:, None]
    parts = even_slices(len(observed), _GROUPS_AT_ONCE)
    return np.hstack([_integrate(observed[at], expected[at], variance, nodes) for at in parts])


def _integrate(observed: Floats, expected: Floats, variance: float, nodes: Floats) -> Floats:
    # The mode solves d - E exp(u) = u / variance, which Lambert's W does in closed form.
    with np.errstate(divide="ignore"):
        pull = scipy.special.wrightomega(np.log(expected * variance) + variance * observed)
    mode, at_mode = variance * observed - pull, pull / variance

    # The log's fall is convex, so Newton's method closes in on both ends from outside. The
    # moments of exp(u) have their weight up to 2 variances further right.
    wide = np.sqrt(2 * _FALL * variance)
    with np.errstate(divide="ignore"):
        right = np.minimum(wide + 2 * variance, np.log(2 + 4 * _FALL / at_mode))
    ends = np.stack([np.full(len(mode), -wide), right])
    tilt = np.array([[0.0], [2.0]]) * np.minimum(variance, 1.0)
    for _ in range(3):
        rise = np.expm1(ends)
        fall = ends**2 / (2 * variance) + at_mode * (rise - ends) - tilt * ends
        ends -= (fall - _FALL) / (ends / variance + at_mode * rise - tilt)
    step = ends[0] + nodes * (ends[1] - ends[0])
    rise = np.expm1(step)
    weights = np.exp(step * (at_mode - step / (2 * variance)) - at_mode * rise)
    total = weights.sum(axis=0)
    weights *= rise
    mean = weights.sum(axis=0) / total
    spread = np.einsum("ng,ng->g", weights, rise) / total - mean**2
    area = total * (step[1] - step[0]) / np.sqrt(2 * np.pi * variance)
    peak = observed * mode - at_mode - mode**2 / (2 * variance)
    return np.stack([peak + np.log(area), mode + np.log1p(mean), (1 + mean) ** 2 / spread])


def variance_score(observed: Floats, expected: Floats, variance: float, is_gamma: bool) -> float:
    """The log integrals' summed derivative in the variance.

    A normal density solves the heat equation, so each group has half the mean, given its data, of
    (d - E exp(u))^2 - E exp(u).
    """
    if not is_gamma:
        own = normal_posterior(observed, expected, variance)
        fitted = expected * np.exp(own.log_mean)
        return float(((observed - fitted) ** 2 + fitted**2 / own.shape - fitted).sum()) / 2
    v, digamma = 1 / variance, scipy.special.digamma
    if v < _LARGE_PRECISION:
        rest = digamma(v + observed) - digamma(v) - np.log1p(observed / v)
    else:  # that difference would lose its digits
        rest = observed / (2 * v * (v + observed)) * (1 + (1 / v + 1 / (v + observed)) / 6)
    excess = (observed - expected) / (v + expected)
    return float((excess - np.log1p(excess) - rest).sum()) * v**2


def by_variance(
    observed: Floats, expected: Floats, variance: float, is_gamma: bool
) -> tuple[float, Floats]:
    """At a best variance: the log integrals' summed second derivative, and log_mean's first."""
    if is_gamma:
        v, trigamma = 1 / variance, partial(scipy.special.polygamma, 1)
        second = trigamma(v + observed) - trigamma(v) + 1 / v - 2 / (v + expected)
        second += (v + observed) / (v + expected) ** 2
        return float(second.sum()) * v**4, (1 / (v + expected) - 1 / (v + observed)) * v**2
    step = _STEP * variance
    low, at, high = (normal_posterior(observed, expected, variance + k * step) for k in (-1, 0, 1))
    second = (low.loglik - 2 * at.loglik + high.loglik).sum() / step**2
    return float(second), (high.log_mean - low.log_mean) / (2 * step)
