"""A grid's steps, and the probabilities of staying and leaving in each.

Those who enter a state during a step form a cohort, taken to enter at its middle. Over a step, a
cohort with the cumulative rates H_k, of sum A, stays with probability exp(-A) and leaves by k with
probability H_k (1 - exp(-A)) / A. In the product form, a jump is left by k with probability H_k.
Where no rate depends on the time since entry, a state's cohorts merge.

An *interval* is one step of one profile. A time that is asked for has an interval of its own, from
the grid point before it, on which nothing later builds. So it changes no other value.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints, expand_ranges, sum_by
from lexis.core.chunks import slices_by_cost
from lexis.predict.multistate.scheme import SolvingPlan
from lexis.predict.multistate.starts import Population
from lexis.predict.rate_model import LARGEST_RATE, Rate, Sojourns

_NUMBERS_AT_ONCE = 1_500_000
_NUMBERS_PER_STAY = 30
_NEVER_SINGULAR = 1 - 1e-13
_EVERYBODY = 1 + 1e-9  # jumps that add up to 1 but for rounding


@dataclass(frozen=True)
class StepGrid:
    """The steps of some profiles with one starting state, and the times asked of them.

    Attributes
    ----------
    edges
        (profiles, steps + 1), rising from 0; a profile with fewer steps repeats its last edge.
    row, time
        For each time asked for, its row in `edges` and the time, which is above 0.
    instant
        A step this short holds a jump of a cumulative rate, and its entrants enter at its end.
        It is infinite if nothing happens between the edges.
    """

    profiles: Ints
    edges: Floats
    row: Ints
    time: Floats
    instant: float

    def entry(self, begin: Floats, end: Floats) -> Floats:
        """When the entrants of steps are taken to enter."""
        return np.where(end - begin <= self.instant, end, (begin + end) / 2)


@dataclass(frozen=True)
class Intervals:
    """In order of step; within one, the grid's own come first. `asked` is -1 for those."""

    step: Ints
    row: Ints
    asked: Ints
    begin: Floats
    end: Floats


@dataclass(frozen=True)
class ExitProbabilities:
    """One state's n cohorts over some intervals: those of the ith are `bounds[i]:bounds[i + 1]`.

    With the (exits, n) cumulative rates `rates`, a cohort leaves by each with the probability
    `rates * factor`. By their sum, `d_factor` is the derivative of `factor`, and `d_leave` that of
    `1 - stay`. `leave` (n, states) adds the exits up by destination. `slopes` are the derivatives
    of `rates` by the parameters.
    """

    bounds: Ints
    stays: Sojourns
    rates: Floats
    stay: Floats
    d_leave: Floats
    factor: Floats
    d_factor: Floats
    leave: Floats
    slopes: list[Floats | None]

    def of(self, part: slice) -> slice:
        """The cohorts of some intervals."""
        return slice(self.bounds[part.start], self.bounds[part.stop])


@dataclass(frozen=True)
class StepBlock:
    """Some steps: the intervals of each, among all (`runs`) and among the block's own (`parts`).

    Entrants may move on within a step. `onward` (intervals, states, states) turns what the older
    cohorts send to each state into all the entries to it.
    """

    runs: list[slice]
    parts: list[slice]
    leaving: Mapping[int, ExitProbabilities]
    onward: Floats


class Steps:
    """The intervals of a grid. Their probabilities come in blocks, which bounds the memory."""

    def __init__(self, people: Population, plan: SolvingPlan, grid: StepGrid) -> None:
        self.people, self.plan, self.grid = people, plan, grid
        self.size, self.n_states = len(grid.profiles), len(people.scheme.states)
        self._entries = grid.entry(grid.edges[:, :-1], grid.edges[:, 1:])
        self.arrivals = {
            s: np.eye(self.n_states)[[people.scheme.arrivals[k] for k in exits]]
            for s, exits in plan.exits.items()
        }
        self._entered = {people.scheme.arrivals[k] for own in plan.exits.values() for k in own}
        self.intervals = self._intervals()
        self._counts = np.bincount(self.intervals.step)
        self._bounds = np.append(0, np.cumsum(self._counts)).tolist()

    def in_blocks(self, width: int) -> list[slice]:
        """Ranges of steps that fit in memory, with so many derivatives for each cohort."""
        own = sum(map(bool, self.plan.own.values()))
        stays = self._counts * (2 * len(self.plan.exits) + own * np.arange(len(self._counts)))
        return slices_by_cost(stays * (_NUMBERS_PER_STAY + width), _NUMBERS_AT_ONCE)

    def block(self, steps: slice, gradients: bool = False) -> StepBlock:
        """The probabilities in a range of steps."""
        bounds = self._bounds[steps.start : steps.stop + 1]
        first, stop = bounds[0], bounds[-1]
        leaving = {s: self._leaving(s, slice(first, stop), gradients) for s in self.plan.exits}
        onward = np.tile(np.eye(self.n_states), (stop - first, 1, 1))
        entrants = {s: own.bounds[1:] - 1 for s, own in leaving.items()}
        busy = np.flatnonzero(sum(leaving[s].rates[:, own].sum(0) for s, own in entrants.items()))
        moving = np.zeros((len(busy), self.n_states, self.n_states))
        for s, own in entrants.items():
            moving[:, :, s] = leaving[s].leave[own[busy]]
        onward[busy] = np.linalg.inv(np.eye(self.n_states) - _NEVER_SINGULAR * moving)
        runs = [slice(low, high) for low, high in pairwise(bounds)]
        parts = [slice(run.start - first, run.stop - first) for run in runs]
        return StepBlock(runs, parts, leaving, onward)

    def spans(self, run: slice) -> tuple[Floats, Floats]:
        """(intervals, 1, 1) The weights of the occupancy at both ends, in the area under it."""
        length = (self.intervals.end[run] - self.intervals.begin[run])[:, None, None]
        return (length, 0 * length) if np.isinf(self.grid.instant) else (length / 2, length / 2)

    def _intervals(self) -> Intervals:
        grid = self.grid
        size, steps = self._entries.shape
        before = _steps_before(grid)
        step = np.concatenate([np.repeat(np.arange(steps), size), before])
        order = np.argsort(step, kind="stable")
        row = np.concatenate([np.tile(np.arange(size), steps), grid.row])[order]
        asked = np.maximum(order - size * steps, -1)
        end = np.concatenate([grid.edges[:, 1:].T.ravel(), grid.time])[order]
        return Intervals(step[order], row, asked, grid.edges[row, step[order]], end)

    def _stays(self, state: int, run: slice) -> tuple[Ints, Sojourns]:
        """The first occupants, any cohorts of earlier steps, and the entrants of each interval."""
        intervals = self.intervals
        own, step = self.plan.own[state], intervals.step[run]
        counts = 2 + (step if own else np.zeros_like(step))
        interval, cohort = expand_ranges(np.zeros_like(counts), counts)
        bounds = np.append(0, np.cumsum(counts))
        row, begin, end = (
            intervals.row[run][interval],
            intervals.begin[run][interval],
            intervals.end[run][interval],
        )
        entrants = bounds[1:] - 1
        begin[entrants] = self.grid.entry(intervals.begin[run], intervals.end[run])
        profile, rates = self.grid.profiles[row], self.people.rates
        used = {scale for k in self.plan.exits[state] for scale in rates[k].scales}
        starts = {scale: self.people.starts[scale][profile] + begin for scale in used}
        if own:
            spent = begin - self._entries[row, cohort - 1]
            spent[entrants] = 0.0
            starts |= {scale: np.where(cohort > 0, spent, starts[scale]) for scale in own}
        duration = end - begin
        if own and state != self.people.state[profile[0]]:
            duration[bounds[:-1]] = 0.0  # nobody is there from the start
        if state not in self._entered:
            duration[entrants] = 0.0
        return bounds, Sojourns(profile, starts, duration)

    def _leaving(self, state: int, run: slice, gradients: bool) -> ExitProbabilities:
        bounds, stays = self._stays(state, run)
        lasting = np.flatnonzero(stays.duration > 0)
        some = stays.select(lasting)
        parts = [
            _cumulative(self.people.rates[k], some, lasting, len(stays), gradients)
            for k in self.plan.exits[state]
        ]
        rates = np.array([total for total, _ in parts])
        total = np.maximum(rates.sum(axis=0), 1e-100)
        form = _exponential(total)
        if self.people.scheme.is_product:
            jump: Bools = stays.duration <= self.grid.instant
            form = tuple(np.where(jump, _product(total), form))
        stay, d_leave, factor, d_factor = form
        leave = (rates * factor).T @ self.arrivals[state]
        slopes = [own for _, own in parts]
        return ExitProbabilities(
            bounds, stays, rates, stay, d_leave, factor, d_factor, leave, slopes
        )


def _exponential(total: Floats) -> tuple[Floats, ...]:
    """`stay`, `d_leave`, `factor` and `d_factor` of rates that compete throughout a step."""
    stay, factor = np.exp(-total), -np.expm1(-total) / total
    return stay, stay, factor, np.where(total < 1e-5, total / 3 - 0.5, (stay - factor) / total)


def _product(total: Floats) -> tuple[Floats, ...]:
    """The same of jumps that are probabilities. If they pass 1, all leave, in proportion."""
    over, factor = total > _EVERYBODY, 1 / np.maximum(total, 1.0)
    stay = np.maximum(1 - total, 0.0)
    return stay, np.where(over, 0.0, 1.0), factor, np.where(over, -(factor**2), 0.0)


def _steps_before(grid: StepGrid) -> Ints:
    """The step in which each time asked for falls, by bisection in its own row of edges."""
    low, high = np.zeros_like(grid.row), np.full_like(grid.row, grid.edges.shape[1] - 1)
    while (high - low > 1).any():
        middle = (low + high) // 2
        passed = grid.edges[grid.row, middle] < grid.time
        low, high = np.where(passed, middle, low), np.where(passed, high, middle)
    return low


def _cumulative(
    rate: Rate, stays: Sojourns, place: Ints, size: int, gradients: bool
) -> tuple[Floats, Floats | None]:
    """Each stay's cumulative rate, at its `place` among `size`, and (size, parameters) slopes."""
    if not len(stays):
        return np.zeros(size), None
    if rate.is_stepwise and not gradients:
        with np.errstate(invalid="ignore", over="ignore"):
            totals = rate.totals(stays)
        if (totals < LARGEST_RATE).all():  # else the increments tell what is wrong
            return sum_by(place, totals, size), None
    parts = rate.increments(stays)
    place = place[parts.stay]
    sizes = np.minimum(parts.size, LARGEST_RATE)
    total = sum_by(place, sizes, size)
    if not gradients or parts.slopes is None:
        return total, None
    slopes = np.empty((size, rate.levels + rate.coefficients))
    by_level = sum_by(
        place * rate.levels + rate.level_of(parts.slopes.slot), sizes, size * rate.levels
    )
    slopes[:, : rate.levels] = by_level.reshape(size, -1)
    slopes[:, rate.levels :] = sum_by(place, parts.slopes.columns * sizes, size).T
    return total, slopes
