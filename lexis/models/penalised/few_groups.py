"""Satterthwaite's degrees of freedom beside a random effect with few groups.

A variance V = x' C x has the part B = x' C P C x from the effect, whose penalty is P. B is also the
derivative of V by the log of the effect's variance, which has the information tr(F F) / 2 with
F = I - C P over its groups. So V has V^2 tr(F F) / B^2 degrees of freedom: G - 2 for an exposure
that is shared within G like groups, and very many for one that varies within them.
"""

from dataclasses import dataclass

import numpy as np

from lexis.core.arrays import Floats

FEW_GROUPS = 50


@dataclass(frozen=True, eq=False)
class Between:
    """One effect's (p, p) C P C, and its tr(F F)."""

    covariance: Floats
    squares: float

    @classmethod
    def of(cls, among: Floats, cross: Floats, penalty: Floats) -> "Between":
        """From the (G, G) covariance of the effects, and their (p, G) with the coefficients."""
        kept = np.eye(len(penalty)) - among * penalty
        return cls((cross * penalty) @ cross.T, max(float((kept * kept.T).sum()), 1e-12))

    def inverse_degrees(self, x: Floats, variance: Floats) -> Floats:
        """For m quantities with these variances, whose gradients begin with the (p, m) in beta."""
        x = x[: len(self.covariance)]
        with np.errstate(all="ignore"):
            share = np.einsum("jm,jm->m", self.covariance @ x, x) / variance
        return np.asarray(np.nan_to_num(share).clip(0, 1) ** 2 / self.squares)
