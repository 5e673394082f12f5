"""Occupancy and length of stay by simulation, with their gradients.

The gradient of a mean over histories is its covariance with their scores (the likelihood-ratio
method), so one simulation gives the delta method all it needs. The two halves of the persons give
two independent gradients, whose difference tells how much of a variance is simulation noise.
"""

from dataclasses import dataclass

import numpy as np

from lexis.core.arrays import Floats, Ints, sum_by
from lexis.core.chunks import map_chunks
from lexis.core.tolerance import time_tolerance
from lexis.multistate.population import Curves, Population
from lexis.multistate.simulation import Chunk, Histories, Marks, chunk_seed, person_chunks


@dataclass(frozen=True)
class Sampler:
    """Simulates means over profiles. `groups` (states, groups) adds up states."""

    people: Population
    area: bool
    groups: Floats
    seed: np.random.SeedSequence
    max_transitions: int

    def curves(
        self, profiles: Ints, each: int, times: Floats, weights: Floats | None = None
    ) -> tuple[Curves, Floats]:
        """The mean over `each` persons, an even number, of every profile, at its row of `times`.

        With `weights`, which sum to 1, also each profile's own (profiles, times, groups) means.
        """
        n = len(profiles) * each

        def of_chunk(part: slice) -> tuple[Ints, Floats, Floats]:
            row = np.arange(part.start, part.stop) // each
            seed = chunk_seed(self.seed, part.start)
            marks: list[Marks] | None = [] if self.people.width else None
            chunk = Chunk(self.people, profiles[row], seed, self.max_transitions, marks)
            weight = np.ones(len(row)) if weights is None else weights[row] * len(profiles)
            return row, *self._sums(chunk, times[row].T, row - row[0], weight)

        shape = (times.shape[1], self.groups.shape[1])
        means = np.zeros((1, *shape, 2 + 2 * self.people.width))
        own = np.zeros((0 if weights is None else len(profiles), *shape))
        for row, sums, by_row in map_chunks(of_chunk, person_chunks(n)):
            means += sums
            if weights is not None:
                own[row[0] : row[-1] + 1] += by_row
        means /= n
        value, (even, odd) = means[..., 0], np.split(means[..., 2:], 2, axis=-1)
        spread = np.maximum(means[..., 1] - value**2, 0.0) / (n - 1)
        return Curves(value, even + odd, even - odd, spread), own / each

    def _sums(
        self, chunk: Chunk, times: Floats, source: Ints, weight: Floats
    ) -> tuple[Floats, Floats]:
        """For each time and group: the weighted sum, its sum of squares, and each half's gradient.

        `times` is (times, persons). Also the plain sums over the persons of each `source`.
        """
        histories = chunk.follow(np.where(times.max(axis=0) > 0, times.max(axis=0), 1e-6))
        width, size = self.people.width, len(chunk.profile)
        sums = np.zeros((len(times), self.groups.shape[1], 2 + 2 * width))
        tolerance = time_tolerance(times.ravel(), *self.people.starts.values())
        by_source = np.empty((len(times), self.groups.shape[1], source[-1] + 1))
        for time, row, own in zip(times, sums, by_source, strict=True):
            outcome = self._outcome(histories, size, time, tolerance) @ self.groups
            own[:] = sum_by(source, outcome.T, own.shape[1])
            row[:, 0], row[:, 1] = weight @ outcome, weight**2 @ outcome**2
            outcome = (outcome - outcome.mean(axis=0)) * weight[:, None]
            for marks in chunk.marks or ():
                self._add_gradients(row[:, 2:], marks, outcome, time + tolerance)
        return sums, by_source.transpose(2, 0, 1)

    def _outcome(self, histories: Histories, size: int, time: Floats, tolerance: float) -> Floats:
        """(persons, states) Where each person is at a time, or has spent the time until then."""
        scheme, moved = self.people.scheme, histories.move >= 0
        n_states, end = len(scheme.states), histories.elapsed + histories.duration
        here = histories.person * n_states + histories.state
        there = histories.person * n_states + np.array(scheme.arrivals)[histories.move]
        time = np.where(np.isinf(time), end.max(), time)[histories.person]
        if self.area:
            first, passed = time, np.maximum(time - end, 0.0) * moved
        else:
            first, passed = np.ones(len(time)), ((end <= time + tolerance) & moved).astype(float)
        change = first * (histories.elapsed == 0) - passed
        totals = sum_by(here, change, size * n_states) + sum_by(there, passed, size * n_states)
        return np.maximum(totals, 0.0).reshape(size, n_states)

    def _add_gradients(self, halves: Floats, marks: Marks, outcome: Floats, time: Floats) -> None:
        rate, offset = self.people.rates[marks.transition], self.people.offsets[marks.transition]
        for half, gradient in enumerate(np.split(halves, 2, axis=1)):
            own = np.flatnonzero((marks.elapsed <= time[marks.person]) & (marks.person % 2 == half))
            weights = outcome[marks.person[own]].T * marks.weight[own]
            block = gradient[:, offset : offset + rate.levels + rate.coefficients]
            block[:, : rate.levels] += sum_by(
                rate.level_of(marks.slopes.slot[own]), weights, rate.levels
            )
            block[:, rate.levels :] += weights @ marks.slopes.columns[:, own].T
