"""Maximising a penalised likelihood, with the smoothness chosen by restricted likelihood.

1. Climb the penalised likelihood to within a standard error of its maximum.
2. Find the best smoothness for the quadratic likelihood there, which needs no pass over the data,
   and go back to 1.
3. Once that hardly moves the estimate, measure how the information changes as each smoothness
   moves it: one pass each, or one for all if the likelihood has a formula for it. That makes the
   criterion Laplace's, as in mgcv, and not PQL's.

Near b0 the log-likelihood is g'(b - b0) - (b - b0)' H (b - b0) / 2. With the diagonal penalty
P = sum of exp(rho_j) d_j, let b be the penalised maximum and V the inverse of H + P. Laplace's
approximation to the restricted log-likelihood (Wood 2011) is then, but for a constant,

    loglik(b) - b'Pb / 2 + log|P|+ / 2 - log|H + P| / 2 - t'b / 2.

The last term allows for H changing with b: t is the gradient of log|H(b) + P|. The derivative by
rho_j is the sum over coefficients of D (1 / P - V - b^2 + b Vt) / 2, with D = exp(rho_j) d_j.

Everything here is in units of the likelihood over `unit`, which takes out the unit of sampling
weights.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy

from lexis.core.arrays import Bools, Floats
from lexis.core.chunks import report_progress
from lexis.fitting.newton import (
    PRECISE,
    SUFFICIENT,
    Evaluation,
    NoConvergence,
    Solution,
    aliased_at,
    maximize,
)
from lexis.fitting.penalised.frailty import FEW_GROUPS
from lexis.fitting.penalised.solution import BetweenGroups, PenalisedSolution, PenalisedTerm
from lexis.formula.smooths import Penalty

Evaluate = Callable[[Floats], Evaluation]
# The gradient of trace(V H(b)), from b, the evaluation there, and V.
TraceGradient = Callable[[Floats, Evaluation, Floats], Floats]

PROBE = 1e-3
_MOST_ROUNDS = 100
_STIFFEST, _LOOSEST = 16.0, 12.0  # how far the log of a penalty may pass that of the information
_RIDGE = 1e-7  # events
_NEARBY = 0.3  # squared standard errors
_SETTLED, _SETTLED_IF_LARGE = 1e-11, 1e-5
_EVENTS_OF_A_FIRM_FIT = 100  # with k times as many, each round leaves a k-th of the squared error
_ABSORBED = 1e-9  # the share of a column's information that the baseline leaves
NO_EFFECT = 1e-3  # effective degrees of freedom
_LONGEST_STEP = 2.0
_PENALTIES_SETTLED, _NEARLY_SETTLED = 1e-7, 0.01
_FLATTEST = 1e-9
_MOST_STEPS = 200
_NEARLY_STRAIGHT = 0.02  # effective degrees of freedom


@dataclass(frozen=True)
class Point:
    """At some log smoothings: the criterion, the penalised maximum, V, each D, and log|H + P|."""

    log_smoothing: Floats
    criterion: float
    beta: Floats
    covariance: Floats
    parts: Floats
    log_determinant: float


@dataclass(frozen=True)
class Quadratic:
    """The likelihood near `beta`.

    Attributes
    ----------
    roughness, fixed
        (m, p) The penalties whose smoothing is sought, and (p,) the sum of the others.
    ridge
        (p,) A trace of penalty that keeps an infinite estimate from upsetting the search.
    log_det_slope
        (p,) t.
    """

    beta: Floats
    score: Floats
    information: Floats
    roughness: Floats
    fixed: Floats
    ridge: Floats
    log_det_slope: Floats

    def at(self, log_smoothing: Floats) -> Point:
        """The criterion and what goes with it."""
        parts = np.exp(log_smoothing)[:, None] * self.roughness
        penalty = parts.sum(axis=0) + self.fixed
        whole = penalty + self.ridge
        covariance, log_determinant = inverse_of(self.information + np.diag(whole))
        step = covariance @ (self.score - whole * self.beta)
        beta = self.beta + step
        twice = (
            2 * self.score - self.information @ step - self.log_det_slope
        ) @ step - whole @ beta**2
        twice += np.log(penalty[penalty > 0]).sum() - log_determinant
        return Point(log_smoothing, float(twice) / 2, beta, covariance, parts, log_determinant)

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
            # Near a straight line the criterion is c - a exp(-rho), which Newton's method would
            # cross in steps of 1: go to the bound, or back to where the term has some freedom.
            left, slack = self._freedom(here), np.abs(gradient + np.diag(curvature))
            in_tail = free & (left < _NEARLY_STRAIGHT / 2) & (slack < 0.1 * np.abs(gradient))
            back = np.log(np.maximum(left, 1e-9) / _NEARLY_STRAIGHT)
            step[in_tail] = np.where(gradient > 0, high - rho, back)[in_tail]
            while np.abs(step).max(initial=0.0) > _PENALTIES_SETTLED:
                trial = self.at(np.clip(rho + step, low, high))
                if trial.criterion >= here.criterion - 1e-11:
                    break
                step /= 2
            else:
                break
            here = trial
            report_progress(1 + int((np.abs(step) < _NEARLY_SETTLED).sum()), 1 + len(step))
            if abs(step @ gradient) < _PENALTIES_SETTLED**2 / 100:
                break
        return here

    def gradient(self, log_smoothing: Floats) -> Floats:
        """That of the criterion."""
        return self._derivatives(self.at(log_smoothing))[0]

    def _freedom(self, point: Point) -> Floats:
        """The effective degrees of freedom that each smoothing could still take away."""
        penalty = point.parts.sum(axis=0) + self.fixed
        return point.parts @ (1 / np.where(penalty > 0, penalty, 1.0) - np.diag(point.covariance))

    def _derivatives(self, point: Point) -> tuple[Floats, Floats]:
        parts, beta, covariance = point.parts, point.beta, point.covariance
        penalty = parts.sum(axis=0) + self.fixed
        shares = parts / np.where(penalty > 0, penalty, 1.0)
        drift = covariance @ self.log_det_slope
        others = np.diag(covariance) + beta**2 - beta * drift
        gradient, pulls = (shares.sum(axis=1) - parts @ others) / 2, parts * beta
        cross = pulls @ covariance @ (pulls - parts * drift).T
        curvature = np.diag(gradient) + (cross + cross.T) / 2
        return gradient, curvature + (parts @ covariance**2 @ parts.T - shares @ shares.T) / 2


def inverse_of(matrix: Floats) -> tuple[Floats, float]:
    """The inverse of a positive definite matrix, and the log of its determinant."""
    if not len(matrix):
        return matrix, 0.0
    root, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
    if failed or not np.isfinite(log_root := np.log(np.diag(root)).sum()):
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    lower = scipy.linalg.lapack.dpotri(root, lower=True, overwrite_c=True)[0]
    inverse = lower + lower.T
    np.fill_diagonal(inverse, np.diag(lower))
    return inverse, 2 * float(log_root)


@dataclass
class Smoother:
    """Holds the search between calls, so that it can go on with another likelihood.

    `events` is their number over `unit`. `alias_tolerance` and `offsets` are as for `maximize`.
    """

    penalties: Sequence[Penalty]
    events: float
    unit: float = 1.0
    is_large: bool = False
    alias_tolerance: Floats | float = 0.0
    offsets: int = 0
    log_smoothing: Floats = field(default_factory=lambda: np.empty(0))
    model: Quadratic | None = None

    def search(
        self, evaluate: Evaluate, beta: Floats, probe: float | TraceGradient | None = PROBE
    ) -> Floats:
        """Move to the best smoothness, and give its estimate.

        `probe` is the step in standard errors that measures the change in the information, or the
        formula for that change; with None, the last measurement stands.
        """
        evaluate = _remembering(evaluate, self.unit)
        self._begin(evaluate, beta)
        if not len(self.log_smoothing):
            return beta
        tolerance, rough, reach = self._tolerance(), 1.0, np.inf
        last = largest = 0 * self.log_smoothing
        each, least, gradient, is_exact = np.full(len(last), np.inf), 0.0, 0 * last, False
        for _ in range(_MOST_ROUNDS):
            near = self._climb(evaluate, beta, rough, self._full(self._current.ridge)).last_beta
            there = evaluate(near)
            before, start = self._approximate(there, near), self.log_smoothing
            bounds = self._within(reach)
            # Once in use, the formula is kept up to date, and the gradient at `start` is exact.
            point = before if is_exact else self._current.best(start, *bounds)
            if probe is not None and (is_exact or self._distance(before, point) < _NEARBY):
                is_exact = callable(probe)
                self.model = replace(
                    self._current, log_det_slope=self._log_det_slope(evaluate, near, point, probe)
                )
                if is_exact:
                    earlier, gradient = gradient, self._current.gradient(start)
                    each = np.maximum(_way_back(each, last, earlier, gradient), least)
                    bounds = self._within(each)
                point = self._current.best(point.log_smoothing, *bounds)
            self.log_smoothing, beta = point.log_smoothing, self._full(point.beta)
            beta[len(beta) - self.offsets :] = 1.0
            change, distance = self.log_smoothing - start, self._distance(before, point)
            if distance < tolerance and (np.abs(change) < np.maximum(0.99 * each, 1e-4)).all():
                return beta
            staying = with_penalty(there, self._penalty(), near).loglik
            if not with_penalty(evaluate(beta), self._penalty(), beta).loglik > staying - 1:
                # The quadratic likelihood does not hold that far, so make the next one closer.
                beta, rough = near, max(rough / 10, SUFFICIENT)
            if is_exact:  # a term that has settled must still be able to follow the others
                least = 0.1 * min(distance, 1.0) ** 0.5
                each = np.where(np.abs(change) > 0.99 * each, 1.5 * each, each)
            elif any(change @ old < -0.5 * (old @ old) for old in (last, largest)):  # to and fro
                reach, largest = np.abs(change).max() / 2, change
            last, largest = change, max(largest, change, key=np.linalg.norm)
        raise NoConvergence(
            f"The search for the smoothness did not converge in {_MOST_ROUNDS} rounds. Give "
            "smoothing= to some terms, or use fewer terms or a smaller k."
        )

    def solution(
        self,
        evaluate: Evaluate,
        beta: Floats,
        tolerance: float = 0.0,
        log_smoothing: Floats | None = None,
    ) -> PenalisedSolution:
        """The maximum at the present smoothness, or at one that another search has found."""
        evaluate = _remembering(evaluate, self.unit)
        self._begin(evaluate, beta)
        if log_smoothing is not None:
            self.log_smoothing = log_smoothing
        found = self._climb(evaluate, beta, tolerance or (SUFFICIENT if self.is_large else PRECISE))
        there, penalty = evaluate(found.last_beta), self._penalty()
        point = self._approximate(there, found.last_beta)
        shrinkage = found.covariance * penalty
        logs = np.log(penalty[penalty > 0]).sum() - there.log_determinant - point.log_determinant
        fields: dict[str, Any] = vars(found) | {"covariance": found.covariance / self.unit}
        fields["loglik"] = (found.loglik + float(penalty @ found.beta**2) / 2) * self.unit
        terms = tuple(self._terms(point, there))
        return PenalisedSolution(
            **fields,
            penalty=penalty * self.unit,
            prior=np.diag(penalty) * self.unit**2,
            information=there.information,
            effective=found.estimated - np.diag(shrinkage),
            for_tests=found.estimated - (shrinkage * shrinkage.T).sum(axis=1),
            criterion=found.loglik + float(logs) / 2,
            terms=terms,
            between=tuple(self._between(terms, found.covariance, penalty)),
            log_smoothing=self.log_smoothing,
        )

    def _between(
        self, terms: Sequence[PenalisedTerm], covariance: Floats, penalty: Floats
    ) -> Iterator[BetweenGroups]:
        for own in terms:
            at = own.term.columns
            if own.term.has_t_limits and not own.is_absorbed and len(at) < FEW_GROUPS:
                # A variance of 0 has no part in any standard error, and so costs no freedom.
                cross = covariance[:, at] * np.isfinite(own.smoothing[0])
                yield BetweenGroups.of(covariance[np.ix_(at, at)], cross, penalty[at])

    def _begin(self, evaluate: Evaluate, beta: Floats) -> None:
        """Start from a smoothness that leaves each term about half its freedom."""
        if self.model is not None:
            return
        there, rows = evaluate(beta), _rows(self.penalties, len(beta))
        fixed = sum((given * row for row, given in rows if given is not None), np.zeros(len(beta)))
        sought = [row for row, given in rows if given is None]
        roughness = np.reshape(sought, (len(sought), len(beta)))
        ratios = [_log_ratios(there, row) for row in roughness]
        self.log_smoothing = np.array([np.median(own) for own in ratios])
        self._low = np.array([own.min() - _LOOSEST for own in ratios])
        self._high = np.array([own.max() + _STIFFEST for own in ratios])
        penalised = with_penalty(there, np.exp(self.log_smoothing) @ roughness + fixed, beta)
        self._free: Bools = ~aliased_at(penalised, self.events, self.alias_tolerance)
        self._free[len(beta) - self.offsets :] = False
        free, ridge = self._free, _RIDGE * there.spread / self.events
        self.model = Quadratic(
            beta[free],
            there.score[free],
            there.information[np.ix_(free, free)],
            roughness[:, free],
            fixed[free],
            ridge[free],
            0 * beta[free],
        )

    @property
    def _current(self) -> Quadratic:
        assert self.model is not None
        return self.model

    def _within(self, reach: Floats | float) -> tuple[Floats, Floats]:
        here = self.log_smoothing
        return np.maximum(self._low, here - reach), np.minimum(self._high, here + reach)

    def _tolerance(self) -> float:
        if not self.is_large:
            return _SETTLED
        return _SETTLED_IF_LARGE * max(self.events / _EVENTS_OF_A_FIRM_FIT, 1.0)

    def _full(self, values: Floats) -> Floats:
        full = np.zeros(len(self._free))
        full[self._free] = values
        return full

    def _penalty(self) -> Floats:
        return self._full(
            np.exp(self.log_smoothing) @ self._current.roughness + self._current.fixed
        )

    def _climb(
        self, evaluate: Evaluate, beta: Floats, tolerance: float, ridge: Floats | float = 0.0
    ) -> Solution:
        # Whatever was aliased at the beginning stays so.
        penalty, alias_tolerance = self._penalty() + ridge, np.where(self._free, 0.0, 1.0)

        def penalised(at: Floats) -> Evaluation:
            return with_penalty(evaluate(at), penalty, at)

        return maximize(penalised, beta, self.events, tolerance, alias_tolerance, self.offsets)

    def _approximate(self, there: Evaluation, beta: Floats) -> Point:
        """Make the quadratic likelihood at `beta`; give the point that has this very estimate."""
        free = self._free
        information = there.information[np.ix_(free, free)]
        self.model = replace(
            self._current, beta=beta[free], score=there.score[free], information=information
        )
        try:
            return replace(self.model.at(self.log_smoothing), beta=beta[free])
        except np.linalg.LinAlgError:
            raise NoConvergence(
                "The search for the smoothness did not converge: the information is singular. Use "
                "fewer terms."
            ) from None

    def _distance(self, one: Point, other: Point) -> float:
        """The squared change of the estimate in standard errors, and of the freedom used."""
        step, model = other.beta - one.beta, self._current
        used = [p.parts @ np.diag(p.covariance) for p in (one, other)]
        curvature = step @ model.information @ step + other.parts.sum(axis=0) @ step**2
        return float(curvature + np.sum((used[1] - used[0]) ** 2))

    def _log_det_slope(
        self, evaluate: Evaluate, beta: Floats, point: Point, probe: float | TraceGradient
    ) -> Floats:
        """The gradient of the log determinant, at least where the smoothness moves b."""
        here, free, covariance = evaluate(beta), self._free, point.covariance
        if callable(probe):
            whole = np.zeros_like(here.information)
            whole[np.ix_(free, free)] = covariance
            return probe(beta, here, whole)[free] / self.unit
        pulls = point.parts * point.beta
        sizes, mixing = np.linalg.eigh(pulls @ covariance @ pulls.T)
        pulls = (mixing / np.sqrt(np.maximum(sizes, 1e-300))).T[sizes > 1e-10] @ pulls
        log_det_slope = np.zeros(len(covariance))
        for pull in pulls:
            there = evaluate(beta + self._full(probe * covariance @ pull))
            change = (covariance * (there.information - here.information)[np.ix_(free, free)]).sum()
            log_det_slope += pull * (change + there.log_determinant - here.log_determinant) / probe
        return log_det_slope

    def _terms(self, point: Point, there: Evaluation) -> list[PenalisedTerm]:
        """Each term's smoothing, which is infinite where it leaves nothing but the line."""
        model, terms, done = self._current, [], 0
        penalty = point.parts.sum(axis=0) + model.fixed
        left = (model.roughness > 0) @ (1 - penalty * np.diag(point.covariance))
        smoothing = np.where(left < NO_EFFECT, np.inf, np.exp(self.log_smoothing))
        absorbed = np.diag(there.information) <= (_ABSORBED + self.alias_tolerance) * there.spread
        for term in self.penalties:
            own = slice(done, done := done + (0 if term.smoothing else len(term.roughness)))
            gain = np.nan
            if term.is_random:
                without = self.log_smoothing.copy()
                without[own] = self._high[own]
                gain = max(point.criterion - model.at(without).criterion, 0.0)
            chosen = term.smoothing or tuple(smoothing[own].tolist())
            terms.append(PenalisedTerm(term, chosen, gain, bool(absorbed[term.columns].all())))
        return terms


def _way_back(reach: Floats, last: Floats, earlier: Floats, gradient: Floats) -> Floats:
    """How far each log smoothing may move, given its `last` step and the gradients at both ends.

    One that has passed its best goes back by the secant; or half way after a long step, which may
    have ended where the criterion is flat.
    """
    passed = (earlier * gradient < 0) & (last * gradient < 0)
    share = np.abs(gradient / np.where(passed, earlier - gradient, 1.0))
    share = np.where(np.abs(last) > _LONGEST_STEP, np.maximum(share, 0.5), share)
    return np.where(passed, share * np.abs(last), reach)


def with_penalty(plain: Evaluation, penalty: Floats, beta: Floats) -> Evaluation:
    """The evaluation, less half the penalty times the squared coefficients."""
    return replace(
        plain,
        loglik=plain.loglik - float(penalty @ beta**2) / 2,
        score=plain.score - penalty * beta,
        information=plain.information + np.diag(penalty),
        spread=plain.spread + penalty,
    )


def for_a_pilot(
    evaluate: Evaluate, penalties: Sequence[Penalty], events: float, pull: float = 0.01
) -> Evaluate:
    """The likelihood with a middling smoothness, and a `pull` towards 0 as of so many events.

    It has a finite maximum even where a sample lacks a level's events.
    """
    penalty: Floats | None = None

    def penalised(beta: Floats) -> Evaluation:
        nonlocal penalty
        plain = evaluate(beta)
        if penalty is None:
            penalty = pull * plain.spread / max(events, 1.0)
            for row, given in _rows(penalties, len(beta)):
                penalty = penalty + row * (
                    np.exp(np.median(_log_ratios(plain, row))) if given is None else given
                )
        return with_penalty(plain, penalty, beta)

    return penalised


def _rows(penalties: Sequence[Penalty], size: int) -> list[tuple[Floats, float | None]]:
    """Each direction's roughness on all columns, and its smoothing if that is given."""
    rows: list[tuple[Floats, float | None]] = []
    for term in penalties:
        for k, roughness in enumerate(term.roughness):
            row = np.zeros(size)
            row[term.columns] = roughness
            rows.append((row, term.smoothing[k] if term.smoothing else None))
    return rows


def _log_ratios(there: Evaluation, roughness: Floats) -> Floats:
    """The log smoothing at which the penalty equals the information, for each column with both."""
    own = roughness > 0
    known = own & (there.spread > 0)
    ratios: Floats = np.log(np.where(known, there.spread, 1.0) / np.where(own, roughness, 1.0))
    return ratios[known if known.any() else own]


def _remembering(evaluate: Evaluate, unit: float) -> Evaluate:
    """The likelihood over `unit`, which does not repeat its last pass."""
    last: list[tuple[Floats, Evaluation]] = []

    def scaled(beta: Floats) -> Evaluation:
        if not (last and np.array_equal(beta, last[0][0])):
            with np.errstate(all="ignore"):
                last[:] = [(beta, evaluate(beta).over(unit))]
        return last[0][1]

    return scaled
