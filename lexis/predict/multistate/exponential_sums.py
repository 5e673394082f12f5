"""Sums of exp(-r_i'(x_q - o_i)) over the points q, or over the persons i, without all the pairs.

The points x rise in each of their K coordinates, and each person has a range of them, from an
origin o. The points are taken in blocks, so short that about a block's centre c,

    exp(-r'(x - c)) = sum over the powers a of (-r)^a (x - c)^a / a!

needs few terms for an error of 1e-9. Each term is a person's part times a point's. So the points
are added up first, or the persons, and the work goes with persons times blocks, plus points.
"""

import math
from collections.abc import Iterator
from itertools import combinations_with_replacement, pairwise

import numpy as np
import scipy

from lexis.core.arrays import Floats, Ints, starts_of_runs
from lexis.core.chunks import even_slices

_ERROR, _MOST_DEGREE, _MOST_TERMS = 1e-9, 8, 130
_NUMBERS_AT_ONCE = 500_000


class ExponentialSums:
    """For (K, points) `x`, and persons with (K, persons) `rates` from 0 to 1 and `origins`.

    A person's ranges of points run from `first` to each of their (persons, ends) `stops`.
    """

    def __init__(self, x: Floats, rates: Floats, origins: Floats, first: Ints, stops: Ints) -> None:
        degrees = range(2, _MOST_DEGREE + 1)
        degree = max((d for d in degrees if math.comb(len(x) + d, d) <= _MOST_TERMS), default=2)
        width = 2 * (_ERROR * math.factorial(degree + 1)) ** (1 / (degree + 1))
        opens = np.append(starts_of_runs(x.sum(axis=0) // width), True)
        cuts = np.zeros_like(opens)
        cuts[first], cuts[stops] = True, True
        if cuts.sum() <= 2 * (stops.shape[1] + 1):  # then no range need end within a block
            opens |= cuts
        self._edges, self._block = np.flatnonzero(opens), np.cumsum(opens) - 1
        self._centres = (x[:, self._edges[:-1]] + x[:, self._edges[1:] - 1]) / 2
        self._of_points = _powers(x - self._centres[:, self._block[:-1]], degree, divided=True)
        self._of_persons = _powers(-rates, degree, divided=False)
        self._rates, self._at_origin = rates, (rates * origins).sum(axis=0)
        self._first, self._stops = first, stops

    def over_points(self, values: Floats) -> Floats:
        """(persons, ends, c) The sums over each range, of its terms times (points, c) values."""
        totals = np.array([self._of_points[own].T @ values[own] for own in self._blocks()])
        sums = np.empty((*self._stops.shape, values.shape[1]))
        by_term = totals.swapaxes(0, 1).reshape(totals.shape[1], -1)
        for some in self._some_persons(values.shape[1]):
            whole = (self._of_persons[some] @ by_term).reshape(-1, *totals.shape[::2])
            running = np.zeros((len(whole), len(self._edges), values.shape[1]))
            np.cumsum(whole * self._at_centres(some)[..., None], axis=1, out=running[:, 1:])
            sums[some] = running[np.arange(len(whole))[:, None], self._block[self._stops[some]]]
        # So far, each range runs from the head of its first block to that of its last.
        ends = [self._within_blocks(at) for at in (self._first, *self._stops.T)]
        for c, column in enumerate(values.T if any(len(own[0]) for own in ends) else ()):
            running = np.zeros((len(values) + 1, self._of_points.shape[1]))
            np.cumsum(self._of_points * column[:, None], axis=0, out=running[1:])
            running -= running[self._edges[self._block]]
            for end, (person, at, factor) in enumerate(ends):
                part = factor * np.einsum("nt,nt->n", self._of_persons[person], running[at])
                if end:
                    sums[person, end - 1, c] += part
                else:
                    sums[person, :, c] -= part[:, None]
        sums[self._stops == self._first[:, None]] = 0.0
        return sums

    def over_persons(self, weights: Floats, stop: Ints) -> Floats:
        """(points, c) The sums over those whose range up to `stop` holds each point.

        They are of the terms times (persons, c) weights.
        """
        blocks, (size, terms) = np.arange(len(self._edges) - 1), self._of_points.shape
        totals = np.zeros((len(blocks), weights.shape[1], terms))
        for some in self._some_persons(weights.shape[1]):
            factors = self._at_centres(some) * (blocks < self._block[stop[some], None])
            each = (factors[..., None] * weights[some, None]).reshape(len(factors), -1)
            totals += (each.T @ self._of_persons[some]).reshape(totals.shape)
        parts = zip(self._blocks(), totals, strict=True)
        sums = np.vstack([self._of_points[own] @ total.T for own, total in parts])
        early, late = self._within_blocks(self._first), self._within_blocks(stop)
        person, at = np.append(early[0], late[0]), np.append(early[1], late[1])
        factor, last = np.append(-early[2], late[2]), self._edges[self._block[:-1] + 1] - 1
        for c, column in enumerate(weights.T if len(person) else ()):
            entries = factor * column[person], (at, person)
            ending = scipy.sparse.coo_array(entries, shape=(size, len(stop))) @ self._of_persons
            running = np.cumsum(ending, axis=0)  # a point gets what ends later in its block
            sums[:, c] += np.einsum("qt,qt->q", self._of_points, running[last] - running)
        return sums

    def _blocks(self) -> Iterator[slice]:
        return (slice(low, high) for low, high in pairwise(self._edges.tolist()))

    def _some_persons(self, columns: int) -> list[slice]:
        return even_slices(len(self._first), _NUMBERS_AT_ONCE // (len(self._edges) * columns) + 1)

    def _at_centres(self, some: slice) -> Floats:
        """(persons, blocks) The exponential at each centre; 0 before a person's first block."""
        exponent = self._at_origin[some, None] - self._rates[:, some].T @ self._centres
        is_reached = np.arange(exponent.shape[1]) >= self._block[self._first[some], None]
        factors: Floats = np.exp(exponent, out=np.zeros_like(exponent), where=is_reached)
        return factors

    def _within_blocks(self, at: Ints) -> tuple[Ints, Ints, Floats]:
        """Those whose point `at` is not a block's head; it; and the exponential at its centre."""
        person = np.flatnonzero(self._edges[self._block[at]] != at)
        centres = self._centres[:, self._block[at[person]]]
        exponent = self._at_origin[person] - (self._rates[:, person] * centres).sum(axis=0)
        return person, at[person], np.exp(exponent)


def _powers(values: Floats, degree: int, divided: bool) -> Floats:
    """(n, terms) The products of powers of (K, n) values, perhaps over the powers' factorials."""
    table = np.ones((math.comb(len(values) + degree, degree), values.shape[1]))
    place: dict[tuple[int, ...], int] = {(): 0}
    for size in range(1, degree + 1):
        for factors in combinations_with_replacement(range(len(values)), size):
            row = table[place.setdefault(factors, len(place))]
            np.multiply(table[place[factors[:-1]]], values[factors[-1]], out=row)
            if divided:
                row /= factors.count(factors[-1])
    return table.T
