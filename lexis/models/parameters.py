"""A fit's coefficients: their linear combinations, standard errors and Wald tests.

With the covariance V, the test that H b = 0 has the statistic (H b)' (H V H')^- (H b). That is
chi-squared on the rank of H V H'; or, if V has few degrees of freedom, as from few clusters, it is
referred to an F distribution.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.errors import LexisError
from lexis.core.estimates import TestResult, chi_squared_test, known_errors
from lexis.fitting.newton import Solution
from lexis.fitting.penalised.solution import PenalisedSolution, frailty_of
from lexis.predict.curves import warning_of_gaps
from lexis.predict.rate_model import Gap

# Values, their standard errors, and the degrees of freedom of these.
Estimates = tuple[Floats, Floats, Floats]

_NEGLIGIBLE = 1e-5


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

    @property
    def df(self) -> float:
        """The number of coefficients that are not aliased; with penalties, the effective number."""
        return self.baseline_size + self.solution.df

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return -2 * self.solution.loglik + 2 * self.df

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
    """Estimates and standard errors; what is not finite has none."""
    se = np.where(np.isfinite(estimate), np.sqrt(np.maximum(variance, 0.0)), np.nan)
    return estimate, known_errors(se, df), df


def wald_test(estimate: Floats, covariance: Floats, of_variance: float = np.inf) -> TestResult:
    """The test that all of `estimate` are zero, on the rank of its covariance.

    That has `of_variance` degrees of freedom. Where they are too few, the p-value is missing.
    """
    se = np.sqrt(np.diag(covariance))
    se = np.where(se > 0, se, 1.0)
    variances, directions = np.linalg.eigh(covariance / np.outer(se, se))
    kept = variances > 1e-13 * variances.max(initial=0.0)
    along = directions[:, kept].T @ (estimate / se)
    df = int(kept.sum()) if np.isinf(of_variance) else len(estimate)
    return chi_squared_test(float(np.sum(along**2 / variances[kept])), df, of_variance)


def score_test(
    score: Floats, variance: Floats, usable: Bools, columns: list[int], of_variance: float = np.inf
) -> TestResult:
    """The test that the usable scores among `columns` have mean zero."""
    chosen = [j for j in columns if usable[j]]
    if not chosen:
        return TestResult(np.nan, 0, np.nan)
    return wald_test(score[chosen], variance[np.ix_(chosen, chosen)], of_variance)


def require_clusters(test: TestResult) -> TestResult:
    """Refuse a test that a sandwich cannot give."""
    if test.df and np.isnan(test.pvalue):
        raise LexisError(
            f"The clusters that bear on this test are too few for its {test.df:.3g} degrees of "
            "freedom. Test fewer coefficients at once, or merge levels that lie in few clusters."
        )
    return test


def wald_test_of(
    parameters: Parameters, chosen: Sequence[int], estimate: Floats, hypothesis: Floats
) -> TestResult:
    """That `hypothesis @ estimate` is 0, for the coefficients at these sorted positions."""
    return wald_test(hypothesis @ estimate, *hypothesis_covariance(parameters, chosen, hypothesis))


def hypothesis_covariance(
    parameters: Parameters, chosen: Sequence[int], hypothesis: Floats
) -> tuple[Floats, float]:
    """The covariance of these combinations of the chosen, and its degrees of freedom."""
    solution, start = parameters.solution, parameters.baseline_size
    if chosen[0] < start:
        covariance = parameters.working_covariance()[np.ix_(chosen, chosen)]
    else:
        covariance = solution.covariance[np.ix_(*[np.subtract(chosen, start)] * 2)]
    of_variance = np.inf
    if solution.clusters is not None or not solution.has_normal_limits:
        weights = np.zeros((start + len(solution.beta), len(hypothesis)))
        weights[list(chosen)] = hypothesis.T
        of_variance = parameters.joint_degrees(weights)
    return hypothesis @ covariance @ hypothesis.T, of_variance


def wald_test_of_related(solution: Solution, columns: Sequence[int]) -> TestResult | None:
    """That some columns add nothing to the others, which span part of them; None if they do not.

    In an age-period-cohort model this is the test of one effect's curvature.
    """
    if isinstance(solution, PenalisedSolution) and solution.penalty[columns].any():
        return None
    if not solution.unidentified(np.eye(len(solution.beta))[:, columns]).any():
        return None
    if np.isinf(solution.estimates()[0][columns]).any():
        return chi_squared_test(0.0, 0)
    scale = solution.scale[columns]
    axes, sizes, _ = np.linalg.svd(solution.idle[columns] * scale[:, None])
    if not len(hypothesis := axes.T[(sizes > _NEGLIGIBLE).sum() :] * scale):
        return chi_squared_test(0.0, 0)
    covariance = hypothesis @ solution.covariance[np.ix_(columns, columns)] @ hypothesis.T
    of_variance = solution.joint_degrees(np.eye(len(solution.beta))[:, columns] @ hypothesis.T)
    return wald_test(hypothesis @ solution.beta[columns], covariance, of_variance)


def wald_test_at(
    parameters: Parameters, chosen: Sequence[int], estimate: Floats, rates: int
) -> TestResult:
    """That the finite coefficients at these sorted positions are 0.

    The first `rates` of them are log rates, and are tested for being equal.
    """
    solution, columns = parameters.solution, np.subtract(chosen, parameters.baseline_size)
    if (
        columns[0] >= 0
        and isinstance(solution, PenalisedSolution)
        and solution.penalty[columns].any()
    ):
        return solution.test(columns)
    hypothesis = np.eye(len(chosen))
    if rates > 1:
        hypothesis[1:rates, 0] = -1.0
        hypothesis = hypothesis[1:]
    return wald_test_of(parameters, chosen, estimate, hypothesis)
