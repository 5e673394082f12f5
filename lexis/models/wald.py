"""Wald tests of a fit's coefficients."""

from collections.abc import Sequence

import numpy as np

from lexis.core.arrays import Floats
from lexis.core.limits import TestResult, chi_squared_test
from lexis.models.newton import Solution
from lexis.models.parameters import Parameters
from lexis.models.penalised.solution import PenalisedSolution

_NEGLIGIBLE = 1e-5


def wald_test(estimate: Floats, covariance: Floats) -> TestResult:
    """The test that all of `estimate` are zero, on the rank of its covariance."""
    se = np.sqrt(np.diag(covariance))
    se = np.where(se > 0, se, 1.0)
    variances, directions = np.linalg.eigh(covariance / np.outer(se, se))
    kept = variances > 1e-13 * variances.max(initial=0.0)
    along = directions[:, kept].T @ (estimate / se)
    return chi_squared_test(float(np.sum(along**2 / variances[kept])), int(kept.sum()))


def wald_test_beyond(kept: Floats, estimate: Floats, covariance: Floats) -> TestResult:
    """That `estimate` is a combination of the (p, m) independent columns of `kept`."""
    hypothesis = np.linalg.svd(kept.T)[2][kept.shape[1] :]
    return wald_test(hypothesis @ estimate, hypothesis @ covariance @ hypothesis.T)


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
    return wald_test(hypothesis @ solution.beta[columns], covariance)


def wald_test_at(
    parameters: Parameters, chosen: Sequence[int], estimate: Floats, rates: int
) -> TestResult:
    """That the finite coefficients at these sorted positions are 0.

    The first `rates` of them are log rates, and are tested for being equal.
    """
    solution, columns = parameters.solution, np.subtract(chosen, parameters.baseline_size)
    if columns[0] < 0:
        covariance = parameters.working_covariance()[np.ix_(chosen, chosen)]
    elif isinstance(solution, PenalisedSolution) and solution.penalty[columns].any():
        return solution.test(columns)
    else:
        covariance = solution.covariance[np.ix_(columns, columns)]
    hypothesis = np.eye(len(chosen))
    if rates > 1:
        hypothesis[1:rates, 0] = -1.0
        hypothesis = hypothesis[1:]
    return wald_test(hypothesis @ estimate, hypothesis @ covariance @ hypothesis.T)
