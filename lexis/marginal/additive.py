"""Least squares in every risk set: the increments of Aalen's cumulative effects.

In a slot, with X the columns of those at risk, an event with columns x adds inverse(X'X) x. The
matrices X'X of all slots are sums over risk sets, and are inverted side by side. With weights w,
X'X is weighted, and an event adds w times as much.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints, starts_of_runs, sum_by
from lexis.core.memory import require_peak
from lexis.core.progress import report_progress
from lexis.core.ranges import Ranges
from lexis.core.risksets import RiskSets

_SINGULAR = 1e-10


def invert_risk_sets(x: Floats, weights: Floats, risk: RiskSets) -> tuple[Floats, Bools]:
    """(p, p, slots) inverses of X'X; and (p, slots) whether earlier columns explain each column.

    The first of the (p, n) columns is the constant, and the others are centred.
    """
    size = len(x)
    _require_matrices(size, risk.size, copies=1)
    gram = np.empty((size, size, risk.size))
    for j in range(size):
        sums = risk.ranges.sum_covering(np.vstack([weights, x[j] * weights * x[j:]]))
        gram[j, j:] = gram[j:, j] = sums[1:]
        report_progress(j + 1, size)
    # Rounding is relative to all that has been added and taken away, not only to what is left.
    floor = np.maximum(np.diagonal(gram).T, np.average(x * x, 1, weights)[:, None] * gram[0, 0])
    explained = np.zeros((size, risk.size), dtype=bool)
    for j in range(size):
        explained[j] = gram[j, j] <= _SINGULAR * floor[j]
        pivot = np.where(explained[j], np.inf, gram[j, j])
        gram[j, j] = 1.0
        gram[j] /= pivot
        for k in (k for k in range(size) if k != j):
            factor = gram[k, j].copy()
            gram[k, j] = 0.0
            gram[k] -= factor * gram[j]
    return gram, explained


def _require_matrices(columns: int, slots: int, copies: int) -> None:
    require_peak(
        8 * copies * columns**2 * slots,
        f"An additive model with {columns:,} columns at {slots:,} event times",
        "Use fewer terms, or merge levels; or round the times, so that more events are tied.",
    )


@dataclass(frozen=True, eq=False)
class Additive:
    """The fit in the m slots `used`, which all have full rank.

    Attributes
    ----------
    x, centre
        (p, n) The records' columns, less their (p,) centre.
    inverse
        (p, p, m) The inverses of X'X.
    person
        (n,) Each record's person, numbered from 0.
    weights, are_copies
        (n,) Each record's weight, and whether it counts copies.
    """

    x: Floats
    centre: Floats
    inverse: Floats
    risk: RiskSets
    used: slice
    person: Ints
    weights: Floats
    are_copies: bool

    @property
    def times(self) -> Floats:
        """(m,) The event times."""
        return self.risk.times[self.used]

    @cached_property
    def events(self) -> tuple[Ints, Ints]:
        """The record and the slot, counted from the first in use, of each of the d events used."""
        slots = self.risk.event_slots
        inside = (slots >= self.used.start) & (slots < self.used.stop)
        return self.risk.event_rows[inside], slots[inside] - self.used.start

    @cached_property
    def jumps(self) -> Floats:
        """(p, d) What each event adds, per weight, to the effects of the uncentred columns."""
        rows, slots = self.events
        x = self.x[:, rows]
        return np.array([(self._lever(k)[:, slots] * x).sum(axis=0) for k in range(len(x))])

    @property
    def event_weights(self) -> Floats:
        """(d,) The weights of the events used."""
        return self.weights[self.events[0]]

    def running(self, values: Floats) -> Floats:
        """(p, m + 1) Sums of (p, d) values: before the first slot, and after each."""
        return np.cumsum(sum_by(self.events[1] + 1, values, len(self.times) + 1), axis=1)

    def precision(self) -> Floats:
        """(p, m) Aalen's weights for a test: 1 over the diagonal of the inverse of X'X."""
        diagonal = np.diagonal(self.inverse).T.copy()
        diagonal[0] = self._intercept() @ self._lever(0)
        return 1 / diagonal

    def influences(self, k: int, weights: Floats | float, positions: Ints) -> Iterator[Floats]:
        """The persons' parts in a weighted sum of effect k's increments, up to each position.

        A record's influence is the sum over slots of (row k of the inverse) x times the
        residual dN - x'dB.
        """
        x, (rows, slots), size = self.x, self.events, len(self.times)
        _require_matrices(len(x), size, copies=2)
        increments = sum_by(slots, self.jumps * self.event_weights, size)
        increments[0] += self.centre @ increments
        running = np.zeros((len(x), len(x), size + 1))
        np.cumsum((self._lever(k) * weights)[:, None] * increments, axis=2, out=running[..., 1:])
        ranges = self.risk.ranges
        first, stop = (np.clip(at - self.used.start, 0, size) for at in (ranges.first, ranges.stop))
        entered, left = (
            sum(x[j] * (running[j][:, at] * x).sum(axis=0) for j in range(len(x)))
            for at in (first, stop)
        )
        whole = np.asarray(entered - left)
        whole[rows] += self.jumps[k] * np.broadcast_to(weights, size)[slots]
        for position in positions:
            so_far = entered - ((running[..., position] @ x) * x).sum(axis=0)
            by_record = np.where(position >= stop, whole, so_far * (position > first))
            yield self._by_person(by_record)

    def _by_person(self, influence: Floats) -> Floats:
        """Independent parts, whose squares add up to the variance, from the records' influences."""
        if self._layers is None:
            shares = np.sqrt(self.weights) if self.are_copies else self.weights
            return sum_by(self.person, influence * shares, self.person[-1] + 1)
        order, layers, alike = self._layers
        return layers.sum_within(influence[order]) * np.sqrt(alike)

    @cached_property
    def _layers(self) -> tuple[Ints, Ranges, Floats] | None:
        """Where a person's copies change in number, copy c has the records with at least c.

        With each person's records in falling order of weight, a layer of alike copies has a range.
        """
        opens = starts_of_runs(self.person)
        if not self.are_copies or not (starts_of_runs(self.weights) & ~opens).any():
            return None
        order = np.lexsort((-self.weights, self.person))
        copies, size = self.weights[order], len(order)
        alike = copies - np.roll(np.where(opens, 0, copies), -1)
        return order, Ranges(np.flatnonzero(opens)[self.person], np.arange(size) + 1, size), alike

    def _intercept(self) -> Floats:
        """The intercept, as a combination of the centred columns' effects."""
        combination: Floats = np.eye(len(self.centre))[0] - self.centre
        return combination

    def _lever(self, k: int) -> Floats:
        """(p, m) What turns an event's centred columns into its jump in effect k."""
        lever: Floats = self.inverse[k] if k else np.tensordot(self._intercept(), self.inverse, 1)
        return lever
