"""The solver's passes over one grid: forward for the occupancy, backward for a sum's gradient.

The forward pass is a discrete product integral, with a cohort for each time of entry to a state. It
can carry a derivative by every parameter for every profile. A weighted sum over profiles needs
less: the backward pass finds its gradient by the adjoint method, in work that goes with the number
of sums and not with that of the parameters.
"""

from collections.abc import Iterator

import numpy as np

from lexis.core.arrays import Floats, Ints
from lexis.predict.delta_method import Linearised
from lexis.predict.multistate.steps import ExitProbabilities, StepBlock, Steps


class ForwardPass:
    """Carries everybody forward. Arrays have an interval, or a profile, in each row.

    If `masses` is given, it gains each step's (intervals, cohorts) sizes in every transient state.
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
        self._error: Floats = np.zeros(steps.size)

    def read(self, area: bool) -> tuple[Linearised, Floats]:
        """(times, states) The occupancy at the times asked for, or the area under it.

        Also each one's entry error, which is large if stays were too short for the steps. Two grids
        may then agree, wrongly.
        """
        steps, size, intervals = self._steps, self._steps.size, self._steps.intervals
        found = np.empty((len(steps.grid.time), *self._share.shape[1:]))
        errors = np.empty(len(found))
        for some in steps.in_blocks(self._width):
            block = steps.block(some, bool(self._width))
            for run, part in zip(block.runs, block.parts, strict=True):
                row, asked = intervals.row[run], intervals.asked[run][size:]
                share, error = self._advance(row, block, part)
                if area:
                    early, late = steps.spans(run)
                    total = self._area[row] + early * self._share[row] + late * share
                    self._area = total[:size]
                if len(asked):
                    found[asked], errors[asked] = (total if area else share)[size:], error[size:]
                self._share, self._error = share[:size], error[:size]
        return Linearised(found[..., 0], found[..., 1:]), errors

    def _advance(self, row: Ints, block: StepBlock, part: slice) -> tuple[Floats, Floats]:
        """Take one step on some intervals: the occupancy at their ends, and the entry error.

        Let cohort c have the size m_c, and the probabilities s_c to stay and l_cj to leave for
        state j. Let L_ji be the probability that an entrant to i goes on to j within the step.

        1. The old cohorts send the flow f_j = sum of m_c l_cj.
        2. The entries solve e = f + L e, so e = `onward` f. They are the new cohorts.
        3. Each cohort becomes m_c s_c. A transient state's share is the sum of its cohorts, and an
           absorbing one gains e_j.

        All of this is linear in m, so derivatives ride along on the last axis. To them step 1 adds
        the sum of m_c dl_cj over old and new cohorts, with dl = dH factor + H d_factor dA, and step
        3 takes away m_c d_leave dA. The entry error, e (1 - s)^3, measures those who move on too
        quickly for one time of entry to stand for them.
        """
        size, intervals = len(self._share), len(row)
        leaving, onward = block.leaving, block.onward
        runs = {s: c.of(part) for s, c in leaving.items()}
        old = {
            s: cohorts if intervals == size else cohorts[row]
            for s, cohorts in self._cohorts.items()
        }
        flow = np.zeros((intervals, *self._share.shape[1:]))
        for s, c in leaving.items():
            leave = c.leave[runs[s]].reshape(intervals, -1, flow.shape[1])
            flow += leave[:, :-1].swapaxes(1, 2) @ old[s]
        if self._width:
            entering = (onward[part] @ flow[..., :1])[..., 0]
            mass = {s: np.hstack([old[s][..., 0], entering[:, s, None]]) for s in leaving}
            for s, c in leaving.items():
                self._add_direct_effects(flow, s, c, runs[s], mass[s])
        entries = onward[part] @ flow
        if self._masses is not None:
            self._masses.append({s: np.hstack([old[s][..., 0], entries[:, s]]) for s in leaving})
        share, error = self._share[row] + entries, self._error[row]
        for s, c in leaving.items():
            stay = c.stay[runs[s]].reshape(intervals, -1)
            cohorts = np.concatenate([old[s], entries[:, s, None]], axis=1)
            cohorts *= stay[..., None]
            for _, place, slopes in self._slopes(s, c, runs[s], intervals):
                falling = mass[s] * c.d_leave[runs[s]].reshape(intervals, -1)
                cohorts[..., place] -= falling[..., None] * slopes
            share[:, s] = (
                cohorts.sum(axis=1) if self._plan.own[s] else cohorts[:, 0] + cohorts[:, 1]
            )
            error = np.maximum(error, entries[:, s, 0] * (1 - stay[:, -1]) ** 3)
            self._cohorts[s] = cohorts[:size] if self._plan.own[s] else share[:size, s, None]
        return share, error

    def _add_direct_effects(
        self, flow: Floats, state: int, leaving: ExitProbabilities, run: slice, mass: Floats
    ) -> None:
        """Add the derivatives of the flows out of a state, were its cohorts' sizes fixed."""
        arrivals, mass = self._steps.arrivals[state], mass.ravel()
        shared = (leaving.rates[:, run] * (leaving.d_factor[run] * mass)).T @ arrivals
        direct = (leaving.factor[run] * mass)[:, None]
        for exit, block, slopes in self._slopes(state, leaving, run, len(flow)):
            weights = (shared + direct * arrivals[exit]).reshape(len(flow), -1, flow.shape[1])
            flow[..., block] += weights.swapaxes(1, 2) @ slopes

    def _slopes(
        self, state: int, leaving: ExitProbabilities, run: slice, intervals: int
    ) -> Iterator[tuple[int, slice, Floats]]:
        """Each exit with parameters, their place, and (intervals, cohorts, parameters) slopes."""
        for exit, slopes in enumerate(leaving.slopes):
            if slopes is not None:
                first = 1 + self._people.offsets[self._plan.exits[state][exit]]
                width = slopes.shape[1]
                yield exit, slice(first, first + width), slopes[run].reshape(intervals, -1, width)


class BackwardPass:
    """Differentiates sums of the answers on a grid. Arrays have the sums on their last axis.

    Answer i adds `weights[i]` times its occupancy, or its `area`, to the sums of time `column[i]`,
    one for each of the (states, groups) `groups`.

    The *adjoint* of a cohort is what a sum would gain from one more person in it. With the names of
    `ForwardPass._advance`, and w_c the adjoint of cohort c at the end of a step:

    1. An arrival in state j has the adjoint u_j, where u = `onward`' (s w) of the entrants.
    2. At the step's beginning c has the adjoint s_c w_c + sum of l_cj u_j.
    3. The derivative by the cumulative rate H_k of c is
       m_c (factor u_k + d_factor sum of H_i u_i - d_leave w_c).

    With these as weights, each rate adds the gradients of all its stays up into one.
    """

    def __init__(
        self, steps: Steps, area: bool, column: Ints, weights: Floats, groups: Floats
    ) -> None:
        self._steps, self._area, self._groups = steps, area, groups
        self._column, self._weights, self._times = column, weights, int(column.max()) + 1
        self._sums = self._times * groups.shape[1]
        # The adjoints of being in a state, of time spent in it, and of each of its cohorts.
        self._of_state: Floats = np.zeros((steps.size, steps.n_states, self._sums))
        self._of_time = np.zeros_like(self._of_state)
        self._of_cohort: dict[int, Floats] = {}

    def gradient(self) -> Floats:
        """(times, groups, parameters)."""
        steps = self._steps
        masses: list[dict[int, Floats]] = []
        ForwardPass(steps, False, masses).read(area=False)
        gradient = np.zeros((self._sums, steps.people.width))
        for some in reversed(steps.in_blocks(2 * self._sums)):
            block = steps.block(some)
            arriving = np.empty((len(block.onward), steps.n_states, self._sums))
            staying = {s: np.empty((len(c.stay), self._sums)) for s, c in block.leaving.items()}
            for run, part in zip(block.runs[::-1], block.parts[::-1], strict=True):
                self._step_back(block, run, part, arriving, staying)
            for s in block.leaving:
                mass = np.concatenate([of_step[s].ravel() for of_step in masses[some]])
                self._add_exits(gradient, block, s, mass, arriving, staying[s])
        return gradient.reshape(self._times, self._groups.shape[1], -1)

    def _step_back(
        self,
        block: StepBlock,
        run: slice,
        part: slice,
        arriving: Floats,
        staying: dict[int, Floats],
    ) -> None:
        """Take one step back, and fill in its part of the adjoints u (`arriving`) and w."""
        steps, size, row = self._steps, self._steps.size, self._steps.intervals.row[run]
        adjoint, of_time = self._at_ends(steps.intervals.asked[run][size:])
        if self._area:
            early, late = steps.spans(run)
            adjoint = adjoint + late * of_time
        entering, kept = adjoint.copy(), {}
        for s, c in block.leaving.items():
            after = staying[s][c.of(part)].reshape(len(row), -1, self._sums)
            after[:] = adjoint[:, s, None]
            if s in self._of_cohort:
                after[:size] += self._of_cohort[s]
            kept[s] = c.stay[c.of(part)].reshape(len(row), -1, 1) * after
            entering[:, s] = kept[s][:, -1]
        arriving[part] = block.onward[part].swapaxes(1, 2) @ entering
        for s, c in block.leaving.items():
            leave = c.leave[c.of(part)].reshape(len(row), -1, steps.n_states)
            before = kept[s][:, :-1] + leave[:, :-1] @ arriving[part]
            if steps.plan.own[s]:
                adjoint[:, s], self._of_cohort[s] = 0.0, _by_profile(before, row, size)
            else:
                adjoint[:, s] = before[:, 0]
        if self._area:
            adjoint += early * of_time
            self._of_time = _by_profile(of_time, row, size)
        self._of_state = _by_profile(adjoint, row, size)

    def _at_ends(self, asked: Ints) -> tuple[Floats, Floats]:
        """The adjoint of each state, and of time in it, at the ends of a step's intervals."""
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
        block: StepBlock,
        state: int,
        mass: Floats,
        arriving: Floats,
        staying: Floats,
    ) -> None:
        """Add what the rates out of one state contribute in a block."""
        people, c, exits = self._steps.people, block.leaving[state], self._steps.plan.exits[state]
        live = np.flatnonzero(c.rates.any(axis=0) & (mass != 0))
        interval = np.repeat(np.arange(len(arriving)), np.diff(c.bounds))[live]
        onward = [arriving[interval, people.scheme.arrivals[k]] for k in exits]
        rates, mass = c.rates[:, live], mass[live, None]
        passed_on = sum(own[:, None] * u for own, u in zip(rates, onward, strict=True))
        shared = c.d_factor[live, None] * passed_on - c.d_leave[live, None] * staying[live]
        for k, own, u in zip(exits, rates, onward, strict=True):
            rate, rising = people.rates[k], np.flatnonzero(own)
            if len(rising) and (width := rate.levels + rate.coefficients):
                weights = mass[rising] * (shared[rising] + c.factor[live[rising], None] * u[rising])
                place = slice(people.offsets[k], people.offsets[k] + width)
                gradient[:, place] += rate.summed_gradient(c.stays.select(live[rising]), weights.T)


def _by_profile(of_intervals: Floats, row: Ints, size: int) -> Floats:
    """Add the intervals of the times asked for to the grid's own, which come first."""
    if len(row) > size:
        np.add.at(of_intervals, row[size:], of_intervals[size:].copy())
    return of_intervals[:size]
