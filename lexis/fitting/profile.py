"""Profile-likelihood confidence limits, for any log-likelihood with a score and an information.

The profile at t is the highest log-likelihood among the coefficients with x'b = t. A limit is the
t at which it has fallen by half the chi-squared quantile.

1. From the last point on the profile, the quadratic model there predicts the other coefficients at
   a new t. If the likelihood is not finite at them, or very low, t moves half as far.
2. Newton steps in the others follow, until what they could gain is small beside the fall D of the
   profile and its distance from the target. That gives D, and its slope and curvature.
3. The next t treats some power of D as linear: the square root near a finite estimate, and the
   logarithm near an infinite one. It stays between points on either side of the limit.

A limit is open if the profile levels off first. It is at an edge if t can go no further.

If the likelihood may have several maxima, the other coefficients climb again from other starts,
with t just beyond the limit. The search goes on from any point that is still high enough.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy

from lexis.core.arrays import Bools, Floats
from lexis.core.errors import LexisError
from lexis.core.estimates import tail_probability
from lexis.fitting.maxima import HIGHER
from lexis.fitting.newton import Evaluation, NoConvergence

_MOST_POINTS, _MOST_STEPS, _MOST_HALVINGS, _MOST_CORRECTIONS = 200, 100, 40, 8
_CLOSE = 1e-4  # in the fall; the last move, whose error is about the square of this, is still made
_FLAT = 1e-6  # a fall that rounding may have made
_VERY_LOW = 4.0  # below the target; from further down the others may climb to a lesser maximum
_FLAT_FOR, _FAR = 6.0, 1e9  # first moves
_BEYOND = 1e-3  # of the distance from the estimate
_SHORTEST = 1e-9  # first moves
_TOWARDS_EDGE, _RIDGE = 0.999, 1e-13

Constraints = Callable[[Floats], tuple[Floats, Floats]]


class LesserMaximum(LexisError):
    """A profile climbed above the fit."""


@dataclass(frozen=True)
class Limit:
    """A confidence limit: infinite if it is open, and `at_edge` if the model ends before it.

    `beta` has the coefficients at which its search ended.
    """

    value: float
    at_edge: bool = False
    beta: Floats | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True, eq=False)
class Profile:
    """A log-likelihood and its maximum, in p coefficients.

    Attributes
    ----------
    evaluate
        The log-likelihood is -inf or NaN where the coefficients are impossible. The information
        need not be exact or positive definite, but the log-likelihood and the score must be exact.
    beta
        The maximum, which may be on the boundary; merely large where an estimate is infinite.
    free
        Marks the coefficients that may move: not the aliased, nor offsets.
    constraints
        If the model has a boundary: (m,) values that must not be negative, with their (m, p)
        gradients. The other coefficients then slide along it. They must be the same m everywhere.
    starts
        If there may be several maxima: any lesser ones, and other points to climb from.
    """

    evaluate: Callable[[Floats], Evaluation]
    beta: Floats
    free: Bools
    constraints: Constraints | None = None
    starts: tuple[Floats, ...] = field(default=(), kw_only=True)

    def limits(self, x: Floats, level: float, escape: float = 0.0) -> tuple[Limit, Limit]:
        """The lower and upper limits of x'b. `escape` is the estimate, if that is not finite."""
        lower, upper = (
            Limit(np.inf)
            if np.isnan(escape) or side * escape > 0
            else self.upper_limit(side * x, level, escape != 0)
            for side in (-1.0, 1.0)
        )
        return Limit(-lower.value, lower.at_edge), upper

    def upper_limit(self, x: Floats, level: float, is_infinite: bool) -> Limit:
        """That of x'b. If its estimate `is_infinite`, it is so downwards."""
        target = scipy.special.ndtri(tail_probability(level)) ** 2 / 2
        with np.errstate(all="ignore"):
            search = _Search(self, x)
            found = search.limit(_Point(self, x, self.beta, self.top), target, is_infinite)
            for start in self.starts:
                if np.isfinite(found.value) and (beyond := search.beyond(found, start, target)):
                    found = search.limit(beyond, target, False)
            return found

    @cached_property
    def top(self) -> Evaluation:
        """The evaluation at the maximum."""
        return self.evaluate(self.beta)


@dataclass(frozen=True)
class _Step:
    """A step to the maximum of the quadratic model, with its gain, and the slope in t there."""

    change: Floats
    gain: float
    slope: float


class _Point:
    """The quadratic model at some coefficients, in t = x'b and all coefficients but a pivot."""

    def __init__(self, profile: Profile, x: Floats, beta: Floats, there: Evaluation) -> None:
        self.beta, self.loglik, self.t = beta, there.loglik, float(x @ beta)
        # The ridge keeps a coefficient that has escaped from wandering on rounding errors.
        information = there.information + np.diag(_RIDGE * np.abs(there.spread))
        free = np.flatnonzero(profile.free)
        size = np.sqrt(np.maximum(np.abs(np.diag(information)), np.finfo(float).tiny))
        pivot = free[np.argmax(np.abs(x[free]) / size[free])]
        others = free[free != pivot]
        self._pivot, self._others, self._x = pivot, others, x

        def turned(rows: Floats) -> Floats:
            along = rows[pivot] / x[pivot]
            return np.concatenate([[along], rows[others] - np.multiply.outer(x[others], along)])

        self._score, self._information = turned(there.score), turned(turned(information).T)
        self._root = _inverse_root(self._information[1:, 1:])
        self._pull, self._push = self._root @ self._score[1:], self._root @ self._information[0, 1:]
        self.curvature = float(self._information[0, 0] - self._push @ self._push)
        self._constraints = profile.constraints or _unconstrained
        self._room, self._gradients = self._constraints(beta)
        self._walls = turned(self._gradients.T)

    def step(self, move: float) -> _Step | None:
        """The best step that adds `move` to t; None if the constraints allow none."""
        room, rounding = self._room, 1e-12 * np.abs(self._gradients) @ np.abs(self.beta)
        for _ in range(_MOST_CORRECTIONS):
            if (step := self._step(move, _TOWARDS_EDGE * room - rounding)) is None:
                break
            reached, gradients = self._constraints(self.beta + step.change)
            if not (reached < 0).any():
                return step
            # A curved boundary has left its tangent: allow for that, and a little more.
            bend = reached - self._room - self._gradients @ step.change
            room = self._room + 1.1 * np.minimum(bend, 0.0)
            rounding = 1e-12 * np.abs(gradients) @ (np.abs(self.beta) + np.abs(step.change))
        return None

    def _step(self, move: float, room: Floats) -> _Step | None:
        best, force = self._pull - move * self._push, 0.0
        walls = self._root @ self._walls[1:]
        if (short := -room - move * self._walls[0] - best @ walls).max(initial=0.0) > 0:
            if (multipliers := least_distance(walls, short)) is None:
                return None
            best, force = best + walls @ multipliers, self._walls[0] @ multipliers
        own = np.append(move, best @ self._root)
        bend, change = self._information @ own, np.zeros(len(self.beta))
        change[self._others] = own[1:]
        change[self._pivot] = (move - self._x @ change) / self._x[self._pivot]
        gain = float(own @ self._score - own @ bend / 2)
        return _Step(change, gain, float(self._score[0] - bend[0] + force))


@dataclass(frozen=True)
class _Search:
    """The search for the upper limit of x'b."""

    profile: Profile
    x: Floats

    def limit(self, here: _Point, target: float, is_infinite: bool) -> Limit:
        inside, start, beyond = here, here.t, np.inf
        move = longest = first = _first_move(here, target, is_infinite)
        for _ in range(_MOST_POINTS):
            if (reached := self._on_profile(here, move, target)) is None:
                move = (here.t + move - inside.t) / 2
                here, longest = inside, move
                if move < _SHORTEST * min(first, max(abs(here.t), here.t - start) or first):
                    return Limit(here.t, True, here.beta)
                continue
            here, fall, slope = reached
            if fall < target:
                inside, longest = here, longest * (4 if move >= longest else 1)
                gone, has_fallen = here.t - start, fall > _FLAT * target
                has_levelled = abs(slope) * gone < _FLAT * target and (
                    has_fallen or gone > _FLAT_FOR * max(abs(start), first)
                )
                if has_levelled or gone > _FAR * first:
                    return Limit(np.inf, beta=here.beta)
            else:
                beyond = here.t
            move = _move(fall, slope, here.curvature, target)
            if abs(fall - target) < _CLOSE * target and abs(move) < 0.01 * (here.t - start):
                return Limit(here.t + move, beta=here.beta)
            move = min(move, longest)
            if not inside.t < here.t + move < beyond:
                here, move = inside, (beyond - inside.t) / 2
                if move < 1e-3 * longest:  # no root: the point beyond was on a lesser maximum
                    move, longest, beyond = 4 * move, 4 * move, np.inf
        raise not_found()

    def beyond(self, limit: Limit, start: Floats, target: float) -> _Point | None:
        """A point beyond the `limit` that is high enough, if a climb from `start` finds one."""
        profile, x = self.profile, self.x
        t = limit.value + _BEYOND * abs(limit.value - x @ profile.beta)
        along = x * profile.free
        beta = start + along * max(float(t - x @ start), 0.0) / (along @ x)
        if profile.constraints and (profile.constraints(beta)[0] < 0).any():
            return None
        if not _is_finite(there := profile.evaluate(beta)):
            return None
        reached = self._climb(beta, there, target)
        return reached[0] if reached and reached[1] < target else None

    def _on_profile(
        self, last: _Point, move: float, target: float
    ) -> tuple[_Point, float, float] | None:
        """The point with `move` added to t, its fall, and the slope of that; None if too far."""
        profile, top = self.profile, self.profile.top.loglik
        if (step := last.step(move)) is None:
            return None
        there = profile.evaluate(beta := last.beta + step.change)
        if not (_is_finite(there) and there.loglik > top - target - _VERY_LOW):
            return None
        return self._climb(beta, there, target)

    def _climb(
        self, beta: Floats, there: Evaluation, target: float
    ) -> tuple[_Point, float, float] | None:
        """The same, from coefficients that have the wanted t."""
        profile, top = self.profile, self.profile.top.loglik
        rounding = 1e-13 * abs(top) + 1e-11
        for _ in range(_MOST_STEPS):
            if there.loglik > top + 10 * HIGHER + 1e3 * rounding:
                raise LesserMaximum(
                    "The profile likelihood rises above the fit, which is therefore not the "
                    "highest maximum: do not use its estimates. The events say too little about "
                    "the excess for this model. Use fewer terms, or fewer modifiers."
                )
            here = _Point(profile, self.x, beta, there)
            if (step := here.step(0.0)) is None:
                return None
            fall = top - here.loglik - step.gain
            if step.gain < max(1e-3 * min(abs(fall - target), abs(fall), target), 1e-9, rounding):
                return here, fall, -step.slope
            for halvings in range(_MOST_HALVINGS):
                there = profile.evaluate(beta := here.beta + step.change / 2**halvings)
                # A long step that gains little may end where it is too flat to come back.
                if _is_finite(there) and there.loglik - here.loglik > 0.2 * step.gain / 2**halvings:
                    break
            else:
                return None
        return None


def _unconstrained(beta: Floats) -> tuple[Floats, Floats]:
    return np.zeros(0), np.zeros((0, len(beta)))


def _first_move(top: _Point, target: float, is_infinite: bool) -> float:
    """To Wald's limit; or from an infinite estimate, as if the fall were exponential."""
    if top.curvature > 0 and not is_infinite:
        return float(np.sqrt(2 * target / top.curvature))
    if top.curvature > 0 and (step := top.step(0.0)) is not None and step.slope < 0:
        unit = -step.slope / top.curvature
        if (fall := -step.slope * unit) < 1e-3 * target:
            return float(unit * np.log(target / fall))
    return abs(top.t) / 4 or 1.0


def _move(fall: float, slope: float, curvature: float, target: float) -> float:
    """The move to the target, if the power of the fall that has no curvature here is linear."""
    if not (fall > _FLAT * target and slope > 0):
        return np.inf
    power, ratio = np.clip(1 - fall * curvature / slope**2, 0.0, 1.0), np.log(target / fall)
    return float(fall / slope * ratio * scipy.special.exprel(power * ratio))


def _inverse_root(information: Floats) -> Floats:
    """R with R'R the inverse; where it curves up or not at all, that of one that curves down."""
    size = np.sqrt(np.abs(np.diag(information)))
    size[size == 0] = 1.0
    scaled = information / np.outer(size, size)
    if not len(size):
        return information
    if not np.isfinite(scaled).all():
        raise not_found()
    root, fault = scipy.linalg.lapack.dpotrf(scaled, lower=True)
    if not fault and np.diag(root).min() > 1e-6:
        return np.asarray(scipy.linalg.lapack.dtrtri(root, lower=True)[0] / size)
    values, vectors = np.linalg.eigh(scaled)
    return np.asarray((vectors / np.sqrt(np.maximum(np.abs(values), 1e-12))).T / size)


def least_distance(walls: Floats, short: Floats) -> Floats | None:
    """The multipliers m >= 0 of the shortest u = walls @ m with u @ walls >= short, if any.

    Its dual is a non-negative least-squares problem.
    """
    unit = np.abs(short[short > 0] / np.linalg.norm(walls[:, short > 0], axis=0)).max()
    if not np.isfinite(unit):
        return None
    system = np.vstack([walls, short / unit])
    lengths = np.maximum(np.linalg.norm(system, axis=0), np.finfo(float).tiny)
    weights, left = scipy.optimize.nnls(system / lengths, np.append(np.zeros(len(walls)), 1.0))
    return None if left < 1e-7 else np.asarray(unit * weights / lengths / left**2)


def _is_finite(there: Evaluation) -> bool:
    return bool(np.isfinite(there.loglik + there.score.sum() + there.information.sum()))


def not_found() -> NoConvergence:
    """The error for a search that failed."""
    return NoConvergence(
        "A profile-likelihood confidence limit could not be found. Look for covariates with "
        "extreme values, or that separate the events from the rest; or give method='wald'."
    )
