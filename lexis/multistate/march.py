"""One pass of the solver over a grid, with the derivatives by all parameters if they are wanted."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lexis.core.arrays import Floats, Ints
from lexis.multistate.steps import Block, Chances, Steps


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
