"""A random effect for very many groups, or a gamma frailty: a block of the likelihood by itself.

With d events and E expected in a group, and the precision v = 1 / variance, its effect u has the
penalty v u^2 / 2 (normal) or v (exp(u) - u - 1) (gamma). Once the baseline is maximised out, the
information for u is A = diag(E + penalty'') - Q' inverse(diag(Q 1)) Q, where Q holds the expected
events by group and by level of the baseline (a cell, or an event time). Neighbouring levels have
nearly the same shares, so they are pooled, and Woodbury's identity then solves with A in time
linear in the groups.

The effects are maximised out in turn, which leaves an ordinary likelihood for the coefficients.
For a gamma that is the marginal likelihood, with exp(u) the group's mean frailty given its data.
A normal effect in small groups is given the same form: each pass takes the gamma that has the mean
and variance that quadrature finds, which leaves the marginal likelihood, score and information
exact at the maximum. The variance maximises it; or, in large groups, Laplace's restricted one.
With few groups a gamma's is restricted too: half the log determinant of the information for the
coefficients and the baseline is taken off, or else the variance would be too small.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError
from lexis.fitting.newton import Evaluation, NoConvergence
from lexis.fitting.penalised.frailty import (
    FEW_GROUPS,
    Frailty,
    by_variance,
    normal_posterior,
    variance_score,
)
from lexis.fitting.penalised.smoother import NO_EFFECT, PROBE, Smoother, inverse_of
from lexis.fitting.penalised.solution import BetweenGroups, PenalisedSolution
from lexis.formula.design import Factor

_SMALLEST_VARIANCE, _LARGEST_VARIANCE = 1e-8, 400.0
_FEW_EVENTS = 1000
_NO_GAIN = 1e-6
_POOLS, _CELLS, _MOST_CELLS = (32, 400), 400_000, 6e7
_MOST_STEPS, _LONGEST_STEP = 100, 2.0
_FEW_GROUPS, _COMPONENTS = 200, 20


class GroupSums(NamedTuple):
    """At some coefficients and effects, which enter the expected events alone.

    `expected` (L, G) is by pool and group. `cross` (p, G) sums the expected events times the
    columns, less their levels' means. Without `has_levels` no baseline was maximised out.
    """

    evaluation: Evaluation
    expected: Floats
    cross: Floats
    has_levels: bool = True


def pools_for(n_levels: int, groups: int, strata: int = 1) -> int:
    """How many pools to put the levels in: as many as cost little, and several for each stratum."""
    pools = min(n_levels, max(int(np.clip(_CELLS / groups, *_POOLS)), 4 * strata))
    if pools * max(groups, 20 * pools) > _MOST_CELLS:
        raise LexisError(
            f"A random effect for {groups:,} groups is too large beside {strata:,} strata. Use "
            "fewer strata, or cluster= for robust standard errors."
        )
    return pools


class _Information:
    """Solves with the information A for the effects, given the penalty's second derivative."""

    def __init__(self, sums: GroupSums, second_derivative: Floats) -> None:
        self.diagonal = sums.expected.sum(axis=0) + second_derivative
        expected = sums.expected if sums.has_levels else sums.expected[:0]
        self.scaled, self.events = expected / self.diagonal, expected.sum(axis=1)
        self.core, log_core = inverse_of(np.diag(self.events) - self.scaled @ expected.T)
        self.log_determinant = np.log(self.diagonal).sum() + log_core - np.log(self.events).sum()

    def solve(self, rows: Floats) -> Floats:
        return np.asarray(rows / self.diagonal + rows @ self.scaled.T @ self.core @ self.scaled)

    def inverse_diagonal(self) -> Floats:
        return np.asarray(1 / self.diagonal + (self.core @ self.scaled * self.scaled).sum(axis=0))


class _Step(NamedTuple):
    """A pass: where it was, the penalised likelihood there, and Newton's step for the effects.

    `slopes` (p, G) is minus the derivative of the best effects in the coefficients. `penalty` has
    its value and two derivatives.
    """

    beta: Floats
    effects: Floats
    sums: GroupSums
    loglik: float
    information: _Information
    step: Floats
    decrement: float
    slopes: Floats
    precision: float
    penalty: tuple[float, Floats, Floats]


@dataclass
class _Profile:
    """The likelihood with the effects maximised out, over `unit`; if `is_exact`, the marginal."""

    sums: Callable[[Floats, Floats], GroupSums]
    observed: Floats
    unit: float
    is_gamma: bool
    is_exact: bool
    tolerance: float
    is_restricted: bool
    precision: float = 1 / _SMALLEST_VARIANCE
    last: _Step | None = None

    def __call__(self, beta: Floats) -> Evaluation:
        here = self._climb(beta, self._guess(beta)) or self._climb(beta, 0 * self.observed)
        if here is None:  # so the solver takes a shorter step
            return Evaluation(-np.inf, 0 * beta, np.eye(len(beta)), np.ones(len(beta)))
        self.last, plain, cross = here, here.sums.evaluation, here.sums.cross
        log_determinant = here.information.log_determinant
        if self.is_exact:  # the effects are integrated out, which leaves the baseline's part
            log_determinant -= np.log(here.information.diagonal).sum()
        return replace(
            plain,
            loglik=here.loglik + here.decrement / 2,
            score=plain.score - cross @ here.step,
            information=plain.information - here.slopes @ cross.T,
            log_determinant=float(log_determinant) if self.is_restricted else 0.0,
        )

    def penalty(self, effects: Floats, fitted: Floats) -> tuple[float, Floats, Floats]:
        """Its value, and its two derivatives. `fitted` are the expected events at these effects."""
        precision = self.precision
        if self.is_gamma:
            excess = np.expm1(effects)
            value = precision * (excess - effects).sum()
            return value, precision * excess, precision * (excess + 1)
        if self.is_exact:
            own = normal_posterior(self.observed, fitted * np.exp(-effects), 1 / precision)
            off = effects - own.log_mean
            excess = own.shape * np.expm1(off)
            value = self.observed * effects - fitted - own.loglik + excess - own.shape * off
            return value.sum(), self.observed - fitted + excess, own.shape + excess - fitted
        value = precision * float(effects @ effects) / 2
        return value, precision * effects, np.full(len(effects), precision)

    def constant(self) -> float:
        """What the criterion has beyond the penalised likelihood and the log determinants."""
        precision, events = self.precision, self.observed[self.observed > 0]
        if not self.is_gamma:
            return 0.0 if self.is_exact else len(self.observed) * float(np.log(precision)) / 2
        rising = scipy.special.gammaln(events) - scipy.special.betaln(precision, events)
        rest = events * (1 - np.log(precision))
        rest -= (precision + events) * np.log1p(events / precision)
        return float((rising + rest).sum())

    def effects_at(self, beta: Floats) -> Floats:
        """The best effects, to first order from the last pass."""
        assert self.last is not None
        return self.last.effects + self.last.step - (beta - self.last.beta) @ self.last.slopes

    def expected_at(self, beta: Floats) -> Floats:
        """What goes with those effects: the events that each group expects at an effect of 0."""
        assert self.last is not None
        effects, (_, slope, second_derivative) = self.effects_at(beta), self.last.penalty
        fitted = self.observed - slope - second_derivative * (effects - self.last.effects)
        return np.asarray(np.maximum(fitted, 0.0) * np.exp(-effects))

    def _climb(self, beta: Floats, effects: Floats) -> _Step | None:
        """The pass at the best effects, if they can be reached from these."""
        here, shortening = self._pass(beta, effects), 1.0
        for _ in range(_MOST_STEPS):
            if here is None or here.decrement < self.tolerance:
                return here
            step = np.clip(here.step, -_LONGEST_STEP, _LONGEST_STEP)
            there = self._pass(beta, here.effects + shortening * step)
            # The gamma that stands in for a normal changes from pass to pass, and so may the value.
            if there is None or (
                there.loglik < here.loglik - 1e-11 * abs(here.loglik)
                and there.decrement > here.decrement / 4
            ):
                shortening /= 2
            else:
                here, shortening = there, 1.0
        return None

    def _guess(self, beta: Floats) -> Floats:
        """The effects that are best for this precision, were the baseline to stay."""
        if self.last is None:
            return np.zeros(len(self.observed))
        effects = self.last.effects
        expected = self.last.sums.expected.sum(axis=0) * np.exp(-effects)
        if self.precision == self.last.precision:
            return self.effects_at(beta)
        if self.is_exact and not self.is_gamma:
            return normal_posterior(self.observed, expected, 1 / self.precision).log_mean
        return np.asarray(np.log((self.precision + self.observed) / (self.precision + expected)))

    def _pass(self, beta: Floats, effects: Floats) -> _Step | None:
        plain, expected, cross, has_levels = self.sums(beta, effects)
        sums = GroupSums(plain.over(self.unit), expected / self.unit, cross / self.unit, has_levels)
        penalty, slope, second_derivative = self.penalty(effects, sums.expected.sum(axis=0))
        loglik = sums.evaluation.loglik + float(self.observed @ effects) - penalty
        if not np.isfinite(loglik + sums.cross.sum()):
            return None
        try:
            information = _Information(sums, second_derivative)
        except np.linalg.LinAlgError:
            return None
        score = self.observed - sums.expected.sum(axis=0) - slope
        solved = information.solve(np.vstack([score, sums.cross]))
        return _Step(
            beta,
            effects,
            sums,
            loglik,
            information,
            solved[0],
            solved[0] @ score,
            solved[1:],
            self.precision,
            (penalty, slope, second_derivative),
        )


def with_frailty(
    factor: Factor,
    sums: Callable[[Floats, Floats], GroupSums],
    observed: Floats,
    n_levels: int,
    smoother: Smoother,
    beta: Floats,
) -> PenalisedSolution:
    """The fit at the best variance. `observed` (G,) are the groups' events."""
    unit, is_gamma = smoother.unit, factor.random == "gamma"
    smoother = replace(smoother, unit=1.0, is_large=True)
    is_exact = is_gamma or factor.is_marginal
    # Only a marginal likelihood is level in the estimates, so only it can do with rough ones.
    is_restricted = not is_exact or factor.is_restricted
    is_marginal = not (is_restricted or smoother.penalties)
    rough = 1e-3 if is_marginal else 1e-12
    profile = _Profile(sums, observed / unit, unit, is_gamma, is_exact, rough, is_restricted)

    # The criterion is level in the smoothness, so with many events one measurement serves.
    probe_each = PROBE if smoother.events < _FEW_EVENTS else None

    def fit_at(sd: float, tolerance: float, probe: float | None) -> tuple[PenalisedSolution, float]:
        nonlocal beta
        if not sd**2 < _LARGEST_VARIANCE:
            raise NoConvergence(
                f"The search for the variance of {factor.name} did not converge: it heads for "
                "infinity, as when all events are in a few groups. Use cluster= instead."
            )
        profile.precision, profile.tolerance = 1 / max(sd**2, _SMALLEST_VARIANCE), tolerance
        solution = smoother.solution(profile, smoother.search(profile, beta, probe), tolerance)
        beta = solution.beta
        criterion = solution.loglik if is_marginal else solution.criterion
        return solution, criterion + profile.constant()

    @cache
    def tried(sd: float) -> tuple[float, Floats]:
        return fit_at(sd, rough, probe_each)[1], profile.expected_at(beta)

    def loss(sd: float) -> float:
        return -tried(sd)[0]

    without, first = loss(0.0), _first_sd(profile)
    if is_marginal:
        sd = _root_of_score(lambda sd: tried(sd)[1], profile, first)
    else:
        if smoother.penalties:
            fit_at(first, rough, PROBE)
        # The criterion is even and smooth in the standard deviation, so 0 is like any maximum.
        bounds = _around_least(loss, first)
        sd = scipy.optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-4}).x
    has_effect = without - loss(sd) > _NO_GAIN and sd**2 * profile.observed.sum() > NO_EFFECT
    sd = abs(sd) if has_effect else 0.0
    solution, criterion = fit_at(sd, 1e-12, PROBE)
    gain = criterion + without if sd else 0.0
    frailty, prior, penalty = _frailty(factor, profile, solution, sd**2, n_levels)
    marginal = solution.loglik + profile.constant() if is_exact else None
    between = list(solution.between)
    if sd and factor.has_t_limits and len(observed) < FEW_GROUPS:
        between.append(_between(profile, solution))
    return replace(
        solution,
        between=tuple(between),
        covariance=solution.covariance / unit,
        loglik=(solution.loglik + penalty) * unit,
        penalty=solution.penalty * unit,
        prior=(solution.prior + prior) * unit**2,
        frailty=replace(frailty, gain=gain, marginal=marginal),
    )


def _between(profile: _Profile, solution: PenalisedSolution) -> BetweenGroups:
    last = profile.last
    assert last is not None
    cross = solution.covariance @ last.slopes
    among = last.information.solve(np.eye(len(last.effects))) + last.slopes.T @ cross
    return BetweenGroups.of(among, cross, last.penalty[2])


def _root_of_score(expected_at: Callable[[float], Floats], profile: _Profile, sd: float) -> float:
    """The standard deviation, uphill from `sd`, at which the marginal likelihood is highest.

    All else is at its best, so the score for the variance is that at fixed expected events, and
    costs no pass. Over its rough information it is nearly straight, and few fits find its root.
    """

    @cache
    def step(variance: float) -> float:
        expected, variance = expected_at(variance**0.5), max(variance, _SMALLEST_VARIANCE)
        score = variance_score(profile.observed, expected, variance, profile.is_gamma)
        return 2 * score / float(((expected / (1 + variance * expected)) ** 2).sum())

    low = high = sd**2
    while step(high) > 0:
        low, high = high, float(np.clip(high + 2 * step(high), 1.2 * high, 2 * high))
    # Below this variance no group's own events count for much, and the score has one root at most.
    slight = 0.5 / expected_at(0.0).max()
    while step(low) < 0:
        if not low:
            return 0.0
        lower = float(np.clip(low + 2 * step(low), low / 4, low / 1.2))
        low, high = lower if low > slight else 0.0, low
    return float(np.sqrt(scipy.optimize.brentq(step, low, high, xtol=1e-4 * slight, rtol=1e-4)))


def _around_least(loss: Callable[[float], float], first: float) -> tuple[float, float]:
    """An interval that holds a minimum, from steps downhill that only double.

    SciPy's own steps may leap to a huge variance, where no smoothness can be found.
    """
    behind, here = sorted((first, 1.1 * first), key=loss, reverse=True)
    while loss(ahead := here + 2 * (here - behind)) < loss(here):
        behind, here = here, ahead
    return min(behind, ahead), max(behind, ahead)


def _first_sd(profile: _Profile) -> float:
    """The moment estimate of the effects' standard deviation, from the fit without them."""
    assert profile.last is not None
    observed, expected = profile.observed, profile.last.sums.expected.sum(axis=0)
    variance = ((observed - expected) ** 2 - observed).sum() / (expected @ expected)
    return float(np.sqrt(np.clip(variance, 0.01, 2.0)))


def _frailty(
    factor: Factor, profile: _Profile, solution: PenalisedSolution, variance: float, n_levels: int
) -> tuple[Frailty, Floats, float]:
    """The fitted effects, what their prior adds to a sandwich, and their penalty."""
    last, effects = profile.last, profile.effects_at(solution.beta)
    assert last is not None
    information, slopes = last.information, last.slopes
    expected, own = last.sums.expected, information.inverse_diagonal()
    shares = expected / expected.sum(axis=1, keepdims=True) * last.sums.has_levels
    # The effects' own noise, as loadings on independent standard normal variables.
    if len(effects) <= _FEW_GROUPS:
        loadings = np.linalg.cholesky(information.solve(np.eye(len(effects)))).T
        of_levels = -loadings @ shares.T
    else:
        with_levels = information.solve(shares)
        sizes, axes = np.linalg.eigh(with_levels @ shares.T)
        kept = np.flatnonzero(sizes > 1e-12 * sizes.max())[-_COMPONENTS:]
        loadings = (axes[:, kept] / np.sqrt(sizes[kept])).T @ with_levels
        rest = np.sqrt(np.maximum(own - (loadings**2).sum(axis=0), 0.0))
        of_levels = np.pad(-loadings @ shares.T, ((0, 2), (0, 0)))
        loadings = np.vstack([loadings, rest, 0 * rest])
    penalty, slope, second_derivative = last.penalty
    penalty += float(slope @ (effects - last.effects))
    # A variance from nearly normal effects has the information trace(F F) / 2 in its log.
    error = variance * np.sqrt(2 / ((1 - second_derivative * own) ** 2).sum()) if variance else 0.0
    moves, of_coefficients = 0 * effects, 0 * solution.beta
    if factor.is_marginal and variance:
        error, moves, of_coefficients = _with_variance(profile, solution, variance, error)
    loadings, of_levels = np.vstack([moves, loadings]), np.vstack([-shares @ moves, of_levels])
    df = float((1 - second_derivative * (own + solution.variance(slopes))).sum())
    frailty = Frailty(
        name=factor.name,
        groups=len(effects),
        variance=variance,
        variance_error=error,
        of_coefficients=of_coefficients,
        df=df if variance else 0.0,
        gain=0.0,
        marginal=None,
        effects=np.append(effects, 0.0),
        of_groups=np.pad(np.vstack([-slopes, loadings]), ((0, 0), (0, 1))),
        of_pools=np.vstack([slopes @ shares.T, of_levels]),
        n_levels=n_levels,
        extra=len(loadings),
        shares_noise=len(effects) > _FEW_GROUPS,
    )
    return frailty, (slopes * second_derivative) @ slopes.T, penalty


def _with_variance(
    profile: _Profile, solution: PenalisedSolution, variance: float, fallback: float
) -> tuple[float, Floats, Floats]:
    """The variance's standard error, and how far that moves the effects and the coefficients.

    Its information is the marginal likelihood's, less what the effects and coefficients take up.
    """
    assert profile.last is not None
    last = profile.last
    expected = last.sums.expected.sum(axis=0) * np.exp(-last.effects)
    second, by_mean = by_variance(profile.observed, expected, variance, profile.is_gamma)
    pull = last.information.diagonal * by_mean
    moves, cross = last.information.solve(pull), -last.slopes @ pull
    of_coefficients = solution.covariance @ cross
    of_variance = -second + pull @ (by_mean - moves) - cross @ of_coefficients
    error = float(of_variance**-0.5) if of_variance > 0 else fallback
    return error, error * moves, error * of_coefficients
