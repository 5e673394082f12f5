"""A fit's coefficients, and the estimates and errors of combinations of them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lexis.core.arrays import Floats, Ints
from lexis.core.limits import known_errors
from lexis.models.newton import Solution
from lexis.models.penalised.solution import frailty_of
from lexis.models.predict.curves import warning_of_gaps
from lexis.models.predict.rate import Gap

# Values, their standard errors, and the degrees of freedom of these.
Estimates = tuple[Floats, Floats, Floats]


class Parameters:
    """One coefficient for each column of a design. A Poisson fit puts its baseline's in front."""

    def __init__(self, names: Sequence[str], solution: Solution) -> None:
        self.column_names = names
        self.frailty, own = frailty_of(solution), slice(len(solution.beta))
        self.widened = self.frailty.widened(solution)
        if self.frailty.extra:  # the error in its variance adds to the coefficients'
            solution = replace(solution, covariance=self.widened.covariance[own, own])
        self.solution = solution

    @property
    def baseline_size(self) -> int:
        """The number of coefficients in front of the columns'."""
        return 0

    @property
    def cells(self) -> Ints:
        """The baseline's cells, in the order of their coefficients."""
        return np.zeros(0, dtype=np.intp)

    def names(self) -> list[str]:
        """The names of all coefficients."""
        return list(self.column_names)

    def estimates(self) -> Estimates:
        """All coefficients and their standard errors."""
        return self.of_columns(*self.solution.identified_estimates())

    def of_columns(self, beta: Floats, se: Floats) -> Estimates:
        """The columns' coefficients and standard errors, with their degrees of freedom."""
        df = self.solution.degrees(np.eye(len(beta)))
        return beta, known_errors(se, df), df

    def joint_degrees(self, weights: Floats) -> float:
        """Those of the covariance of some combinations, for weights (coefficients, m)."""
        return self.solution.joint_degrees(weights)

    def working_estimates(self) -> Floats:
        """All coefficients, in the model without the aliased columns."""
        return self.solution.estimates()[0]

    def working_covariance(self) -> Floats:
        """The covariance of all coefficients, with zeros where there is no finite estimate."""
        return self.solution.covariance

    def combine(self, weights: Floats) -> Estimates:
        """The estimate and standard error of each combination, for weights (coefficients, m)."""
        solution = self.solution
        estimate = solution.beta @ weights + solution.escape(weights, floor=0.0)
        estimate[solution.unidentified(weights)] = np.nan
        return with_errors(estimate, solution.variance(weights), solution.degrees(weights))

    def predict(self, x: Floats, group: Ints | None = None, other: Ints | None = None) -> Estimates:
        """The same for differences (columns, m) between linear predictors, in two groups."""
        frailty = self.frailty
        gradient = frailty.gradient(x, None, group) - frailty.gradient(0 * x, None, other, group)
        estimate = self.linear_predictor(x) + frailty.effect(group) - frailty.effect(other)
        variance = self.widened.variance(gradient)
        return with_errors(estimate, variance, self.solution.degrees(gradient, None, variance))

    def linear_predictor(self, x: Floats) -> Floats:
        """`beta @ x`; infinite where it escapes, and NaN, with a warning, where undetermined."""
        estimate = self.solution.beta @ x + self.solution.escape(x)
        if (unknown := self.solution.undetermined(x)).any():
            with warning_of_gaps() as on_gap:
                on_gap(Gap("open", "", values=int(unknown.sum())))
        return np.where(unknown, np.nan, estimate)


def with_errors(estimate: Floats, variance: Floats, df: Floats) -> Estimates:
    """Estimates and standard errors; what is not finite has no error."""
    se = np.where(np.isfinite(estimate), np.sqrt(np.maximum(variance, 0.0)), np.nan)
    return estimate, known_errors(se, df), df
