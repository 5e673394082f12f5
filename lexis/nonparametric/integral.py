"""The product integral behind every curve: x[j] = x[j - 1] @ (I + dA[j]), at event times j.

The components of x are probabilities of states, and sums that they feed: a count of events, or the
time spent in a state. Row s of the increment dA[j] is the mean jump of those at risk in state s,

    dA[j, s] = (sum of weight * jump over the events from s) / (sum of weight over those at risk),

where a move from s to r has the jump e_r - e_s, and a counted event adds 1 to its count. One state
gives the Kaplan-Meier estimator, and several that of Aalen and Johansen (1978).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints, sum_by
from lexis.core.chunks import even_slices
from lexis.core.memory import require_peak
from lexis.core.ranges import Ranges
from lexis.core.risksets import RiskSets
from lexis.core.times import count_up_to
from lexis.nonparametric.spells import Spells

_SMALLEST_CHUNK = 4096
_MOST_CHUNKS = 64


@dataclass(frozen=True, eq=False)
class Integral:
    """n spells, m event times, k components. Position j is just after the j-th; 0 is the origin.

    The spells at risk in one state form a pool. A person's spells may overlap.

    Attributes
    ----------
    pool, sources
        (n,) Each spell's pool, and (pools,) the component that is each pool's probability.
    jumps
        (events, k) The effect of each event of `risk`.
    start, start_influence
        (k,) x at `origin`, and (n, k) each spell's influence on it if it is estimated.
    drift
        (k, k) Between event times, x grows by x @ drift per unit of time. It feeds only the sums.
    """

    spells: Spells
    risk: RiskSets
    pool: Ints
    sources: Ints
    jumps: Floats
    start: Floats
    origin: float
    start_influence: Floats | None = None
    drift: Floats | None = None

    @classmethod
    def of_one_state(cls, spells: Spells, jumps: Floats, origin: float) -> "Integral":
        """The state's probability starts at 1, and is the first component; `jumps` is (n, k)."""
        risk = spells.risk_sets(np.asarray(jumps.any(axis=1)))
        pool, sources = np.zeros(len(spells), dtype=np.intp), np.zeros(1, dtype=np.intp)
        start = np.eye(jumps.shape[1])[0]
        return cls(spells, risk, pool, sources, jumps[risk.event_rows], start, origin)

    @classmethod
    def of_states(cls, spells: Spells, states: int, origin: float, start: int | None) -> "Integral":
        """A component for each state. Without `start`, begin as those at risk at the first move."""
        risk = spells.risk_sets(spells.moves)
        unit = np.eye(states)
        occupied = np.bincount(spells.state, minlength=states) > 0
        influence = None
        if start is None:
            present = (risk.ranges.first == 0) & (risk.ranges.stop > 0)
            if not risk.size:
                present = spells.entry <= spells.entry.min() + spells.tolerance
            totals = sum_by(spells.state[present], spells.mass[present], states)
            shares = totals / totals.sum()
            if np.count_nonzero(shares) > 1:
                influence = (unit[spells.state] - shares) * (present / totals.sum())[:, None]
        return cls(
            spells,
            risk,
            pool=(np.cumsum(occupied) - 1)[spells.state],
            sources=np.flatnonzero(occupied),
            jumps=unit[spells.next_state[risk.event_rows]] - unit[spells.state[risk.event_rows]],
            start=shares if start is None else unit[start],
            origin=origin,
            start_influence=influence,
        )

    def with_stays(self) -> "Integral":
        """After the k states, add k components for the time spent in each."""

        def padded(values: Floats) -> Floats:
            return np.concatenate([values, np.zeros_like(values)], axis=-1)

        k, influence = len(self.start), self.start_influence
        return replace(
            self,
            jumps=padded(self.jumps),
            start=padded(self.start),
            start_influence=None if influence is None else padded(influence),
            drift=np.eye(2 * k, k=k),
        )

    def beside(self, other: "Integral") -> tuple["Integral", list[Ints]]:
        """This and another group's as one of 2 k components, and where their event times are in it.

        The groups' pools stay apart, so each half has its own estimate and influences. A pool's
        size is right only at its own event times; at the others nothing depends on it.
        """
        k, risks = len(self.start), (self.risk, other.risk)
        times = np.union1d(self.risk.times, other.risk.times)
        places = [np.searchsorted(times, risk.times) for risk in risks]
        positions = [np.append(0, place + 1) for place in places]
        first, stop = (
            np.concatenate(
                [p[getattr(r.ranges, end)] for p, r in zip(positions, risks, strict=True)]
            )
            for end in ("first", "stop")
        )
        rows = np.append(self.risk.event_rows, other.risk.event_rows + len(self.spells))
        strata, ranges = np.zeros(len(times), dtype=np.intp), Ranges(first, stop, len(times))
        influence = None
        if self.start_influence is not None or other.start_influence is not None:
            each = (
                np.zeros((len(one.spells), k))
                if one.start_influence is None
                else one.start_influence
                for one in (self, other)
            )
            influence = _diagonal(*each)
        both = Integral(
            self.spells.followed_by(other.spells),
            RiskSets(times, strata, rows, stop[rows] - 1, ranges),
            pool=np.append(self.pool, other.pool + len(self.sources)),
            sources=np.append(self.sources, other.sources + k),
            jumps=_diagonal(self.jumps, other.jumps),
            start=np.append(self.start, other.start),
            origin=min(self.origin, other.origin),
            start_influence=influence,
            drift=None if self.drift is None else _diagonal(self.drift, self.drift),
        )
        return both, places

    @cached_property
    def n_at_risk(self) -> Ints:
        """(m, pools) The number of spells in each pool."""
        return np.column_stack([ranges.count() for _, ranges in self._pools()])

    @cached_property
    def at_risk(self) -> Floats:
        """(m, pools) The size of each pool: the sum of its weights."""
        if (weight := self.spells.weight) is None:
            return self.n_at_risk.astype(float)
        sizes = np.column_stack([r.sum_covering(weight[rows]) for rows, r in self._pools()])
        # Where everybody has an event, the two sums of weights must agree to the last digit.
        moving = self.sum_events(weight[self.risk.event_rows])
        everybody = self.sum_events(np.ones(len(self.jumps))) == self.n_at_risk
        return np.where(everybody, moving, np.maximum(sizes, moving))

    @property
    def divisors(self) -> Floats:
        """(m, pools) The size of each pool, or 1 where it is empty."""
        return np.where(self.at_risk > 0, self.at_risk, 1)

    def _pools(self) -> Iterator[tuple[Bools, Ranges]]:
        ranges = self.risk.ranges
        for pool in range(len(self.sources)):
            rows = self.pool == pool
            yield rows, Ranges(ranges.first[rows], ranges.stop[rows], ranges.size)

    def sum_events(self, values: Floats) -> Floats:
        """Sums by event time and pool: (events,) to (m, pools), or (events, k) to (m, pools, k)."""
        times, pools = self.risk.size, len(self.sources)
        cells = self.risk.event_time_index * pools + self.pool[self.risk.event_rows]
        return sum_by(cells, values.T, times * pools).T.reshape(times, pools, *values.shape[1:])

    @cached_property
    def increments(self) -> Floats:
        """(m, pools, k) The mean jump in each pool: exactly -1 where everybody leaves a state."""
        jumps = self.jumps
        if (weight := self.spells.weight) is not None:
            jumps = jumps * weight[self.risk.event_rows, None]
        return self.sum_events(jumps) / self.divisors[:, :, None]

    @cached_property
    def knots(self) -> Floats:
        """(m + 1,) The time of each position."""
        return np.append(self.origin, self.risk.times)

    @cached_property
    def values(self) -> Floats:
        """(m + 1, k) x at each position."""
        self.require_matrices(len(self.start), copies=2)
        values = np.empty((self.risk.size + 1, len(self.start)))
        values[0] = self.start
        for chunk in self.chunks():
            values[1:][chunk] = Products(self.steps(chunk)).running_vector(values[chunk.start])
        return values

    def chunks(self) -> list[slice]:
        """Runs of event times whose matrices are held at once; few, since each costs a pass."""
        return even_slices(self.risk.size, max(_SMALLEST_CHUNK, self.risk.size // _MOST_CHUNKS))

    def require_matrices(self, width: int, copies: int) -> None:
        """Refuse so many states that the square matrices of a chunk cannot be held."""
        longest = max((chunk.stop - chunk.start for chunk in self.chunks()), default=0)
        states = len(self.start) // (1 if self.drift is None else 2)
        require_peak(
            8 * copies * longest * width**2,
            f"Following {states:,} states through {self.risk.size:,} event times",
            "Merge states with lx.relabel.",
        )

    def steps(self, chunk: slice) -> Floats:
        """(event times, k, k) The matrices that take x from one position to the next."""
        steps = np.tile(np.eye(len(self.start)), (chunk.stop - chunk.start, 1, 1))
        steps[:, self.sources] += self.increments[chunk]
        if self.drift is not None:
            steps += np.diff(self.knots[chunk.start : chunk.stop + 1])[:, None, None] * self.drift
        return steps

    def locate(self, times: Floats) -> tuple[Ints, Floats]:
        """The latest position at or before each time, and the time that has passed since."""
        position = count_up_to(self.risk.times, times, self.spells.tolerance)
        return position, np.maximum(times - self.knots[position], 0)

    def at(self, times: Floats) -> Floats:
        """(times, k) The estimate."""
        position, lag = self.locate(times)
        values = self.values[position]
        return values if self.drift is None else values + lag[:, None] * (values @ self.drift)


class Products:
    """The (m, d, d) `steps`, which act on row vectors. Position j is after j steps.

    Neighbours are multiplied in pairs, the pairs in pairs, and so on, so that the product of any
    run of steps is that of a few nodes of the tree. Dividing one running product by another would
    be simpler, but a step is singular whenever everybody at risk in a state leaves it.
    """

    def __init__(self, steps: Floats) -> None:
        self._levels = [steps]
        while len(steps) > 1:
            steps = steps[:-1:2] @ steps[1::2]
            self._levels.append(steps)

    def carry(self, vectors: Floats, start: Ints | int, stop: Ints | int) -> Floats:
        """Move each of the (n, d) vectors from its position `start` to its position `stop`."""
        vectors = vectors.copy()
        position = np.zeros(len(vectors), dtype=np.intp) + start
        # Climb the tree while the position is odd at that height, then descend towards `stop`.
        heights = range(len(self._levels))
        for height, rising in [(h, True) for h in heights] + [(h, False) for h in heights[::-1]]:
            width = 1 << height
            fits = position + width <= stop
            rows = np.flatnonzero(fits & (position & width > 0) if rising else fits)
            if len(rows):
                nodes = self._levels[height].take(position[rows] >> height, axis=0)
                vectors[rows] = _times(vectors.take(rows, axis=0), nodes)
                position[rows] += width
        return vectors

    def total(self) -> Floats:
        """The product of all the steps."""
        count, size, _ = self._levels[0].shape
        return self.carry(np.eye(size), 0, count)

    def running_vector(self, start: Floats) -> Floats:
        """x[j] = x[j - 1] @ step[j], at the m positions after `start`."""
        return self._run(start, np.zeros(self._levels[0].shape[:2]), _times)

    def running_moments(self, start: Floats, added: Floats) -> Floats:
        """G[j] = step[j].T @ G[j - 1] @ step[j] + added[j], at the m positions after `start`."""
        return self._run(start, added, _sandwich)

    def _run(self, start: Floats, added: Floats, act: Callable[[Floats, Floats], Floats]) -> Floats:
        # Upwards: what each node adds, were the value 0 before it.
        gathered = [added]
        for steps in self._levels[:-1]:
            gathered.append(act(gathered[-1][:-1:2], steps[1::2]) + gathered[-1][1::2])
        values = np.empty((len(added) + 1, *start.shape))
        values[0] = start
        # Downwards: the value before a node gives that after its left half.
        for height, steps in reversed(list(enumerate(self._levels))):
            width, left = 1 << height, steps[::2]
            known = values[:: 2 * width][: len(left)]
            values[width :: 2 * width] = act(known, left) + gathered[height][::2]
        return values[1:]


def _diagonal(upper: Floats, lower: Floats) -> Floats:
    return np.block([[upper, np.zeros_like(upper)], [np.zeros_like(lower), lower]])


def _times(vectors: Floats, matrices: Floats) -> Floats:
    product: Floats = np.einsum("ni,nij->nj", vectors, matrices)
    return product


def _sandwich(middles: Floats, matrices: Floats) -> Floats:
    return np.ascontiguousarray(matrices.transpose(0, 2, 1)) @ (middles @ matrices)
