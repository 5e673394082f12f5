"""The one Newton solver, for any concave log-likelihood.

A model supplies the likelihood, score and information of centred columns. The solver scales them,
sets aside each column that earlier ones explain (it is aliased), and climbs with step halving.

Near a maximum the Newton decrement, score' inverse(information) score, falls quadratically. If some
estimate is infinite it falls only by a constant factor a step, and so does the information along
the directions of escape, while along all others the information has settled. Comparing two
successive information matrices thus finds those directions. Whatever does not depend on them keeps
its estimate and its standard error.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from lexis.core.arrays import Bools, Floats, Ints, add_fields
from lexis.core.errors import LexisError, listing, warn, worded
from lexis.fitting.small_sample import Clusters

MOST_ITERATIONS = 100
PRECISE = 1e-19  # the decrement at which to stop: the square of the step, in standard errors
SUFFICIENT = 1e-9  # the same where a pass is costly; the last step is still taken
_NEARLY_DONE = 3e-8
_ALIASED = 1e-11
_LONGEST_STEP = 20.0
_FLATTEST = 1e-3
_MOST_HALVINGS = 60
_CRAWL, _MOST_CRAWLS = 2.0**-15, 3  # a share of the step that gets nowhere, so many times in a row
_MANY_COLUMNS = 100
_NEGLIGIBLE = 1e-5
_POWER = re.compile(r"\*\*|\b(pow|power|square|fp|poly)\(|\b(\w+) ?\* ?\2\b")


class NoConvergence(LexisError):
    """The solver found no maximum. It may tell the coefficients `reached`, in typical sizes."""

    reached: Floats | None = None


@dataclass(frozen=True)
class Evaluation:
    """The log-likelihood at some coefficients, with its (p,) score and (p, p) information.

    `spread` (p,) is the diagonal of the information before anything was subtracted from it: each
    centred column's sum of squares, weighted by the expected events. `log_determinant` is that
    of the information for any parameters that were integrated out.
    """

    loglik: float
    score: Floats
    information: Floats
    spread: Floats
    log_determinant: float = 0.0

    __add__ = add_fields

    def over(self, unit: float) -> "Evaluation":
        """The same with all weights divided by `unit`."""
        parts = {
            name: getattr(self, name) / unit
            for name in ("loglik", "score", "information", "spread")
        }
        return replace(self, **parts)


@dataclass(frozen=True)
class Solution:
    """A maximum, in p coefficients.

    Attributes
    ----------
    beta
        Finite working values: 0 where aliased, and merely large where the estimate is infinite.
    covariance
        The inverse information, zero along `idle` and `escapes`.
    idle
        (p, a): directions that change nothing, one for each aliased column.
    escapes, drift
        (p, k) directions in which the estimate is infinite, and the (p,) one that it took.
    scale
        Each column's typical size. The directions are of size 1 in these units.
    last_beta, last
        Where the likelihood was last evaluated, one tiny step away; and that evaluation.
    offsets
        How many of the last coefficients were held. They have no variance, and are not aliased.
    iterations
        The steps taken from the start.
    clusters
        Those behind the covariance, if it is a sandwich.
    rivals
        Lesser maxima; None unless the likelihood was searched for them, as in maxima.py.
    """

    beta: Floats
    covariance: Floats
    loglik: float
    aliased: Bools
    idle: Floats
    escapes: Floats
    drift: Floats
    scale: Floats
    last_beta: Floats
    last: Evaluation
    offsets: int = 0
    iterations: int = 0
    clusters: Clusters | None = None
    rivals: tuple[Floats, ...] | None = None

    @property
    def estimated(self) -> Bools:
        """Marks the coefficients that are neither aliased nor held."""
        return ~self.aliased & (np.arange(len(self.beta)) < len(self.beta) - self.offsets)

    @property
    def df(self) -> float:
        """The degrees of freedom of the coefficients."""
        return self.rank

    @property
    def rank(self) -> int:
        """The number of coefficients that were estimated."""
        return int(self.estimated.sum())

    def with_sandwich(self, products: Floats, clusters: Clusters | None = None) -> "Solution":
        """The solution with the sandwich covariance, from the scores' sum of outer products."""
        return replace(
            self, covariance=self.covariance @ products @ self.covariance, clusters=clusters
        )

    @property
    def has_normal_limits(self) -> bool:
        """Whether all degrees of freedom are infinite."""
        return self.clusters is None or self.clusters.are_plain

    def degrees(self, x: Floats, levels: Any = None, variance: Floats | None = None) -> Floats:
        """The degrees of freedom of `variance`, with any (m, n) gradients in the log levels.

        Whoever has more in a variance than the coefficients' part gives the whole.
        """
        df = self.degrees_of_groups(x, variance)
        if (clusters := self.clusters) is None or clusters.are_plain:
            return df
        return np.minimum(df, clusters.df(x, None if levels is None else clusters.pooled(levels)))

    def degrees_of_groups(self, x: Floats, variance: Floats | None) -> Floats:
        """Those that the variances of random effects leave."""
        return np.full(x.shape[1], np.inf)

    def joint_degrees(self, x: Floats, levels: Any = None) -> float:
        """Those of the covariance of these combinations."""
        if (clusters := self.clusters) is None or clusters.are_plain:
            return np.inf
        return clusters.joint_df(x, None if levels is None else clusters.pooled(levels))

    def variance(self, x: Floats) -> Floats:
        """The variance of each combination `beta @ x`, for x (p, m)."""
        variances: Floats = np.einsum("jm,jm->m", self.covariance @ x, x)
        return np.maximum(variances, 0.0)

    def escape(self, x: Floats, floor: Floats | float = 1.0) -> Floats:
        """What to add to each `beta @ x`: 0 if it is finite, else inf, -inf or NaN.

        `floor` is 1 for a linear predictor, in which tiny entries of x mean nothing, and 0 for a
        combination of coefficients, which may come in any unit.
        """
        added = np.zeros(x.shape[1])
        if self.escapes.size:
            escaping = self._moves(self.escapes, x, floor)
            signed = self._moves(self.drift[:, None], x, floor)
            added[escaping] = np.where(signed, np.copysign(np.inf, self.drift @ x), np.nan)[
                escaping
            ]
        return added

    def undetermined(self, x: Floats) -> Bools:
        """Marks the linear predictors that depend on which aliased column was set aside."""
        return self._moves(self.idle, x, 1.0)

    @property
    def relations(self) -> Floats:
        """The idle directions in which columns trade with each other, not just with a baseline."""
        return self.idle[:, (np.abs(self.idle) * self.scale[:, None] > _NEGLIGIBLE).sum(axis=0) > 1]

    def unidentified(self, x: Floats, floor: Floats | float = 0.0) -> Bools:
        """Marks the combinations `beta @ x` that another order of the terms would change."""
        return self._moves(self.relations, x, floor)

    @property
    def missing(self) -> Bools:
        """Marks the columns without an estimate: those aliased, and those that explain them."""
        return self.aliased | self.unidentified(np.eye(len(self.beta)))

    def identified_estimates(self) -> tuple[Floats, Floats]:
        """The coefficients and their standard errors, as users see them."""
        beta, se = self.estimates()
        return np.where(self.missing, np.nan, beta), np.where(self.missing, np.nan, se)

    def estimates(self) -> tuple[Floats, Floats]:
        """The coefficients and standard errors of the model without the aliased columns."""
        beta = self.beta + self.escape(np.eye(len(self.beta)), floor=0.0)
        beta[self.aliased] = np.nan
        variance = np.maximum(np.diag(self.covariance), 0.0)
        return beta, np.where(np.isfinite(beta), np.sqrt(variance), np.nan)

    @property
    def _wrongly_aliased(self) -> Bools:
        return self.missing

    def warn_of_faults(self, names: Sequence[str], too_few: str = "no event") -> None:
        """Name the aliased columns and the infinite estimates."""
        labels = np.array(names, dtype=object)
        if len(aliased := labels[self._wrongly_aliased]):
            hint = ""
            if any(_POWER.search(name) for name in aliased):
                hint = " Powers of a large number, such as a year, need it centred first."
            warn(
                f"{listing(aliased, 8)} is aliased: constant, or a combination of other terms. "
                "So it has no estimate. The other estimates hold, as do rates and ratios that "
                f"keep to the relation. Leave out a term to estimate the rest.{hint}"
            )
        if (infinite := ~np.isfinite(self.estimates()[0]) & ~self.aliased).any():
            warn(
                f"The estimate of {listing(labels[infinite], 8)} is infinite, as happens when a "
                f"level, or the reference level, has {too_few}. It has no Wald confidence limits. "
                "Merge such levels"
                + worded("; or, in a Poisson or Cox model, test the term with lexis.compare.", ".")
            )

    def _moves(self, directions: Floats, x: Floats, floor: Floats | float) -> Bools:
        if not directions.size:
            return np.zeros(x.shape[1], dtype=bool)
        size = np.maximum((1 / self.scale) @ np.abs(x), floor)
        moved: Bools = np.abs(directions.T @ x).max(axis=0) > _NEGLIGIBLE * size
        return moved


def typical_values(columns: Floats) -> Floats:
    """A median of each row of (p, n), to centre by. An actual value keeps constants exactly 0."""
    if not columns.shape[1]:
        return np.zeros(len(columns))
    sample = columns[:, :: max(columns.shape[1] // 500, 1)]
    return np.sort(sample, axis=1)[:, (sample.shape[1] - 1) // 2]


def maximize(
    evaluate: Callable[[Floats], Evaluation],
    start: Floats,
    events: float,
    tolerance: float = PRECISE,
    alias_tolerance: Floats | float = 0.0,
    offsets: int = 0,
) -> Solution:
    """Climb from `start`, where the last `offsets` coefficients stay.

    `alias_tolerance` is the share of each column's spread by which its information may be off.
    """
    reached = np.zeros(len(start))
    try:
        with np.errstate(all="ignore"):
            return _climb(evaluate, start, events, tolerance, alias_tolerance, offsets, reached)
    except NoConvergence as failure:
        failure.reached = reached
        raise


def _climb(
    evaluate: Callable[[Floats], Evaluation],
    beta: Floats,
    events: float,
    tolerance: float,
    alias_tolerance: Floats | float,
    offsets: int,
    reached: Floats,
) -> Solution:
    """`reached` is kept up to date, for a failure to tell."""
    current = evaluate(beta)
    if not _is_finite(current):
        raise _no_convergence("the likelihood is not finite where it starts")
    scale = _scale(current, events)
    free, aliased, idle = _find_aliased(current, scale, alias_tolerance, offsets)
    if beta[aliased].any():
        beta = beta - idle @ (beta[aliased] / np.diag(idle[aliased]))
        beta[aliased] = 0.0
        current = evaluate(beta)

    units = np.outer(scale[free], scale[free])
    earlier, earlier_decrement, crawls = np.empty(0), np.inf, 0
    for iteration in range(1, MOST_ITERATIONS + 1):
        reached[:] = beta * scale
        information = current.information[np.ix_(free, free)] / units
        step = np.zeros(len(beta))
        step[free] = _solve(information, current.score[free] / scale[free]) / scale[free]
        gain = float(step @ current.score)
        decrement = gain / min(events, 1.0)  # weights may come in any unit
        is_near = is_close(decrement, events)
        if not (decrement > 0 or is_near):  # only rounding makes a concave likelihood curve up
            raise _no_convergence("the information matrix became singular")
        stalled = is_near and decrement > 0.01 * earlier_decrement
        if stalled or decrement < tolerance:
            inverse, escapes = invert(information, earlier if stalled else information)
            covariance = np.zeros((len(beta), len(beta)))
            covariance[np.ix_(free, free)] = inverse / units
            directions = np.zeros((len(beta), escapes.shape[1]))
            directions[free] = escapes / scale[free, None]
            drift = step / np.max(np.abs(step * scale), initial=np.finfo(float).tiny)
            loglik = current.loglik + gain / 2
            return Solution(
                beta + step,
                covariance,
                loglik,
                aliased,
                idle,
                directions,
                drift,
                scale,
                beta,
                current,
                offsets,
                iteration,
            )
        earlier, earlier_decrement = information, decrement
        # Nearly collinear columns, such as powers of a year, have huge coefficients that cancel.
        longest = max(_LONGEST_STEP, np.abs(beta * scale).max())
        step *= min(1.0, longest / np.abs(step * scale).max())
        before, (beta, current) = beta, _take_step(evaluate, beta, step, current, events)
        # At the brink of overflow each step takes more halvings than the last.
        crawls = crawls + 1 if np.abs(beta - before).max() < _CRAWL * np.abs(step).max() else 0
        if crawls == _MOST_CRAWLS:
            break
    raise _no_convergence(f"it was still climbing after {iteration} iterations")


def is_close(decrement: float, events: float) -> bool:
    """Whether a decrement is near the floor that rounding in a sum over many events sets."""
    return abs(decrement) < max(_NEARLY_DONE, 1e-13 * events)


def _take_step(
    evaluate: Callable[[Floats], Evaluation],
    beta: Floats,
    step: Floats,
    current: Evaluation,
    events: float,
) -> tuple[Floats, Evaluation]:
    rounding = 1e-12 * (abs(current.loglik) + events)
    for halvings in range(_MOST_HALVINGS):
        trial = beta + step / 2**halvings
        reached = evaluate(trial)
        # A step can gain and still overshoot, to where the likelihood is too flat to lead back.
        curved = step @ reached.information @ step > _FLATTEST * (step @ current.information @ step)
        if _is_finite(reached) and reached.loglik >= current.loglik - rounding and curved:
            return trial, reached
    raise _no_convergence("no step improves the likelihood")


def aliased_at(
    evaluation: Evaluation, events: float, alias_tolerance: Floats | float = 0.0, offsets: int = 0
) -> Bools:
    """The columns that would be taken for aliased, if the climb started here."""
    return _find_aliased(evaluation, _scale(evaluation, events), alias_tolerance, offsets)[1]


def idle_at(evaluation: Evaluation, events: float, offsets: int) -> tuple[Bools, Floats]:
    """The same columns, and the directions in which they change nothing."""
    return _find_aliased(evaluation, _scale(evaluation, events), 0.0, offsets)[1:]


def _scale(evaluation: Evaluation, events: float) -> Floats:
    return np.where(evaluation.spread > 0, np.sqrt(evaluation.spread / events), 1.0)


def _find_aliased(
    at_start: Evaluation, scale: Floats, alias_tolerance: Floats | float, offsets: int
) -> tuple[Ints, Bools, Floats]:
    """Sweep the columns in order. Returns those kept, those aliased, and their idle directions."""
    units = np.outer(scale, scale)
    information, spread = at_start.information / units, at_start.spread / scale**2
    size, least = len(scale), (_ALIASED + alias_tolerance) * spread
    kept = size - offsets
    root = _cholesky(information[:kept, :kept]) if kept > _MANY_COLUMNS else None
    if root is not None and ((np.diag(root) ** 2 > least[:kept]) & (least[:kept] > 0)).all():
        return np.arange(kept), np.zeros(size, dtype=bool), np.zeros((size, 0))  # the same sweep
    factor = np.zeros((size, size))
    free, aliased = [], []
    for j in range(size - offsets):
        residual = information[j:, j] - factor[j:, :j] @ factor[j, :j]
        if residual[0] > least[j] > 0:
            factor[j:, j] = residual / np.sqrt(residual[0])
            free.append(j)
        else:
            aliased.append(j)
    idle = np.zeros((size, len(aliased)))
    if aliased:
        idle[aliased] = np.eye(len(aliased))
        idle[free] = -_solve(information[np.ix_(free, free)], information[np.ix_(free, aliased)])
        idle /= np.abs(idle).max(axis=0)
    return np.array(free, dtype=int), np.isin(np.arange(size), aliased), idle / scale[:, None]


def invert(information: Floats, earlier: Floats) -> tuple[Floats, Floats]:
    """The inverse over the directions that have settled, and the directions that have not."""
    size = len(information)
    if size and earlier is not information:
        try:
            kept, directions = scipy.linalg.eigh(information, earlier)
        except np.linalg.LinAlgError:
            raise _no_convergence("the information matrix became singular") from None
        escaping = kept < 0.9
        if escaping.any():
            settled, escapes = directions[:, ~escaping], directions[:, escaping]
            return (settled / kept[~escaping]) @ settled.T, np.linalg.qr(escapes)[0]
    if size > _MANY_COLUMNS and (root := _cholesky(information)) is not None:
        upper = scipy.linalg.lapack.dpotri(root)[0]
        return upper + np.triu(upper, 1).T, np.zeros((size, 0))
    return _solve(information, np.eye(size)), np.zeros((size, 0))


def _cholesky(matrix: Floats) -> Floats | None:
    """The upper triangular root, which halves the work; None unless it is positive definite."""
    root, fault = scipy.linalg.lapack.dpotrf(matrix.T)
    return None if fault else root


def _solve(matrix: Floats, right: Floats) -> Floats:
    if len(matrix) > _MANY_COLUMNS and (root := _cholesky(matrix)) is not None:
        return np.asarray(scipy.linalg.cho_solve((root, False), right, check_finite=False))
    try:
        solved: Floats = np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        raise _no_convergence("the information matrix became singular") from None
    return solved


def _is_finite(evaluation: Evaluation) -> bool:
    return bool(np.isfinite(evaluation.loglik + evaluation.information.sum()))


def _no_convergence(reason: str) -> NoConvergence:
    return NoConvergence(
        f"The fit did not converge: {reason}. Look for covariates with extreme values, or that "
        "separate the events from the rest; then use fewer terms or knots."
    )
