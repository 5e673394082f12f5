"""Estimating equations for pseudo-values, with independence as the working correlation.

The equations are those of least squares through a link: with m the mean of the predictor beta x,
the sum of w m' x (y - m) over persons and times is 0. The sandwich sums these terms by person
(Liang and Zeger 1986).

statsmodels' GEE loops over persons in every iteration, and neither halves its steps nor notices
aliased columns. So the Newton solver finds the root first, and GEE needs a single iteration to
confirm it and give the sandwich.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError, count
from lexis.core.memory import require_peak
from lexis.fitting.newton import Evaluation, Solution, maximize
from lexis.models.marginal.persons import Sampling

# A mean this near the end of a link's range is there but for rounding, and has no finite predictor.
_FLAT = 1e-9
_BYTES_PER_PERSON = 1000  # GEE keeps several small arrays for each


@dataclass(frozen=True)
class Link:
    """`inverse` gives the mean of a linear predictor, with its first and second derivatives."""

    name: str
    statsmodels_name: str
    forward: Callable[[Floats], Floats]
    inverse: Callable[[Floats], tuple[Floats, Floats, Floats]]


def _expit(eta: Floats) -> tuple[Floats, Floats, Floats]:
    p = scipy.special.expit(eta)
    return p, p * (1 - p), p * (1 - p) * (1 - 2 * p)


def _gumbel(eta: Floats) -> tuple[Floats, Floats, Floats]:
    rate = np.exp(np.minimum(eta, 50.0))
    slope = rate * np.exp(-rate)
    return -np.expm1(-rate), slope, slope * (1 - rate)


def _same(eta: Floats) -> tuple[Floats, Floats, Floats]:
    return eta, np.ones_like(eta), np.zeros_like(eta)


def _exp(eta: Floats) -> tuple[Floats, Floats, Floats]:
    mean = np.exp(eta)
    return mean, mean, mean


def _logit(mean: Floats) -> Floats:
    return np.log(mean / (1 - mean))


def _cloglog(mean: Floats) -> Floats:
    return np.log(-np.log1p(-mean))


LINKS = {
    "identity": Link("identity", "Identity", np.positive, _same),
    "log": Link("log", "Log", np.log, _exp),
    "logit": Link("logit", "Logit", _logit, _expit),
    "cloglog": Link("cloglog", "CLogLog", _cloglog, _gumbel),
}


@dataclass(frozen=True, eq=False)
class Equations:
    """Those for (persons, times) values `y`, and (p, persons * times) columns `x`.

    The first columns are the intercepts, one for each time, and the last are the `offsets`.
    """

    x: Floats
    y: Floats
    link: Link
    sample: Sampling
    offsets: int

    def solve(self) -> Solution:
        """The coefficients, with standard errors by person."""
        times, size = self.y.shape[1], len(self.x)
        centre = np.where(np.arange(size) < times, 0.0, self.x.mean(axis=1))
        centred = replace(self, x=self.x - centre[:, None], link=LINKS["identity"])
        linear = centred.least_squares(np.zeros(times))
        kept, free = ~linear.aliased, linear.estimated
        centred, beta = replace(centred, x=centred.x[kept], link=self.link), linear.beta.copy()
        root = linear
        if self.link.name != "identity":
            root = centred.root()
            beta[kept] = root.beta
        fitted = centred.by_gee(beta[kept])
        beta[free], covariance = fitted.params, fitted.cov_params()
        if self.sample.unit not in (None, 1):  # GEE takes any weights for sampling weights
            parts = fitted.cov_naive @ self.sample.parts(centred.scores(beta[kept])[: free.sum()])
            covariance = parts @ parts.T

        uncentre = np.eye(size)
        uncentre[:times] -= centre
        back = uncentre[:, free]
        return replace(
            linear,
            beta=uncentre @ beta,
            covariance=back @ covariance @ back.T,
            idle=uncentre @ linear.idle,
            iterations=root.iterations,
        )

    def with_copies(self) -> "Equations":
        """The same equations with each copy of a person written out, if the weights count any."""
        if self.sample.unit is None or self.sample.unit == 1:
            return self
        (persons, times), size = self.y.shape, self.sample.size
        require_peak(
            size * (_BYTES_PER_PERSON + 24 * times * len(self.x)),
            f"Writing out {count(size, 'person')} for statsmodels",
            "It has no frequency weights; use the fit's own params and cov_params().",
        )
        each = np.arange(persons).repeat(self.sample.copies.astype(int))
        x = self.x.reshape(-1, persons, times)[:, each].reshape(len(self.x), -1)
        return replace(self, x=x, y=self.y[each], sample=Sampling.of(np.ones(size), True))

    def by_gee(self, root: Floats, names: list[str] | None = None) -> Any:
        """statsmodels' results, from one iteration that starts at the root."""
        from statsmodels.genmod import families
        from statsmodels.genmod.generalized_estimating_equations import GEE

        function = getattr(families.links, self.link.statsmodels_name)()
        family = families.Gaussian(function, check_link=False)
        family.safe_links = [type(function)]  # pseudo-values leave the range, but not their mean
        size, weights = len(self.x) - self.offsets, self._row_weights
        model = GEE(
            self.y.ravel(),
            self.x[:size].T if names is None else pd.DataFrame(self.x[:size].T, columns=names),
            np.repeat(np.arange(len(self.y)), self.y.shape[1]),
            family=family,
            offset=self.x[size:].sum(axis=0) if self.offsets else None,
            weights=weights if np.ptp(weights) else None,
            update_dep=False,
        )
        return model.fit(start_params=root[:size], maxiter=1, ctol=np.inf, scale=1.0)

    def scores(self, beta: Floats) -> Floats:
        """(p, persons) Each person's part of the equations, not weighted."""
        mean, slope, _ = self.link.inverse(beta @ self.x)
        by_row = self.x * ((self.y.ravel() - mean) * slope)
        scores: Floats = by_row.reshape(-1, *self.y.shape).sum(axis=2)
        return scores

    def least_squares(self, intercepts: Floats) -> Solution:
        """The least squares, from these intercepts and no effects."""
        start = 1.0 * (np.arange(len(self.x)) >= len(self.x) - self.offsets)
        start[: len(intercepts)] = intercepts
        return maximize(self._evaluate, start, self.y.size, offsets=self.offsets)

    def root(self) -> Solution:
        """The coefficients of centred columns, none of which is aliased."""
        link, x = self.link, self.x[: len(self.x) - self.offsets]
        with np.errstate(all="ignore"):
            intercepts = link.forward(self.sample.weights @ self.y / len(self.y))
        failure = LexisError(
            f"There is no finite estimate with link={link.name!r}: in some group the pseudo-values "
            "have a mean that it cannot reach, as when nobody, or everybody, has the event by one "
            "of the times. Merge levels, choose other times, or use link='identity'."
        )
        try:
            solution = self.least_squares(intercepts)
        except LexisError:
            raise failure from None
        slope = link.inverse(solution.beta @ self.x)[1]
        flattest = scipy.linalg.eigvalsh((x * slope**2) @ x.T, x @ x.T)[0]
        if solution.escapes.size or solution.aliased.any() or flattest < (_FLAT * slope.max()) ** 2:
            raise failure
        return solution

    @property
    def _row_weights(self) -> Floats:
        return self.sample.weights.repeat(self.y.shape[1])

    def _evaluate(self, beta: Floats) -> Evaluation:
        """Minus half the sum of squares, in units of the variance."""
        x, free = self.x, slice(len(self.x) - self.offsets)
        mean, slope, bend = self.link.inverse(beta @ x)
        residual, weights = self.y.ravel() - mean, self._row_weights / self.y.var()
        expected = (x * (weights * slope**2)) @ x.T
        observed = expected - (x * (weights * residual * bend)) @ x.T
        # Far from the root the sum of squares need not be convex, and Gauss-Newton steps serve.
        try:
            np.linalg.cholesky((observed - 0.01 * expected)[free, free])
        except np.linalg.LinAlgError:
            observed = expected
        loglik, score = -float(weights @ residual**2) / 2, x @ (weights * residual * slope)
        return Evaluation(loglik, score, observed, np.diag(expected).copy())
