"""A group's effect integrated out of its likelihood.

With d events, and E expected at an effect of 0, the group adds log of the integral of
exp(d u - E exp(u)) f(u) du to the log-likelihood. Its two derivatives in E are minus the mean,
and the variance, of exp(u) given the group's data. A gamma has closed forms. For a normal f the
nodes are adapted to each group: evenly spaced between the points where the integrand has fallen to
exp(-19) of its peak, which, unlike Gauss-Hermite nodes, suits its one long and one steep side.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from lexis.core.arrays import Floats
from lexis.core.chunks import even_slices

_FALL = 19.0
_GROUPS_AT_ONCE = 2000
_LATTICE, _WORTH_A_LATTICE, _FEW_EVENTS = np.linspace(-10, 3, 651), 3000, 6
_STEP = 0.01  # of the variance, for its derivatives


class Posterior(NamedTuple):
    """(G,) The log integral; and of exp(u), the log of its mean and its mean squared / variance."""

    loglik: Floats
    log_mean: Floats
    shape: Floats


def normal_posterior(observed: Floats, expected: Floats, variance: float) -> Posterior:
    """By adaptive quadrature, to about seven digits.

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
