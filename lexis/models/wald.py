"""Wald tests of a fit's coefficients."""

from collections.abc import Sequence

import numpy as np

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError
from lexis.core.limits import TestResult, chi_squared_test
from lexis.models.newton import Solution
from lexis.models.parameters import Parameters
from lexis.models.penalised.solution import PenalisedSolution

_NEGLIGIBLE = 1e-5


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
    return wald_test(hypothesis @ estimate, hypothesis @ covariance @ hypothesis.T, of_variance)


def wald_test_beyond(
    parameters: Parameters, chosen: Sequence[int], estimate: Floats, kept: Floats
) -> TestResult:
    """That `estimate` is a combination of the (p, m) independent columns of `kept`."""
    hypothesis = np.linalg.svd(kept.T)[2][kept.shape[1] :]
    return wald_test_of(parameters, chosen, estimate, hypothesis)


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
