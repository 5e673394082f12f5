"""Distinct profiles with their rates, and the answers that either route gives for them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lexis.core.arrays import Floats, Ints
from lexis.models.predict.rate import Rate
from lexis.multistate.scheme import Scheme, SolvingPlan, plan_from


@dataclass(frozen=True, eq=False)
class Population:
    """Profiles, ready to be followed.

    Attributes
    ----------
    state, starts
        Where each starts, and its clocks; NaN for one that has not begun.
    rates, offsets
        For each transition, its rate and where its fit's parameters begin among all `width`.
    tracked, reads
        The starting values of the covariates that follow the history, and those of each rate.
    rate_after
        A transition's rate for some profiles, taken as new ones, with other values of these.
    """

    scheme: Scheme
    state: Ints
    starts: Mapping[str, Floats]
    rates: Sequence[Rate]
    offsets: Sequence[int]
    width: int
    tracked: Mapping[str, Floats]
    reads: Sequence[Collection[str]]
    rate_after: Callable[[int, Ints, Mapping[str, Floats]], Rate]

    def plan(self, first: int) -> SolvingPlan:
        """How to solve from a starting state."""
        uses = [(*rate.scales, *own) for rate, own in zip(self.rates, self.reads, strict=True)]
        return plan_from(self.scheme, first, uses)


@dataclass(frozen=True)
class Curves:
    """(profiles, times, states) values, with gradients that have the parameters on a last axis.

    Attributes
    ----------
    noise
        A gradient of pure simulation error, as large as that within `gradient`.
    mc_variance
        The variance that simulation gives the values.
    unresolved
        The solver's estimated error, where it is above what it aims for.
    """

    value: Floats
    gradient: Floats
    noise: Floats | None = None
    mc_variance: Floats | float = 0.0
    unresolved: float = 0.0

    def grouped(self, groups: Floats) -> "Curves":
        """Solved curves, with the states added up by a (states, groups) matrix."""
        return Curves(self.value @ groups, groups.T @ self.gradient, unresolved=self.unresolved)

    def summed(self, weights: Floats) -> "Curves":
        """Solved curves, added up over the profiles."""
        value, gradient = (np.tensordot(weights, a, 1)[None] for a in (self.value, self.gradient))
        return Curves(value, gradient, unresolved=self.unresolved)

    def combined(
        self, other: "Curves", value: Floats, of_self: Floats, of_other: Floats
    ) -> "Curves":
        """A function of two sets of curves, from its value and its two derivatives."""
        parts = [(of_self, self), (of_other, other)]
        noise = [by[..., None] * part.noise for by, part in parts if part.noise is not None]
        return Curves(
            value,
            of_self[..., None] * self.gradient + of_other[..., None] * other.gradient,
            sum(noise[1:], noise[0]) if noise else None,
            of_self**2 * self.mc_variance + of_other**2 * other.mc_variance,
            max(self.unresolved, other.unresolved),
        )

    def __add__(self, other: "Curves") -> "Curves":
        return self.combined(other, self.value + other.value, np.ones(1), np.ones(1))
