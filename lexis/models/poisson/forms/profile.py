"""The profile likelihoods of additive and linear rates, within their boundary."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from lexis.core.arrays import Floats
from lexis.core.errors import warn
from lexis.core.estimates import normal_quantile
from lexis.fitting.constrained import maximize_within
from lexis.fitting.newton import SUFFICIENT, Evaluation, NoConvergence, Solution
from lexis.fitting.profile import Limit, Profile, not_found
from lexis.models.poisson.forms.boundary import Boundary
from lexis.models.poisson.forms.form import ROUNDING
from lexis.models.poisson.forms.likelihood import LinearLikelihood
from lexis.models.poisson.profile import CellProfiles

_MOST_SEARCHES = 60
_HIGHER, _NEAR = 1e-4, 1e-4


class _Strayed(Exception):
    """A search went above the maximum, through a constraint that it did not know."""


@dataclass(frozen=True, eq=False)
class BoundedProfile(Profile):
    """Finds a limit again, for as long as the coefficients at it break new constraints."""

    constraints: Boundary

    def upper_limit(self, x: Floats, level: float, is_infinite: bool) -> Limit:
        """As for any profile."""

        def evaluate(beta: Floats) -> Evaluation:
            there = self.evaluate(beta)
            if there.loglik > self.top.loglik + _HIGHER and self.constraints.extend(beta):
                raise _Strayed
            return there

        def constraints(beta: Floats) -> tuple[Floats, Floats]:
            """Rounding must not close a corner in which many of them meet."""
            values, gradients = self.constraints(beta)
            return np.where(values > -ROUNDING, np.maximum(values, 0.0), values), gradients

        for _ in range(_MOST_SEARCHES):
            with suppress(_Strayed):
                known = Profile(evaluate, self.beta, self.free, constraints, starts=self.starts)
                found = self._search(known, x, level, is_infinite)
                there = self.beta if found.beta is None else found.beta
                if not self.constraints.extend(there):
                    return self._checked_edge(x, there, found.value) if found.at_edge else found
        raise not_found()

    def _checked_edge(self, x: Floats, beta: Floats, value: float) -> Limit:
        """A search may be stuck. At a true edge, x is a sum of the normals of some constraints."""
        values, gradients = self.constraints(beta)
        unit = np.where(self.top.spread > 0, self.top.spread, 1.0)[self.free] ** -0.5
        normals, along = gradients[values < _NEAR].T[self.free] * unit[:, None], x[self.free] * unit
        size = float(np.linalg.norm(along))
        if not normals.size or scipy.optimize.nnls(normals, -along / size)[1] > _NEAR:
            raise not_found()
        return Limit(0.0 * x.sum() if abs(value) < _NEAR * size else value, at_edge=True)

    def _search(self, known: Profile, x: Floats, level: float, is_infinite: bool) -> Limit:
        return known.upper_limit(x, level, is_infinite)


@dataclass(frozen=True, eq=False)
class _ModifiedProfile(BoundedProfile):
    """That of a model with modifiers, whose coefficients in `slopes` are linear.

    Where these are 0 the modifiers mean nothing, and the profile has a jump. So a single slope is
    followed in its logarithm; and if its interval holds 0, the limit beyond that is left open.
    """

    slopes: tuple[int, ...] = ()
    without_excess: float = -np.inf

    def upper_limit(self, x: Floats, level: float, is_infinite: bool) -> Limit:
        """Near no excess the likelihood has many maxima, among which a search may be lost."""
        try:
            return super().upper_limit(x, level, is_infinite)
        except NoConvergence:
            warn(
                "The excess is too unsure for its modifiers, so a profile-likelihood limit could "
                "not be found, and is left open. Fit the model without them."
            )
            return Limit(np.inf)

    def _search(self, known: Profile, x: Floats, level: float, is_infinite: bool) -> Limit:
        j, within = self.slopes[0], known.constraints
        if len(self.slopes) > 1 or np.flatnonzero(x).tolist() != [j]:
            return known.upper_limit(x, level, is_infinite)
        outwards = np.sign(x[j] * self.beta[j])
        same = [own.copy() for own in self.starts if own[j] * self.beta[j] > 0]
        if outwards < 0:
            opposite = [
                self.evaluate(own).loglik for own in self.starts if own[j] * self.beta[j] < 0
            ]
            if (
                2 * (self.top.loglik - max([self.without_excess, *opposite]))
                < normal_quantile(level) ** 2
            ):
                return Limit(np.inf)
        for own in same:
            own[j] = np.log(own[j] / self.beta[j])

        def plain(theta: Floats) -> tuple[Floats, Floats]:
            beta, slopes = theta.copy(), np.ones(len(theta))
            beta[j] = slopes[j] = self.beta[j] * np.exp(theta[j])
            return beta, slopes

        def evaluate(theta: Floats) -> Evaluation:
            beta, slopes = plain(theta)
            there = known.evaluate(beta)
            score, information = there.score * slopes, there.information * np.outer(slopes, slopes)
            information[j, j] -= score[j]
            return Evaluation(there.loglik, score, information, there.spread * slopes**2)

        def constraints(theta: Floats) -> tuple[Floats, Floats]:
            assert within is not None
            values, gradients = within((found := plain(theta))[0])
            return values, gradients * found[1]

        top = np.where(x != 0, 0.0, self.beta)
        profile = Profile(evaluate, top, self.free, constraints, starts=tuple(same))
        found = profile.upper_limit(outwards * (x != 0), level, is_infinite)
        with np.errstate(over="ignore"):
            value = x[j] * self.beta[j] * np.exp(outwards * found.value)
            return Limit(value, found.at_edge, None if found.beta is None else plain(found.beta)[0])


class LinearProfiles(CellProfiles):
    """Those of a linear rate, whose events add the derivatives of log R."""

    _likelihood: LinearLikelihood

    def __init__(
        self, likelihood: LinearLikelihood, solution: Solution, boundary: Boundary
    ) -> None:
        super().__init__(likelihood, solution)
        self._boundary = boundary

    def __call__(self, cells: tuple[int, ...]) -> Profile:
        """The profile likelihood, with the log rates of any cells."""
        plain, form = super().__call__(cells), self._likelihood.model.form
        parts = plain.evaluate, plain.beta, plain.free, self._boundary
        if len(form.modifiers):
            return _ModifiedProfile(
                *parts, tuple(form.linear), self._without_excess, starts=plain.starts
            )
        return BoundedProfile(*parts, starts=plain.starts)

    def _starts(self) -> tuple[Floats, ...]:
        """The lesser maxima. Points at random would mostly have a negative rate."""
        return self._solution.rivals or ()

    @cached_property
    def _without_excess(self) -> float:
        likelihood, solution = self._likelihood, self._solution
        others = ~np.isin(np.arange(len(solution.beta)), likelihood.model.form.own)
        start, free = likelihood.model.design.null_coefficients(), solution.estimated & others
        climbing, events = likelihood.starting_at(start), likelihood.n_events
        return maximize_within(climbing, self._boundary, start, free, events, SUFFICIENT).loglik

    def _of_events(
        self, beta: Floats, log_rates: Floats
    ) -> tuple[float, tuple[Floats, Floats], tuple[Floats | float, ...]]:
        at, own, model = self._likelihood.of_events(beta), self._with_events, self._whole.model
        loglik = at.loglik - model.observed.log_expected + model.n_events[own] @ log_rates[own]
        return float(loglik), (model.n_events, at.score), (0.0, 0.0, -at.information)
