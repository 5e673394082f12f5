"""A fitted random effect with a block of its own, and its part in predictions.

Given the coefficients b, the effects u have the covariance inverse(A), and they move by -J' db as b
does. A baseline level moves by minus its groups' shares times du. So a prediction's gradient in b
changes, and gets more rows: one for each of some independent standard normal variables, of which
u's own noise is made. With few groups these are exact. With many, they are the levels' principal
components, and one more row holds the rest of a group's own noise.

The first of these variables is the error in the variance, which moves the coefficients too.
"""

from dataclasses import dataclass, replace

import numpy as np

from lexis.core.arrays import Floats, Ints
from lexis.models.newton import Solution
from lexis.models.penalised.few_groups import FEW_GROUPS


class NoFrailty:
    """What a fit without one has."""

    extra = 0

    def effect(self, group: Ints | None) -> Floats | float:
        """The log rate ratio of each group; 0 for the group -1."""
        return 0.0

    def gradient(
        self,
        contrast: Floats,
        slot: Ints | None = None,
        group: Ints | None = None,
        other: Ints | None = None,
    ) -> Floats:
        """A (p, m) gradient at fixed effects, as the whole (p + extra, m) one.

        It is that of log rates in these slots and groups. Where the group differs from the `other`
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
    """The effects of G groups, in a model whose slots fall in L pools.

    Attributes
    ----------
    effects, of_groups
        (G + 1,) and (p + extra, G + 1): u, and its gradient. The last is for no group.
    of_pools, slots
        (p + extra, L) The gradient that u gives a level; and the number of slots.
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
    slots: int
    extra: int = 0
    shares_noise: bool = False

    def effect(self, group: Ints | None) -> Floats | float:
        return 0.0 if group is None else self.effects[group]

    def gradient(
        self,
        contrast: Floats,
        slot: Ints | None = None,
        group: Ints | None = None,
        other: Ints | None = None,
    ) -> Floats:
        whole = np.pad(contrast, ((0, self.extra), (0, 0)))
        if slot is not None:
            whole += self.of_pools.take(slot * self.of_pools.shape[1] // self.slots, 1, mode="clip")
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
        """(p, slots) What each slot's level gives back of that, for each unit of residual there."""
        pool = np.arange(self.slots) * self.of_pools.shape[1] // self.slots
        return self.of_pools[: len(self.of_pools) - self.extra, pool]
