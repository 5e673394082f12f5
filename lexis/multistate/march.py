"""One pass of the solver over a grid, with the derivatives by all parameters if they are wanted.

Those who enter a state during a step form a cohort, taken to enter at its middle. Over a step, a
cohort with the cumulative rates H_k, of sum A, stays with probability exp(-A) and leaves by k with
probability H_k (1 - exp(-A)) / A. Entrants may move on within the same step, so a step's entries
solve a small linear system. Where no rate depends on the time since entry, a state's cohorts merge.

A *lane* is one step of one profile. A time that is asked for has a lane of its own, from the grid
point before it, on which nothing later builds. So it changes no other value.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from lexis.core.arrays import Floats, Ints, expand_ranges, sum_by
from lexis.core.chunks import slices_by_cost
from lexis.models.predict.rate import LARGEST_RATE, Rate, Stays
from lexis.multistate.population import Population
from lexis.multistate.scheme import SolvingPlan

_NUMBERS_AT_ONCE = 1_500_000
_NUMBERS_PER_STAY = 30
_NEVER_SINGULAR = 1 - 1e-13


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
class Marched:
    """For each time asked for: (times, states) values and (times, states, parameters) gradients.

    `haste` is large if stays were too short for the steps: two grids may then agree, wrongly.
    """

    value: Floats
    gradient: Floats
    haste: Floats


@dataclass(frozen=True)
class _Lanes:
    """Lanes in order of step; within one, the grid's own come first. `asked` is -1 for those."""

    step: Ints
    row: Ints
    asked: Ints
    begin: Floats
    end: Floats


@dataclass(frozen=True)
class _Chances:
    """One state's n cohorts over a run of lanes: those of lane i are `bounds[i]:bounds[i + 1]`.

    With the (exits, n) cumulative rates `rates`, a cohort leaves by each with the probability
    `rates * factor`. `bend` is the derivative of `factor`, and `slopes` those of `rates`.
    """

    bounds: Ints
    rates: Floats
    stay: Floats
    factor: Floats
    bend: Floats
    leave: Floats
    slopes: list[Floats | None]


class March:
    """Carries everybody forward. Arrays have a lane, or a profile, in each row."""

    def __init__(
        self, people: Population, plan: SolvingPlan, grid: StepGrid, gradients: bool
    ) -> None:
        self._people, self._plan, self._grid = people, plan, grid
        self._width = people.width if gradients else 0
        size, n_states = len(grid.profiles), len(people.scheme.states)
        self._entries = grid.entry(grid.edges[:, :-1], grid.edges[:, 1:])
        self._arrivals = {
            s: np.eye(n_states)[[people.scheme.arrivals[k] for k in exits]]
            for s, exits in plan.exits.items()
        }
        # The last axis holds the value, and then its derivatives.
        self._share: Floats = np.zeros((size, n_states, 1 + self._width))
        self._share[:, people.state[grid.profiles[0]], 0] = 1.0
        self._area = np.zeros_like(self._share)
        self._cohorts = {s: self._share[:, s, None].copy() for s in plan.exits}
        self._haste: Floats = np.zeros(size)

    def read(self, area: bool) -> Marched:
        """The occupancy at the times asked for, or the area under it."""
        size, lanes = len(self._grid.profiles), self._lanes()
        found = np.empty((len(self._grid.time), *self._share.shape[1:]))
        haste = np.empty(len(found))
        for run, chances, onward, part in self._steps(lanes):
            row, asked = lanes.row[run], lanes.asked[run][size:]
            share, hasty = self._advance(row, chances, onward, part)
            if area:
                length = (lanes.end[run] - lanes.begin[run])[:, None, None]
                total = self._area[row] + length / 2 * (self._share[row] + share)
                self._area = total[:size]
            found[asked], haste[asked] = (total if area else share)[size:], hasty[size:]
            self._share, self._haste = share[:size], hasty[:size]
        return Marched(found[..., 0], found[..., 1:], haste)

    def _lanes(self) -> _Lanes:
        grid = self._grid
        size, steps = self._entries.shape
        before = _steps_before(grid)
        step = np.concatenate([np.repeat(np.arange(steps), size), before])
        order = np.argsort(step, kind="stable")
        row = np.concatenate([np.tile(np.arange(size), steps), grid.row])[order]
        asked = np.maximum(order - size * steps, -1)
        end = np.concatenate([grid.edges[:, 1:].T.ravel(), grid.time])[order]
        return _Lanes(step[order], row, asked, grid.edges[row, step[order]], end)

    def _steps(
        self, lanes: _Lanes
    ) -> Iterator[tuple[slice, Mapping[int, _Chances], Floats, slice]]:
        """Each step's lanes, and their place among the chances, which are worked out in blocks."""
        counts = np.bincount(lanes.step)
        bounds = np.append(0, np.cumsum(counts)).tolist()
        own = sum(map(bool, self._plan.own.values()))
        stays = counts * (2 * len(self._plan.exits) + own * np.arange(len(counts)))
        for block in slices_by_cost(stays * (_NUMBERS_PER_STAY + self._width), _NUMBERS_AT_ONCE):
            first, stop = bounds[block.start], bounds[block.stop]
            chances = {s: self._chances(s, lanes, slice(first, stop)) for s in self._plan.exits}
            n_states = self._share.shape[1]
            moving = np.zeros((stop - first, n_states, n_states))
            for s, of_state in chances.items():
                moving[:, :, s] = of_state.leave[of_state.bounds[1:] - 1]
            onward = np.linalg.inv(np.eye(n_states) - _NEVER_SINGULAR * moving)
            for j in range(block.start, block.stop):
                low, high = bounds[j], bounds[j + 1]
                yield slice(low, high), chances, onward, slice(low - first, high - first)

    def _stays(self, state: int, lanes: _Lanes, run: slice) -> tuple[Ints, Stays]:
        """The first occupants, any cohorts of earlier steps, and the entrants of each lane."""
        own, step = self._plan.own[state], lanes.step[run]
        counts = 2 + (step if own else np.zeros_like(step))
        lane, cohort = expand_ranges(np.zeros_like(counts), counts)
        bounds = np.append(0, np.cumsum(counts))
        row, begin, end = lanes.row[run][lane], lanes.begin[run][lane], lanes.end[run][lane]
        entrants = bounds[1:] - 1
        begin[entrants] = self._grid.entry(lanes.begin[run], lanes.end[run])
        profile, rates = self._grid.profiles[row], self._people.rates
        used = {scale for k in self._plan.exits[state] for scale in rates[k].scales}
        starts = {scale: self._people.starts[scale][profile] + begin for scale in used}
        if own:
            spent = begin - self._entries[row, cohort - 1]
            spent[entrants] = 0.0
            starts |= {scale: np.where(cohort > 0, spent, starts[scale]) for scale in own}
        duration = end - begin
        if own and state != self._people.state[profile[0]]:
            duration[bounds[:-1]] = 0.0  # nobody is there from the start
        return bounds, Stays(profile, starts, duration)

    def _chances(self, state: int, lanes: _Lanes, run: slice) -> _Chances:
        bounds, stays = self._stays(state, lanes, run)
        lasting = np.flatnonzero(stays.duration > 0)
        some = stays.select(lasting)
        parts = [
            _cumulative(self._people.rates[k], some, lasting, len(stays), bool(self._width))
            for k in self._plan.exits[state]
        ]
        rates = np.array([total for total, _ in parts])
        total = np.maximum(rates.sum(axis=0), 1e-100)
        stay, factor = np.exp(-total), -np.expm1(-total) / total
        bend = np.where(total < 1e-5, total / 3 - 0.5, (stay - factor) / total)
        leave = (rates * factor).T @ self._arrivals[state]
        return _Chances(bounds, rates, stay, factor, bend, leave, [slopes for _, slopes in parts])

    def _advance(
        self, row: Ints, chances: Mapping[int, _Chances], onward: Floats, part: slice
    ) -> tuple[Floats, Floats]:
        """Take one step on some lanes. Returns the occupancy at their ends, and the haste.

        Let m_c be the size of cohort c, with the chances s_c to stay and l_cj to leave for state j,
        and let L_ji be the chance that an entrant to i goes on to j within the step.

        1. The old cohorts send the flow f_j = sum of m_c l_cj.
        2. The entries solve e = f + L e, so e = `onward` f. They are the new cohorts.
        3. Each cohort becomes m_c s_c. A transient state's share is the sum of its cohorts, and an
           absorbing one gains e_j.

        Derivatives ride along on the last axis, as all of this is linear in m. To them step 1 adds
        the sum of m_c dl_cj over old and new cohorts, with dl = dH factor + H bend dA, and step 3
        takes away m_c s_c dA. The haste, e (1 - s)^3, measures those who move on too quickly for
        one entry time to stand for them.
        """
        size, lanes = len(self._share), len(row)
        runs = {s: slice(c.bounds[part.start], c.bounds[part.stop]) for s, c in chances.items()}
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
        share, haste = self._share[row] + entries, self._haste[row]
        for s, c in chances.items():
            stay = c.stay[runs[s]].reshape(lanes, -1)
            cohorts = np.concatenate([old[s], entries[:, s, None]], axis=1)
            for _, block, slopes in self._slopes(s, c, runs[s], lanes):
                cohorts[..., block] -= mass[s][..., None] * slopes
            share[:, s] = (stay[:, None] @ cohorts)[:, 0]
            haste = np.maximum(haste, entries[:, s, 0] * (1 - stay[:, -1]) ** 3)
            kept = cohorts[:size] * stay[:size, :, None] if self._plan.own[s] else None
            self._cohorts[s] = share[:size, s, None] if kept is None else kept
        return share, haste

    def _add_direct_effects(
        self, flow: Floats, state: int, chances: _Chances, run: slice, mass: Floats
    ) -> None:
        """Add the derivatives of the flows out of a state, were its cohorts' sizes fixed."""
        arrivals, mass = self._arrivals[state], mass.ravel()
        shared = (chances.rates[:, run] * (chances.bend[run] * mass)).T @ arrivals
        direct = (chances.factor[run] * mass)[:, None]
        for exit, block, slopes in self._slopes(state, chances, run, len(flow)):
            weights = (shared + direct * arrivals[exit]).reshape(len(flow), -1, flow.shape[1])
            flow[..., block] += weights.swapaxes(1, 2) @ slopes

    def _slopes(
        self, state: int, chances: _Chances, run: slice, lanes: int
    ) -> Iterator[tuple[int, slice, Floats]]:
        """Each exit with parameters, their place, and (lanes, cohorts, parameters) derivatives."""
        for exit, slopes in enumerate(chances.slopes):
            if slopes is not None:
                first, width = (
                    1 + self._people.offsets[self._plan.exits[state][exit]],
                    len(slopes.T),
                )
                yield exit, slice(first, first + width), slopes[run].reshape(lanes, -1, width)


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
