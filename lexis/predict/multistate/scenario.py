"""One scenario's estimates and gradients, by the route that suits each of its profiles.

A profile is solved if its starting state has a `SolvingPlan` without an obstacle, and is otherwise
simulated. Both routes give `Linearised` estimates, as (profiles, times, groups of states). A mean
under competing Cox rates has a faster way to the solver's answer (`competing.py`).
"""

from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints, take_fields
from lexis.core.chunks import even_slices, progress_bar, report_progress, sum_chunks
from lexis.core.errors import LexisError
from lexis.predict.delta_method import (
    Linearised,
)
from lexis.predict.mixture import require_known_effects
from lexis.predict.multistate.competing import CompetingRisks
from lexis.predict.multistate.scheme import SolvingPlan
from lexis.predict.multistate.simulation import Sampler, Simulation, chunk_seed
from lexis.predict.multistate.solver import Solver
from lexis.predict.multistate.starts import Start

_MOST_PROFILES, _NUMBERS_AT_ONCE = 256, 4_000_000
_PERSONS_FOR_A_SHARE = 8000
_MOST_PERSONS = 10**9  # they are simulated in chunks, so this bounds the time, not the memory


@dataclass(frozen=True)
class Request:
    """What is asked: occupancy or its `area`, at distinct `times`, for (states, groups) sums.

    With a scale in `until`, the times are positions on it.
    """

    times: Floats
    area: bool
    groups: Floats
    method: str
    step: float | None
    n: int
    max_transitions: int
    until: str | None


@dataclass(frozen=True, eq=False)
class Scenario:
    """The rows of one `start`. Each simulated row uses the same random numbers.

    `times` (profiles, times) is the time from the start until each that is asked for.
    """

    start: Start
    request: Request
    times: Floats
    seed: np.random.SeedSequence

    @cached_property
    def _plans(self) -> dict[int, SolvingPlan]:
        people = self.start.people
        return {int(s): people.plan(int(s)) for s in np.unique(people.state)}

    @cached_property
    def simulated(self) -> Bools:
        """Marks the profiles that are simulated."""
        method, blocked = self.request.method, {s: p for s, p in self._plans.items() if p.obstacle}
        if method == "solve" and blocked:
            raise LexisError(
                f"This model cannot be solved: {next(iter(blocked.values())).obstacle}. Use "
                "method='simulate' or 'auto'."
            )
        if self.start.people.scheme.is_product:
            self._require_a_product()
        return np.isin(self.start.people.state, list(blocked)) | (method == "simulate")

    def _require_a_product(self) -> None:
        if self.request.method == "simulate":
            raise no_product("it cannot be simulated")
        for plan in self._plans.values():
            if plan.obstacle:
                raise no_product(plan.obstacle)
            for state, exits in plan.exits.items():
                for jumps in filter(None, (self.start.people.rates[k].jumps(1) for k in exits)):
                    if jumps[0] in plan.own[state]:
                        raise no_product(f"a Cox baseline is on {jumps[0]!r}, which restarts")

    @property
    def batch(self) -> int:
        """How many profiles are worked on at once."""
        people = self.start.people
        numbers = len(self.request.times) * len(people.scheme.states) * (people.width + 1)
        numbers = max(numbers, 200 * people.width)
        return int(np.clip(_NUMBERS_AT_ONCE // numbers, 1, _MOST_PROFILES))

    def mean(self, weights: Floats | None = None) -> tuple[Linearised, Floats]:
        """The mean over the rows, with a first axis of length 1.

        With `weights`, which add up to 1, also the (rows, times, groups) values in it.
        """
        start = self.start
        remedy = "Fit with cluster= for {} in its place; or use g_formula on a single fit."
        for fit in start.fits:
            require_known_effects(fit, start.frame, remedy)
        if self.simulated.any():
            return self._sample(start.profile, weights)
        if weights is None:
            return self._solve_mean(np.full(len(start), 1 / len(start)), keep=False)
        mean, values = self._solve_mean(weights, keep=True)
        return mean, values[start.profile]

    @property
    def _goes_backward(self) -> bool:
        """Work goes with the number of sums backward, and with that of parameters forward."""
        sums: int = len(self.request.times) * self.request.groups.shape[1]
        return sums < self.start.people.width

    def _solve_mean(self, of_rows: Floats, keep: bool) -> tuple[Linearised, Floats]:
        request, weights = self.request, np.bincount(self.start.profile, of_rows).astype(float)
        people, size = self.start.people, _MOST_PROFILES if self._goes_backward else self.batch
        competing = {s: CompetingRisks.of(people, s, plan) for s, plan in self._plans.items()}
        if np.isinf(request.times[-1]):
            competing = {}
        batches = [
            own
            for state in self._plans
            for own in self._batches(len(weights) if competing.get(state) else size, [state])
        ]
        shape = (len(request.times), request.groups.shape[1])
        values = np.empty((len(weights) if keep else 0, *shape))

        def of_batch(own: Ints) -> Linearised:
            if route := competing.get(people.state[own[0]]):
                return self._competing_sum(route, own, weights[own], values if keep else None)
            if self._goes_backward:
                solver, times = self._solver(own)
                total, found = solver.summed(own, times, request.step, weights[own], request.groups)
            else:
                each = self._solve(own)
                found = each.value
                value, gradient = (np.tensordot(weights[own], a, 1) for a in (found, each.gradient))
                total = replace(each, value=value[None], gradient=gradient[None])
            if keep:
                values[own] = found
            return total

        return sum_chunks(of_batch, batches), values

    def _competing_sum(
        self, route: CompetingRisks, profiles: Ints, weights: Floats, values: Floats | None
    ) -> Linearised:
        """The weighted sum, some times at once. It fills in these profiles' `values`."""
        request, sums = self.request, []
        parts = even_slices(len(request.times), route.times_at_once(len(profiles)))
        for done, some in enumerate(parts, start=1):
            times = self.times[profiles, some]
            with progress_bar("", False) if len(parts) > 1 else nullcontext():
                total, found = route.summed(profiles, times, request.area, weights, request.groups)
            if values is not None:
                values[profiles, some] = found
            sums.append(total)
            report_progress(done, len(parts))
        return Linearised(np.hstack([s.value for s in sums]), np.hstack([s.gradient for s in sums]))

    def each(self, profiles: Ints) -> Linearised:
        """The curves of some profiles, which may repeat."""
        distinct, back = np.unique(profiles, return_inverse=True)
        shape = (len(distinct), len(self.request.times), self.request.groups.shape[1])
        value, spread, solver_error = np.empty(shape), np.zeros(shape), 0.0
        gradient, noise = np.zeros((2, *shape, self.start.people.width))
        simulated, state = self.simulated[distinct], self.start.people.state[distinct]
        parts = [np.flatnonzero(~simulated & (state == s)) for s in self._plans]
        for own in filter(len, [*parts, *np.flatnonzero(simulated)[:, None]]):
            some = distinct[own]
            curves = self._sample(some)[0] if simulated[own[0]] else self._solve(some)
            value[own], gradient[own] = curves.value, curves.gradient
            spread[own] = curves.mc_variance
            noise[own] = 0 if curves.noise is None else curves.noise
            solver_error = max(solver_error, curves.solver_error)
        found = Linearised(
            value, gradient, noise if simulated.any() else None, spread, solver_error
        )
        return take_fields(found, back, "solver_error")

    def extrapolation(self) -> str:
        """How much of the expected lifetime lies beyond the data, and rests on the fits' form."""
        within = self.start.time_within_data()
        if np.isinf(within).any():
            return "extrapolation of the rates beyond the follow-up"
        seen, total = self._lifetime_within(within)
        share = max(1 - seen / total, 0.0)
        return f"extrapolation beyond the follow-up, for {share:.1%} of the lifetime"

    def _lifetime_within(self, within: Floats) -> tuple[float, float]:
        """The mean time in transient states until each profile's `within`, and in all."""
        people, profile = replace(self.start.people, width=0), self.start.profile
        if self.simulated.any():
            rows = np.linspace(0, len(profile) - 1, _PERSONS_FOR_A_SHARE).round().astype(int)
            profile, most = profile[rows], self.request.max_transitions
            lives = Simulation(people, profile, self.seed, most).follow(np.inf)
            length = np.bincount(lives.person, lives.duration)
            return float(np.minimum(length, within[profile]).mean()), float(length.mean())
        weights, sums = np.bincount(profile) / len(profile), np.zeros(2)
        for own in self._batches(self.batch, self._plans):
            solver = Solver(people, self._plans[people.state[own[0]]], area=True)
            ends = solver.lifetimes(own)
            times = np.column_stack([np.minimum(within[own], ends), ends])
            spent = solver.curves(own, times, self.request.step).value
            sums += weights[own] @ spent[..., people.scheme.is_transient].sum(axis=2)
        return float(sums[0]), float(sums[1])

    def _batches(self, size: int, states: Iterable[int]) -> Iterator[Ints]:
        for state in states:
            profiles = np.flatnonzero(self.start.people.state == state)
            yield from (profiles[part] for part in even_slices(len(profiles), size))

    def _solve(self, profiles: Ints) -> Linearised:
        solver, times = self._solver(profiles)
        curves, groups = solver.curves(profiles, times, self.request.step), self.request.groups
        return replace(curves, value=curves.value @ groups, gradient=groups.T @ curves.gradient)

    def _solver(self, profiles: Ints) -> tuple[Solver, Floats]:
        people, request = self.start.people, self.request
        solver = Solver(people, self._plans[people.state[profiles[0]]], request.area)
        times = self.times[profiles]
        if np.isinf(request.times[-1]):
            times[:, -1] = solver.lifetimes(profiles)
        return solver, times

    def _sample(self, profiles: Ints, weights: Floats | None = None) -> tuple[Linearised, Floats]:
        request = self.request
        if request.n > _MOST_PERSONS:
            raise LexisError(
                f"Simulating {request.n:,} persons would take hours or more; the limit is "
                f"{_MOST_PERSONS:,}. Give a smaller n: with 1,000,000, the simulation's error in "
                "a probability is at most 0.0005."
            )
        seed, each = chunk_seed(self.seed, 0), 2 * -(-request.n // (2 * len(profiles)))
        sampler = Sampler(
            self.start.people, request.area, request.groups, seed, request.max_transitions
        )
        return sampler.curves(profiles, each, self.times[profiles], weights)


def no_product(reason: str) -> LexisError:
    """The error for what the product form does not cover."""
    return LexisError(
        "jumps='product' is for models that are solved, with Cox baselines on clocks that run "
        f"from the start: {reason}. Use jumps='exponential'."
    )
