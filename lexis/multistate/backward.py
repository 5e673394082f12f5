"""The gradient of weighted sums over profiles, by one pass back through the solver's steps.

The march carries a derivative by every parameter for every profile. A sum needs only the *worth*
of a person to it: what it would gain from one more in some cohort at some step. With the names of
`March._advance`, and w_c the worth of a person in cohort c at the end of a step:

1. An arrival in state j is worth u_j, where u = `onward`' (s w) of the entrants.
2. At the step's beginning a person in c is worth s_c w_c + sum of l_cj u_j.
3. A unit of the cumulative rate H_k of c is worth its *lever*,
   m_c (factor u_k + bend sum of H_i u_i - fall w_c).

Each rate turns the levers of all its stays into one gradient, so no profile has one of its own.
"""

import numpy as np

from lexis.core.arrays import Floats, Ints
from lexis.multistate.march import March
from lexis.multistate.steps import Block, Steps


class Backward:
    """Differentiates sums of the answers on a grid. Arrays have the sums on their last axis.

    Answer i adds `weights[i]` times its occupancy, or its `area`, to the sums of time `column[i]`,
    one for each of the (states, groups) `groups`.
    """

    def __init__(
        self, steps: Steps, area: bool, column: Ints, weights: Floats, groups: Floats
    ) -> None:
        self._steps, self._area, self._groups = steps, area, groups
        self._column, self._weights, self._times = column, weights, int(column.max()) + 1
        self._sums = self._times * groups.shape[1]
        # The worth of being in a state, of time spent in it, and of being in one of its cohorts.
        self._of_state: Floats = np.zeros((steps.size, steps.n_states, self._sums))
        self._of_time = np.zeros_like(self._of_state)
        self._of_cohort: dict[int, Floats] = {}

    def gradient(self) -> Floats:
        """(times, groups, parameters)."""
        steps = self._steps
        masses: list[dict[int, Floats]] = []
        March(steps, False, masses).read(area=False)
        gradient = np.zeros((self._sums, steps.people.width))
        for some in reversed(steps.in_blocks(2 * self._sums)):
            block = steps.block(some)
            arriving = np.empty((len(block.onward), steps.n_states, self._sums))
            staying = {s: np.empty((len(c.stay), self._sums)) for s, c in block.chances.items()}
            for run, part in zip(block.runs[::-1], block.parts[::-1], strict=True):
                self._retreat(block, run, part, arriving, staying)
            for s in block.chances:
                mass = np.concatenate([of_step[s].ravel() for of_step in masses[some]])
                self._add_exits(gradient, block, s, mass, arriving, staying[s])
        return gradient.reshape(self._times, self._groups.shape[1], -1)

    def _retreat(
        self, block: Block, run: slice, part: slice, arriving: Floats, staying: dict[int, Floats]
    ) -> None:
        """Take one step back, and fill in its part of the worths u (`arriving`) and w."""
        steps, size, row = self._steps, self._steps.size, self._steps.lanes.row[run]
        worth, of_time = self._at_ends(steps.lanes.asked[run][size:])
        if self._area:
            early, late = steps.spans(run)
            worth = worth + late * of_time
        entering, kept = worth.copy(), {}
        for s, c in block.chances.items():
            after = staying[s][c.of(part)].reshape(len(row), -1, self._sums)
            after[:] = worth[:, s, None]
            if s in self._of_cohort:
                after[:size] += self._of_cohort[s]
            kept[s] = c.stay[c.of(part)].reshape(len(row), -1, 1) * after
            entering[:, s] = kept[s][:, -1]
        arriving[part] = block.onward[part].swapaxes(1, 2) @ entering
        for s, c in block.chances.items():
            leave = c.leave[c.of(part)].reshape(len(row), -1, steps.n_states)
            before = kept[s][:, :-1] + leave[:, :-1] @ arriving[part]
            if steps.plan.own[s]:
                worth[:, s], self._of_cohort[s] = 0.0, _by_profile(before, row, size)
            else:
                worth[:, s] = before[:, 0]
        if self._area:
            worth += early * of_time
            self._of_time = _by_profile(of_time, row, size)
        self._of_state = _by_profile(worth, row, size)

    def _at_ends(self, asked: Ints) -> tuple[Floats, Floats]:
        """The worth of each state, and of time in it, at the ends of a step's lanes."""
        if not len(asked):
            return self._of_state, self._of_time
        direct = np.zeros((len(asked), len(self._groups), self._times, self._groups.shape[1]))
        weights = self._weights[asked, None, None]
        direct[np.arange(len(asked)), :, self._column[asked]] = weights * self._groups
        seeds = direct.reshape(len(asked), -1, self._sums)
        of_state, of_time = (0 * seeds, seeds) if self._area else (seeds, 0 * seeds)
        return np.concatenate([self._of_state, of_state]), np.concatenate([self._of_time, of_time])

    def _add_exits(
        self,
        gradient: Floats,
        block: Block,
        state: int,
        mass: Floats,
        arriving: Floats,
        staying: Floats,
    ) -> None:
        """Add what the rates out of one state contribute in a block."""
        people, c, exits = self._steps.people, block.chances[state], self._steps.plan.exits[state]
        live = np.flatnonzero(c.rates.any(axis=0) & (mass != 0))
        lane = np.repeat(np.arange(len(arriving)), np.diff(c.bounds))[live]
        onward = [arriving[lane, people.scheme.arrivals[k]] for k in exits]
        rates, mass = c.rates[:, live], mass[live, None]
        leaving = sum(own[:, None] * u for own, u in zip(rates, onward, strict=True))
        shared = c.bend[live, None] * leaving - c.fall[live, None] * staying[live]
        for k, own, u in zip(exits, rates, onward, strict=True):
            rate, rising = people.rates[k], np.flatnonzero(own)
            if len(rising) and (width := rate.levels + rate.coefficients):
                levers = mass[rising] * (shared[rising] + c.factor[live[rising], None] * u[rising])
                place = slice(people.offsets[k], people.offsets[k] + width)
                gradient[:, place] += rate.summed_gradient(c.stays.select(live[rising]), levers.T)


def _by_profile(of_lanes: Floats, row: Ints, size: int) -> Floats:
    """Add the lanes of the times asked for to the grid's own, which come first."""
    if len(row) > size:
        np.add.at(of_lanes, row[size:], of_lanes[size:].copy())
    return of_lanes[:size]
