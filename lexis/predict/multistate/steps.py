"""A grid's steps, and the chances of staying and leaving in each.

Those who enter a state during a step form a cohort, taken to enter at its middle. Over a step, a
cohort with the cumulative rates H_k, of sum A, stays with probability exp(-A) and leaves by k with
probability H_k (1 - exp(-A)) / A. In the product form, a jump is left by k with probability H_k.
Where no rate depends on the time since entry, a state's cohorts merge.

A *lane* is one step of one profile. A time that is asked for has a lane of its own, from the grid
point before it, on which nothing later builds. So it changes no other value.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints, expand_ranges, sum_by
from lexis.core.chunks import slices_by_cost
from lexis.predict.multistate.scheme import SolvingPlan
from lexis.predict.multistate.starts import Population
from lexis.predict.rate_model import LARGEST_RATE, Rate, Stays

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
class Lanes:
    """Lanes in order of step; within one, the grid's own come first. `asked` is -1 for those."""

    step: Ints
    row: Ints
    asked: Ints
    begin: Floats
    end: Floats


@dataclass(frozen=True)
class Chances:
    """One state's n cohorts over a run of lanes: those of lane i are `bounds[i]:bounds[i + 1]`.

    With the (exits, n) cumulative rates `rates`, a cohort leaves by each with the probability
    `rates * factor`. By their sum, `bend` is the derivative of `factor`, and `fall` that of
    `-stay`. `slopes` are the derivatives of `rates` by the parameters.
    """

    bounds: Ints
    stays: Stays
    rates: Floats
    stay: Floats
    fall: Floats
    factor: Floats
    bend: Floats
    leave: Floats
    slopes: list[Floats | None]

    def of(self, part: slice) -> slice:
        """The cohorts of some lanes."""
        return slice(self.bounds[part.start], self.bounds[part.stop])


@dataclass(frozen=True)
class Block:
    """Some steps: the lanes of each, among all (`runs`) and among the block's own (`parts`).

    Entrants may move on within a step. `onward` (lanes, states, states) turns what the older
    cohorts send to each state into all the entries to it.
    """

    runs: list[slice]
    parts: list[slice]
    chances: Mapping[int, Chances]
    onward: Floats


class Steps:
    """The lanes of a grid. Their chances are worked out in blocks, which bounds the memory."""

    def __init__(self, people: Population, plan: SolvingPlan, grid: StepGrid) -> None:
        self.people, self.plan, self.grid = people, plan, grid
        self.size, self.n_states = len(grid.profiles), len(people.scheme.states)
        self._entries = grid.entry(grid.edges[:, :-1], grid.edges[:, 1:])
        self.arrivals = {
            s: np.eye(self.n_states)[[people.scheme.arrivals[k] for k in exits]]
            for s, exits in plan.exits.items()
        }
        self._entered = {people.scheme.arrivals[k] for own in plan.exits.values() for k in own}
        self.lanes = self._lanes()
        self._counts = np.bincount(self.lanes.step)
        self._bounds = np.append(0, np.cumsum(self._counts)).tolist()

    def in_blocks(self, width: int) -> list[slice]:
        """Ranges of steps that fit in memory, with so many derivatives for each cohort."""
        own = sum(map(bool, self.plan.own.values()))
        stays = self._counts * (2 * len(self.plan.exits) + own * np.arange(len(self._counts)))
        return slices_by_cost(stays * (_NUMBERS_PER_STAY + width), _NUMBERS_AT_ONCE)

    def block(self, steps: slice, gradients: bool = False) -> Block:
        """The chances in a range of steps."""
        bounds = self._bounds[steps.start : steps.stop + 1]
        first, stop = bounds[0], bounds[-1]
        chances = {s: self._chances(s, slice(first, stop), gradients) for s in self.plan.exits}
        onward = np.tile(np.eye(self.n_states), (stop - first, 1, 1))
        entrants = {s: own.bounds[1:] - 1 for s, own in chances.items()}
        busy = np.flatnonzero(sum(chances[s].rates[:, own].sum(0) for s, own in entrants.items()))
        moving = np.zeros((len(busy), self.n_states, self.n_states))
        for s, own in entrants.items():
            moving[:, :, s] = chances[s].leave[own[busy]]
        onward[busy] = np.linalg.inv(np.eye(self.n_states) - _NEVER_SINGULAR * moving)
        runs = [slice(low, high) for low, high in pairwise(bounds)]
        parts = [slice(run.start - first, run.stop - first) for run in runs]
        return Block(runs, parts, chances, onward)

    def spans(self, run: slice) -> tuple[Floats, Floats]:
        """(lanes, 1, 1) The time for which the occupancy at each begin, and each end, stands."""
        length = (self.lanes.end[run] - self.lanes.begin[run])[:, None, None]
        return (length, 0 * length) if np.isinf(self.grid.instant) else (length / 2, length / 2)

    def _lanes(self) -> Lanes:
        grid = self.grid
        size, steps = self._entries.shape
        before = _steps_before(grid)
        step = np.concatenate([np.repeat(np.arange(steps), size), before])
        order = np.argsort(step, kind="stable")
        row = np.concatenate([np.tile(np.arange(size), steps), grid.row])[order]
        asked = np.maximum(order - size * steps, -1)
        end = np.concatenate([grid.edges[:, 1:].T.ravel(), grid.time])[order]
        return Lanes(step[order], row, asked, grid.edges[row, step[order]], end)

    def _stays(self, state: int, run: slice) -> tuple[Ints, Stays]:
        """The first occupants, any cohorts of earlier steps, and the entrants of each lane."""
        lanes = self.lanes
        own, step = self.plan.own[state], lanes.step[run]
        counts = 2 + (step if own else np.zeros_like(step))
        lane, cohort = expand_ranges(np.zeros_like(counts), counts)
        bounds = np.append(0, np.cumsum(counts))
        row, begin, end = lanes.row[run][lane], lanes.begin[run][lane], lanes.end[run][lane]
        entrants = bounds[1:] - 1
        begin[entrants] = self.grid.entry(lanes.begin[run], lanes.end[run])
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
        return bounds, Stays(profile, starts, duration)

    def _chances(self, state: int, run: slice, gradients: bool) -> Chances:
        bounds, stays = self._stays(state, run)
        lasting = np.flatnonzero(stays.duration > 0)
        some = stays.select(lasting)
        parts = [
            _cumulative(self.people.rates[k], some, lasting, len(stays), gradients)
            for k in self.plan.exits[state]
        ]
        rates = np.array([total for total, _ in parts])
        total = np.maximum(rates.sum(axis=0), 1e-100)
        chances = _exponential(total)
        if self.people.scheme.is_product:
            jump: Bools = stays.duration <= self.grid.instant
            chances = tuple(np.where(jump, _product(total), chances))
        stay, fall, factor, bend = chances
        leave = (rates * factor).T @ self.arrivals[state]
        slopes = [own for _, own in parts]
        return Chances(bounds, stays, rates, stay, fall, factor, bend, leave, slopes)


def _exponential(total: Floats) -> tuple[Floats, ...]:
    """`stay`, `fall`, `factor` and `bend` of rates that compete throughout a step."""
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
    rate: Rate, stays: Stays, place: Ints, size: int, gradients: bool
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


# MERGED One pass of the solver over a grid, with the derivatives by all parameters if they are
# wanted.


@dataclass(frozen=True)
class Marched:
    """For each time asked for: (times, states) values and (times, states, parameters) gradients.

    `haste` is large if stays were too short for the steps: two grids may then agree, wrongly.
    """

    value: Floats
    gradient: Floats
    haste: Floats


class March:
    """Carries everybody forward. Arrays have a lane, or a profile, in each row.

    If `masses` is given, it gains each step's (lanes, cohorts) sizes in every transient state.
    """

    def __init__(
        self, steps: Steps, gradients: bool, masses: list[dict[int, Floats]] | None = None
    ) -> None:
        self._steps, self._people, self._plan = steps, steps.people, steps.plan
        self._width, self._masses = steps.people.width if gradients else 0, masses
        # The last axis holds the value, and then its derivatives.
        self._share: Floats = np.zeros((steps.size, steps.n_states, 1 + self._width))
        self._share[:, steps.people.state[steps.grid.profiles[0]], 0] = 1.0
        self._area = np.zeros_like(self._share)
        self._cohorts = {s: self._share[:, s, None].copy() for s in steps.plan.exits}
        self._haste: Floats = np.zeros(steps.size)

    def read(self, area: bool) -> Marched:
        """The occupancy at the times asked for, or the area under it."""
        steps, size, lanes = self._steps, self._steps.size, self._steps.lanes
        found = np.empty((len(steps.grid.time), *self._share.shape[1:]))
        haste = np.empty(len(found))
        for some in steps.in_blocks(self._width):
            block = steps.block(some, bool(self._width))
            for run, part in zip(block.runs, block.parts, strict=True):
                row, asked = lanes.row[run], lanes.asked[run][size:]
                share, hasty = self._advance(row, block, part)
                if area:
                    early, late = steps.spans(run)
                    total = self._area[row] + early * self._share[row] + late * share
                    self._area = total[:size]
                if len(asked):
                    found[asked], haste[asked] = (total if area else share)[size:], hasty[size:]
                self._share, self._haste = share[:size], hasty[:size]
        return Marched(found[..., 0], found[..., 1:], haste)

    def _advance(self, row: Ints, block: Block, part: slice) -> tuple[Floats, Floats]:
        """Take one step on some lanes. Returns the occupancy at their ends, and the haste.

        Let m_c be the size of cohort c, with the chances s_c to stay and l_cj to leave for state j,
        and let L_ji be the chance that an entrant to i goes on to j within the step.

        1. The old cohorts send the flow f_j = sum of m_c l_cj.
        2. The entries solve e = f + L e, so e = `onward` f. They are the new cohorts.
        3. Each cohort becomes m_c s_c. A transient state's share is the sum of its cohorts, and an
           absorbing one gains e_j.

        Derivatives ride along on the last axis, as all of this is linear in m. To them step 1 adds
        the sum of m_c dl_cj over old and new cohorts, with dl = dH factor + H bend dA, and step 3
        takes away m_c fall dA. The haste, e (1 - s)^3, measures those who move on too quickly for
        one entry time to stand for them.
        """
        size, lanes = len(self._share), len(row)
        chances, onward = block.chances, block.onward
        runs = {s: c.of(part) for s, c in chances.items()}
        old = {
            s: cohorts if lanes == size else cohorts[row] for s, cohorts in self._cohorts.items()
        }
        flow = np.zeros((lanes, *self._share.shape[1:]))
        for s, c in chances.items():
            flow += (
                c.leave[runs[s]].reshape(lanes, -1, flow.shape[1])[:, :-1].swapaxes(1, 2) @ old[s]
            )
        if self._width:
            entering = (onward[part] @ flow[..., :1])[..., 0]
            mass = {s: np.hstack([old[s][..., 0], entering[:, s, None]]) for s in chances}
            for s, c in chances.items():
                self._add_direct_effects(flow, s, c, runs[s], mass[s])
        entries = onward[part] @ flow
        if self._masses is not None:
            self._masses.append({s: np.hstack([old[s][..., 0], entries[:, s]]) for s in chances})
        share, haste = self._share[row] + entries, self._haste[row]
        for s, c in chances.items():
            stay = c.stay[runs[s]].reshape(lanes, -1)
            cohorts = np.concatenate([old[s], entries[:, s, None]], axis=1)
            cohorts *= stay[..., None]
            for _, place, slopes in self._slopes(s, c, runs[s], lanes):
                falling = mass[s] * c.fall[runs[s]].reshape(lanes, -1)
                cohorts[..., place] -= falling[..., None] * slopes
            share[:, s] = (
                cohorts.sum(axis=1) if self._plan.own[s] else cohorts[:, 0] + cohorts[:, 1]
            )
            haste = np.maximum(haste, entries[:, s, 0] * (1 - stay[:, -1]) ** 3)
            self._cohorts[s] = cohorts[:size] if self._plan.own[s] else share[:size, s, None]
        return share, haste

    def _add_direct_effects(
        self, flow: Floats, state: int, chances: Chances, run: slice, mass: Floats
    ) -> None:
        """Add the derivatives of the flows out of a state, were its cohorts' sizes fixed."""
        arrivals, mass = self._steps.arrivals[state], mass.ravel()
        shared = (chances.rates[:, run] * (chances.bend[run] * mass)).T @ arrivals
        direct = (chances.factor[run] * mass)[:, None]
        for exit, block, slopes in self._slopes(state, chances, run, len(flow)):
            weights = (shared + direct * arrivals[exit]).reshape(len(flow), -1, flow.shape[1])
            flow[..., block] += weights.swapaxes(1, 2) @ slopes

    def _slopes(
        self, state: int, chances: Chances, run: slice, lanes: int
    ) -> Iterator[tuple[int, slice, Floats]]:
        """Each exit with parameters, their place, and (lanes, cohorts, parameters) derivatives."""
        for exit, slopes in enumerate(chances.slopes):
            if slopes is not None:
                first, width = (
                    1 + self._people.offsets[self._plan.exits[state][exit]],
                    len(slopes.T),
                )
                yield exit, slice(first, first + width), slopes[run].reshape(lanes, -1, width)
