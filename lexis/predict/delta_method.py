"""An estimate with its gradient, and from there its standard error and confidence interval.

Every prediction is a smooth function f of the fitted parameters, whose covariance is V. By the
delta method its variance is g' V g, for the gradient g of f. Means, differences and ratios are
formed on values and gradients, and V comes in only at the end. So parameters that several persons,
transitions or scenarios share are counted once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from lexis.core.arrays import Floats
from lexis.core.estimates import Estimate, log_limits, plain_limits, probability_limits

ROUNDING = 1e-12


@dataclass(frozen=True)
class Linearised:
    """Estimates of any shape, with gradients that have the parameters on a further, last axis.

    Attributes
    ----------
    noise
        For simulated estimates: a gradient of pure simulation error, as large as that within
        `gradient`.
    mc_variance
        The variance that simulation gives the values.
    solver_error
        The solver's estimated error, where it is above what it aims for.
    """

    value: Floats
    gradient: Floats
    noise: Floats | None = None
    mc_variance: Floats | float = 0.0
    solver_error: float = 0.0

    def __add__(self, other: "Linearised") -> "Linearised":
        return self._chain_rule(other, self.value + other.value, np.ones(1), np.ones(1))

    def __sub__(self, other: "Linearised") -> "Linearised":
        return self._chain_rule(other, self.value - other.value, np.ones(1), -np.ones(1))

    def __truediv__(self, other: "Linearised") -> "Linearised":
        """The ratio of estimates that are not negative: infinite to 0, and NaN for 0 to 0."""
        a, b = np.broadcast_arrays(self.value, other.value)
        inverse = np.divide(1.0, b, out=np.zeros(b.shape), where=b > 0)
        ratio = np.where(b > 0, a * inverse, np.where(a > 0, np.inf, np.nan))
        return self._chain_rule(other, ratio, inverse, -a * inverse * inverse)

    def _chain_rule(
        self, other: "Linearised", value: Floats, by_self: Floats, by_other: Floats
    ) -> "Linearised":
        """A function of two estimates, from its value and its two derivatives."""
        parts = [(by_self, self), (by_other, other)]
        noise = [by[..., None] * part.noise for by, part in parts if part.noise is not None]
        return Linearised(
            value,
            by_self[..., None] * self.gradient + by_other[..., None] * other.gradient,
            sum(noise[1:], noise[0]) if noise else None,
            by_self**2 * self.mc_variance + by_other**2 * other.mc_variance,
            max(self.solver_error, other.solver_error),
        )


def of_pairs(function: Callable[[Any], Any], items: Sequence[Any] | Floats) -> Floats:
    """(..., k, k) A function of each of k items on the diagonal, and of differences off it."""
    found = {
        (a, b): function(items[a] if a == b else items[a] - items[b])
        for a, b in combinations_with_replacement(range(len(items)), 2)
    }
    table = np.empty((*np.shape(found[0, 0]), len(items), len(items)))
    for (a, b), values in found.items():
        table[..., a, b] = table[..., b, a] = values
    return table


def covariance_of(
    estimates: Sequence[Linearised], variance_and_df: Callable[[Linearised], tuple[Floats, Floats]]
) -> tuple[Floats, Floats]:
    """(..., k, k) The covariance of k estimates, and the degrees of freedom, as in `of_pairs`.

    A model need only give variances, since cov(a, b) = (var(a) + var(b) - var(a - b)) / 2.
    """
    variance, df = of_pairs(variance_and_df, estimates)
    own = np.diagonal(variance, axis1=-2, axis2=-1)
    of_differences = np.where(np.eye(len(estimates), dtype=bool), 0.0, variance)
    return (own[..., :, None] + own[..., None, :] - of_differences) / 2, df


def standard_error(variance: Floats) -> Floats:
    """The root of a variance, which rounding may have taken just below 0."""
    return np.sqrt(np.maximum(variance, 0.0))


def contrast_limits(
    contrast: str | None, value: Floats, se: Floats, most: Floats, level: float, df: Floats
) -> Estimate:
    """The confidence limits of means between 0 and `most`, or of their "difference" or "ratio".

    A mean's are symmetric on the log(-log) scale, or on the log scale if `most` is infinite. One
    that is itself out of bounds, as from an identity link, gets symmetric ones.
    """
    if contrast == "ratio":
        return log_limits(value, se, level, df)
    ends = ("lower", "upper")
    if contrast == "difference":
        plain = plain_limits(value, se, level, df)
        return plain | {end: np.clip(plain[end], -most, most) for end in ends}
    unit = np.where((most > 0) & (most < np.inf), most, 1.0)
    # Rounding in a mean that is everything would be magnified on the log(-log) scale.
    whole = (np.abs(value - most) <= ROUNDING * unit) & (se <= ROUNDING * unit)
    value, se = np.where(whole, most, value), np.where(whole, 0.0, se)
    bounded = probability_limits(value / unit, se / unit, level, df)
    positive, plain = log_limits(value, se, level, df), plain_limits(value, se, level, df)
    kinds = [(value < 0) | (value > most), np.isinf(most)]
    return plain | {
        end: np.select(kinds, [plain[end], positive[end]], unit * bounded[end]) for end in ends
    }
