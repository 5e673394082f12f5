"""The crude probabilities of death, and their variances, for one group of persons.

Between the times k - 1 and k of entries and exits, Y are at risk and the mean of their population
rates integrates to p; at k, d die. With Kaplan and Meier's S, the probabilities are

    Expected(k) = sum of S[j - 1] p[j] up to k,    Excess(k) = 1 - S[k] - Expected(k).

The martingale variance takes p as known. With F for the one or the other, it is the sum over j of

    (F[k] - F[j])^2 d / Y^2,    or    (S[j] - F[k] + F[j])^2 d / Y^2.

The variance by person is the sum of the squares of the derivatives by each person's weight. Let
dm[j] = (dN - d / Y) / (Y - d) while the person is at risk, where dN marks the death. For Expected,

    U(k) = integral of S (own rate - mean rate) / Y  -  sum of (F[k] - F[j]) dm[j],

and for Excess it is S[k] m[k] - U(k). Within a cell of the table, U is a combination of four
curves that all persons share. So running sums of the products of its four coefficients give the
variance at all times at once, and the work goes with the pieces of the life lines.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from lexis.core.arrays import Floats, Ints, starts_of_runs, sum_by, sums_before
from lexis.core.chunks import sum_chunks
from lexis.core.times import count_up_to, distinct_times
from lexis.rates.net_survival import LifeLines


class CrudeCurve:
    """The curves of some life lines, at the times of a `grid` that holds the given ones.

    Attributes
    ----------
    estimates
        (2, times) Excess and Expected.
    begins, ends
        The places in the grid of the first entry, and of where the risk set is first empty.
    expected
        The deaths expected at the population's rates, in the unit of the weights.
    """

    def __init__(self, lines: LifeLines, times: Floats) -> None:
        self._lines = lines
        every = np.concatenate([lines.entry, lines.exit, times])
        self.grid = distinct_times(every, lines.tolerance)
        self._enters, self._leaves = self.places(lines.entry), self.places(lines.exit)
        size, sizes = len(self.grid), np.array([lines.copies, lines.weight])
        changes = sum_by(self._enters, sizes, size) - sum_by(self._leaves, sizes, size)
        staying, weight = np.cumsum(changes, axis=1)
        self.at_risk = np.append(0, staying[:-1]).astype(np.int64)
        self._total = np.where(self.at_risk > 0, np.roll(weight, 1), np.inf)
        number, self._deaths = sum_by(self._leaves, sizes * lines.died, size)
        self._all_die = (number == self.at_risk) & (number > 0)
        self.survival = np.cumprod(np.where(self._all_die, 0.0, 1 - self._deaths / self._total))
        self._alive = np.append(1.0, self.survival[:-1])

        events = sum_chunks(self._expected_deaths, lines.chunks())
        self._population, self.expected = events / self._total, float(events.sum())
        other = np.cumsum(self._alive * self._population)
        self.estimates = np.array([1 - self.survival - other, other])
        self.begins = int(self._enters.min())
        self.ends = self.begins + int(np.argmax(staying[self.begins :] == 0))
        # At the first entry, those who enter are the ones at risk.
        self.at_risk[self.begins] = staying[self.begins]

    def places(self, times: Floats) -> Ints:
        """Where some of its times are in the grid."""
        return count_up_to(self.grid, times, self._lines.tolerance) - 1

    def martingale_variances(self) -> Floats:
        """(2, times) Those that take the mean of the population's rates as known."""
        steps, now = self._deaths / self._total**2, self.estimates
        then = now + np.array([self.survival, 0 * self.survival])
        first, second, third = (np.cumsum(steps * then**power, axis=1) for power in range(3))
        variances: Floats = np.maximum(now**2 * first - 2 * now * second + third, 0.0)
        return variances

    def variances_by_person(self) -> Floats:
        """(2, times) The infinitesimal jackknife's."""
        return np.maximum(sum_chunks(self._squared_influences, self._lines.chunks()), 0.0)

    def _pieces(self, chunk: slice) -> tuple[Ints, Floats, Floats, Floats]:
        """The record, start, end and rate of each piece within one cell of the table."""
        record, start, _, rate, *_ = self._lines.walk(chunk, weighted=False)
        low, high = (self.grid[places[chunk]][record] for places in (self._enters, self._leaves))
        new = starts_of_runs(record)
        start = np.where(new, low, start.clip(low, high))
        return record, start, np.where(np.roll(new, -1), high, np.roll(start, -1)), rate

    def _expected_deaths(self, chunk: slice) -> Floats:
        """In each interval of the grid. The sum of the rates changes at each end of a piece."""
        record, start, end, rate = self._pieces(chunk)
        grid, rate = self.grid, rate * self._lines.weight[chunk][record]
        at, change = np.append(start, end), np.append(rate, -rate)
        within = np.searchsorted(grid, at)
        deaths = sum_by(within, change * (grid[within] - at), len(grid))
        deaths[1:] += np.cumsum(sum_by(within, change, len(grid)))[:-1] * np.diff(grid)
        return deaths

    @cached_property
    def _shared(self) -> "_Shared":
        per_survivor = 1 / np.where(self._all_die, np.inf, self._total - self._deaths)
        reach, steps = self._alive / self._total, per_survivor * self._deaths / self._total
        return _Shared(
            per_survivor,
            time=np.cumsum(reach * np.diff(self.grid, prepend=self.grid[0])),
            greenwood=np.cumsum(steps),
            mean=np.cumsum(reach * self._population + steps * self.estimates[1]),
        )

    def _squared_influences(self, chunk: slice) -> Floats:
        shared, other, size = self._shared, self.estimates[1], len(self.grid)
        for_other = other * shared.greenwood - shared.mean
        # What the four coefficients multiply, for Excess (but for the sign) and for Expected.
        curves = [
            np.ones(size),
            shared.time,
            np.array([other + self.survival, other]),
            np.array([for_other + self.survival * shared.greenwood, for_other]),
        ]
        total = np.zeros((2, size))
        for first, stop, coefficients in self._influences(chunk):
            for a, b in combinations_with_replacement(coefficients, 2):
                products = coefficients[a] * coefficients[b] * (1 + (a != b))
                changes = sum_by(first, products, size + 1) - sum_by(stop, products, size + 1)
                total += np.cumsum(changes)[:-1] * curves[a] * curves[b]
        return total

    def _influences(self, chunk: slice) -> Iterator[tuple[Ints, Ints, dict[int, Floats]]]:
        """The coefficients of U at the times `first:stop`: in the pieces, then after each exit."""
        lines, shared, grid = self._lines, self._shared, self.grid
        enters, leaves = self._enters[chunk], self._leaves[chunk]
        new = starts_of_runs(lines.person[chunk])
        weight = lines.weight[chunk] / np.sqrt(lines.copies[chunk])
        record, start, end, rate = self._pieces(chunk)
        at_start, at_end = (np.interp(at, grid, shared.time) for at in (start, end))
        own, death = rate * (at_end - at_start), lines.died[chunk] * shared.per_survivor[leaves]

        # What each whole record adds to m, and to the part of U that does not go with F[k].
        m = weight * (death - shared.greenwood[leaves] + shared.greenwood[enters])
        level = sum_by(record, own, len(new)) + death * self.estimates[1, leaves]
        level = weight * (level - shared.mean[leaves] + shared.mean[enters])
        m_before, level_before = sums_before(m, new), sums_before(level, new)

        so_far = sums_before(own, starts_of_runs(record)) - rate * at_start
        inside: dict[int, Floats] = {
            0: (level_before + weight * shared.mean[enters])[record] + weight[record] * so_far,
            1: weight[record] * rate,
            2: -(m_before + weight * shared.greenwood[enters])[record],
            3: weight[record],
        }
        yield np.searchsorted(grid, start), np.searchsorted(grid, end), inside
        back = np.where(np.roll(new, -1), len(grid), np.roll(enters, -1))
        yield leaves, back, {0: level_before + level, 2: -(m_before + m)}


@dataclass(frozen=True, eq=False)
class _Shared:
    """What is the same in everybody's influence, at each time.

    Attributes
    ----------
    per_survivor
        1 / (Y - d).
    time
        The integral of S / Y.
    greenwood
        The sum of d / (Y (Y - d)).
    mean
        The sum of S p / Y, and of Expected times Greenwood's terms.
    """

    per_survivor: Floats
    time: Floats
    greenwood: Floats
    mean: Floats
