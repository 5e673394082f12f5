"""Newton's method for a log-likelihood that need not be concave, and whose model has a boundary.

1. Each step maximises the quadratic model among the steps that keep to the tangents of the known
   constraints. Where the likelihood curves up or is flat, the model is made to curve down.
2. The constraints are too many to list, so a few are known. At a maximum under these, and now and
   then on the way, any others that are broken join them, and the climb goes on from inside.

On the boundary the covariance is still the inverse of the observed information, which errs on the
large side. Only a constraint beyond which the likelihood has no maximum is taken as an equation.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import scipy

from lexis.core.arrays import Bools, Floats
from lexis.fitting.newton import Evaluation, NoConvergence, Solution, invert, is_close
from lexis.fitting.profile import least_distance

_MOST_ITERATIONS, _MOST_HALVINGS, _BETWEEN_SEARCHES = 600, 50, 10
_MOST_WITHOUT_NEWS = 120  # iterations among the same constraints
_LONGEST_STEP = 20.0
_FLAT, _ROUNDING = 1e-9, 1e-13  # curvatures, for each event
_NEGLIGIBLE = 1e-6


class Constraints(Protocol):
    """Quantities of about the size 1 that must not be negative, of which m are known."""

    def __call__(self, beta: Floats) -> tuple[Floats, Floats]:
        """Their (m,) values and (m, p) gradients."""

    def curvature(self, beta: Floats, weights: Floats) -> Floats:
        """The weighted sum of their (p, p) second derivatives."""

    def extend(self, beta: Floats) -> bool:
        """Get to know some that `beta` breaks. Returns whether there were any."""

    def inside(self, beta: Floats) -> Floats:
        """Coefficients near these that keep to the known ones."""


@dataclass(frozen=True)
class BoundedSolution(Solution):
    """A maximum on the boundary.

    Attributes
    ----------
    bounded, held
        Mark the coefficients in the constraints that bind, and in those taken as equations.
    face
        (p, k) The directions along the boundary. What none of them moves has no standard error.
    unknown
        Marks any coefficients that leave whatever depends on them without one, too.
    """

    bounded: Bools = field(kw_only=True)
    held: Bools = field(kw_only=True)
    face: Floats = field(kw_only=True)
    unknown: Bools = field(kw_only=True)

    @property
    def has_normal_limits(self) -> bool:
        """Some combinations have none."""
        return False

    def degrees_of_groups(self, x: Floats, variance: Floats | None) -> Floats:
        """NaN for the combinations that have no standard error."""
        is_pinned = x[self.bounded].any(axis=0) & ~self._moves(self.face, x, 0.0)
        return np.where(is_pinned | x[self.unknown].any(axis=0), np.nan, np.inf)

    def joint_degrees(self, x: Floats, levels: Any = None) -> float:
        """NaN if one of the combinations has no standard error."""
        lacks = np.isnan(self.degrees_of_groups(x, None)).any()
        return np.nan if lacks else super().joint_degrees(x, levels)


def maximize_within(
    evaluate: Callable[[Floats], Evaluation],
    constraints: Constraints,
    start: Floats,
    free: Bools,
    events: float,
    tolerance: float,
) -> Solution:
    """Climb in the `free` coefficients. An evaluation's `spread` must give their natural units.

    The solution has no aliased columns and no offsets: whoever chose `free` adds those.
    """
    with np.errstate(all="ignore"):
        beta = constraints.inside(start)
        current = evaluate(beta)
        multipliers: Floats = np.zeros(len(constraints(beta)[0]))
        earlier: _Quadratic | None = None
        last = _MOST_WITHOUT_NEWS
        for iteration in range(1, _MOST_ITERATIONS + 1):
            trial: tuple[Floats, Evaluation] | None = None
            if _is_finite(current):
                here = _Quadratic(constraints, beta, current, free, events, multipliers)
                multipliers = here.multipliers
                stalled = earlier is not None and here.has_stalled(earlier)
                if stalled or abs(here.decrement) < tolerance:
                    if not constraints.extend(beta + here.step):
                        return here.solution(earlier if stalled else None, iteration)
                    trial = beta + here.step, current
                else:
                    earlier, trial = here, here.take_step(evaluate)
            if trial is not None:
                beta, current = trial
            # The climb may have strayed to where the likelihood has no bound.
            if trial is None and not constraints.extend(beta):
                raise NoConvergence("no step improves the likelihood")
            if iteration % _BETWEEN_SEARCHES == 0:
                constraints.extend(beta)
            if added := len(constraints(beta)[0]) - len(multipliers):
                beta, multipliers = constraints.inside(beta), np.pad(multipliers, (0, added))
                current, earlier = evaluate(beta), None
                last = iteration + _MOST_WITHOUT_NEWS
            if iteration == last:
                break
    raise NoConvergence(f"it was still climbing after {iteration} iterations")


class _Quadratic:
    """The quadratic model at `beta`, in the free coefficients' natural units, and its best step."""

    def __init__(
        self,
        constraints: Constraints,
        beta: Floats,
        there: Evaluation,
        free: Bools,
        events: float,
        multipliers: Floats,
    ) -> None:
        self._constraints, self._beta, self._there = constraints, beta, there
        self._free, self._events = free, events
        self._scale = np.where(there.spread > 0, np.sqrt(there.spread / events), 1.0)
        scale, (self._room, gradients) = self._scale[free], constraints(beta)
        self._walls = gradients.T[free] / scale[:, None]
        information = there.information - constraints.curvature(beta, multipliers)
        self.information = information[np.ix_(free, free)] / np.outer(scale, scale)

        # Curvature across a constraint that binds changes no step, but keeps the rest as it is.
        score, across = there.score[free] / scale, _unit(self._walls[:, multipliers > 0])
        values, axes = np.linalg.eigh(self.information + events * across @ across.T)
        longest = max(_LONGEST_STEP, np.abs(beta * self._scale).max(initial=0.0))
        least = np.maximum(np.abs(score @ axes) / longest, _ROUNDING * events / 100)
        root = (axes / np.sqrt(np.maximum(np.abs(values), least))).T
        best, walls = root @ score, root @ self._walls
        self.multipliers: Floats = np.zeros(len(self._room))
        if (short := -self._room - best @ walls).max(initial=0.0) > 0:
            if (found := least_distance(walls, short)) is None:
                raise NoConvergence("no step keeps the rate from turning negative")
            self.multipliers, best = found, best + walls @ found
        self.step = np.zeros(len(beta))
        self.step[free] = best @ root / scale
        self._gain = float(best @ best + self.multipliers @ np.abs(self._room))
        self.decrement = self._gain / min(events, 1.0)  # weights may come in any unit

    def has_stalled(self, earlier: "_Quadratic") -> bool:
        """Whether little is left to gain, and that falls no faster than if an estimate escaped."""
        return is_close(self.decrement, self._events) and self.decrement > 0.01 * earlier.decrement

    def take_step(
        self, evaluate: Callable[[Floats], Evaluation]
    ) -> tuple[Floats, Evaluation] | None:
        """The step, halved until it gains more than it costs to leave a curved boundary."""
        price = 2 * self.multipliers.sum()

        def merit(there: Evaluation, room: Floats) -> float:
            return float(there.loglik + price * room.min(initial=0.0))

        least = merit(self._there, self._room) - 1e-12 * (abs(self._there.loglik) + self._events)
        for halvings in range(_MOST_HALVINGS):
            trial = self._constraints.inside(self._beta + self.step / 2**halvings)
            reached = evaluate(trial)
            if _is_finite(reached) and merit(reached, self._constraints(trial)[0]) >= least:
                return trial, reached
        return None

    def solution(self, earlier: "_Quadratic | None", iterations: int) -> Solution:
        """The maximum. An `earlier` model tells in which directions the estimates escape."""
        binding, size = _unit(self._walls[:, self.multipliers > 0]), len(self._beta)
        values, axes = np.linalg.eigh(self.information)
        flat = axes[:, values < _FLAT * self._events]
        held = binding[:, np.abs(flat.T @ binding).max(axis=0, initial=0.0) > _NEGLIGIBLE]
        along = _along(held)
        values, axes = np.linalg.eigh(along.T @ self.information @ along)
        if values.min(initial=0.0) < -_NEGLIGIBLE * self._events:
            raise NoConvergence("it stopped where the likelihood has no maximum")
        is_curved = values > _ROUNDING * self._events
        curved, level = along @ axes[:, is_curved], along @ axes[:, ~is_curved]
        now = curved.T @ self.information @ curved
        before = now if earlier is None else curved.T @ earlier.information @ curved
        inverse, escapes = invert(now, before)
        basis, drift = self._in_full(curved), self.step * (level.size == 0 or earlier is not None)
        parts: dict[str, Any] = {
            # A step along an escape is long, and would leave the last evaluation far behind.
            "beta": self._beta + self.step * (not escapes.size),
            "covariance": basis @ inverse @ basis.T,
            "loglik": self._there.loglik + self._gain / 2,
            "aliased": np.zeros(size, dtype=bool),
            "idle": np.zeros((size, 0)),
            "escapes": np.hstack([basis @ escapes, self._in_full(level)]),
            "drift": drift / np.max(np.abs(drift * self._scale), initial=np.finfo(float).tiny),
            "scale": self._scale,
            "last_beta": self._beta,
            "last": self._there,
            "iterations": iterations,
        }
        if not binding.size:
            return Solution(**parts)
        marks: dict[str, Any] = {"bounded": self._marks(binding), "held": self._marks(held)}
        # A coefficient that the boundary holds at 0 is left with rounding error alone.
        parts["beta"][marks["bounded"] & (np.abs(parts["beta"] * self._scale) < _FLAT)] = 0.0
        face = self._in_full(_along(binding))
        return BoundedSolution(**parts, **marks, face=face, unknown=np.zeros(size, dtype=bool))

    def _in_full(self, directions: Floats) -> Floats:
        full = np.zeros((len(self._beta), directions.shape[1]))
        full[self._free] = directions / self._scale[self._free, None]
        return full

    def _marks(self, walls: Floats) -> Bools:
        marks = np.zeros(len(self._beta), dtype=bool)
        marks[self._free] = np.abs(walls).max(axis=1, initial=0.0) > _NEGLIGIBLE
        return marks


def _unit(columns: Floats) -> Floats:
    return np.asarray(columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny))


def _along(walls: Floats) -> Floats:
    """Orthonormal directions along some constraints. Two that are all but the same count once."""
    if not walls.size:
        return np.eye(len(walls))
    return np.asarray(scipy.linalg.null_space(walls.T, rcond=1e-3))


def _is_finite(there: Evaluation) -> bool:
    return bool(np.isfinite(there.loglik + there.information.sum()))
