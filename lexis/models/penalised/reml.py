"""The smoothness that is best for a quadratic likelihood, which needs no pass over the data.

Near b0 the log-likelihood is g'(b - b0) - (b - b0)' H (b - b0) / 2. With the diagonal penalty
P = sum of exp(rho_j) d_j, let b be the penalised maximum and V the inverse of H + P. Laplace's
approximation to the restricted log-likelihood is then, but for a constant,

    loglik(b) - b'Pb / 2 + log|P|+ / 2 - log|H + P| / 2 - t'b / 2.

The last term allows for H changing with b: t is the gradient of log|H(b) + P|. With D = exp(rho_j)
d_j, the derivative by rho_j is the sum over coefficients of D (1 / P - V - b^2 + b Vt) / 2.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from lexis.core.arrays import Floats

_LONGEST_STEP = 2.0
_SETTLED = 1e-7
_FLATTEST = 1e-9
_MOST_STEPS = 200


@dataclass(frozen=True)
class Point:
    """At some log smoothings: the criterion, the penalised maximum, V, and each rho's D."""

    log_smoothing: Floats
    criterion: float
    beta: Floats
    covariance: Floats
    parts: Floats


@dataclass(frozen=True)
class Quadratic:
    """The likelihood near `beta`.

    Attributes
    ----------
    roughness, fixed
        (m, p) The penalties whose smoothing is sought, and (p,) the sum of the others.
    ridge
        (p,) A trace of penalty that keeps an infinite estimate from upsetting the search.
    tilt
        (p,) t.
    """

    beta: Floats
    score: Floats
    information: Floats
    roughness: Floats
    fixed: Floats
    ridge: Floats
    tilt: Floats

    def at(self, log_smoothing: Floats) -> Point:
        """The criterion and what goes with it."""
        parts = np.exp(log_smoothing)[:, None] * self.roughness
        penalty = parts.sum(axis=0) + self.fixed
        whole = penalty + self.ridge
        covariance, log_determinant = inverse_of(self.information + np.diag(whole))
        step = covariance @ (self.score - whole * self.beta)
        beta = self.beta + step
        twice = (2 * self.score - self.information @ step - self.tilt) @ step - whole @ beta**2
        twice += np.log(penalty[penalty > 0]).sum() - log_determinant
        return Point(log_smoothing, float(twice) / 2, beta, covariance, parts)

    def best(self, start: Floats, low: Floats, high: Floats) -> Point:
        """The maximum within bounds that Newton's method climbs to from `start`."""
        here = self.at(np.clip(start, low, high))
        for _ in range(_MOST_STEPS):
            gradient, curvature = self._derivatives(here)
            rho, step = here.log_smoothing, np.zeros(len(start))
            free = np.where(gradient > 0, rho < high, rho > low)
            sizes, axes = np.linalg.eigh(curvature[np.ix_(free, free)])
            along = axes.T @ gradient[free] / np.maximum(np.abs(sizes), _FLATTEST)
            step[free] = axes @ np.clip(along, -_LONGEST_STEP, _LONGEST_STEP)
            while np.abs(step).max(initial=0.0) > _SETTLED:
                trial = self.at(np.clip(rho + step, low, high))
                if trial.criterion >= here.criterion - 1e-11:
                    break
                step /= 2
            else:
                break
            here = trial
            if abs(step @ gradient) < _SETTLED**2 / 100:
                break
        return here

    def _derivatives(self, point: Point) -> tuple[Floats, Floats]:
        parts, beta, covariance = point.parts, point.beta, point.covariance
        penalty = parts.sum(axis=0) + self.fixed
        shares = parts / np.where(penalty > 0, penalty, 1.0)
        others = np.diag(covariance) + beta**2 - beta * (covariance @ self.tilt)
        gradient, pulls = (shares.sum(axis=1) - parts @ others) / 2, parts * beta
        curvature = np.diag(gradient) + pulls @ covariance @ pulls.T
        return gradient, curvature + (parts @ covariance**2 @ parts.T - shares @ shares.T) / 2


def inverse_of(matrix: Floats) -> tuple[Floats, float]:
    """The inverse of a positive definite matrix, and the log of its determinant."""
    size = np.sqrt(np.diag(matrix))
    if not len(size):
        return matrix, 0.0
    root = np.linalg.cholesky(matrix / np.outer(size, size))
    inverse = scipy.linalg.cho_solve((root, True), np.eye(len(size))) / np.outer(size, size)
    return inverse, 2 * float(np.log(np.diag(root) * size).sum())
