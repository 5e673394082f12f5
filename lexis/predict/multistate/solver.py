"""Occupancy and length of stay without random numbers, to a controlled accuracy.

The solver chooses grids, and `passes.py` carries the states' shares over each. Steps are powers of
two. Each profile and time starts from a step that suits that time. The error is of second order, so
Richardson's extrapolation from two grids removes most of it. The step is halved until two
successive answers, or two extrapolations, agree. No choice depends on the other profiles or times.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lexis.core.arrays import Floats, Ints
from lexis.core.chunks import slices_by_cost
from lexis.core.errors import LexisError, listing
from lexis.predict.delta_method import (
    Linearised,
)
from lexis.predict.multistate.passes import BackwardPass, ForwardPass
from lexis.predict.multistate.rates import TableRate
from lexis.predict.multistate.scheme import SolvingPlan
from lexis.predict.multistate.starts import Population
from lexis.predict.multistate.steps import StepGrid, Steps
from lexis.predict.rate_model import Rate

_AGREEMENT, _ROUGH_AGREEMENT = 1e-4, 3e-3
_AGREEMENT_WITH_JUMPS = 3e-4  # a Cox rate is a staircase, on which finer grids gain little
_FEWEST_STEPS = 6
_STEPS_TO_FIND_THE_END = (4, 128)  # a quick look, and a close one if nobody seems to be left
# Each pair is for Markov models, and for those whose work grows with the square of the steps.
_MOST_STEPS = (2**15, 2**11)
_MOST_JUMPS = (1000, 100)
_ALL_JUMPS = 2**62
_COHORTS_AT_ONCE = 4_000_000
_ALL_GONE = 1e-8
_SHORTEST_LIFE, LONGEST_LIFE = 2.0**-4, 2.0**30


@dataclass(frozen=True)
class _Found:
    """Values, and the `step` that suffices for their gradients: extrapolated too, if `smooth`."""

    value: Floats
    step: Floats
    smooth: bool
    solver_error: float = 0.0


class _Pass(NamedTuple):
    """A pass with one step, whose gradients count with some `weight` in some answers."""

    step: float
    row: Ints
    column: Ints
    weight: Floats


@dataclass(frozen=True)
class Solver:
    """Solves for profiles that start in one state. `area` asks for length of stay."""

    people: Population
    plan: SolvingPlan
    area: bool

    def curves(self, profiles: Ints, times: Floats, step: float | None) -> Linearised:
        """The answers at the (profiles, times) elapsed times."""
        value, solver_error, passes = self._values(profiles, times, step)
        gradient = np.zeros((*value.shape, self.people.width))
        for size, row, column, weight in passes:
            reading = self._read(profiles[row], times[row, column], size, gradients=True)
            gradient[row, column] += weight[:, None, None] * reading.gradient
        return Linearised(value, gradient, solver_error=solver_error)

    def summed(
        self, profiles: Ints, times: Floats, step: float | None, weights: Floats, groups: Floats
    ) -> tuple[Linearised, Floats]:
        """The weighted sum of `curves` in (states, groups) groups, and the values in it."""
        value, solver_error, passes = self._values(profiles, times, step)
        value = value @ groups
        gradient = np.zeros((*value.shape[1:], self.people.width))
        for size, row, column, weight in passes:
            for own in self._within_memory(profiles[row], times[row, column], size, groups):
                grid = self._grid(profiles[row[own]], times[row[own], column[own]], size)
                steps = Steps(self.people, self.plan, grid)
                columns, place = np.unique(column[own], return_inverse=True)
                share = weight[own] * weights[row[own]]
                gradient[columns] += BackwardPass(steps, self.area, place, share, groups).gradient()
        total = np.tensordot(weights, value, 1)
        return Linearised(total[None], gradient[None], solver_error=solver_error), value

    def _values(
        self, profiles: Ints, times: Floats, step: float | None
    ) -> tuple[Floats, float, list[_Pass]]:
        """The values, any error left in them, and the passes that add up to their gradients."""
        people = self.people
        value = np.zeros((*times.shape, len(people.scheme.states)))
        value[..., people.state[profiles[0]]] = 0.0 if self.area else 1.0
        row, column = np.nonzero(times > 0)
        if not len(row):
            return value, 0.0, []
        profile, time = profiles[row], times[row, column]
        if self._is_exact:
            found = _Found(self._read(profile, time, 1.0).value, np.ones(len(time)), smooth=False)
        else:
            found = self._fixed(profile, time, step) if step else self._refine(profile, time)
        value[row, column] = _within_bounds(found.value, time if self.area else np.ones(len(time)))
        passes = []
        for size in np.unique([found.step, 2 * found.step]):
            weight = (found.step == size) * (1 + found.smooth / 3)
            weight -= (2 * found.step == size) * found.smooth / 3
            if people.width and len(own := np.flatnonzero(weight)):
                passes.append(_Pass(size, row[own], column[own], weight[own]))
        return value, found.solver_error, passes

    def _within_memory(
        self, profile: Ints, time: Floats, step: float, groups: Floats
    ) -> list[slice]:
        """Ranges of answers, sorted by profile, whose cohorts a backward pass can hold."""
        steps = self._grid(profile, time, step).edges.shape[1]
        own = sum(map(bool, self.plan.own.values()))
        first = np.append(True, np.diff(profile) != 0)
        sums = np.bincount(np.cumsum(first)).max() * groups.shape[1]
        cohorts = 2 * len(self.plan.exits) + own * steps // 2
        cost = first * cohorts * (steps + 4 * sums) + 4 * cohorts * sums
        return slices_by_cost(cost, _COHORTS_AT_ONCE, first)

    def lifetimes(self, profiles: Ints) -> Floats:
        """For each profile, a time by which next to nobody is left in a transient state."""
        scheme, shares = self.people.scheme, Solver(self.people, self.plan, area=False)
        found, horizon = np.full(len(profiles), np.inf), _SHORTEST_LIFE
        while np.isinf(found).any():
            gone = np.flatnonzero(np.isinf(found))
            quick, close = (horizon / steps for steps in _STEPS_TO_FIND_THE_END)
            # Those who move early may never leave; in one long step they would enter too late.
            early = 2.0 ** np.arange(np.log2(_SHORTEST_LIFE), np.log2(close), 0.5)
            for step, edges in ((quick, None), (close, early)):
                if len(gone):
                    at = np.full(len(gone), horizon)
                    reading = shares._read(profiles[gone], at, step, also=edges)
                    left = reading.value[:, scheme.is_transient]
                    gone = gone[left.sum(axis=1) < _ALL_GONE]
            found[gone] = horizon
            if horizon > LONGEST_LIFE:
                raise never_ends(scheme.transient[int(left.max(axis=0).argmax())])
            horizon *= np.sqrt(2)
        return found

    @property
    def _has_cohorts(self) -> bool:
        return any(self.plan.own.values())

    def _fixed(self, profile: Ints, time: Floats, step: float) -> _Found:
        if time.max() / step > (most := 4 * _MOST_STEPS[self._has_cohorts]):
            raise LexisError(
                f"step={step:g} takes {time.max() / step:,.0f} steps, and the limit for this model "
                f"is {most:,}. Give a longer step, or leave it out."
            )
        coarse, fine = (self._read(profile, time, size).value for size in (2 * step, step))
        return _Found(fine + (fine - coarse) / 3, np.full(len(time), step), smooth=True)

    def _refine(self, profile: Ints, time: Floats) -> _Found:
        """Halve each answer's step h until it is good enough.

        A pass gives v(h) = v + c h^2 + ..., so b(h) = v(h) + (v(h) - v(2h)) / 3 lacks that term.

        1. Start at the largest power of two that gives the time six steps. Those with the longest
           step go first, so that all with one step share a pass.
        2. The error is |v(h) - v(2h)|, and the drift |b(h) - b(2h)|; or else the entry error
           of the pass, if that is larger.
        3. Stop when the error is small; or when the drift is, and so much below the error that the
           series evidently holds; or at the most steps, and report what is left. With chained
           jumps no series holds and grids agree by chance, so the error is the larger of the last
           two, and counts only once the steps outnumber the jumps, whose edges all grids share.
           The edges of bands disturb the series too, so there both take the larger of the last two.
        4. Gradients need less accuracy: keep the longest step that is enough for them.
        """
        jumps, most = bool(self._jumps), _MOST_STEPS[self._has_cohorts]
        agreement = _AGREEMENT_WITH_JUMPS if jumps else _AGREEMENT
        steps = 2.0 ** np.floor(np.log2(time / _FEWEST_STEPS))
        latest, best = np.full((2, len(time), len(self.people.scheme.states)), np.nan)
        for_gradients, smooth, solver_error = np.zeros(len(time)), np.zeros(len(time), bool), 0.0
        chained, earlier = self._has_chained_jumps, np.zeros(len(time))
        banded, earlier_drift = any(rate.has_bands for rate in self._rates), np.zeros(len(time))
        fewest, is_alive = self._fewest_steps(profile, time), self.people.scheme.is_transient
        while (step := steps.max()) > 0:
            now = np.flatnonzero(steps == step)
            on_grid = Steps(self.people, self.plan, self._grid(profile[now], time[now], step))
            reading, entry_error = ForwardPass(on_grid, gradients=False).read(self.area)
            change = reading.value - latest[now]
            better = reading.value + change / 3
            # The time alive, since a horizon far beyond it would make any error look small.
            unit = reading.value[:, is_alive].sum(axis=1) if self.area else 1.0
            error = np.maximum(np.abs(change).max(axis=1) / unit, entry_error)
            drift = np.maximum(np.abs(better - best[now]).max(axis=1) / unit, entry_error)
            smooth[now] = (drift < error) & (error < _ROUGH_AGREEMENT) & (not jumps)
            is_rough_enough = jumps & (error < _ROUGH_AGREEMENT)
            if banded:
                drift, earlier_drift[now] = np.maximum(drift, earlier_drift[now]), drift
            if chained or banded:
                error, earlier[now] = np.maximum(error, earlier[now]), error
            agreed = (error < agreement) | (smooth[now] & (drift < agreement / 2))
            agreed &= time[now] / step >= fewest[now]
            done = agreed | (2 * time[now] / step > most)
            solver_error = max(solver_error, error.max(initial=0.0, where=done & ~agreed))
            enough = done | is_rough_enough
            settled = now[enough & (for_gradients[now] == 0)]
            for_gradients[settled] = np.where(smooth[settled], 2 * step, step)
            latest[now], best[now], steps[now] = reading.value, better, np.where(done, 0, step / 2)
        return _Found(best, for_gradients, not jumps, solver_error)

    def _read(
        self,
        profile: Ints,
        time: Floats,
        step: float,
        gradients: bool = False,
        also: Floats | None = None,
    ) -> Linearised:
        """One pass."""
        steps = Steps(self.people, self.plan, self._grid(profile, time, step, also))
        return ForwardPass(steps, gradients).read(self.area)[0]

    def _grid(
        self, profile: Ints, time: Floats, step: float, also: Floats | None = None
    ) -> StepGrid:
        """Equal steps, with the jumps and any further edges in `also`; or only the jumps."""
        profiles, row = np.unique(profile, return_inverse=True)
        reach = np.zeros(len(profiles))
        np.maximum.at(reach, row, time)
        regular = step * np.arange(1 if self._is_exact else np.ceil(reach.max() / step) + 1)
        edges = [np.tile(regular if also is None else np.append(regular, also), (len(profiles), 1))]
        instant = np.inf if self._is_exact else 0.0
        for scale, positions, tolerance in self._jumps:
            start = self.people.starts[scale][profiles]
            near = (positions > start.min()) & (positions < (start + reach).max() + 8 * tolerance)
            at = np.nan_to_num(
                (positions if np.isnan(start).any() else positions[near]) - start[:, None]
            )
            # Each jump gets a step of its own, so that those whom it moves meet it only once.
            edges += [at] if self._is_exact else [at, at - 8 * tolerance]
            instant = max(instant, 16 * tolerance)
        if self._lattice >= step:  # sums of tied times are tied too
            at = self._lattice * np.arange(1, reach.max() / self._lattice + 1)
            edges.append(np.tile(np.append(at, at - instant / 2), (len(profiles), 1)))
        return StepGrid(profiles, _tidy(np.hstack(edges), reach[:, None]), row, time, instant)

    @cached_property
    def _rates(self) -> list[Rate]:
        return [self.people.rates[k] for exits in self.plan.exits.values() for k in exits]

    @cached_property
    def _jumps(self) -> list[tuple[str, Floats, float]]:
        most = _ALL_JUMPS if self.people.scheme.is_product else _MOST_JUMPS[self._has_cohorts]
        return [found for rate in self._rates if (found := rate.jumps(most))]

    @cached_property
    def _has_chained_jumps(self) -> bool:
        """Whether jumps on a time since entry lead on, so that their times add up off the grid."""
        people, plan = self.people, self.plan
        return any(
            jumps[0] in plan.own[s] and people.scheme.arrivals[k] in plan.exits
            for s, exits in plan.exits.items()
            for k in exits
            if (jumps := people.rates[k].jumps(1))
        )

    @cached_property
    def _lattice(self) -> float:
        """The unit to which the times of chained jumps are rounded, or 0."""
        if not self._has_chained_jumps:
            return 0.0
        own = set().union(*self.plan.own.values())
        jumps = [found for found in self._jumps if found[0] in own]
        positions = np.sort(np.concatenate([[0.0], *(at for _, at, _ in jumps)]))
        tolerance, gaps = max(found[2] for found in jumps), np.diff(positions)
        for unit in gaps[gaps > tolerance].min(initial=positions[-1]) / np.arange(1, 13):
            if (np.abs(positions - unit * np.round(positions / unit)) <= tolerance).all():
                return float(unit)
        return 0.0

    def _fewest_steps(self, profile: Ints, time: Floats) -> Floats:
        """Grids may agree by chance while a step spans several chained jumps or table bands."""

        def passed(edges: Iterable[tuple[Any, ...]]) -> Floats:
            total = np.zeros(len(time))
            for scale, at, *_ in edges:
                start = self.people.starts[scale][profile]
                total += np.searchsorted(at, start + time) - np.searchsorted(at, start)
            return total

        jumps = passed(self._jumps if self._has_chained_jumps else ())
        fewest = 2 * np.minimum(jumps, _MOST_STEPS[True] // 4)
        for table in (rate.reference for rate in self._rates if isinstance(rate, TableRate)):
            bands = np.minimum(passed(table.breaks.items()), _MOST_STEPS[self._has_cohorts] // 8)
            fewest = np.maximum(fewest, bands)
        return fewest

    @cached_property
    def _is_exact(self) -> bool:
        """Whether all that happens is at jumps that have steps of their own: one pass will do."""
        every = [rate.jumps(_ALL_JUMPS) for rate in self._rates]
        if self._has_cohorts or not all(every):
            return False
        return sum(len(own[1]) for own in every if own) == sum(len(own[1]) for own in self._jumps)


def never_ends(state: object) -> LexisError:
    """The error for an infinite horizon that some people never reach the end of."""
    return LexisError(
        f"Some people are still in {listing([state])} after a time of {LONGEST_LIFE:.0e}: its "
        "rates are 0, or fall away, so the lifetime has no finite mean. Give a finite horizon."
    )


def _tidy(edges: Floats, reach: Floats) -> Floats:
    """Each row's distinct edges from 0 to its reach, padded with the reach."""
    edges = np.sort(np.clip(np.hstack([edges, reach]), 0, reach), axis=1)
    edges[:, 1:] = np.where(np.diff(edges, axis=1) > 0, edges[:, 1:], reach)
    edges.sort(axis=1)
    return edges[:, : (edges < reach).sum(axis=1).max() + 1]


def _within_bounds(values: Floats, total: Floats) -> Floats:
    """Extrapolation can take a value near 0 just below it."""
    values = np.maximum(values, 0.0)
    scaled: Floats = values * (total / values.sum(axis=1))[:, None]
    return np.minimum(scaled, total[:, None])
